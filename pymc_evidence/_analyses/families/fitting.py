"""Build and fit many models and compute their marginal likelihoods, here or on an executor."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import partial
from inspect import signature
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from pymc_evidence._core.arguments import RandomSeed, generator, one_of, require_executor
from pymc_evidence._core.arrays import Array
from pymc_evidence._core.compat import get_group, is_bambi, is_model
from pymc_evidence._core.interrupts import passing_on_interrupts
from pymc_evidence._core.parallel import array_work, keeping_warning_filters
from pymc_evidence._core.progress import progress_bar
from pymc_evidence._core.stopping import reraise_if_signalled
from pymc_evidence._core.types import InferenceData, ModelLike
from pymc_evidence._inference.diagnostics.verdict import is_reliable
from pymc_evidence._model.evaluation.jobs import Job, built_apart, run_each
from pymc_evidence._model.evaluation.rewriting import GRAPH_LOCK
from pymc_evidence._model.reading.export import data_groups
from pymc_evidence._model.reading.fit import unwrap
from pymc_evidence._model.reading.space import logp_at_origin
from pymc_evidence._pipeline.evidence import Outcome, find_evidence
from pymc_evidence._pipeline.methods import METHODS
from pymc_evidence._pipeline.options import method_settings, prepare
from pymc_evidence._pipeline.sampling import sample_with_pymc
from pymc_evidence._warnings import EvidenceWarning
from pymc_evidence.gibbs.protocol import attached
from pymc_evidence.gibbs.sampler import sample_gibbs
from pymc_evidence.report.evidence import Evidence

Sampler = Callable[[ModelLike, int], InferenceData]
Build: TypeAlias = "ModelLike | Sequence[ModelLike] | Callable[[], ModelLike | Sequence[ModelLike]]"
BatchRunner = Callable[[Sequence[Build], Sampler, dict[str, Any], np.random.Generator], list["BuildResult"]]


@dataclass
class BuildResult:
    """What became of one build: a result and a posterior for each model that it built, or an error."""

    results: list[Evidence] = field(default_factory=list)
    posteriors: list[xr.Dataset | None] = field(default_factory=list)
    advice: list[EvidenceWarning] = field(default_factory=list)
    error: str | None = None
    data: dict[str, xr.Dataset] = field(default_factory=dict)  # of the first model, as a fit's groups


def default_sampler(model: ModelLike, random_seed: int) -> InferenceData:
    """Fit by Gibbs sampling if there are conditionals, and otherwise as PyMC or Bambi would."""
    if not is_bambi(model) and attached(unwrap(model)) is not None:
        return sample_gibbs(model, random_seed=random_seed, progressbar=False)
    return sample_with_pymc(model, random_seed)


def build_models(build: Build) -> list[ModelLike]:
    """Return the model or models that a build stands for."""
    with GRAPH_LOCK:
        built = build() if callable(build) else build
    models = list(built) if isinstance(built, tuple | list) else [built]
    if len(set(map(id, models))) < len(models):
        raise ValueError(
            "The build returned one model twice, so both have the data that it set last. Make two."
        )
    return models


def ensure_built(model: ModelLike) -> None:
    """Build a Bambi model that has not been built."""
    if is_bambi(model) and not model.built:
        with GRAPH_LOCK:
            model.build()


def fitted(model: ModelLike, sample: Sampler, rng: np.random.Generator) -> "InferenceData | None":
    """Return a model's fit; None if it has nothing to sample."""
    seed = int(rng.integers(2**30))
    ensure_built(model)
    with passing_on_interrupts():
        return sample(model, seed) if unwrap(model).free_RVs else None


def fit_and_integrate(
    model: ModelLike, sample: Sampler, options: dict[str, Any], rng: np.random.Generator
) -> tuple[Outcome, xr.Dataset | None]:
    """Return a model's outcome, and its posterior draws if it has any."""
    idata = fitted(model, sample, rng)
    outcome = find_evidence(*prepare(model, idata, random_seed=rng, **options))
    # Where the sampler's draws fell short, the fallback sampler's are the ones to average over.
    best = idata if outcome.evidence.draws is None else outcome.evidence.draws
    return outcome, None if best is None else get_group(best, "posterior")


def record(outcomes: Sequence[tuple[Outcome, xr.Dataset | None]]) -> BuildResult:
    """Keep what is to be sent back of the models of one build."""
    advice = [w for outcome, _ in outcomes for w in outcome.warnings if is_reliable([w])]
    return BuildResult(
        [outcome.evidence for outcome, _ in outcomes], [posterior for _, posterior in outcomes], advice
    )


def failed(error: BaseException) -> BuildResult:
    """Record an error, unless it is meant for the whole call."""
    reraise_if_signalled(error)
    return BuildResult(error=f"{type(error).__name__}: {error}")


def fit_each(
    builds: Sequence[Build], sample: Sampler, options: dict[str, Any], rng: np.random.Generator
) -> list[BuildResult]:
    """Fit the models of each build, and compute their marginal likelihoods."""
    found = []
    for build in builds:
        try:
            models = build_models(build)
            result = record([fit_and_integrate(model, sample, options, rng) for model in models])
            found.append(replace(result, data=data_groups(unwrap(models[0]))))
        except Exception as error:
            found.append(failed(error))
    return found


def _run(
    runner: BatchRunner,
    builds: Sequence[Build],
    sample: Sampler,
    options: dict[str, Any],
    seed: int,
    shipped: bool,
) -> list[BuildResult]:
    if shipped and threading.current_thread() is not threading.main_thread():
        builds = [partial(built_apart, build) if callable(build) else build for build in builds]
    with array_work():
        return runner(builds, sample, options, generator(seed))


def _probe(builds: Sequence[Build]) -> Array:
    """Return a log density of each model that was built here. A builder's model exists only on its worker."""
    built = [model for model in builds if is_model(model) or getattr(model, "built", False) is True]
    return np.array([logp_at_origin(unwrap(model)) for model in built])


def run_jobs(
    batches: Sequence[Sequence[Build]],
    sample: Sampler | None,
    options: dict[str, Any],
    executor: Executor | None,
    random_seed: RandomSeed,
    progressbar: bool,
    runner: BatchRunner = fit_each,
) -> list[BuildResult]:
    """Run each batch of builds with a seed of its own, so that it does not matter where or when it ran."""
    require_executor(executor)
    if sample is not None and not callable(sample):
        raise TypeError("`sample` must be a function of (model, random_seed) that returns the fit.")
    # A mistaken option should fail now, and not once for every model after its fit.
    general = signature(prepare).parameters
    method_settings(
        one_of("method", options.get("method", "bridge"), METHODS),
        {k: v for k, v in options.items() if k not in general},
    )
    seeds = generator(random_seed).integers(2**62, size=len(batches)).tolist()
    jobs = [
        Job(
            partial(_run, runner, builds, sample or default_sampler, options, seed, bool(executor)),
            partial(_probe, builds),
        )
        for builds, seed in zip(batches, seeds, strict=True)
    ]
    done: list[BuildResult] = []
    with (
        keeping_warning_filters(),
        progress_bar(progressbar) as report,
        closing(run_each(jobs, executor)) as results,
    ):
        for place, (builds, found) in enumerate(zip(batches, results, strict=True), start=1):
            done += [failed(found) for _ in builds] if isinstance(found, Exception) else found
            report("Fitting models", place / len(jobs))
    return done
