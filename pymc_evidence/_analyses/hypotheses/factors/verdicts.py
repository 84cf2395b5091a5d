"""From the texts of hypotheses to their verdicts: a Bayes factor, or a marginal likelihood for each."""

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple, TypeVar

from pymc_evidence._analyses.hypotheses.factors.encompassing_prior import EncompassingPrior
from pymc_evidence._analyses.hypotheses.factors.plot_data import plot_data
from pymc_evidence._analyses.hypotheses.factors.tester import HypothesisTester
from pymc_evidence._analyses.hypotheses.language.hypothesis import Hypothesis, complement
from pymc_evidence._analyses.hypotheses.language.quantities import Quantities
from pymc_evidence._core.budget import Budget
from pymc_evidence._core.findings import Estimate, Findings
from pymc_evidence._inference.diagnostics.verdict import Verdict, error_budget, is_reliable, judge
from pymc_evidence._pipeline.corrections import correct
from pymc_evidence._pipeline.evidence import factor_of
from pymc_evidence._pipeline.own_fits import covered_draws
from pymc_evidence._pipeline.problem import Problem
from pymc_evidence._pipeline.stages import Plan
from pymc_evidence._warnings import EvidenceWarning, prefixed
from pymc_evidence.report.evidence import Evidence
from pymc_evidence.report.factor import BayesFactor

Name = TypeVar("Name", bound=Hashable)
COMPLEMENT, UNRESTRICTED = "complement", "unrestricted"
ALTERNATIVE_NAMES = {COMPLEMENT: "its complement", UNRESTRICTED: "the unrestricted model"}
_ADVICE = "The evaluation budget ended first."


class Tested(NamedTuple):
    """Some hypotheses, and the verdict on the log marginal likelihood under each."""

    tester: HypothesisTester
    prior: EncompassingPrior
    hypotheses: list[Hypothesis]
    verdicts: list[Verdict]


def any_text(what: str, given: object) -> str:
    """Check an argument that is a hypothesis, the complement, or None for the unrestricted model."""
    if given is not None and not isinstance(given, str):
        raise TypeError(f'{what} must be a string, such as "d > 0", not {type(given).__name__}.')
    return UNRESTRICTED if given is None else given.strip()


def hypothesis_text(given: object) -> str:
    """Check the argument `statement`."""
    if (text := any_text("`statement`", given)) in ALTERNATIVE_NAMES:
        raise ValueError('`statement` must be a hypothesis about the parameters, such as "d > 0".')
    return text


def hypothesis_bayes_factor(
    problem: Problem, hypothesis: str, against: str, target_mcse: float | None
) -> tuple[BayesFactor, tuple[EvidenceWarning, ...]]:
    """Return the Bayes factor of one hypothesis against another, and its warnings, not yet raised."""
    texts = [hypothesis, against]
    return factor_of_tested(problem, judge_hypotheses(problem, texts), texts, target_mcse)


def factor_of_tested(
    problem: Problem, tested: Tested, texts: Sequence[str], target_mcse: float | None
) -> tuple[BayesFactor, tuple[EvidenceWarning, ...]]:
    """Do the same, given the verdict on each."""
    (tester, prior, parsed, parts), (hypothesis, against) = tested, texts
    is_point_null = bool(parsed[0].equalities) and not parsed[0].conditions and against == UNRESTRICTED
    labels = hypothesis, "the alternative" if is_point_null else ALTERNATIVE_NAMES.get(against, against)
    shared = shared_findings(problem, tester)
    trace = plot_data(parsed[0], prior.values(parsed[0]), tester.values(parsed[0]))
    verdict = ratio(problem, labels, parts, shared, target_mcse)
    masses = [part.findings.diagnostics.get("log_prior_mass", 0.0) for part in parts]
    diagnostics = {**verdict.findings.diagnostics, "log_prior_mass": masses}
    factor = factor_of(verdict, labels, diagnostics, tester.provenance(parsed))
    found = {
        label: tester.probabilities(one, part)
        for label, one, part in zip(labels, parsed, parts, strict=True)
        if is_inequality(one) and label != ALTERNATIVE_NAMES[COMPLEMENT]
    }
    if against == UNRESTRICTED and hypothesis in found and found[hypothesis].is_near_ceiling:
        ceiling = 1 / found[hypothesis].prior
        factor = replace(
            factor,
            _ceiling=ceiling,
            notes=(ceiling_note("This Bayes factor is", f"{ceiling:.3g}"), *factor.notes),
        )
    return replace(factor, _trace=trace, _probabilities=found or None), verdict.findings.warnings


def is_inequality(hypothesis: Hypothesis) -> bool:
    """Tell whether a hypothesis has a probability, and is not the whole model."""
    return bool(hypothesis.constraints) and not hypothesis.equalities


def ceiling_note(subject: str, ceiling: str) -> str:
    """Say that a Bayes factor against the unrestricted model understates what the data show."""
    return (
        f"{subject} near the ceiling of {ceiling}, which no data could pass, since the unrestricted model "
        "includes "
        'the hypothesis. For the strength of the evidence, pass against="complement", or a point null.'
    )


def shared_findings(problem: Problem, tester: HypothesisTester) -> Findings:
    """Return what bears on every Bayes factor from a fit.

    The prior's mass cancels, and so do all constants.
    """
    found = tester.draws.findings + correct(
        problem, tester.draws.posterior, prior_is_normalised=True, constants_cancel=True
    )
    return Findings(notes=tester.notes) + replace(found, corrections={}, errors=())


