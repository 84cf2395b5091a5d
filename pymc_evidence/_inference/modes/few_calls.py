"""A search for modes where the calls are too few for the usual one, as without gradients in many dimensions.

It only asks whether there is a sign of another mode. Its starts are the other maxima of line scans, images
under approximate symmetries, and the best of some points of the prior. From the best few, a few Newton steps
are taken with the draws' own covariance, of which one would reach a mode of the same shape.
"""

from typing import NamedTuple

import numpy as np

from pymc_evidence._core.arrays import Array, Density, Sample
from pymc_evidence._inference.diagnostics import limits
from pymc_evidence._inference.modes.effort import LINE_POINTS
from pymc_evidence._inference.modes.known_mass import KnownMass
from pymc_evidence._inference.modes.line_scans import scan_lines
from pymc_evidence._inference.modes.local_modes import has_barrier
from pymc_evidence._inference.modes.search_space import SearchSpace
from pymc_evidence._inference.optimisation.lbfgs import with_gradient
from pymc_evidence._inference.proposals.linear import matched_covariance

_USUAL_GRADIENTS = 400  # of the least search of the usual kind, with its Hessians
_LINES, _SCREENING, _OPTIMISER = 0.3, 0.1, 0.5  # shares of the calls
_STEPS = 4
_LENGTHS = np.array([1.0, 0.3, 0.1, 0.03])  # of a Newton step, which are tried along it


class Signs(NamedTuple):
    """Points that may lie in a mode which the draws miss, and how many starts were optimised."""

    x: Array
    starts: int


def are_few(density: Density, calls: float) -> bool:
    """Tell whether so many calls are too few for the usual search."""
    return calls < _USUAL_GRADIENTS * (1 if density.gradient_fn else 1 + len(density.continuous))


def look_for_modes(
    density: Density, sample: Sample, known: KnownMass, prior: Array, calls: float, rng: np.random.Generator
) -> Signs:
    """Return the points that are about as high as the draws, beyond a barrier, and missed by the proposal."""
    space = SearchSpace.of(density, sample, prior, rng)
    whole, anchor = space.density, space.anchor
    lines = max(1, int(_LINES * calls / LINE_POINTS))
    line_maxima = scan_lines(space, prior, lines, rng, most=lines)[1]
    starts = [line_maxima[: int(_SCREENING * calls)], rng.choice(prior, int(_SCREENING * calls))]
    if (symmetries := density.approximate_symmetries) is not None:
        which = np.arange(min(symmetries.count, int(_SCREENING * calls)))
        starts.append(symmetries.apply(np.tile(anchor, (len(which), 1)), which)[0])
    x = np.concatenate(starts)
    logp = whole.logp(x)
    # A start that the proposal accounts for would only lead back to the draws.
    is_away = known.misses(density.map_to_domain(x), logp)
    x, logp = x[is_away], logp[is_away]

    differentiable = with_gradient(whole, space.scale)
    count = max(1, int(_OPTIMISER * calls / _STEPS / (differentiable.calls_per_gradient + len(_LENGTHS))))
    # The best lie near the draws, so half of the starts are taken at random.
    order = np.argsort(-logp)
    chosen = np.r_[order[: (count + 1) // 2], rng.permutation(order[(count + 1) // 2 :])[: count // 2]]
    if len(chosen):
        x[chosen], logp[chosen] = _newton(differentiable, sample, x[chosen], logp[chosen])
    x = density.map_to_domain(x)
    is_high = logp > np.quantile(sample.logp, limits.EXTREME) - limits.NEGLIGIBLE
    rows = np.flatnonzero(is_high & known.misses(x, logp))
    rows = rows[np.argsort(-logp[rows])[:count]]
    is_apart = has_barrier(whole, x[rows], anchor, limits.MODE_BARRIER) if len(rows) else np.zeros(0, bool)
    return Signs(x[rows[is_apart]], len(chosen))


def _newton(density: Density, sample: Sample, x: Array, logp: Array) -> tuple[Array, Array]:
    """Step along C g, for the draws' covariance C and the gradient g, by the best of a few lengths."""
    columns = density.continuous
    draws = sample.x[:, columns]
    covariance = matched_covariance((draws - draws.mean(axis=0)).T, None)
    for _ in range(_STEPS):
        direction = np.zeros(x.shape)
        direction[:, columns] = density.logp_and_gradient(x)[1][:, columns] @ covariance
        tried = x[:, None] + _LENGTHS[:, None] * direction[:, None]
        values = density.logp(tried.reshape(-1, density.dim)).reshape(len(x), -1)
        best = np.arange(len(x)), values.argmax(axis=1)
        is_better = values[best] > logp
        x, logp = np.where(is_better[:, None], tried[best], x), np.maximum(logp, values[best])
    return x, logp
