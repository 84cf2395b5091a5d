"""A family of models: probabilities, inclusion, and model-averaged draws."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from pymc_evidence._core.arguments import RandomSeed, generator, whole_number
from pymc_evidence._core.arrays import Array
from pymc_evidence._core.compat import make_inferencedata
from pymc_evidence._core.terms import factors
from pymc_evidence._core.types import InferenceData
from pymc_evidence.report.evidence import Evidence, Printed, leading_notes, paragraphs
from pymc_evidence.report.table import Comparison, log_probabilities, propagate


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

        The inclusion Bayes factor is the posterior odds of the models with the term over their prior odds.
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
        return self._with_notes(pd.DataFrame.from_dict(rows, orient="index"))

    def _with_notes(self, by_term: pd.DataFrame) -> pd.DataFrame:
        """Return a copy of a table of terms, which prints the family's notes."""
        table = Comparison(by_term.copy())
        table.attrs["notes"] = self.table.attrs.get("notes", ())
        return table

    def sample_posterior(self, draws: int = 4000, *, random_seed: RandomSeed = None) -> InferenceData:
        """Draw from the model-averaged posterior: a model by its probability, then one of its draws.

        A term that the drawn model leaves out is zero, whether it is a variable or a label along a
        dimension. Any other parameter that the model lacks is NaN.

        Parameters
        ----------
        draws : int, default 4000
            The number of draws.
        random_seed : int or numpy.random.Generator, optional
            The same seed gives the same draws.

        Returns
        -------
        xarray.DataTree or arviz.InferenceData
            One chain. Its ``sample_stats`` hold the name of each draw's ``model``.
        """
        rng, names, terms = generator(random_seed), list(self.evidence), [*self._all_terms(), *self._aliases]
        shares = np.exp(self._log_probabilities())
        chosen = rng.choice(len(names), whole_number("draws", draws, 1), p=shares / shares.sum())
        parts: dict[str, list[xr.DataArray]] = {}
        for place, name in enumerate(names):
            posterior, slots = self.posteriors[name], np.flatnonzero(chosen == place)
            if posterior is None or not posterior.data_vars:
                continue
            picks = {
                dim: xr.DataArray(rng.integers(posterior.sizes[dim], size=len(slots)), dims="slot")
                for dim in ("chain", "draw")
            }
            picked = (
                posterior.drop_vars(["chain", "draw"], errors="ignore").isel(picks).assign_coords(slot=slots)
            )
            for variable, values in picked.data_vars.items():
                parts.setdefault(str(variable), []).append(values)
        averaged = xr.Dataset({name: _join(name, found, draws, terms) for name, found in parts.items()})
        coords = {"chain": [0], "draw": np.arange(draws)}
        models = xr.Dataset(
            {"model": (("chain", "draw"), np.array([str(n) for n in names])[None, chosen])}, coords
        )
        return make_inferencedata({"posterior": averaged.assign_coords(coords), "sample_stats": models})

    def __str__(self) -> str:
        shown = self.table.filter(["log_evidence", "mcse", "log_jacobian", "probability", "warning"]).head(10)
        lines = [f"{len(self.table)} models. The most probable:", shown.round(5).to_string()]
        if self._all_terms():
            table = self.inclusion
            columns = ["probability", "log_bf", "log_bf_mcse", *["warning"] * bool(table["warning"].any())]
            lines += ["", "Inclusion:", table[columns].round(5).to_string()]
        lines += leading_notes(self.table.attrs.get("notes", ()))
        lines += paragraphs("Failed", [f"{name!r}: {error}" for name, error in self.failures.items()])
        if self.table["warning"].all() or (self._all_terms() and self.inclusion["warning"].any()):
            lines.append("NOT RELIABLE: do not report the rows whose `warning` is True.")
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


def _join(name: str, parts: list[xr.DataArray], draws: int, terms: list[str]) -> xr.DataArray:
    """Put the models' draws of one variable in their slots, over the union of their labels."""
    if len({frozenset(part.dims) for part in parts}) > 1:
        raise ValueError(
            f"The variable {name!r} has different dimensions in different models. Give it one set, or two "
            "names."
        )
    labels = {
        dim: list(dict.fromkeys(label for part in parts for label in part.get_index(dim)))
        for dim in parts[0].dims
        if dim != "slot"
    }
    excluded = xr.DataArray(name in terms)
    for dim, found in labels.items():
        excluded = excluded | xr.DataArray(
            np.array([label in terms for label in found], bool), {dim: found}, dim
        )
    joined = (
        xr.concat([part.reindex(labels) for part in parts], "slot")
        .sortby("slot")
        .reindex(slot=np.arange(draws))
    )
    joined = joined.where(joined.notnull() | ~excluded, 0.0)
    return joined.rename(slot="draw").expand_dims("chain").transpose("chain", "draw", ...)
