"""Line scans: the conditional log density of single coordinates, through one draw and across their prior.

A *barrier* on such a line is a point with higher ones on both sides. It shows that the coordinate is
multimodal.
"""

import numpy as np

from pymc_evidence._core.arrays import BLOCK, Array
from pymc_evidence._core.parallel import chunks
from pymc_evidence._inference.diagnostics import limits
from pymc_evidence._inference.modes.effort import LINE_POINTS
from pymc_evidence._inference.modes.search_space import SearchSpace

_INFINITE_BARRIER = 1e6  # stands for a point with no density at all
_MAX_LINES = 512  # once the entries of a large variable have proved multimodal
_FINE_POINTS = 192  # on a line that is integrated


def scan_lines(
    space: SearchSpace, prior: Array, lines: int, rng: np.random.Generator, most: int = _MAX_LINES
) -> tuple[Array, Array]:
    """Return the multimodal coordinates, and points at their other local maxima; both the best first.

    So many `lines` are scanned, and up to `most` if one of them is multimodal.
    """
    density, anchor = space.density, space.anchor
    others = rng.permutation(np.setdiff1d(np.arange(density.dim), density.hyper))
    columns = np.r_[rng.permutation(density.hyper), others][:most].astype(int)
    values = _grid(prior[:, columns], anchor[columns], rng)
    is_discrete = np.isin(columns, density.discrete)
    values[is_discrete] = values[is_discrete].round()
    logp = _along_lines(space, columns[:lines], values[:lines])

    # What holds of one entry of a variable may hold of all, and any of them may hide the most.
    first_found = columns[:lines][_barriers(logp).max(axis=1) > limits.MODE_BARRIER]
    if len(columns) > lines and len(np.setdiff1d(first_found, np.r_[density.hyper, density.discrete])):
        logp = np.r_[logp, _along_lines(space, columns[lines:], values[lines:])]
    columns, values = columns[: len(logp)], values[: len(logp)]

    barrier = _barriers(logp).max(axis=1)
    is_multimodal = barrier > limits.MODE_BARRIER
    is_other_maximum = _is_local_maximum(logp) & is_multimodal[:, None] & (values != anchor[columns, None])
    best = np.argsort(-logp[is_other_maximum])[:_MAX_LINES]
    line_of = np.nonzero(is_other_maximum)[0][best]
    maxima = np.tile(anchor, (len(best), 1))
    maxima[np.arange(len(best)), columns[line_of]] = values[is_other_maximum][best]
    return columns[np.argsort(-barrier)[: is_multimodal.sum()]], maxima


def scattered_mass(space: SearchSpace, columns: Array, prior: Array, draws: Array) -> float:
    """Add up the shares of some lines' mass that lie beyond a barrier, if the draws are too seldom there."""
    low, high = np.quantile(prior[:, columns], [limits.EXTREME, 1 - limits.EXTREME], axis=0)
    near = np.quantile(space.x[:, columns], np.linspace(0, 1, LINE_POINTS), axis=0)
    values = np.sort(np.vstack([np.linspace(low, high, _FINE_POINTS), near]).T)
    logp = _along_lines(space, columns, values)
    masses = np.exp(logp - logp.max(axis=1, keepdims=True)) * np.gradient(values, axis=1)

    is_barrier, is_left = _barriers(logp) > limits.MODE_BARRIER, values < space.anchor[columns, None]
    left = np.where(is_barrier & is_left, values, -np.inf).max(axis=1)
    right = np.where(is_barrier & ~is_left, values, np.inf).min(axis=1)
    is_beyond = (values < left[:, None]) | (values > right[:, None])
    expected = np.nan_to_num((masses * is_beyond).sum(axis=1) / masses.sum(axis=1))
    observed = ((draws[:, columns] < left) | (draws[:, columns] > right)).mean(axis=0)

    # A mode that is well visited must not hide the many that are not.
    counted = (expected > limits.UNDERREPRESENTED * observed) | (expected < limits.MAX_MISSED_SHARE)
    expected, observed = expected[counted].sum(), observed[counted].sum()
    return float(expected - observed) if expected > limits.UNDERREPRESENTED * observed else 0.0


def _grid(prior: Array, anchor: Array, rng: np.random.Generator) -> Array:
    """Return each line's values: the anchor's, quantiles of the prior, and the middle of their widest gap."""
    shares = (np.arange(LINE_POINTS - 1) + rng.random()) / (LINE_POINTS - 1)
    values = np.sort(np.vstack([np.quantile(prior, shares, axis=0, method="nearest"), anchor]).T)
    # A prior with two modes has no quantile between them.
    lines, widest = np.arange(len(values)), np.diff(values).argmax(axis=1)
    return np.sort(np.c_[values, (values[lines, widest] + values[lines, widest + 1]) / 2])


def _along_lines(space: SearchSpace, columns: Array, values: Array) -> Array:
    """Return the log density at the anchor, with each of some coordinates in turn at its row of values."""
    dim, logp = space.density.dim, []
    for part in chunks(len(columns), BLOCK // (values.shape[1] * dim)):
        x = np.tile(space.anchor, (*values[part].shape, 1))
        x[np.arange(len(x)), :, columns[part]] = values[part]
        logp.append(space.density.logp(x.reshape(-1, dim)))
    return np.concatenate(logp).reshape(values.shape)


def _barriers(logp: Array) -> Array:
    """Return how far each point of each line lies below higher points on both sides."""
    highest_left = np.maximum.accumulate(logp, axis=1)
    highest_right = np.maximum.accumulate(logp[:, ::-1], axis=1)[:, ::-1]
    return np.nan_to_num(np.minimum(highest_left, highest_right) - logp, posinf=_INFINITE_BARRIER)


def _is_local_maximum(logp: Array) -> Array:
    padded = np.pad(logp, ((0, 0), (1, 1)), constant_values=-np.inf)
    return (logp > padded[:, :-2]) & (logp >= padded[:, 2:])
