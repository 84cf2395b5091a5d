"""The annealed bridge: which flow its paths start from, and how long they are.

`mcmc.annealing` has the estimator.

References
----------
Neal (2001). Annealed importance sampling. Statistics and Computing 11.
"""

from dataclasses import dataclass, replace

import numpy as np

from pymc_evidence._core.arrays import Density, Sample
from pymc_evidence._core.budget import GRADIENT
from pymc_evidence._core.findings import Discrepancy, Estimate
from pymc_evidence._inference.bridge.agreement import ratio_discrepancy
from pymc_evidence._inference.bridge.equation import Bridge
from pymc_evidence._inference.bridge.samples import REMEDY, TwoSamples
from pymc_evidence._inference.diagnostics import limits
from pymc_evidence._inference.mcmc.annealing import anneal, can_anneal, squared_length
from pymc_evidence._inference.proposals.choice import cross_fit
from pymc_evidence._inference.proposals.crossfit import CrossFit
from pymc_evidence._inference.proposals.families import dense_is_possible

OVERSHOOT = 1.3  # of the work that a target seems to need, so that one more run is usually the last
# A first guess at the moves for an error of one, for each unit of `squared_length`.
_MOVES_PER_SQUARED_LENGTH = 10
_LEAST_EVALUATIONS = 20_000
_TRIAL = 0.03  # of the budget, for each flow that is tried
_TRIAL_DRAWS = 2048  # from the plain normal, to lay out its schedule
_DRAWS_FOR_MOMENTS = 8  # times what a matrix fitted to gradients needs
_GROWTH = 1.5, 100  # the least and the most by which a run is longer than the one before
_LAST_RUN = 3  # a run that would leave too little for one twice as long may as well take all that there is


@dataclass(frozen=True)
class _Start:
    """A flow to anneal from, its direct bridge, and the evaluations that the target seems to need."""

    fit: CrossFit
    direct: Bridge
    needed: float
    enough_steps: float | None = None  # steps of a path, if a trial has shown that


def annealed_bridge(
    density: Density,
    sample: Sample,
    fit: CrossFit,
    direct: Bridge,
    evaluations: float,
    target: float,
    rng: np.random.Generator,
) -> Estimate | None:
    """Anneal from the flow that gets furthest for its work; None if the `direct` bridge is the better."""
    work = evaluations * (density.cost + fit.cost)
    start = _Start(fit, direct, _MOVES_PER_SQUARED_LENGTH * squared_length(direct) * GRADIENT / target**2)
    can_try_normal = fit.is_automatic and dense_is_possible(_DRAWS_FOR_MOMENTS * density.dim, len(sample.x))
    if can_try_normal and can_anneal(density, fit, _TRIAL * evaluations):
        start = _try_both(density, sample, start, _TRIAL * work, target, rng)
        work *= 1 - 2 * _TRIAL
    annealed, details = _lengthen(density, sample, start, work / (density.cost + start.fit.cost), target, rng)
    discrepancy = ratio_discrepancy(annealed)
    sound = annealed.has_overlap and discrepancy <= limits.MAX_RATIO_DISCREPANCY
    if direct.has_overlap and not (sound and annealed.mcse < direct.mcse):
        return None
    estimate = annealed.estimate(REMEDY).with_measures(
        Discrepancy(discrepancy), **details, proposal=start.fit.name, proposal_draws=direct.at_proposals.size
    )
    # In both directions it is longer paths that lower the error, and not more posterior draws.
    return replace(estimate, posterior_variance_share=0.0, targeted=True)


def _try_both(
    density: Density, sample: Sample, own: _Start, work: float, target: float, rng: np.random.Generator
) -> _Start:
    """Try a plain normal too. It is cheap and smooth, which can count for more than a close fit."""
    plain = cross_fit(density, sample, "moments", rng)
    plain_bridge = TwoSamples(density, sample, plain, rng).extend(_TRIAL_DRAWS)
    trials = []
    for fit, direct in (own.fit, own.direct), (plain, plain_bridge):
        count = work / (density.cost + fit.cost)
        paths, details = anneal(density, sample, fit, direct, count, rng)
        # The gap between the two directions is the variance of the paths' log weights.
        gap = np.nan_to_num(np.median(paths.at_draws) - np.median(paths.at_proposals), nan=1e9)
        variance = gap / paths.at_proposals.size
        trials.append((variance, _Start(fit, direct, count * variance / target**2, _enough(paths, details))))
    return min(trials, key=lambda trial: trial[0])[1]


def _lengthen(
    density: Density, sample: Sample, start: _Start, left: float, target: float, rng: np.random.Generator
) -> tuple[Bridge, dict[str, int]]:
    """Anneal, and again for longer, until the target is met or no evaluations are `left`."""
    spend, enough_steps = max(start.needed, _LEAST_EVALUATIONS), start.enough_steps
    while True:
        spend = spend if _LAST_RUN * spend < left else left
        annealed, details = anneal(density, sample, start.fit, start.direct, spend, rng, enough_steps)
        left, enough_steps = left - spend, _enough(annealed, details)
        if (annealed.has_overlap and annealed.mcse <= target) or not left:
            return annealed, details
        spend *= (
            np.clip(OVERSHOOT * (annealed.mcse / target) ** 2, *_GROWTH)
            if annealed.has_overlap
            else _GROWTH[1]
        )


def _enough(paths: Bridge, details: dict[str, int]) -> float | None:
    """Return the steps at which each path would add a variance of one. Beyond that, more paths help more."""
    return (
        details["annealing_steps"] * details["annealing_paths"] * paths.mcse**2 if paths.has_overlap else None
    )
