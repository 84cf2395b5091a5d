"""Write a methods and results paragraph, with its references, as text or as Markdown."""

import math
import re
from collections.abc import Iterable, Sequence

from pymc_evidence._core.arguments import one_of
from pymc_evidence._core.provenance import Provenance
from pymc_evidence._core.text import listed
from pymc_evidence._inference.diagnostics.priors import on_wide_priors
from pymc_evidence.report.methods import METHODS, REFERENCES
from pymc_evidence.report.strength import read_scale

# What the package itself calls a model. Any other name is the user's, and stays literal text.
_OUR_NAMES = {
    "the alternative",
    "the unrestricted model",
    "its complement",
    "the first model",
    "the second model",
    "the model",
    "the reference",
}
_MAX_PRIORS, _MAX_DECIMALS = 12, 4


def decimals(mcse: float) -> int:
    """Return the number of decimals that shows two digits of an error."""
    return min(6, max(2, 1 - math.floor(math.log10(mcse)))) if 0 < mcse < math.inf else 4


def exponential(log_value: float, digits: int) -> str:
    """Write the exponential of a number, also beyond the range of a float."""
    if abs(log_value) < 700 or not math.isfinite(log_value):
        return f"{math.exp(log_value):#.{max(4, digits)}g}".rstrip(".")
    exponent, rest = divmod(log_value / math.log(10), 1)
    return f"{10**rest:.3f}e{exponent:+.0f}"


def rounded_factor(log_bf: float) -> str:
    """Write a Bayes factor as a paper would: to three digits."""
    if abs(log_bf) >= 700:
        return exponential(log_bf, 3)
    return (
        f"{math.exp(log_bf):,.0f}" if math.log(99.95) < log_bf < math.log(1e6) else f"{math.exp(log_bf):#.3g}"
    )


def rounded_probability(value: float) -> str:
    """Write a probability, without rounding it to certainty."""
    return "above 0.999" if value > 0.999 else "below 0.001" if value < 0.001 else f"{value:.3f}"


def with_error(value: float, mcse: float) -> str:
    """Write an estimate with its Monte Carlo standard error."""
    if math.isnan(mcse):
        return f"{value:.2f} (an approximation of unknown error)"
    digits = min(decimals(mcse), _MAX_DECIMALS)
    error = f"{mcse:.{digits}f}" if mcse >= 10**-digits else f"below {10**-digits:.{digits}f}"
    return f"{value:.{digits}f}" + f" (Monte Carlo standard error {error})" * bool(mcse)


class Paragraph:
    """Gathers sentences and what they cite."""

    def __init__(self, format: str, scale: str = "kass-raftery") -> None:
        self._is_markdown = one_of("format", format, ["text", "markdown"]) == "markdown"
        self.scale = read_scale(scale)
        self._scale_source = "Jeffreys, 1961" if scale == "jeffreys" else "Kass and Raftery, 1995"
        self._sentences: list[str] = []
        self._sources: set[str] = set()

    def add(self, *sentences: str) -> None:
        """Add some sentences."""
        self._sentences += filter(None, sentences)

    def literal(self, text: object, quote: str = "") -> str:
        """Return the user's text so that no markup in it takes effect."""
        line = " ".join(str(text).split())
        if not self._is_markdown:
            return f"{quote}{line}{quote}"
        fence = "`" * (1 + max(map(len, re.findall("`+", line)), default=0))
        padding = " " * (len(fence) > 1)
        return f"{fence}{padding}{line}{padding}{fence}"

    def name(self, name: object) -> str:
        """Return the name of a model, a hypothesis or a term."""
        return str(name) if str(name) in _OUR_NAMES else self.literal(name, '"')

    def cite(self, *sources: str) -> str:
        """Return a citation in parentheses, after a space."""
        self._sources.update(sources)
        return f" ({'; '.join(sources)})" if sources else ""

    def strength(self, log_bf: float) -> str:
        """Name the strength of some evidence, and its scale."""
        return f'"{self.scale.label(log_bf)}" on {self.scale_with_source()}'

    def scale_with_source(self) -> str:
        """Name the scale of strength."""
        return self.scale.title + self.cite(self._scale_source)

    def _phrases(self, provenance: Provenance, role: str) -> str:
        own = [METHODS[key] for key in provenance.methods if key in METHODS and METHODS[key].role == role]
        return listed(method.phrase + self.cite(*method.sources) for method in own)

    def _clauses(self, clauses: Sequence[str]) -> str:
        more = [f"and {len(clauses) - _MAX_PRIORS} more"] * (len(clauses) > _MAX_PRIORS)
        return "; ".join([*map(self.literal, clauses[:_MAX_PRIORS]), *more])

    def add_priors(self, provenance: Provenance, lead: str, notes: Iterable[str] = ()) -> None:
        """Name the priors. `lead` says which the first of them are."""
        if kinds := self._phrases(provenance, "prior"):
            self.add(f"The priors were {kinds}.")
        if provenance.priors:
            self.add(f"{lead} were {self._clauses(provenance.priors)}.")
        if provenance.shared:
            self.add(f"The priors in common were {self._clauses(provenance.shared)}.")
        if not (provenance.priors or provenance.shared or "exact" in provenance.methods):
            self.add("The priors are not on record, and have to be stated.")
        if on_wide_priors(notes):
            self.add(
                "Some priors were Bambi's defaults, which are scaled from the data, and so wide that they "
                "favour the null."
            )

    def add_methods(self, provenance: Provenance, subject: str) -> None:
        """Say how the `subject`, with its verb, was computed."""
        if test := self._phrases(provenance, "test"):
            self.add(
                "Under a hypothesis the prior was conditioned on its constraints, so that its Bayes factor "
                f"is {test}."
            )
        estimator, draws = (self._phrases(provenance, role) for role in ("estimator", "draws"))
        software = f"pymc-evidence {provenance.version}".strip()
        self.add(f"{subject} computed with {software}{f', by {estimator}' * bool(estimator)}.")
        self.add(f"Posterior draws came from {draws}." * bool(draws))

    def add_refusal(self, reasons: Iterable[str]) -> None:
        """Say that a result is unreliable, in place of a conclusion."""
        self.add("The result is NOT RELIABLE, so it supports no conclusion and should not be reported.")
        self.add(*(f"The reason given was: {self.literal(reason)}" for reason in list(reasons)[:1]))

    def __str__(self) -> str:
        works = sorted(REFERENCES[source] for source in self._sources)
        lines = [f"- {work}" if self._is_markdown else work.replace("*", "") for work in works]
        heading = "**References**" if self._is_markdown else "References"
        return "\n\n".join([" ".join(self._sentences), *([heading, "\n".join(lines)] if lines else [])])
