"""Which coordinates some equalities fix, and whether they do so linearly."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from pymc_evidence._arrays import BLOCK, Array
from pymc_evidence._parallel import chunks

Function = Callable[[Array], Array]
NUDGE = 1e-5  # of a coordinate's scale, for a central difference
_LOCAL_PROBES = 8  # points at which a curved residual's slopes are taken
_LINEAR = 1e-7  # the relative error within which a residual counts as linear
_RANK = 1e-6  # of unit rows, well above the error of their differences
_LINE = np.sinh(np.linspace(-4, 4, 33))  # in scales: close together near a point, and reaching far out
_LEVEL = 1e-9  # a relative change that is no change
_LAST_RESORT = 0.01  # the preference for a coordinate along which an entry turns back


def slopes(function: Function, y: Array, columns: Array, steps: Array) -> Array:
    """Return central differences along some columns, as (point, entry, coordinate)."""
    parts = []
    for part in chunks(len(columns), BLOCK // y.size):
        nudges = np.zeros((len(columns[part]), 1, y.shape[1]))
        nudges[np.arange(len(nudges)), 0, columns[part]] = steps[columns[part]]
        ends = function(np.concatenate([y + nudges, y - nudges]).reshape(-1, y.shape[1])).reshape(
            2, len(nudges), len(y), -1
        )
        parts.append((ends[0] - ends[1]) / (2 * steps[columns[part], None, None]))
    found = np.zeros((len(y), parts[0].shape[2], y.shape[1]))
    found[..., columns] = np.moveaxis(np.concatenate(parts), 0, 2)
    return np.nan_to_num(found, posinf=0, neginf=0)


@dataclass(frozen=True, kw_only=True)
class Residual:
    """The differences of some equalities' sides, as a function of the point, and how they vary."""

    function: Function
    base: Array  # a typical point
    scale: Array  # of the coordinates
    steps: Array  # for differences along them
    size: Array  # a typical value of each entry
    probes: Array
    local: Array  # the slopes at those, by (probe, entry, coordinate); at one alone if it is linear
    constants: Array | None  # if it is linear: its value at zero

    @classmethod
    def measure(cls, function: Function, probes: Array, columns: Array) -> "Residual":
        """Find how a function varies along `columns` among the `probes`."""
        base, scale = np.median(probes, axis=0), probes.std(axis=0) + 1e-9
        steps, few = NUDGE * np.minimum(scale, 1 + np.abs(base)), probes[:: 1 + len(probes) // _LOCAL_PROBES]
        values, matrix = function(probes), slopes(function, probes[:1], columns, scale)[0]
        constants, size = values[0] - matrix @ probes[0], np.quantile(np.abs(values), 0.5, axis=0) + 1e-300
        linear = np.allclose(
            values / size, (probes @ matrix.T + constants) / size, rtol=_LINEAR, atol=_LINEAR
        )
        return cls(
            function=function,
            base=base,
            scale=scale,
            steps=steps,
            size=size,
            probes=few,
            local=matrix[None] if linear else slopes(function, few, columns, steps),
            constants=constants if linear else None,
        )

    @property
    def involved(self) -> Array:
        """The coordinates that it depends on."""
        return np.flatnonzero(self.local.any(axis=(0, 1)))

    def is_affine(self, rank: int) -> bool:
        """Tell whether the solution is affine: it is linear, or fixes all that it involves."""
        return self.constants is not None or rank == len(self.involved)


def choose_pivots(residual: Residual) -> tuple[Array, Array]:
    """Return the independent entries, and as many coordinates to solve them for."""
    rows = residual.local[len(residual.local) // 2] * residual.scale
    rows /= np.linalg.norm(rows, axis=1, keepdims=True) + 1e-300
    if not (rank := int(np.linalg.matrix_rank(rows, _RANK))):
        raise ValueError(
            "The two sides of its equality differ by a constant, so it is always true or impossible."
        )
    # Equalities that follow from the others are dropped, as when all of a zero-sum vector is zero.
    entries = _leading(rows.T, rank)
    usable = rows[entries] if residual.is_affine(rank) else rows[entries] * _preference(residual, rank)
    if np.linalg.matrix_rank(usable, _RANK) < rank:
        raise ValueError(
            "Its equalities cannot be solved for single parameters. Test a narrow interval instead."
        )
    return entries, _leading(usable, rank)


def _leading(matrix: Array, count: int) -> Array:
    """Return the columns that are furthest from depending on each other."""
    return linalg.qr(matrix, mode="r", pivoting=True)[1][:count]


def _preference(residual: Residual, rank: int) -> Array:
    """Prefer the coordinates along which no entry turns back, so that there is at most one solution."""
    monotone = np.zeros(len(residual.base))
    for column in residual.involved:
        lines = np.repeat(residual.probes[:, None], len(_LINE), axis=1)
        lines[..., column] += _LINE * residual.scale[column]
        values = residual.function(lines.reshape(-1, len(monotone))).reshape(*lines.shape[:2], -1)
        change = np.diff(values, axis=1) / residual.size
        monotone[column] = not ((change > _LEVEL).any(axis=1) & (change < -_LEVEL).any(axis=1)).any()
    # Several equalities on a simplex have one solution together, though each alone might have two.
    return monotone if rank == 1 else np.maximum(monotone, _LAST_RESORT)
