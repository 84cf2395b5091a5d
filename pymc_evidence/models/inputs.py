"""Read the predictors and responses that users pass, with errors that name the column."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_evidence._core.arrays import Array
from pymc_evidence._core.text import quoted

# Pairs of labels whose second is the event, in any letter case.
_LABELS = [
    *[("0", "1"), ("no", "yes"), ("n", "y"), ("false", "true"), ("f", "t")],
    *[("negative", "positive"), ("neg", "pos"), ("failure", "success"), ("absent", "present")],
]


def _numbers(column: pd.Series, what: str) -> Array:
    if missing := int(column.isna().sum()):
        raise ValueError(
            f"{what} has {missing} missing values. Drop those rows from every model compared, or impute them."
        )
    try:
        if column.dtype.kind in "cmM":
            raise TypeError
        values = column.to_numpy(float, copy=True)
    except (TypeError, ValueError):
        raise ValueError(
            f"{what} is not numeric. Convert it to numbers, with `pd.get_dummies` for categories."
        ) from None
    if not np.isfinite(values).all():
        raise ValueError(f"{what} has infinite or missing values. Drop those rows from every model compared.")
    return values


def _column(y: Any) -> pd.Series:
    if np.ndim(y) == 2 and np.shape(y)[1] == 1:
        y = pd.DataFrame(y).iloc[:, 0]
    if np.ndim(y) != 1 or len(y) == 0:
        raise ValueError(f"`y` must be one column of values, but its shape is {np.shape(y)}.")
    return pd.Series(y)


def read_predictors(X: Any, y: Any, full_rank: bool) -> tuple[Array, list[str]]:
    """Return the design matrix and its column names."""
    if np.ndim(X) not in (1, 2):
        raise ValueError(
            f"`X` must be a matrix or a DataFrame with one row a case, but its shape is {np.shape(X)}."
        )
    if not isinstance(X, pd.DataFrame) and hasattr(X, "columns"):  # a Polars frame, or its like
        X = pd.DataFrame(
            {name: np.asarray(X[name]) for name in getattr(X, "column_names", X.columns)}, range(len(X))
        )
        y = np.asarray(y)
    frame, response = pd.DataFrame(X), _column(y)
    named = isinstance(X, pd.DataFrame) or getattr(X, "name", None) not in (None, "")
    labels = [X.name] if named and np.ndim(X) == 1 else frame.columns
    names = [str(name) if named else f"x{name}" for name in labels]
    if len(frame) != len(response):
        raise ValueError(
            f"`X` has {len(frame)} rows but `y` has {len(response)} values. Their lengths must be equal."
        )
    indexed = all(isinstance(v, pd.DataFrame | pd.Series) for v in (X, y))
    if indexed and not frame.index.equals(response.index) and frame.index.isin(response.index).all():
        raise ValueError(
            "`X` and `y` have the same rows in different orders. Align them with `y.loc[X.index]`."
        )
    if repeated := sorted({name for name in names if names.count(name) > 1}):
        raise ValueError(f"`X` has more than one column named {repeated[0]!r}. Drop or rename one.")
    columns = [_numbers(frame.iloc[:, i], f"Column {name!r} of `X`") for i, name in enumerate(names)]
    matrix = np.array(columns).T.reshape(len(frame), len(names))
    if full_rank and names:
        _require_full_rank(matrix, names)
    return np.ascontiguousarray(matrix), names


def _require_full_rank(matrix: Array, names: list[str]) -> None:
    if len(matrix) < len(names):
        raise ValueError(
            f"`X` has {len(names)} columns but only {len(matrix)} rows, so they are collinear. Drop some."
        )
    lengths = np.linalg.norm(matrix, axis=0)
    if not lengths.all():
        raise ValueError(f"Column {names[int(lengths.argmin())]!r} of `X` is all zeros. Drop it.")
    triangle = np.linalg.qr(matrix / lengths, mode="r")
    for j in np.flatnonzero(np.abs(np.diag(triangle)) < 1e-7):
        weights = np.linalg.solve(triangle[:j, :j], triangle[:j, j])
        others = [name for name, weight in zip(names, weights, strict=False) if abs(weight) > 1e-6]
        raise ValueError(
            f"Column {names[j]!r} of `X` is collinear with {quoted(others)}, so the g-prior is not defined. "
            "Drop one."
        )


def read_numbers(y: Any) -> Array:
    """Return a numeric response."""
    return _numbers(_column(y), "`y`")


def _label(value: object) -> str:
    if isinstance(value, str):
        return value.strip().casefold()
    return f"{float(value):g}" if isinstance(value, int | float | np.number | np.bool_) else str(value)


def read_binary(y: Any, positive: object, name: str = "`y`", how: str = "with `positive=`") -> Array:
    """Return a response with two labels as zeros and ones.

    Errors call it `name`, and say `how` to name the event.
    """
    column = _column(y)
    labels = np.array([_label(value) for value in column])
    if missing := int((column.isna().to_numpy() | (labels == "")).sum()):
        raise ValueError(f"{name} has {missing} missing values. Drop those rows from every model compared.")
    found = sorted(set(labels.tolist()))
    if len(found) > 2:
        raise ValueError(
            f"{name} must have two labels, but it has {len(found)}: {quoted(found)}. Recode it as 0 and 1."
        )
    if positive is not None:
        if _label(positive) not in found:
            raise ValueError(
                f"The event is {positive!r}, but the labels of {name} are {quoted(found)}. Name one of them "
                f"{how}."
            )
        return (labels == _label(positive)).astype(int)
    for pair in _LABELS:
        if set(found) <= set(pair):
            return (labels == pair[1]).astype(int)
    raise ValueError(f"It is not clear which label of {name}, {quoted(found)}, is the event. Name it {how}.")
