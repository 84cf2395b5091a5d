"""What it takes to set a term to zero: its own coordinates, and those that collapse with a scale.

A *pin* is the value that stands for zero: so small that it changes no density, but keeps logs finite. Where a
term has another null value, "zero" means that value, and the pin is as near to it as floating point allows.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from pymc.distributions.transforms import Ordered

from pymc_evidence._analyses.selection.collapse import (
    Collapse,
    Redraw,
    Values,
    descendants,
    limit_formulas,
    redrawing,
)
from pymc_evidence._analyses.selection.priors import is_elliptical, is_entrywise
from pymc_evidence._analyses.selection.terms import SelectableTerm
from pymc_evidence._core.arrays import Array
from pymc_evidence._core.compat import transform_class
from pymc_evidence._model.priors.prior import Prior
from pymc_evidence._model.reading import graphs
from pymc_evidence._model.reading.space import Space, Variable, flatten

_APPROACH = 2 / 3, 1 / 3, 0.21  # powers of `tiny`: 1e-16, 1e-8 and 1e-5 in double precision
_SPACINGS = 64  # of floating point numbers, between a null value and its pin
_FROM_THE_PRIOR = 32  # points at which a limit is confirmed, since a submodel may lie far from the fit


@dataclass(frozen=True, kw_only=True)
class Zeros:
    """By (term, coordinate), which are zero without the term, and which have collapsed."""

    zeroed: Array
    collapsed: Array
    pins: Array  # a point at which the terms are zero and all else is typical
    approach: list[Array]  # the same, with the terms ever further from zero
    bounded: Array  # the coordinates for which zero is the end of their range
    limits: dict[str, int]  # for each variable that collapses, the number of the formula for its limit
    sizes: dict[str, float]  # of each variable in the full model
    null: dict[str, Array]  # the value of each variable's entries without their terms


def tiny(space: Space) -> float:
    """Return the share of its usual size that stands for zero. Its cube does not yet underflow."""
    return max(space.precision, float(np.finfo(float).eps)) ** 1.5


def nothing(space: Space) -> float:
    """Return the share of its usual spread that effects keep, at most, under a `tiny` scale or variance."""
    return tiny(space) ** (1 / 5)


def unnormalised(prior: Prior) -> dict[str, str]:
    """Say, of each variable whose prior cannot be taken away without changing the rest's mass, why not."""
    found = {rv.name: "is tied to a potential, a constraint or a custom prior" for rv in prior.weighed()}
    found |= {rv.name: "has a mass that PyMC leaves out" for rv in [*prior.known_masses(), *prior.guards]}
    found |= {v.name: "has a mass that is not known to be one" for v in prior.open}
    found |= {rv.name: "is improper" for rv in prior.improper}
    ordered = [v for v in prior.space.variables if Ordered in map(transform_class, v.transforms)]
    return found | {v.name: "keeps its entries in order" for v in ordered}


def find_zeros(
    prior: Prior, terms: Sequence[SelectableTerm], points: Array, rng: np.random.Generator
) -> Zeros:
    """Find the coordinates of each term, or refuse it. `points` are some draws of the posterior."""
    space, reasons = prior.space, unnormalised(prior)
    by_name, values = {v.name: v for v in space.variables}, space.constrain(points)
    zeroed = np.zeros((len(terms), space.dim), bool)
    for row, term in zip(zeroed, terms, strict=True):
        for name, places in term.entries.items():
            row[_coordinates(space, term, by_name[name], places)] = True
    null = {v.name: np.zeros(v.shape) for v in space.variables}
    for term in terms:
        for name, places in term.entries.items():
            null[name].reshape(-1)[places] = term.null
    at = partial(_pins, space, terms, values, points[0], zeroed.any(axis=0))
    pins = at(tiny(space))
    for term, row in zip(terms, zeroed, strict=True):
        _require_zero(space, term, np.where(row, pins, points), values)
        _require_normalised(term, list(term.entries), reasons)
    redraw, formulas = redrawing(space, rng), dict[str, list[int]]()
    wider = np.r_[points, prior.starts(points, np.random.default_rng(0))[:_FROM_THE_PRIOR]]
    collapsed = np.array(
        [
            _collapsing(space, term, wider, np.where(row, pins, wider), values, redraw, formulas)
            for term, row in zip(terms, zeroed, strict=True)
        ]
    )
    for term, row in zip(terms, collapsed, strict=True):
        _require_normalised(term, [v.name for v in space.variables if row[v.place].any()], reasons)
    return Zeros(
        zeroed=zeroed,
        null=null,
        collapsed=collapsed,
        pins=pins,
        approach=[at(tiny(space) ** power) for power in _APPROACH],
        bounded=zeroed.any(axis=0) & ~np.isfinite(at(0.0)),
        limits={name: confirmed[0] for name, confirmed in formulas.items()},
        sizes={name: float(np.abs(value).max(initial=0)) for name, value in values.items()},
    )


