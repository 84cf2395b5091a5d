"""Whether a population, a sample of our own, has settled."""

from dataclasses import dataclass

from pymc_evidence._findings import Findings
from pymc_evidence._warnings import ConvergenceWarning
from pymc_evidence.checks import limits
from pymc_evidence.checks.missed import check_filled


@dataclass(frozen=True)
class Progress:
    """What the last round of moves changed."""

    rise: float  # of the log integral
    rise_error: float
    drift: float  # of any coordinate's centre or spread, in standard errors
    spreading: float  # of walkers beyond the earlier extremes, in standard errors
    memory: float


def is_settled(progress: Progress) -> bool:
    """Tell whether more rounds would change nothing."""
    return bool(
        abs(progress.rise) <= limits.MAX_RISE * progress.rise_error + 1e-6
        and progress.drift <= limits.MAX_DRIFT
        and progress.spreading <= limits.MAX_SPREADING
        and progress.memory <= limits.MAX_MEMORY
    )


def check_population(progress: Progress, in_tails: float = 0.0) -> Findings:
    """Judge our own draws. `in_tails` is the share that they found beyond the draws that they began from."""
    if is_settled(progress):
        return check_filled(in_tails)
    sign = "did not mix" if progress.memory > limits.MAX_MEMORY else "were still finding more of it"
    warning = ConvergenceWarning(
        f"Our own draws of the posterior {sign} when their budget ended, so mass may be missing. "
        "Reparameterise the model, or identify it with constraints; or set `target_mcse`, which raises the "
        "budget."
    )
    return check_filled(in_tails) + Findings(warnings=(warning,))
