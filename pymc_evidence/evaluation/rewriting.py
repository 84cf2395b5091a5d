"""Rewrite a graph so that it is numerically stable."""

import threading
import weakref
from collections.abc import Sequence
from typing import Any

from pytensor.graph import FunctionGraph, rewrite_graph
from pytensor.graph.basic import Apply
from pytensor.graph.traversal import toposort
from pytensor.tensor.rewriting.shape import ShapeFeature

from pymc_evidence._compat import finish_stabilising, join_solves

# PyTensor's rewriting and compiling change global flags.
GRAPH_LOCK = threading.RLock()
_STEPS: dict[int, list[Any]] = {}


def simplify(outputs: Sequence[Any], stages: Sequence[str] = ("canonicalize", "stabilize")) -> list[Any]:
    """Return a rewritten copy of a graph, free of `pymc.dims` operations."""
    with GRAPH_LOCK:
        graph = FunctionGraph(outputs=list(outputs), clone=True, copy_inputs=False)
        if any(hasattr(variable.type, "dims") for variable in graph.variables):
            rewrite_graph(graph, include=("lower_xtensor",))
        if stages:
            graph.attach_feature(ShapeFeature())
            rewrite_graph(graph, include=tuple(stages), exclude=("local_view_op",))
        if "stabilize" in stages:
            finish_stabilising(graph)
            join_solves(graph)
        return list(graph.outputs)


def simplified_step(op: Any) -> list[Any]:
    """Return the outputs of a Scan's step, rewritten once for as long as the Scan lives."""
    with GRAPH_LOCK:
        if id(op) not in _STEPS:
            _STEPS[id(op)] = simplify(_copied(op.inner_outputs))
            weakref.finalize(op, _STEPS.pop, id(op))
        return _STEPS[id(op)]


def _copied(outputs: Sequence[Any]) -> list[Any]:
    """Copy a graph node by node, since PyTensor 3 freezes inner graphs and cannot clone them."""
    new: dict[Any, Any] = {}
    for node in toposort(outputs):
        copy = Apply(node.op, [new.get(v, v) for v in node.inputs], [v.type() for v in node.outputs])
        new.update(zip(node.outputs, copy.outputs, strict=True))
    return [new.get(v, v) for v in outputs]
