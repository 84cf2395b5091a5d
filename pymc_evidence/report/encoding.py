"""Turn a result into JSON and a list of arrays, and back, without pickle.

None, booleans, numbers and strings stand for themselves. Anything else is an object with one key, which names
its kind. Only the classes that are listed here are ever built.
"""

import datetime
from collections.abc import Callable, Mapping
from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_evidence._core.arrays import Array
from pymc_evidence._core.compat import get_group, group_names, is_inferencedata, make_inferencedata
from pymc_evidence.report.averaged import Pool
from pymc_evidence.report.design import Design
from pymc_evidence.report.evidence import Evidence
from pymc_evidence.report.factor import BayesFactor
from pymc_evidence.report.family import ModelFamily
from pymc_evidence.report.group import GroupComparison
from pymc_evidence.report.robustness import Robustness
from pymc_evidence.report.selected import SelectedFamily
from pymc_evidence.report.summary import Summary
from pymc_evidence.report.table import Comparison

RESULTS = {
    kind.__name__: kind
    for kind in (Evidence, BayesFactor, ModelFamily, SelectedFamily, Design, Robustness, Summary)
}
_RECORDS: dict[str, type] = RESULTS | {"Pool": Pool}
_TABLES = {kind.__name__: kind for kind in (GroupComparison, Comparison, pd.DataFrame)}


class Encoder:
    """Encodes values, and gathers their numeric `arrays`."""

    def __init__(self) -> None:
        self.arrays: list[Array] = []

    def __call__(self, value: Any) -> Any:
        """Return what stands for a value in JSON."""
        if isinstance(value, np.datetime64 | np.timedelta64):
            value = pd.Series(value).iloc[0]
        value = value.item() if isinstance(value, np.generic) else value
        if value is None or type(value) in (bool, int, float, str):
            return value
        kind, content = self._tagged(value)
        return {kind: content}

    def _tagged(self, value: Any) -> tuple[str, Any]:
        if type(value) in _RECORDS.values():
            return "record", [
                type(value).__name__,
                {f.name: self(getattr(value, f.name)) for f in fields(value)},
            ]
        if isinstance(value, pd.DataFrame):
            return "table", self._table(value)
        if isinstance(value, pd.MultiIndex):
            return "levels", [self(value.get_level_values(level)) for level in range(value.nlevels)]
        if isinstance(value, pd.Index):
            return "index", [self._column(value), self(value.name)]
        if isinstance(value, xr.Dataset):
            return "dataset", self._dataset(value)
        if is_inferencedata(value):
            return "fit", {name: self(get_group(value, name)) for name in group_names(value)}
        if isinstance(value, np.ndarray):
            return self._array(value)
        if isinstance(value, Mapping):
            return "dict", [[self(key), self(item)] for key, item in value.items()]
        for kind in (tuple, list, frozenset):
            if isinstance(value, kind):
                return kind.__name__, list(map(self, value))
        return self._label(value)

    def _label(self, value: Any) -> tuple[str, Any]:
        """Encode the name of a model, a subject or a setting. One of the user's own class is kept as text."""
        if isinstance(value, datetime.datetime):
            return "timestamp", value.isoformat()
        if isinstance(value, datetime.date):
            return "date", value.isoformat()
        if isinstance(value, datetime.timedelta):
            return "timedelta", pd.Timedelta(value).isoformat()
        if isinstance(value, pd.Interval):
            return "interval", [self(value.left), self(value.right), value.closed]
        return "text", str(value)

    def _array(self, values: Array) -> tuple[str, Any]:
        if values.dtype.kind not in "biufmM":
            return "objects", [list(map(self, values.ravel())), values.dtype.str, values.shape]
        # netCDF has neither booleans nor times.
        stored = {"b": np.int8, "m": np.int64, "M": np.int64}.get(values.dtype.kind, values.dtype)
        self.arrays.append(values.astype(stored, copy=False).ravel())
        return "array", [len(self.arrays) - 1, values.dtype.str, values.shape]

    def _column(self, values: pd.Series | pd.Index) -> Any:
        """Encode values of a NumPy type as an array, and any others as a list, whose type pandas infers."""
        return self(values.to_numpy() if isinstance(values.dtype, np.dtype) else list(values))

    def _table(self, table: pd.DataFrame) -> dict[str, Any]:
        subjects = {"subjects": self(table.subjects)} if isinstance(table, GroupComparison) else {}
        return subjects | {
            "class": next(name for name, kind in _TABLES.items() if isinstance(table, kind)),
            "index": self(table.index),
            "columns": self(table.columns),
            "values": [self._column(column) for _, column in table.items()],
            "attrs": self(table.attrs),
        }

    def _dataset(self, dataset: xr.Dataset) -> dict[str, Any]:
        def variables(named: Mapping[Any, xr.DataArray]) -> Any:
            return self({name: (one.dims, one.values, one.attrs) for name, one in named.items()})

        return {
            "data_vars": variables(dataset.data_vars),
            "coords": variables(dataset.coords),
            "attrs": self(dataset.attrs),
        }


class Decoder:
    """Builds values again. `array` reads one of the arrays by its number."""

    def __init__(self, array: Callable[[int], Array]) -> None:
        self._builders: dict[str, Callable[[Any], Any]] = {
            "record": lambda c: _RECORDS[c[0]](**{name: self(value) for name, value in c[1].items()}),
            "table": self._table,
            "levels": lambda c: pd.MultiIndex.from_arrays(list(map(self, c))),
            "index": lambda c: pd.Index(_typed(self(c[0])), name=self(c[1]), tupleize_cols=False),
            "dataset": lambda c: xr.Dataset(**{name: self(value) for name, value in c.items()}),
            "fit": lambda c: make_inferencedata({name: self(group) for name, group in c.items()}),
            "array": lambda c: array(c[0]).astype(c[1]).reshape(c[2]),
            "objects": lambda c: np.fromiter(map(self, c[0]), object).astype(c[1]).reshape(c[2]),
            "dict": lambda c: {self(key): self(value) for key, value in c},
            **{kind.__name__: lambda c, kind=kind: kind(map(self, c)) for kind in (tuple, list, frozenset)},  # type: ignore[misc]
            "timestamp": pd.Timestamp,
            "date": datetime.date.fromisoformat,
            "timedelta": pd.Timedelta,
            "interval": lambda c: pd.Interval(self(c[0]), self(c[1]), c[2]),
            "text": str,
        }

    def __call__(self, encoded: Any) -> Any:
        """Return the value that some JSON stands for."""
        if not isinstance(encoded, dict):
            return encoded
        ((kind, content),) = encoded.items()
        return self._builders[kind](content)

    def _table(self, content: dict[str, Any]) -> pd.DataFrame:
        index = self(content["index"])
        columns = {place: _typed(self(column)) for place, column in enumerate(content["values"])}
        table = _TABLES[content["class"]](columns, pd.RangeIndex(len(index)))
        table.index, table.columns, table.attrs = index, self(content["columns"]), self(content["attrs"])
        if "subjects" in content:
            table._subjects = self(content["subjects"])
        return table


def _typed(values: Array | list) -> pd.Series:
    return pd.Series(values, dtype=getattr(values, "dtype", None))
