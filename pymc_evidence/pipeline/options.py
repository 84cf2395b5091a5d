"""From the options of `compute_evidence` to a problem, a method and its settings."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_evidence._arguments import (
    RandomSeed,
    generator,
    names,
    one_of,
    optional_names,
    positive_number,
    whole_number,
)
from pymc_evidence._budget import Budget, Report, silent
from pymc_evidence._compat import compile_options
from pymc_evidence.pipeline.methods import METHODS, Settings
from pymc_evidence.pipeline.problem import Problem, read_problem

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
                f"method={method!r} cannot use `{name}`, which is for {users}. Remove it, or change the "
                "method."
            )
    if "proposal_draws" in given and given.keys() & {"target_mcse", "max_evaluations"}:
        raise ValueError(
            "`proposal_draws` fixes the effort, so it cannot go with `target_mcse` or `max_evaluations`."
        )
    if "hull_share" in given and positive_number("hull_share", given["hull_share"]) > 1:
        raise ValueError(
            f"`hull_share` is a share of the draws, so it must be at most 1, not {given['hull_share']}."
        )
    effort: dict[str, Any] = {
        name: whole_number(name, given.pop(name), _MIN_PROPOSAL_DRAWS)
        for name in ("proposal_draws", "max_evaluations")
        if name in given
    }
    if "target_mcse" in given:
        effort["target_mcse"] = positive_number("target_mcse", given.pop("target_mcse"))
    return Budget(**effort), Settings(**given)


def prepare(
    model: Any,
    idata: Any,
    method: str = "bridge",
    *,
    allow_improper: Sequence[str] | None = None,
    prior_potentials: Sequence[str] | None = None,
    normalized: Sequence[str] | None = None,
    random_seed: RandomSeed = None,
    report: Report = silent,
    backend: str | None = None,
    compile_kwargs: dict[str, Any] | None = None,
    **options: Any,
) -> tuple[Problem, str, Settings]:
    """Check the arguments of `compute_evidence`, and read the model."""
    effort, settings = method_settings(one_of("method", method, METHODS), options)
    problem = read_problem(
        model,
        idata,
        replace(effort, report=report),
        generator(random_seed),
        search=settings.search is not False,
        options=compile_options(backend, compile_kwargs),
        allow_improper=names("allow_improper", allow_improper),
        prior_potentials=optional_names("prior_potentials", prior_potentials),
        normalized=names("normalized", normalized),
    )
    return problem, method, settings
