"""From a table of subjects' evidences to the comparison of the models across the group."""

import re
from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymc_evidence._analyses.datasets.comparability import Compared, compare_records, summary_of
from pymc_evidence._analyses.datasets.random_effects import random_effects_posterior
from pymc_evidence._core.arrays import Array
from pymc_evidence._core.observations import Observations, from_json
from pymc_evidence._core.text import quoted
from pymc_evidence._inference.diagnostics.comparability import DifferentDataError
from pymc_evidence._inference.diagnostics.priors import on_wide_priors
from pymc_evidence._inference.diagnostics.verdict import is_reliable
from pymc_evidence._warnings import EvidenceWarning, UnreliableEvidenceWarning
from pymc_evidence.report.group import GroupComparison

_MAX_SCORES = 1_000_000  # which can take minutes
_ID = re.compile(
    r"(subj(ect)?|participant|dataset|index|id)([ _.]?(id|nr|no|number))?|unnamed: 0", re.IGNORECASE
)
_COLUMNS = {"frequency": "frequency", "exceedance": "exceedance", "protected_exceedance": "protected"}


def group_table(
    scores: pd.DataFrame | ArrayLike, check_data: bool, rng: np.random.Generator
) -> tuple[pd.DataFrame, list[EvidenceWarning]]:
    """Return the table, and its warnings, not yet raised."""
    values, sound, rows = _by_subject(scores)
    outcomes = _compare_subjects(rows, check_data)
    added, doubts = _on_one_scale(outcomes, values)
    values, sound = values + added, sound & ~values.index.isin(list(doubts))
    errors = _errors(rows) | doubts
    # Minus infinity is an evidence: the model cannot have made those data.
    whole = (values < np.inf).all(axis=1) & (values > -np.inf).any(axis=1)
    if not whole.any():
        raise ValueError(
            "No subject in `scores` has a log evidence for every model. "
            + next(iter(errors.values()), "Drop the models that failed.")
        )
    found, runs = random_effects_posterior(values[whole].to_numpy(), rng)

    def error(name: str) -> Array:
        return np.std([getattr(run, name) for run in runs], axis=0, ddof=1) / np.sqrt(len(runs))

    warnings = [
        *_about(
            list(values.index[~whole]), "lack a marginal likelihood for some model, and are left out", errors
        ),
        *_about(
            list(values.index[whole & ~sound]),
            "have unreliable marginal likelihoods, which count as they are",
            errors,
        ),
    ]
    table = GroupComparison(
        {column: getattr(found, name) for column, name in _COLUMNS.items()}, values.columns
    )
    if runs:
        table["mcse"] = np.max([error(name) for name in _COLUMNS.values()], axis=0)
    table["warning"], table["reliable"] = bool(warnings), not warnings
    shared = summary_of({subject: one for subject, (_, one) in outcomes.items()}, "subject")
    of_scores = getattr(scores, "attrs", {}).get("notes", ())
    unchecked = [note for note in of_scores if "check_data=False," in note]
    risk = f"{float(found.risk):.3g}" + (f" (mcse {error('risk'):.2g})" if runs else "")
    note = f"The omnibus risk that all the models are equally frequent is {risk}."
    table._subjects = pd.DataFrame(
        found.subjects, values.index[whole].rename(None), values.columns.rename(None)
    )
    table.attrs.update(
        notes=(*map(str, warnings), *shared.notes, *unchecked, *on_wide_priors(of_scores), note),
        omnibus_risk=float(found.risk),
        models=len(table),
    )
    return table, [*shared.warnings, *warnings]


