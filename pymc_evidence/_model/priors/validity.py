"""Variables whose parents can take values that they reject, such as a normal prior on a sigma.

The joint prior has no mass at such values, so it integrates to less than one. If it is the likelihood
that rejects them, the marginal likelihood would integrate to less than one over all data.
"""

from collections.abc import Sequence
from functools import reduce

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph import graph_replace
from pytensor.graph.traversal import ancestors, toposort
from pytensor.scalar import basic as ps
from pytensor.scalar import math as psm
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import Elemwise

from pymc_evidence._core.arrays import Array
from pymc_evidence._core.budget import Work
from pymc_evidence._core.compat import RV, Linalg
from pymc_evidence._core.types import GraphVariable
from pymc_evidence._model.evaluation.function import BatchFunction, Graph
from pymc_evidence._model.priors import catalogue
from pymc_evidence._model.reading import graphs
from pymc_evidence._model.reading.distributions import components, core, is_a
from pymc_evidence._model.reading.space import Space

# Functions that are NaN on a part of the real line.
_PARTIAL = (
    ps.Sqrt,
    ps.Log,
    ps.Log2,
    ps.Log10,
    ps.Log1p,
    ps.Pow,
    ps.ArcCos,
    ps.ArcSin,
    ps.ArcCosh,
    ps.ArcTanh,
    psm.Erfinv,
    psm.Erfcinv,
    psm.Log1mexp,
)
# Functions that round to their limits, and the arguments within which they do not.
_SATURATING = {
    psm.Softplus: (-100.0, np.inf),
    psm.Sigmoid: (-100.0, 30.0),
    ps.Tanh: (-15.0, 15.0),
    psm.Erf: (-5.0, 5.0),
    psm.Erfc: (-5.0, 14.0),
}
# Functions that are zero only where an argument is, and otherwise by underflow.
_NONZERO = ps.Exp, ps.Exp2, ps.Pow, ps.Sqr, ps.Mul, ps.TrueDiv, ps.Reciprocal
_LEAST_PROBES = 64  # however expensive the graph
VALID = -1e-9  # a log mass above this is zero, but for rounding


def log_indicator(condition: GraphVariable) -> GraphVariable:
    """Return zero where all of a condition holds, and minus infinity elsewhere."""
    return pt.switch(pt.all(condition), 0.0, -np.inf)


def affordable_probes(space: Space, function: BatchFunction, probes: Array) -> Array:
    """Return as many of the `probes` as one check may evaluate. A first call shows the function's cost."""
    function(*space.split(probes[:2]))
    return probes[: max(_LEAST_PROBES, int(Work.PROBES / (function.cost + 1)))]


def validity_masses(
    space: Space, probes: Array, doubted: Sequence[GraphVariable]
) -> dict[GraphVariable, GraphVariable]:
    """Return, for each variable that rejects its parents at some of the `probes`, the log mass that it keeps.

    The probes follow the prior, but for the `doubted` variables, whose own density has to confirm them.
    """
    model, failed = space.model, {}
    parts = _cached_candidates(space)
    for rv, graph in parts:
        if rv in failed:
            continue
        function = BatchFunction(graph)
        x = affordable_probes(space, function, probes)
        x = x[~(function(*space.split(x))[0] > VALID)]
        if len(x):
            x = x[~(BatchFunction(_without_rounding(graph))(*space.split(x))[0] > VALID)]
        used = set(ancestors(graph.outputs))
        parents = [v.rv for v, value in zip(space.variables, graph.inputs, strict=True) if value in used]
        if len(x) and (unsure := [p for p in parents if p in doubted]):
            terms = [
                term for p, term in zip(model.free_RVs, graphs.logp_terms(model), strict=False) if p in unsure
            ]
            log_prior = BatchFunction(graphs.total_graph(graphs.value_variables(model), terms))
            x = x[np.isfinite(log_prior(*space.split(x))[0])]
        if len(x):
            random = {
                value: graphs.as_tensor(graphs.forward(model, p, p))
                for p, value in zip(model.free_RVs, graph.inputs, strict=True)
            }
            own = [_on(_without_rounding(g), list(random.values())) for r, g in parts if r is rv]
            failed[rv] = pt.add(pt.constant(0.0), *own)
    return failed


def validity_graph(space: Space) -> Graph:
    """Unconstrained values to the log mass that the observed variables keep: zero where they are valid."""
    model, total = space.model, pt.constant(0.0, dtype="float64")
    inputs = graphs.make_graph(graphs.value_variables(model), []).inputs
    for rv, graph in _cached_candidates(space):
        if rv in model.observed_RVs:
            total += _on(_without_rounding(graph), inputs)
    return Graph(inputs, [total])


def _on(graph: Graph, inputs: Sequence[GraphVariable]) -> GraphVariable:
    return graph_replace(graph.outputs[0], dict(zip(graph.inputs, inputs, strict=True)), strict=False)


def _cached_candidates(space: Space) -> list[tuple[GraphVariable, Graph]]:
    return graphs.cached(
        space.model, ("guards", *(v.shape for v in space.variables)), lambda: _candidates(space)
    )


