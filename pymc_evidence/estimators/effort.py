"""How hard an estimator tries. Work is counted and never timed, so a seed always gives one result."""

from dataclasses import dataclass

import numpy as np

from pymc_evidence._arrays import Estimate, Sample
from pymc_evidence._warnings import PrecisionWarning

MORE_DRAWS = "More posterior draws would help most."
LARGER_BUDGET = "A larger budget would help most: raise `max_evaluations`."

# In the rough nanoseconds of `Density.cost`.
_NEGLIGIBLE_WORK = 1.5e8
_DEFAULT_WORK = 2e9


@dataclass(frozen=True)
class Effort:
    """What the user asked for; None leaves the choice to us."""

    target_mcse: float | None = None
    proposal_draws: int | None = None
    max_evaluations: int | None = None

    def target(self, dim: int) -> float:
        """Return the standard error to aim for."""
        return self.target_mcse or max(0.005, 0.0005 * float(np.sqrt(dim)))

    def first_draws(self, cost: float) -> int:
        """Return the number of proposal draws to start with; more where they cost next to nothing."""
        wanted = int(np.clip(_NEGLIGIBLE_WORK / cost, 2048, 32_768))
        return self.proposal_draws or min(wanted, self.max_evaluations or wanted)

    def budget(self, cost: float, sample: Sample | None = None, struggling: bool = False) -> int:
        """Return the most log density evaluations to spend on proposal draws and annealing."""
        if fixed := self.proposal_draws or self.max_evaluations:
            return fixed
        if sample is not None and sample.suspect:
            return self.first_draws(cost)
        usual = max(8192, min(_DEFAULT_WORK / cost, 500_000), 0.15 * (sample.sampler_steps if sample else 0))
        return int(usual * (10 if self.target_mcse else 4 if struggling else 1))

    def judge(self, estimate: Estimate, dim: int) -> None:
        """Record whether the target was met, and if not, what would help."""
        if self.proposal_draws or estimate.remedy is None:
            return
        target = self.target(dim)
        estimate.diagnostics.update(target_mcse=target, target_reached=bool(estimate.mcse <= target))
        if estimate.mcse <= target:
            return
        advice = f"Stopped at mcse {estimate.mcse:.2g}, short of the target {target:.2g}. {estimate.remedy}"
        if self.target_mcse:
            estimate.warnings.append(PrecisionWarning(advice))
        else:
            estimate.notes.append(advice)
