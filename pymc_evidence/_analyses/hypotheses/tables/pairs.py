"""Each pair of a variable's entries or of a factor's levels, as the hypothesis that they are equal.

The levels of a factor are compared by their estimated marginal means: the linear predictor averaged with
equal weights over the levels of the other factors, with covariates at their means.

References
----------
Searle, Speed and Milliken (1980). Population marginal means in the linear model: an alternative to least
    squares means. The American Statistician 34.
"""

import re
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from itertools import combinations, product
from math import comb, prod

import numpy as np
import pytensor.tensor as pt

from pymc_evidence._analyses.hypotheses.language.formulas import LinearPredictor
from pymc_evidence._analyses.hypotheses.language.hypothesis import Constraint, Expression, number
from pymc_evidence._analyses.hypotheses.language.names import Reference
from pymc_evidence._analyses.hypotheses.language.quantities import Quantities
from pymc_evidence._analyses.hypotheses.language.splitting import MAX_ROWS, Single, too_many_rows
from pymc_evidence._core.arrays import Array
from pymc_evidence._core.text import quoted
from pymc_evidence._model.reading.margins import Margins

_MIDNIGHT = re.compile(r"(?<=\d{4}-\d\d-\d\d)[T ]00:00:00(\.0+)?$")
_MAX_CELLS = 100_000  # of the crossed factors, most of which nesting may rule out
_ROUNDING = 1e-12  # of a row of the design, within which two cells' weights are the same


@dataclass(frozen=True)
class Pairs:
    """The equalities by the names of their rows, and the number of levels that each is a pair of."""

    equalities: dict[Hashable, Single]
    levels: list[int]
    notes: tuple[str, ...] = ()


def find_pairs(quantities: Quantities, variable: str, by: list[str]) -> Pairs:
    """Return the pairs of a formula's factor, if `variable` names one, and else those of its entries."""
    if (predictor := quantities.predictor) and (compared := predictor.margins.columns_of(variable)):
        return _of_factor(predictor, quantities, compared, by)
    if predictor and variable in predictor.columns:
        raise ValueError(
            f"{variable!r} is not among the common terms of the main formula, and only those have marginal "
            "means. State the differences of its coefficients in `hypothesis_table`."
        )
    return _of_entries(quantities, quantities.reference(variable), by)


def _named(
    levels: Sequence[str],
    groups: Sequence[str],
    exists: Array,
    equality: Callable[[int, int, int, str], Constraint],
) -> Pairs:
    """Return each pair of the levels that each group has.

    `equality` takes the group, the two levels and the row's name.
    """
    found, sizes = dict[Hashable, Single](), []
    for group, (suffix, own) in enumerate(zip(groups, exists, strict=True)):
        for i, j in combinations(np.flatnonzero(own).tolist(), 2):
            name = f"{levels[i]} = {levels[j]}" + f" | {suffix}" * bool(suffix)
            found[name] = Single(name, None, [equality(group, i, j, name)])
            sizes.append(int(own.sum()))
    if not found:
        within = " within each level of `by`" * (len(groups) > 1)
        raise ValueError(f"`variable` has only one level{within}, so there is no pair. Use `hypothesis`.")
    return Pairs(found, sizes)


def _require_few(exists: Array) -> None:
    if sum(comb(count, 2) for count in exists.sum(axis=1)) > MAX_ROWS:
        raise too_many_rows()


def _group_name(by: Sequence[str], labels: Sequence[object]) -> str:
    return ", ".join(f"{name}={label}" for name, label in zip(by, labels, strict=True))


def _of_entries(quantities: Quantities, reference: Reference, by: list[str]) -> Pairs:
    labels = [[_MIDNIGHT.sub("", label) for label in at] for at in quantities.names.labels(reference)]
    dims = quantities.dims(reference.name)
    if unknown := [name for name in by if name not in dims]:
        raise ValueError(
            f"`by` must name dimensions of {reference.name!r}, which has {quoted(dims)}, not "
            f"{quoted(unknown)}."
        )
    outer = [dims.index(name) for name in by]
    inner = [k for k, axis in enumerate(zip(*labels, strict=True)) if k not in outer and len(set(axis)) > 1]
    groups: dict[str, dict[str, Expression]] = {}
    for at, entry in zip(labels, quantities.names.entries(reference), strict=True):
        group = groups.setdefault(_group_name(by, [at[k] for k in outer]), {})
        group[", ".join(at[k] for k in inner)] = Expression((entry,), entry.text)
    sides, levels = [list(group.values()) for group in groups.values()], list(next(iter(groups.values())))
    _require_few(exists := np.ones((len(groups), len(levels)), bool))
    return _named(levels, list(groups), exists, lambda g, i, j, _: Constraint(sides[g][i], "=", sides[g][j]))


def _of_factor(
    predictor: LinearPredictor, quantities: Quantities, compared: list[str], by: list[str]
) -> Pairs:
    """Compare marginal means. Only terms that differ enter, so an intercept may have an improper prior."""
    margins = predictor.margins
    by = list(dict.fromkeys(column for name in by for column in margins.columns_of(name) or [name]))
    _require_factors(margins, compared, by)
    if prod(len(margins.levels[column]) for column in (*compared, *by)) > _MAX_CELLS:
        raise too_many_rows()
    _require_few(exists := margins.existing(compared, by))
    levels = [", ".join(map(str, cell)) for cell in product(*(margins.levels[c] for c in compared))]
    groups = [_group_name(by, cell) for cell in product(*(margins.levels[c] for c in by))]
    pairs = [
        (group, *pair)
        for group, own in enumerate(exists)
        for pair in combinations(np.flatnonzero(own).tolist(), 2)
    ]
    places = {pair: place for place, pair in enumerate(pairs)}
    within, first, second = np.array(pairs, int).reshape(-1, 3).T
    weights = {}
    for name, rows in margins.weights(compared, by).items():
        gaps = rows[within, first] - rows[within, second]
        weights[name] = np.where(np.abs(gaps) > _ROUNDING * np.abs(rows).max(), gaps, 0)
    declared = quantities.declare("differences", pt.zeros(len(pairs)) + predictor.weighted_sum(weights))

    def equality(group: int, i: int, j: int, name: str) -> Constraint:
        reference = Reference(declared, np.array([places[group, i, j]]), f"the difference for {name}")
        return Constraint(Expression((reference,), reference.text), "=", number(0.0))

    return replace(_named(levels, groups, exists, equality), notes=margins.notes_on_empty_cells(compared))


def _require_factors(margins: Margins, compared: list[str], by: list[str]) -> None:
    for argument, columns in ("variable", compared), ("by", by):
        if others := [column for column in columns if column not in margins.levels]:
            raise ValueError(
                f"`{argument}` must name factors of the formula's common terms, which are "
                f"{quoted(margins.levels)}, not {quoted(others)}. To make a factor of numbers, write "
                f"C({others[0]})."
            )
    if both := [column for column in by if column in compared]:
        raise ValueError(f"{quoted(both)} cannot be both in `variable` and in `by`.")
