"""Score a stretch of a grid from one fit in its middle, and refit only where carrying that fails."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_evidence._compat import is_bambi
from pymc_evidence._parallel import chunks
from pymc_evidence.evaluation.rewriting import GRAPH_LOCK
from pymc_evidence.families.carrying import Neighbour, carry, hides_a_mode, neighbour_of
from pymc_evidence.families.jobs import Sampler, Scored, build_models, failed, fit_and_score, record
from pymc_evidence.pipeline.evidence import Outcome
from pymc_evidence.pipeline.options import prepare

_MIN_CARRIED = 5  # with fewer settings, neighbours are too far apart for one fit to serve both
_STRETCH = 32  # settings that share a fit, and so a worker
_PARTICULAR = {"proposal", "proposal_draws", "max_evaluations"}  # options that carrying cannot honour


def can_carry(settings: int, options: dict[str, Any]) -> bool:
    """Tell whether a fit may be carried along so many settings, under the options of `compute_evidence`."""
    chosen = {name for name, value in options.items() if value is not None}
    return (
        settings >= _MIN_CARRIED and options.get("method", "bridge") == "bridge" and not chosen & _PARTICULAR
    )


def into_stretches(builds: Sequence[Any], carried: bool) -> list[Sequence[Any]]:
    """Cut a grid into the stretches that one job scores."""
    return [builds[part] for part in chunks(len(builds), _STRETCH if carried else 1)]


def score_along(
    builds: Sequence[Any], sample: Sampler, options: dict[str, Any], rng: np.random.Generator
) -> list[Scored]:
    """Score the models of each build. The first and the second of a pair are carried apart."""
    models: dict[int, list[Any]] = {}
    errors: dict[int, Exception] = {}
    for place, build in enumerate(builds):
        try:
            models[place] = build_models(build)
        except Exception as error:
            errors[place] = error
    outcomes: dict[int, list[Outcome]] = {place: [] for place in models}
    for slot in range(max(map(len, models.values()), default=0)):
        places = [place for place, built in models.items() if len(built) > slot]
        stretch = _Stretch(sample, options, rng)
        for place, found in zip(places, stretch.run([models[place][slot] for place in places]), strict=True):
            if isinstance(found, Exception):
                errors.setdefault(place, found)
            else:
                outcomes[place].append(found)
    return [
        failed(errors[k]) if k in errors else record([(o, None) for o in outcomes[k]])
        for k in range(len(builds))
    ]


class _Stretch:
    def __init__(self, sample: Sampler, options: dict[str, Any], rng: np.random.Generator) -> None:
        self._sample, self._options, self._rng = sample, options, rng

    def run(self, models: list[Any]) -> list[Outcome | Exception]:
        middle = len(models) // 2
        first, start = self._refit(models[middle])
        return [
            *self._leg(models[:middle][::-1], start)[::-1],
            first,
            *self._leg(models[middle + 1 :], start),
        ]

    def _refit(self, model: Any) -> tuple[Outcome | Exception, Neighbour | None]:
        try:
            outcome = fit_and_score(model, self._sample, self._options, self._rng)[0]
        except Exception as error:
            return error, None
        return replace(outcome, draws=None), neighbour_of(outcome)

    def _leg(self, models: list[Any], neighbour: Neighbour | None) -> list[Outcome | Exception]:
        """Carry as far as that goes, search the last posterior reached, and go on from a new fit."""
        found: list[Outcome | Exception] = []
        while len(found) < len(models):
            carried = self._carry(models[len(found) :], neighbour) if neighbour else []
            if carried is None:
                return found + [self._refit(model)[0] for model in models[len(found) :]]
            found += carried
            if len(found) < len(models):
                outcome, neighbour = self._refit(models[len(found)])
                found.append(outcome)
        return found

    def _carry(self, models: list[Any], neighbour: Neighbour) -> list[Outcome] | None:
        """Return the outcomes of the first few models; None if another mode has appeared among them."""
        found, last = [], None
        for model in models:
            try:
                if is_bambi(model) and not model.built:
                    with GRAPH_LOCK:
                        model.build()
                problem = prepare(model, None, random_seed=self._rng, **self._options)[0]
                step = carry(problem, neighbour)
            except Exception:  # if the model is at fault, its own fit will say so
                step = None
            if step is None:
                break
            found.append(replace(step[0], draws=None))
            last, neighbour = problem, step[1]
        return None if last and last.search and hides_a_mode(last, neighbour) else found
