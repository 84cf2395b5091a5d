"""What a model of `default_model` records of its formula, and the common terms of such a model or Bambi's."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import pandas as pd
import pymc as pm

from pymc_evidence._core.arrays import Array
from pymc_evidence._core.compat import bambi_design, is_bambi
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
    notes: tuple[str, ...]
    priors: Mapping[
        str, str
    ]  # what a report says of some free variables; nothing, where another speaks for one
    methods: tuple[str, ...]  # what it cites for them

    def attach(self, model: pm.Model) -> None:
        """Store this on the model that it describes."""
        setattr(model, _ATTRIBUTE, self)


def default_formula(model: ModelLike) -> DefaultFormula | None:
    """Return the record of a model that `default_model` declared."""
    return vars(model).get(_ATTRIBUTE)


def common_terms(model: ModelLike) -> CommonTerms | None:
    """Return the common terms of a model that has a formula."""
    if is_bambi(model):
        return CommonTerms(*bambi_design(model))
    return formula.common if (formula := default_formula(model)) else None
