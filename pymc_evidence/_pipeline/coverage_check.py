"""The coverage check: do the draws reach all of the posterior's mass, and what is done if they do not.

`check_coverage` follows the table in docs/modes.md.
"""

from dataclasses import dataclass, replace

import numpy as np

from pymc_evidence._core.arrays import Sample
from pymc_evidence._core.budget import OutOfEvaluationsError
from pymc_evidence._core.findings import ErrorKind, Estimate, Findings
from pymc_evidence._inference.bridge.samples import TwoSamples
from pymc_evidence._inference.diagnostics import limits
from pymc_evidence._inference.diagnostics.coverage import check_unsampled, infinite_evidence
from pymc_evidence._inference.diagnostics.draws import may_miss_tails, stored_logp_matches
from pymc_evidence._inference.diagnostics.estimates import check_estimate
from pymc_evidence._inference.diagnostics.verdict import errors_of, total
from pymc_evidence._inference.mcmc.regions import Region
from pymc_evidence._inference.modes.integrability import infinite_tail
from pymc_evidence._inference.proposals.choice import cross_fit
from pymc_evidence._inference.proposals.crossfit import CrossFit
from pymc_evidence._model.reparameterisation.posterior import Posterior
from pymc_evidence._pipeline.other_modes import find_other_modes, search_starts
from pymc_evidence._pipeline.problem import Problem
from pymc_evidence._pipeline.remedies import (
    enlarge_sample,
    fill_in_tails,
    recheck_with_tails,
    sample_again,
    sample_without_fit,
)
from pymc_evidence._pipeline.stages import CheckedDraws, Plan
from pymc_evidence._pipeline.thinning import search_ran_out
from pymc_evidence._warnings import ConvergenceWarning, MismatchWarning

# More posterior draws lower these parts of the error. They also give a closer proposal.
_SEARCH_IS_OFF = "Without search=False, the fallback sampler would replace these draws."
_LOWERED_BY_DRAWS = ErrorKind.POSTERIOR_DRAWS, ErrorKind.PROPOSAL_DRAWS, ErrorKind.BURN_IN


@dataclass(frozen=True)
class _Allowed:
    """What the method, the user and the draws allow to be done."""

    search: bool
    change_draws: bool


@dataclass(frozen=True, kw_only=True)
class _Examination:
    """What a closer look shows of draws that passed their checks."""

    draws: CheckedDraws  # with their tails filled and their proposal fitted
    needs_sampling: bool = False
    missed: tuple[Region, ...] = ()  # modes that have to be sampled


def check_coverage(problem: Problem, draws: CheckedDraws, plan: Plan) -> CheckedDraws:
    """Return draws that reach all the mass that we can find, or findings that say why they do not."""
    with problem.budget.reserving_for_the_estimate():
        covered = sample_without_fit(problem, draws) if plan.hint else _cover_fit(problem, draws, plan)
    return _with_integrability_checked(covered)


def _with_integrability_checked(draws: CheckedDraws) -> CheckedDraws:
    """Warn if the posterior does not fall off along some coordinate."""
    posterior = draws.posterior
    bounded = {int(column) for v in posterior.space.variables if v.transform for column in v.indices}
    if _are_foreign(draws) or (tail := infinite_tail(posterior.density, posterior.sample, bounded)) is None:
        return draws
    return draws.with_failure(infinite_evidence(posterior.record.labels()[tail.column], tail.sign))


def _cover_fit(problem: Problem, draws: CheckedDraws, plan: Plan) -> CheckedDraws:
    allowed = _Allowed(
        search=plan.search and problem.search,
        change_draws=plan.replace and draws.posterior.sample.on_boundary is None,
    )
    if allowed.change_draws:
        draws = recheck_with_tails(problem, draws)

    # They belong to another model or other data: the result is unreliable.
    if _are_foreign(draws):
        return draws
    # They disagree, are stuck, or diverge: the fallback sampler takes over.
    if draws.posterior.sample.failed_checks:
        if allowed.search and allowed.change_draws:
            return sample_again(problem, draws)
        is_switched_off = plan.search and allowed.change_draws
        return draws.with_findings(Findings(notes=(_SEARCH_IS_OFF,) if is_switched_off else ()))
    if not (allowed.search or plan.replace):
        return draws

    # They reach a tail or a neck too seldom: it is filled in here.
    examined = _examine(problem, draws, plan, allowed)
    # They miss a mode, or move too slowly between several: the fallback sampler takes over.
    if examined.needs_sampling:
        return sample_again(problem, replace(draws, fit=examined.draws.fit), examined.missed)
    # They cover all that the search finds: they are used as they are.
    return examined.draws


