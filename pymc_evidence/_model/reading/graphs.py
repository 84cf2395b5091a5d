"""The graphs built from a model, kept for as long as the model lives and keeps its variables."""

import weakref
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.utils import replace_rvs_by_values
from pytensor.graph import graph_replace
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.basic import ScalarFromTensor
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.shape import Reshape, SpecifyShape

from pymc_evidence._core.compat import INDEXING, xtensor_ops
from pymc_evidence._core.stopping import reraise_if_stop
from pymc_evidence._core.types import GraphVariable
from pymc_evidence._model.evaluation.function import Graph
from pymc_evidence._model.evaluation.rewriting import building_graphs, simplify

Built = TypeVar("Built")
_REARRANGING = DimShuffle, Reshape, ScalarFromTensor, SpecifyShape
_MASKS = "_evidence_masks"
_CACHE: weakref.WeakKeyDictionary[pm.Model, tuple[list[object], dict[Hashable, Any]]] = (
    weakref.WeakKeyDictionary()
)


def cached(model: pm.Model, key: Hashable, build: Callable[[], Built]) -> Built:
    """Build something from a model's graphs once. It must not hold data or refer to the model."""
    variables = model.basic_RVs
    state = [*variables, *model.potentials, *(model.rvs_to_values[v] for v in variables)]
    state += [model.rvs_to_transforms[v] for v in variables]
    with building_graphs():
        old_state, entries = _CACHE.get(model, ([], {}))
        if [id(item) for item in old_state] != [id(item) for item in state]:
            entries = {}
        _CACHE[model] = state, entries
        if key not in entries:
            entries[key] = build()
        return entries[key]


def as_tensor(variable: GraphVariable) -> GraphVariable:
    """Strip the names from the axes of a `pymc.dims` variable."""
    return xtensor_ops().tensor_from_xtensor(variable) if hasattr(variable.type, "dims") else variable


def make_graph(
    inputs: Sequence[GraphVariable], outputs: Sequence[GraphVariable], stabilise: bool = False
) -> Graph:
    """Return a copy of a graph with plain tensors as its inputs and outputs."""
    plain = [pt.TensorType(v.type.dtype, v.type.shape)(v.name) for v in inputs]
    replacements = {
        old: xtensor_ops().xtensor_from_tensor(new, dims=old.type.dims) if hasattr(old.type, "dims") else new
        for old, new in zip(inputs, plain, strict=True)
    }
    outputs = graph_replace([as_tensor(v) for v in outputs], replacements, strict=False)
    if any(hasattr(v.type, "dims") for v in ancestors(outputs)):
        outputs = simplify(outputs, ())
    if not stabilise:
        return Graph(plain, outputs, outputs[0] if outputs else None)
    try:
        return Graph(plain, simplify(outputs), outputs[0])
    except Exception as error:  # a rewrite that fails on an unusual Op
        reraise_if_stop(error)
        return Graph(plain, outputs)


def differentiated(graph: Graph) -> Graph | None:
    """Add the gradient by each input to a scalar graph, or return None if it has none."""
    continuous = [v for v in graph.inputs if v.type.dtype.startswith("float")]
    if not continuous:
        return None
    try:
        found = pt.grad(graph.outputs[0], continuous, disconnected_inputs="ignore")
        gradients = dict(zip(continuous, found, strict=True))
        outputs = [gradients[v] if v in gradients else pt.zeros_like(v) for v in graph.inputs]
        return Graph(graph.inputs, simplify([graph.outputs[0], *outputs], derived=True))
    except Exception as error:  # each Op has its own way to say that it has no gradient
        reraise_if_stop(error)
        return None


def value_variables(model: pm.Model, variables: Sequence[GraphVariable] | None = None) -> list[GraphVariable]:
    """Return the unconstrained inputs of free variables, by default of all."""
    return [model.rvs_to_values[v] for v in (model.free_RVs if variables is None else variables)]


def logp_terms(model: pm.Model) -> list[GraphVariable]:
    """Return the logp of each free variable with its Jacobian, each observed one, and each potential."""

    def build() -> list[GraphVariable]:
        terms = [as_tensor(term) for term in model.logp(sum=False)]
        for place, value in enumerate(value_variables(model)):
            # A negative index counts from the end, which would give each state of a Markov chain a twin.
            if _is_index_in(value, terms[place]):
                terms[place] = pt.switch((as_tensor(value) >= 0).all(), terms[place], -np.inf)
        for rv, is_kept in vars(model).get(_MASKS, {}).items():
            place = model.basic_RVs.index(rv)
            terms[place] = pt.switch(is_kept, terms[place], 0)
        return terms

    return cached(model, "terms", build)


def mask_observations(model: pm.Model, masks: Mapping[GraphVariable, GraphVariable]) -> None:
    """Let only some entries of observed variables' terms count, in a private copy that has no graphs yet."""
    setattr(model, _MASKS, dict(masks))


