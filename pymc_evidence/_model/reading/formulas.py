"""What a model of `default_model` records of its formula, and the common terms of such a model or Bambi's."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm

from pymc_evidence._core.arrays import Array
from pymc_evidence._core.compat import bambi_design, is_bambi
from pymc_evidence._core.text import quoted
from pymc_evidence._core.types import GraphVariable, ModelLike

_ATTRIBUTE = "_evidence_formula"


class CommonTerms(NamedTuple):
    """The data, the common terms by the names of their variables, and the columns that are smoothed.

    The terms have the interface of those of `formulae`.
    """

    data: pd.DataFrame
    terms: Mapping[str, Any]
    smoothed: set[str]


@dataclass(frozen=True, kw_only=True, eq=False)
class DefaultFormula:
    """The record. A term is left out by setting its `entries`, some of one free variable, to zero."""

    common: CommonTerms
    entries: Mapping[str, tuple[str, Array]]
    coefficients: Mapping[str, GraphVariable]  # of each common term's design, by the name of its variable
    improper: Mapping[str, str]  # the variables with flat priors, and what compared models must share of each
    # The values that the model was built with, by the names of their `pm.Data`. The response comes first.
    data: Mapping[str, Array]
    in_priors: frozenset[str]  # those of them that its priors or its centring were computed from
    trials: str | None
    row_labels: pd.Index  # those of the user's data frame
    # For each variable that sets the width of effects: their terms, and the power of r that it is a multiple
    # of.
    widths: Mapping[str, tuple[str, int]]
    notes: tuple[str, ...]
    priors: Mapping[
        str, str
    ]  # what a report says of some free variables; nothing, where another speaks for one
    methods: tuple[str, ...]  # what it cites for them

    def attach(self, model: pm.Model) -> None:
        """Store this on the model that it describes."""
        setattr(model, _ATTRIBUTE, self)

    def require_own_data(self, model: pm.Model) -> None:
        """Refuse data that were set for a prediction, or whose default priors would be others."""
        now = {name: model[name].get_value() for name in self.data}
        changed = [name for name, values in self.data.items() if not np.array_equal(values, now[name])]
        response = next(iter(now))
        if stale := [name for name in changed if name in self.in_priors]:
            fault = f"the priors and the centring were computed from the first values of {quoted(stale)}"
        elif len({len(values) for values in now.values()}) > 1:
            fault = "they now differ in length"
        elif changed and response not in changed:
            fault = f"the response, {response!r}, is still the first one, as after a prediction"
        else:
            return
        raise ValueError(
            f"The data of this model were changed by `pm.set_data` ({quoted(changed)}), and {fault}. Call "
            "`default_model` again, with the data that you want to analyse."
        )


def default_formula(model: ModelLike) -> DefaultFormula | None:
    """Return the record of a model that `default_model` declared."""
    return vars(model).get(_ATTRIBUTE)


def common_terms(model: ModelLike) -> CommonTerms | None:
    """Return the common terms of a model that has a formula."""
    if is_bambi(model):
        return CommonTerms(*bambi_design(model))
    return formula.common if (formula := default_formula(model)) else None
