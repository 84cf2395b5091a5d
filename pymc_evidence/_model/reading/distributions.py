"""Find the distributions that a model's variables have, and are built from."""

from collections.abc import Iterable, Iterator

from pymc.distributions.distribution import SymbolicRandomVariable
from pytensor.graph.traversal import ancestors, toposort
from pytensor.scalar import basic as ps
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.shape import Shape, Shape_i

from pymc_evidence._core.compat import RV
from pymc_evidence._core.types import GraphVariable
from pymc_evidence._model.evaluation.rewriting import simplify
from pymc_evidence._model.reading.graphs import as_tensor

ROUNDING = ps.Floor, ps.Ceil, ps.Trunc, ps.RoundHalfToEven, ps.RoundHalfAwayFromZero, ps.Sign
_BOUNDING = ps.Clip, ps.Maximum, ps.Minimum, ps.Switch


def is_random(variable: GraphVariable) -> bool:
    """Tell whether a variable is a draw from a distribution."""
    return variable.owner is not None and isinstance(
        variable.owner.op, RandomVariable | SymbolicRandomVariable
    )


def leads_to_random(variable: GraphVariable) -> bool:
    """Tell whether a graph draws from a distribution that is not itself a variable of the model."""
    return any(is_random(v) and v.name is None for v in ancestors([variable]))


def core(rv: TensorVariable) -> GraphVariable:
    """Return the output of the Op that gives a model variable its distribution."""
    if hasattr(rv.type, "dims"):
        rv = simplify([as_tensor(rv)], ())[0]
    while not is_random(rv) and rv.owner is not None:
        rv = next(filter(leads_to_random, rv.owner.inputs), rv.owner.inputs[0])
    return rv


def kind(rv: TensorVariable) -> type:
    """Return the class of a variable's distribution."""
    return type(getattr(core(rv).owner, "op", None))


def is_a(rv: TensorVariable, classes: type | tuple[type, ...]) -> bool:
    """Tell whether a variable's distribution is of a class, or of one of several."""
    return issubclass(kind(rv), classes)


def kind_label(rv: TensorVariable) -> str:
    """Name a variable's distribution, for people to read."""
    return label_of_op(getattr(core(rv).owner, "op", None))


def label_of_op(op: object) -> str:
    """Name the distribution of an Op."""
    return type(op).__name__.strip("_").removesuffix("RV").replace("WeibullBeta", "Weibull")


def components(rv: TensorVariable, named: list[GraphVariable]) -> Iterator[GraphVariable]:
    """Yield the unnamed distributions that a variable is built from."""
    inner = getattr(rv.owner.op, "inner_outputs", [])
    for variable in ancestors([*rv.owner.inputs, *inner], blockers=named):
        if variable not in named and hasattr(variable.type, "dtype") and is_random(variable):
            yield variable
            yield from filter(is_random, ancestors(getattr(variable.owner.op, "inner_outputs", [])))


def depends_on(graph: GraphVariable, variables: list[GraphVariable]) -> bool:
    """Tell whether a graph involves any of these variables."""
    return not set(variables).isdisjoint(ancestors([graph]))


def read_by_value(
    outputs: Iterable[GraphVariable], blockers: Iterable[GraphVariable] = ()
) -> set[GraphVariable]:
    """Return the variables whose values, and not only whose shapes, some graphs depend on."""
    outputs = list(outputs)
    shapes = [v for v in ancestors(outputs) if v.owner and isinstance(v.owner.op, Shape | Shape_i)]
    return set(ancestors(outputs, blockers=[*shapes, *blockers]))


def has_steps(graphs: list[GraphVariable], variables: list[GraphVariable]) -> bool:
    """Tell whether some graphs jump or level off as the variables change, or take whole values."""
    varying = set(variables)
    if any(not v.type.dtype.startswith("float") for v in varying.intersection(ancestors(graphs, variables))):
        return True
    for node in toposort(graphs, blockers=variables):
        if isinstance(node.op, Shape | Shape_i) or varying.isdisjoint(node.inputs):
            continue
        varying.update(node.outputs)
        whole = not all(getattr(v.type, "dtype", "float").startswith("float") for v in node.outputs)
        if whole or isinstance(getattr(node.op, "scalar_op", None), (*ROUNDING, *_BOUNDING)):
            return True
    return False


def flattens(rv: TensorVariable, named: list[GraphVariable]) -> bool:
    """Tell whether a variable is made by an operation that takes a whole range of draws to one value."""

    def varies(variable: GraphVariable) -> bool:
        return any(is_random(v) and v not in named for v in ancestors([variable], blockers=named))

    def walk(variable: GraphVariable) -> bool:
        node = variable.owner
        if node is None or (variable in named and variable is not rv):
            return False
        if is_random(variable):
            return isinstance(node.op, RV.CustomSymbolic) and any(map(walk, node.op.inner_outputs))
        op = getattr(node.op, "scalar_op", None)
        inputs = [varies(v) for v in node.inputs[isinstance(op, ps.Switch) :]]
        if (isinstance(op, ROUNDING) and any(inputs)) or (
            isinstance(op, _BOUNDING) and any(inputs) and not all(inputs)
        ):
            return True
        return any(map(walk, node.inputs))

    return walk(rv)
