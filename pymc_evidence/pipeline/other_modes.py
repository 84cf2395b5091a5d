"""Search a model's posterior for modes that its draws lack, and report how far that looked."""

from dataclasses import dataclass

from pymc_evidence._arrays import Array
from pymc_evidence._budget import Work
from pymc_evidence._findings import Findings
from pymc_evidence.checks import limits
from pymc_evidence.checks.missed import check_reach
from pymc_evidence.coordinates.posterior import Posterior
from pymc_evidence.pipeline.problem import Problem
from pymc_evidence.proposals.crossfit import CrossFit
from pymc_evidence.sampling.regions import Region
from pymc_evidence.search.known import KnownMass
from pymc_evidence.search.survey import search
from pymc_evidence.search.weighing import share_beyond

_HINTS = 200  # draws, whose centre and scale stand in for a prior that cannot be drawn from


@dataclass(frozen=True)
class OtherModes:
    """The regions that a sample lacks, with their mass over its own, and the report of the search."""

    regions: tuple[Region, ...]
    share: float
    matter: bool  # whether they may hold too much to leave unsampled
    findings: Findings


def search_starts(problem: Problem, posterior: Posterior) -> Array:
    """Return points spread over the prior, in the density's coordinates."""
    return posterior.adopt(problem.prior.starts(posterior.thinned_points(_HINTS), problem.rng))


def report_search(problem: Problem, starts: int, peaks: int, evaluations: int) -> Findings:
    """Report how far a search looked."""
    counts = {"search_starts": starts, "search_peaks": peaks, "search_evaluations": evaluations}
    return Findings(diagnostics=counts) + check_reach(
        starts, problem.prior.undrawable(problem.space.variables)
    )


def find_other_modes(problem: Problem, posterior: Posterior, fit: CrossFit, prior: Array) -> OtherModes:
    """Search from `prior`, and weigh what is found against the sample."""
    problem.budget.report("Searching for other modes", 0.0)
    density, sample, proposal, rng = posterior.density, posterior.sample, fit.proposals[0], problem.rng
    known = KnownMass.of(density, sample, proposal, rng)
    finds = search(density, sample, known, prior, Work.SEARCH * posterior.fit_work, rng)
    share, at_most = share_beyond(density, sample, proposal, finds.regions, rng)
    findings = report_search(problem, finds.starts, finds.peaks, finds.evaluations)
    findings += Findings(diagnostics={"regions": 1 + len(finds.regions)})
    return OtherModes(finds.regions, share, at_most > limits.UNSAMPLED, findings)
