"""A family of models: probabilities, inclusion, and model-averaged draws."""

import textwrap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from pymc_evidence._core.arguments import RandomSeed, generator, optional_names, probability, whole_number
from pymc_evidence._core.arrays import Array
from pymc_evidence._core.compat import make_inferencedata
from pymc_evidence._core.provenance import Provenance
from pymc_evidence._core.terms import factors
from pymc_evidence._core.types import InferenceData
from pymc_evidence._warnings import EvidenceWarning, emit
from pymc_evidence.report.averaged import ModelAverage, Pool, expected_draws, lacking_note
from pymc_evidence.report.conditions import Condition, read_given
from pymc_evidence.report.evidence import Evidence, Printed, leading_notes, paragraphs, provenance_of
from pymc_evidence.report.family_prose import report_family
from pymc_evidence.report.joining import join_draws
from pymc_evidence.report.prose import Paragraph
from pymc_evidence.report.table import (
    Comparison,
    log_probabilities,
    propagate,
    short_number,
    with_directions,
    with_verdicts,
)

_POOLED, _ALL_POOLED = 4000, 200_000  # draws of a model that matters, and of all the others together


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ModelFamily(Printed):
    """The result of `fit_models`, `fit_subsets`, `fit_terms` or `select_terms`.

    Probabilities are conditional on the models that did not fail.

    Attributes
    ----------
    table : pandas.DataFrame
        The comparison, as from `compare`.
    evidence : dict
        Each model's `Evidence`.
    posteriors : dict
        Each model's posterior draws as an `xarray.Dataset`; None if it was not sampled.
    failures : dict
        The error of each model that failed.
    terms : dict
        The terms that each model includes, if they are known.
    """

    table: pd.DataFrame
    evidence: Mapping[Any, Evidence]
    posteriors: Mapping[Any, xr.Dataset | None]
    failures: Mapping[Any, str]
    terms: Mapping[Any, tuple[str, ...]]
    _weights: Mapping[Any, float]
    _aliases: tuple[str, ...] = ()  # the names of variables that are terms under another name
    _null: Mapping[str, float] | None = None  # the values of variables in the models that lack them
    _data: Mapping[str, xr.Dataset] | None = None  # the groups of a fit that hold its data
    _provenance: str | None = None  # as JSON, if the models' own do not tell it

    def _all_terms(self) -> list[str]:
        return list(dict.fromkeys(term for terms in self.terms.values() for term in terms))

    def _log_probabilities(self) -> Array:
        jacobians = dict(self.table.get("log_jacobian", {}).items())
        values = {
            name: result.log_evidence + jacobians.get(name, 0.0) for name, result in self.evidence.items()
        }
        return log_probabilities(values, self._weights)

    @property
    def inclusion(self) -> pd.DataFrame:
        """For each term: ``prior_probability``, ``probability``, and the inclusion ``log_bf``, with errors.

        The inclusion Bayes factor, ``bf_for``, is the posterior odds of the models with the term over their
        prior odds. ``bf_against`` is its reciprocal, and ``reliable`` says whether the row can be used.
        """
        return self._by_term(lambda term: np.ones(len(self.evidence), bool))

    @property
    def matched_inclusion(self) -> pd.DataFrame:
        """As `inclusion`, among models that differ by the term alone and hold no interaction of it.

        The probabilities are conditional on those models. A term without such a pair gets NaN.
        """
        models = [frozenset(map(factors, self.terms[name])) for name in self.evidence] if self.terms else []
        known = set(models)

        def matched(term: frozenset[str]) -> Array:
            return np.array([m ^ {term} in known and not any(term < other for other in m) for m in models])

        return self._by_term(matched)

    def _by_term(self, among: Callable[[frozenset[str]], Array]) -> pd.DataFrame:
        if not self._all_terms():
            raise ValueError(
                "The models' terms are not known. Pass `terms=` to `fit_models`, or use `fit_subsets`."
            )
        log_posterior, rows = self._log_probabilities(), {}
        weights = np.array([self._weights[name] for name in self.evidence])
        errors = np.array([result.mcse for result in self.evidence.values()])
        models = [set(map(factors, self.terms[name])) for name in self.evidence]
        for term in {factors(term): term for term in self._all_terms()}.values():
            counted, holds = among(factors(term)), np.array([factors(term) in model for model in models])
            has, lacks = counted & holds, counted & ~holds
            with np.errstate(all="ignore"):
                inside, outside = (
                    np.logaddexp.reduce(np.where(group, log_posterior, -np.inf)) for group in (has, lacks)
                )
                error = propagate(
                    np.where(counted, np.exp(log_posterior - np.where(has, inside, outside)), 0), errors
                )
                prior_odds = np.log(weights[has].sum()) - np.log(weights[lacks].sum())
                doubtful = bool(self.failures) or bool(self.table["warning"].any())
                rows[term] = inclusion_row(inside - outside, float(error), prior_odds, 0.0, doubtful)
        return self._by_term_table(pd.DataFrame.from_dict(rows, orient="index"))

    def _by_term_table(self, by_term: pd.DataFrame) -> pd.DataFrame:
        """Return a copy of a table of terms, which prints the family's notes."""
        table = with_directions(Comparison(by_term), "including the term", "leaving it out")
        table.attrs["notes"] = self.table.attrs.get("notes", ())
        return table

    def _masks(self) -> Array:
        """Mark, by (model, row of `inclusion`), the terms that each model has."""
        terms = list(dict.fromkeys(map(factors, self._all_terms())))
        own = [set(map(factors, self.terms.get(name, ()))) for name in self.evidence]
        return np.array([[term in model for term in terms] for model in own], bool).reshape(
            len(own), len(terms)
        )

    def _is_sound(self) -> bool:
        return not (self.failures or self.table["warning"].any())

    def _joined(self, models: Array, positions: Array) -> xr.Dataset:
        null = dict.fromkeys([*self._all_terms(), *self._aliases], 0.0) | dict(self._null or {})
        return join_draws([self.posteriors[name] for name in self.evidence], models, positions, null)

    def _pooled(self) -> Pool:
        """Return evenly spaced draws of each model, and more of those that matter to some term."""
        log_probabilities, masks = self._log_probabilities(), self._masks()
        wanted = expected_draws(log_probabilities, masks, _POOLED, _POOLED)
        counts = np.ceil(wanted.clip(_ALL_POOLED / len(wanted), _POOLED)).astype(int) * np.isfinite(
            log_probabilities
        )
        models = np.repeat(np.arange(len(counts)), counts)
        positions = np.concatenate([(np.arange(count) + 0.5) / count for count in counts])
        return Pool(
            self._joined(models, positions), masks[models], log_probabilities[models] - np.log(counts[models])
        )

    def _average(self) -> ModelAverage:
        return ModelAverage(self._pooled(), self.inclusion if self._all_terms() else pd.DataFrame())

    def _draw(self, count: int, condition: Condition, rng: np.random.Generator) -> tuple[xr.Dataset, Array]:
        """Return draws under a condition, and the name of each one's model."""
        names, log_probabilities = list(self.evidence), self._log_probabilities()
        if condition.model is not None:
            log_probabilities = np.where([name == condition.model for name in names], 0.0, -np.inf)
        log_probabilities = np.where(condition.holds(self._masks()), log_probabilities, -np.inf)
        if not np.isfinite(log_probabilities).any():
            raise ValueError("No model of the family has the terms that `given` asks for. See its `terms`.")
        chosen = rng.choice(len(names), count, p=special.softmax(log_probabilities))
        return self._joined(chosen, rng.random(count)), np.array(list(map(str, names)))[chosen]

    def summary(
        self, conditional: bool = False, *, var_names: Sequence[str] | None = None, ci_prob: float = 0.95
    ) -> pd.DataFrame:
        """Return the model-averaged estimates of the parameters.

        Parameters
        ----------
        conditional : bool, default False
            Average each row only over the models that have its term. By default the others count too, with
            the value that they fix it at.
        var_names : list of str, optional
            The variables to show; by default all.
        ci_prob : float, default 0.95
            The probability of the equal-tailed credible interval.

        Returns
        -------
        pandas.DataFrame
            With the rows of `arviz.summary`, and the columns ``mean``, ``sd``, ``lower``, ``upper``,
            ``inclusion_probability`` and ``reliable``. A parameter that some models lack, and fix at no
            value, has only a conditional estimate.
        """
        if not isinstance(conditional, bool | np.bool_):
            raise TypeError(
                f"`conditional` must be True or False, not {conditional!r}. Pass variables as `var_names`."
            )
        chosen = optional_names("var_names", var_names)
        table = self._average().summary(
            conditional, chosen, probability("ci_prob", ci_prob), self._is_sound()
        )
        table.attrs["notes"] += tuple(self.table.attrs.get("notes", ()))
        return table

    def report(self, format: str = "text", *, scale: str = "kass-raftery") -> str:
        """Write a methods and results paragraph: the priors, the method, the best model and each term.

        Parameters
        ----------
        format, scale
            As in `BayesFactor.report`.

        Returns
        -------
        str
            If the result is unreliable, it says so in place of a conclusion.
        """
        text = Paragraph(format, scale)
        report_family(
            text,
            self.table,
            self.inclusion if self._all_terms() else None,
            self._own_provenance(),
            self._weights,
            self._doubts(),
        )
        return str(text)

    def _own_provenance(self) -> Provenance:
        if self._provenance:
            return Provenance.from_json(self._provenance)
        return Provenance.of_comparison(
            [provenance_of(result) for result in self.evidence.values()], list(self.evidence)
        )

    def _doubts(self) -> list[str] | None:
        """Return why the family supports no conclusion; None if it does."""
        if self._is_sound() and not (self._all_terms() and self.inclusion["warning"].any()):
            return None
        failures = [f"{name!r} failed. {error}" for name, error in self.failures.items()]
        return failures + [
            text for result in self.evidence.values() if not result.reliable for text in result.warnings
        ]

    def sample_posterior(
        self, draws: int = 4000, *, given: Any = None, only: bool = False, random_seed: RandomSeed = None
    ) -> InferenceData:
        """Draw from the model-averaged posterior: a model by its probability, then one of its draws.

        A term that the drawn model leaves out is zero, or its value in `null`, whether it is a variable or a
        label along a dimension. Any other parameter that the model lacks is NaN, with a warning.

        Parameters
        ----------
        draws : int, default 4000
            The number of draws.
        given : list of str, dict or a model's name, optional
            Average only over the models that have these terms. A dict says True or False of each.
        only : bool, default False
            The terms that are `given` are the only ones in.
        random_seed : int or numpy.random.Generator, optional
            The same seed gives the same draws.

        Returns
        -------
        xarray.DataTree or arviz.InferenceData
            One chain, with the data. Its ``sample_stats`` hold the name of each draw's ``model``.
        """
        terms = list(self.inclusion.index) if self._all_terms() else []
        condition, count = read_given(given, only, terms, self.evidence), whole_number("draws", draws, 1)
        posterior, models = self._draw(count, condition, generator(random_seed))
        is_missing = {str(name): values.isnull() for name, values in posterior.data_vars.items()}
        # What no model that was drawn has is plainly NaN, and cannot be taken for an average.
        partly = [
            name for name, marks in is_missing.items() if (marks.any("draw") & ~marks.all("draw")).any()
        ]
        emit([EvidenceWarning(lacking_note(partly))] if partly else [])
        coords = {"chain": [0], "draw": np.arange(count)}
        groups = {
            "posterior": posterior.assign_coords(coords),
            "sample_stats": xr.Dataset({"model": (("chain", "draw"), models[None])}, coords),
        }
        return make_inferencedata(
            groups | {name: group.copy(deep=True) for name, group in (self._data or {}).items()}
        )

    def __str__(self) -> str:
        best = with_verdicts(pd.DataFrame(self.table.head(10)))
        shown = best.filter(["log_evidence", "mcse", "log_jacobian", "probability", "reliable"])
        lines = [f"{len(self.table)} models. The most probable:", shown.round(5).to_string()]
        if self._all_terms():
            table = self.inclusion
            are_even = np.allclose(table["prior_probability"], 0.5)
            columns = ["prior_probability"] * (not are_even) + [
                "probability",
                "log_bf",
                "log_bf_mcse",
                "bf_for",
                "bf_against",
            ]
            shown = table[columns + ["reliable"] * bool(table["warning"].any())]
            lines += [
                "",
                "Inclusion:",
                shown.to_string(float_format=short_number, line_width=80),
                textwrap.fill(table.attrs["direction"], 80),
            ]
        lines += leading_notes(self.table.attrs.get("notes", ()))
        lines += paragraphs("Failed", [f"{name!r}: {error}" for name, error in self.failures.items()])
        if self.table["warning"].all() or (self._all_terms() and self.inclusion["warning"].any()):
            lines.append("NOT RELIABLE: do not report the rows whose `reliable` is False.")
        return "\n".join(lines)


def inclusion_row(
    odds: float, error: float, prior_odds: float, prior_error: float, doubtful: bool
) -> dict[str, float]:
    """Return a term's row, from its posterior and prior log odds and their errors."""
    return {
        "prior_probability": special.expit(prior_odds),
        "probability": special.expit(odds),
        "probability_mcse": special.expit(odds) * special.expit(-odds) * error,
        "log_bf": odds - prior_odds,
        "log_bf_mcse": float(np.hypot(error, prior_error)),
        "warning": doubtful,
    }
