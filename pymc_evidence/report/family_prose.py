"""The paragraph on a family of models."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pymc_evidence._core.provenance import Provenance
from pymc_evidence._core.terms import submodel_name
from pymc_evidence.report.prose import Paragraph, rounded_factor, rounded_probability, with_error

_MAX_TERMS = 12  # that are each given a clause


def report_family(
    text: Paragraph,
    table: pd.DataFrame,
    inclusion: pd.DataFrame | None,
    provenance: Provenance,
    weights: Mapping[Any, float],
    doubts: list[str] | None,
) -> None:
    """Write it. `weights` are the models' prior ones, and `doubts` are None if the family is reliable."""
    are_sampled = "strata" in provenance.methods
    are_equal = np.allclose(list(weights.values()), next(iter(weights.values())), atol=0)
    are_equal &= not (are_sampled and "model_prior" in provenance.methods)
    models = (
        f"the submodels of {len(inclusion)} terms"
        if are_sampled and inclusion is not None
        else f"{len(table)} models"
    )
    text.add(f"We compared {models}, with {'equal' if are_equal else 'unequal'} prior probabilities.")
    text.add(
        "A function of their terms weighted them, or excluded some." * ("model_prior" in provenance.methods)
    )
    text.add_priors(provenance, "The priors under test", table.attrs.get("notes", ()))
    text.add_methods(provenance, "The marginal likelihoods were")
    if doubts is not None:
        text.add_refusal(doubts)
        return
    # Where submodels are sampled, the weights of those that are listed do not add up to the whole.
    prior = weights[table.index[0]] / sum(weights.values())
    before = f", from a prior probability of {prior:.3g}" * (not (are_equal or are_sampled))
    text.add(
        f"The most probable model was {_model(text, table.index[0])}, with posterior probability "
        f"{rounded_probability(table['probability'].iloc[0])}{before}."
    )
    if len(table) > 1 and not table["warning"].iloc[:2].any():
        second = table.iloc[1]
        text.add(
            f"Its Bayes factor against the next, {_model(text, table.index[1])}, was "
            f"{rounded_factor(-second['log_bf'])}, with natural logarithm "
            f"{with_error(-second['log_bf'], second['log_bf_mcse'])}."
        )
    if inclusion is not None:
        _report_terms(text, inclusion[inclusion["log_bf"].notna()])


def _model(text: Paragraph, name: object) -> str:
    return "the one without any of the terms" if name == submodel_name([]) else text.name(name)


def _report_terms(text: Paragraph, inclusion: pd.DataFrame) -> None:
    if inclusion.empty:
        return
    text.add(
        "A term's inclusion Bayes factor is the posterior odds of the models that have it over their prior "
        f"odds{text.cite('Hinne and others, 2020')}."
    )
    is_long = len(inclusion) > _MAX_TERMS
    shown = inclusion.sort_values("log_bf", ascending=False).head(_MAX_TERMS) if is_long else inclusion
    for term, row in shown.iterrows():
        side = "against" if row["log_bf"] < 0 else "for"
        text.add(
            f"It was {rounded_factor(abs(row['log_bf']))} {side} {text.name(term)} "
            f'("{text.scale.label(row["log_bf"])}"; '
            f"inclusion probability {row['prior_probability']:.3g} before the data, and "
            f"{rounded_probability(row['probability'])} after)."
        )
    if is_long:
        text.add(
            f"For the other {len(inclusion) - _MAX_TERMS} terms it was at most "
            f"{rounded_factor(shown['log_bf'].min())}."
        )
    text.add(f"The labels are those of {text.scale_with_source()}.")
    text.add(
        "The Monte Carlo standard errors of these log Bayes factors were at most "
        f"{inclusion['log_bf_mcse'].max():.2g}."
    )
