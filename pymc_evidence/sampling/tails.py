"""Fill in the tails that a sampler reached too seldom, without a proposal or a gradient.

Draws from the shoulder of a coordinate are carried into its tail with the other coordinates held. The
ratio of densities weighs them, and so gives the tail's mass. That is exact in expectation, and precise
where the rest of the posterior changes little along the tail, as in a straightened funnel.
"""

from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from pymc_evidence._arrays import Array, Density, Sample
from pymc_evidence._statistics import resample, weight_size
from pymc_evidence.checks import limits

_TAIL, _SHOULDER = 0.06, 0.3  # shares of the draws, counted from the end
_REACHED = 0.998  # the quantile beyond which a few thousand draws say little of a tail
# The coordinates that are looked at and the tails that are filled, which keep the work below a search's.
_MAX_COLUMNS, _MAX_FILLED = 32, 4
_SCREENED, _CARRIED = 96, 2000  # draws for each tail: to tell whether it is lacking, and to weigh it
_FEWEST_SCREENED, _FEWEST_CARRIED = 16, 200  # the same where they are dear


@dataclass(frozen=True)
class Filled:
    """A sample with the share of it that was added, and where the most was."""

    sample: Sample
    share: float = 0.0
    column: int = 0
    points: Array | None = None


def _carry(
    sample: Sample, column: int, side: int, count: int, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """Return rows of the shoulder, their points in the tail, and their log weights less the density."""
    values = side * sample.x[:, column]
    inner, cut = np.quantile(values, [1 - _SHOULDER, 1 - _TAIL])
    shoulder = np.flatnonzero((values >= inner) & (values <= cut))
    rows, width = shoulder[np.linspace(0, len(shoulder) - 1, count).astype(int)], cut - inner + 1e-300
    # The distances are heavy-tailed, with density (1 + d / width)^-2 / width.
    share = (rng.permutation(count) + rng.random(count)) / count
    x = sample.x[rows]
    x[:, column] = side * (cut + width * (1 / (1 - share) - 1))
    return rows, x, np.log(len(shoulder) / len(values)) - 2 * np.log1p(-share) - sample.logp[rows]


def fill_tails(density: Density, sample: Sample, least: float, rng: np.random.Generator) -> Filled:
    """Give small variables' tails the draws that their mass calls for, if over `least` of it is unreached."""
    tails = [(column, side) for column in density.hyper[:_MAX_COLUMNS] for side in (-1, 1)]
    if not tails:
        return Filled(sample)
    beyond, found = _unreached(density, sample, tails, rng), Filled(sample)
    total = density.affordable(_MAX_FILLED * _CARRIED, _FEWEST_CARRIED)
    carried = max(total // _MAX_FILLED, _FEWEST_CARRIED)
    for k in np.argsort(beyond)[::-1][: total // carried]:
        if beyond[k] > least:
            column, side = tails[k]
            new = _fill(density, found.sample, column, side, carried, rng)
            found = replace(
                new if new.share > found.share else found, sample=new.sample, share=found.share + new.share
            )
    return found


def _unreached(
    density: Density, sample: Sample, tails: list[tuple[int, int]], rng: np.random.Generator
) -> list[float]:
    """Return roughly how much more mass than draws each tail has near its end and beyond."""
    count = density.affordable(_SCREENED * len(tails), _FEWEST_SCREENED * len(tails)) // len(tails)
    _, carried, offsets = zip(*(_carry(sample, *tail, count, rng) for tail in tails), strict=True)
    weights = np.exp(density.logp(np.concatenate(carried)).reshape(len(tails), -1) + np.array(offsets))
    found = []
    for (column, side), x, own in zip(tails, carried, weights, strict=True):
        beyond = side * x[:, column] > np.quantile(side * sample.x[:, column], _REACHED)
        found.append(float(np.mean(own * beyond)) - (1 - _REACHED))
    return found


def _fill(
    density: Density, sample: Sample, column: int, side: int, carried: int, rng: np.random.Generator
) -> Filled:
    sources, x, offsets = _carry(sample, column, side, carried, rng)
    log_weights, values = density.logp(x) + offsets, side * sample.x[:, column]
    old = values > np.quantile(values, 1 - _TAIL)
    mass = np.exp(log_weights).mean()
    count = int(len(values) * mass / (mass + 1 - old.mean())) if np.isfinite(mass) else 0
    if count <= old.sum() or weight_size(log_weights) < limits.MIN_WEIGHTS:
        return Filled(sample)
    rows = np.r_[np.flatnonzero(old), rng.choice(np.flatnonzero(~old), count - old.sum(), replace=False)]
    chosen, length = resample(log_weights, count, rng), len(values) // sample.chains
    # A new point goes to the stretch of the chains that it came from, so that folds share little.
    rows, chosen = rows[np.argsort(rows % length)], chosen[np.argsort(sources[chosen] % length)]
    new = Sample.evaluate(density, x[chosen], 1)
    filled = replace(sample, x=sample.x.copy(), logp=sample.logp.copy(), gradient=copy(sample.gradient))
    filled.x[rows], filled.logp[rows] = new.x, new.logp
    if filled.gradient is not None:
        filled.gradient[rows] = new.gradient
    beyond = new.x[side * new.x[:, column] > values.max()]
    return Filled(filled, len(beyond) / len(values), int(column), beyond)
