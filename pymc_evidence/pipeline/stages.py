"""The stages that lead from a fit to draws that can be estimated from: read, check and propose."""

from dataclasses import dataclass, field, replace
from typing import Any

from pymc_evidence._findings import Findings
from pymc_evidence.checks.draws import check_draws, check_resolution
from pymc_evidence.checks.verdict import is_reliable
from pymc_evidence.coordinates.posterior import Posterior, choose_coordinates
from pymc_evidence.pipeline.integral import rough_posterior
from pymc_evidence.pipeline.likelihood import ml_gaussian
from pymc_evidence.pipeline.problem import Problem
from pymc_evidence.proposals.choice import FAMILIES, cross_fit
from pymc_evidence.proposals.crossfit import CrossFit
from pymc_evidence.proposals.frozen import Frozen, is_frozen
from pymc_evidence.reading.fit import read_fit, read_hints


@dataclass(frozen=True)
class Plan:
    """What a method needs of the draws."""

    light: bool = False  # only checks are made on them, so they can be thinned
    straight: bool = False  # the coordinates are ours to choose
    search: bool = False  # the estimate depends on their reaching every mode
    replace: bool = False  # draws of our own can take their place
    retry: bool = False  # if the estimate fails its checks, the draws are to blame
    tested: tuple[str, ...] = ()  # variables that a hypothesis is about
    hint: bool = False  # there need be none, and any are only a hint


@dataclass(frozen=True)
class Draws:
    """A posterior, what has been found of its sample, and the automatic proposal if that is at hand."""

    posterior: Posterior
    findings: Findings = field(default_factory=Findings)
    fit: CrossFit | None = None
    own: bool = False  # whether the sample is a sound one that we made in place of the user's

    def noting(self, findings: Findings) -> "Draws":
        """Add some findings."""
        return replace(self, findings=self.findings + findings)


def read(problem: Problem, plan: Plan) -> Posterior:
    """Turn the fit into a density and a sample."""
    if plan.hint:
        space, hints = problem.space, read_hints(problem.source, problem.space, problem.idata)
        starts = problem.prior.starts(hints, problem.rng)
        density = space.density(starts[:8], problem.budget, problem.options)
        return rough_posterior(space, density, starts, hints, problem.rng)
    reading = read_fit(
        problem.source, problem.space, problem.idata, problem.options, problem.budget, plan.light
    )
    return choose_coordinates(reading, problem.rng, plan.straight, plan.tested)


def check(posterior: Posterior, plan: Plan) -> Draws:
    """Test whether the draws are a converged sample of this posterior."""
    findings = Findings(notes=posterior.notes)
    if plan.hint:
        return Draws(posterior, findings + check_resolution(posterior.sample, posterior.history))
    findings += check_draws(posterior.density, posterior.sample, posterior.history)
    sample = replace(posterior.sample, suspect=not is_reliable(findings.warnings))
    return Draws(replace(posterior, sample=sample), findings)


def propose(problem: Problem, draws: Draws, choice: Any) -> CrossFit:
    """Fit the proposal that the user named or gave, or else the best that we have."""
    posterior, choice = draws.posterior, "auto" if choice is None else choice
    name = "custom" if is_frozen(choice) else choice
    if name == "auto" and draws.fit is not None:
        return draws.fit
    if name in FAMILIES:
        return cross_fit(posterior.density, posterior.sample, name, problem.rng)
    problem.space.require_continuous(f"a {name} proposal")
    proposal = ml_gaussian(problem, posterior) if name == "mle" else Frozen(choice, problem.space.labels())
    return CrossFit.fixed(name, proposal, posterior.sample)
