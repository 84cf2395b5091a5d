"""A sample of our own: walkers spread over all the regions, moved until nothing changes any more.

Each round moves them in the space of the flows that were fitted to the round before. There a funnel is
nearly straight, and independent draws from the flows carry walkers between the regions.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import stats

from pymc_evidence._arrays import Array, Density, Sample
from pymc_evidence._budget import GRADIENT, Price
from pymc_evidence._statistics import heavy_tailed
from pymc_evidence.bridging.equation import Bridge, solve
from pymc_evidence.checks import limits
from pymc_evidence.checks.coverage import Progress, is_settled
from pymc_evidence.proposals.base import Candidate, Proposal, Training
from pymc_evidence.proposals.choice import choose, cross_fit
from pymc_evidence.proposals.crossfit import CrossFit, draw_log_ratios
from pymc_evidence.proposals.flow import Flow
from pymc_evidence.proposals.mixture import Mixture
from pymc_evidence.proposals.reaching import reaching
from pymc_evidence.sampling.crowd import Crowd
from pymc_evidence.sampling.regions import Region, Sweeper, fit_plain, region_of
from pymc_evidence.sampling.tempering import centre_and_scale, resample

CHAINS = 4
_SWEEPS = 5
_USUAL_ROUNDS = 5
_MAX_ROUNDS = 12
_MAX_WALKERS = 1000
_MAX_LEAPS = 24
_MAX_REDRAWS = 16
_NARROW = 4.0
_LOOSE = 0.15  # a spread, as a share of the prior's
_SKEWED = 0.25
_SHARED = 0.25
_MAX_FLOWS = 3  # regions that get more than a normal
_CLOSE = 0.03  # a squared error, times the number of draws, that no better proposal needs to lower
_EXTREME = 0.005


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
    work: float,
    most: float,
    rng: np.random.Generator,
    *,
    first: CrossFit | None = None,
    rugged: Array | None = None,
    draws: int | None = None,
    enough: float = 0.0,
) -> Population:
    """Sample a density from weighed regions.

    With `first` there is one region, whose points are nearly right already and have that proposal.
    `prior` has points spread over the prior. `work` is what a usual run should take; it ends at `most`.
    The number of `draws` follows from that, unless it is given. No better proposal is sought for an
    error below `enough`.
    """
    report, density = density.budget.report, replace(density, budget=density.budget.aside())
    plain = Candidate("moments", partial(fit_plain, density))
    regions, fits = list(regions), [first.candidate if first and first.candidate else plain] * len(regions)
    each = work / (_USUAL_ROUNDS if draws is None else 2) / _SWEEPS / GRADIENT
    count = CHAINS * int(
        np.clip(
            each / (3 * (density.cost + Price.MOVED_COORDINATE * density.dim * min(len(regions), 3))),
            200,
            _MAX_WALKERS,
        )
        // CHAINS
    )
    count = count if draws is None else CHAINS * (draws // _SWEEPS // CHAINS)
    crowd = Crowd(density, _allocate(regions, count, rng))
    mixture = Mixture(
        [r.proposal for r in regions], np.exp([r.log_mass - regions[0].log_mass for r in regions])
    )
    redraw = prior, _to_redraw(density, crowd.x, prior, _differing(regions, crowd.x, rugged))
    origin, spent, bridges, calm = crowd.x.copy(), 0.0, [], 0
    for done in range(_MAX_ROUNDS):
        report("Making our own draws", min(1.0, spent / work))
        before, cost = (
            crowd.x.copy(),
            density.work(count)
            + count * max(r.flow.cost for r in regions)
            + sum(r.flow.overhead for r in regions),
        )
        sweeper = Sweeper(crowd, regions, int(np.clip(each / cost, 2, _MAX_LEAPS)), rng)
        started = density.budget.spent.work
        history = sweeper.record(_SWEEPS, partial(_move, sweeper, mixture, redraw, rng))
        bridges.append(_bridge(density, history, mixture, rng))
        spent += (density.budget.spent.work - started) * cost / density.work(count)
        regions = [replace(region, step=step) for region, step in zip(regions, sweeper.steps, strict=True)]
        progress = _progress(bridges, None if first else origin, before, crowd.x, density)
        calm = calm + 1 if is_settled(progress) else 0
        # Once mass has turned up, the rest of it comes slowly.
        if (
            calm >= (1 if first and not done else 2 + (len(regions) > _MAX_FLOWS))
            or (spent > most and done >= _USUAL_ROUNDS - 2)
            or done == _MAX_ROUNDS - 1
        ):
            break
        rechoose = done in ((2,) if first else (0, 3)) and bridges[-1].mcse > max(
            enough, np.sqrt(_CLOSE / len(history.x))
        )
        regions, fits, mixture = _refit(density, history, regions, fits, mixture, rechoose, rng)
    sample, single = replace(history, chains=CHAINS), len(regions) == 1
    refit = fits[0] if single else Candidate("mixture", partial(_refit_mixture, mixture, fits))
    # A plain normal may do for the walkers, where a closer proposal makes the estimate far more precise.
    fit = cross_fit(density, sample, "auto" if refit is plain and not enough else [refit], rng)
    return Population(sample, fit, tuple(regions), mixture, progress)


def _allocate(regions: Sequence[Region], count: int, rng: np.random.Generator) -> Array:
    """Share walkers out among the regions by their masses."""
    labels = resample(np.array([region.log_mass for region in regions]), count, rng)
    sizes = zip(regions, np.bincount(labels), strict=False)
    x = np.concatenate([r.points.x[np.linspace(0, len(r.points.x) - 1, n).astype(int)] for r, n in sizes])
    # Within one region the order is kept, so that what neighbours have in common shows as autocorrelation.
    return x if len(regions) == 1 else rng.permutation(x)


def _differing(regions: Sequence[Region], x: Array, rugged: Array | None) -> Array:
    """Add to the rugged coordinates those along which some region is far narrower than the whole."""
    narrowest = np.min([region.points.x.std(axis=0) for region in regions], axis=0)
    return np.union1d([] if rugged is None else rugged, np.flatnonzero(x.std(axis=0) > _NARROW * narrowest))


def _to_redraw(density: Density, x: Array, prior: Array, rugged: Array) -> Array:
    """Return the coordinates that are worth redrawing from the prior.

    Where the likelihood levels off, as it does in a neck, the posterior's tail is the prior's.
    """
    small = np.union1d(density.hyper, heavy_tailed(x, limits.SUSPECT_KURTOSIS)).astype(int)
    loose = small[x[:, small].std(axis=0) > _LOOSE * centre_and_scale(prior[:, small])[1]]
    skew = np.abs(stats.skew(x[:, loose])) if len(loose) else loose
    return np.setdiff1d(np.union1d(loose[skew > _SKEWED], rugged), density.discrete).astype(int)


def _labels(mixture: Mixture, x: Array, rng: np.random.Generator) -> Array:
    """Draw each point's region."""
    if len(mixture.components) == 1:
        return np.zeros(len(x), int)
    return (mixture.claims(x) + rng.gumbel(size=(len(mixture.components), len(x)))).argmax(axis=0)


