"""Carry walkers from a wide reference to a density, through a ladder of temperatures.

This is sequential Monte Carlo (Del Moral, Doucet and Jasra, 2006). It serves to find where the mass lies.
Its own estimate of the integral is far noisier than that of a proposal fitted afterwards.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pymc_evidence._arrays import Array, Density
from pymc_evidence._statistics import centre_and_scale, log_mean_exp, resample, weight_size
from pymc_evidence.sampling.moves import differences, shift
from pymc_evidence.sampling.walkers import Walkers

USUAL_STAGES = 12
_MAX_STAGES = 40  # after which the rest of the ladder is taken at once
_FREEDOM = 4.0  # of the reference's Student t, whose tails should outlast the density's
_KEPT = 0.5  # the share of the walkers that a stage leaves effective
_LEAST_LOG_STEP = -60.0  # small enough for log densities that differ by 1e25
_BISECTIONS = 12  # find a step to within 2%

Reference = Callable[[Array], Array]


@dataclass(frozen=True)
class Tempered:
    """The walkers at each stage, and the log of the density's integral over the reference's.

    That estimate holds only if the starts were drawn from the reference.
    """

    stages: list[Array]
    log_mass: float


def temper(
    density: Density, starts: Array, moves: int, rng: np.random.Generator, reference: Reference | None = None
) -> Tempered:
    """Reweigh, resample and move, from `starts` on. There are no stages if no start has any density.

    The log density of the `reference` is by default that of a Student t around the starts.
    """
    reference = reference or partial(_student, *centre_and_scale(starts))
    x, beta, log_mass = starts, 0.0, 0.0
    stages: list[Array] = []
    ratio = density.logp(x) - reference(x)
    while beta < 1 and np.isfinite(ratio).any():
        step = _next_step(ratio, 1 - beta) if len(stages) < _MAX_STAGES else 1 - beta
        beta = 1.0 if step == 1 - beta else beta + step
        log_mass += log_mean_exp(step * ratio)
        walkers = Walkers(_between(reference, density, beta), x[resample(step * ratio, len(x), rng)])
        for _ in range(moves):
            # The walkers before resampling still differ where the survivors no longer do.
            shift(walkers, differences(np.concatenate([walkers.x, walkers.x, x]), len(x), rng), rng)
        x, ratio = walkers.x, (walkers.logp - reference(walkers.x)) / beta
        stages.append(x)
    return Tempered(stages, log_mass if stages else -np.inf)


def _student(centre: Array, scale: Array, x: Array) -> Array:
    return -(_FREEDOM + 1) / 2 * np.log1p(((x - centre) / scale) ** 2 / _FREEDOM).sum(axis=1)


def _between(reference: Reference, density: Density, beta: float) -> Density:
    def value_fn(x: Array) -> Array:
        return beta * density.value_fn(x) + (1 - beta) * reference(x)

    return replace(density, value_fn=value_fn, gradient_fn=None)


def _next_step(ratio: Array, most: float) -> float:
    """Return the largest rise in beta that leaves enough of the walkers effective."""
    finite = ratio[np.isfinite(ratio)]

    def keeps_enough(step: float) -> bool:
        return weight_size(step * finite) >= _KEPT * len(finite)

    if keeps_enough(most):
        return most
    low, high = _LEAST_LOG_STEP, np.log(most)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        low, high = (middle, high) if keeps_enough(np.exp(middle)) else (low, middle)
    return float(np.exp(low))
