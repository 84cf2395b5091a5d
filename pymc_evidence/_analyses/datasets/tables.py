"""Score each of some models on each of some data sets, and make the table."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pymc as pm

from pymc_evidence._analyses.datasets.building import BuiltModels, build_each
from pymc_evidence._analyses.datasets.built_batches import BuiltScorer
from pymc_evidence._analyses.datasets.comparability import (
    Compared,
    ScoredModel,
    compare_data_sets,
    jacobian_names,
    refuse,
    summary_of,
)
from pymc_evidence._analyses.datasets.containers import Holder, copy_of, settable_names
from pymc_evidence._analyses.datasets.filled_batches import FilledScorer
from pymc_evidence._analyses.datasets.filling import FilledModel, holder_for, unknown_names
from pymc_evidence._analyses.datasets.placeholders import require_one_reading
from pymc_evidence._analyses.datasets.scoring import Options, Score
from pymc_evidence._core.budget import Report
from pymc_evidence._core.compat import is_model
from pymc_evidence._core.findings import Findings
from pymc_evidence._core.parallel import chunks
from pymc_evidence._core.text import quoted
from pymc_evidence._core.types import ModelLike
from pymc_evidence._inference.batched.from_the_prior import BatchEffort
from pymc_evidence._inference.diagnostics.comparability import DifferentDataError
from pymc_evidence._inference.diagnostics.verdict import is_reliable
from pymc_evidence._model.reading.distributions import read_by_value
from pymc_evidence._model.reading.fit import unwrap
from pymc_evidence._warnings import (
    EvidenceWarning,
    FailedModelWarning,
    PrecisionWarning,
    UnreliableEvidenceWarning,
)
from pymc_evidence.report.table import Comparison

ModelOrBuilder: TypeAlias = "pm.Model | Callable[[Any], ModelLike]"
_BUILT_AT_ONCE = 500  # data sets. Each model takes about a megabyte while it is scored.
_SLACK = 1.5  # times a target, since errors are estimates too


@dataclass(frozen=True)
class Call:
    """What the user asked of all the scores. `options` are those about priors."""

    options: Options
    executor: Executor | None
    report: Report
    rng: np.random.Generator
    check_data: bool = True
    log_jacobian: str | Mapping[Hashable, str] | None = None
    simulated: bool = False  # if so, a data set that is refused is a fault of the models


def score_all(
    models: Mapping[Hashable, ModelOrBuilder],
    datasets: Mapping[Hashable, Any],
    effort: BatchEffort,
    call: Call,
) -> tuple[dict[Hashable, list[Score]], Findings]:
    """Return the scores of some models, and what holds for their comparison.

    Each model is a private copy of a PyMC model, or the user's function of a data set.
    """
    in_order, builds = list(datasets.values()), not all(map(is_model, models.values()))
    scores, compared, found = {name: list[Score]() for name in models}, list[Compared](), Findings()
    for part in chunks(len(in_order), _BUILT_AT_ONCE if builds else len(in_order)):
        own = {name: copy_of(m, "The model") if builds and is_model(m) else m for name, m in models.items()}
        candidates, outcomes = check_all(own, in_order[part], effort, call)
        for name, model in candidates.items():
            report = _reporting(call.report, name, part, len(in_order))
            scored = model.scorer.score(list(model.data.values()), call.executor, report, call.rng)
            by_row = model.failures | dict(zip(model.data, scored, strict=True))
            scores[name] += [
                _compared(by_row[row], one, name, call.check_data) for row, one in enumerate(outcomes)
            ]
        compared += outcomes
        found += _about_placeholders(
            in_order[part], [m for m in candidates.values() if isinstance(m, FilledModel)]
        )
    outcomes_by_label = {label: one.outcome for label, one in zip(datasets, compared, strict=True)}
    found += _shared(scores) + summary_of(outcomes_by_label, "data set")
    warnings = {str(warning): warning for warning in found.warnings}
    return scores, Findings(notes=tuple(dict.fromkeys(found.notes)), warnings=tuple(warnings.values()))


def check_all(
    models: Mapping[Hashable, ModelOrBuilder], datasets: Sequence[Any], effort: BatchEffort, call: Call
) -> tuple[dict[Hashable, ScoredModel], list[Compared]]:
    """Give the models the data sets, and refuse whatever can be refused before any is scored."""
    jacobians = jacobian_names(call.log_jacobian, models)
    built = {name: build_each(name, build, datasets) for name, build in models.items() if not is_model(build)}
    placed: dict[Hashable, pm.Model] = {name: model for name, model in models.items() if name not in built}
    every = [
        *placed.values(),
        *(unwrap(m) for own in built.values() for m in own if not isinstance(m, Score)),
    ]
    known = {name for model in every for name in model.named_vars}

    found: dict[Hashable, ScoredModel] = {}
    if placed:
        further = [jacobians] if isinstance(jacobians, str) else list(jacobians.values())
        found |= _filled(
            placed,
            datasets,
            None if built else further,
            partial(FilledScorer, effort, call.options, known),
            call,
        )
    for name, own in built.items():
        found[name] = BuiltModels(BuiltScorer(effort, call.options, known), own)
        if not found[name].data and all(score.error for score in found[name].failures.values()):
            raise ValueError(
                f"The function {name!r} gave no model with a marginal likelihood. For the first data set: "
                f"{found[name].failures[0].error}"
            )
    candidates = {name: found[name] for name in models}

    compared = compare_data_sets(candidates, datasets, jacobians, call.check_data)
    for row, (records, outcome) in enumerate(compared):
        if isinstance(outcome, DifferentDataError):
            if call.simulated:
                raise outcome
            for name in records:
                refuse(candidates[name], row, str(outcome))
    return candidates, compared


def _filled(
    models: Mapping[Hashable, ModelOrBuilder],
    datasets: Sequence[Any],
    further: list[str] | None,
    scorer_for: Callable[[Holder], FilledScorer],
    call: Call,
) -> dict[Hashable, FilledModel]:
    """Fill the models' placeholders. A data set may also hold the `further` names; any, if that is None."""
    if not all(isinstance(one, Mapping | pd.DataFrame) for one in datasets):
        raise TypeError(
            '`datasets` must be a dict or a list, each of which is a dict of arrays: [{"y": y}, ...]. '
            "For data sets of another kind, give each model as a function of the data set."
        )
    mappings = [dict(one.items()) for one in datasets]
    known = list(dict.fromkeys(name for model in models.values() for name in settable_names(model)))
    given = {name for dataset in mappings for name in dataset}
    if not given.intersection(known):
        raise unknown_names(given, known)
    require_one_reading(models, given, call.simulated)
    holders = {name: holder_for(model, mappings, given) for name, model in models.items()}
    _require_reached(holders, given)
    allowed = None if further is None else [*known, *further]
    return {
        name: FilledModel(name, scorer_for(holder), mappings, allowed, call.check_data)
        for name, holder in holders.items()
    }


