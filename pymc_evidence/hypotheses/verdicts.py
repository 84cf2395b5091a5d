"""From the texts of statements to their verdicts: a Bayes factor, or an evidence for each."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from pymc_evidence._budget import Budget
from pymc_evidence._findings import Allowance, Estimate, Findings
from pymc_evidence._warnings import EvidenceWarning, prefixed
from pymc_evidence.checks.verdict import Verdict, is_reliable, judge
from pymc_evidence.hypotheses.picture import picture
from pymc_evidence.hypotheses.quantities import Quantities
from pymc_evidence.hypotheses.scoring import Scorer
from pymc_evidence.hypotheses.statement import Statement, complement
from pymc_evidence.pipeline.corrections import correct
from pymc_evidence.pipeline.cover import cover
from pymc_evidence.pipeline.evidence import factor_of
from pymc_evidence.pipeline.problem import Problem
from pymc_evidence.pipeline.stages import Plan, check, read
from pymc_evidence.report.evidence import Evidence
from pymc_evidence.report.factor import BayesFactor

COMPLEMENT, UNRESTRICTED = "complement", "unrestricted"
_SPOKEN = {COMPLEMENT: "its complement", UNRESTRICTED: "the unrestricted model"}
_REMEDY = "The budget ended first."


def statement_factor(
    problem: Problem, statement: str, against: str, target_mcse: float | None
) -> tuple[BayesFactor, tuple[EvidenceWarning, ...]]:
    """Return the Bayes factor of one statement against another, and its warnings, not yet raised."""
    scorer, parsed, parts = _score(problem, [statement, against])
    # The prior's mass cancels, and each statement has allowances of its own.
    shared = scorer.draws.findings + correct(problem, scorer.draws.posterior, prior_is_normalised=True)
    trace = picture(parsed[0], scorer.prior.values(parsed[0]), scorer.values(parsed[0]))
    labels, (first, second) = (statement, _SPOKEN.get(against, against)), parts
    for label, part in zip(labels, parts, strict=True):
        shared += Findings(warnings=prefixed(label, part.findings.warnings), notes=_notes(label, part))
    shared = replace(shared, corrections={}, allowances=(Allowance(second.mcse, _REMEDY),))
    verdict = _judge(problem, first.value - second.value, first.mcse, shared, target_mcse)
    masses = [part.findings.diagnostics.get("log_prior_mass", 0.0) for part in parts]
    factor = factor_of(verdict, labels, {**verdict.findings.diagnostics, "log_prior_mass": masses})
    return replace(factor, _trace=trace), verdict.findings.warnings


def statement_evidences(
    problem: Problem, texts: Mapping[Any, str], target_mcse: float | None
) -> tuple[dict[Any, Evidence], list[EvidenceWarning]]:
    """Return the model's evidence under each named statement, and the warnings, not yet raised."""
    scorer, _, parts = _score(problem, list(texts.values()))
    posterior = scorer.draws.posterior
    shared = replace(scorer.draws.findings, allowances=()) + correct(problem, posterior)
    results, warnings = {}, list(shared.warnings)
    for name, part in zip(texts, parts, strict=True):
        findings = replace(shared, warnings=part.findings.warnings)
        verdict = _judge(problem, part.value + posterior.log_factor, part.mcse, findings, target_mcse)
        warnings += prefixed(repr(name), verdict.findings.warnings)
        results[name] = Evidence(
            log_evidence=verdict.value,
            mcse=verdict.mcse,
            reliable=verdict.reliable and is_reliable(shared.warnings),
            method="bridge",
            notes=shared.notes + _notes(texts[name], part),
        )
    return results, warnings


def _notes(text: str, part: Verdict) -> tuple[str, ...]:
    return tuple(f"{text}: {note}" for note in part.findings.notes)


def _judge(problem: Problem, value: float, mcse: float, findings: Findings, target: float | None) -> Verdict:
    estimate = Estimate(value=value, mcse=mcse, remedy=_REMEDY if target else None)
    return judge(estimate, findings, Budget(target_mcse=target), problem.space.dim)


@contextmanager
def _about(text: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{text!r} cannot be tested. {error}") from error


def _score(problem: Problem, texts: list[str]) -> tuple[Scorer, list[Statement], list[Verdict]]:
    """Parse the statements before any long work, then check and cover the fit, and score each."""
    quantities = Quantities(problem)
    parsed = {text: quantities.statement(text) for text in texts if text not in (COMPLEMENT, UNRESTRICTED)}
    stated = list(parsed.values())
    parsed |= {UNRESTRICTED: Statement(), COMPLEMENT: complement(stated)}
    tested = tuple(v.name for v in quantities.behind([c for s in stated for c in s.comparisons], direct=True))
    plan = Plan(straight=True, search=True, replace=True, retry=True, tested=tested)
    scorer = Scorer(problem, quantities, stated, cover(problem, check(read(problem, plan), plan), plan), plan)
    verdicts = {}
    for text in (text for text in parsed if text in texts):
        with _about(text):
            estimate, findings = scorer.score(parsed[text])
        verdicts[text] = judge(replace(estimate, remedy=None), findings, problem.budget, problem.space.dim)
    return scorer, [parsed[text] for text in texts], [verdicts[text] for text in texts]
