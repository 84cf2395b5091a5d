"""Solve independent equalities for as many coordinates, the pivots, given the others.

The weight of a solution is one over the slope by the pivots. With it, the integral over the other
coordinates is the density of the gaps at zero, whichever pivots were chosen.
"""

from copy import copy
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from pymc_evidence._arrays import BLOCK, Array
from pymc_evidence._parallel import chunks
from pymc_evidence.hypotheses.residuals import (
    Plane,
    Residual,
    independent_rows,
    newton,
    project,
    solve_slopes,
)
from pymc_evidence.hypotheses.roots import along, roots_along

_STARTS = 2, 48  # of the projections on the surface; the fewer, the more slopes each takes
_MAX_SHEETS = 6  # each costs an integral
_MAX_SHARING = 3  # pivots that share a surface between them, each with sheets of its own
_MAX_COUPLED = 100  # curved equalities that have to be solved as one system, at each point
_SHORT_LINE = np.sinh(np.linspace(-4, 4, 17))  # in scales
# The preference for a pivot along which the gaps are linear, only monotone, or turn back.
_LINEAR, _MONOTONE, _TURNING = 1.0, 0.1, 0.001
_OTHER_NUDGE = 2.7  # a slope is trusted if a difference this much longer gives the same, to within...
_SAME_SLOPE = 0.01
_SHORTER = 0.01  # the nudge of a second try, for a bend that the first reached across
_SAME_ROOT = 0.01  # in scales
_MAX_WEIGHT_SLOPES = 64  # differences, beyond which the gradient leaves the weight out
_NEWTON_STEPS, _LINE_PLACES, _LINE_CALLS = 4, 70, 24  # in a usual solution


def unsolvable(reason: str) -> ValueError:
    """Return the refusal of equalities that are possible, but beyond us."""
    return ValueError(f"{reason} State it in simpler terms, or test a narrow interval instead.")


@dataclass(frozen=True)
class Flat:
    """A solution that is linear in the kept coordinates, and has one weight."""

    pivots: Array
    kept: Array
    plane: Plane
    log_weight: float
    evaluations = calls = 0

    def solve(self, w: Array) -> tuple[Array, Array]:
        """Return the whole points and their log weights."""
        y = np.empty((len(w), len(self.pivots) + len(self.kept)))
        y[:, self.kept], y[:, self.pivots] = w, self.plane(w)
        return y, np.full(len(w), self.log_weight)

    def pull(self, y: Array, gradient: Array) -> Array:
        """Return the gradient by the kept coordinates."""
        return gradient[:, self.kept] + gradient[:, self.pivots] @ self.plane.matrix

    def gave_up(self, near: Array, w: Array) -> Array:
        """Tell where a solution may have been overlooked."""
        return np.zeros(len(w), bool)


