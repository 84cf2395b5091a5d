"""Find the sets of entries that can change sign together, whichever variables and axes they lie along.

A factor's sign is shared by its loadings, and by a row and a column of the factors' correlations. Where all
of such a set is zero, so is the gradient along it. So we start from zero, and give a draw's value to each
coordinate that has a gradient. What stays at zero can change sign, and setting one *pivot* fixes its set.
"""

from collections.abc import Collection

import numpy as np

from pymc_evidence._core.arrays import Array, Density
from pymc_evidence._model.reading.space import Space
from pymc_evidence._model.reparameterisation.relabelling import ComponentItems
from pymc_evidence._model.reparameterisation.symmetry import Symmetry

_FLAT = 1e-8  # a gradient over one standard deviation that is only rounding
# A mean size, in standard deviations, that sets a coordinate's two signs apart. A normal has 1.3.
_CLEAR = 2.0
_MAX_PIVOTS = 16
_MAX_ROUNDS = 12  # of setting coordinates. Each reaches one more step along the model's products.


def sign_candidates(space: Space, density: Density, x: Array, taken: Collection[str]) -> list[Symmetry]:
    """Return likely symmetries of a density with the points `x`, which leave the `taken` variables alone."""
    zero = np.zeros(density.dim, bool)
    for variable in space.variables:
        zero[variable.place] = not variable.discrete and variable.name not in taken
    size = np.abs(x)
    clarity = size.mean(axis=0) / (size.std(axis=0) + 1e-300)
    if density.gradient_fn is None or not (zero & (clarity > _CLEAR)).any():
        return []
    point, scale = x[len(x) // 2], size.mean(axis=0)
    everything = left = _with_zero_gradient(density, point, scale, zero[None])[0]
    pivots: list[int] = []
    while len(pivots) < _MAX_PIVOTS and (clarity * left).max() > _CLEAR:
        pivots.append(int((clarity * left).argmax()))
        left = _with_zero_gradient(
            density, point, scale, (left & (np.arange(len(left)) != pivots[-1]))[None]
        )[0]
    if not pivots:
        return []
    # Each set is what stays at zero once all the other pivots are set.
    sets = np.tile(everything & ~left, (len(pivots), 1))
    sets[:, pivots] = np.eye(len(pivots), dtype=bool)
    sets = _with_zero_gradient(density, point, scale, sets)
    return _as_symmetries(space, point, sets[sets[np.arange(len(pivots)), pivots]])


def _with_zero_gradient(density: Density, point: Array, scale: Array, zero: Array) -> Array:
    """Narrow each row's coordinates down to those that have no gradient while all of them are zero."""
    for _ in range(_MAX_ROUNDS):
        if not zero.any():
            return zero
        logp, gradient = density.logp_and_gradient(np.where(zero, 0.0, point))
        flat = zero & (np.abs(gradient) * scale < _FLAT) & np.isfinite(logp)[:, None]
        if (flat == zero).all():
            return zero
        zero = flat
    return np.zeros_like(zero)


def _as_symmetries(space: Space, point: Array, sets: Array) -> list[Symmetry]:
    """Name the entries that each set negates. Those that no other set does tell its two images apart."""
    values = space.constrain(np.r_[[point], np.where(sets, -point, point)])
    flat = {name: value.reshape(len(value), -1) for name, value in values.items()}
    negated = {name: v[1:] * v[0] < 0 for name, v in flat.items()}
    alone = {name: marks.sum(axis=0) == 1 for name, marks in negated.items()}

    def parts(row: int, own: bool) -> tuple[ComponentItems, ...]:
        places = {name: np.flatnonzero(marks[row] & (alone[name] == own)) for name, marks in negated.items()}
        return tuple(
            ComponentItems("entries", (n,), entries=tuple(at.tolist())) for n, at in places.items() if len(at)
        )

    pairs = ((parts(row, True), parts(row, False)) for row in range(len(sets)))
    return [Symmetry(own, 1, (0,), own + shared) for own, shared in pairs if own]
