"""A multi-start search for other modes in each member of a batch, which its weights would never show."""

from typing import NamedTuple

import numpy as np

from pymc_evidence._core.arrays import Array
from pymc_evidence._inference.batched.batch import Batch
from pymc_evidence._inference.batched.gaussians import Gaussians
from pymc_evidence._inference.batched.laplace import maximise_from
from pymc_evidence._inference.diagnostics import limits
from pymc_evidence._inference.modes.screening import local_maxima, nearest_neighbours, overdispersed

_NEAREST, _FURTHEST = 3.0, 30.0  # standard deviations from a member's own mode, for the starts around it
_STATIONARY = 0.5  # the length of the gradient along the axes, below which the optimiser has ended at a mode
_SCREENED = 256, 1024  # points for one coordinate and for two: about what a member's estimate takes
_ALL_SCREENED, _MAX_SCREENED = 400_000, 32_768  # few members get more: points for all together, and for each
MAX_MODES = 3  # where a member has more, it may have any number, and is left to the fallback sampler
_POINTS_PER_CANDIDATE, _MAX_CANDIDATES = 32, 64  # so that telling basins apart costs less than the screening
_VALLEY = np.array([0.27, 0.5, 0.81])  # of the way between two points: uneven, to miss evenly spaced modes
_REMOTE = 3
_BETWEEN = np.linspace(0, 1, 12)[1:-1]  # where the line between two modes is tried for a barrier


class SecondaryModes(NamedTuple):
    """Each member's highest other mode."""

    gap: Array  # its log density less that of the member's own mode; minus infinity if none was found
    pairs: Array  # (member, its own mode and that other, coordinate); NaN where there is no such entry


def find_secondary_modes(
    batch: Batch, gaussians: Gaussians, prior: Array, given: Array, count: int, rng: np.random.Generator
) -> SecondaryModes:
    """Maximise from `spread_starts`, and keep the ends that a barrier parts from the member's mode."""
    ends, logp = maximise_from(batch, gaussians, spread_starts(batch, gaussians, prior, given, count, rng))
    own_end, own_logp = ends[:, :1], logp[:, :1]
    is_stationary = np.linalg.norm(gaussians.evaluate(batch, ends)[1], axis=2) < _STATIONARY
    is_high = logp > own_logp - limits.NEGLIGIBLE
    is_away = np.linalg.norm(ends - own_end, axis=2) > _NEAREST
    rows, starts = np.nonzero(is_away & np.isfinite(logp) & (is_stationary | is_high))

    gap, pairs = np.full(len(batch), -np.inf), np.full((len(batch), 2, len(batch.rest) + 1), np.nan)
    if len(rows):
        owners, own, other = batch.take(rows), own_logp[rows, 0], logp[rows, starts]
        x = gaussians.take(rows).at_scores(np.stack([own_end[rows, 0], ends[rows, starts]], axis=1))
        lowest = owners.marginal_logp(x[:, :1] + _BETWEEN[:, None] * (x[:, 1:] - x[:, :1])).min(axis=1)
        has_barrier = lowest < np.minimum(own, other) - limits.MODE_BARRIER
        found = np.flatnonzero(has_barrier & (is_high[rows, starts] | _is_mode(owners, x, other)))
        for k in found[np.argsort(other[found], kind="stable")]:  # the highest is written last
            gap[rows[k]] = other[k] - own[k]
            pairs[rows[k]][:, owners.columns[k]] = x[k]
    return SecondaryModes(gap, pairs[..., :-1])


def spread_starts(
    batch: Batch, gaussians: Gaussians, prior: Array, given: Array, count: int, rng: np.random.Generator
) -> Array:
    """Return scores to start from: each member's centre, `count` random starts, and those that are `given`.

    Half of the random ones are among the points spread over the `prior`, and half around the centre. `given`
    is for all members or by member. A coordinate that is NaN there is put at the member's centre.
    """
    members, dim = gaussians.centre.shape
    from_prior = prior[rng.integers(len(prior), size=(members, count // 2))]
    shared = np.concatenate([from_prior, np.broadcast_to(given, (members, *given.shape[-2:]))], axis=1)
    padded = np.pad(batch.adopt(shared, batch.members), ((0, 0), (0, 0), (0, 1)))
    offsets = np.take_along_axis(padded, batch.columns[:, None], axis=2) - gaussians.centre[:, None]
    radius = _NEAREST * (_FURTHEST / _NEAREST) ** rng.random((members, count // 2, 1))
    starts = [
        np.zeros((members, 1, dim)),
        np.linalg.solve(gaussians.root, np.where(np.isnan(offsets), 0.0, offsets).mT).mT,
        radius * rng.standard_normal((members, count // 2, dim)),
    ]
    return np.concatenate(starts, axis=1) * batch.is_used[:, None]


def screened_starts(batch: Batch, prior: Array, rng: np.random.Generator) -> Array:
    """Return, for each member, the best points of the few highest basins that `modes.screening` shows."""
    dim = prior.shape[1]
    if dim > len(_SCREENED) or batch.nested is not None:
        return np.zeros((len(batch), 0, dim))
    count = int(np.clip(_ALL_SCREENED / len(batch), _SCREENED[dim - 1], _MAX_SCREENED))
    x = overdispersed(prior, count, np.arange(dim), rng)
    neighbours, best = nearest_neighbours(x), []
    for part in batch.parts(len(x)):
        some = batch.take(part)
        logp = local_maxima(some.marginal_logp(np.broadcast_to(x, (len(some), *x.shape))), neighbours)
        highest = np.argsort(-logp, axis=1)[:, : min(count // _POINTS_PER_CANDIDATE, _MAX_CANDIDATES)]
        best.append(_in_separate_basins(some, x[highest], np.take_along_axis(logp, highest, axis=1)))
    return np.concatenate(best)


def _in_separate_basins(batch: Batch, x: Array, logp: Array) -> Array:
    """Keep the highest points that a valley parts from all higher ones: one more than `MAX_MODES`.

    Where screened points lie unevenly, several on one hill are each higher than their nearest neighbours.
    """
    members, kept = np.arange(len(x)), [x[:, 0]]
    for _ in range(MAX_MODES):
        last = kept[-1][:, None, None]
        between = last + _VALLEY[:, None] * (x[:, :, None] - last)
        along = batch.marginal_logp(between.reshape(len(x), -1, x.shape[2])).reshape(between.shape[:3])
        logp = np.where(along.min(axis=2) < logp - limits.MODE_BARRIER, logp, -np.inf)
        kept.append(x[members, logp.argmax(axis=1)])
    return np.stack(kept, axis=1)


def _is_mode(batch: Batch, pairs: Array, logp: Array) -> Array:
    """Tell a mode from a plateau, which seems level only on the member's own short axes."""
    own, other = pairs[:, 0], pairs[:, 1]
    scales = (np.abs(other - own) + 1) / _FURTHEST
    wide = Gaussians(other, scales[..., None] * np.eye(pairs.shape[2]))
    return maximise_from(batch, wide, np.zeros(other.shape)[:, None])[1][:, 0] < logp + limits.MIN_BARRIER


def remote_points(x: Array) -> Array:
    """Return a few draws that are far from the rest and from each other, as those of a minor mode are."""
    scores = (x - np.median(x, axis=0)) / (x.std(axis=0) + 1e-300)
    distances, rows = np.abs(scores).max(axis=1), []
    for _ in range(_REMOTE):
        rows.append(distances.argmax())
        distances = np.minimum(distances, np.abs(scores - scores[rows[-1]]).max(axis=1))
    return x[rows]
