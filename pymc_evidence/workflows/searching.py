"""The search for mass that a sample lacks, and how much of it there is."""

from dataclasses import dataclass

from pymc_evidence._arrays import Array
from pymc_evidence._budget import Work
from pymc_evidence._findings import Findings
from pymc_evidence.checks import coverage, limits
from pymc_evidence.proposals.crossfit import CrossFit
from pymc_evidence.reading.posterior import Posterior
from pymc_evidence.sampling.covered import Covered
from pymc_evidence.sampling.exploration import share_beyond
from pymc_evidence.sampling.regions import Region
from pymc_evidence.sampling.search import search
from pymc_evidence.workflows.problem import Problem


@dataclass(frozen=True)
class Beyond:
    """The regions that a sample lacks, with their mass over its own, and the report of the search."""

    regions: tuple[Region, ...]
    share: float
    matters: bool  # whether it may be too much to leave unsampled
    findings: Findings


def fit_work(problem: Problem, posterior: Posterior) -> float:
    """Return the work that the fit took, of which each stage may spend a share."""
    return problem.budget.fit_work(posterior.density.cost, posterior.sample.steps, posterior.density.overhead)


def search_starts(problem: Problem, posterior: Posterior) -> Array:
    """Return points spread over the prior, in the density's coordinates."""
    hints = posterior.model_points(slice(None, None, 1 + len(posterior.sample.x) // 200))
    return posterior.adopt(problem.prior.starts(hints, problem.rng))


def reach(problem: Problem, starts: int, peaks: int, evaluations: int) -> Findings:
    """Report how far a search looked."""
    counts = {"search_starts": starts, "search_peaks": peaks, "search_evaluations": evaluations}
    undrawable = problem.prior.undrawable(problem.space.variables)
    return Findings(diagnostics=counts) + coverage.check_reach(starts, undrawable)


def look_beyond(problem: Problem, posterior: Posterior, fit: CrossFit, prior: Array) -> Beyond:
    """Search from `prior`, and weigh what is found against the sample."""
    problem.budget.report("Searching for other modes", 0.0)
    density, sample, proposal, rng = posterior.density, posterior.sample, fit.proposals[0], problem.rng
    covered = Covered.by(density, sample, proposal, rng)
    finds = search(density, sample, covered, prior, Work.SEARCH * fit_work(problem, posterior), rng)
    share, at_most = share_beyond(density, sample, proposal, finds.regions, rng)
    findings = reach(problem, finds.starts, finds.peaks, finds.evaluations)
    findings += Findings(diagnostics={"regions": 1 + len(finds.regions)})
    return Beyond(finds.regions, share, at_most > limits.UNSAMPLED, findings)
