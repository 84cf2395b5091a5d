"""Learn from the draws alone which few coordinates each one depends on, and which of them nonlinearly.

It is a greedy search for a directed acyclic graph, as for causal additive models. The edge i -> j is added
that most raises the Gaussian log likelihood of coordinate j, whose mean is quadratic in its parents and whose
log scale is linear in them. The direction matters: for a banana, y given x is normal, and x given y has two
modes.

References
----------
Bühlmann, Peters and Ernest (2014). CAM: causal additive models, high-dimensional order search and penalized
    regression. Annals of Statistics 42.
"""

from dataclasses import dataclass

import numpy as np

from pymc_evidence._core.arrays import Array, has_moved
from pymc_evidence._inference.proposals.features import soften

_MAX_PARENTS, _MAX_DRIVERS = 6, 3  # of one coordinate
_MAX_DRAWS = 2000  # more would find only edges too weak to matter


@dataclass(frozen=True)
class ParentGraph:
    """An order in which parents come first; each coordinate's parents; and those that enter nonlinearly."""

    order: list[int]
    parents: list[list[int]]
    drivers: list[list[int]]

    @property
    def edges(self) -> set[tuple[int, int]]:
        """The pairs that share a term of the log density: a parent and its child, or two parents."""
        families = (sorted([child, *own]) for child, own in enumerate(self.parents))
        return {(i, j) for family in families for i in family for j in family if i < j}


def learn_parents(draws: Array) -> ParentGraph:
    """Add edges while they gain more than chance would give the best of all pairs."""
    x = _standardised(draws[:: 1 + len(draws) // _MAX_DRAWS])
    dim, soft = x.shape[1], soften(x)
    parents, drivers = [[[] for _ in range(dim)] for _ in range(2)]  # type: ignore[var-annotated]
    # The extended BIC of an edge's three coefficients, for each draw that counts.
    effective = _effective_size(x)
    least = (1.5 * np.log(effective) + 2 * np.log(dim)) / effective
    gains = np.stack([_gains(x, soft, child, []) for child in range(dim)], axis=2)
    leads_to = np.eye(dim, dtype=bool)
    while (allowed := np.where(leads_to.T, 0.0, gains.sum(axis=0))).max() > least:
        parent, child = map(int, np.unravel_index(allowed.argmax(), allowed.shape))
        parents[child].append(parent)
        if gains[1, parent, child] > least / 2 and len(drivers[child]) < _MAX_DRIVERS:
            drivers[child].append(parent)
        leads_to |= np.outer(leads_to[:, parent], leads_to[child])
        gains[..., child] = _gains(x, soft, child, parents[child]) * (len(parents[child]) < _MAX_PARENTS)
    # A coordinate has more ancestors than any of its parents.
    return ParentGraph(np.argsort(leads_to.sum(axis=0), kind="stable").tolist(), parents, drivers)


def _standardised(values: Array) -> Array:
    values = values - values.mean(axis=0)
    return values / (values.std(axis=0) + 1e-300)


def _effective_size(x: Array) -> float:
    """Return the effective draws for a correlation, by Bartlett's formula for two AR(1) series."""
    square = np.median(np.mean(x[1:] * x[:-1], axis=0).clip(0) ** 2)
    return float(np.clip(len(x) * (1 - square) / (1 + square), np.e, has_moved(x).sum()))


def _gains(x: Array, soft: Array, child: int, parents: list[int]) -> Array:
    """Return what each coordinate would add to a child's log likelihood a draw: linearly, and nonlinearly."""
    basis = np.linalg.qr(np.c_[np.ones(len(x)), x[:, parents], soft[:, parents] ** 2])[0]

    def unexplained(values: Array) -> Array:
        return _standardised(values - basis @ (basis.T @ values))

    residual, linear, square = unexplained(x[:, [child]]), unexplained(x), unexplained(soft**2)
    square = _standardised(square - linear * np.mean(square * linear, axis=0))
    by_line, by_square = np.mean(linear * residual, axis=0), np.mean(square * residual, axis=0)
    of_line = -np.log1p(-np.minimum(by_line**2, 1 - 1e-12)) / 2
    of_mean = -np.log1p(-np.minimum(by_line**2 + by_square**2, 1 - 1e-12)) / 2
    # The size of what would be left tells the gain of a log scale, as in Glejser's test.
    size = unexplained(np.abs(residual - linear * by_line - square * by_square))
    of_scale = -np.log1p(-np.minimum(np.mean(size * unexplained(soft), axis=0) ** 2, 1 - 1e-12)) / 2
    gains = np.array([of_line, of_mean - of_line + of_scale])
    gains[:, [child, *parents]] = 0
    return gains