def recheck_coverage(
    problem: Problem, draws: CheckedDraws, plan: Plan, estimate: Estimate
) -> CheckedDraws | None:
    """Return new draws, if the estimate shows that these were at fault or too few for the target."""
    posterior, budget = draws.posterior, problem.budget
    sample, has_fixed_effort = posterior.sample, budget.proposal_draws or budget.max_evaluations
    if not plan.retry or has_fixed_effort or sample.failed_checks or sample.on_boundary is not None:
        return None
    if not (faults := check_estimate(estimate)):
        return _more_for_the_target(problem, draws, estimate)
    is_mismatched = any(isinstance(warning, MismatchWarning) for warning in faults)
    are_foreign = is_mismatched and not stored_logp_matches(posterior.record)
    if draws.is_fallback or are_foreign or not problem.search:
        return None
    fresh = sample_again(problem, draws.with_findings(Findings(warnings=faults)))
    return _with_integrability_checked(fresh) if fresh.is_fallback else None


def _more_for_the_target(problem: Problem, draws: CheckedDraws, estimate: Estimate) -> CheckedDraws | None:
    """Enlarge the sample, if it is too small for the user's target."""
    errors, target = errors_of(estimate, draws.findings), problem.budget.target_mcse
    if not target:
        return None
    if total(errors) > target and errors[0].kind in _LOWERED_BY_DRAWS:
        return enlarge_sample(problem, draws, (total(errors) / target) ** 2)
    # Beyond n draws lies about 1 / n of the mass. A proposal that was fitted to few has no tail there either,
    # so neither sample would show it, however many proposal draws are made.
    overlap = estimate.diagnostics.get("overlap", np.inf)
    needed = min(limits.AMPLE_ESS, 1 / target)
    return enlarge_sample(problem, draws, needed / overlap) if overlap < needed else None


def _are_foreign(draws: CheckedDraws) -> bool:
    """Tell whether the draws failed a check that cannot be put down to the sampler."""
    is_samplers_fault = all(isinstance(warning, ConvergenceWarning) for warning in draws.findings.warnings)
    return draws.posterior.sample.failed_checks and not is_samplers_fault


def _examine(problem: Problem, draws: CheckedDraws, plan: Plan, allowed: _Allowed) -> _Examination:
    """Fill the tails, fit a proposal, and search for modes beyond it."""
    density, sample = draws.posterior.density, draws.posterior.sample
    funnel_depth = draws.posterior.coordinates.scale_variation(sample.x)
    in_depth = plan.replace and may_miss_tails(density, sample, draws.findings, funnel_depth)
    if allowed.change_draws and (in_depth or allowed.search):
        draws = fill_in_tails(problem, draws, in_depth)
    fit = draws.fit or cross_fit(density, draws.posterior.sample, "auto", problem.rng)
    draws = replace(draws, fit=fit)
    if not allowed.search:
        return _Examination(draws=draws)
    try:
        starts = search_starts(problem, draws.posterior)
        missed, findings, is_multimodal = find_other_modes(problem, draws.posterior, fit, starts)
        # By the rule of three, chains with an effective sample size n may miss 3 / n of the mass. Around one
        # mode the proposal's tails make up for that. Among several, an under-represented one seems covered.
        mixes_slowly = is_multimodal and draws.findings.diagnostics["ess"] < limits.AMPLE_ESS
        if (
            (missed.matters or mixes_slowly)
            and allowed.change_draws
            and not _fail_two_sample_test(problem, draws.posterior, fit)
        ):
            return _Examination(
                draws=draws, needs_sampling=True, missed=missed.regions if missed.matters else ()
            )
    except OutOfEvaluationsError:
        findings = search_ran_out(problem.budget)
        return _Examination(draws=draws.with_findings(findings))
    findings += check_unsampled(missed.share, missed.unfinished, _remedy_for_missed_mode(sample, plan))
    return _Examination(draws=draws.with_findings(findings))


def _remedy_for_missed_mode(sample: Sample, plan: Plan) -> str:
    """Advise what would sample a mode that this call could not."""
    if sample.on_boundary is not None:
        return 'Use method="tempering", which needs no draws.'
    if not plan.replace:
        return 'Use method="bridge", which samples such a mode itself.'
    return "Sample this model again with MCMC, from dispersed initial values."


def _fail_two_sample_test(problem: Problem, posterior: Posterior, fit: CrossFit) -> bool:
    """Tell whether draws that no gradient could test are of another model."""
    density, sample = posterior.density, posterior.sample
    if sample.gradient is not None and not len(density.discrete):
        return False
    samples = TwoSamples(density, sample, fit, problem.rng)
    warnings = check_estimate(
        samples.estimate(samples.extend(min(len(sample.x), density.budget.initial_draws(density.cost))))
    )
    return any(isinstance(warning, MismatchWarning) for warning in warnings)
