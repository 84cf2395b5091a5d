"""A model's free variables laid out as one flat unconstrained vector."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, compress, pairwise, product
from typing import Any

import numpy as np
import pymc as pm
from pymc.distributions.transforms import Chain
from pymc.logprob.transforms import Transform
from pytensor.tensor import TensorVariable

from pymc_evidence._core.arrays import BLOCK, Array, Density
from pymc_evidence._core.budget import GRADIENT, Budget, Price
from pymc_evidence._core.cache import EvaluationCache
from pymc_evidence._core.parallel import chunks
from pymc_evidence._core.stopping import reraise_if_stop
from pymc_evidence._core.text import quoted
from pymc_evidence._core.types import GraphVariable
from pymc_evidence._model.evaluation.function import BatchFunction, Graph
from pymc_evidence._model.evaluation.outages import OutageWatch
from pymc_evidence._model.evaluation.rewriting import GRAPH_LOCK
from pymc_evidence._model.evaluation.spreading import Spread
from pymc_evidence._model.reading import graphs
from pymc_evidence._model.reading.support import support_function, within_support

# Hyperparameters are looked for among the variables with at most this many entries.
_SMALL = 8
# Points that are evaluated and cached together. That many can be lost when a call is stopped.
_CACHED_TOGETHER = 128


@dataclass(frozen=True)
class Variable:
    """One free variable and its place in the flat vector."""

    rv: TensorVariable
    transform: Transform
    shape: tuple[int, ...]
    free_shape: tuple[int, ...]
    place: slice
    dims: tuple[str | None, ...]

    @property
    def name(self) -> str:
        """The variable's name in the model."""
        return self.rv.name

    @property
    def indices(self) -> Array:
        """Its coordinates in the flat vector."""
        return np.arange(self.place.start, self.place.stop)

    @property
    def discrete(self) -> bool:
        """Whether it takes whole values."""
        return not self.rv.type.dtype.startswith("float")

    @property
    def transforms(self) -> list[Transform]:
        """Its transforms, in the order that leads to the unconstrained space."""
        return unchain(self.transform)


def unchain(transform: Transform) -> list[Transform]:
    """List the members of a possibly chained transform."""
    if isinstance(transform, Chain):
        return [part for member in transform.transform_list for part in unchain(member)]
    return [] if transform is None else [transform]


