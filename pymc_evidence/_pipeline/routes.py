"""Sample a model that came without a fit, by the cheapest route whose checks pass.

1. The batch integrator, if all the variables are continuous. It suits a posterior with one regular mode.
   For a small black box, independent runs of SMC take its place, since they make the fewest calls.
2. The fallback sampler, where it can start from the prior by SMC.
3. `pm.sample`, whose draws get the treatment of any fit.

Each route ends with the coverage check and a bridge, and is judged as the call's result would be.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pymc_evidence._core.budget import Budget
from pymc_evidence._core.findings import Findings
from pymc_evidence._core.interrupts import passing_on_interrupts
from pymc_evidence._inference.batched.independence_sampler import sample_by_independence
from pymc_evidence._inference.diagnostics.verdict import judge
from pymc_evidence._inference.fallback import independent_runs
from pymc_evidence._inference.mcmc.effort import CHAINS, MAX_SMC_DIM
from pymc_evidence._model.reading import graphs
from pymc_evidence._model.reparameterisation.coordinates import Reparameterisation
from pymc_evidence._pipeline.coverage_check import check_coverage
from pymc_evidence._pipeline.estimation import estimate_from
from pymc_evidence._pipeline.integral import own_reading
from pymc_evidence._pipeline.methods import METHODS, Settings
from pymc_evidence._pipeline.problem import Problem
from pymc_evidence._pipeline.sampling import sample_with_pymc
from pymc_evidence._pipeline.stages import CheckedDraws, Plan, checked_draws, checked_reading
from pymc_evidence._pipeline.thinning import require_evaluations

BATCH_INTEGRATOR, FALLBACK_SAMPLER, PM_SAMPLE = "the batch integrator", "the fallback sampler", "pm.sample"
INDEPENDENT_RUNS = "independent runs of SMC"
# About what those take for a few coordinates; and for each, what the search and the bridge may then take.
_CALLS_OF_RUNS, _CALLS_AFTER_RUNS = 8000, 2000
NO_FIT = "There was no fit, so the posterior was sampled here"
_AS_A_FIT = Plan(reparameterise=True, search=True, replace=True, retry=True)
_FROM_THE_PRIOR = Plan(hint=True, retry=True)
_PROBES = 8  # points at which the density's graph is verified


def sample_by_cheapest_route(problem: Problem, may_use_pymc: bool = True) -> CheckedDraws:
    """Return the first reliable draws, with their bridge; or else the last, with what they failed."""
    last = None
    for route in _routes(problem, may_use_pymc):
        if (draws := route(problem)) is not None:
            last = draws
            assert draws.bridge is not None
            if judge(draws.bridge, draws.findings, problem.budget, problem.space.dim).reliable:
                break
    assert last is not None
    return last


def _routes(problem: Problem, may_use_pymc: bool) -> list[Callable[[Problem], CheckedDraws | None]]:
    is_continuous = not any(variable.discrete for variable in problem.space.variables)
    is_black_box = graphs.logp_graph(problem.space.model).has_black_box
    if is_black_box and is_continuous and problem.space.dim <= independent_runs.MAX_DIM:
        return [_by_independent_runs]
    # Of the others, only the fallback sampler shares out a cap on the evaluations.
    if problem.budget.max_evaluations or not may_use_pymc:
        return [_by_fallback_sampler]
    is_small = problem.space.dim <= MAX_SMC_DIM
    return [*[_by_batch_integrator] * is_continuous, *[_by_fallback_sampler] * is_small, _by_pm_sample]


def _by_batch_integrator(problem: Problem) -> CheckedDraws | None:
    space, rng = problem.space, problem.rng
    problem.budget.report("Fitting a proposal", 0.0)
    starts = problem.prior.starts(np.empty((0, space.dim)), rng)
    density = space.density(starts[:_PROBES], problem.budget, problem.options)
    coordinates = Reparameterisation(space, starts)
    chains = sample_by_independence(
        coordinates.transform_density(density), coordinates.from_model(starts), rng
    )
    if chains is None:
        return None
    draws = checked_reading(
        problem, own_reading(space, density, coordinates.to_model(chains), CHAINS), _AS_A_FIT
    )
    if draws.posterior.sample.failed_checks:
        return None
    return _completed(problem, draws, _AS_A_FIT, BATCH_INTEGRATOR)


def _by_independent_runs(problem: Problem) -> CheckedDraws:
    """Sample by SMC. Draws that fail their checks go on to the fallback sampler, as those of a fit do."""
    space, budget = problem.space, problem.budget
    require_evaluations(budget, _CALLS_OF_RUNS + 2 * _CALLS_AFTER_RUNS * space.dim)
    starts = problem.prior.starts(np.empty((0, space.dim)), problem.rng)
    density, coordinates = (
        space.density(starts[:_PROBES], budget, problem.options),
        Reparameterisation(space, starts),
    )
    reference = None
    if not problem.prior.not_drawn():
        reference = coordinates.transform_density(
            problem.prior.density(space, starts[:2], Budget(), weighted=False)
        )
    sample = independent_runs.sample_by_smc(
        coordinates.transform_density(density), coordinates.from_model(starts), reference, problem.rng
    )
    if sample is None:
        return _by_fallback_sampler(problem)
    if not (budget.target_mcse or budget.max_evaluations):
        planned = budget.spent.evaluations + _CALLS_AFTER_RUNS * max(space.dim, 2)
        density = replace(density, budget=replace(budget, planned_evaluations=planned))
    reading = own_reading(space, density, coordinates.to_model(sample.x), sample.chains)
    record = replace(reading.record, is_of_this_density=True)
    reading = replace(reading, logp=sample.logp - coordinates.log_jacobian(sample.x), record=record)
    return _completed(problem, checked_reading(problem, reading, _AS_A_FIT), _AS_A_FIT, INDEPENDENT_RUNS)


def _by_fallback_sampler(problem: Problem) -> CheckedDraws:
    return _completed(problem, checked_draws(problem, _FROM_THE_PRIOR), _FROM_THE_PRIOR, FALLBACK_SAMPLER)


def _by_pm_sample(problem: Problem) -> CheckedDraws:
    problem.budget.report("Running pm.sample", 0.0)
    with passing_on_interrupts():
        idata = sample_with_pymc(problem.source, int(problem.rng.integers(2**30)))
    fitted = replace(problem, idata=idata)
    draws = checked_draws(fitted, _AS_A_FIT)
    posterior = replace(draws.posterior, record=replace(draws.posterior.record, is_users=False))
    return _completed(fitted, replace(draws, posterior=posterior), _AS_A_FIT, PM_SAMPLE)


def _completed(problem: Problem, draws: CheckedDraws, plan: Plan, route: str) -> CheckedDraws:
    """Check the coverage of a route's draws, bridge, and say whose draws they are in the end."""
    covered = check_coverage(problem, draws, plan)
    bridge, draws = estimate_from(problem, covered, plan, METHODS["bridge"], Settings())
    route = FALLBACK_SAMPLER if draws.is_fallback else route
    found = Findings(notes=(f"{NO_FIT}, by {route}.",), diagnostics={"route": route})
    return replace(draws, bridge=bridge).with_findings(found)
