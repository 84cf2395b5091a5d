"""The plain arrays and callables that pass between the layers."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pymc_evidence._parallel import chunks
from pymc_evidence._warnings import EvidenceWarning

Array = np.ndarray
Report = Callable[[str, float], None]

# Arrays of points are handled in blocks of about this many numbers.
BLOCK = 2_000_000


def silent(stage: str, fraction: float) -> None:
    """Report progress to nobody."""


@dataclass(kw_only=True)
class Density:
    """An unnormalised log density of flat unconstrained points, one point a row.

    Outside the support it is minus infinity, never NaN.
    """

    dim: int
    value_fn: Callable[[Array], Array]
    gradient_fn: Callable[[Array], tuple[Array, Array]] | None = None
    discrete: Array = field(default_factory=lambda: np.zeros(0, int))  # integer-valued coordinates
    hyper: Array = field(default_factory=lambda: np.zeros(0, int))  # coordinates of the small variables
    cost: float = 1000.0  # rough nanoseconds a point, counted and not timed so that results repeat
    calls: int = 0

    def logp(self, x: Array) -> Array:
        """Evaluate the log density."""
        self.calls += len(x)
        return _nan_as_outside(self.value_fn(x))

    def logp_and_gradient(self, x: Array) -> tuple[Array, Array]:
        """Evaluate the log density and its gradient, with zeros where that is not finite."""
        assert self.gradient_fn is not None
        self.calls += len(x)
        value, gradient = self.gradient_fn(x)
        usable = np.abs(gradient) < 1e30
        return _nan_as_outside(value), gradient if usable.all() else np.where(usable, gradient, 0.0)


def _nan_as_outside(value: Array) -> Array:
    return np.where(np.isfinite(value), value, -np.inf)


@dataclass(kw_only=True)
class Sample:
    """Draws from a density, chain after chain, with the density's values at them."""

    x: Array
    chains: int
    logp: Array
    gradient: Array | None = None
    lost: Array | None = None  # draws from a region where the density cannot be evaluated
    suspect: bool = False  # whether they failed a check, so that no effort can make a result reliable
    sampler_steps: int = 0  # gradient evaluations that the sampler spent on them, if known

    @classmethod
    def evaluate(
        cls, density: Density, x: Array, chains: int, gradients: bool = True, report: Report = silent
    ) -> "Sample":
        """Evaluate a density at draws from it."""
        logp = np.empty(len(x))
        # Gradients only shape the proposal, so single precision will do.
        gradient = np.empty(x.shape, np.float32) if gradients and density.gradient_fn else None
        for rows in chunks(len(x), int(min(BLOCK / max(1, density.dim), 2e9 / density.cost))):
            if gradient is None:
                logp[rows] = density.logp(x[rows])
            else:
                logp[rows], gradient[rows] = density.logp_and_gradient(x[rows])
            report("Evaluating the draws", rows.stop / len(x))
        return cls(x=x, chains=chains, logp=logp, gradient=gradient)

    def by_chain(self, values: Array) -> Array:
        """Reshape one value a draw to (chain, draw, ...)."""
        return values.reshape(self.chains, len(values) // self.chains, *values.shape[1:])


@dataclass(kw_only=True)
class Estimate:
    """What an estimator returns: a log integral, its error, and what it noticed."""

    value: float
    mcse: float
    diagnostics: dict[str, Any] = field(default_factory=dict)
    warnings: list[EvidenceWarning] = field(default_factory=list)
    prior_is_normalised: bool = False  # whether the method has already divided by the prior's mass
    remedy: str | None = None  # what would lower the error most, from a method that has a target
    notes: list[str] = field(default_factory=list)
    trace: dict[str, Any] = field(default_factory=dict)  # small summaries for the diagnostic plot
