"""The plain arrays and callables that pass between the layers: a density, and a sample from it."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from pymc_evidence._core.budget import GRADIENT, Budget, Calls, Price, Work
from pymc_evidence._core.parallel import chunks

Array = np.ndarray

# Arrays of points are handled in blocks of about this many numbers.
BLOCK = 2_000_000
USUAL_STEPS = 8  # leapfrog steps of NUTS for each draw, where the sampler did not record them
_MAX_GRADIENT = 1e30  # larger entries are overflow, and would not fit in single precision


@dataclass(frozen=True)
class ApproximateSymmetries:
    """Sign flips and relabellings under which a density is nearly invariant, the closest first.

    Each is an involution T. `apply` takes points and the number of a symmetry for each. It returns T(x) and
    log |det dT/dx|, which is minus infinity where T(x) does not exist.
    """

    count: int
    apply: Callable[[Array, Array], tuple[Array, Array]]


@dataclass(frozen=True)
class SymmetryGroup:
    """The exact symmetries of a density that was reduced to one fundamental domain, as under label switching.

    `to_random_image` applies a random element of the group to each point, and `to_domain` maps any point into
    the domain. Both also return log Jacobians, which are minus infinity where there is no image.
    """

    to_random_image: Callable[[Array, np.random.Generator], tuple[Array, Array]]
    to_domain: Callable[[Array], tuple[Array, Array]]
    sorts_discrete: bool = False  # whether a change of a discrete coordinate can lead out of the domain


@dataclass(frozen=True, kw_only=True)
class Density:
    """An unnormalised log density of flat unconstrained points, one point a row.

    Outside the support it is minus infinity, never NaN. Each evaluation is charged to `budget`.

    Its *domain* is the set that is integrated. That is the whole space, unless a symmetry was reduced to a
    fundamental domain, or a hypothesis restricts the parameters.
    """

    dim: int
    value_fn: Callable[[Array], Array]
    gradient_fn: Callable[[Array], tuple[Array, Array]] | None = None
    discrete: Array = field(default_factory=lambda: np.zeros(0, int))  # integer-valued coordinates
    # The coordinates of variables with few entries, which is what hyperparameters are.
    hyper: Array = field(default_factory=lambda: np.zeros(0, int))
    cost: float = Price.UNKNOWN  # work for each point
    overhead: float = Price.CALL  # work for each call, however few its points
    black_box: bool = False  # whether it runs code of the user's, so that `cost` is only a guess
    calls_per_gradient: int = 1  # more, for finite differences
    in_domain: Callable[[Array], Array] | None = None
    to_domain: Callable[[Array], Array] | None = None  # maps points to their symmetric images in the domain
    symmetry_group: SymmetryGroup | None = None
    approximate_symmetries: ApproximateSymmetries | None = None
    budget: Budget = field(default_factory=Budget)

    @property
    def continuous(self) -> Array:
        """The coordinates that are not discrete."""
        return np.setdiff1d(np.arange(self.dim), self.discrete)

    @property
    def unrestricted(self) -> "Density":
        """The same density on the whole space."""
        return replace(self, in_domain=None, to_domain=None, symmetry_group=None)

    def map_to_domain(self, x: Array) -> Array:
        """Return the points' symmetric images in the domain."""
        return self.to_domain(x) if self.to_domain and len(x) else x

    def work(self, count: float) -> float:
        """Return the work of one call with so many points."""
        return self.overhead + count * self.cost

    def affordable(self, usual: int, least: int) -> int:
        """Return the size of an auxiliary sample: `usual`, or down to `least` if the density is expensive."""
        most = min(Work.SIDE_SAMPLE / (self.cost + 1), Calls.SIDE_SAMPLE * self.budget.left)
        return int(min(usual, max(least, most)))

    def allowed(self, work: float, share: float) -> float:
        """Return some work, or less if that is more than a `share` of the evaluations that are left."""
        return min(work, share * max(self.budget.left, 1) * (self.cost + 1))

    def logp(self, x: Array) -> Array:
        """Evaluate the log density."""
        self.budget.spend(len(x), self.work(len(x)))
        return self.masked(x, self.value_fn(x))

    def logp_and_gradient(self, x: Array) -> tuple[Array, Array]:
        """Evaluate the log density and its gradient, with zeros where that is not finite."""
        assert self.gradient_fn is not None
        self.budget.spend(self.calls_per_gradient * len(x), GRADIENT * self.work(len(x)))
        value, gradient = self.gradient_fn(x)
        usable = np.abs(gradient) < _MAX_GRADIENT
        if not usable.all():
            gradient = np.where(usable, gradient, 0.0)
        return self.masked(x, value), gradient

    def masked(self, x: Array, logp: Array) -> Array:
        """Put minus infinity for log densities that are not finite, or lie outside the domain."""
        kept = np.isfinite(logp)
        if self.in_domain is not None:
            kept = kept & self.in_domain(x)
        return np.where(kept, logp, -np.inf)

    def blocks(self, count: int) -> list[slice]:
        """Cut points into blocks that fit in memory, and are done soon enough to report progress."""
        return chunks(count, int(min(BLOCK / max(1, self.dim), Work.BETWEEN_REPORTS / self.cost)))


