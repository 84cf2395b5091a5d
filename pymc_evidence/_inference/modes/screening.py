"""Starts for an optimiser from many points at once, by topographical global optimisation.

A point that is higher than all of its nearest neighbours lies in the basin of a mode of its own. In a few
dimensions, a few thousand points leave no basin out that holds a thousandth of the prior. Where Törn and
Viitanen spread the points over a box, we use Halton points under the prior and far into its tails.

References
----------
Törn and Viitanen (1992). Topographical global optimization. Recent Advances in Global Optimization, Princeton
    University Press.
"""

import numpy as np
from scipy import spatial
from scipy.stats import qmc

from pymc_evidence._core.arrays import Array
from pymc_evidence._core.statistics import centre_and_scale

FEW_COORDINATES = 3  # up to so many, the points lie close enough together to screen every model
# Data under a heavy-tailed likelihood can hold a mode against a prior that is dozens of standard deviations
# away.
_REACH = 100.0  # in standard deviations
# Neighbours for each coordinate. With fewer, many points on a mere incline are higher than all of theirs.
_NEIGHBOURS = 4


def independent_like(prior: Array, count: int, rng: np.random.Generator) -> Array:
    """Return quasi-random points, each of whose coordinates follows that of some draws of the `prior`."""
    return _quantiles(prior, qmc.Halton(prior.shape[1], rng=rng).random(count))


def overdispersed(prior: Array, count: int, continuous: Array, rng: np.random.Generator) -> Array:
    """Return such points, with each subset of a few `continuous` coordinates far out in an equal share.

    Far values are evenly spread in the inverse hyperbolic sine of their standard scores.
    """
    shares = qmc.Halton(prior.shape[1], rng=rng).random(count)
    centre, scale = centre_and_scale(prior)
    subsets, far = np.arange(count) * 2 ** len(continuous) // count, np.zeros(shares.shape, bool)
    far[:, continuous] = subsets[:, None] >> np.arange(len(continuous)) & 1
    remote = centre + scale * np.sinh(np.arcsinh(_REACH) * (2 * shares - 1))
    return np.where(far, remote, _quantiles(prior, shares))


def _quantiles(prior: Array, shares: Array) -> Array:
    ranks, ranked = np.linspace(0, 1, len(prior)), np.sort(prior, axis=0)
    return np.array([np.interp(u, ranks, v) for u, v in zip(shares.T, ranked.T, strict=True)]).T


def nearest_neighbours(x: Array) -> Array:
    """Return the rows of each point's nearest neighbours, on a scale that draws the far points in."""
    centre, scale = centre_and_scale(x)
    scores = np.arcsinh(np.nan_to_num((x - centre) / scale))
    return spatial.KDTree(scores).query(scores, 1 + _NEIGHBOURS * x.shape[1])[1]


def local_maxima(logp: Array, neighbours: Array) -> Array:
    """Return log densities by (..., point), with minus infinity where a neighbour's is higher."""
    highest = np.ones(logp.shape, bool)
    for rows in neighbours.T:
        highest &= logp >= logp[..., rows]
    return np.where(highest, logp, -np.inf)
