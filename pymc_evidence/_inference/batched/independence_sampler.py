"""Posterior draws of one density that has no fit, by independence Metropolis-Hastings.

The batch integrator finds a proposal q whose importance weights w = p / q are even. A chain then moves from x
to a fresh draw y of q with probability min(1, w(y) / w(x)). All the draws of q are evaluated together.

References
----------
Tierney (1994). Markov chains for exploring posterior distributions. Annals of Statistics 22.
"""

from dataclasses import replace

import numpy as np

from pymc_evidence._core.arrays import BLOCK, Array, Density
from pymc_evidence._core.budget import Work, foresee
from pymc_evidence._core.parallel import chunks
from pymc_evidence._core.statistics import centre_and_scale
from pymc_evidence._core.weights import log_importance_weights
from pymc_evidence._inference.batched.blocks import NO_BLOCKS
from pymc_evidence._inference.batched.from_the_prior import MAX_CORE, MIN_STARTS, BatchEffort, LocatedMembers
from pymc_evidence._inference.batched.importance import BatchProposals
from pymc_evidence._inference.batched.initialisation import rough_modes
from pymc_evidence._inference.batched.integrator import Fitted
from pymc_evidence._inference.batched.nested_laplace import point_cost
from pymc_evidence._inference.batched.stacking import StackedDensities, effect_blocks
from pymc_evidence._inference.mcmc.effort import CHAINS
from pymc_evidence._inference.optimisation.lbfgs import with_gradient

# Draws of each chain: the fewest that its checks need where the density is expensive, and `pm.sample`'s.
_DRAWS = 400, 1000
_THINNING = 2  # so that few of the draws that are kept are repeats
_PILOT_ONLY = BatchEffort(target=0.05, spare=0.0)  # only the evenness of the weights is wanted


def sample_by_independence(density: Density, prior: Array, rng: np.random.Generator) -> Array | None:
    """Return `CHAINS` chains, end to end; None if no proposal passes. `prior` has points spread over it."""
    foresee(Work.FIT, density.overhead)
    centre, scale = centre_and_scale(prior)
    single = with_gradient(_as_one_member(density), np.r_[scale.clip(max=1), 1.0])
    hint, blocks = rough_modes(single, 1, prior), effect_blocks(single, 0, centre, scale, rng)
    # Nesting costs several gradients at each point, so it comes second.
    for nested, is_last in [(NO_BLOCKS, False), (blocks, True)] if blocks.size else [(NO_BLOCKS, True)]:
        if density.dim - (nested >= 0).sum() > MAX_CORE:
            continue
        stacked = StackedDensities.of(single, np.zeros(1, int), nested, centre, scale)
        try:
            # The coverage check searches these draws in depth, so a light search will do here.
            located = LocatedMembers(stacked, prior, hint, MIN_STARTS, _PILOT_ONLY, rng)
            integrals = located.integrate(search_again=False, try_mixtures=is_last)
        except np.linalg.LinAlgError:  # the optimiser ran away
            continue
        if integrals.reliable[0]:
            affordable = Work.FIT / (point_cost(single, nested) * CHAINS * _THINNING)
            points = _chains(located.last_fitted, int(np.clip(affordable, *_DRAWS)), rng)
            return located.stacked.from_batch(points, np.zeros(len(points), int))[:, :-1]
    return None


def _as_one_member(density: Density) -> Density:
    """Add the last coordinate, by which a stacked density numbers its members."""

    def gradient_fn(x: Array) -> tuple[Array, Array]:
        assert density.gradient_fn is not None
        value, gradient = density.gradient_fn(x[:, :-1])
        return value, np.c_[gradient, np.zeros(len(x))]

    return replace(
        density,
        dim=density.dim + 1,
        value_fn=lambda x: density.value_fn(x[:, :-1]),
        gradient_fn=gradient_fn if density.gradient_fn else None,
        discrete=np.array([density.dim]),
    )


def _chains(fitted: Fitted[BatchProposals], draws: int, rng: np.random.Generator) -> Array:
    """Return so many draws of each chain, as whole points of the batch."""
    steps = _THINNING * draws
    parts = [
        _independent_draws(fitted, part.stop - part.start, rng)
        for part in chunks(CHAINS * steps, BLOCK // 4 // fitted.batch.numbers_per_point)
    ]
    points, log_weights = map(np.concatenate, zip(*parts, strict=True))
    states = independence_chains(log_weights.reshape(CHAINS, steps), rng)
    return points[states[:, ::_THINNING].ravel()]


def _independent_draws(
    fitted: Fitted[BatchProposals], count: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return the first draw of each of some antithetic pairs, and its log weight."""
    batch = fitted.batch
    x, logpdf = fitted.proposals.antithetic_sample(batch.is_used, count, rng)
    noise = rng.standard_normal((1, count, 0 if batch.nested is None else batch.nested.size))
    points, logp = batch.logp(x[:, :count], noise)
    return points[0], log_importance_weights(logp, logpdf[:, :count])[0]


def independence_chains(log_weights: Array, rng: np.random.Generator) -> Array:
    """Return each chain's state after each step, as an index into the flattened (chain, step) proposals.

    A chain starts from one of its proposals, chosen by weight, so it needs no burn-in.
    """
    chains, steps = log_weights.shape
    flat, first = log_weights.ravel(), steps * np.arange(chains)
    state = first + (log_weights + rng.gumbel(size=log_weights.shape)).argmax(axis=1)
    log_uniforms, states = -rng.exponential(size=(chains, steps)), np.empty((chains, steps), int)
    for step in range(steps):
        is_accepted = log_uniforms[:, step] < log_weights[:, step] - flat[state]
        states[:, step] = state = np.where(is_accepted, first + step, state)
    return states
