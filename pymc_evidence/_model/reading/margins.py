"""The estimated marginal means of a formula's factors, as weights of its coefficients.

As in R's emmeans, other factors are averaged with equal weights, covariates are at their means, and
group-specific effects are zero. A column with two values is a factor, and a nested factor is averaged over
the levels that it has within its parent.

References
----------
Searle, Speed and Milliken (1980). Population marginal means in the linear model: an alternative to least
squares means. The American Statistician 34.
"""

from collections.abc import Mapping, Sequence
from itertools import permutations
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from pymc_evidence._core.arrays import Array
from pymc_evidence._core.terms import factors
from pymc_evidence._core.text import quoted
from pymc_evidence._core.types import GraphVariable
from pymc_evidence._model.reading.formulas import CommonTerms

_ROUNDING = 1e-9  # of a column of the design
_CANCELLED = 1e-12  # of the terms of a sum


class Margins:
    """The columns of the data that the common terms of a main formula use, and the levels of its factors."""

    def __init__(self, common: CommonTerms) -> None:
        self._data, self._terms, self._smoothed = common
        self._parts = [part for term in self._terms.values() for part in term.components]
        coded = {column for part in self._parts if part.kind == "categoric" for column in self._columns(part)}
        self._used = list(dict.fromkeys(column for part in self._parts for column in self._columns(part)))
        self.levels = {
            column: self._levels(column)
            for column in self._used
            if column in coded
            or self._data[column].dtype.kind not in "iuf"
            or self._data[column].nunique() == 2
        }
        self._codes = pd.DataFrame(
            {c: pd.Index(own).get_indexer(self._data[c]) for c, own in self.levels.items()}
        )
        self.covariates = [c for c in self._used if c not in coded and self._data[c].dtype.kind in "iuf"]
        self._parents = self._nesting()

    def _nesting(self) -> dict[str, list[str]]:
        """Return the factors that each is nested in: in the data, or by having no term without them."""
        terms = [{*self._columns(term)} & {*self.levels} for term in self._terms.values()]
        always_with = {f: set.intersection(*(term for term in terms if f in term)) for f in self.levels}
        parents: dict[str, list[str]] = {factor: [] for factor in self.levels}
        for factor, other in permutations(self.levels, 2):
            by_data = len(self._codes[[factor, other]].drop_duplicates()) == len(self.levels[factor])
            by_terms = other in always_with[factor] and factor not in always_with[other]
            if (by_data or by_terms) and factor not in parents[other]:
                parents[factor].append(other)
        for middle, factor in permutations(self.levels, 2):
            if middle in parents[factor]:
                parents[factor] += [p for p in parents[middle] if p not in (factor, *parents[factor])]
        return parents

    def _with_parents(self, columns: Sequence[str]) -> list[str]:
        own = [column for column in columns if column in self.levels]
        return list(dict.fromkeys([*own, *(parent for column in own for parent in self._parents[column])]))

    def _cell_weights(self, crossed: list[str]) -> Array:
        """Return the weight of each cell of some factors and their parents; 0 if it cannot exist."""
        weights = np.ones([len(self.levels[column]) for column in crossed])
        for axis, factor in enumerate(crossed):
            if parents := self._parents[factor]:
                family = [column in (factor, *parents) for column in crossed]
                exists = np.zeros(np.where(family, weights.shape, 1))
                exists[
                    tuple(self._codes[c].to_numpy() * kept for c, kept in zip(crossed, family, strict=True))
                ] = 1
                weights = weights * exists / exists.sum(axis=axis, keepdims=True).clip(1)
        return weights

    def existing(self, compared: Sequence[str], by: Sequence[str]) -> Array:
        """Mark, by (cell of `by`, compared cell), those that the nesting allows."""
        cells = [*by, *compared]
        crossed = self._with_parents(cells)
        shape = [prod(len(self.levels[c]) for c in part) for part in (by, compared)]
        within = (self._cell_weights(crossed) > 0).reshape(*shape, -1)
        # A label that recurs in some parents and not in others stands for no one thing.
        counts = np.unique(within.sum(axis=2)[within.any(axis=2)])
        if len(counts) > 1:
            parents = crossed[len(cells) :]
            raise ValueError(
                f"{quoted(compared)} is nested in {quoted(parents)}, and its levels do not all occur in the "
                f"same ones. Pass by={parents}, or compare the cells of both."
            )
        return within.any(axis=2)

    def _columns(self, part: Any) -> list[str]:
        return sorted(part.var_names & set(self._data.columns))

    def _levels(self, column: str) -> pd.Series:
        """Return the values of a factor: in the order of its categories, or else of its coefficients."""
        values = self._data[column].drop_duplicates().sort_values(ignore_index=True)
        for part in self._parts if not isinstance(values.dtype, pd.CategoricalDtype) else []:
            if (
                part.kind == "categoric"
                and self._columns(part) == [column]
                and set(part.levels) == set(values)
            ):
                return values.iloc[pd.Index(values).get_indexer(part.levels)]
        return values

    def columns_of(self, text: str) -> list[str] | None:
        """Return the columns behind a term, or behind some joined by colons; None if it names none."""
        known = {part.name: self._columns(part) for part in self._parts} | {c: [c] for c in self._used}
        known |= {
            name: [c for part in t.components for c in self._columns(part)] for name, t in self._terms.items()
        }
        pieces = [text] if text in known else sorted(factors(text), key=text.find)
        if not set(pieces) <= set(known):
            return None
        return list(dict.fromkeys(column for piece in pieces for column in known[piece]))

    def weights(self, compared: Sequence[str], by: Sequence[str]) -> dict[str, Array]:
        """Return, for each term that differs among the compared cells, (cell of `by`, cell, coefficient)."""
        if smoothed := self._smoothed & set(compared):
            raise ValueError(
                f"{quoted(sorted(smoothed))} also enter a Gaussian process, which cannot be averaged over. "
                "State each difference of the common terms in `hypothesis_table`."
            )
        cells, found = [*by, *compared], {}
        shape = [len(self.levels[column]) for column in cells]
        for name, term in self._terms.items():
            if set(self._with_parents(self._columns(term))) & set(self._with_parents(compared)):
                rows = self._averaged(term, cells, {})
                found[name] = rows.reshape(np.prod(shape[: len(by)], dtype=int), -1, rows.shape[-1])
        return found

    def weights_at(self, cell: Mapping[str, int], covariates: Mapping[str, float]) -> dict[str, Array]:
        """Return each term's weights in the mean of one cell of numbered levels, at some covariates."""
        if self._smoothed:
            raise ValueError(
                f"{quoted(sorted(self._smoothed))} enter a Gaussian process, which a mean cannot take in. "
                "State the hypothesis of the coefficients."
            )
        place = tuple(cell.values())
        if cell and not self.existing(list(cell), []).reshape([len(self.levels[c]) for c in cell])[place]:
            raise ValueError(f"The levels of {quoted(cell)} are nested, and these do not occur together.")
        return {
            name: self._averaged(term, list(cell), covariates)[place] for name, term in self._terms.items()
        }

    def _averaged(self, term: GraphVariable, cells: list[str], covariates: Mapping[str, float]) -> Array:
        """Return a term's row of the design in each cell, with an axis for each of their factors."""
        own = self._columns(term)
        crossed = self._with_parents([*cells, *own])
        shape = [len(self.levels[column]) for column in crossed]
        codes = np.indices(shape).reshape(len(shape), prod(shape))
        grid = pd.DataFrame(
            {
                c: self.levels[c].iloc[code].reset_index(drop=True)
                for c, code in zip(crossed, codes, strict=True)
            },
            index=range(prod(shape)),
        )
        means = {column: self._data[column].mean() for column in own if column not in self.levels}
        rows = self._evaluated(term, grid.assign(**{**means, **covariates})).reshape(*shape, -1)
        weights, others = self._cell_weights(crossed)[..., None], tuple(range(len(cells), len(crossed)))
        total = weights.sum(axis=others)
        sums = (weights * rows).sum(axis=others)
        # Contrasts that sum to zero must leave no trace, or a mean would seem to depend on their
        # coefficients.
        sums = np.where(np.abs(sums) > _CANCELLED * np.abs(weights * rows).sum(axis=others), sums, 0)
        return sums / np.where(total > 0, total, 1)

    def _evaluated(self, term: GraphVariable, grid: pd.DataFrame) -> Array:
        """Return a term's design for new rows, beside the old ones in case it takes a statistic of them."""
        own, size = self._data[self._columns(term)].reset_index(drop=True), len(self._data)
        both = pd.concat([own, grid[own.columns]], ignore_index=True)
        before, after = (np.asarray(term.eval_new_data(t), float).reshape(len(t), -1) for t in (own, both))
        # Copies of the new rows move a median or a rank that those alone may leave as it is.
        more = pd.concat([both, *[grid[own.columns]] * (1 + size // len(grid))], ignore_index=True)
        crowded = np.asarray(term.eval_new_data(more), float).reshape(len(more), -1)[: len(both)]
        if not np.isfinite(after).all():
            raise ValueError(
                f"The term {term.name!r} is not finite where this mean is taken. Give {quoted(own.columns)} "
                "another value."
            )
        slack = _ROUNDING * np.abs(before).max(axis=0)
        if not ((np.abs(after[:size] - before) <= slack).all() and (np.abs(crowded - after) <= slack).all()):
            raise ValueError(
                f"The term {term.name!r} depends on all the rows at once, so it has no value at the mean of "
                "a covariate. Use `center` or `scale` in the formula, or make it a column of the data."
            )
        return after[size:]

    def notes_on_empty_cells(self, compared: Sequence[str]) -> tuple[str, ...]:
        """Name the terms over some factors that have a coefficient for cells without any rows."""
        found = []
        for name, term in self._terms.items():
            crossed = self._with_parents(self._columns(term))
            cells = np.count_nonzero(self._cell_weights(crossed))
            if set(compared).intersection(crossed) and len(self._codes[crossed].drop_duplicates()) < cells:
                found.append(name)
        note = (
            f"Some cells of {quoted(found)} have no data, so the means that include them rest partly on the "
            "prior alone."
        )
        return (note,) if found else ()


def where_coefficient_holds(common: CommonTerms, name: str) -> list[str]:
    """Say, of each predictor that a term interacts with, at which of its values the term's effect holds.

    That is where the predictor's coded columns are zero. Contrasts that sum to zero are so on average.
    """
    own = {part.name for part in common.terms[name].components}
    higher = [term for term in common.terms.values() if own < {part.name for part in term.components}]
    others = {part.name: part for term in higher for part in term.components if part.name not in own}
    return [_where_zero(part, common.data) for part in others.values()]


def _where_zero(part: Any, data: pd.DataFrame) -> str:
    coded = np.asarray(part.value, float).reshape(len(data), -1)
    if part.kind != "categoric":
        is_centred = (np.abs(coded.mean(axis=0)) <= _ROUNDING * coded.std(axis=0)).all()
        return f"where {part.name!r} is {'at its mean' if is_centred else 0}"
    if len(rows := np.flatnonzero(~coded.any(axis=1))):
        row = data[sorted(part.var_names & set(data.columns))].iloc[rows[0]]
        return f"where {part.name!r} is at its reference level, {', '.join(map(str, row))}"
    if np.allclose(np.unique(coded, axis=0).sum(axis=0), 0):
        return f"on average over the levels of {part.name!r}"
    return f"beside the effects at each level of {part.name!r}"
