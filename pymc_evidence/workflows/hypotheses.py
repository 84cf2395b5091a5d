"""Bayes factors for hypotheses about the parameters, from one fit."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import pandas as pd

from pymc_evidence._analyses.hypotheses.factors.verdicts import (
    COMPLEMENT,
    UNRESTRICTED,
    any_text,
    hypothesis_bayes_factor,
    hypothesis_evidences,
    hypothesis_text,
)
from pymc_evidence._analyses.hypotheses.language.quantities import Quantities
from pymc_evidence._analyses.hypotheses.tables.pairwise import pairwise_table
from pymc_evidence._analyses.hypotheses.tables.rows import rows_by_entry, rows_by_hypothesis
from pymc_evidence._analyses.hypotheses.tables.tables import Tabulation
from pymc_evidence._core.arguments import (
    RandomSeed,
    generator,
    names,
    optional_names,
    positive_number,
    probability,
)
from pymc_evidence._core.budget import Budget, Report
from pymc_evidence._core.parallel import array_work
from pymc_evidence._core.progress import progress_bar
from pymc_evidence._core.types import InferenceData, ModelLike
from pymc_evidence._pipeline.problem import Problem, read_problem
from pymc_evidence._warnings import emit
from pymc_evidence.report.factor import BayesFactor
from pymc_evidence.report.table import comparison_table, note_unreliable, prior_weights


def hypothesis(
    model: ModelLike,
    idata: "InferenceData | None",
    statement: str,
    *,
    against: str | None = None,
    target_mcse: float | None = None,
    allow_improper: Sequence[str] | None = None,
    prior_potentials: Sequence[str] | None = None,
    normalized: Sequence[str] | None = None,
    random_seed: RandomSeed = None,
    progressbar: bool = True,
) -> BayesFactor:
    """Return the Bayes factor for a hypothesis about a model's parameters.

    A hypothesis is the model with its prior conditioned on `statement`, and renormalised. For an
    equality, the Bayes factor is the Savage-Dickey density ratio of the difference of its two sides. For
    inequalities, it is their posterior probability over their prior probability. Both are computed from the
    log density, so no draw has to satisfy the hypothesis.

    Parameters
    ----------
    model : pymc.Model or bambi.Model
        The model without the constraint: the alternative, or encompassing, model.
    idata : xarray.DataTree, arviz.InferenceData or None
        Its fit. With None the model is sampled here, as in `compute_evidence`.
    statement : str
        Such as ``"beta[ped] = 0"``, ``"abs(d) < 0.1"`` or ``"mu[a] < mu[b] < mu[c] & tau = 0"``, with
        names as `arviz.summary` prints them. It may use arithmetic, ``abs``, ``exp``, ``log``, ``sqrt``,
        ``logit`` and ``invlogit``, groups as in ``"(a, b) > c"`` and lists as in ``"p = [0.2, 0.8]"``.
        A model with a formula also has marginal means, such as ``mean(dose=low, supp=OJ)``.
        It has at most 2,000 characters and 20 levels of nesting.
    against : str, optional
        Another hypothesis, or ``"complement"``. By default, the model as it is.
    target_mcse : float, optional
        The standard error of the log Bayes factor to work toward.
    allow_improper, prior_potentials, normalized : list of str, optional
        As in `compute_evidence`.
    random_seed : int or numpy.random.Generator, optional
        The same seed gives the same result.
    progressbar : bool, default True
        Show a progress bar if the work is long.

    Returns
    -------
    BayesFactor
        Of `statement` against the other. It is a Bayes factor, and not posterior odds.

    Raises
    ------
    ValueError
        If a hypothesis cannot be read, is impossible or always true under the prior, involves an
        improper prior, or has a Bayes factor that is zero, infinite or cannot be computed. The message says
        which.
    """
    texts = [hypothesis_text(statement), any_text("`against`", against)]
    with array_work(), progress_bar(progressbar) as report:
        problem = _problem(
            model, idata, target_mcse, allow_improper, prior_potentials, normalized, random_seed, report
        )
        factor, warnings = hypothesis_bayes_factor(problem, texts[0], texts[1], target_mcse)
    emit(warnings)
    return factor


def compare_hypotheses(
    model: ModelLike,
    idata: "InferenceData | None",
    hypotheses: Mapping[Any, str | None],
    prior_probabilities: Mapping[Any, float] | Sequence[float] | None = None,
    *,
    target_mcse: float | None = None,
    allow_improper: Sequence[str] | None = None,
    prior_potentials: Sequence[str] | None = None,
    normalized: Sequence[str] | None = None,
    random_seed: RandomSeed = None,
    progressbar: bool = True,
) -> pd.DataFrame:
    """Rank hypotheses about a model's parameters by their posterior probability.

    Parameters
    ----------
    model : pymc.Model or bambi.Model
        The model without the constraint: the alternative, or encompassing, model.
    idata : xarray.DataTree, arviz.InferenceData or None
        Its fit. With None the model is sampled here, as in `compute_evidence`.
    hypotheses : dict
        From each name to a statement, as in `hypothesis`. ``"unrestricted"`` is the model as it is,
        and ``"complement"`` says that none of the other hypotheses holds.
    prior_probabilities : dict or sequence, optional
        As in `compare`. They are equal by default, whatever the model's prior gives each hypothesis.
    target_mcse, allow_improper, prior_potentials, normalized, random_seed, progressbar
        As in `hypothesis`.

    Returns
    -------
    pandas.DataFrame
        The table of `compare`. Each ``log_evidence`` is that of the model under the hypothesis.
    """
    if not isinstance(hypotheses, Mapping) or not hypotheses:
        raise TypeError('`hypotheses` must be a dict from names to statements, such as {"none": "d = 0"}.')
    texts = {name: any_text(f"The hypothesis {name!r}", text) for name, text in hypotheses.items()}
    if set(texts.values()) <= {COMPLEMENT, UNRESTRICTED}:
        raise ValueError('`hypotheses` must hold a statement about the parameters, such as "d > 0".')
    weights = prior_weights(prior_probabilities, list(hypotheses))
    with array_work(), progress_bar(progressbar) as report:
        problem = _problem(
            model, idata, target_mcse, allow_improper, prior_potentials, normalized, random_seed, report
        )
        results, warnings = hypothesis_evidences(problem, texts, target_mcse)
    emit(warnings)
    note_unreliable(table := comparison_table(results, weights, check_data=False)[0])
    return table


def hypothesis_table(
    model: ModelLike,
    idata: "InferenceData | None",
    statement: str | Sequence[str] | Mapping[Any, str],
    *,
    against: str | None = None,
    target_mcse: float | None = None,
    allow_improper: Sequence[str] | None = None,
    prior_potentials: Sequence[str] | None = None,
    normalized: Sequence[str] | None = None,
    random_seed: RandomSeed = None,
    progressbar: bool = True,
) -> pd.DataFrame:
    """Return a Bayes factor for each entry of a hypothesis, or for each of several hypotheses.

    Parameters
    ----------
    model : pymc.Model or bambi.Model
        The model without the constraint: the alternative, or encompassing, model.
    idata : xarray.DataTree, arviz.InferenceData or None
        Its fit. With None the model is sampled here, as in `compute_evidence`.
    statement : str, list of str or dict
        As in `hypothesis`. One string gives a row for each entry of its vectors and each member of its
        groups, as ``"beta = 0"`` and ``"(a, beta) > 0"`` do. A list gives a row for each whole hypothesis,
        and a dict names those rows.
    against : str, optional
        Another hypothesis, or ``"complement"`` for each row's own. By default, the model as it is. If
        `statement` is split into entries, so is this, as in ``"beta > 0"`` against ``"beta = 0"``.
    target_mcse, allow_improper, prior_potentials, normalized, random_seed, progressbar
        As in `hypothesis`.

    Returns
    -------
    pandas.DataFrame
        With the columns ``log_bf``, which is for the hypothesis, ``log_bf_mcse``, ``bf_for``, ``bf_against``,
        ``reliable``, its opposite ``warning``, and ``error``, the reason if a row is refused. Inequalities
        also have their ``prior_probability`` and ``posterior_probability``. Rows that are each about one
        entry are named as `arviz.summary` names them. Pass it to `plot_compare`.

    Raises
    ------
    ValueError
        If a single string cannot be read, or every row is refused.
    """
    other = any_text("`against`", against)
    texts = hypothesis_text(statement) if isinstance(statement, str) else _statements(statement)
    with array_work(), progress_bar(progressbar) as report:
        problem = _problem(
            model, idata, target_mcse, allow_improper, prior_potentials, normalized, random_seed, report
        )
        quantities = Quantities(problem)
        if isinstance(texts, str):
            rows = rows_by_entry(quantities, texts, other)
        else:
            rows = rows_by_hypothesis(quantities, texts, other)
        table, warnings = Tabulation(problem, quantities, rows).table(target_mcse)
    emit(warnings)
    return table


def pairwise(
    model: ModelLike,
    idata: "InferenceData | None",
    variable: str,
    *,
    by: str | Sequence[str] | None = None,
    ci_prob: float = 0.95,
    against: str | None = None,
    target_mcse: float | None = None,
    allow_improper: Sequence[str] | None = None,
    prior_potentials: Sequence[str] | None = None,
    normalized: Sequence[str] | None = None,
    random_seed: RandomSeed = None,
    progressbar: bool = True,
) -> pd.DataFrame:
    """Return the Bayes factor for the equality of each pair of levels.

    Parameters
    ----------
    model : pymc.Model or bambi.Model
        The model without the constraint: the alternative, or encompassing, model.
    idata : xarray.DataTree, arviz.InferenceData or None
        Its fit. With None the model is sampled here, as in `compute_evidence`.
    variable : str
        A variable whose entries are the levels. For a model with a formula, one of its factors, or several as
        in ``"a:b"``. The levels' values are then marginal means on the link scale: averaged equally over the
        other factors, with covariates at their means.
    by : str or list of str, optional
        Dimensions of the variable, or other factors, within each level of which the pairs are compared.
    ci_prob : float, default 0.95
        The probability of the equal-tailed credible interval.
    against : str, optional
        As in `hypothesis`, but by default that the pair differs. Against another hypothesis there are no
        probabilities.
    target_mcse, allow_improper, prior_potentials, normalized, random_seed, progressbar
        As in `hypothesis`.

    Returns
    -------
    pandas.DataFrame
        The table of `hypothesis_table`, with rows such as ``"a = b"`` or ``"a = b | wool=A"``. It also has
        the posterior mean ``difference`` with its interval from ``lower`` to ``upper``, and the
        ``prior_probability`` and ``probability`` of the equality, with ``probability_mcse``. With m levels
        that prior is 0.5 ** (2 / m). The Bayes factor itself is not corrected for their number.
    """
    if not isinstance(variable, str):
        raise TypeError(
            f"`variable` must be the name of a variable or a factor, not {type(variable).__name__}."
        )
    within, other = names("by", by), COMPLEMENT if against is None else any_text("`against`", against)
    with array_work(), progress_bar(progressbar) as report:
        problem = _problem(
            model, idata, target_mcse, allow_improper, prior_potentials, normalized, random_seed, report
        )
        table, warnings = pairwise_table(
            problem, variable.strip(), within, other, target_mcse, probability("ci_prob", ci_prob)
        )
    emit(warnings)
    return table


def _statements(given: Any) -> dict[Any, str]:
    if not isinstance(given, Iterable) or not (listed := list(given)):
        raise TypeError(
            '`statement` must be a string such as "beta = 0", or a list or a dict of at least one.'
        )
    if isinstance(given, Mapping):
        return {name: hypothesis_text(given[name]) for name in listed}
    return {text: text for text in map(hypothesis_text, listed)}


def _problem(
    model: ModelLike,
    idata: "InferenceData | None",
    target: float | None,
    improper: Sequence[str] | None,
    potentials: Sequence[str] | None,
    normalized: Sequence[str] | None,
    seed: RandomSeed,
    report: Report,
) -> Problem:
    # A Bayes factor is made of up to four integrals.
    budget = Budget(
        target_mcse=None if target is None else positive_number("target_mcse", target) / 2, report=report
    )
    problem = read_problem(
        model,
        idata,
        budget,
        generator(seed),
        seed=seed,
        allow_improper=names("allow_improper", improper),
        prior_potentials=optional_names("prior_potentials", potentials),
        normalized=names("normalized", normalized),
    )
    if not problem.space.dim:
        raise ValueError("The model has no free variables, so there is nothing to state a hypothesis about.")
    return problem
