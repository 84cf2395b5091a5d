"""Score each of some models on each of some data sets, and make the table."""

from collections.abc import Hashable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_evidence._budget import Report
from pymc_evidence._findings import Findings
from pymc_evidence._warnings import (
    EvidenceWarning,
    FailedModelWarning,
    PrecisionWarning,
    UnreliableEvidenceWarning,
)
from pymc_evidence.batches.unaided import Effort
from pymc_evidence.checks.comparison import check_comparable
from pymc_evidence.checks.verdict import is_reliable
from pymc_evidence.datasets.containers import Data, Holder, read_by_value, settable_names
from pymc_evidence.datasets.scoring import Score, Scorer, failure
from pymc_evidence.pipeline.problem import Problem
from pymc_evidence.report.table import Comparison

_NAMED = 5  # rows in a warning
_TRIED = 3  # data sets, with all of which a model has to be refused for the fault to be its own
_SLACK = 1.5  # times a target, since errors are estimates too


@dataclass(frozen=True)
class Call:
    """What the user asked of all the scores. `options` are those about priors."""

    options: Mapping[str, Sequence[str] | None]
    executor: Executor | None
    report: Report
    rng: np.random.Generator


def score_all(
    models: Mapping[Hashable, Any], datasets: Sequence[Mapping[str, Any]], effort: Effort, call: Call
) -> tuple[dict[Hashable, list[Score]], Findings]:
    """Return the scores of our own copies of some models, and what holds for their comparison."""
    known = list(dict.fromkeys(name for model in models.values() for name in settable_names(model)))
    given = {name for dataset in datasets for name in dataset}
    if not given.intersection(known):
        raise ValueError(_unknown(given, known))
    holders = {name: Holder(model, given) for name, model in models.items()}
    _require_reached(holders, given)
    options = _options_by_model(models, call.options)
    scorers = {name: Scorer(holder, options[name], effort) for name, holder in holders.items()}
    read = {name: [_read(holder, dataset, known) for dataset in datasets] for name, holder in holders.items()}
    problems = [(repr(name), _first_problem(name, scorers[name], read[name])) for name in models]
    found, scores = check_comparable(problems, check_data=False), {}
    for name, scorer in scorers.items():
        sound = [one for one in read[name] if not isinstance(one, Score)]
        scored = iter(scorer.score(sound, call.executor, _reporting(call.report, name), call.rng))
        scores[name] = [one if isinstance(one, Score) else next(scored) for one in read[name]]
    return scores, found + _shared(scores) + _left_out(datasets, given.intersection(known))


def _reporting(report: Report, name: Hashable) -> Report:
    return lambda stage, fraction: report(f"{stage}: {name}".replace("[", "\\["), fraction)


def _unknown(names: Any, known: Sequence[str]) -> str:
    return (
        f"No model has data or an observed variable named {sorted(names, key=str)}; theirs are "
        f"{list(known)}. To let a covariate vary, make it with `pm.Data`."
    )


def _read(holder: Holder, dataset: Mapping[str, Any], known: Sequence[str]) -> Data | Score:
    try:
        if unknown := set(dataset).difference(known):
            raise ValueError(_unknown(unknown, known))
        return holder.read(dataset)
    except ValueError as error:
        return failure(error)


def _require_reached(holders: Mapping[Hashable, Holder], given: set[str]) -> None:
    """Refuse a model that would be scored on its own observations, while another gets new ones."""
    reached = {}
    for name, holder in holders.items():
        model = holder.model
        observed = [*(model.rvs_to_values[rv] for rv in model.observed_RVs), *model.potentials]
        reached[name] = not read_by_value(observed).isdisjoint(holder.containers)
    for name, holder in holders.items():
        if not holder.containers or (any(reached.values()) and not reached[name]):
            raise ValueError(
                f"The data sets give {sorted(given, key=str)}, none of which is what the model {name!r} "
                f"observes, {[rv.name for rv in holder.model.observed_RVs]}. Name those alike in all."
            )


def _options_by_model(
    models: Mapping[Hashable, Any], options: Mapping[str, Sequence[str] | None]
) -> dict[Hashable, dict[str, Any]]:
    """Give each model the names that it has. One that none has goes to all, which then refuse it."""
    known = {name for model in models.values() for name in model.named_vars}
    return {
        label: {
            option: names and [name for name in names if name in model.named_vars or name not in known]
            for option, names in options.items()
        }
        for label, model in models.items()
    }


def _first_problem(name: Hashable, scorer: Scorer, read: Sequence[Data | Score]) -> Problem:
    """Read a model, so that one without an evidence is refused once, and before any long work."""
    if not (sound := [one for one in read if not isinstance(one, Score)]):
        assert isinstance(read[0], Score)
        raise ValueError(f"The model {name!r} can take none of the data sets. For the first: {read[0].error}")
    for data in sound[: _TRIED - 1]:
        try:
            return scorer.problem(data, 0)[0]
        except ValueError:
            continue
    try:
        return scorer.problem(sound[-1], 0)[0]
    except ValueError as error:
        raise ValueError(f"In the model {name!r}: {error}") from None


def _shared(scores: Mapping[Hashable, Sequence[Score]]) -> Findings:
    """Return each model's notes, and the first of each kind of advice."""
    notes = {f"{name!r}: {note}": None for name, own in scores.items() for one in own for note in one.notes}
    advice = {type(w): w for own in scores.values() for one in own for w in one.warnings if is_reliable([w])}
    return Findings(notes=tuple(notes), warnings=tuple(advice.values()))


def _left_out(datasets: Sequence[Mapping[str, Any]], given: set[str]) -> Findings:
    lacking = sorted(name for name in given if any(name not in dataset for dataset in datasets))
    note = f"Some data sets do not give {lacking}, and have the models' own values for them."
    return Findings(notes=(note,) * bool(lacking))


def score_table(
    labels: Sequence[Hashable],
    scores: Mapping[Hashable, Sequence[Score]],
    found: Findings,
    target: float | None,
) -> tuple[pd.DataFrame, list[EvidenceWarning]]:
    """Return the table, and its warnings, not yet raised."""
    rows = {(label, name): own[row] for row, label in enumerate(labels) for name, own in scores.items()}
    levels = [pd.Index(list(level), tupleize_cols=False) for level in (labels, scores)]
    table = Comparison(
        [(one.value, one.mcse, not one.doubt, one.method, one.doubt) for one in rows.values()],
        pd.MultiIndex.from_product(levels, names=["dataset", "model"]),
        ["log_evidence", "mcse", "reliable", "method", "error"],
    )
    failed = {key: one.error for key, one in rows.items() if one.error}
    doubted = {key: one.doubt for key, one in rows.items() if one.doubt and not one.error}
    warnings = [
        *_about(failed, FailedModelWarning, "have no score"),
        *_about(doubted, UnreliableEvidenceWarning, "are unreliable"),
    ]
    table.attrs["notes"] = (*map(str, warnings), *found.notes)
    if target and (largest := table["mcse"].max()) > _SLACK * target:
        warnings.append(PrecisionWarning(f"Stopped at mcse {largest:.2g}, short of the target {target:.2g}."))
    return table, [*found.warnings, *warnings]


def _about(reasons: Mapping[Any, Any], kind: type[EvidenceWarning], what: str) -> list[EvidenceWarning]:
    if not reasons:
        return []
    first = next(iter(reasons.values()))
    names = f"{list(reasons)[:_NAMED]}{' and others' * (len(reasons) > _NAMED)}"
    return [kind(f"{len(reasons)} of the rows {what}: {names}; see the column `error`. {first}")]
