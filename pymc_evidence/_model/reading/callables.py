"""Call a user's function as their sampler did, and give it the coordinates that it takes."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_evidence._core.arrays import Array
from pymc_evidence._model.reading.containers import ParameterNames


@dataclass(frozen=True)
class UserFunction:
    """A function of our coordinates.

    `to_user` maps rows of those to the user's, which `names` makes a dict.
    """

    function: Callable[..., Any]
    args: tuple
    vectorized: bool
    names: ParameterNames | None
    to_user: Callable[[Array], Array] | None
    is_gradient: bool = False

    def __call__(self, x: Array) -> Any:
        """Evaluate it at a vector, or at rows if it is vectorized."""
        if self.to_user is not None:
            x = self.to_user(x) if self.vectorized else self.to_user(x[None])[0]
        point = {name: own[()] for name, own in self.names.split(x).items()} if self.names else x
        found = self.function(point, *self.args)
        if not self.is_gradient:
            return _without_blobs(found, len(x) if self.vectorized else None)
        if self.names and isinstance(found, Mapping):
            parts = [np.reshape(found[name], (*x.shape[:-1], -1)) for name in self.names.variables]
            return np.concatenate(parts, axis=-1)
        return found


def _without_blobs(found: Any, rows: int | None) -> Any:
    """Drop what an emcee function returns after its log density."""
    if not isinstance(found, tuple | list) or not found:
        return found
    if rows is None:
        return found[0]
    if isinstance(found[0], tuple | list) and len(found) == rows:
        return [own[0] for own in found]
    return found[0] if np.ndim(found[0]) else found


@dataclass(frozen=True)
class Rotation:
    """Moves the cut of some angles, from the bound `origin` to a place `cut` where no draw is.

    A peak that lay across the bounds is then in one piece.
    """

    columns: Array
    origin: Array
    period: Array
    cut: Array

    @classmethod
    def away_from(cls, rows: Array, columns: Array, origin: Array, period: Array) -> "Rotation":
        """Put each cut in the middle of the widest gap between draws."""
        angles = np.sort((rows[:, columns] - origin) % period, axis=0)
        gaps = np.diff(angles, axis=0, append=angles[:1] + period)
        widest = gaps.argmax(axis=0), np.arange(len(columns))
        return cls(columns, origin, period, origin + (angles[widest] + gaps[widest] / 2) % period)

    def _from(self, start: Array, x: Array) -> Array:
        x = x.copy()
        x[..., self.columns] = start + (x[..., self.columns] - start) % self.period
        return x

    def from_user(self, x: Array) -> Array:
        """Return the same angles, within one period above the cut."""
        return self._from(self.cut, x)

    def to_user(self, x: Array) -> Array:
        """Return the same angles, within the user's bounds."""
        return self._from(self.origin, x)
