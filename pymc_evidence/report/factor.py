"""Bayes factors."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from pymc_evidence._core.compat import is_inferencedata
from pymc_evidence._core.findings import ErrorKind, ErrorPart, Findings
from pymc_evidence._core.provenance import Provenance
from pymc_evidence._core.statistics import Z_95
from pymc_evidence._core.text import listed
from pymc_evidence._core.types import InferenceData
from pymc_evidence._inference.diagnostics.verdict import error_budget, is_reliable
from pymc_evidence._warnings import EvidenceWarning, UnreliableEvidenceWarning, emit
from pymc_evidence.report.evidence import (
    Evidence,
    Printed,
    check_comparable,
    freeze,
    paragraphs,
    provenance_of,
)
from pymc_evidence.report.prose import (
    Paragraph,
    decimals,
    exponential,
    rounded_factor,
    rounded_probability,
    with_error,
)
from pymc_evidence.report.strength import SCALES, read_scale

_COMPLEMENT = "its complement"


class Probabilities(NamedTuple):
    """Those of a hypothesis that has volume, in the model that it restricts."""

    prior: float
    posterior: float
    mcse: float  # of the second

    @property
    def is_near_ceiling(self) -> bool:
        """Whether the Bayes factor against that model is within a tenth of the most that it can be."""
        return self.posterior > 0.9


@dataclass(frozen=True, kw_only=True, repr=False)
class BayesFactor(Printed):
    """The marginal likelihood of one model over that of another. ``1 / factor`` is the reverse.

    Attributes
    ----------
    log_bf : float
        Its natural log; positive when the data favour the first model.
    mcse : float
        The Monte Carlo standard error of `log_bf`.
    reliable : bool
        False if anything that went into it was unreliable.
    names : tuple of str
        What the two models are called in print.
    warnings : tuple of str
        Why it is unreliable, and any other warnings.
    diagnostics : dict
        The numbers behind the checks of a nested bridge or a hypothesis, and any ``log_jacobian`` that
        `log_bf` includes.
    notes : tuple of str
        What was taken on trust, and what else a reader should know.
    """

    log_bf: float
    mcse: float
    reliable: bool
    names: tuple[str, str] = ("model 0", "model 1")
    warnings: tuple[str, ...] = ()
    diagnostics: Mapping[str, Any] = field(default_factory=dict, hash=False)
    notes: tuple[str, ...] = field(default=(), compare=False)
    _trace: Mapping[str, Any] | None = field(default=None, compare=False)
    _provenance: str | None = field(default=None, compare=False)  # as JSON
    _probabilities: Mapping[str, tuple[float, float, float]] | None = field(default=None, compare=False)
    _ceiling: float | None = field(
        default=None, compare=False
    )  # of the favoured side's factor, if that is near it

    def __post_init__(self) -> None:
        for name, value in list(vars(self).items()):
            object.__setattr__(self, name, freeze(value))

    @property
    def bf(self) -> float:
        """The Bayes factor itself; infinite beyond the range of a float, where `log_bf` still holds."""
        try:
            return math.exp(self.log_bf)
        except OverflowError:
            return math.inf

    @property
    def prior_probability(self) -> float | None:
        """That of the first hypothesis, if it is an inequality."""
        return self._probabilities_of().get(self.names[0], (None,))[0]

    @property
    def posterior_probability(self) -> float | None:
        """That of the first hypothesis in the model that it restricts, if it is an inequality."""
        return self._probabilities_of().get(self.names[0], (None, None))[1]

    def _probabilities_of(self) -> dict[str, Probabilities]:
        return {name: Probabilities(*values) for name, values in (self._probabilities or {}).items()}

    def __rtruediv__(self, one: float) -> "BayesFactor":
        if not (isinstance(one, int | float) and one == 1):
            return NotImplemented
        diagnostics = dict(self.diagnostics)
        if "log_jacobian" in diagnostics:
            diagnostics["log_jacobian"] *= -1
        if "log_prior_mass" in diagnostics:
            diagnostics["log_prior_mass"] = diagnostics["log_prior_mass"][::-1]
        return replace(self, log_bf=-self.log_bf, names=self.names[::-1], diagnostics=diagnostics)

    def strength(self, scale: str = "kass-raftery") -> str:
        """Name the strength of the evidence, for whichever model it favours.

        Parameters
        ----------
        scale : {"kass-raftery", "jeffreys"}, default "kass-raftery"

        Returns
        -------
        str
        """
        if math.isnan(self.log_bf):
            raise ValueError("This Bayes factor is not a number, so it has no strength. See its `warnings`.")
        if not self.reliable:
            emit(
                [UnreliableEvidenceWarning("This Bayes factor is unreliable, so do not report its strength.")]
            )
        elif self._ceiling:
            emit(
                [
                    EvidenceWarning(
                        "This Bayes factor is near its ceiling, so its strength understates the data's."
                    )
                ]
            )
        return read_scale(scale).label(self.log_bf)

    def report(self, format: str = "text", *, scale: str = "kass-raftery") -> str:
        """Write a methods and results paragraph: the priors, the method, the factor and the references.

        Parameters
        ----------
        format : {"text", "markdown"}, default "text"
        scale : {"kass-raftery", "jeffreys"}, default "kass-raftery"
            Whose words name the strength of the evidence.

        Returns
        -------
        str
            If the result is unreliable, it says so in place of a conclusion.
        """
        self.add_to(text := Paragraph(format, scale))
        return str(text)

    def add_to(self, text: Paragraph) -> None:
        """Write the sentences of `report` into a paragraph.

        :meta private:
        """
        provenance = Provenance.from_json(self._provenance)
        # A complement has to follow what it is the complement of.
        first, second = map(text.name, sorted(self.names, key=lambda name: name == _COMPLEMENT))
        text.add(f"We compared {first} with {second} by their Bayes factor.")
        text.add_priors(provenance, "The priors under test", self.notes)
        text.add_methods(provenance, "The marginal likelihoods were")
        if not self.reliable:
            text.add_refusal(self.warnings)
            return
        shown = 1 / self if self.log_bf < 0 else self
        favoured, other = map(text.name, shown.names)
        favoured = "the complement" if favoured == _COMPLEMENT else favoured
        text.add(
            "They include the Jacobian of the transformed response." * ("log_jacobian" in self.diagnostics)
        )
        text.add(
            f"The Bayes factor was {rounded_factor(shown.log_bf)} for {favoured} against {other}, and its "
            f"natural logarithm {with_error(shown.log_bf, self.mcse)}."
        )
        if self._ceiling:
            text.add(
                f"That is near the ceiling of {self._ceiling:.3g}, which this Bayes factor cannot exceed."
            )
        elif not shown.log_bf <= Z_95 * self.mcse:
            text.add(f"That evidence is {text.strength(self.log_bf)}.")
        else:
            text.add("Within Monte Carlo error, the data favour neither.")
        for name, (prior, posterior, _) in self._probabilities_of().items():
            text.add(
                f"The probability of {text.name(name)} was {prior:.3g} before the data, and "
                f"{rounded_probability(posterior)} after."
            )

    def _verdict(self) -> list[str]:
        if math.isnan(self.log_bf) or not self.reliable:
            return []
        if self.log_bf == 0:
            return ["The data favour neither model."]
        low, high = abs(self.log_bf) - Z_95 * self.mcse, abs(self.log_bf) + Z_95 * self.mcse
        if low < 0:
            return ["Monte Carlo error leaves open which model is favoured."]
        favoured, (first, second) = self.names[self.log_bf < 0], SCALES.values()
        if self._ceiling:
            return [f"The data favour {favoured}, about as much as this Bayes factor can show."]
        lines = [
            f"The data favour {favoured}. On {first.title} the evidence is {first.label(self.log_bf)}.",
            f"On {second.title} it is {second.label(self.log_bf)}.",
        ]
        for scale in (scale for scale in SCALES.values() if scale.label(low) != scale.label(high)):
            lines.append(
                f'Monte Carlo error leaves the strength open, from "{scale.label(low)}" to '
                f'"{scale.label(high)}", on {scale.title}.'
            )
        return lines

    def __str__(self) -> str:
        digits = decimals(self.mcse)
        factor = exponential(self.log_bf, digits)
        error = "no Monte Carlo error is known" if math.isnan(self.mcse) else f"MCSE {self.mcse:.{digits}f}"
        if 0 < self.mcse < 0.2 and abs(self.log_bf) < 700:
            spread = self.bf * self.mcse
            factor += (
                f" (MCSE {spread:.{decimals(spread)}f})" if 1e-5 <= spread < 1 else f" (MCSE {spread:.2g})"
            )
        lines = [f"Bayes factor of {self.names[0]} against {self.names[1]}: {factor}"]
        lines += [f"Log Bayes factor: {self.log_bf:.{digits}f} ({error})"]
        lines += [
            f"The reverse, of {self.names[1]} against {self.names[0]}: {exponential(-self.log_bf, digits)}"
        ]
        for name, (prior, posterior, mcse) in self._probabilities_of().items():
            lines.append(
                f"Probability of {name}: prior {prior:.3g}, posterior {posterior:.3g} (MCSE {mcse:.1g})"
            )
        lines += self._verdict()
        lines += paragraphs("Note", self.notes) + paragraphs("Warning", self.warnings)
        return "\n".join(lines if self.reliable else [*lines, "NOT RELIABLE: do not report this number."])


def as_evidence(result: "Evidence | InferenceData", name: str) -> Evidence:
    """Accept a result, or a fit that has one stored."""
    if isinstance(result, Evidence):
        return result
    if not is_inferencedata(result):
        raise TypeError(
            f"{name} must be the result of `compute_evidence`, not {type(result).__name__}. `compare` and "
            "`bayes_factor` also take models, by themselves or as (model, idata) pairs."
        )
    try:
        return Evidence.from_inferencedata(result)
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None


def joint_notes(results: Sequence[tuple[str, Evidence]]) -> tuple[str, ...]:
    """Return each note once, with the names of the results that have it."""
    owners: dict[str, list[str]] = {}
    for name, result in results:
        for note in result.notes:
            owners.setdefault(note, []).append(name)
    everyone = len(results) > 2
    return tuple(
        f"{'all models' if everyone and len(names) == len(results) else listed(names)}: {note}"
        for note, names in owners.items()
    )


def two_names(names: Sequence[str]) -> tuple[str, str]:
    """Check the `names` argument."""
    if isinstance(names, str) or len(names) != 2:
        raise ValueError(f"`names` must hold two names, one for each model, not {names!r}.")
    if str(names[0]) == str(names[1]):
        raise ValueError(f"`names` must differ, so that the direction can be told; both are {names[0]!r}.")
    return str(names[0]), str(names[1])


def _joint_budget(*results: Evidence) -> dict[str, Any]:
    """Join the parts of some errors. Rows of tables, and results of early releases, list none."""
    budgets = [result.diagnostics.get("error_budget") for result in results]
    if None in budgets:
        return {}
    parts = (ErrorPart(ErrorKind(kind), error) for one in budgets for kind, error in dict(one or {}).items())
    return {"error_budget": error_budget(parts)}


def divide(
    first: Evidence, second: Evidence, names: tuple[str, str], check_data: bool, example: str
) -> tuple[BayesFactor, Findings]:
    """Form a Bayes factor, and return the comparison's own findings. Their warnings are not yet raised."""
    pairs = list(zip(names, (first, second), strict=True))
    (above, below), found = check_comparable(pairs, check_data, example)
    factor = BayesFactor(
        log_bf=first.log_evidence - second.log_evidence + (above - below),
        mcse=math.hypot(first.mcse, second.mcse),
        reliable=first.reliable and second.reliable and is_reliable(found.warnings),
        diagnostics=_joint_budget(first, second)
        | ({"log_jacobian": above - below} if above != below else {}),
        names=names,
        warnings=tuple(f"{name}: {text}" for name, result in pairs for text in result.warnings)
        + tuple(map(str, found.warnings)),
        notes=joint_notes(pairs) + found.notes,
        _provenance=Provenance.of_comparison([provenance_of(first), provenance_of(second)], names).to_json(),
    )
    return factor, found
