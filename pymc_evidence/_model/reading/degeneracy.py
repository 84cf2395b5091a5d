"""Refuse draws that have no density in all their columns: those on a surface, or with a spare column.

The integral over all the columns is then another number than the marginal likelihood, and often an infinite
one.
"""

from collections.abc import Callable

import numpy as np

from pymc_evidence._core.arrays import Array, has_moved
from pymc_evidence._core.statistics import centre_and_scale

LogDensity = Callable[[Array], Array]

_FILLED = 0.9  # of the width between its bounds, that the draws of a uniform parameter span
_MAX_SQUARED = 50  # columns, up to which quadratic surfaces such as spheres are looked for too
_ROWS_PER_FEATURE, _MOST_ROWS = 2, 2000
_THIN = 1e-3  # of standardised draws across a surface. Files with four digits leave about this much.
# A density that is itself so thin falls by more than `_FALL` within this many of their standard deviations.
_ACROSS, _FALL = 100.0, 5.0
_INVOLVED = 0.01  # of the largest weight in a dependence, from which a column is named


def require_every_column(
    log_density: LogDensity, rows: Array, columns: Array, lower: Array, upper: Array, labels: Array
) -> None:
    """Refuse those of some columns that the density ignores, unless they are uniform between their bounds."""
    point, low, high = rows[len(rows) // 2], rows.min(axis=0), rows.max(axis=0)
    value, width = log_density(point[None])[0], high - low
    columns = columns[width[columns] < _FILLED * (upper - lower)[columns]]
    # The function may have bounds of its own, which only points beyond the draws would meet.
    beyond = np.maximum(low - width, (low + lower) / 2), np.minimum(high + width, (high + upper) / 2)
    for places in np.where(point - low > high - point, low, high), *beyond:
        if len(columns):
            moved = np.where(columns[:, None] == np.arange(len(point)), places, point)
            columns = columns[log_density(moved) == value]
    if len(columns) and np.isfinite(value):
        raise ValueError(
            f"`log_density` does not depend on columns {labels[columns].tolist()} of `draws`. Leave out "
            "whatever is not a parameter, such as a stored log density or a derived quantity, or name the "
            "rest in `var_names`. If a parameter has a uniform prior, give its bounds in `lower` and "
            "`upper`."
        )


def require_volume(log_density: LogDensity, rows: Array, lower: Array, upper: Array, labels: Array) -> None:
    """Refuse draws on a plane or a quadric, unless the density itself is that thin."""
    rows, dim = rows[has_moved(rows)], rows.shape[1]
    rows = rows[:: 1 + len(rows) // max(_MOST_ROWS, 2 * _ROWS_PER_FEATURE * dim)]
    centre, scale = centre_and_scale(rows)
    z = (rows - centre) / scale
    for squares in (z[:, :0], z**2)[: 1 + (dim <= _MAX_SQUARED)]:
        features = np.c_[np.ones(len(z)), z, squares]
        if len(z) < _ROWS_PER_FEATURE * features.shape[1]:
            return
        # Rows of unit length keep any dependence, and stop one far draw from making one.
        unit = features / np.linalg.norm(features, axis=1, keepdims=True)
        weights = np.linalg.eigh(unit.T @ unit)[1][:, 0]
        usual = np.abs(z).max(axis=1).argsort()[len(z) // 4]
        normal = weights[1 : 1 + dim] + (2 * weights[1 + dim :] * z[usual] if squares.size else 0)
        thickness = np.quantile(np.abs(features @ weights), 0.9) / np.linalg.norm(normal)
        if not thickness < _THIN:
            continue
        step = _ACROSS * thickness * scale * normal / np.linalg.norm(normal)
        at, *beside = log_density((rows[usual] + np.outer([0, -1, 1], step)).clip(lower, upper))
        if not _FALL < at - max(beside) < np.inf:
            tied = np.flatnonzero(np.abs(normal) > _INVOLVED * np.abs(normal).max())
            raise ValueError(
                f"Columns {labels[tied].tolist()} of `draws` are tied by an exact relation, as proportions "
                "that sum to one are, so the draws fill no volume. Leave one of those columns out, and "
                "compute it from the others inside `log_density`."
            )