def _by_subject(scores: pd.DataFrame | ArrayLike) -> tuple[pd.DataFrame, pd.Series, pd.DataFrame]:
    """Return the log evidences by subject and model, whose are all reliable, and any rows of scores."""
    try:
        table = pd.DataFrame(scores)
        if table.size > _MAX_SCORES and ("log_evidence" not in table or len(table) > _MAX_SCORES):
            raise OverflowError
        if "log_evidence" in table:
            rows = _by_subject_and_model(table)
            order = {"index": rows.index.unique(0), "columns": rows.index.unique(1)}
            values = rows["log_evidence"].unstack(1).reindex(**order).astype(float)
            reliable = rows.get("reliable", rows["log_evidence"].notna())
            sound = reliable.unstack(1).reindex(**order).all(axis=1)
        else:
            table = table.T if table.index.name == "model" or table.columns.name == "dataset" else table
            if not table.index.is_unique or not table.columns.is_unique:
                raise LookupError
            values, sound, rows = table.astype(float), pd.Series(True, table.index), pd.DataFrame()
    except OverflowError:
        raise ValueError(
            f"`scores` may hold {_MAX_SCORES:,} log evidences. Drop some models or subjects."
        ) from None
    except (TypeError, ValueError, LookupError):
        raise TypeError(
            "`scores` must be the table of `score_datasets`, or one of log evidences with one row for each "
            "subject and one column for each model. Put any column of names in the index."
        ) from None
    if ids := [] if len(rows) else _id_columns(table):
        raise ValueError(
            f"The columns {quoted(ids)} of `scores` look like ids, and not like log evidences. Move them to "
            f"the index, with `scores.set_index({ids})`."
        )
    if values.shape[1] < 2:
        raise ValueError(f"`scores` must have at least two models, not {quoted(values.columns)}.")
    return values, sound, rows


def _by_subject_and_model(table: pd.DataFrame) -> pd.DataFrame:
    """Index the rows by subject and model. That is the level or column so named, or the last level."""
    if "model" in table:
        subjects = ["dataset"] * ("dataset" in table)
        table = table.set_index([*subjects, "model"], append=not subjects)
    index, names = table.index, list(table.index.names)
    level = names.index("model") if "model" in names else 0 if names[1:] == ["dataset"] else len(names) - 1
    subjects, models = index.droplevel(level).to_flat_index(), index.get_level_values(level)
    return table.set_axis(pd.MultiIndex.from_arrays([subjects, models]))


def _id_columns(table: pd.DataFrame) -> list[Hashable]:
    """Name the columns that are called ids, or hold distinct whole numbers beside others that do not."""
    values = table.to_numpy(float)
    whole = (values == values.round()).all(axis=0)
    integers = np.array([pd.api.types.is_integer_dtype(dtype) for dtype in table.dtypes])
    unlike = (whole & ~whole.all()) | (integers & ~integers.all())
    distinct = (np.diff(np.sort(values, axis=0), axis=0) > 0).all(axis=0) & (len(values) > 1)
    counting = unlike & distinct & ((values >= 0) & np.isfinite(values)).all(axis=0)
    named = np.array([bool(_ID.fullmatch(str(name))) for name in table.columns]) & (values >= 0).all(axis=0)
    return list(table.columns[counting | named])


def _compare_subjects(scores: pd.DataFrame, check_data: bool) -> dict[Hashable, Compared]:
    """Set the records of each subject's scores against each other, since they may be from separate calls."""
    if "observations" not in scores:
        return {}
    records: dict[Hashable, dict[Hashable, Observations]] = {}
    for (subject, model), text in scores["observations"].dropna().items():
        records.setdefault(subject, {})[model] = from_json(text)
    return {subject: Compared(own, compare_records(own, check_data)) for subject, own in records.items()}


def _on_one_scale(
    outcomes: dict[Hashable, Compared], values: pd.DataFrame
) -> tuple[Array, dict[Hashable, str]]:
    """Return the log Jacobians, which are NaN for a subject who is refused, and the reasons for any doubt."""
    added, doubts = np.zeros(values.shape), {}
    rows, columns = ({label: place for place, label in enumerate(axis)} for axis in values.axes)
    for subject, (records, outcome) in outcomes.items():
        if isinstance(outcome, DifferentDataError):
            added[rows[subject]], doubts[subject] = np.nan, str(outcome)
            continue
        added[rows[subject], [columns[model] for model in records]] = outcome.log_jacobians
        if doubt := next((w for w in outcome.findings.warnings if not is_reliable([w])), None):
            doubts[subject] = str(doubt)
    return added, doubts


def _errors(scores: pd.DataFrame) -> dict[Hashable, str]:
    """Return a reason for each subject whose scores have one."""
    if "error" not in scores:
        return {}
    return {subject: error for (subject, _), error in scores["error"].dropna().items()}


def _about(subjects: list[Hashable], what: str, reasons: Mapping[Hashable, str]) -> list[EvidenceWarning]:
    if not subjects:
        return []
    reason = next((f" For {one!r}: {reasons[one]}" for one in subjects if one in reasons), "")
    return [UnreliableEvidenceWarning(f"The subjects {quoted(subjects)} {what}.{reason}")]
