"""Harmonic means: Gelfand and Dey's, and Newton and Raftery's."""

from dataclasses import replace

import numpy as np

from pymc_evidence._arrays import Array, Density, Estimate, Report, Sample, silent
from pymc_evidence._statistics import log_mean_exp, relative_terms, variance_of_mean
from pymc_evidence._warnings import HeavyTailWarning
from pymc_evidence.estimators.averages import check_against, check_weights
from pymc_evidence.estimators.bridge import TwoSamples
from pymc_evidence.estimators.equation import make_trace, running_mean
from pymc_evidence.proposals.bounded import Ball
from pymc_evidence.proposals.flow import Flow
from pymc_evidence.proposals.selection import CrossFit

_REMEDY = 'Use method="bridge", or a proposal with lighter tails.'
_BALL_MASS = 0.98
_SUPPORT_DRAWS = 4096


def bounded(fit: CrossFit) -> CrossFit:
    """Cut the tails off fitted flows, so that the terms are bounded and their variance finite."""
    if not all(isinstance(p, Flow) for p in fit.proposals):
        return fit
    balls: list = [Ball(p, _BALL_MASS) for p in fit.proposals if isinstance(p, Flow)]
    return replace(fit, name=f"truncated {fit.name}", proposals=balls)


def _harmonic(log_ratios: Array, inflation: float = 1.0) -> Estimate:
    value = -log_mean_exp(-log_ratios)
    mcse = np.sqrt(inflation * variance_of_mean(relative_terms(-log_ratios)))
    trace = make_trace(log_ratios - value, None, -running_mean(-log_ratios))
    return Estimate(value=value, mcse=float(mcse), trace=trace)


def gelfand_dey(
    density: Density, sample: Sample, fit: CrossFit, rng: np.random.Generator, report: Report = silent
) -> Estimate:
    """Invert the mean of proposal / posterior over the posterior draws."""
    samples = TwoSamples(density, sample, fit, rng)
    bridge = samples.extend(_SUPPORT_DRAWS, report)
    estimate = _harmonic(bridge.at_draws, 2.0 if fit.mutual else 1.0)
    # The identity needs a density that lies within the support, so renormalise it to the support.
    inside = np.isfinite(bridge.at_proposals).mean()
    estimate.value += float(np.log(inside))
    estimate.mcse = float(np.sqrt(estimate.mcse**2 + (1 - inside) / (inside * _SUPPORT_DRAWS)))
    estimate.diagnostics["proposal"] = fit.name
    centred = bridge.at_draws - estimate.value, bridge.at_proposals - estimate.value
    estimate.trace = make_trace(*centred, np.array(estimate.trace["running"]))
    check_weights(estimate, -bridge.at_draws, "terms of the harmonic mean", _REMEDY)
    check_against(estimate, samples.estimate(bridge), _REMEDY)
    return estimate


def newton_raftery(log_likelihood: Array) -> Estimate:
    """Return the harmonic mean of the likelihood over (chain, draw) posterior draws."""
    estimate = _harmonic(log_likelihood)
    estimate.diagnostics["proposal"], estimate.prior_is_normalised = "prior", True
    estimate.warnings.append(
        HeavyTailWarning(
            "Newton and Raftery's harmonic mean usually has infinite variance and overstates the evidence, "
            'whatever its standard error says. It is here for comparison only: report method="bridge".'
        )
    )
    return estimate
