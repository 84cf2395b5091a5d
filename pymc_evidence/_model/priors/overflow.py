"""Refuse a model whose logp depends on how a sum of booleans, or of small integers, overflows.

In NumPy and in PyTensor's C code, `(x > a) + (x > b)` is a boolean, so True + True is 1. In the Numba
code that PyMC 6 samples with by default, it is as a rule 2. The two also differ where an int8 or an int32
wraps around. Such a logp stands for two densities, and we cannot know which the user meant.
"""

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.traversal import toposort
from pytensor.scalar import basic as ps
from pytensor.tensor.elemwise import DimShuffle, Elemwise

from pymc_evidence._core.arrays import Array
from pymc_evidence._core.types import GraphVariable
from pymc_evidence._model.evaluation.function import BatchFunction, Graph
from pymc_evidence._model.priors.validity import affordable_probes
from pymc_evidence._model.reading import graphs
from pymc_evidence._model.reading.space import Space

_ARITHMETIC = ps.Add, ps.Sub, ps.Mul, ps.Neg, ps.Sqr, ps.Pow
_LOGICAL = ps.AND, ps.OR, ps.Invert  # also the scalar Ops of `all` and `any`


def refuse_overflow(space: Space, probes: Array) -> None:
    """Raise an error if, at some of the `probes`, 64-bit arithmetic would change a term of the logp."""
    for name, graph in graphs.cached(space.model, "overflows", lambda: _overflow_graphs(space)):
        function = BatchFunction(graph)
        if function(*space.split(affordable_probes(space, function, probes)))[0].any():
            raise ValueError(
                f"The logp of {name!r} adds booleans or has integers that overflow, and PyTensor's "
                "backends disagree on the result: (x > a) + (x > b) is at most 1 in some, and up to 2 in "
                'others. To count, cast an operand first, as in (x > a).astype("float64") + (x > b). For '
                '"or", write (x > a) | (x > b). Store large integers as floats.'
            )


def _overflow_graphs(space: Space) -> list[tuple[str, Graph]]:
    """Return each term that could overflow, with a graph of whether it does. None runs the user's code."""
    model, found = space.model, []
    for variable, term in zip([*model.basic_RVs, *model.potentials], graphs.logp_terms(model), strict=True):
        if changes := _changes(term):
            graph = graphs.make_graph(graphs.value_variables(model), [pt.any([c.any() for c in changes])])
            found += [] if graph.has_black_box else [(variable.name, graph)]
    return found


def _changes(term: GraphVariable) -> list[GraphVariable]:
    """Redo narrow arithmetic in 64 bits, and mark the entries at which what reads its result changes."""
    wide: dict[GraphVariable, GraphVariable] = {}
    folded, changes = set[GraphVariable](), []
    for node in toposort([term]):
        op, output, inputs = node.op, node.outputs[0], [wide.get(v, v) for v in node.inputs]
        if all(isinstance(v, Constant) or v in folded for v in node.inputs):
            folded.update(node.outputs)  # before any backend sees it
        elif _is_narrow_arithmetic(node):
            wide[output] = op(*(v.astype("int64") for v in inputs))
        elif wide.keys().isdisjoint(node.inputs) or isinstance(getattr(op, "scalar_op", None), _LOGICAL):
            continue
        elif isinstance(op, DimShuffle):
            wide[output] = op(*inputs)
        elif isinstance(op, Elemwise):
            changes.append(
                ~pt.isclose(op(*inputs).astype("float64"), output.astype("float64"), equal_nan=True)
            )
        else:
            changes += [pt.neq(wide[v], v) for v in node.inputs if v in wide]
    return changes


def _is_narrow_arithmetic(node: Apply) -> bool:
    if not (isinstance(node.op, Elemwise) and isinstance(node.op.scalar_op, _ARITHMETIC)):
        return False
    dtype = np.dtype(node.outputs[0].type.dtype)
    return dtype.kind in "biu" and dtype.itemsize < 8
