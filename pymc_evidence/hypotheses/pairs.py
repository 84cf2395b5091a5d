"""Each pair of a variable's entries or of a factor's levels, as the statement that they are equal."""

import re
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from itertools import combinations, product
from math import comb, prod
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_evidence._compat import is_bambi
from pymc_evidence.hypotheses.names import Reference
from pymc_evidence.hypotheses.quantities import Quantities
from pymc_evidence.hypotheses.splitting import MAX_ROWS, Single, too_many_rows
from pymc_evidence.hypotheses.statement import Comparison, Expression, number
from pymc_evidence.reading.margins import Margins

_MIDNIGHT = re.compile(r"(?<=\d{4}-\d\d-\d\d)[T ]00:00:00(\.0+)?$")
_ROUNDING = 1e-12  # of a row of the design, within which two cells' weights are the same


@dataclass(frozen=True)
class Pairs:
    """The equalities by the names of their rows, and the number of levels that each is a pair of."""

    equalities: dict[Hashable, Single]
    levels: int
    notes: tuple[str, ...] = ()


def find_pairs(source: Any, quantities: Quantities, variable: str, by: list[str]) -> Pairs:
    """Return the pairs of a Bambi model's factor, if `variable` names one, and else those of its entries."""
    if is_bambi(source) and (compared := (margins := Margins(source)).columns_of(variable)):
        return _of_factor(margins, quantities, compared, by)
    if is_bambi(source) and variable in source.data.columns:
        raise ValueError(
            f"{variable!r} is not among the common terms of the main formula, and only those have marginal "
            "means. State the differences of its coefficients in `hypothesis_table`."
        )
    return _of_entries(quantities, quantities.reference(variable), by)


def _named(
    levels: Sequence[str], groups: Sequence[str], equality: Callable[[int, int, int, str], Comparison]
) -> Pairs:
    """Return each pair within each group. `equality` takes the group, the two levels and the row's name."""
    if len(levels) < 2:
        raise ValueError("`variable` has only one level, so there is no pair. Use `hypothesis`.")
    found: dict[Hashable, Single] = {}
    for (group, suffix), (i, j) in product(enumerate(groups), combinations(range(len(levels)), 2)):
        name = f"{levels[i]} = {levels[j]}" + f" | {suffix}" * bool(suffix)
        found[name] = Single(name, None, [equality(group, i, j, name)])
    return Pairs(found, len(levels))


def _require_few(levels: int, groups: int) -> None:
    if comb(levels, 2) * groups > MAX_ROWS:
        raise too_many_rows()


def _group_name(by: Sequence[str], labels: Sequence[object]) -> str:
    return ", ".join(f"{name}={label}" for name, label in zip(by, labels, strict=True))


def _of_entries(quantities: Quantities, reference: Reference, by: list[str]) -> Pairs:
    labels = [[_MIDNIGHT.sub("", label) for label in at] for at in quantities.names.labels(reference)]
    dims = quantities.dims(reference.name)
    if unknown := [name for name in by if name not in dims]:
        raise ValueError(f"`by` must name dimensions of {reference.name!r}, which has {dims}, not {unknown}.")
    outer = [dims.index(name) for name in by]
    inner = [k for k, axis in enumerate(zip(*labels, strict=True)) if k not in outer and len(set(axis)) > 1]
    groups: dict[str, dict[str, Expression]] = {}
    for at, entry in zip(labels, quantities.names.entries(reference), strict=True):
        group = groups.setdefault(_group_name(by, [at[k] for k in outer]), {})
        group[", ".join(at[k] for k in inner)] = Expression((entry,), entry.text)
    sides, levels = [list(group.values()) for group in groups.values()], list(next(iter(groups.values())))
    _require_few(len(levels), len(groups))
    return _named(levels, list(groups), lambda g, i, j, _: Comparison(sides[g][i], "=", sides[g][j]))


def _of_factor(margins: Margins, quantities: Quantities, compared: list[str], by: list[str]) -> Pairs:
    """Compare marginal means. Only terms that differ enter, so an intercept may have an improper prior."""
    by = list(dict.fromkeys(column for name in by for column in margins.columns_of(name) or [name]))
    _require_factors(margins, compared, by)
    _require_few(*(prod(len(margins.levels[c]) for c in columns) for columns in (compared, by)))
    levels = [", ".join(map(str, cell)) for cell in product(*(margins.levels[c] for c in compared))]
    groups = [_group_name(by, cell) for cell in product(*(margins.levels[c] for c in by))]
    first, second = np.triu_indices(len(levels), 1)
    differences = pt.zeros(len(groups) * len(first))
    for name, rows in margins.weights(compared, by).items():
        if quantities.layout(name).places.size != rows.shape[-1]:
            raise ValueError(
                f"{name!r} has coefficients for each of several outcomes, so a level has no one mean. State "
                "the differences for one outcome in `hypothesis_table`."
            )
        weights = (rows[:, first] - rows[:, second]).reshape(-1, rows.shape[-1])
        weights[np.abs(weights) <= _ROUNDING * np.abs(rows).max()] = 0
        differences += pt.dot(weights, quantities.graph(name).ravel()) if weights.any() else 0
    declared = quantities.declare("differences", differences)
    places = np.zeros((len(groups), len(levels), len(levels)), int)
    places[:, first, second] = np.arange(len(groups) * len(first)).reshape(len(groups), -1)

    def equality(group: int, i: int, j: int, name: str) -> Comparison:
        reference = Reference(declared, places[group, i, j, None], f"the difference for {name}")
        return Comparison(Expression((reference,), reference.text), "=", number(0.0))

    empty = margins.empty_cells(compared)
    note = (
        f"Some cells of {empty} have no data, so the means that include them rest partly on the prior alone."
    )
    return replace(_named(levels, groups, equality), notes=(note,) * bool(empty))


def _require_factors(margins: Margins, compared: list[str], by: list[str]) -> None:
    for argument, columns in ("variable", compared), ("by", by):
        if others := [column for column in columns if column not in margins.levels]:
            raise ValueError(
                f"`{argument}` must name factors of the formula's common terms, which are "
                f"{list(margins.levels)}, not {others}. To make a factor of numbers, write C({others[0]})."
            )
    if both := [column for column in by if column in compared]:
        raise ValueError(f"{both} cannot be both in `variable` and in `by`.")
