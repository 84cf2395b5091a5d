"""The whole path from a model, its fit and some terms to a family."""

from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
from pytensor.graph.traversal import ancestors

from pymc_evidence._analyses.families.subsets import Inclusion, ModelPrior, kept_terms, require_one_coding
from pymc_evidence._analyses.hypotheses.language.quantities import Quantities
from pymc_evidence._analyses.selection.averaging import average
from pymc_evidence._analyses.selection.collapse import descendants
from pymc_evidence._analyses.selection.densities import SubmodelDensities
from pymc_evidence._analyses.selection.fallback import SampledIntegral, SubmodelFallback
from pymc_evidence._analyses.selection.integrals import SubmodelIntegrals
from pymc_evidence._analyses.selection.model_posterior import DEFAULT_TARGET, sum_over_submodels
from pymc_evidence._analyses.selection.model_space import ModelSpace
from pymc_evidence._analyses.selection.terms import SelectableTerm, name_terms, null_by_term, resolve
from pymc_evidence._analyses.selection.verdicts import make_family
from pymc_evidence._analyses.selection.zeros import find_zeros
from pymc_evidence._core.arrays import Array
from pymc_evidence._core.compat import bambi_terms, is_bambi
from pymc_evidence._core.findings import Findings
from pymc_evidence._core.provenance import Provenance
from pymc_evidence._core.stopping import reraise_if_stop
from pymc_evidence._core.types import ModelLike
from pymc_evidence._inference.diagnostics.verdict import judge
from pymc_evidence._model.priors.description import describe_priors
from pymc_evidence._model.reading.fit import read_hints
from pymc_evidence._model.reparameterisation.posterior import Posterior
from pymc_evidence._pipeline.corrections import correct
from pymc_evidence._pipeline.estimation import estimate_from
from pymc_evidence._pipeline.methods import METHODS, Settings
from pymc_evidence._pipeline.other_modes import search_starts
from pymc_evidence._pipeline.own_fits import OwnFit, covered_draws, own_fit, restored
from pymc_evidence._pipeline.problem import Problem
from pymc_evidence._pipeline.stages import Plan
from pymc_evidence._warnings import EvidenceWarning
from pymc_evidence.report.averaged import Pool
from pymc_evidence.report.methods import draws_of
from pymc_evidence.report.selected import SelectedFamily

_PROBES = 8  # draws at which what a term does is looked at


def select(
    problem: Problem,
    given: Any,
    keep: Any,
    inclusion: Inclusion,
    model_prior: ModelPrior | None,
    null: Mapping[str, float],
    target: float | None,
    executor: Executor | None,
) -> tuple[SelectedFamily, list[EvidenceWarning]]:
    """Read the terms before any long work, then check the fit, and integrate the submodels."""
    quantities, rng = Quantities(problem), problem.rng
    named = name_terms(problem.source, given, quantities)
    models = ModelSpace(
        list(named), kept_terms(keep, list(named)), inclusion, isinstance(given, str), model_prior
    )
    null = null_by_term(null, named)
    _require_one_coding(problem.source, models)
    fit = own_fit(problem) if problem.idata is None else None
    points = _some_draws(problem, fit)
    terms = resolve(named | {name: [] for name in compress(named, models.kept)}, quantities, points, null)
    zeros = find_zeros(problem.prior, terms, points, rng)

    posterior, full, draws_from = _full_model(problem, terms, fit)
    fallback = SubmodelFallback(
        densities=SubmodelDensities(problem, posterior, terms, zeros, points),
        starts=search_starts(problem, posterior),
        fit_work=posterior.fit_work,
        # A probability's error is at most about half of that of the log evidences behind it.
        target_mcse=2 * target if target and target < DEFAULT_TARGET / 2 else None,
        executor=executor,
    )
    integrals = SubmodelIntegrals(fallback, full, posterior.sample, problem.budget, rng)
    over_submodels = sum_over_submodels(models, integrals, target or DEFAULT_TARGET, target is not None, rng)

    shared = Findings(warnings=full.warnings, notes=posterior.notes + (fit.route_notes if fit else ()))
    shared += correct(problem, posterior)
    pool: Pool | str
    try:
        pool = average(problem, fallback.densities, over_submodels, integrals.cost)
    except Exception as error:  # such as a Deterministic that fails at zero. The estimates stand.
        reraise_if_stop(error)
        pool = f"{type(error).__name__}: {error}"
    provenance = _provenance(problem, terms).with_methods(
        ["submodel", draws_from, *["model_prior"] * bool(model_prior)]
    )
    return make_family(
        problem, models, over_submodels, pool, shared, posterior.log_symmetry_factor, target, provenance
    )


def _provenance(problem: Problem, terms: list[SelectableTerm]) -> Provenance:
    """Describe the priors of the terms and of their parents, and then the others."""
    space = problem.space
    above = set(ancestors([space.model[name] for term in terms for name in term.entries]))
    tested = [v.name for v in space.variables if v.rv in above]
    others = describe_priors(space, [v.name for v in space.variables if v.name not in tested])
    found = describe_priors(space, tested)
    nulls = tuple(f"{term.name} = {term.null:g} where it is left out" for term in terms if term.null)
    return found._replace(priors=found.priors + nulls, shared=others.priors)


def _some_draws(problem: Problem, fit: OwnFit | None) -> Array:
    if fit is not None:
        x = fit.x
    elif not len(x := read_hints(problem.source, problem.space, problem.idata)):
        raise ValueError("No draw in `idata` lies within the model's support. Pass the fit of this model.")
    return x[np.linspace(0, len(x) - 1, _PROBES).astype(int)]


def _require_one_coding(source: ModelLike, models: ModelSpace) -> None:
    """Check the largest submodel of a Bambi model that lacks each term."""
    if is_bambi(source):
        lacking = [set(compress(models.names, without.forbidden)) for _, without in models.contrasts]
        formula = bambi_terms(source)
        require_one_coding(source, [tuple(term for term in formula if term not in gone) for gone in lacking])


def _full_model(
    problem: Problem, terms: list[SelectableTerm], fit: OwnFit | None
) -> tuple[Posterior, SampledIntegral, str]:
    """Return the full model's sound draws, its integral, and what made the draws."""
    space, own = problem.space, [name for term in terms for name in term.entries]
    # A submodel need not share the symmetries of these.
    others = [v.name for v in (*descendants(space, own), *(v for v in space.variables if v.discrete))]
    plan = Plan(reparameterise=True, search=True, replace=True, retry=True, tested=(*own, *others))
    draws = covered_draws(problem, plan) if fit is None else restored(problem, fit, plan)
    estimate, draws = estimate_from(problem, draws, plan, METHODS["bridge"], Settings())
    verdict = judge(replace(estimate, targeted=False), draws.findings, problem.budget, space.dim)
    integral = SampledIntegral(
        verdict.value, verdict.mcse, verdict.findings.warnings, draws.posterior.sample.x
    )
    return draws.posterior, integral, draws_of(draws.findings.diagnostics)
