"""Checks of a model's prior: its normalising constant, or *mass*, and which potentials belong to it."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from pymc_evidence._core.findings import ErrorKind, ErrorPart, Estimate, Findings
from pymc_evidence._core.text import listed, quoted
from pymc_evidence._inference.diagnostics import limits
from pymc_evidence._inference.diagnostics.estimates import check_estimate
from pymc_evidence._inference.diagnostics.verdict import total_error
from pymc_evidence._warnings import DataDependentPriorWarning, EvidenceWarning, PriorWarning

WIDE_PRIORS = "Bambi's default priors are wide, and favour the null. Use `default_model`, or set `priors=`."


@dataclass(frozen=True)
class MassEstimate:
    """One method's estimate of a prior's log mass, and what was found of any sample behind it."""

    estimate: Estimate
    findings: Findings = field(default_factory=Findings)
    is_count: bool = False  # of exact draws, whose binomial error holds whatever shape the prior has

    @property
    def value(self) -> float:
        """The log mass."""
        return self.estimate.value

    @property
    def error(self) -> float:
        """Its standard error."""
        return total_error(self.estimate, self.findings)

    @property
    def doubts(self) -> list[EvidenceWarning]:
        """The checks that it failed."""
        return [*self.findings.warnings, *check_estimate(self.estimate, own_draws=True)]


def check_mass(label: str, estimates: Iterable[MassEstimate]) -> Findings:
    """Take estimates of a prior's mass until one finds it normalised, or two agree that it is not.

    A correction that no second method confirms is not applied.
    """
    sound: list[MassEstimate] = []
    failures: list[str] = []
    for one in estimates:
        if doubts := one.doubts:
            failures.append(str(doubts[0]).partition(". ")[0])
        elif one.error > limits.IMPRECISE_AGREEMENT:
            failures.append(f"An estimate of its log, {one.value:.2f}, has an error of {one.error:.2g}")
        elif (one.is_count or _is_one(one.value, one.error)) and _is_precise(one) and not sound:
            return mass_findings(label, one.value, one.error)
        elif confirmed := [other for other in sound if _agree(one, other)]:
            return mass_findings(label, *_pooled(one, confirmed[0]))
        else:
            sound.append(one)
    if len(sound) == 1 and (sound[0].is_count or _is_one(sound[0].value, sound[0].error)):
        return mass_findings(label, sound[0].value, sound[0].error)
    values = listed(f"{one.value:.3f} ± {one.error:.3f}" for one in sound)
    warning = PriorWarning(
        f"The mass of {label} cannot be estimated reliably, so the prior is the cause and not the fit. Its "
        "normalising constant is taken as one, so do not use the estimate. Write it as a normalised "
        "distribution, or name it in `normalized` if you know that it is one."
        + (f" Its log was estimated as {values}, which no second method confirmed." if sound else "")
        + (f" The check that failed: {failures[-1]}." if failures else "")
    )
    return Findings(warnings=(warning,))


def mass_findings(label: str, log_mass: float, error: float) -> Findings:
    """Correct for a log mass that is not zero within its error, and take on that error."""
    corrections = {} if _is_one(log_mass, error) else {label: -log_mass}
    return Findings(corrections=corrections, errors=(ErrorPart(ErrorKind.PRIOR_MASS, error),))


def _is_one(log_mass: float, error: float) -> bool:
    return abs(log_mass) <= limits.MAX_MASS_GAP * error


def _is_precise(one: MassEstimate) -> bool:
    return one.error <= limits.PRECISE_MASS


def _agree(first: MassEstimate, second: MassEstimate) -> bool:
    return abs(first.value - second.value) <= limits.MAX_BRIDGE_GAP * math.hypot(first.error, second.error)


def _pooled(first: MassEstimate, second: MassEstimate) -> tuple[float, float]:
    """Return the mean of two independent estimates, weighted by their precisions, and its error."""
    joint = math.hypot(first.error, second.error)
    weight = (second.error / joint) ** 2
    return weight * first.value + (1 - weight) * second.value, first.error * second.error / joint


def check_constraints(names: Sequence[str]) -> Findings:
    """Warn of potentials that look like constraints, and were not declared to be or not to be."""
    return _undeclared(names, "are only ever 0 or minus infinity, as a constraint on the prior is")


def check_penalties(names: Sequence[str]) -> Findings:
    """Warn of potentials that read no data, and were not declared to be prior or likelihood."""
    sign = "read no array of observations, so they may be a penalty on the parameters"
    return _undeclared(names, sign, example=", as a term for censored rows is")


def _undeclared(names: Sequence[str], sign: str, example: str = "") -> Findings:
    """Warn of potentials that were read as likelihood, despite a `sign` that they belong to the prior."""
    warning = PriorWarning(
        f"The potentials {quoted(names)} {sign}. They were read as likelihood, which can reverse a Bayes "
        f"factor, so do not use the estimate yet. Pass prior_potentials={list(names)} to renormalise the "
        f"prior, or prior_potentials=[] if they are likelihood{example}."
    )
    return Findings(warnings=(warning,) if names else ())


def check_scaled_priors(names: Sequence[str]) -> Findings:
    """Warn of the priors that Bambi scaled from the data. The note is for tables, which print no warnings."""
    if not names:
        return Findings()
    warning = DataDependentPriorWarning(
        f"Bambi's default priors depend on the data (here for {quoted(names)}), and are so wide that they "
        "favour the null. The estimate is right for those priors, but before you report a Bayes factor, use "
        '`pymc_evidence.default_model` or set `priors=` yourself: see "Priors for Bambi models" in '
        "docs/pitfalls.md."
    )
    return Findings(warnings=(warning,), notes=(WIDE_PRIORS,))


def on_wide_priors(notes: Iterable[str]) -> tuple[str, ...]:
    """Return the note on Bambi's priors, if it is among some notes, perhaps after a model's name."""
    return (WIDE_PRIORS,) * any(note.endswith(WIDE_PRIORS) for note in notes)
