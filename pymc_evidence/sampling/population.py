"""A sample of our own: walkers spread over all the regions, moved until nothing changes any more.

Each round moves them in the space of the flows that were fitted to the round before. There a funnel is
nearly straight, and independent draws from the flows carry walkers between the regions.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import count

import numpy as np
from scipy import stats

from pymc_evidence._arrays import Array, Density, Sample
from pymc_evidence._statistics import centre_and_scale, heavy_tailed, resample
from pymc_evidence.bridging.equation import Bridge, solve
from pymc_evidence.checks import limits
from pymc_evidence.checks.population import Progress, is_settled
from pymc_evidence.proposals.base import Candidate, Proposal
from pymc_evidence.proposals.choice import cross_fit
from pymc_evidence.proposals.crossfit import CrossFit, draw_log_ratios
from pymc_evidence.proposals.mixture import Mixture
from pymc_evidence.proposals.reaching import reaching
from pymc_evidence.sampling.atlas import Atlas, draw_labels
from pymc_evidence.sampling.effort import CHAINS, MAX_FLOWS, SWEEPS, PopulationEffort
from pymc_evidence.sampling.moves import jump, redraw
from pymc_evidence.sampling.progress import measure_progress
from pymc_evidence.sampling.regions import Region, fit_plain
from pymc_evidence.sampling.sweeps import Sweeper, record
from pymc_evidence.sampling.walkers import Walkers

_MAX_REDRAWS = 16  # in a sweep, which keeps their cost near that of a glide
_NARROW = 4.0  # a ratio of deviations, beyond which a region is a spike along that coordinate
_LOOSE = 0.15  # a spread, as a share of the prior's, at which draws from the prior are often taken
_SKEWED = 0.25  # beyond the noise of a few hundred walkers
_CLOSE = 0.03  # a squared error, times the number of draws, that no better proposal needs to lower
# The rounds after which every family of proposals is tried: once the walkers have left rough points and
# once they are nearly right; or later and only once, if they came with a proposal.
_RECHOOSE_ROUGH, _RECHOOSE_SOUND = (1, 4), (3,)


@dataclass(frozen=True)
class Population:
    """Our draws with their proposal, the regions that they fill, and how the last round went."""

    sample: Sample
    fit: CrossFit
    regions: tuple[Region, ...]
    mixture: Mixture
    progress: Progress


def populate(
    density: Density,
    regions: Sequence[Region],
    prior: Array,
    effort: PopulationEffort,
    rng: np.random.Generator,
    *,
    first: CrossFit | None = None,
    rugged: Array | None = None,
) -> Population:
    """Sample a density from weighed regions: sweep, measure the progress and refit, round after round.

    With `first` there is one region, whose points are nearly right already and have that proposal.
    `prior` has points spread over the prior, from which the `rugged` coordinates are redrawn.
    """
    report, density = density.budget.report, replace(density, budget=density.budget.aside())
    plain = Candidate("moments", partial(fit_plain, density))
    atlas = Atlas.of(regions, first.candidate if first and first.candidate else plain)
    walkers = Walkers(density, _allocate(regions, effort.walkers, rng))
    redrawn = _to_redraw(density, regions, walkers.x, prior, rugged)
    origin, spent, bridges, calm = None if first else walkers.x.copy(), 0.0, [], 0
    for rounds in count(1):
        report("Making our own draws", min(1.0, spent / effort.usual))
        before, started = walkers.x.copy(), density.budget.spent.work
        sweeper = Sweeper(walkers, atlas.regions, effort.leaps(density, atlas.regions), rng)
        history = record(walkers, SWEEPS, partial(sweep_atlas, sweeper, atlas, prior, redrawn, rng))
        bridges.append(_bridge(density, history, atlas.proposal, rng))
        spent += effort.with_flows(density.budget.spent.work - started, density, atlas.regions)
        atlas = atlas.with_steps(sweeper.steps)

        progress = measure_progress(density, bridges, origin, before, walkers.x)
        calm = calm + 1 if is_settled(progress) else 0
        if calm >= _calm_needed(atlas, untouched=first is not None and rounds == 1):
            break
        if effort.is_spent(spent, rounds):
            break

        imprecise = bridges[-1].mcse > max(effort.enough, np.sqrt(_CLOSE / len(history.x)))
        rechoose = imprecise and rounds in (_RECHOOSE_SOUND if first else _RECHOOSE_ROUGH)
        atlas = atlas.refitted(density, history, rechoose, rng)
    sample, like = replace(history, chains=CHAINS), atlas.candidate
    # A plain normal may do for the walkers, where a closer proposal makes the estimate far more precise.
    fit = cross_fit(density, sample, "auto" if like is plain and not effort.enough else [like], rng)
    return Population(sample, fit, atlas.regions, atlas.mixture, progress)


def sweep_atlas(
    sweeper: Sweeper, atlas: Atlas, prior: Array, redrawn: Array, rng: np.random.Generator
) -> None:
    """Move the walkers between the regions, by jumps and by redrawing some coordinates, and then within."""
    walkers, regions = sweeper.walkers, len(atlas.regions)
    jump(walkers, reaching(atlas.proposal), rng)
    for _ in range(min(_MAX_REDRAWS, len(redrawn) * min(regions, MAX_FLOWS))):
        redraw(walkers, prior, redrawn, rng)
    if regions == 1:
        return sweeper.sweep(np.zeros(len(walkers), int))
    claims, rows = atlas.mixture.claims(walkers.x), np.arange(len(walkers))
    labels = draw_labels(claims, rng)
    sweeper.sweep(labels, lambda x: atlas.mixture.claims(x)[labels, rows] - claims[labels, rows])


def _calm_needed(atlas: Atlas, untouched: bool) -> int:
    """Return how many rounds in a row must change nothing. The first is enough if the draws were sound."""
    if untouched:
        return 1
    return limits.CALM_ROUNDS_AMONG_MANY if len(atlas.regions) > MAX_FLOWS else limits.CALM_ROUNDS


def _allocate(regions: Sequence[Region], walkers: int, rng: np.random.Generator) -> Array:
    """Share walkers out among the regions by their masses."""
    labels = resample(np.array([region.log_mass for region in regions]), walkers, rng)
    sizes = zip(regions, np.bincount(labels).tolist(), strict=False)
    x = np.concatenate([region.points.x[region.spaced_rows(size)] for region, size in sizes])
    # Within one region the order is kept, so that what neighbours have in common shows as autocorrelation.
    return x if len(regions) == 1 else rng.permutation(x)


def _to_redraw(
    density: Density, regions: Sequence[Region], x: Array, prior: Array, rugged: Array | None
) -> Array:
    """Return the continuous coordinates that are worth redrawing from the prior."""
    narrowest = np.min([region.points.x.std(axis=0) for region in regions], axis=0)
    spiked = np.flatnonzero(x.std(axis=0) > _NARROW * narrowest)
    chosen = np.r_[_with_prior_tails(density, x, prior), spiked, [] if rugged is None else rugged]
    return np.setdiff1d(chosen, density.discrete).astype(int)


def _with_prior_tails(density: Density, x: Array, prior: Array) -> Array:
    """Return the coordinates whose tail may be the prior's, as where the likelihood levels off in a neck."""
    small = np.union1d(density.hyper, heavy_tailed(x, limits.SUSPECT_KURTOSIS)).astype(int)
    loose = small[x[:, small].std(axis=0) > _LOOSE * centre_and_scale(prior[:, small])[1]]
    return loose[np.abs(stats.skew(x[:, loose])) > _SKEWED] if len(loose) else loose


def _bridge(density: Density, history: Sample, proposal: Proposal, rng: np.random.Generator) -> Bridge:
    drawn = np.concatenate([ratios for _, ratios in draw_log_ratios(proposal, density, len(history.x), rng)])
    return solve((history.logp - proposal.logpdf(history.x)).reshape(CHAINS, -1), drawn)
