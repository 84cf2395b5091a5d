"""Look for mass that a sample lacks, starting from the prior.

Lines through the sample show which coordinates make the density rugged. Those, and the ones most
tied to them, are tempered from the prior. Climbs from what that finds, and from the prior itself, lead
to peaks. Peaks that might hold mass get walkers of their own, which weigh them.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import distance

from pymc_evidence._arrays import Array, Density, Sample
from pymc_evidence._budget import GRADIENT
from pymc_evidence.proposals.flow import Flow
from pymc_evidence.proposals.linear import gaussian
from pymc_evidence.sampling.climbing import climb, peak_covariances, peak_scales, with_slopes
from pymc_evidence.sampling.covered import Covered
from pymc_evidence.sampling.regions import Region, region_at, settle
from pymc_evidence.sampling.starts import DIP, scan, small_parts, tempered_starts, with_partners
from pymc_evidence.sampling.tempering import centre_and_scale

MAX_REGIONS = 48
_MAX_CURVED = 100  # above this many coordinates a peak is judged by its height, not by its curvature
_ITERATIONS = 50
_LONG_CLIMB, _RESTARTS = 500, 4
_LEAST_DIP = 0.1  # in log density, between two peaks that count as distinct
_FAINT = np.log(1e-4)


@dataclass(frozen=True)
class Finds:
    """The regions that a search found beyond what was covered, and how much it looked."""

    regions: tuple[Region, ...]
    starts: int
    peaks: int
    evaluations: int
    rugged: Array  # coordinates along which the density has several peaks


def search(
    density: Density,
    sample: Sample,
    covered: Covered | None,
    prior: Array,
    work: float,
    rng: np.random.Generator,
) -> Finds:
    """Find regions beyond what is `covered`, or all of them. `prior` has points spread over the prior."""
    before = density.budget.spent.evaluations
    free, (_, widest) = density.unbounded, centre_and_scale(prior)
    home = sample.take(rng.choice(len(sample.x), min(len(sample.x), 256), replace=False))
    scale = np.where(home.x.std(axis=0) > 0, np.minimum(home.x.std(axis=0), widest), widest)
    base, widest = home.x[np.argsort(-home.logp)[len(home.x) // 8]], np.maximum(widest, 2 * scale)
    scale, widest = scale.clip(1e-100), widest.clip(1e-100, 1e100)
    sloped = with_slopes(free, scale)
    iterations = int(np.clip(work / GRADIENT / sloped.overhead, _ITERATIONS / 2, _ITERATIONS))
    each = max(work / 3 / GRADIENT / iterations, 1.5 * sloped.overhead)
    count = int(np.clip((each - sloped.overhead) / sloped.cost, 8, min(512, max(16, 20_000 // density.dim))))

    rugged, bumps = scan(free, base, prior, work / 8, rng)
    columns = with_partners(sloped, base, rugged, prior, scale)
    tempered = tempered_starts(free, base, columns, prior, count // 2, work / 3, rng)
    # A redrawn part of a draw keeps what the rest has learnt, which matters in a large model.
    redrawn = np.where(small_parts(density, count // 4, rng), rng.choice(prior, count // 4), base)
    starts = np.concatenate([home.x[: max(2, count // 16)], bumps[: count // 4], tempered, redrawn])
    starts = np.concatenate([starts, rng.choice(prior, max(count // 4, count - len(starts)), replace=False)])
    ends, heights = climb(sloped, starts, scale, iterations)
    ends, at_home = density.fold(ends) if density.fold else ends, max(2, count // 16)
    kept = _distinct(free, ends, heights, scale)
    peaks = len(kept)
    flows: list[Flow] = []
    masses = np.empty(0)
    if len(density.continuous) <= _MAX_CURVED:
        kept = kept[_beyond(covered, ends[kept], heights[kept]) | (covered is None or covered.is_vague)]
        if len(kept := kept[: max(4, int(work / 8 / GRADIENT / (sloped.cost * density.dim)))]):
            flows, masses = _by_curvature(sloped, ends[kept], heights[kept], scale, widest)
    else:
        top, kept = int(heights[:at_home].argmax()), kept[_beyond(covered, ends[kept], heights[kept])]
        if covered and len(kept):
            kept = kept[
                _beyond_a_dip(free, ends[kept], ends[top], DIP) | (heights[kept] > heights[top] - _FAINT)
            ]
        kept = kept[: MAX_REGIONS // 4]
        flows = [Flow(x[density.continuous], peak_scales(sloped, x, scale, widest, rng)) for x in ends[kept]]
        masses = heights[kept] - heights[top] + (covered.log_mass if covered else 0.0)
    regions = (
        _fill(density, covered, ends[kept], heights[kept], flows, masses, work / 2, rng) if len(kept) else []
    )
    if regions and covered and covered.is_blind:
        regions = _off_the_ridge(sloped, covered, regions, home.x[:at_home], scale)
    return Finds(tuple(regions), len(starts), peaks, density.budget.spent.evaluations - before, rugged)


def _beyond(covered: Covered | None, x: Array, logp: Array) -> Array:
    return covered.lacks(x, logp) if covered and len(x) else np.ones(len(x), bool)


def _fill(
    density: Density,
    covered: Covered | None,
    peaks: Array,
    heights: Array,
    flows: list[Flow],
    masses: Array,
    work: float,
    rng: np.random.Generator,
) -> list[Region]:
    """Give walkers to the peaks that might matter, and return the regions that prove to be new."""
    floor, wanted = _FAINT + (covered.log_mass if covered else masses.max()), _beyond(covered, peaks, heights)
    for k in np.flatnonzero(~wanted):
        spread = np.zeros(density.dim)
        spread[density.continuous] = flows[k].scale[:, 0]
        wanted[k] = covered is not None and covered.shuns(peaks[k], spread, masses[k])
    order = [k for k in np.argsort(-masses) if masses[k] > floor and wanted[k]]
    most = int(np.clip(work / 1000 / GRADIENT / density.cost, 3, MAX_REGIONS))
    regions = [region_at(density, peaks[k], flows[k], 64, rng) for k in order[:most]]
    regions = settle(density, regions, work, rng) if regions else []

    def is_new(region: Region, covered: Covered) -> bool:
        x = region.points.x
        lacking = covered.lacks(x, region.points.logp).mean() > 0.5
        return region.at_most > floor and (
            lacking or covered.shuns(x.mean(axis=0), x.std(axis=0), region.log_mass)
        )

    return [region for region in regions if covered is None or is_new(region, covered)]


def _off_the_ridge(
    density: Density, covered: Covered, regions: list[Region], draws: Array, scale: Array
) -> list[Region]:
    """Drop the regions that are only small pieces of a ridge which the draws follow.

    Climbs stall on a ridge that no proposal can follow, and any piece of it seems to outweigh the draws.
    A far longer climb leads from such a piece to the same peak as from a draw.
    """
    starts = np.array([region.points.x[region.points.logp.argmax()] for region in regions])
    ends = np.r_[starts, draws]
    # A climb that takes the ridge for a peak gets further from a fresh start.
    for _ in range(_RESTARTS):
        ends = climb(density, ends, scale, _LONG_CLIMB)[0]
    ends, peaks = ends[: len(starts)], ends[len(starts) :]
    nearest = np.nan_to_num(distance.cdist(ends / scale, peaks / scale), nan=1e300).argmin(axis=1)
    apart = _beyond_a_dip(density, ends, peaks[nearest], _LEAST_DIP)
    small = covered.log_mass + covered.gap / 2 + _FAINT
    return [region for region, own in zip(regions, apart, strict=True) if own or region.at_most > small]


def _distinct(density: Density, ends: Array, heights: Array, scale: Array) -> Array:
    """Return one climb for each peak, the highest first. A dip parts each from the next higher one."""
    order = np.argsort(-heights)[: np.isfinite(heights).sum()]
    if len(order) < 2:
        return order
    gaps = np.nan_to_num(distance.cdist(ends[order] / scale, ends[order] / scale), nan=1e300)
    gaps[~np.tri(len(order), k=-1, dtype=bool)] = np.inf
    far = np.flatnonzero(gaps.min(axis=1) > 1e-3)[1:]
    apart = (
        _beyond_a_dip(density, ends[order[far]], ends[order[gaps[far].argmin(axis=1)]], _LEAST_DIP)
        if len(far)
        else far
    )
    return order[np.r_[0, far[apart]]]


def _by_curvature(
    density: Density, peaks: Array, heights: Array, scale: Array, widest: Array
) -> tuple[list[Flow], Array]:
    """Return the normal at each peak, and Laplace's log mass. Along a ridge that errs on the high side."""
    columns = density.continuous
    if not len(columns):
        return [Flow(np.zeros(0), np.zeros(0))] * len(peaks), heights
    covariances = peak_covariances(density, peaks, scale, widest)
    flows = [gaussian(peak[columns], covariance) for peak, covariance in zip(peaks, covariances, strict=True)]
    return flows, heights + 0.5 * np.linalg.slogdet(2 * np.pi * covariances)[1]


def _beyond_a_dip(density: Density, peaks: Array, others: Array, depth: float) -> Array:
    """Tell which peaks have lower ground on the straight way to another."""
    x = others + np.array([0, 0.03, 0.25, 0.5, 0.75, 0.97, 1])[:, None, None] * (peaks - others)
    x[..., density.discrete] = x[..., density.discrete].round()
    logp = density.logp(x.reshape(-1, density.dim)).reshape(len(x), -1)
    return logp.min(axis=0) < np.minimum(logp[0], logp[-1]) - depth
