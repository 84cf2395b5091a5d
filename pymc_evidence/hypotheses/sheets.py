"""Cut the surface of some equalities into sheets, on each of which some pivots follow from the rest."""

from copy import copy
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from pymc_evidence._arrays import BLOCK, Array
from pymc_evidence.hypotheses.residuals import (
    Plane,
    Residual,
    independent_rows,
    project,
)
from pymc_evidence.hypotheses.roots import along
from pymc_evidence.hypotheses.solvers import Curved, Flat, Solver

_STARTS = 2, 48  # of the projections on the surface; the fewer, the more slopes each takes
_MAX_SHEETS = 6  # each costs an integral
_MAX_SHARING = 3  # pivots that share a surface between them, each with sheets of its own
_MAX_COUPLED = 100  # curved equalities that have to be solved as one system, at each point
_SHORT_LINE = np.sinh(np.linspace(-4, 4, 17))  # in scales
# The preference for a pivot along which the gaps are linear, only monotone, or turn back.
_LINEAR, _MONOTONE, _TURNING = 1.0, 0.1, 0.001


def unsolvable(reason: str) -> ValueError:
    """Return the refusal of equalities that are possible, but beyond us."""
    return ValueError(f"{reason} State it in simpler terms, or test a narrow interval instead.")


@dataclass(frozen=True)
class Sheets:
    """A solver for each part of a surface, and whether they are known to leave some of it out."""

    solvers: list[Solver]
    incomplete: bool = False


def on_surface(residual: Residual) -> Array:
    """Return some points at which independent equalities hold; none if we found none."""
    y, arrived = project(residual, projection_starts(residual))
    return y[arrived]


def projection_starts(residual: Residual) -> Array:
    """Return as many of the probes as can be projected quickly."""
    usable = residual.probes[np.isfinite(residual.function(residual.probes)).all(axis=1)]
    usable = usable if len(usable) else residual.probes
    count = int(
        np.clip(BLOCK / 10 / (len(residual.size) * len(residual.columns) + len(residual.scale)), *_STARTS)
    )
    return usable[np.linspace(0, len(usable) - 1, count).astype(int)]


def find_sheets(residual: Residual) -> Sheets:
    """Choose the pivots, and return the solvers; none if the equalities hold nowhere."""
    if (plane := residual.linear()) is not None:
        return Sheets([_linear_solver(plane, residual.scale)])
    if not len(points := on_surface(residual)):
        return Sheets([])
    points = points[
        np.argsort(np.abs((points - residual.centre) / residual.scale)[:, residual.columns].max(axis=1))
    ]
    base, pivots, shape = _choose_pivots(residual, points)
    pivots, diagonal = _match_pivots(residual, np.r_[points[:2], residual.probes[:2]], pivots)
    if len(pivots) > 1 or shape == _LINEAR:
        solvers = [Curved(residual, base, pivots, diagonal)]
        solvers[0].reach = np.inf if shape == _LINEAR else 1.0
    else:
        solvers = _sheets_along(residual, points, base, pivots)
    # Where two sheets meet, as at the side of a circle, the weight is infinite. There other pivots take over.
    if len(solvers) > 1 and 1 < len(residual.columns) <= _MAX_SHARING:
        solvers = [
            one
            for column in residual.columns
            for one in _sheets_along(residual, points, base, column[None], True)
        ]
    fixed = len(pivots) == len(residual.involved)
    incomplete = _leave_out(solvers, points) if solvers else True
    return Sheets([_as_point(solver, base) if fixed else solver for solver in solvers], incomplete)


def _sheets_along(
    residual: Residual, points: Array, base: Array, pivots: Array, shared: bool = False
) -> list[Curved]:
    """Return a solver for each zero that a line along one pivot may have."""
    first = Curved(residual, base, pivots, diagonal=True)
    if (count := first.roots(np.r_[points, residual.probes])[0].shape[1]) > _MAX_SHEETS:
        raise unsolvable(f"Its equality has more than {_MAX_SHEETS} separate solutions.")
    if count == 1 and first.is_planar and not shared:
        return [first]
    solvers = [copy(first) for _ in range(count)]
    for sheet, solver in enumerate(solvers):
        solver.sheet, solver.sheets, solver.shared, solver.is_planar = sheet, count, shared, False
    return solvers