def _move(sweeper: Sweeper, mixture: Mixture, redraw: tuple[Array, Array], rng: np.random.Generator) -> None:
    crowd = sweeper.crowd
    crowd.jump(reaching(_plain(mixture)), rng)
    for _ in range(min(_MAX_REDRAWS, len(redraw[1]) * min(len(mixture.components), 3))):
        crowd.redraw(*redraw, rng)
    if len(mixture.components) == 1:
        return sweeper.sweep(np.zeros(len(crowd.x), int))
    claims, rows = mixture.claims(crowd.x), np.arange(len(crowd.x))
    labels = (claims + rng.gumbel(size=claims.shape)).argmax(axis=0)
    sweeper.sweep(labels, lambda x: mixture.claims(x)[labels, rows] - claims[labels, rows])


def _plain(mixture: Mixture) -> Proposal:
    return mixture.components[0] if len(mixture.components) == 1 else mixture


def _bridge(density: Density, history: Sample, mixture: Mixture, rng: np.random.Generator) -> Bridge:
    proposal = _plain(mixture)
    drawn = np.concatenate([ratios for _, ratios in draw_log_ratios(proposal, density, len(history.x), rng)])
    return solve((history.logp - proposal.logpdf(history.x)).reshape(CHAINS, -1), drawn)


def _enough(count: int, dim: int) -> bool:
    return count >= _SWEEPS * (20 + 2 * min(dim, 20))


