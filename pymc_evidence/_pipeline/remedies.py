"""What is done for draws that fall short: fill their tails, add to them, or run the fallback sampler."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pymc_evidence._core.arrays import Density, Sample
from pymc_evidence._core.budget import GRADIENT, Budget, Calls, OutOfEvaluationsError, Work
from pymc_evidence._core.findings import ErrorKind, Findings
from pymc_evidence._inference.diagnostics import coverage, limits
from pymc_evidence._inference.diagnostics.draws import check_draws, check_rounding
from pymc_evidence._inference.diagnostics.population import check_population, has_converged, is_burnt_in
from pymc_evidence._inference.diagnostics.verdict import is_reliable
from pymc_evidence._inference.fallback.runs import Runner
from pymc_evidence._inference.fallback.sampler import FallbackSample, run_fallback_sampler
from pymc_evidence._inference.mcmc.cross_fitting import CrossFittedProposals
from pymc_evidence._inference.mcmc.effort import FROM_SOUND_DRAWS, PopulationEffort
from pymc_evidence._inference.mcmc.mixture_proposal import MixtureProposal
from pymc_evidence._inference.mcmc.population import Population, run_population_mcmc
from pymc_evidence._inference.mcmc.regions import Region, region_of
from pymc_evidence._inference.mcmc.tails import fill_necks, fill_tails
from pymc_evidence._inference.proposals.choice import cross_fit
from pymc_evidence._inference.proposals.flow import Flow
from pymc_evidence._model.reparameterisation.posterior import Posterior
from pymc_evidence._pipeline.other_modes import report_searches, search_starts
from pymc_evidence._pipeline.problem import Problem
from pymc_evidence._pipeline.stages import CheckedDraws
from pymc_evidence._pipeline.thinning import can_sample, ran_out, with_calls_shown
from pymc_evidence._warnings import EvidenceWarning, MismatchWarning

# An enlarged sample has at most so many draws, and numbers in all, which keeps it near a gigabyte.
_MAX_DRAWS, _MAX_NUMBERS = 200_000, 30_000_000
_GRADIENTS_PER_DRAW = 10
_SPARE = 2  # times the draws that the target calls for, since they are correlated. Fewer would gain little.


def fill_in_tails(problem: Problem, draws: CheckedDraws, in_depth: bool) -> CheckedDraws:
    """Fill in the tails that the draws reach too seldom; `in_depth`, also small ones and necks."""
    posterior, least = draws.posterior, limits.NEGLIGIBLE_SHARE if in_depth else limits.MAX_MISSED_SHARE
    filled = fill_tails(posterior.density, posterior.sample, least, problem.rng)
    if in_depth:
        filled = filled.then(fill_necks(posterior.density, filled.sample, problem.rng))
    if filled.points is None:
        return draws
    share = coverage.lower_bound(filled.share, filled.sample)
    shortfall = coverage.Shortfall(share, share, filled.column, filled.points, ())
    return CheckedDraws(
        replace(posterior, sample=filled.sample), draws.findings + _report(posterior, shortfall)
    )


def recheck_with_tails(problem: Problem, draws: CheckedDraws) -> CheckedDraws:
    """Fill the tails of draws that look foreign, if a missing tail was all that made them look so."""
    mismatched = all(isinstance(warning, MismatchWarning) for warning in draws.findings.warnings)
    if not (draws.posterior.sample.failed_checks and mismatched) or draws.posterior.record.skipped:
        return draws
    filled = fill_in_tails(
        problem, replace(draws, findings=replace(draws.findings, warnings=())), in_depth=True
    )
    new = filled.posterior
    if new is draws.posterior or check_draws(new.density, new.sample, new.record).warnings:
        return draws
    return replace(filled, posterior=new.with_sample(replace(new.sample, failed_checks=False)))


def enlarge_sample(problem: Problem, draws: CheckedDraws, factor: float) -> CheckedDraws | None:
    """Make a larger sample from a sound one; None if that does not converge."""
    posterior, fit = draws.posterior, draws.fit
    density, sample, work = posterior.density, posterior.sample, Work.USER_TARGET * posterior.fit_work
    most = min(work / (_GRADIENTS_PER_DRAW * GRADIENT * density.cost), _MAX_NUMBERS / density.dim, _MAX_DRAWS)
    if fit is None or (count := int(min(_SPARE * factor * len(sample.x), most))) < _SPARE * len(sample.x):
        return None
    region, proposal = region_of(density, sample), fit.proposals[0]
    region = replace(region, proposal=proposal, flow=proposal if isinstance(proposal, Flow) else region.flow)
    effort = PopulationEffort.share_out(density, 1, work, work, FROM_SOUND_DRAWS, draws=count)
    regional, prior = MixtureProposal.of(density, [region], fit.candidate), search_starts(problem, posterior)
    fresh = run_population_mcmc(
        density,
        CrossFittedProposals.of(regional),
        regional.allocate(effort.particles, problem.rng),
        prior,
        effort,
        problem.rng,
    )
    if not has_converged(fresh.convergence):
        return None
    # The other parts of the error belonged to the old draws.
    kept = tuple(a for a in draws.findings.errors if a.kind is ErrorKind.UNSAMPLED_MODES)
    findings = replace(draws.findings, errors=kept) + check_rounding(fresh.sample, posterior.record)
    findings += Findings(diagnostics={"own_draws": len(fresh.sample.x)})
    # These particles began at sound draws, so a burn-in bias that is within its own noise is only noise.
    if not is_burnt_in(fresh.convergence):
        findings += check_population(fresh.convergence)
    # The larger sample may suffice for a richer family than the old one did.
    fit = cross_fit(density, fresh.sample, "auto", problem.rng)
    return CheckedDraws(posterior.with_sample(fresh.sample), findings, fit, is_fallback=True)


def sample_without_fit(problem: Problem, draws: CheckedDraws) -> CheckedDraws:
    """Run the fallback sampler where there is no fit, from rough draws."""
    posterior = _with_budget(draws.posterior, problem.budget)
    return _with_fallback_draws(
        posterior, *_run_fallback(problem, replace(draws, posterior=posterior), (), patient=True)
    )


def _with_budget(posterior: Posterior, budget: Budget) -> Posterior:
    """Give the fallback sampler the call's own budget.

    What a black box is allowed is meant for a sound fit.
    """
    return replace(
        posterior, density=replace(posterior.density, budget=with_calls_shown(budget, posterior.density))
    )


def sample_again(problem: Problem, draws: CheckedDraws, found: tuple[Region, ...] = ()) -> CheckedDraws:
    """Replace a fit's draws by the fallback sampler's, and say what they missed. `found` are other modes."""
    posterior, faults = draws.posterior, draws.findings.warnings
    task = "sample the other mode that the search found" if found else "run the fallback sampler"
    capped = draws.with_findings(ran_out(problem.budget, task, posterior.density.dim))
    if not can_sample(problem.budget, posterior.density):
        return capped
    posterior = _with_budget(posterior, problem.budget)
    try:
        fresh, findings = _run_fallback(problem, replace(draws, posterior=posterior), found, patient=False)
    except OutOfEvaluationsError:
        return capped
    if findings.warnings and not posterior.sample.failed_checks:
        # Draws that passed their checks never give way to a sample that failed its own.
        return draws.with_failure(Findings(warnings=findings.warnings))
    if findings.warnings:
        return _with_fallback_draws(posterior, fresh, Findings(warnings=faults) + findings)
    shortfall = _shortfall(posterior.sample, fresh.population)
    is_mode = bool(found) and shortfall.share > min(shortfall.in_tails, limits.NOTED_MISSED_SHARE)
    return _with_fallback_draws(posterior, fresh, findings + _report(posterior, shortfall, faults, is_mode))


def _run_fallback(
    problem: Problem, draws: CheckedDraws, found: tuple[Region, ...], patient: bool
) -> tuple[FallbackSample, Findings]:
    """Sample from each chain and each region that was `found`. The draws' faults no longer count."""
    posterior = draws.posterior
    prior, reference = search_starts(problem, posterior), _prior_density(problem, posterior)
    work = posterior.density.allowed(posterior.fit_work, Calls.SAMPLING)
    runner = Runner(posterior.density, prior, work, problem.rng, reference)
    fresh = run_fallback_sampler(runner, posterior.sample, found, patient)
    # Draws that never reached the mass may have log densities so low that they round by whole units.
    findings = replace(draws.findings.without(ErrorKind.ROUNDING), warnings=(), notes=posterior.notes)
    findings += check_rounding(fresh.population.sample, posterior.record)
    return fresh, findings + report_searches(problem, runner.searches) + fresh.findings


