"""The checks that every plain average of weights has to pass."""

import numpy as np

from pymc_evidence._arrays import Array, Estimate
from pymc_evidence._statistics import pareto_k, weight_size
from pymc_evidence._warnings import HeavyTailWarning, OverlapWarning
from pymc_evidence.estimators.equation import MAX_MCSE

MAX_PARETO_K = 0.7
MIN_WEIGHTS = 50.0


def check_weights(estimate: Estimate, log_weights: Array, what: str, remedy: str) -> None:
    """Record the Pareto k and effective number of the weights, and warn if a few dominate."""
    k, size = pareto_k(log_weights.ravel()), weight_size(log_weights)
    estimate.diagnostics.update(pareto_k=k, effective_weights=size)
    # Among nearly equal weights, the shape of the tail says little about the error.
    heavy = k > MAX_PARETO_K and size < log_weights.size / 2
    if heavy or size < min(MIN_WEIGHTS, log_weights.size / 4) or not estimate.mcse <= MAX_MCSE:
        estimate.warnings.append(
            HeavyTailWarning(
                f"A few {what} dominate the average: Pareto k is {k:.2f} (limit {MAX_PARETO_K}), and "
                f"{size:.0f} of {log_weights.size} count in effect. The estimate and its error cannot be "
                f"trusted. {remedy}"
            )
        )


def check_against(estimate: Estimate, reference: Estimate, remedy: str) -> None:
    """Warn if a bridge, which needs only that the samples overlap, tells another story."""
    gap = abs(estimate.value - reference.value)
    if reference.warnings:
        estimate.warnings += reference.warnings
    elif gap > 4 * np.hypot(estimate.mcse, reference.mcse) + 1e-4:
        estimate.warnings.append(
            OverlapWarning(
                f"Bridge sampling on the same draws differs by {gap:.2g}, more than the errors allow, so "
                f"this average has missed a region that matters. {remedy}"
            )
        )
