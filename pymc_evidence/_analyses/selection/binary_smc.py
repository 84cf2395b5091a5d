"""Find the probable submodels by sequential Monte Carlo on the binary space of terms.

The particles are tempered from a simple proposal to the approximate posterior over submodels. After each
resampling they take an independence move from a refitted `LogisticProposal`, as in Schäfer and Chopin. We add
a flip of one term, further sweeps until the mean log mass stops rising, and swaps between substitutes.

References
----------
Schäfer and Chopin (2013). Sequential Monte Carlo on large binary sampling spaces. Statistics and Computing
    23.
"""

from collections.abc import Callable

import numpy as np

from pymc_evidence._analyses.selection.logistic_proposal import LogisticProposal
from pymc_evidence._analyses.selection.substitutes import Substitutes, exchange
from pymc_evidence._core.arrays import Array
from pymc_evidence._core.weights import systematic_resample, tempering_step

_RELATIVE_ESS = 0.5  # after each step of the temperature
_TRIES = 20  # draws for each particle, where the prior excludes some submodels
_STABLE_SWEEPS, _MAX_SWEEPS = 2, 200  # sweeps in a row that must bring no gain, and sweeps in all


def softening_power(log_weights: Array, ess: float, most: float = 1.0) -> float:
    """Return the power of some weights that leaves them an `ess`, or half of those that are positive."""
    return tempering_step(log_weights, min(ess, _RELATIVE_ESS * np.isfinite(log_weights).sum()), most)


def allowed_draws(proposal: LogisticProposal, count: int, rng: np.random.Generator) -> Array:
    """Return so many draws that the prior allows, perhaps with repeats; or none, if they are too rare."""
    masks = proposal.draw(count, rng)
    if not proposal.models.allows(masks).all():
        masks = proposal.draw(_TRIES * count, rng)
        masks = masks[proposal.models.allows(masks)]
    return np.resize(masks, (count if len(masks) else 0, masks.shape[1]))


def binary_smc(
    start: LogisticProposal, masks: Array, log_mass: Callable[[Array], Array], rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return rough draws in proportion to exp(`log_mass`), and which terms can substitute for each other.

    `masks` are `allowed_draws` of the `start`.
    """
    models, within, count = start.models, start.within, len(masks)
    logp, beta, stable_sweeps = log_mass(masks), 0.0, 0
    if not np.isfinite(logp).any():
        return masks, np.zeros_like(models.lower)
    movable = np.flatnonzero(~(within.required | within.forbidden))

    def metropolis_hastings(proposed: Array, log_hastings: Array | float) -> None:
        allowed, new_logp = models.allows(proposed), np.full(count, -np.inf)
        new_logp[allowed] = log_mass(proposed[allowed])
        log_ratio = beta * (new_logp - logp) + log_hastings
        if beta < 1:
            log_ratio += (1 - beta) * (start.logpmf(proposed) - start.logpmf(masks))
        accepted = np.log(rng.random(count)) < log_ratio
        masks[accepted], logp[accepted] = proposed[accepted], new_logp[accepted]

    for _ in range(_MAX_SWEEPS if len(movable) else 0):
        if is_tempering := beta < 1:
            log_ratios = logp - start.logpmf(masks)
            step = softening_power(log_ratios, _RELATIVE_ESS * count, 1 - beta)
            survivors = systematic_resample(step * log_ratios, count, rng)
            masks, logp = masks[survivors], logp[survivors]
            beta = 1.0 if step == 1 - beta else beta + step

        before, proposal = logp.copy(), LogisticProposal.fit(models, within, masks, _RELATIVE_ESS * count)
        drawn = proposal.draw(count, rng)
        metropolis_hastings(drawn, proposal.logpmf(masks) - proposal.logpmf(drawn))
        flipped_term = np.arange(masks.shape[1]) == rng.choice(movable, (count, 1))
        metropolis_hastings(masks ^ flipped_term, 0.0)

        gains = logp - before
        is_rising = gains.mean() > 2 * gains.std() / np.sqrt(count)
        stable_sweeps = 0 if is_tempering or is_rising else stable_sweeps + 1
        if stable_sweeps == _STABLE_SWEEPS:
            break
    substitutes = Substitutes.find(models, masks[logp.argmax()], movable, log_mass)
    for shares in substitutes.shares:
        metropolis_hastings(*exchange(masks, shares, rng))
    return masks, substitutes.alike
