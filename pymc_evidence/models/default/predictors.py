"""The factors and covariates of a formula, and their coding.

A factor with m levels has m - 1 orthonormal contrasts: the columns of Q, with Q'Q = I and 1'Q = 0. A
spherical prior on their coefficients then treats all the levels alike, whichever Q is taken. A covariate is
centred and scaled.

References
----------
Rouder, Morey, Speckman and Province (2012). Default Bayes factors for ANOVA designs. Journal of Mathematical
Psychology 56.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from pymc_evidence._core.arrays import Array
from pymc_evidence._core.compat import formula_part
from pymc_evidence._core.text import quoted

MAX_COLUMNS = 1000  # of the common terms. Their prior and its checks take a matrix of that order.
Lift = Callable[[Array], Any]  # makes a constant of the kind that some values are: NumPy's or PyTensor's


@dataclass(frozen=True, eq=False)
class FormulaPart:
    """A column or a call of the formula, with the caller's `names` that it may use."""

    part: Any
    names: dict[str, Any]

    @property
    def name(self) -> str:
        """The text by which the formula has it."""
        return self.part.name

    def __call__(self, data: pd.DataFrame) -> Any:
        """Evaluate it on some rows."""
        try:
            with np.errstate(all="ignore"):
                return formula_part(self.part, data, self.names)
        except Exception as error:  # of the user's own function, or of a name that is not defined
            raise ValueError(
                f"{self.name!r} in the formula could not be evaluated. {type(error).__name__}: {error}"
            ) from error


@dataclass(frozen=True, eq=False)
class Predictor:
    """What factors and covariates share. `values` are what the model holds as data."""

    expression: FormulaPart
    values: Array

    @property
    def name(self) -> str:
        """The text by which the formula has it."""
        return self.expression.name

    @property
    def var_names(self) -> set[str]:
        """The names that it reads."""
        return self.expression.part.var_names

    @property
    def value(self) -> Array:
        """Its coded columns."""
        return self.coded(self.values, np.asarray)

    def read(self, data: pd.DataFrame) -> Array:
        """Return the values of other rows."""
        raise NotImplementedError

    def coded(self, values: Any, lift: Lift) -> Any:
        """Return the columns that some values give a design."""
        raise NotImplementedError

    @property
    def to_effects(self) -> Array:
        """The matrix from the coefficients of the coded columns to the effects that are reported."""
        raise NotImplementedError

    @property
    def labels(self) -> list[str] | None:
        """The labels of those effects; None for a single slope."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Factor(Predictor):
    """Its values number the `levels`."""

    levels: list[Any]
    kind = "categoric"

    @classmethod
    def of(cls, expression: FormulaPart, raw: Any) -> "Factor":
        """Find the levels that occur: in the order of a categorical, or else sorted."""
        found = pd.Categorical(raw).remove_unused_categories()
        if missing := int(found.isna().sum()):
            raise ValueError(
                f"{expression.name!r} has no level in {missing} rows. Give every row one, or drop them."
            )
        if len(found.categories) < 2:
            raise ValueError(
                f"{expression.name!r} is constant: its only level is {quoted(map(str, found.categories))}. "
                "Remove it from the formula."
            )
        return cls(expression, found.codes.astype(int), found.categories.tolist())

    def read(self, data: pd.DataFrame) -> Array:
        """Return the numbers of the levels of other rows."""
        return pd.Index(self.levels).get_indexer(np.asarray(self.expression(data)))

    @cached_property
    def contrasts(self) -> Array:
        """Helmert's, by (level, contrast)."""
        return linalg.helmert(len(self.levels)).T

    def coded(self, values: Any, lift: Lift) -> Any:
        """Return each row's contrasts."""
        return lift(self.contrasts)[values]

    @property
    def to_effects(self) -> Array:
        """To an effect for each level. They sum to zero."""
        return self.contrasts

    @property
    def labels(self) -> list[str]:
        """The levels, as text."""
        return list(map(str, self.levels))


@dataclass(frozen=True, eq=False)
class Covariate(Predictor):
    """Its values are a vector, or a matrix such as a spline's basis."""

    centre: Array
    scale: Array
    kind = "numeric"

    @classmethod
    def of(cls, expression: FormulaPart, raw: Any, centred: bool) -> "Covariate":
        """Standardise it. Without an intercept its origin has a meaning, so it is not `centred`."""
        values = finite_numbers(expression.name, raw)
        columns = values.reshape(len(values), -1)
        if not (np.ptp(columns, axis=0) if centred else columns.any(axis=0)).all():
            raise ValueError(
                f"{expression.name!r} is constant, so it can explain nothing. Remove it from the formula."
            )
        centre = columns.mean(axis=0) * centred
        return cls(expression, values, centre, np.sqrt(((columns - centre) ** 2).mean(axis=0)))

    def read(self, data: pd.DataFrame) -> Array:
        """Evaluate it on other rows."""
        return np.asarray(self.expression(data), float)

    def coded(self, values: Any, lift: Lift) -> Any:
        """Return the standardised columns."""
        return ((values[:, None] if values.ndim == 1 else values) - self.centre) / self.scale

    @property
    def to_effects(self) -> Array:
        """To slopes for one unit of each column."""
        return np.diag(1 / self.scale)

    @property
    def labels(self) -> list[str] | None:
        """The numbers of its columns."""
        return None if len(self.scale) == 1 else list(map(str, range(len(self.scale))))


def finite_numbers(name: str, raw: Any) -> Array:
    """Return what a column or a call gave as floats."""
    if (values := np.asarray(raw)).dtype.kind not in "biuf":
        raise ValueError(
            f"{name!r} must be numeric, but it holds values such as {str(values.flat[0])!r}. Convert it to "
            "numbers."
        )
    if count := int((~np.isfinite(values)).sum()):
        raise ValueError(
            f"{name!r} has {count} values that are infinite or not a number. Mend or drop those rows for "
            "all your models."
        )
    return values.astype(float)


def read_predictor(expression: FormulaPart, data: pd.DataFrame, centred: bool) -> Predictor:
    """Make a factor of text, booleans and categoricals, and a covariate of numbers."""
    raw = expression(data)
    if np.ndim(raw) not in (1, 2) or len(raw) != len(data):
        raise ValueError(f"{expression.name!r} in the formula must give one value for each row of `data`.")
    kind = (raw if hasattr(raw, "dtype") else np.asarray(raw)).dtype.kind
    if kind in "mM":
        raise ValueError(
            f"{expression.name!r} holds dates or durations. Convert it to a number, such as days, or write "
            f"C({expression.name}) to make a factor of it."
        )
    if kind in "iuf":
        return Covariate.of(expression, raw, centred)
    factor = Factor.of(expression, raw)
    if len(factor.levels) > MAX_COLUMNS:
        raise ValueError(
            f"The factor {factor.name!r} has {len(factor.levels)} levels, and may have {MAX_COLUMNS}. If it "
            f"holds numbers, convert it. If it names groups, write (1|{factor.name})."
        )
    return factor
