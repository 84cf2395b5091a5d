"""How a Bayes factor moves with a prior setting."""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Executor
from functools import partial
from typing import Any

import pandas as pd

from pymc_evidence._analyses.families.fitting import BatchRunner, Sampler, fit_each, run_jobs
from pymc_evidence._analyses.families.gathering import gather_grid
from pymc_evidence._analyses.families.grids import (
    along_grid,
    can_reweight,
    into_stretches,
    models_at_setting,
    require_default_method,
)
from pymc_evidence._analyses.families.hypothesis_grids import hypothesis_at_setting
from pymc_evidence._analyses.hypotheses.factors.verdicts import ALTERNATIVE_NAMES, any_text, hypothesis_text
from pymc_evidence._core.arguments import (
    RandomSeed,
    log_jacobians_by_model,
    optional_log_jacobian,
    setting_name,
)
from pymc_evidence._core.types import InferenceData, ModelLike
from pymc_evidence._warnings import emit
from pymc_evidence.report.evidence import Evidence, declaring
from pymc_evidence.report.factor import as_evidence, two_names


def prior_sensitivity(
    build: Callable[[Any], "ModelLike | tuple[ModelLike, ModelLike]"],
    grid: Iterable[Any],
    *,
    statement: str | None = None,
    against: str | None = None,
    reference: "Evidence | InferenceData | None" = None,
    name: str = "setting",
    names: Sequence[str] | None = None,
    refit: bool = False,
    sample: Sampler | None = None,
    executor: Executor | None = None,
    check_data: bool = True,
    log_jacobian: float | Sequence[float | None] | Callable[[Any], Any] | None = None,
    random_seed: RandomSeed = None,
    progressbar: bool = True,
    **options: Any,
) -> pd.DataFrame:
    """Return the log Bayes factor along a grid of prior settings.

    Neighbouring priors have neighbouring posteriors, so one fit is reweighted along the grid, and a model
    is fitted again only where that fails its checks.

    Parameters
    ----------
    build : callable
        Takes a setting, and returns either a pair of models, for the first against the second, or
        one model, to be set against `reference` or to have a `statement` tested in it.
    grid : iterable
        The settings, with like ones next to each other.
    statement, against : str, optional
        As in `hypothesis`. The Bayes factor is then that of the hypothesis, in the model of each setting.
    reference : Evidence, optional
        What a single model is compared with. By default, itself at the first setting.
    name : str, default "setting"
        The name of the table's index. A plot has it on its axis, or by default the name of `build`'s
        parameter.
    names : pair of str, optional
        What to call the two sides of the Bayes factor, in print and in a plot.
    refit : bool, default False
        Fit at every setting. That is also done for fewer than five settings, and for a `method`,
        `proposal` or fixed effort of your own choice.
    log_jacobian : float, pair or callable, optional
        As in `compute_evidence`, for the model that `build` returns; or one for each of its pair, with None
        for a response that is not transformed. If it depends on the setting, a function of that.
    sample, executor, check_data, random_seed, progressbar, **options
        As in `fit_models`.

    Returns
    -------
    pandas.DataFrame
        Indexed by setting, with the columns ``log_bf``, ``log_bf_mcse``, ``log_evidence``,
        ``reference_log_evidence``, ``bf_for``, ``bf_against``, ``reliable``, ``warning``, and ``error``, the
        message if that setting failed. Pass it to `plot_sensitivity`.
    """
    if not callable(build):
        raise TypeError(
            "`build` must be a function that takes a setting and returns a model, or a pair of them."
        )
    settings = list(grid) if isinstance(grid, Iterable) else []
    if not settings:
        raise ValueError("`grid` must hold at least one setting.")
    names = None if names is None else two_names(names)
    fixed = None if reference is None else as_evidence(reference, "`reference`")
    carried = not refit and can_reweight(len(settings), options)
    batches = into_stretches([partial(build, setting) for setting in settings], carried)
    score: BatchRunner = partial(along_grid, models_at_setting) if carried else fit_each
    if statement is not None or against is not None:
        score, check_data = _following(statement, against, reference, options), False
    jacobians = [log_jacobian(setting) if callable(log_jacobian) else log_jacobian for setting in settings]
    outcomes = run_jobs(batches, sample, options, executor, random_seed, progressbar, score)
    for outcome, jacobian in zip(outcomes, jacobians, strict=True):
        outcome.results = _declaring(outcome.results, jacobian)
    other = any_text("`against`", against)
    sides = (statement, ALTERNATIVE_NAMES.get(other, other)) if statement else None
    table, warnings = gather_grid(settings, name, outcomes, fixed, check_data, names or sides)
    table.attrs["setting"] = setting_name(build) if name == "setting" else name
    emit(warnings)
    return table


def _declaring(results: list[Evidence], log_jacobian: Any) -> list[Evidence]:
    if len(results) != 2:
        return [declaring(result, optional_log_jacobian(log_jacobian)) for result in results]
    return list(map(declaring, results, log_jacobians_by_model(log_jacobian, ["first", "second"])))


def _following(
    statement: str | None, against: str | None, reference: object, options: dict[str, Any]
) -> BatchRunner:
    if statement is None:
        raise ValueError('`against` needs a `statement`, such as statement="d > 0", against="d = 0".')
    if reference is not None:
        raise ValueError("A `statement` is set against `against`, so it cannot go with a `reference`.")
    require_default_method(options)
    texts = hypothesis_text(statement), any_text("`against`", against)
    return partial(along_grid, partial(hypothesis_at_setting, texts))
