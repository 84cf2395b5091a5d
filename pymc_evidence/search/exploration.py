"""Sample a density without good draws: search and sample, until a fresh search finds nothing."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_evidence._arrays import Array, Density, Sample
from pymc_evidence._budget import Work
from pymc_evidence._findings import Findings
from pymc_evidence.checks import limits
from pymc_evidence.checks.missed import check_unsampled
from pymc_evidence.sampling.effort import PopulationEffort
from pymc_evidence.sampling.moves import differences
from pymc_evidence.sampling.population import Population, populate
from pymc_evidence.sampling.regions import Region
from pymc_evidence.search.known import KnownMass
from pymc_evidence.search.survey import search
from pymc_evidence.search.weighing import fill_and_weigh, merge, share_beyond, weigh

_MAX_CYCLES = 4
_PATIENCE = 5  # times the usual work
_POPULATION_SHARE = 0.6  # of the usual work, which leaves room for the searches
_LEAST_SHARE = 0.5  # of it, that a population may still take after the end
_BRIEF_ERROR = 2  # in targets: a round's bridge has far fewer proposal draws than the final one
_AROUND, _WIDENING = 4, 1.5  # one start in so many more, this many differences away from our draws
_TOO_MANY = (
    "Each fresh search found more, so there are too many modes. Narrow the priors, or add constraints."
)


@dataclass(frozen=True)
class Exploration:
    """Our draws, what the last search says of them, and the totals of all the searches."""

    population: Population
    findings: Findings
    starts: int
    peaks: int
    evaluations: int


def explore(
    density: Density,
    rough: Sample,
    regions: Sequence[Region],
    prior: Array,
    fit_work: float,
    rng: np.random.Generator,
    patient: bool = False,
    brief: bool = False,
) -> Exploration:
    """Sample from some rough draws, regions to start in, and points spread over the prior.

    A `patient` run, like one with a target, may go on for longer if it has not settled. A `brief` one
    is content with a plain proposal that meets the target, and with one search if that finds one region.
    """
    budget, search_work, usual = density.budget, Work.DEEP_SEARCH * fit_work, Work.RESCUE * fit_work
    end = budget.spent.work + usual * (_PATIENCE if patient or budget.target_mcse else 1)
    enough = _BRIEF_ERROR * budget.target(density.dim) if brief else 0.0

    budget.report("Searching for other modes", 0.0)
    searches = [search(density, rough, None, prior, search_work, rng)]
    regions = fill_and_weigh(density, merge(density, [*regions, *searches[0].regions]), search_work, rng)
    for _ in range(_MAX_CYCLES):
        most = max(end - budget.spent.work, _LEAST_SHARE * usual)
        effort = PopulationEffort.share_out(
            density, len(regions), _POPULATION_SHARE * usual, most, enough=enough
        )
        ours = populate(density, regions, prior, effort, rng, rugged=searches[0].rugged)
        if brief and len(regions) == 1 and len(searches) == 1:
            share = 0.0
            break
        known = KnownMass.of(density, ours.sample, ours.mixture, rng)
        starts = _widened(prior, ours.sample, density, rng)
        searches.append(search(density, ours.sample, known, starts, search_work, rng))
        share, at_most = share_beyond(density, ours.sample, ours.mixture, searches[-1].regions, rng)
        if at_most <= limits.UNSAMPLED or budget.spent.work > end + usual:
            break
        regions = weigh(density, merge(density, [*ours.regions, *searches[-1].regions]), rng)
    findings = Findings(diagnostics={"regions": len(ours.regions), "own_draws": len(ours.sample.x)})
    return Exploration(
        ours,
        findings + check_unsampled(share, _TOO_MANY, limits.MAX_UNSAMPLED),
        starts=sum(found.starts for found in searches),
        peaks=max(found.peaks for found in searches),
        evaluations=sum(found.evaluations for found in searches),
    )


def _widened(prior: Array, sample: Sample, density: Density, rng: np.random.Generator) -> Array:
    """Add starts around the mass found so far, where the prior's may be few or only guesses."""
    count = len(prior) // _AROUND
    around = rng.choice(sample.x, count) + _WIDENING * differences(sample.x, count, rng)
    around[:, density.discrete] = around[:, density.discrete].round()
    return rng.permutation(np.r_[prior, around])
