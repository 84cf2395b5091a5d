"""The argument `scale`: the width r of each term's prior, in units of sigma or of what takes its place."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from pymc_evidence._core.arguments import one_of, positive_number
from pymc_evidence._core.text import listed
from pymc_evidence.models.default.terms import ParsedFormula, Term

# The defaults of R's BayesFactor: "medium", "medium" and "nuisance".
_DEFAULTS = {"factors": 0.5, "covariates": np.sqrt(2) / 4, "groups": 1.0}


@dataclass(frozen=True)
class Scales:
    """The widths by kind of term, and those that were given for single terms."""

    widths: Mapping[str, float]

    @classmethod
    def read(cls, scale: Any, formula: ParsedFormula, prior: str) -> "Scales":
        """Check the argument."""
        if isinstance(scale, Real):
            scale = dict.fromkeys(("factors", "covariates"), positive_number("scale", scale))
        if not isinstance(given := {} if scale is None else scale, Mapping):
            raise TypeError(f'`scale` must be a number, or a dict such as {{"factors": 0.7}}, not {scale!r}.')
        by_group = ["groups", *(term.name for term in formula.by_group)]
        single = [term.name for term in formula.common if not term.has_covariate]
        for key in given:
            if (
                any(term.name == key and term.has_covariate for term in formula.common)
                and key not in _DEFAULTS
            ):
                raise ValueError(
                    f'The covariates share one scale, so {key!r} has none of its own. Use "covariates".'
                )
            if (
                one_of("scale", key, ["factors", "covariates", *single, *by_group], "key") not in by_group
                and prior == "g"
            ):
                raise ValueError(
                    'prior="g" fixes the width of the common terms, so `scale` can set only that of "groups".'
                )
        return cls(_DEFAULTS | {key: positive_number(f"scale[{key!r}]", given[key]) for key in given})

    def of(self, term: Term) -> float:
        """Return a term's width."""
        kind = "groups" if term.grouping else "covariates" if term.has_covariate else "factors"
        return self.widths[
            kind if term.name in _DEFAULTS else term.name if term.name in self.widths else kind
        ]

    def in_words(self, terms: list[Term]) -> str:
        """List the widths of some terms."""
        by_width: dict[float, list[str]] = {}
        for term in terms:
            by_width.setdefault(self.of(term), []).append(repr(term.name))
        return "; ".join(f"{width:.3g} for {listed(names)}" for width, names in by_width.items())
