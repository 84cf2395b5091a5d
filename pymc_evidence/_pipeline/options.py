"""From the options of `compute_evidence` to a problem, a method and its settings."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_evidence._core.arguments import (
    RandomSeed,
    generator,
    names,
    one_of,
    optional_log_jacobian,
    optional_names,
    positive_number,
    require_executor,
    whole_number,
)
from pymc_evidence._core.budget import Budget, Report, silent
from pymc_evidence._core.cache import EvaluationCache
from pymc_evidence._core.compat import compile_options
from pymc_evidence._core.text import quoted
from pymc_evidence._core.types import InferenceData, ModelLike
from pymc_evidence._pipeline.methods import EFFORT, METHODS, Settings
from pymc_evidence._pipeline.problem import Problem, read_problem

_MIN_PROPOSAL_DRAWS = 100


def method_settings(method: str, options: dict[str, Any]) -> tuple[Budget, Settings]:
    """Check the options that belong to some methods only."""
    if not isinstance(options.get("search", True), bool | np.bool_):
        raise TypeError(f"`search` must be True or False, not {options['search']!r}.")
    # Only turning the search off is a request that a method can fail to meet.
    options = {**options, "search": None if options.get("search", True) else False}
    given = {name: value for name, value in options.items() if value is not None}
    for name in given:
        users = [other for other, entry in METHODS.items() if name in entry.options]
        if not users:
            raise TypeError(f"`compute_evidence` has no option `{name}`.")
        if one_of("method", method, METHODS) not in users:
            raise ValueError(
                f"method={method!r} cannot use `{name}`, which is for {quoted(users)}. Remove it, or change "
                "the method."
            )
    if "proposal_draws" in given and given.keys() & {"target_mcse", "max_evaluations"}:
        raise ValueError(
            "`proposal_draws` fixes the effort, so it cannot go with `target_mcse` or `max_evaluations`."
        )
    if "hull_share" in given and positive_number("hull_share", given["hull_share"]) > 1:
        raise ValueError(
            f"`hull_share` is a share of the draws, so it must be at most 1, not {given['hull_share']}."
        )
    effort = {name: given.pop(name) for name in EFFORT if name in given}
    return _budget(**effort), Settings(**given)


def _budget(
    target_mcse: float | None = None, proposal_draws: int | None = None, max_evaluations: int | None = None
) -> Budget:
    if target_mcse is not None:
        target_mcse = positive_number("target_mcse", target_mcse)
    if proposal_draws is not None:
        proposal_draws = whole_number("proposal_draws", proposal_draws, _MIN_PROPOSAL_DRAWS)
    budget = Budget(target_mcse=target_mcse, proposal_draws=proposal_draws)
    # How many evaluations are too few depends on the model, which has yet to be read.
    if max_evaluations is None:
        return budget
    return budget.capped(whole_number("max_evaluations", max_evaluations, 1))


def prepare(
    model: ModelLike,
    idata: InferenceData,
    method: str = "bridge",
    *,
    allow_improper: Sequence[str] | None = None,
    prior_potentials: Sequence[str] | None = None,
    normalized: Sequence[str] | None = None,
    log_jacobian: float | None = None,
    random_seed: RandomSeed = None,
    seed_of_call: RandomSeed = None,
    report: Report = silent,
    backend: str | None = None,
    compile_kwargs: dict[str, Any] | None = None,
    executor: Executor | None = None,
    cache: EvaluationCache | None = None,
    **options: Any,
) -> tuple[Problem, str, Settings]:
    """Check the arguments of `compute_evidence`, and read the model.

    Where one call has several models, `random_seed` is this one's generator, and `seed_of_call` the user's
    seed.
    """
    effort, settings = method_settings(one_of("method", method, METHODS), options)
    require_executor(executor)
    if cache is not None and random_seed is None:
        random_seed = cache.seed
    problem = read_problem(
        model,
        idata,
        replace(effort, report=report, executor=executor, cache=cache),
        generator(random_seed),
        seed=random_seed if seed_of_call is None else seed_of_call,
        search=settings.search is not False,
        options=compile_options(backend, compile_kwargs),
        allow_improper=names("allow_improper", allow_improper),
        prior_potentials=optional_names("prior_potentials", prior_potentials),
        normalized=names("normalized", normalized),
        log_jacobian=optional_log_jacobian(log_jacobian),
    )
    return problem, method, settings
