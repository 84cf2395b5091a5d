"""One density for many data sets: the last coordinate of a point says whose it is."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from pymc.logprob.utils import ParameterValueError

from pymc_evidence._arrays import Array, Density
from pymc_evidence._budget import GRADIENT, Price
from pymc_evidence.datasets.containers import Data, Holder
from pymc_evidence.evaluation.function import Graph
from pymc_evidence.evaluation.members import DataGraph, MemberFunction
from pymc_evidence.evaluation.pointwise import NeedsCompilingError
from pymc_evidence.evaluation.reference import interpret
from pymc_evidence.reading import graphs
from pymc_evidence.reading.space import Space, flatten

# Each shape of the data has its own program, which is called about this often. Where that overhead exceeds
# the work of compiling, as for a loop over trials whose number varies, one compiled function serves them all.
_CALLS, _COMPILING = 200, 2e10


@dataclass(frozen=True)
class Layout:
    """The data sets in some `rows`, whose arrays have the same shapes, and the functions that score them."""

    rows: Array
    value: MemberFunction
    both: MemberFunction | None


def _of_data(holder: Holder, graph: Graph) -> DataGraph:
    return graphs.cached(
        holder.model, (graph, *holder.containers), lambda: DataGraph(graph, holder.containers)
    )


class Layouts:
    """Traces the data sets that share one `space`. Those that do not fit the model get their `errors`."""

    def __init__(
        self, holder: Holder, space: Space, data: Sequence[Data], groups: Sequence[Array], at: Array
    ) -> None:
        self._holder, self._space, self._data, self._at = holder, space, data, at[[0, -1]]
        self._value = _of_data(holder, graphs.logp_graph(holder.model))
        self._both = _of_data(holder, slopes) if (slopes := graphs.gradient_graph(holder.model)) else None
        self._compiled, self.errors, self._layouts = False, dict[int, str](), list[Layout]()
        for rows in groups:
            self._add(rows)
            if self._layouts and not self._compiled:
                first = self._layouts[0]
                self._compiled = (
                    _CALLS * (first.both or first.value).overhead * (len(groups) - 1) > _COMPILING
                )
                if self._compiled:
                    self._layouts = [self._trace(one.rows, compiled=True) for one in self._layouts]

    def _add(self, rows: Array) -> None:
        """Trace some data sets together; if that fails, find by halves whose fault it is."""
        try:
            try:
                self._layouts.append(self._trace(rows, self._compiled))
            except (NeedsCompilingError, NotImplementedError):
                self._layouts.append(self._trace(rows, compiled=True))
        except Exception as error:
            if len(rows) > 1:
                for half in np.array_split(rows, 2):
                    self._add(half)
            else:
                shapes, reason = self._holder.shapes(self._data[rows[0]]), str(error).partition("\n")[0]
                self.errors[rows[0]] = f"The model cannot take these data, of shapes {shapes}: {reason}"

    def _trace(self, rows: Array, compiled: bool) -> Layout:
        stacked = [np.stack(column) for column in zip(*(self._data[row] for row in rows), strict=True)]
        inputs, members = self._inputs(self._at), np.array([0, len(rows) - 1])
        value = MemberFunction(self._value, stacked, compiled)
        ours = value(inputs, members)[0]
        if not (compiled or self._agrees(ours[0], [x[0, ...] for x in inputs], self._data[rows[0]])):
            raise NeedsCompilingError("a value that is not PyTensor's own")
        try:
            both = MemberFunction(self._both, stacked, compiled) if self._both else None
            same = both and np.allclose(both(inputs, members)[0], ours, rtol=1e-4, atol=1e-3, equal_nan=True)
        except Exception:  # differences will do
            same = False
        return Layout(rows, value, both if same else None)

    def _inputs(self, x: Array) -> list[Array]:
        return self._space.split(x) if self._space.dim else []

    def _agrees(self, ours: float, point: list[Array], data: Data) -> bool:
        """Set a value against the logp as PyMC wrote it, which also refuses shapes that do not match."""
        graph = self._value.graph
        point = [x.astype(v.type.dtype) for x, v in zip(point, graph.inputs, strict=True)]
        try:
            with warnings.catch_warnings(action="ignore"):
                (theirs,) = interpret(
                    [*graph.inputs, *self._holder.containers], [graph.original], [*point, *data]
                )
        except (ParameterValueError, np.linalg.LinAlgError):
            return True
        precision = self._space.precision if self._space.dim else 0.0
        return not np.isfinite(theirs) or abs(ours - theirs) <= max(1e-6, 1e3 * precision) * (
            10 + abs(theirs)
        )

    @property
    def rows(self) -> Array:
        """The data set of each member."""
        return np.concatenate([np.zeros(0, int), *(layout.rows for layout in self._layouts)])

    @property
    def suits_threads(self) -> bool:
        """Whether threads may share the density, and would not only wait for each other's small steps."""
        functions = [f for layout in self._layouts for f in (layout.value, layout.both) if f]
        return len(self._layouts) == 1 and all(function.thread_safe for function in functions)

    def density(self) -> Density:
        """Return the density of the members."""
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
                    self._inputs(x[own, :-1]), members[own] - ends[owner] + len(layout.rows)
                )
                if slopes:
                    gradient[own, :-1] = flatten(parts)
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
