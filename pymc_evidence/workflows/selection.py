"""Every submodel from one fit."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor

from pymc_evidence._analyses.families.subsets import Inclusion, ModelPrior
from pymc_evidence._analyses.selection.selecting import select
from pymc_evidence._core.arguments import RandomSeed, null_values, positive_number, require_executor
from pymc_evidence._core.parallel import array_work
from pymc_evidence._core.progress import progress_bar
from pymc_evidence._core.types import InferenceData, ModelLike
from pymc_evidence._pipeline.options import prepare
from pymc_evidence._warnings import emit
from pymc_evidence.report.family import ModelFamily


def select_terms(
    model: ModelLike,
    idata: "InferenceData | None" = None,
    terms: str | Sequence[str] | Mapping[str, str | Sequence[str]] | None = None,
    *,
    keep: Sequence[str] = (),
    prior_inclusion: Inclusion = 0.5,
    model_prior: ModelPrior | None = None,
    null: Mapping[str, float] | None = None,
    target_mcse: float | None = None,
    executor: Executor | None = None,
    allow_improper: Sequence[str] | None = None,
    prior_potentials: Sequence[str] | None = None,
    normalized: Sequence[str] | None = None,
    random_seed: RandomSeed = None,
    progressbar: bool = True,
) -> ModelFamily:
    """Compare every submodel of a model, and give each term's inclusion probability.

    A submodel sets some terms to zero. Their parents keep their prior, and entries that depend on them are
    conditioned on that zero, given the parents. A scale at zero removes the effects under it. A term that
    is written ``a:b`` appears only with its lower terms.

    Parameters
    ----------
    model : pymc.Model or bambi.Model
        The full model.
    idata : xarray.DataTree or arviz.InferenceData, optional
        Its fit. Without one the model is sampled here, as in `compute_evidence`.
    terms : str, list of str or dict, optional
        A variable, each of whose entries is a term that is named by its label; a list of variables or
        entries, each of which is one term; or a dict from each term's name to a variable, an entry or a list
        of them. They are named as in `hypothesis`. For a model of `default_model` or of Bambi, the default is
        the common terms of its formula, and a group-specific term such as ``"1|g"`` may be named too.
    keep : list of str, optional
        Terms that stay in all the submodels, with their lower terms.
    prior_inclusion : float, dict, "beta-binomial" or pair of floats, default 0.5
        The prior probability of each term, as in `fit_subsets`.
    model_prior : callable, optional
        Takes the frozenset of a submodel's terms, and returns a weight that multiplies its prior probability.
        Zero or False excludes it, as in ``lambda terms: len(terms) <= 3``.
    null : dict, optional
        From a term, or its variable, to the value at which it is left out, if that is not zero.
    target_mcse : float, optional
        The standard error of the inclusion probabilities to work toward; by default 0.004.
    executor : concurrent.futures.Executor, optional
        Where to run the submodels that have to be sampled by themselves. It does not change the results.
    allow_improper, prior_potentials, normalized : list of str, optional
        As in `compute_evidence`.
    random_seed : int or numpy.random.Generator, optional
        The same seed gives the same results.
    progressbar : bool, default True
        Show a progress bar if the work is long.

    Returns
    -------
    ModelFamily
        Its models are named like ``"a + b + a:b"``, and the one without terms ``"(none)"``. Where they are
        many, its ``table`` lists the best, whose probability is ``table.attrs["probability_listed"]``.

    Raises
    ------
    ValueError
        If a term cannot be zero, or the prior given that it is cannot be normalised. The message says which.
    """
    require_executor(executor)
    target = None if target_mcse is None else positive_number("target_mcse", target_mcse)
    with array_work(), progress_bar(progressbar) as report:
        problem, _, _ = prepare(
            model,
            idata,
            allow_improper=allow_improper,
            prior_potentials=prior_potentials,
            normalized=normalized,
            random_seed=random_seed,
            report=report,
        )
        family, warnings = select(
            problem, terms, keep, prior_inclusion, model_prior, null_values(null), target, executor
        )
    emit(warnings)
    return family
