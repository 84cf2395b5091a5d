"""Integrate the members of a stacked density that have no fit, such as many data sets under one model.

Each member gets the cheapest proposal whose checks it passes: a skewed Gaussian; the same with its group
effects nested, as skewed normals or else tabulated; or a mixture of Student t densities. `from_the_prior` has
the steps for one proposal and the next. A member that passes none is left to the caller, with the reason.
"""

from dataclasses import replace

import numpy as np

from pymc_evidence._core.arrays import Array, Density
from pymc_evidence._core.budget import foresee
from pymc_evidence._core.kernels import turn_to_kernels
from pymc_evidence._core.parallel import thread_map
from pymc_evidence._core.statistics import centre_and_scale
from pymc_evidence._inference.batched.blocks import NO_BLOCKS
from pymc_evidence._inference.batched.from_the_prior import (
    MAX_CORE,
    MAX_STARTS,
    MIN_STARTS,
    BatchEffort,
    LocatedMembers,
)
from pymc_evidence._inference.batched.integrator import Integrals, Status
from pymc_evidence._inference.batched.nested_laplace import NestedEffects, point_cost
from pymc_evidence._inference.batched.stacking import StackedDensities, effect_blocks
from pymc_evidence._inference.batched.tabulated_effects import TabulatedEffects
from pymc_evidence._inference.diagnostics import limits
from pymc_evidence._inference.optimisation.lbfgs import with_gradient

_TRIAL_MEMBERS = 4  # that show whether the effects need nesting
_TRIAL_PAIRS, _TRIAL_EFFECTS = 16, 8  # of draws of the core, and draws of the effects at each
_TRIAL_QUANTILE = 0.9  # of the variances at those draws, since the effects fail first in the core's tail
_USUAL_POINTS = 2000  # at which a member is evaluated, in the search and for the estimate
# Parts for threads to share. The work of one point for each member has to outweigh Python's own in a call.
_MAX_PARTS, _MIN_PART_WORK = 8, 2e6


def integrate_without_fit(
    density: Density, prior: Array, hints: Array, effort: BatchEffort, threads: bool, rng: np.random.Generator
) -> Integrals:
    """Integrate the members that the last coordinate numbers.

    `prior` has points spread over the prior, and each member has one of the `hints` as a further start.
    """
    centre, scale = centre_and_scale(prior)
    density = with_gradient(density, np.r_[scale.clip(max=1), 1.0])
    blocks = effect_blocks(density, 0, centre, scale, rng)
    starts = int(np.clip(effort.starts / len(hints), MIN_STARTS, MAX_STARTS))
    results = Integrals.failed(len(hints), Status.NO_PROPOSAL)

    def attempt(
        members: Array, blocks: Array, try_mixtures: bool, nesting: type[NestedEffects] = NestedEffects
    ) -> None:
        if not len(members) or len(centre) - (blocks >= 0).sum() > MAX_CORE:
            return
        foresee(len(members) * _USUAL_POINTS * point_cost(density, blocks), density.overhead)
        parts = _parts(members, point_cost(density, blocks) if threads else 0.0)

        def locate(part_and_rng: tuple[Array, np.random.Generator]) -> LocatedMembers:
            stacked = StackedDensities.of(density, part_and_rng[0], blocks, centre, scale, nesting)
            return LocatedMembers(stacked, prior, hints, starts, effort, part_and_rng[1])

        try:
            located = thread_map(locate, zip(parts, rng.spawn(len(parts)), strict=True))
            # Many members get few starts each, which can miss a mode, as where only a square is observed.
            # So once any member has shown a second mode, all are searched in depth.
            search_again = starts < MAX_STARTS and any(one.shows_a_second_mode for one in located)
            integrals = thread_map(lambda one: one.integrate(search_again, try_mixtures), located)
        except np.linalg.LinAlgError:  # NumPy refuses a whole batch for one member that ran away
            for half in np.array_split(members, 2) if len(members) > 1 else []:
                attempt(half, blocks, try_mixtures, nesting)
            return
        for part, own in zip(parts, integrals, strict=True):
            results.put(part, own)

    # Nesting costs several gradients at each point, so a few members first try without it.
    if blocks.size:
        trial = results.unreliable_rows[:_TRIAL_MEMBERS]
        attempt(trial, NO_BLOCKS, try_mixtures=False)
        if results.reliable[trial].all():
            attempt(results.unreliable_rows, NO_BLOCKS, try_mixtures=False)
    # The kind of nesting is chosen beforehand. To try one after the other would give a proposal for the core
    # two chances to pass, and its pilot may miss a heavy tail the second time.
    members, nesting = results.unreliable_rows, NestedEffects
    if len(blocks) == 1 and len(members) and len(centre) - blocks.size <= MAX_CORE:
        stacked = StackedDensities.of(density, members[:_TRIAL_MEMBERS], blocks, centre, scale)
        if _need_tables(stacked, prior, hints, effort, rng):
            turn_to_kernels()
            nesting = TabulatedEffects
    attempt(members, blocks, try_mixtures=True, nesting=nesting)
    return results


def _need_tables(
    stacked: StackedDensities, prior: Array, hints: Array, effort: BatchEffort, rng: np.random.Generator
) -> bool:
    """Tell whether skewed normals fail the effects of some members, and tables do better.

    Each is judged by how much the log weights vary with the effects alone, at draws of the core's proposal.
    Tables cost three times as much.
    """
    try:
        located = LocatedMembers(stacked, prior, hints, 0, effort, rng)
    except np.linalg.LinAlgError:  # the optimiser ran away
        return True
    fitted = located.last_fitted
    cores = fitted.proposals.antithetic_sample(fitted.batch.is_used, _TRIAL_PAIRS, rng)[0]
    x = cores.repeat(_TRIAL_EFFECTS, axis=1)
    noise = rng.standard_normal((*x.shape[:2], stacked.blocks.size))

    def variance(nesting: type[NestedEffects]) -> float:
        log_weights = replace(located.stacked, nesting=nesting).batch().logp(x, noise)[1]
        variances = np.nan_to_num(log_weights.reshape(-1, _TRIAL_EFFECTS).var(axis=1), nan=np.inf)
        return float(np.quantile(variances, _TRIAL_QUANTILE, method="lower"))

    # Log-normal weights have a relative ESS of exp(-variance).
    of_normals = variance(NestedEffects)
    return np.exp(-of_normals) < limits.HIGH_RELATIVE_ESS and variance(TabulatedEffects) < of_normals


def _parts(members: Array, cost: float) -> list[Array]:
    """Cut the members into a power of two of parts, whatever the cores, so that a seed gives one result."""
    count = min(_MAX_PARTS, len(members), 2 ** int(np.log2(1 + len(members) * cost / _MIN_PART_WORK)))
    return np.array_split(members, count)
