"""One density for many data sets: the last coordinate of a point says whose it is."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.utils import ParameterValueError

from pymc_evidence._arrays import Array, Density
from pymc_evidence._budget import GRADIENT, Price
from pymc_evidence._stopping import reraise_if_stop
from pymc_evidence.datasets.containers import Data, Holder
from pymc_evidence.evaluation.members import DataGraph, MemberFunction
from pymc_evidence.evaluation.pointwise import NeedsCompilingError
from pymc_evidence.evaluation.reference import interpret
from pymc_evidence.reading import graphs
from pymc_evidence.reading.space import Space, flatten

# Each shape of the data has its own program, which is called about this often. Where that overhead exceeds
# the work of compiling, as for a loop over trials whose number varies, one compiled function serves them all.
_CALLS, _COMPILING = 200, 2e10
_ROUNDING, _DIGITS_LOST = 1e-6, 1e3  # of a logp: the least share, and in units of its type's precision


@dataclass(frozen=True)
class Layout:
    """The data sets in some `rows`, whose arrays have the same shapes, and the functions that score them."""

    rows: Array
    value: MemberFunction
    both: MemberFunction | None


def _powered_graphs(holder: Holder) -> tuple[DataGraph, DataGraph | None]:
    """Return the logp and its gradient, with a last input that is the power of the prior."""
    model = holder.model

    def build() -> tuple[DataGraph, DataGraph | None]:
        terms, count, power = graphs.logp_terms(model), len(model.free_RVs), pt.dscalar("power")
        prior = power * pt.add(pt.constant(0.0, dtype="float64"), *(term.sum() for term in terms[:count]))
        value = graphs.total_graph([*graphs.value_variables(model), power], [prior, *terms[count:]])
        both = graphs.with_gradient(value) if count else None
        return DataGraph(value, holder.containers), DataGraph(both, holder.containers) if both else None

    return graphs.cached(model, ("powered", *holder.containers), build)


class Layouts:
    """Traces the data sets that share one `space`. Those that do not fit the model get their `errors`."""

    def __init__(
        self, holder: Holder, space: Space, data: Sequence[Data], groups: Sequence[Array], at: Array
    ) -> None:
        self._holder, self._space, self._data, self._at = holder, space, data, at[[0, -1]]
        self._value, self._both = _powered_graphs(holder)
        self.errors, self._layouts, self._compiling = dict[int, str](), list[Layout](), False
        for rows in groups:
            self._add(rows)
            if self._layouts and not self._compiling:
                first = self._layouts[0]
                overhead = (first.both or first.value).overhead * (len(groups) - 1)
                if _CALLS * overhead > _COMPILING:
                    self._compiling = True
                    self._layouts = [
                        self._layout(one.rows, self._stacked(one.rows), None) for one in self._layouts
                    ]

    def _add(self, rows: Array) -> None:
        """Trace some data sets together; if that fails, find by halves whose fault it is."""
        try:
            traced = self._traced(rows, stacked := self._stacked(rows))
            self._layouts.append(self._layout(rows, stacked, None if self._compiling else traced))
        except Exception as error:
            reraise_if_stop(error)
            if len(rows) > 1:
                for half in np.array_split(rows, 2):
                    self._add(half)
            else:
                shapes, reason = self._holder.shapes(self._data[rows[0]]), str(error).partition("\n")[0]
                self.errors[rows[0]] = f"The model cannot take these data, of shapes {shapes}: {reason}"

    def _stacked(self, rows: Array) -> list[Array]:
        return [np.stack(column) for column in zip(*(self._data[row] for row in rows), strict=True)]

    def _traced(self, rows: Array, stacked: list[Array]) -> MemberFunction | None:
        """Return the logp, or None if it has to be compiled. Compiled code checks no index, so this does."""
        try:
            value = MemberFunction(self._value, stacked, compiled=False)
            ours = value(self._inputs(self._at[np.zeros(len(rows), int)]), np.arange(len(rows)))[0]
        except (NeedsCompilingError, NotImplementedError):
            value, ours = None, np.full(len(rows), np.nan)
        for row in rows[~np.isfinite(ours)]:
            self._reference(row)
        if self._compiling or not np.isfinite(theirs := self._reference(rows[0])):
            return value
        slack = max(_ROUNDING, _DIGITS_LOST * self._space.precision if self._space.dim else 0.0)
        return value if abs(ours[0] - theirs) <= slack * (10 + abs(theirs)) else None

    def _reference(self, row: int) -> float:
        """Evaluate the logp as PyMC wrote it, which refuses shapes and indices that do not fit."""
        graph = self._value.graph
        point = [
            x[0, ...].astype(v.type.dtype) for x, v in zip(self._inputs(self._at), graph.inputs, strict=True)
        ]
        try:
            with warnings.catch_warnings(action="ignore"):
                inputs = [*graph.inputs, *self._holder.containers]
                return float(interpret(inputs, [graph.original], [*point, *self._data[row]])[0])
        except (ParameterValueError, np.linalg.LinAlgError, NotImplementedError):
            return np.nan

    def _layout(self, rows: Array, stacked: list[Array], traced: MemberFunction | None) -> Layout:
        """Add the gradient, if it works. If nothing was `traced`, one compiled function serves for both."""
        inputs, members = self._inputs(self._at), np.array([0, len(rows) - 1])
        try:
            both = MemberFunction(self._both, stacked, compiled=not traced) if self._both else None
            theirs = both(inputs, members)[0] if both else np.nan
        except Exception as error:  # differences will do
            reraise_if_stop(error)
            both = None
        value = traced or both or MemberFunction(self._value, stacked, compiled=True)
        ours = value(inputs, members)[0]
        return Layout(
            rows, value, both if both and np.allclose(theirs, ours, 1e-4, 1e-3, equal_nan=True) else None
        )

    def _inputs(self, x: Array, power: float = 1.0) -> list[Array]:
        return [*(self._space.split(x) if self._space.dim else []), np.full(len(x), power)]

    @property
    def rows(self) -> Array:
        """The data set of each member."""
        return np.concatenate([np.zeros(0, int), *(layout.rows for layout in self._layouts)])

    @property
    def suits_threads(self) -> bool:
        """Whether threads may share the density, and would not only wait for each other's small steps."""
        functions = [f for layout in self._layouts for f in (layout.value, layout.both) if f]
        return len(self._layouts) == 1 and all(function.thread_safe for function in functions)

    def density(self, power: float = 1.0) -> Density:
        """Return the density of the members, with their prior raised to a power."""
        layouts, size = self._layouts, self._space.dim
        ends = np.cumsum([len(layout.rows) for layout in layouts])

        def call(x: Array, slopes: bool) -> tuple[Array, Array]:
            members, value, gradient = (
                x[:, -1].astype(int),
                np.empty(len(x)),
                np.zeros(x.shape if slopes else 0),
            )
            owners = np.searchsorted(ends, members, side="right")
            for owner in np.unique(owners):
                layout, own = (
                    layouts[owner],
                    np.flatnonzero(owners == owner) if len(layouts) > 1 else slice(None),
                )
                function = layout.both if slopes and layout.both else layout.value
                value[own], *parts = function(
                    self._inputs(x[own, :-1], power), members[own] - ends[owner] + len(layout.rows)
                )
                if slopes:
                    gradient[own, :-1] = flatten(parts[:-1])
            return value, gradient

        smooth = all(layout.both for layout in layouts)
        return Density(
            dim=size + 1,
            value_fn=lambda x: call(x, False)[0],
            gradient_fn=(lambda x: call(x, True)) if smooth else None,
            discrete=np.array([size]),
            cost=Price.DENSITY
            + max(max(one.value.cost, one.both.cost / GRADIENT if one.both else 0) for one in layouts),
        )