class Space:
    """Converts between named constrained values and flat unconstrained points, a row a point.

    It holds all the free variables, or `only` some that include their own ancestors.
    """

    def __init__(self, model: pm.Model, only: Sequence[GraphVariable] | None = None) -> None:
        self.model, self.key = model, tuple(rv for rv in model.free_RVs if only is None or rv in only)
        self.variables: list[Variable] = []
        self.dim = 0
        count = len(model.free_RVs)
        found = (
            BatchFunction(graphs.shape_graph(model), rng=np.random.default_rng(0))(rows=1) if count else []
        )
        shapes = [tuple(int(n) for n in shape[0]) for shape in found]
        for rv, shape, free_shape in zip(model.free_RVs, shapes[:count], shapes[count:], strict=True):
            if rv not in self.key:
                continue
            place = slice(self.dim, self.dim + int(np.prod(free_shape)))
            dims = tuple(model.named_vars_to_dims.get(rv.name) or [None] * len(shape))
            self.variables.append(Variable(rv, model.rvs_to_transforms[rv], shape, free_shape, place, dims))
            self.dim = place.stop
        self._functions: dict[Hashable, BatchFunction] = {}

    @cached_property
    def precision(self) -> float:
        """The relative rounding error of the coarsest variable."""
        return max(0.0 if v.discrete else float(np.finfo(v.rv.type.dtype).eps) for v in self.variables)

    def _function(self, build: Callable[[pm.Model, tuple[GraphVariable, ...]], Graph]) -> BatchFunction:
        if build not in self._functions:
            self._functions[build] = BatchFunction(build(self.model, self.key))
        return self._functions[build]

    def split(self, x: Array) -> list[Array]:
        """Cut flat points into each variable's unconstrained values."""
        return _split(x, self.variables)

    def constrain(self, x: Array) -> dict[str, Array]:
        """Return the variables' values at flat points."""
        values = self._function(graphs.constrain_graph)(*self.split(x))
        return {v.name: value for v, value in zip(self.variables, values, strict=True)}

    def unconstrain(self, values: Mapping[str, Array]) -> Array:
        """Return the flat points for the variables' values; not finite outside the support."""
        arrays = [values[v.name] for v in self.variables]
        x = np.empty((len(arrays[0]), self.dim))
        for rows in chunks(len(x), BLOCK // max(1, self.dim)):
            x[rows] = flatten(self._function(graphs.unconstrain_graph)(*(a[rows] for a in arrays)))
        return x

    def log_jacobians(self, x: Array) -> dict[str, Array]:
        """Return each variable's log Jacobian at flat points."""
        terms = self._function(graphs.jacobian_graph)(*self.split(x))
        return {v.name: term for v, term in zip(self.variables, terms, strict=True)}

    def initial_point(self, rng: np.random.Generator) -> Array:
        """Return the one point at which PyMC would start."""
        with GRAPH_LOCK:
            point = self.model.initial_point(random_seed=int(rng.integers(2**30)))
        return flatten([point[self.model.rvs_to_values[v.rv].name][None] for v in self.variables])

    def labels(self) -> list[str]:
        """Name each coordinate as ArviZ would, such as ``beta[glu]``."""
        labels = []
        for v in self.variables:
            axes: list[Sequence[Any]] = [range(n) for n in v.free_shape]
            if v.shape == v.free_shape:
                axes = [self.model.coords.get(dim) or axis for dim, axis in zip(v.dims, axes, strict=True)]
            labels += [f"{v.name}[{', '.join(map(str, at))}]" if at else v.name for at in product(*axes)]
        return labels

    def support_test(self, variables: Sequence[Variable]) -> Callable[[Array], Array]:
        """Return a function that tells at which points some discrete variables have a prior probability."""
        function = support_function(self.model, [v.rv for v in variables])
        # It is traced at its first points, and zero is an index that always exists.
        function(*self.split(np.zeros((2, self.dim))))
        return lambda x: np.isfinite(function(*self.split(x))[0])

    def require_continuous(self, what: str) -> None:
        """Refuse something that cannot cover discrete variables, if there are any."""
        if discrete := [v.name for v in self.variables if v.discrete]:
            raise ValueError(
                f"The variables {quoted(discrete)} are discrete, which {what} cannot be. Use the default "
                "method and proposal."
            )

    def density(
        self,
        at: Array,
        budget: Budget | None = None,
        options: dict[str, Any] | None = None,
        gradient: bool = True,
        stable: bool = True,
    ) -> Density:
        """Return the model's log density; `at` holds a few points of its support."""
        with_gradient = graphs.gradient_graph(self.model) if gradient else None
        graph, discrete = graphs.logp_graph(self.model, stable), [v for v in self.variables if v.discrete]
        density = make_density(self.variables, graph, with_gradient, at, budget or Budget(), options, "logp")
        # The backend that a user chose may not check its indices, and a bad one then kills the process.
        if options is not None and discrete:
            return within_support(density, self.support_test(discrete), at[0])
        return density


def logp_at_origin(model: pm.Model) -> float:
    """Return a model's log density where all the unconstrained values are zero; NaN if it fails there."""
    try:
        space = Space(model)
        function = BatchFunction(graphs.logp_graph(model, stable=False))
        return float(function(*space.split(np.zeros((1, space.dim))), rows=1)[0][0])
    except Exception as error:  # whatever is wrong with the model, its own job will say
        reraise_if_stop(error)
        return np.nan


def likelihood_density(
    space: Space,
    at: Array,
    budget: Budget | None = None,
    prior_potentials: Sequence[GraphVariable] = (),
    options: dict[str, Any] | None = None,
    gradient: bool = False,
) -> Density:
    """Return the log likelihood as a function of the flat point."""
    model, key = space.model, tuple(p.name for p in prior_potentials)

    def build() -> Graph:
        kept = [True] * len(model.observed_RVs) + [p.name not in key for p in model.potentials]
        terms = graphs.logp_terms(model)[len(model.free_RVs) :]
        return graphs.total_graph(graphs.value_variables(model), list(compress(terms, kept)))

    graph = graphs.cached(model, ("likelihood", key), build)
    with_gradient = (
        graphs.cached(model, ("score", key), lambda: graphs.differentiated(graph)) if gradient else None
    )
    return make_density(space.variables, graph, with_gradient, at, budget or Budget(), options, "likelihood")


def _split(x: Array, variables: Sequence[Variable]) -> list[Array]:
    ends = list(accumulate((v.place.stop - v.place.start for v in variables), initial=0))
    return [
        x[:, a:b].reshape(len(x), *v.free_shape) for (a, b), v in zip(pairwise(ends), variables, strict=True)
    ]


def flatten(arrays: Sequence[Array]) -> Array:
    """Join arrays with one row a point into flat points."""
    return np.concatenate([a.reshape(len(a), math.prod(a.shape[1:])) for a in arrays], axis=1, dtype=float)


def make_density(
    variables: Sequence[Variable],
    value_graph: Graph,
    gradient_graph: Graph | None,
    at: Array,
    budget: Budget,
    options: dict[str, Any] | None = None,
    name: str | None = None,
) -> Density:
    """Wrap graphs of some variables as a density of those variables laid end to end.

    A cache keeps the values of the densities that have a `name`.
    """
    both = BatchFunction(gradient_graph, options) if gradient_graph else None
    value = BatchFunction(value_graph, options)
    inputs = _split(at if len(at) <= 8 else at[[0, -1]], variables)
    if options is None or both is None:
        value.verify(*inputs)
    # Compiling is the expensive part, so one compiled function serves both purposes.
    both = both and _usable(
        BatchFunction(both.graph, {}) if value.is_compiled and options is None else both, inputs
    )
    if both and both.is_compiled and (value.is_compiled or options is not None):
        value = both
    elif both and not np.allclose(both(*inputs)[0], value(*inputs)[0], rtol=1e-4, atol=1e-3, equal_nan=True):
        both = None
    value(*inputs)

    def of_flat_points(plain: BatchFunction) -> Callable[[Array], list[Array]]:
        function = plain if budget.executor is None else Spread(plain, inputs, budget.executor)

        def call(x: Array) -> list[Array]:
            failures, repeats = function.failures, plain.repeats
            found = function(*_split(x, variables))
            budget.spent.failures += function.failures - failures
            budget.spent.evaluations += max(0, plain.repeats - repeats)
            return found

        return call

    call_value, call_both = fresh_value, fresh_both = of_flat_points(value), of_flat_points(both or value)
    if budget.cache is not None and name and value_graph.has_black_box:
        batch = _CACHED_TOGETHER if budget.executor or value_graph.is_vectorized else 1
        call_value = _through(budget.cache, call_value, f"{name} value", batch, columns=1)
        call_both = _through(budget.cache, call_both, f"{name} gradient", batch)
    if value_graph.has_black_box:
        call_value = OutageWatch(call_value, fresh_value, budget.spent)
        call_both = OutageWatch(call_both, fresh_both, budget.spent)

    def value_fn(x: Array) -> Array:
        return call_value(x)[0].astype(float)

    def gradient_fn(x: Array) -> tuple[Array, Array]:
        logp, *gradients = call_both(x)
        return logp.astype(float), flatten(gradients)

    def where(flags: list[bool]) -> Array:
        return np.flatnonzero(np.repeat(flags, [len(v.indices) for v in variables]))

    return Density(
        dim=at.shape[1],
        value_fn=value_fn,
        gradient_fn=gradient_fn if both else None,
        discrete=where([v.discrete for v in variables]),
        hyper=where([len(v.indices) <= _SMALL and not v.discrete for v in variables]),
        cost=Price.DENSITY + max(value.cost, both.cost / GRADIENT if both else 0.0),
        overhead=Price.CALL + max(value.overhead, both.overhead / GRADIENT if both else 0.0),
        black_box=value_graph.has_black_box,
        budget=budget,
    )


def _through(
    cache: EvaluationCache,
    call: Callable[[Array], list[Array]],
    name: str,
    batch: int,
    columns: int | None = None,
) -> Callable[[Array], list[Array]]:
    """Keep the first so many columns of a function's outputs, which are a log density and its gradient."""
    cached = cache.wrap(lambda x: flatten(call(x))[:, :columns], name, batch)

    def of_points(x: Array) -> list[Array]:
        found = cached(x)
        return [found[:, 0], found[:, 1:]]

    return of_points


def _usable(function: BatchFunction, inputs: list[Array]) -> BatchFunction | None:
    """Return a gradient's function unless it fails."""
    try:
        function(*inputs)
    except Exception as error:  # the estimators can do without it
        reraise_if_stop(error)
        return None
    return function
