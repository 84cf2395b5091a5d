"""Adaptive importance sampling from the flow of a neighbouring posterior, as on a grid of priors.

The flow is refitted to its own resampled draws while that raises the effective sample size. The estimate then
comes from draws that no fit has seen, so it is unbiased.

References
----------
Cappé and others (2008). Adaptive importance sampling in general mixture classes. Statistics and Computing 18.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_evidence._core.arrays import Array, Density, Sample
from pymc_evidence._core.findings import Estimate
from pymc_evidence._core.weights import (
    kish_ess,
    log_importance_weights,
    log_mean_exp,
    log_mean_mcse,
    relative_weights,
    systematic_resample,
)
from pymc_evidence._inference.bridge.trace import make_trace, running_mean
from pymc_evidence._inference.proposals.base import Fit, Training
from pymc_evidence._inference.proposals.defensive import defensive_draws
from pymc_evidence._inference.proposals.flow import Flow

_BATCH = 2048
_MAX_BATCHES = 12
_REFITS = 3
# Relative ESS: below the first there is too little to fit to, and above the second nothing to gain.
_MIN_TO_REFIT, _MAX_TO_REFIT = 0.02, 0.75
_MIN_GAIN = 1.05  # of the ESS, for a refit to be kept
_TRAINING_ESS = 3000.0
_KEPT_DRAWS = 1024
_NEARLY_ALL = 0.999


@dataclass(frozen=True)
class Reweighted:
    """An estimate, the flow that gave it, and that flow's draws resampled by their weights."""

    estimate: Estimate
    flow: Flow
    sample: Sample
    complete: bool  # whether the density was finite at nearly all the draws


class _Draws(NamedTuple):
    x: Array
    logp: Array
    log_weights: Array

    def extended(self, more: "_Draws") -> "_Draws":
        return _Draws(*map(np.concatenate, zip(self, more, strict=True)))


def reweighted_importance(density: Density, flow: Flow, fit: Fit, rng: np.random.Generator) -> Reweighted:
    """Adapt a flow to a density, and estimate the density's log integral."""
    draws = _draw(density, flow, 1, rng)
    for _ in range(_REFITS):
        relative_ess = kish_ess(draws.log_weights) / _BATCH
        if not _MIN_TO_REFIT < relative_ess < _MAX_TO_REFIT:
            break
        batches = int(min(_TRAINING_ESS / relative_ess / _BATCH, _MAX_BATCHES))
        training = draws.extended(_draw(density, flow, batches, rng))
        rows = systematic_resample(training.log_weights, 2 * int(_TRAINING_ESS), rng)
        if not isinstance(refitted := fit(Training(training.x[rows], None, training.logp[rows])), Flow):
            break
        trial = _draw(density, refitted, 1, rng)
        if kish_ess(trial.log_weights) < _MIN_GAIN * relative_ess * _BATCH:
            break
        flow, draws = refitted, trial

    variance = float(np.nan_to_num(relative_weights(draws.log_weights).var(), nan=np.inf))
    if batches := int(np.clip(variance / density.budget.target(density.dim) ** 2 / _BATCH, 0, _MAX_BATCHES)):
        draws = draws.extended(_draw(density, flow, batches, rng))
    x, logp, log_weights = draws
    value = log_mean_exp(log_weights)
    estimate = Estimate(
        value=value,
        mcse=log_mean_mcse(log_weights),
        diagnostics={"proposal": "carried", "proposal_draws": len(log_weights)},
        trace=make_trace(None, log_weights - value, running_mean(log_weights)),
        targeted=True,
    ).with_weights(log_weights, "importance weights", "")
    rows = systematic_resample(np.nan_to_num(log_weights), _KEPT_DRAWS, rng)
    sample = Sample(x=x[rows], chains=1, logp=logp[rows])
    return Reweighted(estimate, flow, sample, bool(np.isfinite(logp).mean() > _NEARLY_ALL))


def _draw(density: Density, flow: Flow, batches: int, rng: np.random.Generator) -> _Draws:
    count = batches * _BATCH
    x, logpdf = defensive_draws(flow, rng.standard_normal((count, flow.dim)), rng.random(count))
    logp = density.logp(x)
    return _Draws(x, logp, log_importance_weights(logp, logpdf))
