"""How to apply each common Op to a batch of points.

A rule gets a node, example input values, and which of those carry a leading batch axis. It returns
a function of such inputs, or None to decline. Ops without a rule run point by point.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from pymc.logprob.utils import CheckParameterValue
from pytensor.compile.ops import DeepCopyOp, ViewOp
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import math
from pytensor.tensor.basic import (
    Alloc,
    ExtractDiag,
    Join,
    MakeVector,
    ScalarFromTensor,
    Split,
    TensorFromScalar,
)
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, DimShuffle
from pytensor.tensor.extra_ops import CumOp, SearchsortedOp
from pytensor.tensor.shape import Reshape, SpecifyShape
from pytensor.tensor.sort import ArgSortOp, SortOp
from pytensor.tensor.special import LogSoftmax, Softmax
from pytensor.tensor.subtensor import Subtensor
from scipy import sparse, special

from pymc_evidence._core.arrays import Array
from pymc_evidence._core.budget import Price
from pymc_evidence._core.compat import INDEXING, axis_of, is_builtin, reading_op
from pymc_evidence._model.evaluation.elementwise import SHORT_AXIS
from pymc_evidence._model.evaluation.linear import LINEAR_RULES
from pymc_evidence._model.evaluation.plain import PlainFunction
from pymc_evidence._model.evaluation.reference import perform

Step = Callable[..., Any]
Rule = Callable[[Apply, list[Array], list[bool]], Step | None]
_RULES: dict[type, Rule] = dict(LINEAR_RULES)
_LONG_ROW = 5000  # entries, whose sparse product takes as long as calling it


def find_rule(op: Op) -> Rule | None:
    """Return the rule for one of PyTensor's or PyMC's own Ops, or for a vectorized function."""
    if isinstance(op, PlainFunction) and op.vectorized:
        return lambda *_: op.at_rows
    if isinstance(op, Blockwise) and type(op.core_op) is Subtensor:
        return _look_up
    if isinstance(op, Blockwise) and type(op.core_op) in (*LINEAR_RULES, SearchsortedOp):
        op = op.core_op
    return next((_RULES[cls] for cls in type(op).__mro__ if cls in _RULES), None) if is_builtin(op) else None


def matrix_cost(node: Apply, values: list[Array], batched: list[bool]) -> float:
    """Return the work of a batched step beyond writing its output: reading its data, and matrix products."""
    fixed = Price.FIXED_ELEMENT * sum(np.size(v) for v, b in zip(values, batched, strict=True) if not b)
    if type(getattr(node.op, "core_op", node.op)) not in LINEAR_RULES or not all(batched):
        return fixed
    return Price.SMALL_MATRIX + Price.MATRIX_ENTRY * max(v[0].size for v in values) * values[0].shape[-1]


def _rule(*classes: type, first_only: bool = False) -> Callable[[Rule], Rule]:
    def register(rule: Rule) -> Rule:
        def guarded(node: Apply, values: list[Array], batched: list[bool]) -> Step | None:
            return None if first_only and any(batched[1:]) else rule(node, values, batched)

        _RULES.update(dict.fromkeys(classes, guarded))
        return rule

    return register


def _with_batch(values: tuple[Any, ...], batched: list[bool]) -> list[Array]:
    rows = len(values[batched.index(True)])
    pairs = zip(values, batched, strict=True)
    return [v if b else np.broadcast_to(v, (rows, *np.shape(v))) for v, b in pairs]


def _padded(x: Array, ndim: int) -> Array:
    return x.reshape(len(x), *[1] * (ndim + 1 - x.ndim), *x.shape[1:])


def _axes(axis: Any, ndim: int) -> tuple[int, ...]:
    return tuple(a % ndim + 1 for a in (range(ndim) if axis is None else np.atleast_1d(axis).tolist()))


@_rule(SpecifyShape, ScalarFromTensor, TensorFromScalar, ViewOp, DeepCopyOp, first_only=True)
def _same(node: Apply, values: list[Array], batched: list[bool]) -> Step:
    return lambda x, *_: x


@_rule(CheckAndRaise)
def _check(node: Apply, values: list[Array], batched: list[bool]) -> Step | None:
    if not node.outputs[0].type.dtype.startswith("float"):
        return None
    invalid = -np.inf if isinstance(node.op, CheckParameterValue) else np.nan

    def run(*inputs: Array) -> Array:
        x, *conditions = _with_batch(inputs, batched)
        valid = np.logical_and.reduce(conditions)
        return x if valid.all() else np.where(_padded(valid, x.ndim - 1), x, invalid)

    return run


@_rule(DimShuffle)
def _shuffle(node: Apply, values: list[Array], batched: list[bool]) -> Step:
    order, shape = node.op.new_order, values[0].shape[1:]
    kept = [axis for axis in order if axis != "x"]
    permutation = [0, *(axis + 1 for axis in kept), *(a + 1 for a in range(len(shape)) if a not in kept)]
    new_shape = [1 if axis == "x" else shape[axis] for axis in order]
    return lambda x: x.transpose(permutation).reshape(len(x), *new_shape)


@_rule(Reshape, first_only=True)
def _reshape(node: Apply, values: list[Array], batched: list[bool]) -> Step:
    shape = values[0][0].reshape(values[1]).shape
    return lambda x, _: x.reshape(len(x), *shape)


@_rule(Alloc, first_only=True)
def _alloc(node: Apply, values: list[Array], batched: list[bool]) -> Step:
    shape = [int(length) for length in values[1:]]
    return lambda x, *_: np.broadcast_to(_padded(x, len(shape)), (len(x), *shape))


@_rule(CAReduce)
def _reduce(node: Apply, values: list[Array], batched: list[bool]) -> Step | None:
    ufuncs: dict[type, np.ufunc] = {
        **{math.Sum: np.add, math.Prod: np.multiply, math.Max: np.maximum, math.Min: np.minimum},
        **{math.All: np.logical_and, math.Any: np.logical_or},
    }
    ufunc, dtype = ufuncs.get(type(node.op)), node.outputs[0].type.dtype
    if ufunc is None:
        return None
    axes, total = _axes(node.op.axis, values[0].ndim - 1), getattr(node.op, "acc_dtype", None) or dtype
    example = values[0]
    # NumPy is slow if the axis that is last in memory is short, whether it is reduced or kept.
    innermost = min(range(example.ndim), key=lambda a: (example.shape[a] == 1, abs(example.strides[a])))
    if example.shape[innermost] <= SHORT_AXIS and example.dtype == total == dtype:
        if axes == (innermost,):
            order = innermost, *(a for a in range(example.ndim) if a != innermost)
            return lambda x: ufunc.reduce(np.ascontiguousarray(x.transpose(order)), axis=0)
        if ufunc is np.add and dtype == "float64":
            every = list(range(example.ndim))
            return lambda x: np.einsum(x, every, [axis for axis in every if axis not in axes])
    return lambda x: ufunc.reduce(x, axis=axes, dtype=total).astype(dtype, copy=False)


@_rule(Softmax, LogSoftmax)
def _softmax(node: Apply, values: list[Array], batched: list[bool]) -> Step:
    function = special.softmax if isinstance(node.op, Softmax) else special.log_softmax
    axes = _axes(node.op.axis, values[0].ndim - 1)
    return lambda x: function(x, axis=axes)


@_rule(CumOp)
def _accumulate(node: Apply, values: list[Array], batched: list[bool]) -> Step | None:
    if node.op.axis is None and values[0].ndim != 2:
        return None
    function = np.cumsum if node.op.mode == "add" else np.cumprod
    (axis,) = _axes(node.op.axis, values[0].ndim - 1)
    return lambda x: function(x, axis=axis, dtype=node.outputs[0].type.dtype)


@_rule(SortOp, ArgSortOp, first_only=True)
def _sort(node: Apply, values: list[Array], batched: list[bool]) -> Step:
    function = np.sort if isinstance(node.op, SortOp) else np.argsort
    (axis,) = _axes(axis_of(node.op, values, 1)[0], values[0].ndim - 1)
    return lambda x, *_: function(x, axis, node.op.kind)


@_rule(SearchsortedOp)
def _search_sorted(node: Apply, values: list[Array], batched: list[bool]) -> Step | None:
    is_one_table = not batched[0] and values[0].size == values[0].shape[-1]
    side = getattr(node.op, "core_op", node.op).side
    return (
        (lambda table, x: table.ravel().searchsorted(x, side)) if is_one_table and len(values) == 2 else None
    )


def _look_up(node: Apply, values: list[Array], batched: list[bool]) -> Step | None:
    """Take one entry of each vector in a stack, as an interpolation does."""
    if [len(core) for core in (*node.op.inputs_sig, *node.op.outputs_sig)] != [1, 0, 0]:
        return None

    def run(*inputs: Array) -> Array:
        vectors, indices = _with_batch(inputs, batched)
        return np.take_along_axis(vectors, indices[..., None], axis=-1)[..., 0]

    return run


@_rule(MakeVector)
def _stack(node: Apply, values: list[Array], batched: list[bool]) -> Step:
    first, dtype = batched.index(True), np.dtype(node.outputs[0].type.dtype)

    def run(*entries: Array) -> Array:
        stacked = np.empty((len(entries), len(entries[first])), dtype)
        for place, entry in enumerate(entries):
            stacked[place] = entry
        return stacked.T

    return run


@_rule(Join)
def _join(node: Apply, values: list[Array], batched: list[bool]) -> Step:
    axis, places = axis_of(node.op, values, 0)
    axis, dtype = axis % node.outputs[0].type.ndim + 1, node.outputs[0].type.dtype
    return lambda *xs: np.concatenate(_with_batch(xs, batched)[places[0] :], axis=axis, dtype=dtype)


@_rule(Split, first_only=True)
def _split(node: Apply, values: list[Array], batched: list[bool]) -> Step:
    axis = axis_of(node.op, values, 1)[0] % node.outputs[0].type.ndim + 1
    return lambda x, *_: np.split(x, np.cumsum(values[-1])[:-1], axis=axis)


def indexed_positions(node: Apply, shape: tuple[int, ...], indices: list[Any]) -> Array:
    """Return the flat positions that an index reads. Indexing them leaves every subtlety to PyTensor."""
    return np.asarray(perform(node, [np.arange(np.prod(shape, dtype=int)).reshape(shape), *indices])[0])


def _as_slice(positions: Array) -> Array | slice:
    flat = positions.ravel()
    return slice(flat[0], flat[-1] + 1) if flat.size and (np.diff(flat) == 1).all() else flat


def _gather_by_point(node: Apply, values: list[Array], batched: list[bool]) -> Step | None:
    """Index the leading axes with whole numbers that differ from point to point."""
    places = getattr(node.op, "idx_list", ())
    if any(isinstance(p, slice) for p in places) or any(
        np.asarray(v).dtype.kind not in "iu" for v in values[1:]
    ):
        return None
    depth = max(v.type.ndim for v in node.inputs[1:])

    def run(*inputs: Array) -> Array:
        x, *indices = _with_batch(inputs, batched)
        rows, indices = _padded(np.arange(len(x)), depth), [_padded(index, depth) for index in indices]
        pairs = list(zip(indices, x.shape[1:], strict=False))
        beyond = np.any([((i >= n) | (i < -n)).reshape(len(x), -1).any(axis=1) for i, n in pairs], axis=0)
        if not beyond.any() or x.dtype.kind != "f":
            return x[rows, *indices]
        taken = x[rows, *(i.clip(-n, n - 1) for i, n in pairs)]
        taken[beyond] = np.nan
        return taken

    return run


@_rule(*INDEXING.values(), ExtractDiag)
def _gather(node: Apply, values: list[Array], batched: list[bool]) -> Step | None:
    if any(batched[1:]):
        return _gather_by_point(node, values, batched)
    positions = indexed_positions(node, values[0].shape[1:], values[1:])
    where, size = _as_slice(positions), values[0][0].size

    def run(x: Array, *_: Any) -> Array:
        flat = x.reshape(len(x), size)
        taken = flat[:, where] if isinstance(where, slice) else flat.take(where, axis=1)
        return taken.reshape(len(x), *positions.shape)

    return run


def _scatter_by_point(node: Apply, values: list[Array], batched: list[bool]) -> Step | None:
    """Set, or add to, the entries that `_gather_by_point` reads."""
    reader = reading_op(node.op)(node.inputs[0], *node.inputs[2:]).owner
    gather = _gather_by_point(reader, [values[0], *values[2:]], [False, *batched[2:]])
    if gather is None or getattr(node.op, "ignore_duplicates", False) or values[0].dtype.kind != "f":
        return None
    shape = values[0].shape[batched[0] :]
    size = int(np.prod(shape))
    # As floats, so that an index out of range reads NaN.
    numbered = np.arange(size, dtype=float).reshape(shape)

    def run(*inputs: Array) -> Array:
        x, y, *_ = _with_batch(inputs, batched)
        positions = gather(numbered, *inputs[2:])
        y = np.broadcast_to(_padded(y, positions.ndim - 1), positions.shape)
        y = np.where(np.isnan(positions), np.nan, y)
        flat = np.nan_to_num(positions).astype(int) + size * _padded(np.arange(len(x)), positions.ndim - 1)
        if node.op.set_instead_of_inc:
            out = np.array(x, order="C")
            out.reshape(-1)[flat] = y
            return out
        return (x + np.bincount(flat.ravel(), y.ravel(), x.size).reshape(x.shape)).astype(x.dtype)

    return run


def fills_by_mask(node: Apply) -> bool:
    """Tell whether an Op sets, or adds, one number wherever a mask holds, as a filter does for gaps."""
    x, y, mask = (v.type for v in node.inputs)
    return mask.dtype == "bool" and not y.ndim and mask.ndim == x.ndim


def _fill_by_mask(node: Apply, batched: list[bool]) -> Step:
    x = node.inputs[0].type

    def run(*inputs: Array) -> Array:
        old, new, where = _with_batch(inputs, batched)
        new = _padded(new, x.ndim).astype(x.dtype)
        return np.where(where, new if node.op.set_instead_of_inc else old + new, old)

    return run


@_rule(*INDEXING)
def _scatter(node: Apply, values: list[Array], batched: list[bool]) -> Step | None:
    if batched[2:] == [True] and fills_by_mask(node):
        return _fill_by_mask(node, batched)
    if any(batched[2:]):
        return _scatter_by_point(node, values, batched)
    shape = values[0].shape[batched[0] :]
    reader = reading_op(node.op)(node.inputs[0], *node.inputs[2:]).owner
    positions = indexed_positions(reader, shape, values[2:])
    where, count, size = _as_slice(positions), positions.size, int(np.prod(shape))
    adder = None
    if not node.op.set_instead_of_inc and not isinstance(where, slice):
        if getattr(node.op, "ignore_duplicates", False):
            return None
        adder = sparse.csr_array((np.ones(count, values[0].dtype), (where, np.arange(count))), (size, count))

    def run(*inputs: Array) -> Array:
        x, y = _with_batch(inputs[:2], batched[:2])
        out = np.array(x, order="C").reshape(len(x), size)
        y = np.broadcast_to(_padded(y, positions.ndim), (len(x), *positions.shape)).reshape(len(x), count)
        if adder is not None:
            out += _added_up(adder, y)
        elif node.op.set_instead_of_inc:
            out[:, where] = y
        else:
            out[:, where] += y
        return out.reshape(x.shape)

    return run


def _added_up(adder: sparse.csr_array, y: Array) -> Array:
    # SciPy starts a loop over the rows for each entry, which on data with many rows are too few to repay
    # that.
    if len(y) <= SHORT_AXIS and y.shape[1] >= _LONG_ROW:
        return np.stack([adder @ row for row in y])
    return (adder @ y.T).T
