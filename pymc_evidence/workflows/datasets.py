"""Many data sets: their evidences, a group's comparison, and the simulation of a study."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

import pandas as pd

from pymc_evidence._arguments import RandomSeed, generator, optional_names, positive_number, require_executor
from pymc_evidence._budget import Report, Work
from pymc_evidence._parallel import array_work
from pymc_evidence._progress import progress_bar
from pymc_evidence._warnings import emit
from pymc_evidence.batches.unaided import Effort
from pymc_evidence.datasets.containers import copy_of
from pymc_evidence.datasets.tables import Call, score_all, score_table

_DEFAULT_TARGET = 0.03  # less than a factor is ever read to


def score_datasets(
    models: Mapping[Hashable, Any],
    datasets: Mapping[Hashable, Mapping[str, Any]] | Sequence[Mapping[str, Any]],
    *,
    target_mcse: float | None = None,
    executor: Executor | None = None,
    allow_improper: Sequence[str] | None = None,
    prior_potentials: Sequence[str] | None = None,
    normalized: Sequence[str] | None = None,
    random_seed: RandomSeed = None,
    progressbar: bool = True,
) -> pd.DataFrame:
    """Return the evidence of each model on each of many data sets, without fitting them.

    They are scored in batches. One that fails its checks there, or may have modes that were not found, is
    sampled by itself, as ``method="tempering"`` does. The models keep their own data.

    Parameters
    ----------
    models : dict of pymc.Model
        By name.
    datasets : dict or list of dicts
        Each is what `pymc.set_data` takes, where an observed variable's name works too. Sizes may differ.
        A model takes the names that it has, and keeps its own values for any that are left out.
    target_mcse : float, optional
        The standard error to work toward. By default 0.03, or less as far as a few seconds allow.
    executor : concurrent.futures.Executor, optional
        Where to run the work, such as a process pool or Dask's ``client.get_executor()``. It does not change
        the results.
    allow_improper, prior_potentials, normalized : list of str, optional
        As in `compute_evidence`. Each model takes the names that it has.
    random_seed : int or numpy.random.Generator, optional
        The same seed gives the same results.
    progressbar : bool, default True
        Show a progress bar if the work is long.

    Returns
    -------
    pandas.DataFrame
        Indexed by ``dataset`` and ``model``, with the columns ``log_evidence``, ``mcse``, ``reliable``,
        ``method``, and ``error``, which says why a row has no value or is unreliable.

    Raises
    ------
    ValueError
        If a model has no evidence, or can take none of the data sets.
    """
    if not isinstance(models, Mapping) or not models:
        raise TypeError('`models` must be a dict of PyMC models by name, such as {"null": model}.')
    labelled = _labelled(datasets)
    target = None if target_mcse is None else positive_number("target_mcse", target_mcse)
    effort = Effort(target or _DEFAULT_TARGET, Work.SPARE / len(models) / len(labelled), bool(target))
    own = {name: copy_of(model, f"The model {name!r}") for name, model in models.items()}
    with array_work(), progress_bar(progressbar) as report:
        call = _call(allow_improper, prior_potentials, normalized, executor, report, random_seed)
        scores, found = score_all(own, list(labelled.values()), effort, call)
    table, warnings = score_table(list(labelled), scores, found, target)
    emit(warnings)
    return table


def _labelled(datasets: Any) -> dict[Hashable, Mapping[str, Any]]:
    listed = enumerate(datasets) if isinstance(datasets, Iterable) else ()
    found = dict(datasets.items() if isinstance(datasets, Mapping) else listed)
    if not found or not all(isinstance(one, Mapping | pd.DataFrame) for one in found.values()):
        raise TypeError(
            '`datasets` must be a dict or a list of data sets, each a dict of arrays by name: [{"y": y}, ...].'
        )
    return {label: dict(one.items()) for label, one in found.items()}


def _call(
    allow_improper: Any,
    prior_potentials: Any,
    normalized: Any,
    executor: Any,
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
