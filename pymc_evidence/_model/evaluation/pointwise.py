"""Apply an Op to a batch one point at a time, where a point that fails spoils only itself."""

import traceback
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from pytensor.scalar.basic import ScalarType
from pytensor.tensor.type import TensorType

from pymc_evidence._core.arrays import Array
from pymc_evidence._core.stopping import STOP_NOTE, reraise_if_stop
from pymc_evidence._core.types import GraphVariable


class NeedsCompilingError(Exception):
    """The graph has a loop of varying length, a shape that varies, or an Op without Python code."""


def point_of(values: Sequence[Any], batched: Sequence[bool], row: int) -> list[Any]:
    """Return the inputs of one point."""
    return [v[row, ...] if b else v for v, b in zip(values, batched, strict=True)]


class Attempts:
    """Applies a function to points, and tells an error that a point causes from a request to stop.

    The first repeats at that point, and not at one that has worked before. Each kind of error is tested
    once, and only if the function is `repeatable`.
    """

    def __init__(self, function: Callable[[list[Any]], Sequence[Any]], repeatable: bool) -> None:
        self._function, self._repeatable = function, repeatable
        self._sound: list[Any] | None = None
        self._tested: set[tuple[Any, ...]] = set()

    def __call__(self, points: Iterable[list[Any]]) -> tuple[dict[int, Sequence[Any]], Exception | None]:
        """Return the outputs by row, without those of the points that failed; and the last error."""
        found, last = {}, None
        for row, point in enumerate(points):
            try:
                found[row], self._sound = self._function(point), point
            except NotImplementedError:
                raise
            except Exception as error:
                self._test(last := error, point)
        return found, last

    def _test(self, error: Exception, point: list[Any]) -> None:
        *_, (frame, line) = traceback.walk_tb(error.__traceback__)
        if (kind := (type(error), frame.f_code, line)) in self._tested:
            return
        reraise_if_stop(error)
        if self._repeatable:
            if not self._fails(point) or (self._sound is not None and self._fails(self._sound)):
                error.add_note(STOP_NOTE)
                raise error
            if self._sound is None:
                return
        self._tested.add(kind)

    def _fails(self, point: list[Any]) -> bool:
        try:
            self._function(point)
        except Exception as error:
            reraise_if_stop(error)
            return True
        return False


class PointByPoint:
    """A function of one point, over a batch. `on_failure` is told at which rows it raised an error."""

    def __init__(
        self,
        function: Callable[[list[Any]], Sequence[Any]],
        outputs: Sequence[GraphVariable],
        batched: Sequence[bool],
        on_failure: Callable[[Array], None],
        black_box: bool = False,
    ) -> None:
        if not all(type(v.type) in (TensorType, ScalarType) for v in outputs):
            raise NeedsCompilingError("an Op that does not return arrays")
        self._attempts = Attempts(function, black_box)
        self._batched, self._on_failure = list(batched), on_failure
        self._dtypes = [np.dtype(v.type.dtype) for v in outputs]
        self._shapes: list[tuple[int, ...]] | None = None

    def __call__(self, *values: Any, rows: int | None = None) -> list[Array]:
        """Stack the points' outputs, with NaN or zero for those that failed."""
        count = rows or len(values[self._batched.index(True)])
        found, error = self._attempts(point_of(values, self._batched, row) for row in range(count))
        if self._shapes is None:
            if not found:
                raise error or ValueError("There are no points to evaluate.")
            self._shapes = [np.shape(v) for v in min(found.values(), key=_is_all_nan)]
        for row, result in found.items():
            if [np.shape(v) for v in result] == self._shapes:
                continue
            # PyTensor's solvers answer a singular matrix with NaN in that matrix's shape.
            if not _is_all_nan(result):
                raise NeedsCompilingError("a shape that depends on the point")
            found[row] = [np.full(shape, np.nan) for shape in self._shapes]
        pairs = zip(self._shapes, self._dtypes, strict=True)
        outputs = [
            np.full((count, *shape), np.nan if dtype.kind == "f" else 0, dtype) for shape, dtype in pairs
        ]
        for output, column in zip(outputs, zip(*found.values(), strict=True), strict=False):
            output[list(found)] = column
        if error is not None:
            self._on_failure(~np.isin(np.arange(count), list(found)))
        return outputs


def _is_all_nan(outputs: Sequence[Any]) -> bool:
    return all(np.size(v) and np.isnan(v).all() for v in outputs)
