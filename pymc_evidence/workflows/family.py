"""Fit a family of models, and compare them."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from itertools import combinations, compress
from typing import Any

import numpy as np
from scipy import special

from pymc_evidence._analyses.families.fitting import Sampler, run_jobs
from pymc_evidence._analyses.families.gathering import gather_family, unused_null
from pymc_evidence._analyses.families.subsets import (
    Inclusion,
    ModelPrior,
    SubmodelPrior,
    bambi_submodel,
    kept_terms,
    require_one_coding,
    require_two,
)
from pymc_evidence._core.arguments import RandomSeed, log_jacobians_by_model, names, null_values
from pymc_evidence._core.compat import bambi_terms, bambi_variables, bambi_without, is_bambi
from pymc_evidence._core.terms import hierarchies, submodel_name
from pymc_evidence._core.text import quoted
from pymc_evidence._core.types import BambiModel, ModelLike
from pymc_evidence._warnings import emit
from pymc_evidence.report.evidence import declaring
from pymc_evidence.report.family import ModelFamily
from pymc_evidence.report.table import prior_weights

_MAX_TERMS = 12
_MAX_SUBMODELS = 1024


def fit_models(
    models: Mapping[Any, "ModelLike | Callable[[], ModelLike]"],
    prior_probabilities: Mapping[Any, float] | Sequence[float] | None = None,
    *,
    terms: Mapping[Any, Sequence[str]] | None = None,
    null: Mapping[str, float] | None = None,
    sample: Sampler | None = None,
    executor: Executor | None = None,
    check_data: bool = True,
    log_jacobian: Mapping[Any, float] | Sequence[float | None] | None = None,
    random_seed: RandomSeed = None,
    progressbar: bool = True,
    **options: Any,
) -> ModelFamily:
    """Fit each of several models and compute its marginal likelihood.

    A model that fails is reported with a `FailedModelWarning`, and the others are kept.

    Parameters
    ----------
    models : dict
        From each name to a PyMC or Bambi model, or to a function of no arguments that builds one.
    prior_probabilities : dict or sequence, optional
        As in `compare`.
    terms : dict, optional
        From each name to the terms that its model includes, for inclusion probabilities.
    null : dict, optional
        The value of a variable in the models that lack it, for model averages. A variable or a label that is
        named like a term is zero there by default.
    sample : callable, optional
        ``sample(model, random_seed)`` returns the fit. The default is four chains of 1,000 draws,
        by `sample_gibbs` if the model has conditionals and by `pymc.sample` otherwise.
    executor : concurrent.futures.Executor, optional
        Where to run the models, such as a process pool or Dask's ``client.get_executor()``.
        It does not change the results. By default they run here, one after another.
    check_data, log_jacobian
        As in `compare`.
    random_seed : int or numpy.random.Generator, optional
        The same seed gives the same results.
    progressbar : bool, default True
        Show a progress bar if the work is long.
    **options
        Further arguments to `compute_evidence`, such as ``method``.

    Returns
    -------
    ModelFamily
    """
    if not isinstance(models, Mapping) or not models:
        raise TypeError("`models` must be a dict from names to models, or to functions that build them.")
    if terms is not None and set(terms) != set(models):
        raise ValueError(f"`terms` must name exactly the models {quoted(models)}, not {quoted(terms)}.")
    included = {name: tuple(names("terms", own)) for name, own in (terms or {}).items()}
    weights, values = prior_weights(prior_probabilities, list(models)), null_values(null)
    jacobians = log_jacobians_by_model(log_jacobian, list(models))
    outcomes = run_jobs(
        [[model] for model in models.values()], sample, options, executor, random_seed, progressbar
    )
    for outcome, jacobian in zip(outcomes, jacobians, strict=True):
        outcome.results = [declaring(result, jacobian) for result in outcome.results]
    family, warnings = gather_family(dict(zip(models, outcomes, strict=True)), included, weights, check_data)
    emit(warnings + unused_null(family, values))
    return replace(family, _null=values)


def fit_subsets(
    build: Callable[[list[str]], ModelLike],
    terms: Sequence[str],
    *,
    prior_inclusion: Inclusion = 0.5,
    model_prior: ModelPrior | None = None,
    **kwargs: Any,
) -> ModelFamily:
    """Fit and compare the models for every subset of some terms, the empty one included.

    Parameters
    ----------
    build : callable
        Takes a list of terms and returns their model.
    terms : list of str
        At most 12 terms, such as column names.
    prior_inclusion : float, dict, "beta-binomial" or pair of floats, default 0.5
        The prior probability of including each term, independently of the others. A dict gives it by term,
        and a half to those that it does not name. A pair (a, b) gives that probability a Beta(a, b) prior.
        "beta-binomial" is (1, 1), under which every number of terms is equally probable.
    model_prior : callable, optional
        Takes the frozenset of a submodel's terms, and returns a weight that multiplies its prior probability.
        Zero or False excludes it.
    **kwargs
        Further arguments to `fit_models`, such as ``executor`` and ``random_seed``.

    Returns
    -------
    ModelFamily
        Its models are named like ``"glu + bp"``, and the empty one ``"(none)"``.
    """
    terms = names("terms", terms)
    if not callable(build):
        raise TypeError("`build` must be a function that takes a list of terms and returns a model.")
    if len(set(terms)) != len(terms) or not 1 <= len(terms) <= _MAX_TERMS:
        raise ValueError(
            f"`terms` must be 1 to {_MAX_TERMS} different names. For more, pass chosen subsets to "
            "`fit_models`."
        )
    subsets = [subset for size in range(len(terms) + 1) for subset in combinations(terms, size)]
    return _fit_each(build, terms, subsets, prior_inclusion, model_prior, kwargs)


def fit_terms(
    model: BambiModel,
    *,
    keep: Sequence[str] = (),
    prior_inclusion: Inclusion = 0.5,
    model_prior: ModelPrior | None = None,
    **kwargs: Any,
) -> ModelFamily:
    """Fit and compare the submodels of a Bambi model.

    An interaction appears only with its lower terms. All submodels have the model's rows, its intercept,
    offsets and group-specific terms, and for each term the prior that the term has in the model.

    Parameters
    ----------
    model : bambi.Model
        The full model. It need not have been fitted, and is not changed.
    keep : list of str, optional
        Terms that stay in all the submodels, with their lower terms.
    prior_inclusion, model_prior
        As in `fit_subsets`, among the submodels that are allowed. By default they are equally probable.
    **kwargs
        Further arguments to `fit_models`, such as ``executor`` and ``random_seed``.

    Returns
    -------
    ModelFamily
        Its models are named like ``"a + b + a:b"``, and the one without terms ``"(none)"``.

    Raises
    ------
    ValueError
        If there would be more than 1,024 submodels, or if leaving a term out would change how another is
        coded, as in ``y ~ 0 + a + b`` with two factors.
    """
    if not is_bambi(model):
        raise TypeError(
            f"`model` must be a Bambi model, not {type(model).__name__}. For a model of `default_model`, "
            "use `select_terms`, and for other PyMC models `fit_subsets`."
        )
    terms = bambi_terms(model)
    kept = list(compress(terms, kept_terms(keep, terms)))
    if (subsets := hierarchies(terms, kept, _MAX_SUBMODELS)) is None:
        raise ValueError(
            f"The {len(terms)} terms give more than {_MAX_SUBMODELS} submodels. Name those that are not in "
            "question in `keep`, or drop the highest interactions."
        )
    if len(subsets) < 2:
        raise ValueError(
            f"There is no term to leave out: the model has {quoted(terms)}, and `keep` holds {quoted(kept)}."
        )
    require_one_coding(model, subsets)
    family = _fit_each(
        partial(bambi_submodel, bambi_without(model, [])),
        terms,
        subsets,
        prior_inclusion,
        model_prior,
        kwargs,
    )
    return replace(family, _aliases=tuple(bambi_variables(model)[term] for term in terms))


def _fit_each(
    build: Callable[[list[str]], ModelLike],
    terms: Sequence[str],
    subsets: list[tuple[str, ...]],
    inclusion: Inclusion,
    model_prior: ModelPrior | None,
    kwargs: dict[str, Any],
) -> ModelFamily:
    masks = np.array([[term in subset for term in terms] for subset in subsets])
    kept = masks.all(axis=0)
    prior = SubmodelPrior(
        terms, kept, inclusion, model_prior, lambda: np.bincount(masks[:, ~kept].sum(axis=1))
    )
    is_allowed = np.isfinite(log_weights := prior.log_weights(masks))
    require_two(is_allowed.sum())
    named = {submodel_name(subset): subset for subset in compress(subsets, is_allowed)}
    kwargs = {"prior_probabilities": special.softmax(log_weights[is_allowed]), **kwargs}
    return fit_models({name: partial(build, list(s)) for name, s in named.items()}, terms=named, **kwargs)
