"""One density for many data sets: the last coordinate of a point says whose it is."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.utils import ParameterValueError
from pytensor.tensor import TensorVariable

from pymc_evidence._analyses.datasets.containers import Data, stacked
from pymc_evidence._core.arrays import Array, Density
from pymc_evidence._core.budget import GRADIENT, Price
from pymc_evidence._core.stopping import reraise_if_stop
from pymc_evidence._model.evaluation.members import DataGraph, MemberFunction
from pymc_evidence._model.evaluation.pointwise import NeedsCompilingError
from pymc_evidence._model.evaluation.reference import interpret
from pymc_evidence._model.reading import graphs
from pymc_evidence._model.reading.space import Space, flatten

# Each shape of the data has its own program, which is called about this often. Where that overhead exceeds
# the work of compiling, as for a loop over trials whose number varies, one compiled function serves them all.
_CALLS, _COMPILING = 200, 2e10
_CHECKED = 3  # data sets: the last, one in the middle and the first
_ROUNDING, _DIGITS_LOST = 1e-6, 1e3  # of a logp: the least share, and in units of its type's precision


@dataclass(frozen=True)
class Layout:
    """The data sets in some `rows`, whose arrays have the same shapes, and their log densities."""

    rows: Array
    value: MemberFunction
    both: MemberFunction | None


class Template(NamedTuple):
    """The logp of many data sets and its gradient, with a last input that is the power of the prior."""

    value: DataGraph
    both: DataGraph | None

    @classmethod
    def of_graphs(
        cls,
        inputs: Sequence[TensorVariable],
        prior: TensorVariable,
        likelihood: TensorVariable,
        containers: Sequence[TensorVariable],
    ) -> "Template":
        """Join a log prior and a log likelihood."""
        power = pt.dscalar("power")
        value = graphs.total_graph([*inputs, power], [power * prior, likelihood])
        both = graphs.differentiated(value) if inputs else None
        return cls(DataGraph(value, containers), DataGraph(both, containers) if both else None)

    @classmethod
    def of_model(cls, model: pm.Model, containers: Sequence[TensorVariable]) -> "Template":
        """Take them from a model."""
        prior, likelihood = graphs.prior_and_likelihood(model)
        return cls.of_graphs(graphs.value_variables(model), prior, likelihood, containers)


class Layouts:
    """Traces `groups` of data sets that share one `space`, given two `points` of each one's prior.

    Those that do not fit the model get their `errors`. The others get the logp `at_points`.
    """

    def __init__(
        self,
        template: Template,
        space: Space,
        data: Sequence[Data],
        groups: Sequence[Array],
        points: Mapping[int, Array],
    ) -> None:
        self._space, self._data, self._points = space, data, points
        self._value, self._both = template
        self.errors, self._layouts, self._compiling = dict[int, str](), list[Layout](), False
        for rows in groups:
            self._add(rows)
            if self._layouts and not self._compiling:
                first = self._layouts[0]
                overhead = (first.both or first.value).overhead * (len(groups) - 1)
                if _CALLS * overhead > _COMPILING:
                    self._compiling = True
                    self._layouts = [
                        self._layout(one.rows, stacked(data, one.rows), None) for one in self._layouts
                    ]
        self.at_points: dict[int, Array] = {}
        for layout in self._layouts:
            self.at_points |= zip(
                layout.rows.tolist(), self._at_points(layout.value, layout.rows), strict=True
            )

    @property
    def vanishing(self) -> list[int]:
        """The data sets whose density is zero at both their points."""
        return [row for row, values in self.at_points.items() if not np.isfinite(values).any()]

    def agree(self, batched: Array, reference: Array, strictly: bool = False) -> bool:
        """Tell whether two logps agree where the second is finite. If `strictly`, it must be somewhere."""
        slack = max(_ROUNDING, _DIGITS_LOST * self._space.precision if self._space.dim else 0.0)
        close, finite = (
            np.abs(batched - reference) <= slack * (10 + np.abs(reference)),
            np.isfinite(reference),
        )
        return bool(close[finite].all() and (finite.any() or not strictly))

    def _add(self, rows: Array) -> None:
        """Trace some data sets together; if that fails, find by halves whose fault it is."""
        try:
            traced = self._traced(rows, tables := stacked(self._data, rows))
            self._layouts.append(self._layout(rows, tables, None if self._compiling else traced))
        except Exception as error:
            reraise_if_stop(error)
            if len(rows) > 1:
                for half in np.array_split(rows, 2):
                    self._add(half)
            else:
                self.errors[int(rows[0])] = str(error).partition("\n")[0]

    def _at_points(self, function: MemberFunction, rows: Array) -> Array:
        x = np.concatenate([self._points[row] for row in rows])
        return function(self._inputs(x), np.repeat(np.arange(len(rows)), 2))[0].reshape(-1, 2)

    def _traced(self, rows: Array, tables: list[Array]) -> MemberFunction | None:
        """Return the logp, or None if it has to be compiled. Compiled code checks no index, so this does."""
        try:
            batched = self._at_points(value := MemberFunction(self._value, tables, compiled=False), rows)
        except (NeedsCompilingError, NotImplementedError):
            value, batched = None, np.full((len(rows), 2), np.nan)
        for row in rows[np.isnan(batched[:, 0])]:
            self._reference(row, 0)
        if self._compiling or value is None:
            return value
        # A fault of batching shows in any layout, so later ones are checked only once.
        places = np.unique(np.linspace(len(rows) - 1, 0, 1 if self._layouts else _CHECKED).astype(int))
        reference = np.array([self._reference(rows[place], place % 2) for place in places])
        return value if self.agree(batched[places, places % 2], reference) else None

    def _reference(self, row: int, point: int) -> float:
        """Evaluate the logp as PyMC wrote it, which refuses shapes and indices that do not fit."""
        graph, given = self._value.graph, self._inputs(self._points[row])
        values = [x[point, ...].astype(v.type.dtype) for x, v in zip(given, graph.inputs, strict=True)]
        try:
            with warnings.catch_warnings(action="ignore"):
                inputs = [*graph.inputs, *self._value.containers]
                return float(interpret(inputs, [graph.original], [*values, *self._data[row]])[0])
        except (ParameterValueError, np.linalg.LinAlgError, NotImplementedError):
            return np.nan

    def _layout(self, rows: Array, tables: list[Array], traced: MemberFunction | None) -> Layout:
        """Add the gradient, if it works. If nothing was `traced`, one compiled function serves for both."""
        inputs = self._inputs(np.array([self._points[rows[0]][0], self._points[rows[-1]][1]]))
        members = np.array([0, len(rows) - 1])
        try:
            both = MemberFunction(self._both, tables, compiled=not traced) if self._both else None
            reference = both(inputs, members)[0] if both else np.nan
        except Exception as error:  # differences will do
            reraise_if_stop(error)
            both = None
        value = traced or both or MemberFunction(self._value, tables, compiled=True)
        batched = value(inputs, members)[0]
        return Layout(
            rows,
            value,
            both if both and np.allclose(reference, batched, 1e-4, 1e-3, equal_nan=True) else None,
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

        def call(x: Array, with_gradient: bool) -> tuple[Array, Array]:
            members = x[:, -1].astype(int)
            value, gradient = np.empty(len(x)), np.zeros(x.shape if with_gradient else 0)
            owners = np.searchsorted(ends, members, side="right")
            for owner in np.unique(owners):
                layout = layouts[owner]
                own = np.flatnonzero(owners == owner) if len(layouts) > 1 else slice(None)
                function = layout.both if with_gradient and layout.both else layout.value
                value[own], *parts = function(
                    self._inputs(x[own, :-1], power), members[own] - ends[owner] + len(layout.rows)
                )
                if with_gradient:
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
            overhead=Price.CALL + max(one.value.overhead for one in layouts),
        )