def _is_divisible(space: Space, variable: Variable) -> bool:
    logp = graphs.logp_terms(space.model)[space.variables.index(variable)]
    return is_entrywise(variable, logp) or is_elliptical(variable)


def _coordinates(space: Space, term: SelectableTerm, variable: Variable, places: Array) -> Array:
    if len(places) == np.prod(variable.shape):
        return variable.indices
    if not _is_divisible(space, variable):
        raise term.refusal(
            f"The entries of {variable.name!r} depend on each other, and we cannot normalise their prior "
            "given that some are zero. Make the whole variable one term, or give it a multivariate normal."
        )
    return variable.indices[places]


def _pins(
    space: Space,
    terms: Sequence[SelectableTerm],
    values: dict[str, Array],
    point: Array,
    zeroed: Array,
    share: float,
) -> Array:
    small = {name: value[:1].copy() for name, value in values.items()}
    is_discrete = {v.name: v.discrete for v in space.variables}
    for term in terms:
        for name, places in term.entries.items():
            way = np.median(flatten([values[name]])[:, places], axis=0) - term.null
            step = np.sign(way) * np.maximum(share * np.abs(way), bool(share) * _resolution(space, term))
            small[name].reshape(-1)[places] = term.null + (0 if is_discrete[name] else step)
    return np.where(zeroed, space.unconstrain(small)[0], point)


def _resolution(space: Space, term: SelectableTerm) -> float:
    """Return the least distance from a term's null value that its transform can still tell from none."""
    return _SPACINGS * max(space.precision, float(np.finfo(float).eps)) * abs(term.null)


def _require_zero(space: Space, term: SelectableTerm, pinned: Array, usual: dict[str, Array]) -> None:
    found = space.constrain(pinned)
    for name, places in term.entries.items():
        now, before = (np.abs(flatten([values[name]])[:, places] - term.null) for values in (found, usual))
        if not (now <= np.sqrt(tiny(space)) * before.max() + 4 * _resolution(space, term)).all():
            raise term.refusal(
                f"Its prior does not let {name!r} be {f'{term.null:g}' if term.null else 'zero'}, or does "
                "so between bounds that vary. Compare that submodel by `fit_models`."
            )


def _require_normalised(term: SelectableTerm, names: list[str], reasons: dict[str, str]) -> None:
    for name in (name for name in names if name in reasons):
        raise term.refusal(
            f"The prior of {name!r} {reasons[name]}, so we cannot normalise the submodel's. Give it a proper "
            "prior of PyMC's own, name the term in `keep`, or use `fit_models`."
        )


def _collapsing(
    space: Space,
    term: SelectableTerm,
    points: Array,
    pinned: Array,
    usual: Values,
    redraw: Redraw,
    formulas: dict[str, list[int]],
) -> Array:
    """Mark the coordinates whose prior has no spread once the term is zero, and narrow down their `formulas`.

    The first of the `points` are the fit's, whose values are `usual`. They are `pinned` at the term's zero.
    """
    collapsed = np.zeros(space.dim, bool)
    below = [
        v for v in descendants(space, list(term.entries)) if v.name not in term.entries and not v.discrete
    ]
    if not below:
        return collapsed
    free, values = space.constrain(points), space.constrain(pinned)
    for variable in below:
        test = Collapse(space, variable, redraw, usual, nothing(space))
        of_the_fit = {name: value[: len(usual[name])] for name, value in values.items()}
        still = test.entries(of_the_fit)
        if not still.all() and test.gains_point_mass(of_the_fit, ~still):
            raise term.refusal(
                f"At zero, a part of the prior of {variable.name!r} collapses onto a point, and the rest "
                "does not. Compare that submodel by `fit_models`."
            )
        if not still.any():
            continue
        collapsed[_coordinates(space, term, variable, np.flatnonzero(still))] = True
        tried = formulas.get(variable.name, range(len(limit_formulas(variable, space.model.basic_RVs))))
        formulas[variable.name] = test.confirmed(tried, still, values, free)
        if not formulas[variable.name]:
            raise term.refusal(
                f"At zero, {variable.name!r} collapses onto a point that we cannot find from its "
                "distribution. Write it as a location plus the scale times standardised effects, or use "
                "`fit_models`."
            )
        drawn = test.draw(values)
        values[variable.name] = np.where(still & np.isfinite(drawn), drawn, values[variable.name])
    return collapsed
