"""Find where the probable submodels are, by tempering a population of them."""

from collections.abc import Callable

import numpy as np
from scipy import special

from pymc_evidence._arrays import Array
from pymc_evidence._statistics import resample, weight_size
from pymc_evidence.selection.chances import Chances
from pymc_evidence.selection.models import Models

_KEPT = 0.5  # the effective share of the walkers after each step
_CALM, _MAX_SWEEPS = 2, 200  # sweeps in a row that must bring no gain, and sweeps in all
_LEAST_STEP = 1e-9


def tempering_power(log_weights: Array, effective: float, most: float = 1.0) -> float:
    """Return about the largest power of some weights that leaves so many of them effective."""
    power, effective = most, min(effective, _KEPT * np.isfinite(log_weights).sum())
    while power > _LEAST_STEP and weight_size(power * log_weights) < effective:
        power *= 0.8
    return power


def wander(start: Chances, score: Callable[[Array], Array], count: int, rng: np.random.Generator) -> Array:
    """Return submodels of the start's side that are roughly draws in proportion to exp(`score`)."""
    models, side, masks = start.models, start.side, start.draw(count, rng)
    values, power, calm = score(masks), 0.0, 0
    if not np.isfinite(values).any():
        return masks
    movable = np.flatnonzero(~(side.required | side.forbidden))

    def offer(new: Array, correction: Array | float) -> None:
        allowed, found = models.allows(new), np.full(count, -np.inf)
        found[allowed] = score(new[allowed])
        gain = power * (found - values) + correction
        gain += (1 - power) * (start.logpmf(new) - start.logpmf(masks)) if power < 1 else 0.0
        taken = np.log(rng.random(count)) < gain
        masks[taken], values[taken] = new[taken], found[taken]

    for _ in range(_MAX_SWEEPS if len(movable) else 0):
        if arriving := power < 1:
            step = tempering_power(gaps := values - start.logpmf(masks), _KEPT * count, 1 - power)
            rows = resample(step * gaps, count, rng)
            masks, values, power = masks[rows], values[rows], 1.0 if step == 1 - power else power + step
        before, chances = values.copy(), Chances.fit(models, side, masks, _KEPT * count)
        offer(drawn := chances.draw(count, rng), chances.logpmf(masks) - chances.logpmf(drawn))
        offer(masks ^ (np.arange(masks.shape[1]) == rng.choice(movable, (count, 1))), 0.0)
        gains = values - before
        calm = 0 if arriving or gains.mean() > 2 * gains.std() / np.sqrt(count) else calm + 1
        if calm == _CALM:
            break
    for alike in _substitutes(models, masks[values.argmax()], movable, score):
        offer(*_exchange(masks, alike, rng))
    return masks


def _substitutes(models: Models, leader: Array, movable: Array, score: Callable[[Array], Array]) -> Array:
    """Return, for each term of a submodel, the share of the mass that every term has in its place.

    Changing one term at a time seldom leads from a strong term to another that is correlated with it.
    """
    own, others, each = movable[leader[movable]], movable[~leader[movable]], np.eye(len(leader), dtype=bool)
    values = np.full((len(own), len(leader)), -np.inf)
    for row, term in enumerate(own):
        terms = np.r_[term, others]
        changed = leader ^ each[term] ^ each[terms]
        allowed = models.allows(changed)
        values[row, terms[allowed]] = score(changed[allowed])
    return special.softmax(values, axis=1)


def _exchange(masks: Array, shares: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Put one term in place of another, both chosen by their `shares`. Also return Hastings's correction."""
    rows, new = np.arange(len(masks)), masks.copy()
    leaving = (np.log(masks * shares) + rng.gumbel(size=masks.shape)).argmax(axis=1)
    entering = rng.choice(len(shares), len(masks), p=shares)
    moved = (masks @ shares > 0) & ~masks[rows, entering]
    new[rows[moved], leaving[moved]], new[rows[moved], entering[moved]] = False, True
    return new, np.where(moved, np.log(masks @ shares) - np.log(new @ shares), 0.0)
