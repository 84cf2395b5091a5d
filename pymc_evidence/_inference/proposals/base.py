"""What a proposal offers, and what it is fitted to."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pymc_evidence._core.arrays import Array
from pymc_evidence._core.budget import Price


class Proposal(Protocol):
    """A normalised density over flat points, one point a row."""

    def sample(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return draws and their log densities."""

    def logpdf(self, x: Array) -> Array:
        """Return the log density."""


@dataclass(frozen=True)
class Training:
    """Posterior draws, with the gradients and the values of the log posterior at them, if known."""

    x: Array
    gradient: Array | None
    logp: Array | None = None

    def take(self, rows: Array) -> "Training":
        """Keep some of the draws."""
        gradient, logp = (None if values is None else values[rows] for values in (self.gradient, self.logp))
        return Training(self.x[rows], gradient, logp)

    def coordinates(self, columns: Array) -> "Training":
        """Keep some of the coordinates."""
        return Training(self.x[:, columns], None if self.gradient is None else self.gradient[:, columns])

    def without_gradient(self) -> "Training":
        """Drop the gradients."""
        return Training(self.x, None)


Fit = Callable[[Training], Proposal]


def cost_of(proposal: Proposal) -> float:
    """Return the work of drawing one point."""
    return getattr(proposal, "cost", Price.UNKNOWN)


@dataclass(frozen=True)
class Candidate:
    """A named way to fit a proposal. One with very many parameters needs the draws of two folds."""

    name: str
    fit: Fit
    needs_two_folds: bool = False