def ratio(
    problem: Problem,
    labels: tuple[str, str],
    parts: Sequence[Verdict],
    shared: Findings,
    target: float | None,
) -> Verdict:
    """Return the verdict on the first of two hypotheses against the second."""
    first, second = parts
    for label, part in zip(labels, parts, strict=True):
        shared += Findings(warnings=prefixed(label, part.findings.warnings), notes=_notes(label, part))
    shared += Findings(errors=first.errors + second.errors)
    return _judge(problem, first.value - second.value, shared, target)


def hypothesis_evidences(
    problem: Problem, texts: Mapping[Name, str], target_mcse: float | None
) -> tuple[dict[Name, Evidence], list[EvidenceWarning]]:
    """Return the model's evidence under each named hypothesis, and the warnings, not yet raised."""
    tester, _, _, parts = judge_hypotheses(problem, list(texts.values()))
    return evidences(problem, tester, texts, parts, target_mcse)


def evidences(
    problem: Problem,
    tester: HypothesisTester,
    texts: Mapping[Name, str],
    parts: Sequence[Verdict],
    target_mcse: float | None,
) -> tuple[dict[Name, Evidence], list[EvidenceWarning]]:
    """Do the same, given the verdict on each."""
    posterior = tester.draws.posterior
    shared = Findings(notes=tester.notes) + replace(tester.draws.findings, errors=())
    shared += correct(problem, posterior)
    results, warnings = {}, list(shared.warnings)
    for name, part in zip(texts, parts, strict=True):
        findings = replace(shared, warnings=part.findings.warnings) + Findings(errors=part.errors)
        verdict = _judge(problem, part.value + posterior.log_symmetry_factor, findings, target_mcse)
        warnings += prefixed(repr(name), verdict.findings.warnings)
        results[name] = Evidence(
            log_evidence=verdict.value,
            mcse=verdict.mcse,
            reliable=verdict.reliable and is_reliable(shared.warnings),
            method="bridge",
            diagnostics={"error_budget": error_budget(verdict.errors)},
            notes=shared.notes + _notes(texts[name], part),
        )
    return results, warnings


def _notes(text: str, part: Verdict) -> tuple[str, ...]:
    return tuple(f"{text}: {note}" for note in part.findings.notes)


def _judge(problem: Problem, value: float, findings: Findings, target: float | None) -> Verdict:
    """Judge a value whose whole error is among the findings."""
    estimate = Estimate(value=value, mcse=0.0, targeted=bool(target))
    return judge(estimate, findings, Budget(target_mcse=target), problem.space.dim, _ADVICE)


@contextmanager
def _about(text: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{text!r} cannot be tested. {error}") from error


def read_hypotheses(quantities: Quantities, texts: Sequence[str]) -> dict[str, Hypothesis]:
    """Parse some texts. The complement is that of all the others, and comes after them."""
    parsed = {text: quantities.hypothesis(text) for text in texts if text not in ALTERNATIVE_NAMES}
    others = {UNRESTRICTED: Hypothesis(), COMPLEMENT: complement(list(parsed.values()))}
    return parsed | {text: hypothesis for text, hypothesis in others.items() if text in texts}


def plan_for(quantities: Quantities, hypotheses: Iterable[Hypothesis]) -> Plan:
    """Return what may be done with a fit, for the sake of some hypotheses."""
    variables = quantities.behind(
        [c for hypothesis in hypotheses for c in hypothesis.constraints], direct=True
    )
    return Plan(
        reparameterise=True, search=True, replace=True, retry=True, tested=tuple(v.name for v in variables)
    )


def tester_for(
    problem: Problem, quantities: Quantities, hypotheses: Iterable[Hypothesis]
) -> HypothesisTester:
    """Check the fit's draws and their coverage, and return a tester that uses them."""
    plan = plan_for(quantities, hypotheses := list(hypotheses))
    notes = quantities.notes([constraint for one in hypotheses for constraint in one.constraints])
    return HypothesisTester(problem, quantities, covered_draws(problem, plan), plan, notes=notes)


def verdict_on(
    problem: Problem,
    tester: HypothesisTester,
    prior: EncompassingPrior | None,
    text: str,
    hypothesis: Hypothesis,
) -> Verdict:
    """Estimate the log marginal likelihood under one hypothesis, or refuse it."""
    with _about(text):
        estimate, findings = tester.log_evidence(hypothesis, prior)
    return judge(replace(estimate, targeted=False), findings, problem.budget, problem.space.dim)


def judge_hypotheses(problem: Problem, texts: Sequence[str]) -> Tested:
    """Parse the hypotheses before any long work, then check the fit, and estimate each."""
    quantities = Quantities(problem)
    parsed = read_hypotheses(quantities, texts)
    return judge_with(problem, tester_for(problem, quantities, parsed.values()), parsed, texts)


def judge_with(
    problem: Problem, tester: HypothesisTester, parsed: Mapping[str, Hypothesis], texts: Sequence[str]
) -> Tested:
    """Estimate each of some hypotheses, given a tester."""
    tester.integrate_contrasts(list(parsed.values()), problem.budget.target(1))
    prior = tester.encompassing_prior(list(parsed.values()))
    verdicts = {text: verdict_on(problem, tester, prior, text, parsed[text]) for text in parsed}
    return Tested(tester, prior, [parsed[text] for text in texts], [verdicts[text] for text in texts])
