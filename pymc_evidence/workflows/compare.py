"""Compare models by their marginal likelihoods."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias, cast

import pandas as pd

from pymc_evidence._core.arguments import RandomSeed, generator, log_jacobians_by_model
from pymc_evidence._core.compat import is_bambi, is_model
from pymc_evidence._core.text import quoted
from pymc_evidence._core.types import InferenceData, ModelLike
from pymc_evidence._inference.diagnostics.comparability import FOR_A_PAIR
from pymc_evidence._inference.diagnostics.verdict import is_reliable
from pymc_evidence._pipeline.evidence import evaluate
from pymc_evidence._warnings import EvidenceWarning, UnreliableEvidenceWarning, emit, prefixed
from pymc_evidence.report.evidence import Evidence, declaring
from pymc_evidence.report.factor import BayesFactor, as_evidence, divide, two_names
from pymc_evidence.report.table import comparison_table, note_unreliable, prior_weights, unreliable_warnings

Entry: TypeAlias = "Evidence | InferenceData | ModelLike | tuple[ModelLike, InferenceData | None]"


def compare(
    results: Mapping[Any, Entry],
    prior_probabilities: Mapping[Any, float] | Sequence[float] | None = None,
    *,
    check_data: bool = True,
    log_jacobian: Mapping[Any, float] | Sequence[float | None] | None = None,
    random_seed: RandomSeed = None,
    progressbar: bool = True,
    **options: Any,
) -> pd.DataFrame:
    """Rank models by their posterior probability, in the manner of `arviz.compare`.

    Parameters
    ----------
    results : dict
        From each model's name to an `Evidence`, a fit with a stored evidence, a model, or a
        ``(model, idata)`` pair. The marginal likelihoods of the last two are computed here.
    prior_probabilities : dict or sequence, optional
        The models' prior probabilities, by name or in order, which are scaled to sum to one.
        Equal by default.
    check_data : bool, default True
        Refuse models of different observations, add the Jacobian of a transformed response, and mark a
        doubtful comparison unreliable. With False none of that is done, and notes say what differed.
    log_jacobian : dict or sequence, optional
        For each model whose response was transformed before it entered the model, the `log_jacobian` of
        `compute_evidence`; by name, or in order with None for the others.
    random_seed : int or numpy.random.Generator, optional
        Seeds the estimates that are computed here.
    progressbar : bool, default True
        Show a progress bar if that work is long.
    **options
        Further arguments to `compute_evidence` for the models and the pairs, such as ``method``.

    Returns
    -------
    pandas.DataFrame
        Indexed by name, best first, with the columns ``rank`` (from 0), ``log_evidence``, ``mcse``,
        ``log_bf`` (against the best), ``log_bf_mcse``, ``probability``, ``probability_mcse``, ``reliable``,
        and its opposite ``warning``. Where the responses are on different scales, ``log_jacobian`` is what
        was added to ``log_evidence`` before comparing.

    Raises
    ------
    ValueError
        If the data or the improper priors differ.
    """
    if not isinstance(results, Mapping):
        raise TypeError(f"`results` must be a dict from names to results, not {type(results).__name__}.")
    if not results:
        raise ValueError("`results` is empty. Give the models to compare as {name: evidence}.")
    weights = prior_weights(prior_probabilities, list(results))
    entries = [(repr(name), f"The entry {name!r}", entry) for name, entry in results.items()]
    jacobians = log_jacobians_by_model(log_jacobian, list(results))
    evidences, advice = _evidences(entries, random_seed, progressbar, options)
    found = dict(zip(results, map(declaring, evidences, jacobians), strict=True))
    table, doubts = comparison_table(found, weights, check_data)
    note_unreliable(table)
    emit([*advice, *doubts, *unreliable_warnings(found)])
    return table


def bayes_factor(
    a: Entry,
    b: Entry,
    *,
    names: Sequence[str] = ("model 0", "model 1"),
    check_data: bool = True,
    log_jacobian: Mapping[Any, float] | Sequence[float | None] | None = None,
    random_seed: RandomSeed = None,
    progressbar: bool = True,
    **options: Any,
) -> BayesFactor:
    """Return the Bayes factor of the first model against the second.

    Parameters
    ----------
    a, b : Evidence, a fit with a stored evidence, a model, or a (model, idata) pair
        From separate fits, so that their errors are independent.
    names : pair of str, optional
        What to call the models in print.
    check_data, log_jacobian, random_seed, progressbar, **options
        As in `compare`.

    Returns
    -------
    BayesFactor

    Raises
    ------
    ValueError
        If the data or the improper priors differ.
    """
    labels = two_names(names)
    jacobians = log_jacobians_by_model(log_jacobian, labels)
    evidences, advice = _evidences(
        [(labels[0], "`a`", a), (labels[1], "`b`", b)], random_seed, progressbar, options
    )
    first, second = map(declaring, evidences, jacobians)
    factor, found = divide(first, second, labels, check_data, FOR_A_PAIR)
    text = " ".join(
        ["This Bayes factor rests on an unreliable marginal likelihood, so do not use it.", *factor.warnings]
    )
    emit(
        [
            *advice,
            *found.warnings,
            *[UnreliableEvidenceWarning(text)] * (not (first.reliable and second.reliable)),
        ]
    )
    return factor


def _evidences(
    entries: list[tuple[str, str, Entry]], random_seed: RandomSeed, progressbar: bool, options: dict[str, Any]
) -> tuple[list[Evidence], list[EvidenceWarning]]:
    """Return the evidence of each (name, name in errors, entry), and the advice on those computed here."""
    entries = [
        (name, what, (entry, None) if is_model(entry) or is_bambi(entry) else entry)
        for name, what, entry in entries
    ]
    paired = [isinstance(entry, tuple | list) and len(entry) == 2 for *_, entry in entries]
    if options and not any(paired):
        raise TypeError(
            f"{quoted(options)} apply only to models and (model, idata) pairs, and there are none. Remove "
            "them."
        )
    found: list[Evidence] = []
    advice: list[EvidenceWarning] = []
    for (name, what, entry), pair, rng in zip(
        entries, paired, generator(random_seed).spawn(len(entries)), strict=True
    ):
        if not pair:
            found.append(as_evidence(entry, what))
            continue
        try:
            model, idata = cast(tuple, entry)
            result, warnings = evaluate(
                model, idata, random_seed=rng, seed_of_call=random_seed, progressbar=progressbar, **options
            )
        except Exception as error:
            error.add_note(f"This happened for the model {name}.")
            raise
        found.append(result)
        advice += prefixed(name, (w for w in warnings if is_reliable([w])))
    return found, advice
