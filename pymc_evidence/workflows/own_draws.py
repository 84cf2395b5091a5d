"""Draws of our own for a fit: in place of faulty ones, moved into a neck, or more of them."""

from dataclasses import replace

import numpy as np

from pymc_evidence._arrays import Array, Sample
from pymc_evidence._budget import GRADIENT, Work
from pymc_evidence._findings import Findings
from pymc_evidence.checks import coverage, limits
from pymc_evidence.checks.draws import check_resolution
from pymc_evidence.checks.verdict import is_reliable
from pymc_evidence.proposals.crossfit import CrossFit
from pymc_evidence.proposals.flow import Flow
from pymc_evidence.reading.posterior import Posterior
from pymc_evidence.sampling.exploration import explore
from pymc_evidence.sampling.population import Population, populate
from pymc_evidence.sampling.regions import Region, chain_regions, region_of
from pymc_evidence.workflows.problem import Problem
from pymc_evidence.workflows.searching import fit_work, reach, search_starts
from pymc_evidence.workflows.stages import Draws

_MAX_DRAWS = 200_000
_MAX_NUMBERS = 30_000_000


def enlarge(problem: Problem, draws: Draws, factor: float) -> Draws | None:
    """Make a larger sample from a sound one; None if that does not settle."""
    posterior, fit = draws.posterior, draws.fit
    density, sample, work = posterior.density, posterior.sample, fit_work(problem, posterior)
    work *= Work.ASKED
    most = min(work / (10 * GRADIENT * density.cost), _MAX_NUMBERS / density.dim, _MAX_DRAWS)
    if fit is None or (count := int(min(2 * factor * len(sample.x), most))) < 2 * len(sample.x):
        return None
    region, proposal = region_of(density, sample), fit.proposals[0]
    region = replace(region, proposal=proposal, flow=proposal if isinstance(proposal, Flow) else region.flow)
    ours = populate(
        density, [region], search_starts(problem, posterior), work, work, problem.rng, first=fit, draws=count
    )
    if not coverage.is_settled(ours.progress):
        return None
    # What was allowed for the old draws' tails and number has had its remedy.
    kept = tuple(a for a in draws.findings.allowances if a.remedy == coverage.UNSAMPLED_REMEDY)
    findings = replace(draws.findings, allowances=kept) + check_resolution(ours.sample, posterior.history)
    findings += Findings(diagnostics={"own_draws": len(ours.sample.x)})
    return Draws(
        replace(posterior, sample=replace(ours.sample, sampler_steps=sample.sampler_steps)),
        findings,
        ours.fit,
        own=True,
    )


def move(problem: Problem, draws: Draws, fit: CrossFit, prior: Array, theirs: Sample) -> Draws:
    """Move a copy of the draws in the proposal's space, if a neck is left that the sampler shunned."""
    posterior, known, flow = draws.posterior, draws.findings.diagnostics, fit.proposals[0]
    density, sample = posterior.density, posterior.sample
    if (misfit := float(np.var(fit.log_ratios(sample)))) < limits.EXACT_PROPOSAL:
        return draws
    draws = replace(draws, findings=draws.findings + coverage.check_unseen(known))
    movable = density.gradient_fn is not None and sample.lost is None
    if not (movable and isinstance(flow, Flow) and coverage.is_bent(known, flow.scale_variation, misfit)):
        return replace(draws, findings=draws.findings + coverage.check_unmoved(known))
    work, regions = fit_work(problem, posterior), [Region(sample, flow, flow)]
    ours = populate(density, regions, prior, Work.MOVES * work, Work.RESCUE * work, problem.rng, first=fit)
    lack = _lack(theirs, ours)
    findings = replace(
        draws.findings, notes=tuple(n for n in draws.findings.notes if not n.startswith(coverage.LACK))
    )
    findings += coverage.check_own_sample(ours.progress, lack.in_tails)
    findings += coverage.report_lack(lack, place_of(posterior, lack), posterior.history, (), False)
    return Draws(
        replace(posterior, sample=replace(ours.sample, sampler_steps=sample.sampler_steps)),
        findings,
        ours.fit,
    )


def rescue(problem: Problem, draws: Draws, found: tuple[Region, ...] = (), hint: bool = False) -> Draws:
    """Make a sample of our own, with each chain and each region that was `found` as a place to start."""
    posterior, faults = draws.posterior, draws.findings.warnings
    density, sample = posterior.density, posterior.sample
    chains = chain_regions(density, sample)
    work = fit_work(problem, posterior)
    ours = explore(
        density, sample, [*chains, *found], search_starts(problem, posterior), work, problem.rng, hint
    )
    population = ours.population
    findings = replace(draws.findings, warnings=(), notes=posterior.notes)
    findings += reach(problem, ours.starts, ours.peaks, ours.evaluations) + ours.findings
    if hint:
        findings += coverage.check_own_sample(population.progress, 0.0)
    else:
        lack = _lack(sample, population)
        findings += coverage.check_own_sample(population.progress, lack.in_tails)
        if findings.warnings:
            findings = Findings(warnings=faults) + findings
        else:
            elsewhere = bool(found) and lack.share > lack.in_tails
            findings += coverage.report_lack(
                lack, place_of(posterior, lack), posterior.history, faults, elsewhere
            )
    made = replace(
        population.sample, sampler_steps=sample.sampler_steps, suspect=not is_reliable(findings.warnings)
    )
    return Draws(replace(posterior, sample=made), findings, population.fit, own=True)


def _lack(theirs: Sample, ours: Population) -> coverage.Lack:
    labels = (ours.mixture.claims(sample.x).argmax(axis=0) for sample in (theirs, ours.sample))
    return coverage.find_lack(theirs, ours.sample, *labels)


def place_of(posterior: Posterior, lack: coverage.Lack) -> str:
    """Describe where the lacking mass lies, on the scale on which the variable was declared."""
    space = posterior.space
    (variable,) = (v for v in space.variables if lack.column in v.indices)
    if variable.shape != variable.free_shape or not len(lack.points):
        return f"{variable.name!r} takes other values"
    values = space.constrain(posterior.chart.close_points(lack.points))[variable.name]
    low, high = np.quantile(
        values.reshape(len(values), -1)[:, lack.column - variable.place.start], [0.05, 0.95]
    )
    digits = int(np.clip(2 + np.log10(max(abs(low), abs(high), 1e-300) / (high - low + 1e-300)), 3, 8))
    return f"{space.labels()[lack.column]!r} is between {low:.{digits}g} and {high:.{digits}g}"
