"""Changes of a density's domain: one turn of each circle, and regions that have to be left out."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from pymc_evidence._arrays import Array, Density
from pymc_evidence.target import catalogue
from pymc_evidence.target.space import Variable


def restrict(density: Density, inside: Callable[[Array], Array]) -> Density:
    """Return the density with zero wherever `inside` is false."""

    def value_fn(x: Array) -> Array:
        return np.where(inside(x), density.value_fn(x), -np.inf)

    def gradient_fn(x: Array) -> tuple[Array, Array]:
        value, gradient = density.logp_and_gradient(x)
        return np.where(inside(x), value, -np.inf), gradient

    return replace(
        density, value_fn=value_fn, gradient_fn=density.gradient_fn and gradient_fn, cost=density.cost + 4000
    )


def _wrap(angle: Array) -> Array:
    return (angle + np.pi) % (2 * np.pi) - np.pi


def _is_angle(variable: Variable) -> bool:
    if variable.transform is None:
        return catalogue.kind(variable.rv) == "VonMisesRV"
    return getattr(variable.transforms[-1], "name", "") == "circular"


class Circles:
    """Opens each circle opposite the draws' mean direction, and stretches that one turn over the line.

    PyMC's circular transform is periodic, so its integral over the line is infinite.
    """

    def __init__(self, variables: Sequence[Variable], x: Array) -> None:
        self._columns = np.flatnonzero(
            np.repeat([_is_angle(v) for v in variables], [len(v.indices) for v in variables])
        )
        self._centre = np.angle(np.exp(1j * x[:, self._columns]).mean(axis=0))

    def open_points(self, x: Array) -> None:
        """Move points to the opened coordinates, in place."""
        x[:, self._columns] = np.arctanh(
            (_wrap(x[:, self._columns] - self._centre) / np.pi).clip(-1 + 1e-15, 1 - 1e-15)
        )

    def close_points(self, y: Array) -> Array:
        """Return points in the model's own coordinates."""
        if not len(self._columns):
            return y
        x = y.copy()
        x[:, self._columns] = _wrap(self._centre + np.pi * np.tanh(y[:, self._columns]))
        return x

    def open_density(self, density: Density, jacobian: bool = True) -> Density:
        """Return a density, or without `jacobian` a likelihood, in the opened coordinates."""
        if not len(self._columns):
            return density

        def log_slopes(y: Array) -> Array:
            size = np.abs(y[:, self._columns])
            return np.log(4 * np.pi) - 2 * size - 2 * np.log1p(np.exp(-2 * size))

        def value_fn(y: Array) -> Array:
            return density.value_fn(self.close_points(y)) + jacobian * log_slopes(y).sum(axis=1)

        def gradient_fn(y: Array) -> tuple[Array, Array]:
            value, gradient = density.logp_and_gradient(self.close_points(y))
            gradient[:, self._columns] *= np.exp(log_slopes(y))
            gradient[:, self._columns] -= jacobian * 2 * np.tanh(y[:, self._columns])
            return value + jacobian * log_slopes(y).sum(axis=1), gradient

        return replace(density, value_fn=value_fn, gradient_fn=density.gradient_fn and gradient_fn)