def _prior_density(problem: Problem, posterior: Posterior) -> Density | None:
    """Return the prior in the posterior's coordinates, if the starts of a search are draws from it."""
    if problem.prior.not_drawn():
        return None
    density = problem.prior.density(problem.space, posterior.model_points(slice(2)), Budget(), weighted=False)
    return posterior.coordinates.transform_density(density)


def _with_fallback_draws(posterior: Posterior, fresh: FallbackSample, findings: Findings) -> CheckedDraws:
    sample = replace(fresh.population.sample, failed_checks=not is_reliable(findings.warnings))
    return CheckedDraws(posterior.with_sample(sample), findings, fresh.fit, is_fallback=True)


def _shortfall(fitted: Sample, fresh: Population) -> coverage.Shortfall:
    responsibilities = fresh.regional.mixture.log_responsibilities
    fitted_regions, fresh_regions = (
        responsibilities(fitted.x).argmax(axis=0),
        responsibilities(fresh.sample.x).argmax(axis=0),
    )
    return coverage.find_shortfall(fitted, fresh.sample, fitted_regions, fresh_regions)


def _report(
    posterior: Posterior,
    shortfall: coverage.Shortfall,
    faults: Sequence[EvidenceWarning] = (),
    is_mode: bool = False,
) -> Findings:
    return coverage.report_shortfall(
        shortfall, _place_of(posterior, shortfall), posterior.record, faults, is_mode
    )


def _place_of(posterior: Posterior, shortfall: coverage.Shortfall) -> str:
    """Describe where the missing mass lies, on the scale on which the variable was declared."""
    space = posterior.space
    (variable,) = (v for v in space.variables if shortfall.column in v.indices)
    if variable.shape != variable.free_shape or not len(shortfall.points):
        return f"{variable.name!r} takes other values"
    values = space.constrain(posterior.coordinates.to_model(shortfall.points))[variable.name]
    entry = values.reshape(len(values), -1)[:, shortfall.column - variable.place.start]
    low, high = np.quantile(entry, [0.05, 0.95])
    if low == high:
        return f"{space.labels()[shortfall.column]!r} is {low:.8g}"
    digits = int(np.clip(2 + np.log10(max(abs(low), abs(high)) / (high - low)), 3, 8))
    return f"{space.labels()[shortfall.column]!r} is between {low:.{digits}g} and {high:.{digits}g}"
