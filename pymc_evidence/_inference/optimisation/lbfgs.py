"""Maximise a log density from many starts at once, by L-BFGS.

SciPy's optimisers take one start at a time, and a call of the density costs nearly as much for one point as
for hundreds. For the same reason a trust radius replaces the line search: every start takes one evaluation in
each iteration. A step that loses is undone, and shrinks the radius.

Steps are measured in units of a `scale` for each coordinate.

References
----------
Nocedal (1980). Updating quasi-Newton matrices with limited storage. Mathematics of Computation 35.
"""

from dataclasses import replace

import numpy as np

from pymc_evidence._core.arrays import BLOCK, Array, Density
from pymc_evidence._core.budget import GRADIENT
from pymc_evidence._core.parallel import chunks

_DIFFERENCE = 1e-5  # of a coordinate's scale, for a forward difference
_MEMORY = 8  # steps that shape the inverse Hessian
_MIN_GAIN = 1e-4  # a full step that changes the log density by less has converged
_MIN_RADIUS = 1e-6  # a start whose trust radius has shrunk to this is at a kink or a boundary
_GROWTH = 4  # of the radius after a gain, and its shrinking after a loss
_INITIAL_GAMMA = 1e6  # so large that the radius alone sets the first step

# Nocedal's (s, y, rho): a step, the fall of the gradient over it, and 1 / (s' y). One row a start.
Pairs = list[tuple[Array, Array, Array]]


def with_gradient(density: Density, scale: Array) -> Density:
    """Return the density with a gradient, by forward differences if it has none."""
    if density.gradient_fn is not None:
        return density
    columns = density.continuous

    def gradient_fn(x: Array) -> tuple[Array, Array]:
        steps = _DIFFERENCE * scale[columns]
        offsets = np.zeros((1 + len(columns), density.dim))
        offsets[1 + np.arange(len(columns)), columns] = steps
        parts = [x[rows, None] + offsets for rows in chunks(len(x), BLOCK // offsets.size)]
        values = np.concatenate([density.value_fn(part.reshape(-1, density.dim)) for part in parts])
        values = values.reshape(len(x), -1)
        gradient = np.zeros(x.shape)
        gradient[:, columns] = (values[:, 1:] - values[:, :1]) / steps
        return values[:, 0], gradient

    calls = 1 + len(columns)
    return replace(
        density, gradient_fn=gradient_fn, calls_per_gradient=calls, cost=density.cost * calls / GRADIENT
    )


def maximise(
    density: Density, starts: Array, scale: Array, iterations: int, across: Array | None = None
) -> tuple[Array, Array]:
    """Return where each start leads, and the log density there. Discrete coordinates stay as they are.

    If a direction is given for each start, it moves only `across` that: at right angles, in units of the
    scale.
    """
    x = starts.copy()
    scale = np.where(np.isin(np.arange(density.dim), density.discrete), 0.0, scale)
    normals = None if across is None else np.divide(across, scale, out=np.zeros(x.shape), where=scale > 0)

    def scaled(gradient: Array, rows: Array) -> Array:
        gradient = gradient * scale
        if normals is None:
            return gradient
        normal = normals[rows]
        return gradient - _dot(gradient, normal) / (_dot(normal, normal) + 1e-300) * normal

    logp, gradient = density.logp_and_gradient(x)
    active = np.flatnonzero(np.isfinite(logp))
    gradient = scaled(gradient[active], active)
    radius = np.ones((len(active), 1))
    gamma = np.full((len(active), 1), _INITIAL_GAMMA)  # the initial inverse Hessian is gamma I
    pairs: Pairs = []
    for _ in range(iterations):
        if not len(active):
            break
        step = _two_loop_recursion(gradient, pairs, gamma)
        full_length = np.sqrt(_dot(step, step))
        step *= np.minimum(1, radius / (full_length + 1e-300))
        new_x = x[active] + step * scale
        new_logp, new_gradient = density.logp_and_gradient(new_x)
        new_gradient = scaled(new_gradient, active)

        gain = new_logp - logp[active]
        better = gain > 0
        pairs, gamma = _update(pairs, gamma, step, gradient - new_gradient, better[:, None])
        x[active[better]], logp[active[better]] = new_x[better], new_logp[better]
        gradient[better] = new_gradient[better]

        converged = (full_length <= radius)[:, 0] & (np.abs(gain) < _MIN_GAIN)
        done = converged | (radius[:, 0] < _MIN_RADIUS)
        length = np.minimum(radius, full_length)
        radius = np.where(better[:, None], np.maximum(radius, _GROWTH * length), length / _GROWTH)
        if done.any():
            active, gradient, radius, gamma = (array[~done] for array in (active, gradient, radius, gamma))
            pairs = [(s[~done], y[~done], rho[~done]) for s, y, rho in pairs]
    return x, logp


def _dot(a: Array, b: Array) -> Array:
    return np.einsum("ij,ij->i", a, b)[:, None]


def _update(pairs: Pairs, gamma: Array, s: Array, y: Array, better: Array) -> tuple[Pairs, Array]:
    """Remember a step where it gained and the density was concave, and set gamma = s' y / y' y there."""
    sy = _dot(s, y)
    usable = better & (sy > 0)
    pair = s, y * usable, np.where(usable, 1 / sy, 0.0)
    gamma = np.where(usable, sy / _dot(y, y), gamma * np.where(better, _GROWTH, 1))
    return [*pairs[1 - _MEMORY :], pair], gamma


def _two_loop_recursion(gradient: Array, pairs: Pairs, gamma: Array) -> Array:
    """Return the approximate inverse of the negative Hessian, times the gradient."""
    step, alphas = gradient.copy(), []
    for s, y, rho in reversed(pairs):
        alphas.append(rho * _dot(s, step))
        step -= alphas[-1] * y
    step *= gamma
    for (s, y, rho), alpha in zip(pairs, reversed(alphas), strict=True):
        step += (alpha - rho * _dot(y, step)) * s
    return np.nan_to_num(step, posinf=0, neginf=0)
