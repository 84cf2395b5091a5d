"""Gather what became of many jobs into a family or a grid's table, with the warnings that are due."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_evidence._analyses.families.fitting import BuildResult
from pymc_evidence._core.text import quoted
from pymc_evidence._inference.diagnostics.priors import on_wide_priors
from pymc_evidence._warnings import EvidenceWarning, FailedModelWarning
from pymc_evidence.report.evidence import Evidence
from pymc_evidence.report.factor import divide
from pymc_evidence.report.family import ModelFamily
from pymc_evidence.report.table import (
    Comparison,
    comparison_table,
    note_unreliable,
    unreliable_warnings,
    with_directions,
)

_EXAMPLE = "log_jacobian=-np.log(y).sum() in this call, or (None, -np.log(y).sum()) for the second of a pair"
_COLUMNS = ["log_bf", "log_bf_mcse", "log_evidence", "reference_log_evidence", "warning", "error"]


def gather_family(
    outcomes: Mapping[Hashable, BuildResult],
    terms: dict[Hashable, tuple[str, ...]],
    weights: Any,
    check_data: bool,
) -> tuple[ModelFamily, list[EvidenceWarning]]:
    """Rank the named models that have a result, and list those that failed."""
    for outcome in outcomes.values():
        if not outcome.error and len(outcome.results) != 1:
            outcome.error = f"TypeError: expected one model, but got {len(outcome.results)}."
    warnings = _job_warnings(list(outcomes), list(outcomes.values()))
    evidence = {name: outcome.results[0] for name, outcome in outcomes.items() if not outcome.error}
    table, doubts = comparison_table(evidence, weights, check_data)
    note_unreliable(table)
    family = ModelFamily(
        table=table,
        evidence=evidence,
        posteriors={name: outcomes[name].posteriors[0] for name in evidence},
        failures={name: outcome.error for name, outcome in outcomes.items() if outcome.error},
        terms=terms,
        _weights=weights,
        _data=outcomes[table.index[0]].data,
    )
    return family, [*warnings, *doubts, *unreliable_warnings(evidence)]


def unused_null(family: ModelFamily, null: Mapping[str, float]) -> list[EvidenceWarning]:
    """Warn of names in `null` that no model has. An error would waste the fits."""
    posteriors = [posterior for posterior in family.posteriors.values() if posterior is not None]
    known = {name for one in posteriors for name in one.data_vars}
    known |= {
        label for one in posteriors for dim, index in one.indexes.items() if dim != "draw" for label in index
    }
    unknown = [name for name in null if name not in known]
    text = (
        f"`null` names {quoted(unknown)}, which is no variable or label of any model, and so has no effect."
    )
    return [EvidenceWarning(text)] if unknown else []


def gather_grid(
    settings: list[Any],
    name: str,
    outcomes: Sequence[BuildResult],
    fixed: Evidence | None,
    check_data: bool,
    sides: tuple[str, str] | None,
) -> tuple[pd.DataFrame, list[EvidenceWarning]]:
    """Tabulate each setting's Bayes factor: within its pair, or against a `fixed` result or the first."""
    warnings, rows, results = _job_warnings(settings, outcomes), [], {}
    notes: tuple[str, ...] = ()  # of the first setting that has any
    for setting, outcome in zip(settings, outcomes, strict=True):
        if outcome.error:
            rows.append({"warning": True, "error": outcome.error})
            continue
        first, second = _pair(outcome, fixed, outcomes[0])
        bayes_factor, found = divide(
            first, second, (f"the model at {setting}", "its reference"), check_data, _EXAMPLE
        )
        notes = notes or (*map(str, found.warnings), *found.notes)
        warnings += [w for w in found.warnings if type(w) not in map(type, warnings)]
        mcse = 0.0 if first is second else bayes_factor.mcse
        values = (
            bayes_factor.log_bf,
            mcse,
            first.log_evidence,
            second.log_evidence,
            not bayes_factor.reliable,
            None,
        )
        rows.append(dict(zip(_COLUMNS, values, strict=True)) | dict(bayes_factor.diagnostics))
        results[f"{name}={setting}"] = second if first.reliable else first
    columns = _COLUMNS + ["log_jacobian"] * any("log_jacobian" in row for row in rows)
    table = Comparison(rows, pd.Index(settings, name=name, tupleize_cols=False), columns)
    is_pair = any(len(outcome.results) == 2 for outcome in outcomes)
    single = "the model", "the reference" if fixed else f"the model at {name}={settings[0]}"
    table = with_directions(
        table, *(sides or (("the first model", "the second model") if is_pair else single))
    )
    scored = [result for outcome in outcomes for result in outcome.results] + ([fixed] if fixed else [])
    notes += on_wide_priors(note for result in scored for note in result.notes)
    table.attrs["notes"] = notes + tuple(
        f"{name}={setting} failed. {error}" for setting, error in table["error"].dropna().items()
    )
    return table, [*warnings, *unreliable_warnings(results)]


def _pair(outcome: BuildResult, fixed: Evidence | None, baseline: BuildResult) -> tuple[Evidence, Evidence]:
    if len(outcome.results) == 2 and fixed is None:
        return outcome.results[0], outcome.results[1]
    if len(outcome.results) != 1:
        raise ValueError("`build` must return a pair of models, or one model if you give a `reference`.")
    if fixed is None and baseline.error:
        raise RuntimeError(
            f"The first setting, which the others are compared with, failed with {baseline.error}"
        )
    return outcome.results[0], fixed or baseline.results[0]


def _job_warnings(names: Sequence[Hashable], outcomes: Sequence[BuildResult]) -> list[EvidenceWarning]:
    """Return a warning for each failure, and the fullest piece of advice of each kind."""
    names = [name.item() if isinstance(name, np.number) else name for name in names]
    if all(outcome.error for outcome in outcomes):
        raise RuntimeError(f"Every model failed. The first, {names[0]!r}, failed with {outcomes[0].error}")
    advice = {
        type(w): w
        for w in sorted((w for outcome in outcomes for w in outcome.advice), key=lambda w: len(str(w)))
    }
    pairs = zip(names, outcomes, strict=True)
    return [
        *advice.values(),
        *(FailedModelWarning(f"{name!r} failed and is left out. {o.error}") for name, o in pairs if o.error),
    ]
