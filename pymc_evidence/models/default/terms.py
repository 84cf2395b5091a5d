"""The terms of a formula, and their design matrices.

A term's columns are the products of its predictors' coded columns. A group-specific term has those columns
for each group.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, reduce
from math import prod
from typing import Any

import numpy as np
import pandas as pd
from formulae import model_description

from pymc_evidence._core.arrays import Array
from pymc_evidence._core.text import quoted
from pymc_evidence.models.default.frames import column_names, read_frame, require_columns
from pymc_evidence.models.default.predictors import (
    MAX_COLUMNS,
    Covariate,
    Factor,
    FormulaPart,
    Lift,
    Predictor,
    finite_numbers,
    read_predictor,
)

_FUNCTIONS = {"np": np, "log": np.log, "exp": np.exp, "sqrt": np.sqrt, "abs": np.abs}
_CODINGS = "Sum", "Treatment"  # which C() takes, to no effect here
_FROM_R = {
    "cbind": "p(successes, trials)",
    "Error": "(1|subject), or (a|subject) for a factor within subjects",
}
_MAX_TERMS = 1000
_ROUNDING = 1e-12  # what it leaves of a standardised covariate at its mean


@dataclass(frozen=True, eq=False)
class Grouping:
    """The groups of a group-specific term, and the number of each row's."""

    name: str
    labels: list[str]
    codes: Array


@dataclass(frozen=True, eq=False)
class Term:
    """A product of predictors, perhaps within groups. `shift` is taken from its columns."""

    name: str
    components: tuple[Predictor, ...]
    grouping: Grouping | None = None
    shift: Array | float = 0.0

    @property
    def variable(self) -> str:
        """The name of its effects in the model."""
        return variable_name(self.name)

    @property
    def var_names(self) -> set[str]:
        """The names that its predictors read."""
        return {name for one in self.components for name in one.var_names}

    @property
    def has_covariate(self) -> bool:
        """Whether it is more than factors."""
        return any(isinstance(one, Covariate) for one in self.components)

    @property
    def width(self) -> int:
        """The number of its columns, for one group."""
        return prod(one.to_effects.shape[1] for one in self.components)

    @property
    def to_effects(self) -> Array:
        """The matrix from its columns' coefficients to the flattened effects that are reported."""
        return reduce(np.kron, [one.to_effects for one in self.components], np.ones((1, 1)))

    def design(
        self, values_of: Callable[[Predictor], Any] = lambda one: one.values, lift: Lift = np.asarray
    ) -> Any:
        """Return its columns. It must have a predictor."""
        columns, *others = (one.coded(values_of(one), lift) for one in self.components)
        for other in others:
            columns = (columns[:, :, None] * other[:, None, :]).reshape((columns.shape[0], -1))
        return columns - self.shift

    def eval_new_data(self, data: pd.DataFrame) -> Array:
        """Return its columns for other rows, under the name that `formulae` has for that."""
        columns = self.design(lambda one: one.read(data))
        return np.where(np.abs(columns) <= _ROUNDING, 0, columns)

    def centred(self) -> "Term":
        """Return the term with columns whose means are zero."""
        return replace(self, shift=self.shift + self.design().mean(axis=0))


@dataclass(frozen=True, kw_only=True)
class ParsedFormula:
    """A formula, evaluated on its data."""

    data: pd.DataFrame
    row_labels: pd.Index
    response: FormulaPart
    has_intercept: bool
    common: list[Term]
    by_group: list[Term]
    offset: Array | None


def variable_name(text: str) -> str:
    """Replace the slash, which PyMC allows in no name."""
    return text.replace("/", "÷")


