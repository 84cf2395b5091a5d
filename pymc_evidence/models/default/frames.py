"""Read the columns of a data frame that a formula uses, as plain pandas."""

from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd

from pymc_evidence._core.text import listed, quoted


def column_names(data: Any) -> list[str]:
    """Check that `data` is a table, and name its columns."""
    if isinstance(data, Mapping):
        return list(map(str, data))
    if not (hasattr(type(data), "columns") and hasattr(data, "__len__")):
        raise TypeError(f"`data` must be a pandas or polars DataFrame, not {type(data).__name__}.")
    return list(map(str, data.columns))


def require_columns(wanted: Iterable[str], known: list[str]) -> None:
    """Refuse names that are not those of exactly one column."""
    for name in wanted:
        if name not in known:
            near = get_close_matches(name, known, 1)
            hint = f"Did you mean {near[0]!r}?" if near else f"Its columns are {quoted(known)}."
            raise ValueError(f"The formula uses {name!r}, which is not a column of `data`. {hint}")
        if known.count(name) > 1:
            raise ValueError(f"`data` has more than one column named {name!r}. Drop or rename one.")


def read_frame(data: Any, names: Iterable[str]) -> pd.DataFrame:
    """Return a copy of some columns: numbers, booleans, text, and categoricals without unused levels."""
    columns = {name: _series(data[name]) for name in names}
    if len(lengths := {len(column) for column in columns.values()}) > 1:
        raise ValueError(f"The columns of `data` differ in length: {listed(map(str, sorted(lengths)))}.")
    if lengths <= {0}:
        raise ValueError("`data` has no rows.")
    counts = {name: int(_is_missing(column).sum()) for name, column in columns.items()}
    if missing := [name for name, count in counts.items() if count]:
        raise ValueError(
            f"`data` has missing values: {listed(f'{counts[name]} in {name!r}' for name in missing)}. "
            "Compared models must have the same rows, so none are dropped here. Drop them for all your "
            f"models, as with `data.dropna(subset={missing})`, or impute them."
        )
    return pd.DataFrame({name: _plain(column) for name, column in columns.items()})


def _series(column: Any) -> pd.Series:
    if isinstance(column, pd.Series):
        return column.reset_index(drop=True)
    return pd.Series(column.to_list() if hasattr(column, "to_list") else column)


def _is_missing(column: pd.Series) -> pd.Series:
    if column.dtype.kind != "O":
        return column.isna()
    return column.isna() | (column.astype(str).str.strip() == "")


def _plain(column: pd.Series) -> pd.Series:
    """Give a column a NumPy type, in place of a nullable, an Arrow or an object one."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories()
    if isinstance(column.dtype, np.dtype) and column.dtype.kind != "O":
        return column.copy()
    column = pd.Series(column.tolist())
    if column.dtype.kind != "O":
        return column
    return column.astype(float if pd.api.types.infer_dtype(column) == "decimal" else str)
