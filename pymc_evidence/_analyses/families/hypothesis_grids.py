"""The Bayes factor of a hypothesis at each setting of a grid of priors, by reweighting where that works."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_evidence._analyses.families.fitting import (
    Build,
    BuildResult,
    Sampler,
    build_models,
    ensure_built,
    failed,
    fitted,
)
from pymc_evidence._analyses.families.reweighting import (
    ReweightingSource,
    reweight,
    source_of,
    with_gradients,
)
from pymc_evidence._analyses.hypotheses.factors.tester import HypothesisTester
from pymc_evidence._analyses.hypotheses.factors.verdicts import (
    evidences,
    plan_for,
    read_hypotheses,
    tester_for,
    verdict_on,
)
from pymc_evidence._analyses.hypotheses.language.hypothesis import Hypothesis
from pymc_evidence._analyses.hypotheses.language.quantities import Quantities
from pymc_evidence._analyses.hypotheses.tables.batched import ROW_TARGET
from pymc_evidence._core.findings import Estimate
from pymc_evidence._core.stopping import reraise_if_stop
from pymc_evidence._core.types import InferenceData, ModelLike
from pymc_evidence._inference.diagnostics.verdict import is_reliable
from pymc_evidence._pipeline.evidence import Outcome, conclude
from pymc_evidence._pipeline.options import prepare
from pymc_evidence._pipeline.problem import Problem
from pymc_evidence._warnings import EvidenceWarning
from pymc_evidence.report.evidence import Evidence


@dataclass(frozen=True)
class PreviousSetting:
    """What one setting hands to the next. The last real fit says what the names mean."""

    source: ReweightingSource
    idata: InferenceData


def hypothesis_at_setting(
    texts: tuple[str, str],
    build: Build,
    previous: PreviousSetting | None,
    sample: Sampler,
    options: dict[str, Any],
    rng: np.random.Generator,
) -> tuple[BuildResult, PreviousSetting | None]:
    """Return the marginal likelihoods under a hypothesis and its alternative, and the next source."""
    try:
        model, target = _one_model(build), options.get("target_mcse")
        # A Bayes factor is made of up to four integrals.
        options = options | ({"target_mcse": target / 2} if target else {})
        problem = prepare(model, None, random_seed=rng, **options)[0]
        if previous and (
            reweighted := _try_reweighting(problem := replace(problem, idata=previous.idata), previous.source)
        ):
            quantities, (outcome, source) = Quantities(problem), reweighted
            hypotheses = read_hypotheses(quantities, texts)
            tester = _reweighted_tester(problem, quantities, hypotheses, outcome)
        else:
            problem = prepare(model, fitted(model, sample, rng), random_seed=rng, **options)[0]
            hypotheses = read_hypotheses(quantities := Quantities(problem), texts)
            tester = tester_for(problem, quantities, hypotheses.values())
            whole = tester.integral
            source = source_of(conclude(problem, "bridge", whole, replace(tester.draws, is_fallback=False)))
        results, warnings = _evidences(problem, tester, hypotheses, texts, target)
    except Exception as error:
        return failed(error), previous
    advice = [warning for warning in warnings if is_reliable([warning])]
    onward = PreviousSetting(source, problem.idata) if source else None
    return BuildResult(results, [None] * len(results), advice), onward


def _one_model(build: Build) -> ModelLike:
    model, *others = build_models(build)
    if others:
        raise ValueError(
            "With a `statement`, `build` must return one model, which is the one without the constraints."
        )
    ensure_built(model)
    return model


def _try_reweighting(
    problem: Problem, source: ReweightingSource
) -> tuple[Outcome, ReweightingSource | None] | None:
    try:
        return reweight(problem, source)
    except Exception as error:  # if the model is at fault, its own fit will say so
        reraise_if_stop(error)
        return None


def _reweighted_tester(
    problem: Problem, quantities: Quantities, hypotheses: dict[str, Hypothesis], outcome: Outcome
) -> HypothesisTester:
    assert outcome.draws is not None
    draws, evidence = with_gradients(problem, outcome.draws), outcome.evidence
    whole = Estimate(value=evidence.log_evidence - sum(evidence.corrections.values()), mcse=evidence.mcse)
    return HypothesisTester(problem, quantities, draws, plan_for(quantities, hypotheses.values()), whole)


def _evidences(
    problem: Problem,
    tester: HypothesisTester,
    hypotheses: dict[str, Hypothesis],
    texts: tuple[str, str],
    target: float | None,
) -> tuple[list[Evidence], list[EvidenceWarning]]:
    prior = tester.encompassing_prior(list(hypotheses.values()))
    tester.integrate_contrasts(list(hypotheses.values()), problem.budget.target_mcse or ROW_TARGET)
    verdicts = {text: verdict_on(problem, tester, prior, text, one) for text, one in hypotheses.items()}
    named = {text: text for text in texts}
    results, warnings = evidences(problem, tester, named, [verdicts[text] for text in named], target)
    # An evidence is all that comes back from a job, so it has to hold the reasons for any doubt.
    reasons = tuple(str(warning) for warning in warnings if not is_reliable([warning]))
    return [replace(results[text], warnings=reasons) for text in texts], warnings
