"""The one place that adds up the error, and the one that says whether a number can be trusted."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from pymc_evidence._budget import Budget
from pymc_evidence._findings import MORE_DRAWS, Allowance, Estimate, Findings
from pymc_evidence._warnings import EvidenceWarning, PrecisionWarning, UnreliableEvidenceWarning
from pymc_evidence.checks.estimates import check_estimate

# More of the user's draws would not help a result that does not rest on them.
_MORE_OWN_DRAWS = "It rests on draws of our own. To have more of them made, set `target_mcse`."
_NO_MORE_OWN_DRAWS = "It rests on as many draws of our own as the budget allows. Reparameterise the model."


@dataclass(frozen=True)
class Verdict:
    """A corrected value with its whole error, and all that was found on the way."""

    value: float
    mcse: float
    reliable: bool
    findings: Findings


def is_reliable(warnings: Iterable[EvidenceWarning]) -> bool:
    """Tell whether none of the warnings puts the number in doubt."""
    return not any(isinstance(warning, UnreliableEvidenceWarning) for warning in warnings)


def total_error(estimate: Estimate, findings: Findings) -> float:
    """Add up an estimate's own error and all the allowances."""
    return float(np.linalg.norm([estimate.mcse, *(part.on(estimate) for part in findings.allowances)]))


def judge(estimate: Estimate, findings: Findings, budget: Budget, dim: int) -> Verdict:
    """Check an estimate, and join it with what the other stages found."""
    errors = [Allowance(estimate.mcse, estimate.remedy or ""), *findings.allowances]
    mcse = total_error(estimate, findings)
    own_draws = "own_draws" in findings.diagnostics
    findings += Findings(
        warnings=check_estimate(estimate, own_draws),
        notes=estimate.notes,
        diagnostics=estimate.diagnostics,
    )
    if estimate.remedy and not budget.proposal_draws:
        remedy = max(errors, key=lambda part: part.on(estimate)).remedy
        if own_draws and remedy == MORE_DRAWS:
            remedy = _NO_MORE_OWN_DRAWS if budget.target_mcse else _MORE_OWN_DRAWS
        findings += _precision(mcse, remedy, budget, dim)
    value = float(estimate.value + sum(findings.corrections.values()))
    return Verdict(value, mcse, is_reliable(findings.warnings), findings)


def _precision(mcse: float, remedy: str, budget: Budget, dim: int) -> Findings:
    target = budget.target(dim)
    reached = Findings(diagnostics={"target_mcse": target, "target_reached": bool(mcse <= target)})
    if mcse <= target:
        return reached
    advice = f"Stopped at mcse {mcse:.2g}, short of the target {target:.2g}. {remedy}"
    return reached + (
        Findings(warnings=(PrecisionWarning(advice),)) if budget.target_mcse else Findings(notes=(advice,))
    )