def parse_formula(formula: str, data: Any, namespace: Mapping[str, Any]) -> ParsedFormula:
    """Parse and evaluate a formula, whose calls may use the names in the caller's `namespace`."""
    description, known = _describe(formula), column_names(data)
    terms = [term for term in description.common_terms if hasattr(term, "components")]
    has_intercept, groups = len(terms) < len(description.common_terms), description.group_terms
    sides = [*terms, *(term.factor for term in groups), *(term.expr for term in groups)]
    (response,) = description.response.term.components
    parts = [response, *(part for side in sides for part in getattr(side, "components", ()))]

    # The model keeps only the names that the formula mentions, so that it can be pickled.
    words = set(re.findall(r"\w+", formula)) - set(known)
    names = _FUNCTIONS | {word: namespace[word] for word in words if word in namespace}
    read = [name for part in parts for name in _columns_in(part, {*names, *_CODINGS} - set(known))]
    require_columns(read, known)
    frame = read_frame(data, dict.fromkeys(read))
    expressions = {part.name: FormulaPart(part, names) for part in parts}
    if any(part.name == response.name for part in parts[1:]):
        raise ValueError(f"{response.name!r} is on both sides of the formula. Remove it from the right.")

    predictor = cache(lambda name: read_predictor(expressions[name], frame, has_intercept))
    grouping = cache(
        lambda *own: _grouping([Factor.of(expressions[name], expressions[name](frame)) for name in own])
    )

    def predictors_of(side: Any) -> tuple[Predictor, ...]:
        return tuple(predictor(part.name) for part in getattr(side, "components", ()))

    offsets = [term.name for term in terms if term.name.startswith("offset(") and len(term.components) == 1]
    common = _distinct([Term(term.name, predictors_of(term)) for term in terms if term.name not in offsets])
    _require_few_columns(common)
    by_group = [
        Term(term.name, predictors_of(term.expr), grouping(*(part.name for part in term.factor.components)))
        for term in groups
    ]
    values = [
        np.broadcast_to(finite_numbers(name, expressions[name](frame).x), len(frame)) for name in offsets
    ]
    return ParsedFormula(
        data=frame,
        row_labels=data.index if isinstance(data, pd.DataFrame) else frame.index,
        response=FormulaPart(response, names),
        has_intercept=has_intercept,
        common=common,
        by_group=_distinct(by_group),
        offset=np.sum(values, axis=0) if values else None,
    )


def _columns_in(part: Any, other_names: set[str]) -> list[str]:
    """Return the columns that a part of the formula needs. Only a call can use other names."""
    return sorted(part.var_names - {""} - (other_names if hasattr(part, "call") else set()))


def _describe(formula: str) -> Any:
    example = 'such as "y ~ a * b + (1|subject)"'
    if not isinstance(formula, str):
        raise TypeError(
            f"`formula` must be a string {example}, not {type(formula).__name__}. It comes before `data`."
        )
    try:
        description = model_description(formula)
    except Exception as error:  # `formulae` has a class of its own for each stage
        raise ValueError(
            f"The formula {formula!r} could not be parsed: {error}. It is written as in Bambi, {example}. "
            "Put a name with spaces or symbols between backticks."
        ) from error
    if description.response is None:
        raise ValueError(f"The formula {formula!r} has no response. Write one {example}.")
    _refuse_nesting(formula)
    for function, instead in _FROM_R.items():
        if re.search(rf"\b{function}\(", formula):
            raise ValueError(f"A formula here has no {function}(). Write {instead}.")
    if (count := len(description.common_terms) + len(description.group_terms)) > _MAX_TERMS:
        raise ValueError(
            f"The formula has {count} terms, and may have {_MAX_TERMS}. Drop the highest interactions."
        )
    return description


def _grouping(factors: Sequence[Factor]) -> Grouping:
    """Take as groups the combinations of levels that occur."""
    cells, codes = np.unique(np.column_stack([one.values for one in factors]), axis=0, return_inverse=True)
    labels = [
        ":".join(str(one.levels[code]) for one, code in zip(factors, cell, strict=True)) for cell in cells
    ]
    return Grouping(":".join(one.name for one in factors), labels, codes.ravel())


def _distinct(terms: list[Term]) -> list[Term]:
    """Keep the first of terms that differ only in the order of their factors, as a:b and b:a do."""
    first: dict[tuple, Term] = {}
    for term in terms:
        groups = frozenset(term.grouping.name.split(":")) if term.grouping else None
        first.setdefault((frozenset(term.components), groups), term)
    return list(first.values())


def _require_few_columns(terms: list[Term]) -> None:
    if (count := sum(term.width for term in terms)) > MAX_COLUMNS:
        widest = max(terms, key=lambda term: term.width)
        raise ValueError(
            f"The common terms have {count} columns, and may have {MAX_COLUMNS}. The widest is "
            f"{quoted([widest.name])}. Drop the highest interactions, or make a factor with many levels a "
            "grouping factor."
        )


def _refuse_nesting(formula: str) -> None:
    """Refuse a slash outside the names, the calls and the group-specific terms."""
    rest = re.sub(r"`[^`]*`|\{[^{}]*\}", "x", formula.partition("~")[2])
    # From the innermost parentheses outward: drop a call or a group-specific term, and open up any other.
    while found := re.search(r"(\w?)\(([^()]*)\)", rest):
        kept = "x" if found[1] or "|" in found[2] else found[2]
        rest = rest[: found.start()] + kept + rest[found.end() :]
    if "/" in rest:
        raise ValueError(
            "The default priors have no nested common terms, as in a/b. Write a * b if the levels of b "
            "mean the same under each level of a, and a + (1|a:b) if they do not. For a quotient, write "
            "I(a / b)."
        )
