"""Many data sets: their marginal likelihoods, a group's comparison, and the simulation of a study."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence, Sized
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.typing import DataFrameGroupBy, SeriesGroupBy

from pymc_evidence._analyses.datasets.containers import copy_of
from pymc_evidence._analyses.datasets.groups import group_table
from pymc_evidence._analyses.datasets.hypothesis_studies import HypothesisStudy
from pymc_evidence._analyses.datasets.simulation import Study
from pymc_evidence._analyses.datasets.tables import Call, score_all, score_table
from pymc_evidence._analyses.hypotheses.factors.verdicts import ALTERNATIVE_NAMES, any_text, hypothesis_text
from pymc_evidence._core.arguments import (
    RandomSeed,
    generator,
    optional_names,
    positive_number,
    require_executor,
    setting_name,
    whole_number,
)
from pymc_evidence._core.budget import Report, Work
from pymc_evidence._core.compat import is_bambi, is_model
from pymc_evidence._core.parallel import array_work
from pymc_evidence._core.progress import progress_bar
from pymc_evidence._core.types import ModelLike
from pymc_evidence._inference.batched.from_the_prior import BatchEffort
from pymc_evidence._warnings import emit
from pymc_evidence.report.design import NAMES, Design
from pymc_evidence.report.factor import two_names

_MAX_DATASETS, _MAX_SETTINGS = 1_000_000, 1000  # beyond which a call takes hours
_DEFAULT_TARGET = 0.03  # less than a Bayes factor is ever read to


def score_datasets(
    models: Mapping[Hashable, Any],
    datasets: Mapping[Hashable, Any] | Iterable[Any],
    *,
    target_mcse: float | None = None,
    executor: Executor | None = None,
    allow_improper: Sequence[str] | None = None,
    prior_potentials: Sequence[str] | None = None,
    normalized: Sequence[str] | None = None,
    check_data: bool = True,
    log_jacobian: Mapping[Hashable, str] | str | None = None,
    random_seed: RandomSeed = None,
    progressbar: bool = True,
) -> pd.DataFrame:
    """Return the marginal likelihood of each model on each of many data sets, without fitting them.

    They are integrated in batches, by importance sampling. One that fails its checks there, or may have modes
    that were not found, is sampled by itself, as ``method="tempering"`` does. The models keep their own data.

    Parameters
    ----------
    models : dict
        From each name to a function that takes a data set and returns a PyMC or Bambi model. Or to a PyMC
        model whose data are placeholders, which is quicker for thousands of data sets.
    datasets : dict, list or pandas GroupBy
        At most a million. A function takes anything. For placeholders, each is what `pymc.set_data` takes,
        where an observed variable's name works too. Sizes may differ. A model takes the names that it has,
        and keeps its own values for covariates that are left out.
    target_mcse : float, optional
        The standard error to work toward. By default 0.03, or less as far as a few seconds allow.
    executor : concurrent.futures.Executor, optional
        Where to run the work, such as a process pool or Dask's ``client.get_executor()``. It does not change
        the results.
    allow_improper, prior_potentials, normalized : list of str, optional
        As in `compute_evidence`. Each model takes the names that it has.
    check_data : bool, default True
        As in `compare`, for each data set; one that is refused has the reason in its rows. Also refuse to
        evaluate a model on placeholders, or on observations that the data set did not give.
    log_jacobian : dict or str, optional
        For a model whose response was transformed beforehand, the name of the entry of each data set that
        holds the `log_jacobian` of `compute_evidence`: ``{"log": "jacobian"}``. The name alone serves where
        the data show which models it is for.
    random_seed : int or numpy.random.Generator, optional
        The same seed gives the same results.
    progressbar : bool, default True
        Show a progress bar if the work is long.

    Returns
    -------
    pandas.DataFrame
        Indexed by ``dataset`` and ``model``, with the columns ``log_evidence``, ``mcse``, ``reliable``,
        ``method``, and ``error``, which says why a row has no value or is unreliable. Data that a model
        cannot produce get minus infinity. Where the responses are
        on different scales, ``log_jacobian`` has to be added to ``log_evidence`` before comparing.
        ``observations`` is the record, of hashes and counts, by which `compare_group` does that.

    Raises
    ------
    ValueError
        If a model has no marginal likelihood, or can take none of the data sets.
    """
    if not isinstance(models, Mapping) or not models:
        raise TypeError(
            '`models` must be a dict of models or functions by name, such as {"null": lambda data: ...}.'
        )
    labelled = _labelled(datasets)
    target = None if target_mcse is None else positive_number("target_mcse", target_mcse)
    effort = BatchEffort(target or _DEFAULT_TARGET, Work.SPARE / len(models) / len(labelled), bool(target))
    own = {name: _own(model, f"The model {name!r}") for name, model in models.items()}
    with array_work(), progress_bar(progressbar) as report:
        call = _call(allow_improper, prior_potentials, normalized, executor, report, random_seed)
        call = replace(call, check_data=check_data, log_jacobian=log_jacobian)
        scores, found = score_all(own, labelled, effort, call)
    table, warnings = score_table(list(labelled), scores, found, target)
    emit(warnings)
    return table


def compare_group(
    scores: pd.DataFrame, *, check_data: bool = True, random_seed: RandomSeed = None
) -> pd.DataFrame:
    """Compare models across subjects who need not all follow the same one.

    This is random-effects Bayesian model selection, with a flat Dirichlet prior on the models' frequencies.
    It is exact, or sampled where the models and subjects are many. The marginal likelihoods are taken as
    exact.

    Parameters
    ----------
    scores : pandas.DataFrame
        The result of `score_datasets`, or log marginal likelihoods with a row for each subject and a column
        for each model. A subject who lacks an estimate is left out.
    check_data : bool, default True
        As in `compare`, for each subject in a table of `score_datasets`, or in several that were joined. A
        subject who is refused is left out. A table of plain numbers is taken as it is.
    random_seed : int or numpy.random.Generator, optional
        For a result that is sampled.

    Returns
    -------
    pandas.DataFrame
        A row for each model, with its expected ``frequency``; its ``exceedance``, the probability that it is
        the most frequent; and its ``protected_exceedance``, which allows that all may be equally frequent. If
        they were sampled, ``mcse`` is the largest error of the three. ``warning`` is true if a subject was
        left out or has an unreliable estimate. The attribute ``omnibus_risk`` is the probability that all are
        equally frequent, and ``subjects`` is a table of each subject's probabilities.
    """
    with array_work():
        table, warnings = group_table(scores, check_data, generator(random_seed))
    emit(warnings)
    return table


def simulate_bayes_factors(
    build: Callable[[Any], "tuple[ModelLike, ModelLike] | ModelLike"],
    settings: Iterable[Hashable],
    *,
    statement: str | None = None,
    against: str | None = None,
    truth: Callable[[Any], ModelLike] | None = None,
    simulations: int = 2000,
    threshold: float | tuple[float, float] = 10,
    sequential: bool = False,
    names: Sequence[str] | None = None,
    name: str | None = None,
    executor: Executor | None = None,
    allow_improper: Sequence[str] | None = None,
    prior_potentials: Sequence[str] | None = None,
    normalized: Sequence[str] | None = None,
    check_data: bool = True,
    random_seed: RandomSeed = None,
    progressbar: bool = True,
) -> Design:
    """Simulate a study, to see how often its Bayes factor is compelling, and whether it is calibrated.

    Parameters
    ----------
    build : callable
        Takes a setting, and returns a pair of PyMC or Bambi models, for the first against the second; or,
        with a `statement`, one model. Their observed values are only placeholders.
    settings : iterable
        Usually sample sizes. At most 1,000, and all are checked before any is computed.
    statement, against : str, optional
        As in `hypothesis`. The two hypotheses then take the place of the pair.
    truth : callable, optional
        Takes a setting, and returns the model that makes the data: its variables that are named like the
        pair's observed variables or `pymc.Data`. Evidence is then compelling if it is for the first model. By
        default each of the pair makes the data in turn, from its prior.
    simulations : int, default 2000
        Data sets for each setting and each model that makes them.
    threshold : float or pair of floats, default 10
        The Bayes factor, either way, that counts as decided. A pair gives that for the first model and that
        for the second, as in ``(10, 3)``, or the two bounds of the Bayes factor, as in ``(1 / 3, 10)``.
    sequential : bool, default False
        Let each data set grow along the settings, and stop at the threshold.
    names : pair of str, optional
        What to call the two models in print and in plots.
    name : str, optional
        What to call the setting; by default as `build` calls its parameter.
    executor, allow_improper, prior_potentials, normalized, check_data, random_seed, progressbar
        As in `score_datasets`.

    Returns
    -------
    Design

    Raises
    ------
    ValueError
        If data cannot be simulated from a model, as under an improper prior. Pass `truth`.
    """
    if not callable(build):
        raise TypeError("`build` must be a function that takes a setting and returns a pair of models.")
    if not (truth is None or (callable(truth) and not is_model(truth))):
        raise TypeError("`truth` must be a function that takes a setting and returns a model.")
    if statement is None and against is not None:
        raise ValueError('`against` needs a `statement`, such as statement="d > 0", against="d = 0".')
    study: Callable[..., Study] = Study
    labels = NAMES
    if statement is not None:
        texts = hypothesis_text(statement), any_text("`against`", against)
        study, labels = (
            partial(HypothesisStudy, texts=texts),
            (texts[0], ALTERNATIVE_NAMES.get(texts[1], texts[1])),
        )
    labels, thresholds = labels if names is None else two_names(names), _thresholds(threshold)
    count = whole_number("simulations", simulations, 2)
    listed = _settings(settings, count)
    with array_work(), progress_bar(progressbar) as report:
        call = _call(allow_improper, prior_potentials, normalized, executor, report, random_seed)
        call = replace(call, check_data=check_data)
        planned = study(build, truth, listed, count, thresholds, call)
        design, warnings = planned.design(bool(sequential), labels, name or setting_name(build))
    emit(warnings)
    return design


def _thresholds(given: Any) -> float | tuple[float, float]:
    """Return one threshold, or that for the first model and that for the second."""
    is_pair = isinstance(given, tuple | list) and len(given) == 2
    if isinstance(given, tuple | list) and not is_pair:
        raise ValueError(
            f"`threshold` must be one Bayes factor, or a pair with one for each model, not {given}."
        )
    values = [positive_number("threshold", value) for value in (given if is_pair else [given])]
    if min(values) < 1 < max(values):
        return max(values), 1 / min(values)
    if min(values) <= 1:
        raise ValueError(f"`threshold` is a Bayes factor, so it must be above 1, not {given}.")
    return (values[0], values[1]) if is_pair else values[0]


def _own(model: ModelLike, what: str) -> Any:
    """Return a function as it is, and a copy of a model."""
    if is_bambi(model):
        raise TypeError(
            f"{what} is a Bambi model, which holds its data. Give a function of the data set that returns "
            "one, as in "
            'lambda data: bmb.Model("y ~ x", data).'
        )
    return model if callable(model) and not is_model(model) else copy_of(model, what)


def _settings(given: Iterable[Hashable], simulations: int) -> list[Hashable]:
    first = islice(given if isinstance(given, Iterable) else [], _MAX_SETTINGS + 1)
    listed = [s.item() if isinstance(s, np.generic) else s for s in first]
    if len(listed) > _MAX_SETTINGS or len(listed) * simulations > _MAX_DATASETS:
        raise ValueError(
            f"There may be {_MAX_SETTINGS:,} `settings`, and {_MAX_DATASETS:,} `simulations` over all of "
            "them. A proportion has an error of at most 0.01 from 2,500."
        )
    named = all(isinstance(s, Hashable) and pd.isna(s) is not True for s in listed)
    if not listed or not named or len(set(listed)) < len(listed):
        raise ValueError(
            "`settings` must be a list of numbers, names or tuples that differ, such as [20, 50], without "
            "None or NaN."
        )
    return listed


def _labelled(datasets: Any) -> dict[Hashable, Any]:
    if isinstance(datasets, pd.DataFrame | str) or not isinstance(datasets, Iterable):
        raise TypeError(
            '`datasets` must be a dict or a list of data sets, or the groups of `data.groupby("subject")`.'
        )
    if isinstance(datasets, Sized) and len(datasets) > _MAX_DATASETS:
        raise _too_many_datasets()
    if isinstance(datasets, Mapping):
        found = dict(datasets.items())
    else:
        pairs = datasets if isinstance(datasets, DataFrameGroupBy | SeriesGroupBy) else enumerate(datasets)
        # A generator may refill the same arrays for each data set.
        kept = (lambda one: one) if isinstance(datasets, Sized) else _snapshot
        found = {label: kept(one) for label, one in islice(pairs, _MAX_DATASETS + 1)}
    if len(found) > _MAX_DATASETS:
        raise _too_many_datasets()
    if not found:
        raise TypeError("`datasets` must be a dict or a list with at least one data set.")
    return found


def _snapshot(dataset: Any) -> Any:
    if isinstance(dataset, dict):
        return {name: _snapshot(values) for name, values in dataset.items()}
    return dataset.copy() if isinstance(dataset, np.ndarray | pd.Series | pd.DataFrame) else dataset


def _too_many_datasets() -> ValueError:
    return ValueError(
        f"`datasets` may hold {_MAX_DATASETS:,} data sets. Pass them in parts, and join the tables."
    )


def _call(
    allow_improper: Sequence[str] | None,
    prior_potentials: Sequence[str] | None,
    normalized: Sequence[str] | None,
    executor: Executor | None,
    report: Report,
    random_seed: RandomSeed,
) -> Call:
    require_executor(executor)
    given = {"allow_improper": allow_improper, "prior_potentials": prior_potentials, "normalized": normalized}
    return Call(
        {name: optional_names(name, value) for name, value in given.items()},
        executor,
        report,
        generator(random_seed),
    )
