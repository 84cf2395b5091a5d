"""The whole path from a model and its fit to a verdict."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_evidence._core.budget import OutOfEvaluationsError
from pymc_evidence._core.cache import opened_cache
from pymc_evidence._core.findings import Estimate, Findings
from pymc_evidence._core.parallel import array_work
from pymc_evidence._core.progress import progress_bar
from pymc_evidence._core.provenance import Provenance
from pymc_evidence._core.stopping import reraise_if_stop
from pymc_evidence._core.text import quoted
from pymc_evidence._core.types import InferenceData, ModelLike
from pymc_evidence._inference.diagnostics.verdict import Verdict, judge
from pymc_evidence._model.observations.impossibility import impossible_terms
from pymc_evidence._model.priors.description import describe_priors
from pymc_evidence._model.reading.export import like_the_fit
from pymc_evidence._model.reparameterisation.posterior import Posterior
from pymc_evidence._pipeline.corrections import correct
from pymc_evidence._pipeline.estimation import estimate_from
from pymc_evidence._pipeline.methods import EXACT, METHODS, Settings
from pymc_evidence._pipeline.options import prepare
from pymc_evidence._pipeline.own_fits import covered_draws
from pymc_evidence._pipeline.problem import Problem
from pymc_evidence._pipeline.stages import CheckedDraws
from pymc_evidence._pipeline.thinning import too_few_evaluations
from pymc_evidence._warnings import EvidenceWarning
from pymc_evidence.report.evidence import Evidence
from pymc_evidence.report.factor import BayesFactor


@dataclass(frozen=True)
class Outcome:
    """A result, its warnings not yet raised, and the draws that it rests on."""

    evidence: Evidence
    warnings: tuple[EvidenceWarning, ...]
    draws: CheckedDraws | None


def evaluate(
    model: ModelLike,
    idata: InferenceData,
    method: str = "bridge",
    *,
    progressbar: bool = False,
    cache: "str | os.PathLike | None" = None,
    **options: Any,
) -> tuple[Evidence, tuple[EvidenceWarning, ...]]:
    """Do the work of `compute_evidence`, and return the warnings instead of raising them."""
    with array_work(), progress_bar(progressbar) as report, opened_cache(cache) as kept:
        outcome = find_evidence(*prepare(model, idata, method, report=report, cache=kept, **options))
    return outcome.evidence, outcome.warnings


def find_evidence(problem: Problem, name: str, settings: Settings) -> Outcome:
    """Read the fit, check it and its coverage, estimate, correct and judge."""
    if problem.idata is None and problem.space.dim and (terms := impossible_terms(problem.space.model)):
        note = (
            f"No values of the parameters can produce the data of {quoted(terms)}, so the marginal "
            "likelihood is exactly zero."
        )
        zero = Estimate(value=-np.inf, mcse=0.0, prior_is_normalised=True, notes=(note,))
        return conclude(problem, name, zero, None)
    method = METHODS[name] if problem.space.dim else EXACT
    if (plan := method.plan(problem, settings)) is None:
        return conclude(problem, name, method.estimate(problem, None, settings), None)
    try:
        draws = covered_draws(problem, plan)
        return conclude(problem, name, *estimate_from(problem, draws, plan, method, settings))
    except OutOfEvaluationsError as error:
        raise too_few_evaluations(problem.budget, problem.space.dim) from error


def conclude(problem: Problem, name: str, estimate: Estimate, draws: CheckedDraws | None) -> Outcome:
    """Correct an estimate, and judge it."""
    findings = findings_of(problem, draws, estimate.prior_is_normalised)
    verdict, spent = judge(estimate, findings, problem.budget, problem.space.dim), problem.budget.spent
    counts = {"evaluations": spent.evaluations}
    if spent.failures:
        counts["failed_evaluations"] = spent.failures
    are_ours = draws is not None and (draws.is_fallback or problem.idata is None)
    exported, notes = _export(problem, draws.posterior) if draws and are_ours else (None, ())
    evidence = Evidence(
        log_evidence=verdict.value,
        mcse=verdict.mcse,
        reliable=verdict.reliable,
        method=name,
        diagnostics={**verdict.findings.diagnostics, **problem.diagnostics, **counts},
        corrections={label: amount for label, amount in verdict.findings.corrections.items() if amount},
        warnings=tuple(map(str, verdict.findings.warnings)),
        notes=verdict.findings.notes + notes,
        improper=problem.improper,
        fingerprint=problem.observed.record.fingerprint,
        draws=exported,
        _trace=estimate.trace,
        _provenance=describe_priors(problem.space).to_json(),
        _observations=problem.observed.record.to_json(),
    )
    return Outcome(evidence, verdict.findings.warnings, draws)


def findings_of(problem: Problem, draws: CheckedDraws | None, prior_is_normalised: bool = False) -> Findings:
    """Return what was found of the draws, if there are any, with the corrections that the model needs."""
    if draws is None:
        return correct(problem, None, prior_is_normalised)
    return draws.findings + correct(problem, draws.posterior, prior_is_normalised)


def factor_of(
    verdict: Verdict, names: tuple[str, str], diagnostics: dict[str, Any], provenance: Provenance
) -> BayesFactor:
    """Report the verdict on a log ratio."""
    return BayesFactor(
        log_bf=verdict.value,
        mcse=verdict.mcse,
        reliable=verdict.reliable,
        names=names,
        warnings=tuple(map(str, verdict.findings.warnings)),
        notes=verdict.findings.notes,
        diagnostics=diagnostics,
        _provenance=provenance.to_json(),
    )


def _export(problem: Problem, posterior: Posterior) -> tuple["InferenceData | None", tuple[str, ...]]:
    """Return the call's own draws for the user, or else a note on why there are none."""
    space, sample = posterior.space, posterior.sample
    values = {
        name: sample.by_chain(value) for name, value in space.constrain(posterior.model_points()).items()
    }
    shape = sample.chains, len(sample.x) // sample.chains
    try:
        if posterior.density.black_box and problem.budget.max_evaluations and space.model.deterministics:
            problem.budget.spend(len(sample.x), 0.0)
        return like_the_fit(problem.source, problem.idata, space, values, *shape), ()
    except Exception as error:  # such as a Deterministic that fails or fills the memory. The estimate stands.
        reraise_if_stop(error)
        note = f"The draws could not be packaged, so `draws` is None. {type(error).__name__}: {error}"
        return None, (note,)
