"""Estimate a model's marginal likelihood from the fit of a neighbouring model, such as the next on a grid.

The neighbour's normalising flow q serves as an importance proposal for the new density p:

    Z = mean of p(x) / q(x),   x ~ q

The flow is refitted to the weighted draws, so it follows the posterior along the grid. The estimate is
accepted only if its weights pass the diagnostics and a new search finds no other mode. Otherwise the model
gets a fit of its own.

References
----------
Cappé and others (2008). Adaptive importance sampling in general mixture classes. Statistics and Computing 18.
"""

from dataclasses import dataclass, replace

from pymc_evidence._core.arrays import Density, Sample
from pymc_evidence._core.compat import transform_class
from pymc_evidence._core.findings import Estimate, Findings
from pymc_evidence._inference.diagnostics.coverage import check_unsampled
from pymc_evidence._inference.diagnostics.estimates import is_reweighted_well
from pymc_evidence._inference.estimators.reweighting import reweighted_importance
from pymc_evidence._inference.proposals.base import Fit
from pymc_evidence._inference.proposals.crossfit import CrossFit
from pymc_evidence._inference.proposals.flow import Flow
from pymc_evidence._model.reading.space import Space
from pymc_evidence._model.reparameterisation.posterior import Posterior
from pymc_evidence._pipeline.evidence import Outcome, conclude
from pymc_evidence._pipeline.other_modes import find_other_modes, search_starts
from pymc_evidence._pipeline.problem import Problem
from pymc_evidence._pipeline.stages import CheckedDraws

# Up to this many coordinates, differences are cheaper than building the gradient's graph.
_BY_DIFFERENCES = 12


@dataclass(frozen=True)
class ReweightingSource:
    """A posterior and its proposal, from which the next model is reweighted."""

    posterior: Posterior
    flow: Flow
    fit: Fit
    mcse: float  # that of the fit that it all began from


def source_of(outcome: Outcome) -> ReweightingSource | None:
    """Return a result as a source for reweighting; None if a new prior could undo what it relied on."""
    return source_from(outcome.draws, outcome.evidence.mcse) if outcome.evidence.reliable else None


def source_from(draws: CheckedDraws | None, mcse: float) -> ReweightingSource | None:
    """Do the same for reliable draws, whose estimate has some error."""
    if not (draws and draws.fit and draws.fit.candidate):
        return None
    posterior, flow = draws.posterior, draws.fit.proposals[0]
    if not isinstance(flow, Flow) or posterior.density.in_domain is not None:
        return None
    return ReweightingSource(posterior, flow, draws.fit.candidate.fit, mcse)


def reweight(problem: Problem, source: ReweightingSource) -> tuple[Outcome, ReweightingSource] | None:
    """Return a model's outcome and the source for the next; None if it needs a fit of its own."""
    if (found := reweighted_draws(problem, source)) is None:
        return None
    estimate, draws, onward = found
    return conclude(problem, "bridge", estimate, draws), onward


def reweighted_draws(
    problem: Problem, source: ReweightingSource
) -> tuple[Estimate, CheckedDraws, ReweightingSource] | None:
    """Do the same as far as the log integral and its draws."""
    old = source.posterior
    if _layout(problem.space) != _layout(old.space):
        return None
    # Rewriting the graph would take longer than all the rest, and matters only where it overflows.
    for stable in (False, True):
        density = _density(problem, old, stable, gradient=False)
        found = reweighted_importance(density, source.flow, source.fit, problem.rng)
        if found.complete:
            break
    if not is_reweighted_well(found.estimate, max(problem.budget.target(density.dim), source.mcse)):
        return None
    posterior = replace(
        old,
        space=problem.space,
        density=density,
        sample=replace(found.sample, sampler_steps=int(old.sample.steps)),
    )
    findings = _search(problem, posterior, found.flow) if problem.search else Findings()
    if findings is None or findings.warnings:
        return None
    draws = CheckedDraws(posterior, findings + Findings(diagnostics={"carried": True}))
    return found.estimate, draws, replace(source, posterior=posterior, flow=found.flow)


def with_gradients(problem: Problem, draws: CheckedDraws) -> CheckedDraws:
    """Give a reweighted posterior the gradients that a hypothesis needs."""
    old = draws.posterior
    plain = problem.space.density(old.model_points(slice(2)), problem.budget, problem.options)
    return replace(
        draws, posterior=replace(old, plain=plain, density=old.coordinates.transform_density(plain))
    )


def _search(problem: Problem, posterior: Posterior, flow: Flow) -> Findings | None:
    """Search for mass that has grown elsewhere, which it can at any setting; None if there is a mode."""
    sample, density = posterior.sample, posterior.density
    if density.dim > _BY_DIFFERENCES:
        density = _density(problem, posterior, stable=True, gradient=True)
        sample = replace(Sample.evaluate(density, sample.x, 1), sampler_steps=sample.sampler_steps)
        posterior = replace(posterior, density=density, sample=sample)
    fit = CrossFit.fixed("carried", flow, sample)
    modes, report, _ = find_other_modes(problem, posterior, fit, search_starts(problem, posterior))
    return None if modes.matters else report + check_unsampled(modes.share, modes.unfinished, "")


def _layout(space: Space) -> list[tuple]:
    return [
        (v.name, v.free_shape, v.discrete, [transform_class(t) for t in v.transforms])
        for v in space.variables
    ]


def _density(problem: Problem, old: Posterior, stable: bool, gradient: bool) -> Density:
    at = old.model_points(slice(2))
    return old.coordinates.transform_density(
        problem.space.density(at, problem.budget, problem.options, gradient, stable)
    )
