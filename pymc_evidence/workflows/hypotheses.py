"""Bayes factors for statements about the parameters, from one fit."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from pymc_evidence._arguments import RandomSeed, generator, names, optional_names, positive_number
from pymc_evidence._budget import Budget, Report
from pymc_evidence._parallel import array_work
from pymc_evidence._progress import progress_bar
from pymc_evidence._warnings import emit
from pymc_evidence.hypotheses.verdicts import COMPLEMENT, UNRESTRICTED, statement_evidences, statement_factor
from pymc_evidence.pipeline.problem import Problem, read_problem
from pymc_evidence.report.factor import BayesFactor
from pymc_evidence.report.table import comparison_table, prior_weights


def hypothesis(
    model: Any,
    idata: Any,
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
    """Return the Bayes factor for a statement about a model's parameters.

    A hypothesis is the model with its prior conditioned on the statement and renormalised. An equality
    conditions on the difference of its two sides. The factor is computed from the log density, so no
    draw has to satisfy the statement.

    Parameters
    ----------
    model : pymc.Model or bambi.Model
        The unrestricted model.
    idata : xarray.DataTree or arviz.InferenceData
        Its fit.
    statement : str
        Such as ``"beta[ped] = 0"``, ``"abs(d) < 0.1"`` or ``"mu[a] < mu[b] < mu[c] & tau = 0"``, with
        names as `arviz.summary` prints them. It may use arithmetic, ``abs``, ``exp``, ``log``, ``sqrt``,
        ``logit`` and ``invlogit``, and has at most 2,000 characters and 20 levels of nesting.
    against : str, optional
        Another statement, or ``"complement"``. By default, the unrestricted model.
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
        If a statement cannot be read, is impossible or always true under the prior, involves an
        improper prior, or has a factor that is zero, infinite or beyond us. The message says which.
    """
    texts = [_text("`statement`", statement), _text("`against`", against)]
    if texts[0] in (COMPLEMENT, UNRESTRICTED):
        raise ValueError('`statement` must be a statement about the parameters, such as "d > 0".')
    with array_work(), progress_bar(progressbar) as report:
        problem = _problem(
            model, idata, target_mcse, allow_improper, prior_potentials, normalized, random_seed, report
        )
        factor, warnings = statement_factor(problem, texts[0], texts[1], target_mcse)
    emit(warnings)
    return factor


def compare_hypotheses(
    model: Any,
    idata: Any,
    hypotheses: Mapping[Any, str | None],
    prior_probabilities: Any = None,
    *,
    target_mcse: float | None = None,
    allow_improper: Sequence[str] | None = None,
    prior_potentials: Sequence[str] | None = None,
    normalized: Sequence[str] | None = None,
    random_seed: RandomSeed = None,
    progressbar: bool = True,
) -> pd.DataFrame:
    """Rank statements about a model's parameters by their posterior probability.

    Parameters
    ----------
    model : pymc.Model or bambi.Model
        The unrestricted model.
    idata : xarray.DataTree or arviz.InferenceData
        Its fit.
    hypotheses : dict
        From each name to a statement, as in `hypothesis`. ``"unrestricted"`` is the model as it is,
        and ``"complement"`` says that none of the other statements holds.
    prior_probabilities : dict or sequence, optional
        As in `compare`. They are equal by default, whatever the model's prior gives each statement.
    target_mcse, allow_improper, prior_potentials, normalized, random_seed, progressbar
        As in `hypothesis`.

    Returns
    -------
    pandas.DataFrame
        The table of `compare`. Each ``log_evidence`` is that of the model under the hypothesis.
    """
    if not isinstance(hypotheses, Mapping) or not hypotheses:
        raise TypeError('`hypotheses` must be a dict from names to statements, such as {"none": "d = 0"}.')
    texts = {name: _text(f"The hypothesis {name!r}", text) for name, text in hypotheses.items()}
    if set(texts.values()) <= {COMPLEMENT, UNRESTRICTED}:
        raise ValueError('`hypotheses` must hold a statement about the parameters, such as "d > 0".')
    weights = prior_weights(prior_probabilities, list(hypotheses))
    with array_work(), progress_bar(progressbar) as report:
        problem = _problem(
            model, idata, target_mcse, allow_improper, prior_potentials, normalized, random_seed, report
        )
        results, warnings = statement_evidences(problem, texts, target_mcse)
    emit(warnings)
    return comparison_table(results, weights, check_data=False)[0]


def _text(what: str, given: Any) -> str:
    if given is not None and not isinstance(given, str):
        raise TypeError(f'{what} must be a string, such as "d > 0", not {type(given).__name__}.')
    return UNRESTRICTED if given is None else given.strip()


def _problem(
    model: Any,
    idata: Any,
    target: float | None,
    improper: Any,
    potentials: Any,
    normalized: Any,
    seed: RandomSeed,
    report: Report,
) -> Problem:
    # A factor is made of up to four integrals.
    budget = Budget(
        target_mcse=None if target is None else positive_number("target_mcse", target) / 2, report=report
    )
    problem = read_problem(
        model,
        idata,
        budget,
        generator(seed),
        allow_improper=names("allow_improper", improper),
        prior_potentials=optional_names("prior_potentials", potentials),
        normalized=names("normalized", normalized),
    )
    if not problem.space.dim:
        raise ValueError("The model has no free variables, so there is nothing to state a hypothesis about.")
    return problem
