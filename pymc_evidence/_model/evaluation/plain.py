"""Plain Python functions of a vector, as Ops."""

from collections.abc import Callable, Sequence

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.gradient import grad_undefined
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.tensor import TensorVariable

from pymc_evidence._core.arrays import Array
from pymc_evidence._core.parallel import chunks

_MAX_ROWS = 512  # in one call of a vectorized function, which may make an array of its data for each


class PlainFunction(Op):
    """A user's function, whose value at a point has this `shape`. `gradient` is the Op of its gradient."""

    def __init__(
        self,
        function: Callable[[Array], ArrayLike],
        shape: tuple[int, ...],
        vectorized: bool,
        gradient: "PlainFunction | None" = None,
    ) -> None:
        self._function, self._shape, self._gradient, self.vectorized = function, shape, gradient, vectorized

    def make_node(self, x: TensorVariable) -> Apply:
        """Apply it to a vector."""
        return Apply(self, [pt.as_tensor(x)], [pt.tensor(dtype="float64", shape=self._shape)])

    def perform(self, node: Apply, inputs: Sequence[Array], outputs: list[list[Array | None]]) -> None:
        """Evaluate it at one point."""
        found = self._function(inputs[0][None] if self.vectorized else inputs[0])
        outputs[0][0] = np.array(found, float).reshape(self._shape)

    def at_rows(self, x: Array) -> Array:
        """Evaluate a vectorized function at many points."""
        parts = [np.array(self._function(x[rows].copy()), float) for rows in chunks(len(x), _MAX_ROWS)]
        return np.concatenate(parts).reshape(len(x), *self._shape)

    def pullback(
        self,
        inputs: Sequence[TensorVariable],
        outputs: Sequence[TensorVariable],
        cotangents: Sequence[TensorVariable],
    ) -> list[TensorVariable]:
        """Return the gradient's graph."""
        return [
            cotangents[0] * self._gradient(*inputs) if self._gradient else grad_undefined(self, 0, inputs[0])
        ]

    L_op = pullback  # its name in PyTensor 2