class Curved:
    """Newton's method from a tangent plane; or, if it is given a `sheet`, the zero of that rank on a line."""

    def __init__(self, residual: Residual, base: Array, pivots: Array, diagonal: bool) -> None:
        self.residual, self._base, self.pivots, self._diagonal = residual, base, pivots, diagonal
        self.kept = np.setdiff1d(np.arange(len(base)), pivots)
        self.moving = np.setdiff1d(residual.columns, pivots)  # the kept coordinates that the pivots follow
        self.sheet: int | None = None
        self.sheets, self.reach, self.shared = 1, 1.0, False
        self._tangent = np.nan_to_num(self._tangents(base[None])[0])
        guessed = self._start(residual.probes[:, self.kept])
        self.is_planar = bool(residual.is_small(residual.function(guessed) * 100).all())
        self._tangent *= self.is_planar
        self._last = np.empty(0), np.empty(0), np.empty(0)

    @property
    def evaluations(self) -> int:
        """The points at which the gaps are evaluated, for one solution."""
        slopes = 2 if self._diagonal else 2 * len(self.pivots)
        finding = (
            _LINE_PLACES
            if self.sheet is not None
            else (1 if self.is_planar else _NEWTON_STEPS) * (slopes + 1)
        )
        return finding + 2 * slopes + len(self.moving)

    @property
    def calls(self) -> int:
        """The calls that those evaluations take."""
        return _LINE_CALLS if self.sheet is not None else 4 if self.is_planar else 2 * _NEWTON_STEPS + 2

    def _start(self, w: Array) -> Array:
        y = np.tile(self._base, (len(w), 1))
        y[:, self.kept] = w
        y[:, self.pivots] += (y - self._base)[:, self.moving] @ self._tangent.T
        return y

    def _blocks(self, count: int) -> list[slice]:
        return chunks(
            count, BLOCK // (len(self.pivots) * (len(self.moving) + (self._diagonal or len(self.pivots))))
        )

    def solve(self, w: Array) -> tuple[Array, Array]:
        """Return the whole points and their log weights: minus infinity without a solution, NaN if unknown."""
        # A density and the test of its region ask for the same points in turn.
        if not np.array_equal((last := self._last)[0], w):
            parts = [self._solve(w[rows]) for rows in self._blocks(len(w))]
            last = self._last = w.copy(), *map(np.concatenate, zip(*parts, strict=True))  # type: ignore[assignment]
        return last[1].copy(), last[2].copy()

    def _solve(self, w: Array) -> tuple[Array, Array]:
        y = self._start(w)
        if self.sheet is None:
            y, arrived = newton(self.residual, y, self.pivots, self._diagonal, self.reach)
            values = self.residual.function(y) if not arrived.all() else np.zeros((len(y), 1))
            doubtful = (self.residual.is_small(values) | ~np.isfinite(values)).all(axis=1)
        else:
            roots, doubtful = self.roots(y)
            y[:, self.pivots[0]] = roots[:, self.sheet] if self.sheet < roots.shape[1] else np.nan
            arrived = np.isfinite(y[:, self.pivots[0]])
        log_weight = np.where(doubtful, np.nan, -np.inf)
        if arrived.any():
            log_weight[arrived] = self.checked_weight(y[arrived])
        y[np.ix_(~np.isfinite(log_weight), self.pivots)] = np.nan
        return y, log_weight

    def roots(self, y: Array) -> tuple[Array, Array]:
        """Return all the zeros along the one pivot, as `roots_along` does."""
        return roots_along(self.residual, y, self.pivots[0], self._base[self.pivots[0]])

    def _weight(self, y: Array, nudge: float = 1.0) -> Array:
        if self.shared:
            return self._shared_weight(y, nudge)
        steps = nudge * self.residual.nudges(y, self.pivots)
        slopes = self.residual.slopes(y, self.pivots, steps, self._diagonal)
        return -(np.log(np.abs(slopes)).sum(axis=(1, 2)) if self._diagonal else np.linalg.slogdet(slopes)[1])

    def _shared_weight(self, y: Array, nudge: float) -> Array:
        """Take only the pivot's share of the squared slope, which is nothing where its weight is infinite."""
        columns, scale = self.residual.columns, self.residual.scale
        slopes = (
            self.residual.slopes(y, columns, nudge * self.residual.nudges(y, columns))[:, 0] * scale[columns]
        )
        own = np.abs(slopes[:, columns == self.pivots[0]][:, 0])
        return np.log(own * scale[self.pivots[0]] / (slopes**2).sum(axis=1))

    def checked_weight(self, y: Array) -> Array:
        """Return the log weight of points on the surface; NaN where two differences disagree on it."""
        found = np.full(len(y), np.nan)
        for nudge in 1.0, _SHORTER:
            if len(rows := np.flatnonzero(np.isnan(found))):
                first, second = self._weight(y[rows], nudge), self._weight(y[rows], _OTHER_NUDGE * nudge)
                found[rows] = np.where(np.abs(first - second) < _SAME_SLOPE, first, np.nan)
        return found

    def _tangents(self, y: Array) -> Array:
        """Return the slopes of the pivots by the moving coordinates, as (point, pivot, coordinate)."""
        own = self.residual.slopes(y, self.pivots, diagonal=self._diagonal)
        return -solve_slopes(own, self.residual.slopes(y, self.moving), self._diagonal)

    def pull(self, y: Array, gradient: Array) -> Array:
        """Return the gradient by the kept coordinates, with that of the weight where it is cheap."""
        gradient, y = gradient.copy(), np.where(np.isnan(y), self._base, y)
        for rows in self._blocks(len(y)):
            shape = rows.stop - rows.start, *self._tangent.shape
            tangents = np.broadcast_to(self._tangent, shape) if self.is_planar else self._tangents(y[rows])
            gradient[rows, self.moving] += np.einsum("np,npk->nk", gradient[rows, self.pivots], tangents)
            if len(self.moving) * (self._diagonal or len(self.pivots)) <= _MAX_WEIGHT_SLOPES:
                gradient[rows, self.moving] += self._weight_slopes(y[rows], tangents)
        return gradient[:, self.kept]

    def _weight_slopes(self, y: Array, tangents: Array) -> Array:
        steps = self.residual.nudges(y, self.moving)
        moved = np.tile(y, (1 + len(self.moving), 1, 1))
        for k, column in enumerate(self.moving):
            moved[1 + k, :, column] += steps[:, k]
            moved[1 + k][:, self.pivots] += steps[:, k, None] * tangents[..., k]
        weights = self._weight(moved.reshape(-1, y.shape[1])).reshape(len(moved), len(y))
        return (weights[1:] - weights[0]).T / steps

    def gave_up(self, near: Array, w: Array) -> Array:
        """Tell where a solution may have been overlooked. A second route starts from those at `near` points."""
        (y, log_weight), start = self.solve(w), self.solve(near)[0]
        start[:, self.kept] = w
        other, arrived = newton(self.residual, start, self.pivots, self._diagonal)
        if len(self.pivots) > 1:
            return np.isnan(log_weight) | (arrived & ~self.are_same(y, other))
        roots = np.isfinite(self.roots(start)[0]).sum(axis=1)
        overlooked = np.isneginf(log_weight) & ((arrived & (roots == 0)) | (roots > (self.sheet or 0)))
        return np.isnan(log_weight) | overlooked | (roots > self.sheets)

    def are_same(self, y: Array, other: Array) -> Array:
        """Tell which pairs of points are one solution."""
        apart = np.abs(y - other)[:, self.pivots] / self.residual.nudges(other, self.pivots)
        return (apart * self.residual.precision**0.25 < _SAME_ROOT).all(axis=1)


Solver = Flat | Curved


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
            f"It has {len(pivots)} curved equalities that depend on each other, and {_MAX_COUPLED} is the most."
        )
    return pivots, len(pivots) == 1


def _leave_out(solvers: list[Curved], points: Array) -> bool:
    """Tell whether some points of the surface lie on none of the sheets, though they have a solution there."""
    answers = [solver.solve(points[:, solver.kept]) for solver in solvers]
    solved = np.any([np.isfinite(log_weight) for _, log_weight in answers], axis=0)
    same = np.any(
        [solver.are_same(y, points) for solver, (y, _) in zip(solvers, answers, strict=True)], axis=0
    )
    regular = np.isfinite(solvers[0].checked_weight(points))
    return bool((solved & regular & ~same).any() or not regular.any())
