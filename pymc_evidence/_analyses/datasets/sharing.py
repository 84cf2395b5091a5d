"""Find what data sets have to agree on before they may share anything."""

from collections.abc import Collection, Hashable, Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.traversal import toposort
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.shape import Shape, Shape_i

from pymc_evidence._analyses.datasets.containers import Data, grouped, shapes_of, stacked
from pymc_evidence._core.arrays import Array
from pymc_evidence._core.compat import inferred_shapes
from pymc_evidence._core.stopping import reraise_if_stop
from pymc_evidence._model.evaluation.members import DataGraph, evaluate_for_members
from pymc_evidence._model.reading.distributions import read_by_value


def sizing_tensors(graph: DataGraph) -> list[TensorVariable]:
    """Return the tensors of the data whose values decide a shape in a graph, as `group.max() + 1` may."""
    of_data, moving, found = set(graph.containers), set(graph.graph.inputs), []
    for node in toposort(graph.graph.outputs):
        if moving.intersection(node.inputs):
            moving.update(node.outputs)
        if isinstance(node.op, Shape | Shape_i) or of_data.isdisjoint(node.inputs):
            continue
        of_data.update(node.outputs)
        whole = [v for v in node.inputs if v in of_data and v not in moving and _is_whole(v)]
        if whole and not isinstance(node.op, Elemwise):
            found += _read_for_shapes(node, whole)
    return [pt.as_tensor(v) for v in dict.fromkeys(found)]


def _is_whole(variable: TensorVariable) -> bool:
    return getattr(variable.type, "dtype", "float").startswith(("int", "uint", "bool"))


def _read_for_shapes(node: Apply, candidates: list[TensorVariable]) -> list[TensorVariable]:
    try:
        read = read_by_value(inferred_shapes(node))
    except Exception as error:  # an Op that cannot say, as one that selects by a mask
        reraise_if_stop(error)
        return candidates
    return [v for v in candidates if v in read]


def same_layout(
    data: Sequence[Data], containers: Sequence[TensorVariable], sizing: Sequence[TensorVariable]
) -> list[Array]:
    """Group the data sets for which every tensor of a graph has the same shape."""
    groups = grouped([shapes_of(one) for one in data])
    if not sizing:
        return groups
    return [rows[part] for rows in groups for part in grouped(_sizes(data, rows, containers, sizing))]


def _sizes(
    data: Sequence[Data], rows: Array, containers: Sequence[TensorVariable], sizing: Sequence[TensorVariable]
) -> list[Hashable]:
    try:
        found = evaluate_for_members(
            sizing, dict(zip(containers, stacked(data, rows), strict=True)), len(rows)
        )
    except Exception as error:  # their own shapes vary, so that each data set stands alone
        reraise_if_stop(error)
        return rows.tolist()
    return [
        tuple(np.ascontiguousarray(table[place]).tobytes() for table in found) for place in range(len(rows))
    ]


def values_read(
    graphs: Collection[TensorVariable], containers: Sequence[TensorVariable], data: Sequence[Data]
) -> list[Hashable]:
    """Return a key for each data set, which is the same for those that give some graphs the same values."""
    read = read_by_value(graphs)
    places = [place for place, container in enumerate(containers) if container in read]
    return [tuple(one[place].tobytes() for place in places) for one in data]
