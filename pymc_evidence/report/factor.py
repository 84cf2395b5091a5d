"""Bayes factors."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from pymc_evidence._core.compat import is_inferencedata
from pymc_evidence._core.findings import ErrorKind, ErrorPart, Findings
from pymc_evidence._core.text import listed
from pymc_evidence._core.types import InferenceData
from pymc_evidence._inference.diagnostics.verdict import error_budget, is_reliable
from pymc_evidence.report.evidence import Evidence, Printed, check_comparable, decimals, freeze, paragraphs

# Kass and Raftery (1995), by the upper limit of the log Bayes factor.
_SCALE = [
    (1.0, "not worth more than a bare mention"),
    (3.0, "positive"),
    (5.0, "strong"),
    (math.inf, "very strong"),
]


def _strength(log_bf: float) -> str:
    return next(label for limit, label in _SCALE if abs(log_bf) < limit or limit == math.inf)


def exponential(log_value: float, digits: int) -> str:
    """Write the exponential of a number, also beyond the range of a float."""
    if abs(log_value) < 700 or not math.isfinite(log_value):
        return f"{math.exp(log_value):#.{max(4, digits)}g}".rstrip(".")
    exponent, rest = divmod(log_value / math.log(10), 1)
    return f"{10**rest:.3f}e{exponent:+.0f}"


@dataclass(frozen=True, kw_only=True, repr=False)
class BayesFactor(Printed):
    """The marginal likelihood of one model over that of another.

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

    def _verdict(self) -> list[str]:
        if math.isnan(self.log_bf):
            return []
        favoured = self.names[self.log_bf < 0]
        lines = [
            f"The data favour {favoured}. On the Kass-Raftery scale the evidence is {_strength(self.log_bf)}."
        ]
        if self.log_bf == 0:
            return ["The data favour neither model."]
        low, high = abs(self.log_bf) - 1.96 * self.mcse, abs(self.log_bf) + 1.96 * self.mcse
        if low < 0:
            lines = ["Monte Carlo error leaves open which model is favoured."]
        elif _strength(low) != _strength(high):
            lines.append(
                f'Monte Carlo error leaves the strength open, from "{_strength(low)}" to "{_strength(high)}".'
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
        lines += [f"Log Bayes factor: {self.log_bf:.{digits}f} ({error})", *self._verdict()]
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
    )
    return factor, found