def _linear_solver(plane: Plane, scale: Array) -> Flat:
    pivots = _leading(plane.matrix * scale)
    kept, inverse = np.setdiff1d(np.arange(len(scale)), pivots), np.linalg.inv(plane.matrix[:, pivots])
    solution = Plane(-inverse @ plane.matrix[:, kept], -inverse @ plane.constants)
    return Flat(pivots, kept, solution, float(np.linalg.slogdet(inverse)[1]))


def _as_point(solver: Curved, base: Array) -> Flat:
    """Solve once and for all, where the equalities fix everything that they involve."""
    y, log_weight = solver.solve(base[None, solver.kept])
    solution = Plane(np.zeros((len(solver.pivots), len(solver.kept))), y[0, solver.pivots])
    return Flat(solver.pivots, solver.kept, solution, float(log_weight[0]))


def _leading(rows: Array, preference: Array | float = 1.0) -> Array:
    """Return as many columns as there are rows, the furthest from depending on each other."""
    unit = rows / (np.abs(rows).max(axis=1, keepdims=True) + 1e-300)
    return linalg.qr(unit * preference, mode="r", pivoting=True)[1][: len(rows)]


def _choose_pivots(residual: Residual, points: Array) -> tuple[Array, Array, float]:
    """Return a point of the surface, the pivots that suit it, and the worst shape of the gaps along those."""
    columns = residual.columns
    for base in points:
        rows = np.nan_to_num(residual.slopes(base[None], columns)[0]) * residual.scale[columns]
        if len(independent_rows(rows)) == len(rows):
            some = np.r_[points[:2], residual.probes[[0, -1]]]
            shapes = np.array([_shape_along(residual, some, column) for column in columns])
            chosen = _leading(rows, shapes)
            return base, columns[chosen], shapes[chosen].min()
    raise unsolvable("Its equalities have no slope where they hold, or none that floating point can show.")


def _shape_along(residual: Residual, y: Array, column: int) -> float:
    offsets = residual.scale[column] * _SHORT_LINE
    values = along(residual, y, column, y[:, column, None] + offsets)
    slopes = np.diff(values, axis=1) / np.diff(offsets)[:, None]
    noise = residual.precision ** (1 / 3) * np.abs(slopes).max(axis=1, keepdims=True)
    if (np.ptp(slopes, axis=1, keepdims=True) <= noise).all():
        return _LINEAR
    level = np.sqrt(residual.precision) * residual.size / residual.scale[column]
    return _TURNING if ((slopes > level).any(axis=1) & (slopes < -level).any(axis=1)).any() else _MONOTONE


def _match_pivots(residual: Residual, y: Array, pivots: Array) -> tuple[Array, bool]:
    """Tell whether each entry has a pivot of its own, and if so put the pivots in the entries' order."""
    pattern = (np.nan_to_num(residual.slopes(y, pivots)) != 0).any(axis=0)
    if (pattern.sum(axis=1) == 1).all():
        return pivots[pattern.argmax(axis=1)], True
    if len(pivots) > _MAX_COUPLED:
        raise unsolvable(
            f"It has {len(pivots)} curved equalities that depend on each other; the most is {_MAX_COUPLED}."
        )
    return pivots, len(pivots) == 1


def _leave_out(solvers: list[Curved], points: Array) -> bool:
    """Tell whether some points of the surface lie on no sheet, though the sheets have solutions there."""
    answers = [solver.solve(points[:, solver.kept]) for solver in solvers]
    solved = np.any([np.isfinite(log_weight) for _, log_weight in answers], axis=0)
    same = np.any(
        [solver.are_same(y, points) for solver, (y, _) in zip(solvers, answers, strict=True)], axis=0
    )
    regular = np.isfinite(solvers[0].checked_weight(points))
    return bool((solved & regular & ~same).any() or not regular.any())