def has_moved(x: Array) -> Array:
    """Tell which points differ from the one before."""
    return np.r_[True, (x[1:] != x[:-1]).any(axis=1)][: len(x)]


@dataclass(frozen=True, kw_only=True)
class Sample:
    """Draws from a density, chain after chain, with the log density at them."""

    x: Array
    chains: int
    logp: Array
    gradient: Array | None = None
    # Marks draws that were rounded onto a boundary of their support, where the density cannot be evaluated.
    on_boundary: Array | None = None
    failed_checks: bool = False  # then no further work can make a result reliable
    sampler_steps: int = 0  # gradient evaluations that the sampler spent on the draws, if known

    @classmethod
    def evaluate(cls, density: Density, x: Array, chains: int) -> "Sample":
        """Evaluate a density at draws from it; only once where a chain stood still."""
        moved = has_moved(x)
        distinct = x if moved.all() else x[moved]
        logp = np.empty(len(distinct))
        # Gradients only shape the proposal, so single precision will do.
        gradient = np.empty(distinct.shape, np.float32) if density.gradient_fn else None
        for rows in density.blocks(len(distinct)):
            if gradient is None:
                logp[rows] = density.logp(distinct[rows])
            else:
                logp[rows], gradient[rows] = density.logp_and_gradient(distinct[rows])
            density.budget.report("Evaluating the draws", rows.stop / len(distinct))
        if len(distinct) < len(x):
            latest_move = moved.cumsum() - 1
            logp = logp[latest_move]
            gradient = None if gradient is None else gradient[latest_move]
        return cls(x=x, chains=chains, logp=logp, gradient=gradient)

    @classmethod
    def join(cls, parts: Sequence["Sample"]) -> "Sample":
        """Lay samples end to end, as one chain."""
        gradients = [part.gradient for part in parts if part.gradient is not None]
        return cls(
            x=np.concatenate([part.x for part in parts]),
            chains=1,
            logp=np.concatenate([part.logp for part in parts]),
            gradient=np.concatenate(gradients) if gradients else None,
        )

    def take(self, rows: Array) -> "Sample":
        """Keep some of the draws, as one chain."""
        gradient = None if self.gradient is None else self.gradient[rows]
        return Sample(x=self.x[rows], chains=1, logp=self.logp[rows], gradient=gradient)

    @property
    def steps(self) -> float:
        """The gradient evaluations that these draws took, or typically would."""
        return float(self.sampler_steps or USUAL_STEPS * len(self.x))

    def by_chain(self, values: Array) -> Array:
        """Reshape one value a draw to (chain, draw, ...)."""
        return values.reshape(self.chains, len(values) // self.chains, *values.shape[1:])


@dataclass(frozen=True, kw_only=True)
class SamplerRecord:
    """What is known of a sample beyond its values, for the checks and their messages."""

    labels: Callable[[], list[str]]  # of the coordinates
    chain_names: tuple[Hashable, ...]
    precision: float  # of the model's floating point numbers
    is_users: bool = True  # False if the call drew the sample itself, so that its faults are not reported
    skipped: int = 0  # draws of the fit that were thinned out
    divergent: Array | None = None
    # At some draws: the model's log density, the one that the sampler stored, and the chain.
    stored_logp: tuple[Array, Array, Array] | None = None
    is_of_this_density: bool = False  # whether that is known, so that any fault is the sampler's