def _candidates(space: Space) -> list[tuple[GraphVariable, Graph]]:
    """Return graphs of log masses, each of which might be below zero, with the variable that it is for."""
    model, found = space.model, []
    values = graphs.value_variables(model)
    proper = {model.rvs_to_values[rv] for rv in model.free_RVs if not is_a(rv, catalogue.IMPROPER)}
    for rv, term in zip([*model.free_RVs, *model.observed_RVs], graphs.logp_terms(model), strict=False):
        own = model.rvs_to_values[rv]

        def of_parents(graph: GraphVariable, own: GraphVariable = own) -> bool:
            roots = set(ancestors([graph], blockers=[own]))
            return own not in roots and bool(used := roots.intersection(values)) and used <= proper

        if is_a(rv, RV.Mixture) and (kept := _mixture_mass(space, rv)) is not None:
            masses = [kept]
        else:
            masses = [log_indicator(condition) for condition in _conditions(term)]
        parts = [core(rv), *(components(rv, model.basic_RVs) if is_a(rv, RV.Mixture) else ())]
        risky = [p for part in parts for p in part.owner.inputs if _can_be_nan(p, model.basic_RVs)]
        masses += [log_indicator(~pt.isnan(p)) for p in model.replace_rvs_by_values(risky)] if risky else []
        found += [(rv, graphs.make_graph(values, [mass])) for mass in filter(of_parents, masses)]
    return found


def _conditions(term: GraphVariable) -> list[GraphVariable]:
    nodes = [v.owner for v in ancestors([term]) if v.owner is not None]
    return [
        pt.as_tensor(c) for node in nodes if isinstance(node.op, CheckParameterValue) for c in node.inputs[1:]
    ]


def _can_be_nan(parameter: GraphVariable, named: list[GraphVariable]) -> bool:
    if not isinstance(parameter.type, pt.TensorType):
        return False
    nodes = [v.owner for v in ancestors([parameter], blockers=named) if v.owner and v not in named]
    drawn = any(hasattr(node.op, "ndim_supp") for node in nodes)
    return not drawn and any(isinstance(getattr(node.op, "scalar_op", None), _PARTIAL) for node in nodes)


def _mixture_mass(space: Space, rv: TensorVariable) -> GraphVariable | None:
    """Return the log mass of a mixture of several components, of which the valid ones keep their weights."""
    model, (_, weights, *parts) = space.model, core(rv).owner.inputs
    if len(parts) < 2:
        return None
    valid = []
    for part in parts:
        value = part.type()
        checks = [pt.all(c) for c in _conditions(pm.logp(part, value)) if value not in ancestors([c])]
        valid.append(pt.all(pt.stack([pt.constant(True), *checks])))
    shapes = {v.rv: v.shape for v in space.variables}
    shape = shapes[rv] if rv in shapes else tuple(model.rvs_to_values[rv].shape)
    share = (weights * pt.stack(valid)).sum(axis=-1) / weights.sum(axis=-1)
    total = pt.broadcast_to(pt.log(share), shape[: len(shape) - core(rv).owner.op.ndim_supp]).sum()
    usable = pt.all(weights >= 0) & pt.all(pt.abs(weights.sum(axis=-1) - 1) < 1e-5)
    return model.replace_rvs_by_values([pt.switch(usable, total, -np.inf)])[0]


def _without_rounding(graph: Graph) -> Graph:
    """Return a graph in which nothing overflows, underflows or rounds to a limit. Those lose no mass."""
    new: dict[GraphVariable, GraphVariable] = {}
    for node in toposort(graph.outputs):
        function, inputs = getattr(node.op, "scalar_op", None), [new.get(v, v) for v in node.inputs]
        if (reach := _SATURATING.get(type(function))) and inputs[0].dtype.startswith("float"):
            share = 0.2 if inputs[0].dtype == "float32" else 1.0
            inputs[0] = pt.clip(inputs[0], *(share * np.array(reach, inputs[0].dtype)))
        elif isinstance(getattr(node.op, "core_op", node.op), Linalg.Cholesky):
            slack = 1 + np.finfo(inputs[0].dtype).eps ** 0.67 * pt.eye(inputs[0].shape[-1])
            inputs[0] = (inputs[0] * slack).astype(inputs[0].dtype)
        outputs = node.outputs
        if any(a is not b for a, b in zip(inputs, node.inputs, strict=True)):
            outputs = node.clone_with_new_inputs(inputs, strict=False).outputs
        if isinstance(node.op, Elemwise) and outputs[0].dtype.startswith("float"):
            outputs = [_within_range(output, inputs, isinstance(function, _NONZERO)) for output in outputs]
        new.update(zip(node.outputs, outputs, strict=True))
    return Graph(graph.inputs, [new.get(output, output) for output in graph.outputs])


def _within_range(value: GraphVariable, arguments: list[GraphVariable], nonzero: bool) -> GraphVariable:
    """Keep an elementwise result within floating point's range, if its arguments are finite and nonzero."""
    # The product of three such numbers can still be represented.
    largest = np.asarray(np.finfo(value.dtype).max ** 0.3, value.dtype)
    regular = reduce(pt.and_, [pt.neq(a, 0) & ~pt.isinf(a) for a in arguments])
    held = pt.clip(value, -largest, largest)
    if nonzero:
        held = pt.switch(pt.abs(value) < 1 / largest, pt.switch(value < 0, -1, 1) / largest, held)
    return pt.switch(regular, held, value).astype(value.dtype)