def _owners(claims: Array) -> Array:
    """Give each region to a heavier one that claims much of it, or else to itself."""
    totals, shared = claims.sum(axis=1), claims @ claims.T
    owners = np.arange(len(totals))
    order = np.argsort(-totals)
    for place, k in enumerate(order[1:], start=1):
        other = order[shared[k, order[:place]].argmax()]
        owners[k] = owners[other] if shared[k, other] > _SHARED * totals[k] > 1 else k
    return owners


def _refit(
    density: Density,
    history: Sample,
    regions: list[Region],
    fits: list[Candidate],
    mixture: Mixture,
    rechoose: bool,
    rng: np.random.Generator,
) -> tuple[list[Region], list[Candidate], Mixture]:
    """Fit each region anew. One with few points keeps what it had."""
    labels, regions, fits = _labels(mixture, history.x, rng), list(regions), list(fits)
    weights = mixture.weights
    if len(regions) > 1:
        owners = _owners(np.exp(mixture.claims(history.x)))
        kept, owners = np.unique(owners, return_inverse=True)
        labels, weights = owners[labels], np.bincount(owners, weights)
        regions, fits = [regions[k] for k in kept], [fits[k] for k in kept]
    counts = np.bincount(labels, minlength=len(regions))
    for place, k in enumerate(np.argsort(-counts)):
        if not _enough(counts[k], density.dim):
            break
        points = history.take(np.flatnonzero(labels == k))
        if rechoose and place < _MAX_FLOWS and counts[k] > len(labels) / 8:
            best = choose(density, points, "auto", rng).best
            fits[k] = best[0] if best else fits[k]
        proposal = fits[k].fit(Training(points.x, points.gradient))
        flow = proposal if isinstance(proposal, Flow) else region_of(density, points).flow
        regions[k] = replace(regions[k], points=points, flow=flow, proposal=proposal)
    return regions, fits, Mixture([r.proposal for r in regions], counts + 10 * _SWEEPS * weights)


def _refit_mixture(mixture: Mixture, fits: list[Candidate], training: Training) -> Mixture:
    labels = _labels(mixture, training.x, np.random.default_rng(0))
    groups = [np.flatnonzero(labels == k) for k in range(len(fits))]
    components = [
        fit.fit(training.take(rows)) if _enough(len(rows) // 2, training.x.shape[1]) else old
        for rows, fit, old in zip(groups, fits, mixture.components, strict=True)
    ]
    return Mixture(components, np.array([len(rows) for rows in groups]) + len(labels) * mixture.weights)


def _progress(
    bridges: list[Bridge], origin: Array | None, before: Array, after: Array, density: Density
) -> Progress:
    """Measure what the last round changed, and what the walkers still remember of their `origin`."""
    watched = density.continuous if density.dim <= 100 else density.hyper[:64]
    watched = watched if len(watched) else np.arange(min(64, density.dim))
    before, after = before[:, watched], after[:, watched]
    # A stray walker or two must not set the scale on which all the others are judged.
    ends = np.quantile(after, [limits.UNSAMPLED, 1 - limits.UNSAMPLED], axis=0)
    centre, scale = after.clip(*ends).mean(axis=0), 2 * after.clip(*ends).std(axis=0) + 1e-300

    def features(x: Array) -> Array:
        bounded = np.tanh((x - centre) / scale)
        return np.c_[bounded, bounded**2]

    now = features(after)
    change = now - features(before)
    low, high = np.quantile(before, [_EXTREME, 1 - _EXTREME], axis=0)
    beyond, expected = (
        max((after < low).sum(axis=0).max(), (after > high).sum(axis=0).max()),
        _EXTREME * len(after),
    )
    memory = 0.0
    if origin is not None:
        then = features(origin[:, watched])
        both = ((then - then.mean(axis=0)) * now).mean(axis=0) / (then.std(axis=0) * now.std(axis=0) + 1e-12)
        memory = float(both.max())
    first, last = bridges[max(0, len(bridges) - 2)], bridges[-1]
    # A step back toward the round before is noise. Along a trend, the last round is the nearer.
    rise = min(
        last.value - first.value, last.value - np.mean([b.value for b in bridges[-3:-1] or bridges]), key=abs
    )
    return Progress(
        rise=float(rise),
        rise_error=float(np.hypot(first.mcse, last.mcse)),
        drift=float((np.abs(change.mean(axis=0)) / (change.std(axis=0) + 1e-3)).max() * np.sqrt(len(after))),
        spreading=float((beyond - expected) / np.sqrt(2 * expected + 1)),
        memory=memory,
    )
