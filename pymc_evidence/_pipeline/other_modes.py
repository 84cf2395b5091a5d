"""Search a model's posterior for modes that its draws miss, and report how far that looked."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_evidence._core.arrays import Array
from pymc_evidence._core.budget import Calls, Work
from pymc_evidence._core.findings import Findings
from pymc_evidence._inference.diagnostics.coverage import check_scattered, note_search_limits
from pymc_evidence._inference.modes.few_calls import are_few, look_for_modes
from pymc_evidence._inference.modes.known_mass import KnownMass
from pymc_evidence._inference.modes.narrow_modes import narrow_starts
from pymc_evidence._inference.modes.region_masses import MissedMass, missed_mass
from pymc_evidence._inference.modes.search import SearchResult, search_modes
from pymc_evidence._inference.proposals.crossfit import CrossFit
from pymc_evidence._model.reading.formulas import default_formula
from pymc_evidence._model.reparameterisation.posterior import Posterior
from pymc_evidence._pipeline.problem import Problem

_DEEP_SEARCHES = 10  # of up to 512 starts, which then seldom miss a basin that is a thousandth of the prior
_FEWEST_CALLS = 150  # for a search under a cap: a scan of one line, and a start or two
_HINTS = 200  # draws, whose centre and scale stand in for a prior that cannot be drawn from


class OtherModes(NamedTuple):
    """The mass that a sample misses, and the report of the search."""

    missed: MissedMass
    findings: Findings
    is_multimodal: bool  # whether a second mode, covered or not, led to a search in depth


def search_starts(problem: Problem, posterior: Posterior) -> Array:
    """Return points spread over the prior, in the density's coordinates."""
    return posterior.adopt(problem.prior.starts(posterior.thinned_points(_HINTS), problem.rng))


def report_searches(problem: Problem, searches: Sequence[SearchResult]) -> Findings:
    """Report how far some searches looked, and what the last found too scattered to sample."""
    counts = {
        "search_starts": sum(result.starts for result in searches),
        "search_peaks": max(result.modes for result in searches),
        "search_evaluations": sum(result.evaluations for result in searches),
    }
    # `default_model` standardises its flat variables, so starts around zero suit them.
    standardised = formula.improper if (formula := default_formula(problem.source)) else {}
    undrawable = [
        name for name in problem.prior.undrawable(problem.space.variables) if name not in standardised
    ]
    limits_of_search = note_search_limits(counts["search_starts"], undrawable)
    return Findings(diagnostics=counts) + limits_of_search + check_scattered(searches[-1].scattered)


def find_other_modes(problem: Problem, posterior: Posterior, fit: CrossFit, prior: Array) -> OtherModes:
    """Search from `prior`, estimate the mass that the sample misses, and report the search.

    Where there are two modes there are often more, with small basins, as in a sum of bumps or among change
    points. So a posterior that shows a second one is searched again in depth, even if the draws cover both.
    """
    problem.budget.report("Searching for other modes", 0.0)
    density, sample, proposal, rng = posterior.density, posterior.sample, fit.proposals[0], problem.rng
    known, searches = KnownMass.of(density, sample, proposal, rng), list[SearchResult]()
    signs = None
    if are_few(density, calls := max(Calls.SEARCH * density.budget.left, Calls.MIN_ESTIMATE)):
        before = density.budget.spent.evaluations
        room = max(density.budget.spent.limit - before, _FEWEST_CALLS)
        calls = min(max(Calls.FEW_SEARCH * calls, Calls.MIN_ESTIMATE), room)
        signs, starts = look_for_modes(density, sample, known, prior, calls, rng)
        if not len(signs):
            spent = density.budget.spent.evaluations - before
            result = SearchResult((), starts, 1, spent, multimodal_columns=np.zeros(0, int))
            findings = report_searches(problem, [result]) + Findings(diagnostics={"regions": 1})
            return OtherModes(MissedMass(), findings, is_multimodal=False)
    work, thorough = posterior.fit_work, problem.budget.target_mcse is not None
    end = density.budget.spent.work + Work.MULTIMODAL * work
    for share in Work.SEARCH, *[Work.DEEP_SEARCH] * _DEEP_SEARCHES:
        narrow = narrow_starts(density, proposal, Work.NARROW_MODES * work, rng) if thorough else signs
        result = search_modes(
            density, sample, known, prior, density.allowed(share * work, Calls.SEARCH), rng, narrow
        )
        missed = missed_mass(density, sample, proposal, result.regions, rng)
        searches.append(result)
        affordable = density.budget.spent.work < end and not np.isfinite(density.budget.planned_evaluations)
        if missed.matters or not affordable or (len(searches) == 1 and not result.is_multimodal()):
            break
        prior, thorough = search_starts(problem, posterior), False
    counts = Findings(diagnostics={"regions": 1 + len(result.regions)})
    return OtherModes(missed, report_searches(problem, searches) + counts, is_multimodal=len(searches) > 1)
