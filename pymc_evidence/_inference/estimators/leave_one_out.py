"""Pareto smoothed importance sampling (PSIS) of the marginal likelihood without each observation.

The posterior without y_i is the whole one, weighted by w = 1 / p(y_i | theta). So for posterior draws

    log p(y without i) - log p(y) = -log p(y_i | the rest) = log of the mean of w

Where the weights are uneven, the largest are replaced by quantiles of a generalised Pareto fit. Its shape k
then tells whether they have a variance, and so whether the estimate has a standard error.

References
----------
Gelfand, Dey and Chang (1992). Model determination using predictive distributions with implementation via
    sampling-based methods. Bayesian Statistics 4.
Vehtari, Gelman and Gabry (2017). Practical Bayesian model evaluation using leave-one-out cross-validation and
    WAIC. Statistics and Computing 27.
"""

from typing import NamedTuple

import numpy as np

from pymc_evidence._core.arrays import BLOCK, Array
from pymc_evidence._core.compat import psis
from pymc_evidence._core.parallel import chunks, thread_map
from pymc_evidence._core.statistics import ess_of_many
from pymc_evidence._core.weights import log_mean_exp
from pymc_evidence._inference.diagnostics import limits


class LeaveOneOut(NamedTuple):
    """For each observation: the log of its mean weight, the error of that, and the Pareto k.

    That is zero for weights that are nearly equal, and infinite where they cannot be used whatever their
    tail.
    """

    value: Array
    mcse: Array
    pareto_k: Array


def leave_one_out(log_weights: Array) -> LeaveOneOut:
    """Average finite weights, which are given as (chain, draw, observation)."""
    chains, draws, count = log_weights.shape
    blocks = [log_weights[..., columns] for columns in chunks(count, BLOCK // 4 // (chains * draws))]
    value, mcse, relative_ess = np.concatenate(thread_map(_plain_averages, blocks), axis=1)
    pareto_k = np.where(relative_ess > limits.EVEN_RELATIVE_ESS, 0.0, np.inf)
    for column in np.flatnonzero(np.isinf(pareto_k) & (relative_ess > limits.MIN_RELATIVE_ESS)):
        raw = log_weights[..., column].ravel().astype(float)
        smoothed, k = psis(raw)
        # The smallest weight is as it was, and so shows the constant that smoothing took off.
        value[column] = log_mean_exp(smoothed) + (raw - smoothed)[raw.argmin()]
        pareto_k[column] = np.nan_to_num(k)
    return LeaveOneOut(value, mcse, pareto_k)


def _plain_averages(log_weights: Array) -> Array:
    """Return each observation's log mean weight, the error of that, and the weights' relative ESS."""
    top = log_weights.max(axis=(0, 1)).astype(float)
    weights = np.exp(log_weights - top)
    mean, size = weights.mean(axis=(0, 1)), weights[..., 0].size
    value, weights = top + np.log(mean), weights / mean
    variance = weights.var(axis=(0, 1))
    # As in `batched.importance`, the error allows for one more weight like the largest.
    influence = (weights.max(axis=(0, 1)) - 1) / size
    mcse = np.sqrt(variance / ess_of_many(weights) + influence**2)
    return np.array([value, mcse, 1 / (1 + variance)])
