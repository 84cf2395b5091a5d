"""A density restricted by a statement, in coordinates that suit it.

Each equality fixes one coordinate given the rest. A wall that is flat becomes a coordinate of its own,
the log of the distance from it, which is smooth and reaches any tail. Other walls stay walls.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg, special

from pymc_evidence._arrays import Array, Density
from pymc_evidence._budget import Price
from pymc_evidence.hypotheses.equalities import Solver
from pymc_evidence.hypotheses.pivots import slopes
from pymc_evidence.hypotheses.statement import Statement, Values, sides_of

Reader = Callable[[Array], Values]


@dataclass(frozen=True)
class Restriction:
    """The restricted density, and the maps between its points and those of the whole."""

    density: Density
    lift: Callable[[Array], Array]
    project: Callable[[Array], Array]


def restrict(
    density: Density, statement: Statement, read: Reader, probes: Array, offsets: Array | float
) -> Restriction | None:
    """Return a density whose integral is the statement's mass; None if its equalities have no solution.

    `probes` are points of the whole. The sides of the equalities are to differ by `offsets`.
    """
    found = Restriction(density, lambda y: y, lambda y: y)
    if statement.equalities:
        solver = Solver(
            lambda y: np.subtract(*sides_of(statement.equalities, read(y))) - offsets,
            probes,
            density.continuous,
        )
        if not np.isfinite(solver.solve(probes[:, solver.kept])[1]).any():
            return None
        found = _eliminate(density, solver)
    if not (statement.conditions or statement.excluded):
        return found
    walled, lift, project = found.density, found.lift, found.project
    inside, ordered = walled.inside, tuple(c for c in statement.conditions if c.relation != "=")

    def holds(w: Array) -> Array:
        return statement.holds(read(lift(w))) & (True if inside is None else inside(w))

    walled = replace(walled, inside=holds, overhead=walled.overhead + Price.CALL)
    if not (ordered and len(walled.continuous)):
        return replace(found, density=walled)
    opened = _open_walls(
        walled, *_flat_walls(lambda w: sides_of(ordered, read(lift(w))), project(probes), walled.continuous)
    )
    return Restriction(opened.density, lambda w: lift(opened.lift(w)), lambda y: opened.project(project(y)))


def _carried(
    density: Density, lift: Callable[[Array], Array], project: Callable[[Array], Array], **changes: Any
) -> Restriction:
    """Carry a density's region and its folds over to other coordinates."""
    inside, fold = density.inside, density.fold
    changes |= {
        "inside": inside and (lambda w: inside(lift(w))),
        "fold": fold and (lambda w: project(fold(lift(w)))),
        "mirrors": None,
    }
    return Restriction(replace(density, **changes), lift, project)


def _eliminate(density: Density, solver: Solver) -> Restriction:
    kept = solver.kept

    def value_fn(w: Array) -> Array:
        y, log_weight = solver.solve(w)
        return density.value_fn(y) + log_weight

    def gradient_fn(w: Array) -> tuple[Array, Array]:
        assert density.gradient_fn is not None
        y, log_weight = solver.solve(w)
        value, gradient = density.gradient_fn(y)
        return value + log_weight, solver.pull(y, gradient)

    return _carried(
        density,
        lambda w: solver.solve(w)[0],
        lambda y: y[:, kept],
        dim=len(kept),
        value_fn=value_fn,
        gradient_fn=density.gradient_fn and gradient_fn,
        discrete=np.flatnonzero(np.isin(kept, density.discrete)),
        hyper=np.flatnonzero(np.isin(kept, density.hyper)),
        overhead=density.overhead + solver.overhead,
    )


def _flat_walls(sides: Callable[[Array], Array], probes: Array, columns: Array) -> tuple[Array, Array]:
    """Return A and b of the independent conditions that amount to A y + b > 0."""
    probes, found = probes[:256], []
    for link in (lambda v: v, np.log, special.logit):

        def gap(y: Array, link: Callable[[Array], Array] = link) -> Array:
            return np.subtract(*link(sides(y)))

        at_probes, matrix = gap(probes), slopes(gap, probes[:1], columns, 0.5 * probes.std(axis=0) + 1e-9)[0]
        constants = at_probes[0] - matrix @ probes[0]
        error, size = np.abs(at_probes - probes @ matrix.T - constants), np.abs(at_probes).mean(axis=0)
        # A probe may lie so far out that a side has rounded to its limit.
        flat = (np.mean(error <= 1e-7 * size, axis=0) > 0.97) & matrix.any(axis=1)
        found += list(np.c_[matrix, constants][flat])
    walls = np.empty((0, probes.shape[1] + 1))
    for wall in found:
        normals = np.vstack([walls, wall])[:, :-1] * probes.std(axis=0)
        if np.linalg.matrix_rank(normals / np.linalg.norm(normals, axis=1, keepdims=True), 1e-6) > len(walls):
            walls = np.vstack([walls, wall])
    return walls[:, :-1], walls[:, -1]


def _open_walls(density: Density, matrix: Array, constants: Array) -> Restriction:
    if not len(matrix):
        return Restriction(density, lambda y: y, lambda y: y)
    pivots = linalg.qr(matrix, mode="r", pivoting=True)[1][: len(matrix)]
    inverse, others = np.linalg.inv(matrix[:, pivots]), matrix.copy()
    others[:, pivots], log_volume = 0, np.linalg.slogdet(inverse)[1]

    def lift(w: Array) -> Array:
        y = w.copy()
        y[:, pivots] = (np.exp(w[:, pivots]) - w @ others.T - constants) @ inverse.T
        return y

    def project(y: Array) -> Array:
        # A point on the wrong side of a wall is mirrored in it.
        w = y.copy()
        w[:, pivots] = np.log(np.abs(y @ matrix.T + constants) + 1e-300)
        return w

    def value_fn(w: Array) -> Array:
        return density.value_fn(lift(w)) + w[:, pivots].sum(axis=1) + log_volume

    def gradient_fn(w: Array) -> tuple[Array, Array]:
        assert density.gradient_fn is not None
        value, gradient = density.gradient_fn(lift(w))
        by_gap = gradient[:, pivots] @ inverse
        gradient = gradient - by_gap @ others
        gradient[:, pivots] = by_gap * np.exp(w[:, pivots]) + 1
        return value + w[:, pivots].sum(axis=1) + log_volume, gradient

    hyper = np.union1d(density.hyper, pivots[:8]).astype(int)
    return _carried(
        density,
        lift,
        project,
        value_fn=value_fn,
        gradient_fn=density.gradient_fn and gradient_fn,
        hyper=hyper,
    )
