"""Points beyond the draws of a density, at which a slightly different density might have mass.

They are of four kinds: the draws, twice as far from their mean; a draw with one coordinate moved, and the
others with it by their regression; draws of the prior; and the modes that L-BFGS reaches from some of those.
"""

from typing import NamedTuple

import numpy as np

from pymc_evidence._core.arrays import Array, Density
from pymc_evidence._core.statistics import centre_and_scale
from pymc_evidence._inference.diagnostics import limits
from pymc_evidence._inference.optimisation.lbfgs import maximise, with_gradient

# Counts are given as a rule, and where the density is expensive.
_DRAWS, _FROM_PRIOR, _MOVED_COLUMNS, _STARTS = (256, 32), (128, 16), (200, 20), (32, 8)
_INFLATION = 2.0
_STEPS = np.array([-8.0, -4, -2, 2, 4, 8])  # in standard deviations, from the highest draw
_JUST_BEYOND = 0.1  # the same, from the last draw on either side
_OTHER_VALUES = 6  # of a discrete coordinate: the nearest that the prior has
_ITERATIONS = 40


class Probes(NamedTuple):
    """The points, the log density at them, and about the least that it is at the draws."""

    x: Array
    logp: Array
    lowest_usual: float


def probes_around(density: Density, draws: Array, prior: Array, rng: np.random.Generator) -> Probes:
    """Return the probes. `prior` has points spread over the prior."""
    some = draws[:: 1 + len(draws) // density.affordable(*_DRAWS)]
    at_draws = density.logp(some)
    if not density.dim:
        return Probes(some[:1], at_draws[:1], float(at_draws[0]))
    columns, best, prior = density.continuous, some[at_draws.argmax()], prior[np.isfinite(prior).all(axis=1)]
    inflated = some.copy()
    inflated[:, columns] += (_INFLATION - 1) * (some - draws.mean(axis=0))[:, columns]

    others = rng.permutation(np.setdiff1d(np.arange(density.dim), density.hyper))
    count = density.affordable(*(len(_STEPS) * most for most in _MOVED_COLUMNS)) // len(_STEPS)
    moved = [
        _other_values(best, column, prior)
        if column in density.discrete
        else _moved(best, column, draws, columns)
        for column in np.r_[density.hyper, others].astype(int)[:count]
    ]
    x = np.concatenate([inflated, *moved, prior[: density.affordable(*_FROM_PRIOR)]])

    scale = centre_and_scale(draws)[1]
    starts = prior[: density.affordable(*(_ITERATIONS * most for most in _STARTS)) // _ITERATIONS]
    modes, at_modes = maximise(with_gradient(density, scale), starts, scale, _ITERATIONS)
    lowest = float(np.quantile(at_draws, limits.EXTREME, method="higher"))
    return Probes(np.r_[x, modes], np.r_[density.logp(x), at_modes], lowest)


def _moved(best: Array, column: int, draws: Array, continuous: Array) -> Array:
    centred = draws - draws.mean(axis=0)
    direction = np.zeros(len(best))
    direction[continuous] = (
        (centred[:, column] @ centred)[continuous] / len(draws) / (draws[:, column].std() + 1e-300)
    )
    last = draws[[draws[:, column].argmin(), draws[:, column].argmax()]]
    return np.r_[
        best + np.outer(_STEPS, direction), last + np.outer([-_JUST_BEYOND, _JUST_BEYOND], direction)
    ]


def _other_values(best: Array, column: int, prior: Array) -> Array:
    values = np.setdiff1d(prior[:, column], best[column])
    x = np.tile(best, (min(len(values), _OTHER_VALUES), 1))
    x[:, column] = values[np.argsort(np.abs(values - best[column]))[: len(x)]]
    return x
