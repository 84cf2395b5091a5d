"""What a Bayes factor rests on."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_evidence._analyses.datasets.scoring import Options, own_options
from pymc_evidence._analyses.hypotheses.factors.verdicts import (
    any_text,
    evidences,
    factor_of_tested,
    hypothesis_text,
    judge_hypotheses,
)
from pymc_evidence._analyses.robustness.analysis import Request, RobustnessAnalysis
from pymc_evidence._analyses.robustness.targets import Cell, HypothesisTarget, ModelTarget
from pymc_evidence._core import arguments
from pymc_evidence._core.arguments import RandomSeed, generator, positive_number, whole_number
from pymc_evidence._core.arrays import Array
from pymc_evidence._core.compat import is_bambi, is_model
from pymc_evidence._core.parallel import array_work
from pymc_evidence._core.progress import progress_bar
from pymc_evidence._core.types import InferenceData, ModelLike
from pymc_evidence._inference.diagnostics.comparability import FOR_A_PAIR
from pymc_evidence._model.reading import bambi
from pymc_evidence._model.reading.fit import unwrap
from pymc_evidence._pipeline.evidence import find_evidence
from pymc_evidence._pipeline.options import prepare
from pymc_evidence._warnings import EvidenceWarning, UnreliableEvidenceWarning, emit, prefixed
from pymc_evidence.report.factor import divide, two_names
from pymc_evidence.report.robustness import Robustness

_MAX_REFITS = 20  # each may take as long as a fit


def robustness(
    model: ModelLike,
    idata: "InferenceData | None" = None,
    *,
    reference: "ModelLike | tuple[ModelLike, InferenceData | None] | None" = None,
    statement: str | None = None,
    against: str | None = None,
    widths: Iterable[float] | None = None,
    by: Any = None,
    names: Sequence[str] | None = None,
    max_refits: int = _MAX_REFITS,
    target_mcse: float | None = None,
    allow_improper: Sequence[str] | None = None,
    prior_potentials: Sequence[str] | None = None,
    normalized: Sequence[str] | None = None,
    check_data: bool = True,
    log_jacobian: Sequence[Any] | None = None,
    random_seed: RandomSeed = None,
    progressbar: bool = True,
) -> Robustness:
    """Tell whether a Bayes factor would survive other priors, and whether a few observations made it.

    Each prior that has a scale is made half and twice as wide, and each observation is left out, one at a
    time. The models need no builder, and are not fitted again unless the cheaper routes fail their checks.

    Parameters
    ----------
    model : pymc.Model or bambi.Model
    idata : xarray.DataTree or arviz.InferenceData, optional
        Its fit. Without one the model is sampled here, as in `compute_evidence`.
    reference : (model, idata) pair or model, optional
        The Bayes factor is that of `model` against this. Give either it or a `statement`.
    statement, against : str, optional
        As in `hypothesis`. The Bayes factor is then that of the statement.
    widths : iterable of float, optional
        Further multiples of each prior's width, for the result's ``curve``.
    by : str or array-like, optional
        Leave out groups of observations: a column that a formula uses, a dimension of theirs or a `pm.Data`
        of the model, or one label for each observation.
    names : pair of str, optional
        What to call the two sides in print.
    max_refits : int, default 20
        The most observations, for each model, that are reweighted or sampled one by one. Any others that need
        it are marked unreliable.
    target_mcse : float, optional
        The standard error that each integral works toward. Leave-one-out weights have the error of the draws.
    allow_improper, prior_potentials, normalized : list of str, optional
        As in `compute_evidence`, for whichever model has the name.
    check_data : bool, default True
        As in `compare`.
    log_jacobian : pair, optional
        As in `bayes_factor`, but with one number for each observation, as in ``(None, -np.log(y))``.
    random_seed : int or numpy.random.Generator, optional
        The same seed gives the same result.
    progressbar : bool, default True
        Show a progress bar if the work is long.

    Returns
    -------
    Robustness
        Pass it to `plot_robustness`.
    """
    if (reference is None) == (statement is None):
        raise ValueError(
            'Give either `reference=(other_model, its_idata)` or a `statement`, such as "slope = 0", to say '
            "which Bayes factor is meant."
        )
    if statement is None and against is not None:
        raise ValueError('`against` needs a `statement`, such as statement="d > 0", against="d = 0".')
    if statement is not None and log_jacobian is not None:
        raise ValueError("A `statement` is tested within one model, where `log_jacobian` cancels. Remove it.")
    request = Request(
        widths=_widths(widths),
        by=by,
        max_refits=whole_number("max_refits", max_refits, 0),
        log_jacobians=_log_jacobians(log_jacobian),
    )
    labels = None if names is None else two_names(names)
    named: Options = {
        "allow_improper": arguments.names("allow_improper", allow_improper),
        "prior_potentials": arguments.optional_names("prior_potentials", prior_potentials),
        "normalized": arguments.names("normalized", normalized),
    }
    with array_work(), progress_bar(progressbar) as report:
        shared = {"target_mcse": target_mcse, "seed_of_call": random_seed, "report": report}
        rng = generator(random_seed)
        if statement is None:
            pairs = [(model, idata), _pair(reference)]
            analysis, warnings = _of_models(pairs, labels, check_data, request, named, shared, rng)
        else:
            texts = [hypothesis_text(statement), any_text("`against`", against)]
            analysis, warnings = _of_statement(model, idata, texts, labels, request, named, shared, rng)
        check = analysis.result()
    text = "Some cells of the tables are unreliable, so do not use them."
    emit([*warnings, *(UnreliableEvidenceWarning(f"{text} {reason}") for reason in check.warnings[:1])])
    return check


def _widths(widths: Any) -> list[float]:
    if isinstance(widths, str | Mapping) or not (widths is None or isinstance(widths, Iterable)):
        raise TypeError(f"`widths` must be a list of multiples, such as [0.25, 0.5, 2, 4], not {widths!r}.")
    return [1.0, *(positive_number("widths[...]", width) for width in ([] if widths is None else widths))]


def _log_jacobians(given: Any) -> list[Array | None]:
    if given is None:
        return [None, None]
    if not isinstance(given, tuple | list) or len(given) != 2:
        raise ValueError(
            "`log_jacobian` must be a pair, for the model and the reference, as in (None, -np.log(y))."
        )
    return [None if own is None else np.asarray(own, float) for own in given]


def _pair(reference: Any) -> "tuple[ModelLike, InferenceData | None]":
    pair = (reference, None) if is_model(reference) or is_bambi(reference) else reference
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise TypeError(
            f"`reference` must be a (model, idata) pair or a model, not {type(reference).__name__}, since "
            "its priors and its rows are changed too."
        )
    return pair[0], pair[1]


def _of_models(
    pairs: "list[tuple[ModelLike, InferenceData | None]]",
    names: tuple[str, str] | None,
    check_data: bool,
    request: Request,
    named: Options,
    shared: dict[str, Any],
    rng: np.random.Generator,
) -> tuple[RobustnessAnalysis, list[EvidenceWarning]]:
    names = names or ("the model", "the reference")
    models = [unwrap(bambi.built(one) if is_bambi(one) and fit is None else one, fit) for one, fit in pairs]
    known = {name for model in models for name in model.named_vars}
    targets, results, warnings = [], [], list[EvidenceWarning]()
    for name, (source, idata), model, declared in zip(
        names, pairs, models, request.log_jacobians, strict=True
    ):
        options: Any = own_options(model, named, known)
        total = None if declared is None else float(declared.sum())
        try:
            problem, method, settings = prepare(
                source, idata, random_seed=rng, log_jacobian=total, **options, **shared
            )
            outcome = find_evidence(problem, method, settings)
        except Exception as error:
            error.add_note(f"This happened for {name}.")
            raise
        targets.append(ModelTarget(problem, outcome, options))
        results.append(outcome.evidence)
        warnings += prefixed(name, outcome.warnings)
    factor, found = divide(results[0], results[1], names, check_data, FOR_A_PAIR)
    return RobustnessAnalysis(factor, results, targets, request), [*warnings, *found.warnings]


def _of_statement(
    model: ModelLike,
    idata: "InferenceData | None",
    texts: list[str],
    names: tuple[str, str] | None,
    request: Request,
    named: Any,
    shared: dict[str, Any],
    rng: np.random.Generator,
) -> tuple[RobustnessAnalysis, list[EvidenceWarning]]:
    # A Bayes factor is made of up to four integrals.
    target = shared["target_mcse"] and positive_number("target_mcse", shared["target_mcse"])
    options: dict[str, Any] = named | shared | {"target_mcse": target and target / 2}
    problem = prepare(model, idata, random_seed=rng, **options)[0]
    tested = judge_hypotheses(problem, texts)
    factor, warnings = factor_of_tested(problem, tested, texts, target)
    results = evidences(problem, tested.tester, dict(enumerate(texts)), tested.verdicts, None)[0]
    sides = [replace(result, improper=problem.improper) for result in results.values()]
    base = HypothesisTarget(problem, tested, texts, Cell(factor.log_bf, factor.mcse), named)
    return RobustnessAnalysis(replace(factor, names=names or factor.names), sides, [base], request), list(
        warnings
    )
