"""The stage that makes a sample cover the posterior: search, and sample if need be."""

from dataclasses import replace

import numpy as np

from pymc_evidence._findings import MORE_DRAWS, Estimate, Findings
from pymc_evidence._warnings import ConvergenceWarning, MismatchWarning
from pymc_evidence.bridging.samples import TwoSamples
from pymc_evidence.checks import coverage, limits
from pymc_evidence.checks.draws import check_draws, is_strained, is_vouched_for
from pymc_evidence.checks.estimates import check_estimate
from pymc_evidence.checks.verdict import total_error
from pymc_evidence.proposals.choice import cross_fit
from pymc_evidence.proposals.crossfit import CrossFit
from pymc_evidence.reading.posterior import Posterior
from pymc_evidence.sampling.tails import fill_tails
from pymc_evidence.workflows.own_draws import enlarge, move, place_of, rescue
from pymc_evidence.workflows.problem import Problem
from pymc_evidence.workflows.searching import look_beyond, search_starts
from pymc_evidence.workflows.stages import Draws, Plan


def cover(problem: Problem, draws: Draws, plan: Plan) -> Draws:
    """Return draws that reach all the mass that we can find, or findings that say why they do not."""
    density, sample = draws.posterior.density, draws.posterior.sample
    searching, can_replace = plan.search and problem.search, plan.replace and sample.lost is None
    if plan.hint:
        return rescue(problem, draws, hint=True)
    if sample.suspect and can_replace and (mended := _mend(problem, draws)):
        draws, sample = mended, mended.posterior.sample
    if sample.suspect:
        sampler_at_fault = all(isinstance(w, ConvergenceWarning) for w in draws.findings.warnings)
        return rescue(problem, draws) if searching and can_replace and sampler_at_fault else draws
    if not (searching or plan.replace):
        return draws
    prior = search_starts(problem, draws.posterior)
    straightened = draws.posterior.chart.scale_variation(sample.x)
    strained = plan.replace and is_strained(density, sample, draws.findings, straightened)
    filled = _fill(problem, draws, strained) if can_replace and (strained or searching) else draws
    fit = cross_fit(density, filled.posterior.sample, "auto", problem.rng)
    if searching:
        beyond = look_beyond(problem, filled.posterior, fit, prior)
        if beyond.matters and can_replace and not _mismatched(problem, filled.posterior, fit):
            return rescue(problem, draws, found=beyond.regions)
        remedy = 'Use method="bridge".' if sample.lost is None else 'Use method="tempering".'
        filled = replace(
            filled,
            findings=filled.findings + beyond.findings + coverage.check_unsampled(beyond.share, remedy),
        )
    return (
        move(problem, replace(filled, fit=fit), fit, prior, sample) if strained else replace(filled, fit=fit)
    )


def cover_again(problem: Problem, draws: Draws, plan: Plan, estimate: Estimate) -> Draws | None:
    """Return draws of our own, if the estimate shows that these were at fault or too few for the target."""
    posterior, budget, faults = draws.posterior, problem.budget, check_estimate(estimate)
    sample, free = posterior.sample, not (budget.proposal_draws or budget.max_evaluations)
    if not (plan.retry and free) or sample.suspect or sample.lost is not None:
        return None
    if not faults:
        error = total_error(estimate, draws.findings)
        limited = estimate.remedy == MORE_DRAWS or estimate.mcse < error / 1.4
        goal = budget.target_mcse or np.inf
        return enlarge(problem, draws, (error / goal) ** 2) if error > goal and limited else None
    foreign = any(isinstance(w, MismatchWarning) for w in faults) and not is_vouched_for(posterior.history)
    if draws.own or foreign or not problem.search:
        return None
    return rescue(problem, replace(draws, findings=draws.findings + Findings(warnings=faults)))


def _mismatched(problem: Problem, posterior: Posterior, fit: CrossFit) -> bool:
    """Tell whether draws that no gradient could test are of another model."""
    density, sample = posterior.density, posterior.sample
    if sample.gradient is not None and not len(density.discrete):
        return False
    samples = TwoSamples(density, sample, fit, problem.rng)
    return any(
        isinstance(w, MismatchWarning)
        for w in check_estimate(samples.estimate(samples.extend(len(sample.x))))
    )


def _fill(problem: Problem, draws: Draws, strained: bool) -> Draws:
    posterior, least = draws.posterior, limits.UNSAMPLED if strained else limits.MAX_UNSAMPLED
    filled = fill_tails(posterior.density, posterior.sample, least, problem.rng)
    if filled.points is None:
        return draws
    share = coverage.at_least(filled.share, filled.sample)
    lack = coverage.Lack(share, share, filled.column, filled.points, ())
    findings = draws.findings + coverage.check_filled(filled.share)
    findings += coverage.report_lack(lack, place_of(posterior, lack), posterior.history, (), False)
    return Draws(replace(posterior, sample=filled.sample), findings)


def _mend(problem: Problem, draws: Draws) -> Draws | None:
    """Return draws that pass the checks, if a missing tail was all that made them look foreign."""
    if not all(isinstance(w, MismatchWarning) for w in draws.findings.warnings):
        return None
    filled = _fill(problem, replace(draws, findings=replace(draws.findings, warnings=())), True)
    posterior = filled.posterior
    if (
        posterior is draws.posterior
        or check_draws(posterior.density, posterior.sample, posterior.history).warnings
    ):
        return None
    return replace(filled, posterior=replace(posterior, sample=replace(posterior.sample, suspect=False)))