def _compared(score: Score, compared: Compared, name: Hashable, check_data: bool) -> Score:
    """Add to a model's score what the comparison on its data set found."""
    records, outcome = compared
    if isinstance(outcome, DifferentDataError) or name not in records:
        return score
    return replace(
        score,
        warnings=score.warnings + outcome.findings.warnings,
        record=records[name] if check_data else None,
        log_jacobian=outcome.log_jacobians[list(records).index(name)],
    )


def _reporting(report: Report, name: Hashable, part: slice, count: int) -> Report:
    def of_the_part(stage: str, fraction: float) -> None:
        done = part.start + fraction * (part.stop - part.start)
        report(f"{stage}: {name}".replace("[", "\\["), done / count)

    return of_the_part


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
                f"The data sets give {quoted(sorted(given, key=str))}, none of which is what the model "
                f"{name!r} observes, {quoted(rv.name for rv in holder.model.observed_RVs)}. Name those "
                "alike in all."
            )


def _shared(scores: Mapping[Hashable, Sequence[Score]]) -> Findings:
    """Return each model's notes, and the first of each kind of advice."""
    notes = {f"{name!r}: {note}": None for name, own in scores.items() for one in own for note in one.notes}
    advice = {type(w): w for own in scores.values() for one in own for w in one.warnings if is_reliable([w])}
    return Findings(notes=tuple(notes), warnings=tuple(advice.values()))


def _about_placeholders(datasets: Sequence[Any], models: Sequence[FilledModel]) -> Findings:
    """Say which data were left at the models' own values, and which were paired against their indexes."""
    given = {name for dataset in datasets for name in dataset} if models else set()
    lacking = {
        name
        for model in models
        for name in given.intersection(settable_names(model.scorer.holder.model))
        if any(name not in datasets[row] for row in model.data)
    }
    note = f"Some data sets do not give {quoted(sorted(lacking))}, and have the models' own values for them."
    unaligned = [
        f"{first!r} and {second!r} have different indexes in some data set, and were paired by position. If "
        "that is meant, as for a lag, pass `.to_numpy()`."
        for first, second in filter(None, (model.unaligned for model in models))
    ]
    return Findings(
        notes=(*[note] * bool(lacking), *unaligned), warnings=tuple(map(EvidenceWarning, unaligned))
    )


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
    if any(jacobians := [one.log_jacobian for one in rows.values()]):
        table.insert(2, "log_jacobian", jacobians)
    table["observations"] = [one.record and one.record.to_json() for one in rows.values()]
    failed = {key: one.error for key, one in rows.items() if one.error}
    doubted = {key: one.doubt for key, one in rows.items() if one.doubt and not one.error}
    warnings = [
        *_about(failed, FailedModelWarning, "have no marginal likelihood"),
        *_about(doubted, UnreliableEvidenceWarning, "are unreliable"),
    ]
    table.attrs["notes"] = (*map(str, warnings), *found.notes)
    if target and (largest := table["mcse"].max()) > _SLACK * target:
        warnings.append(PrecisionWarning(f"Stopped at mcse {largest:.2g}, short of the target {target:.2g}."))
    return table, [*found.warnings, *warnings]


def _about(
    reasons: Mapping[tuple[Hashable, Hashable], str | None], kind: type[EvidenceWarning], what: str
) -> list[EvidenceWarning]:
    if not reasons:
        return []
    first = next(iter(reasons.values()))
    return [kind(f"{len(reasons)} of the rows {what}: {quoted(reasons)}; see the column `error`. {first}")]