def term_graph(model: pm.Model, variable: GraphVariable) -> Graph:
    """Unconstrained values to the term of one variable or potential, as PyMC wrote it."""
    term = logp_terms(model)[[*model.basic_RVs, *model.potentials].index(variable)]
    return cached(model, ("plain term", variable), lambda: make_graph(value_variables(model), [term]))


def prior_and_likelihood(model: pm.Model) -> list[GraphVariable]:
    """Return the sum of the free variables' terms, and that of all the others."""
    terms, count = logp_terms(model), len(model.free_RVs)
    zero = pt.constant(0.0, dtype="float64")
    return [pt.add(zero, *(term.sum() for term in part)) for part in (terms[:count], terms[count:])]


def _is_index_in(value: GraphVariable, graph: GraphVariable) -> bool:
    """Tell whether a graph looks something up by a variable's entries, as they are."""
    if value.type.dtype.startswith("float"):
        return False
    readers, entries = tuple(INDEXING.values()), {value}
    for node in toposort([graph]):
        if isinstance(node.op, readers) and entries.intersection(node.inputs[1:]):
            return True
        if isinstance(node.op, (*readers, *_REARRANGING)) and node.inputs[0] in entries:
            entries.update(node.outputs)
    return False


def total_graph(
    inputs: Sequence[GraphVariable], terms: Sequence[GraphVariable], stable: bool = True
) -> Graph:
    """Unconstrained values to the sum of some terms of a logp."""
    total = pt.add(pt.constant(0.0, dtype="float64"), *(term.sum() for term in terms))
    return make_graph(inputs, [total], stabilise=stable)


def logp_graph(model: pm.Model, stable: bool = True) -> Graph:
    """Unconstrained values to the model's logp, Jacobians included."""
    return cached(
        model, ("logp", stable), lambda: total_graph(value_variables(model), logp_terms(model), stable)
    )


def gradient_graph(model: pm.Model) -> Graph | None:
    """Unconstrained values to the logp and its gradient."""
    return cached(model, "gradient", lambda: differentiated(logp_graph(model)))


def on_values(
    model: pm.Model, outputs: Sequence[GraphVariable], variables: Sequence[GraphVariable] | None = None
) -> Graph:
    """Unconstrained values to expressions that are written in the model's random variables."""
    return make_graph(value_variables(model, variables), model.replace_rvs_by_values(list(outputs)))


def constrain_graph(model: pm.Model, rvs: tuple[GraphVariable, ...]) -> Graph:
    """Unconstrained values to the values of the free variables."""
    return cached(model, ("constrain", rvs), lambda: on_values(model, rvs, rvs))


def on_constrained(
    model: pm.Model,
    build: Callable[[dict[GraphVariable, GraphVariable]], Sequence[GraphVariable]],
    rvs: Sequence[GraphVariable] | None = None,
) -> Graph:
    """Values of the free variables to the expressions that `build` makes from them."""
    inputs = {v: v.type(name=v.name) for v in rvs or model.free_RVs}
    values = {**{v: model.rvs_to_values[v] for v in model.observed_RVs}, **inputs}
    return make_graph(list(inputs.values()), replace_rvs_by_values(list(build(inputs)), rvs_to_values=values))


def forward(model: pm.Model, variable: GraphVariable, value: GraphVariable) -> GraphVariable:
    """Apply a variable's transform, whose bounds may depend on other variables."""
    transform = model.rvs_to_transforms[variable]
    return value if transform is None else transform.forward(value, *variable.owner.inputs)


def unconstrain_graph(model: pm.Model, rvs: tuple[GraphVariable, ...]) -> Graph:
    """Values of the free variables to their unconstrained values."""

    def build(inputs: dict[GraphVariable, GraphVariable]) -> list[GraphVariable]:
        return [forward(model, variable, value) for variable, value in inputs.items()]

    return cached(model, ("unconstrain", rvs), lambda: on_constrained(model, build, rvs))


def jacobian_graph(model: pm.Model, rvs: tuple[GraphVariable, ...]) -> Graph:
    """Unconstrained values to each free variable's log Jacobian."""

    def term(variable: GraphVariable) -> GraphVariable:
        transform = model.rvs_to_transforms[variable]
        if transform is None:
            return pt.constant(0.0)
        return as_tensor(transform.log_jac_det(model.rvs_to_values[variable], *variable.owner.inputs)).sum()

    return cached(model, ("jacobian", rvs), lambda: on_values(model, [term(v) for v in rvs], rvs))


def shape_graph(model: pm.Model) -> Graph:
    """No inputs to the shapes of the free variables, then of their unconstrained values."""

    def shape(variable: GraphVariable) -> GraphVariable:
        static = variable.type.shape
        return as_tensor(variable).shape if None in static else pt.constant(static, dtype="int64")

    def build() -> Graph:
        variables = [*model.free_RVs, *(forward(model, v, v) for v in model.free_RVs)]
        return Graph([], simplify([shape(v) for v in variables], ("canonicalize",)))

    return cached(model, "shapes", build)
