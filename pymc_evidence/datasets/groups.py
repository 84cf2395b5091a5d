"""From a table of subjects' evidences to the comparison of the models across the group."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_evidence._warnings import EvidenceWarning, UnreliableEvidenceWarning
from pymc_evidence.datasets.assignments import assign
from pymc_evidence.report.group import GroupComparison

_NAMED = 8  # subjects in a warning
_COLUMNS = {"frequency": "frequency", "exceedance": "exceedance", "protected_exceedance": "protected"}


def group_table(scores: Any, rng: np.random.Generator) -> tuple[pd.DataFrame, list[EvidenceWarning]]:
    """Return the table, and its warnings, not yet raised."""
    values, sound = _by_subject(scores)
    # Minus infinity is an evidence: the model cannot have made those data.
    whole = (values < np.inf).all(axis=1) & (values > -np.inf).any(axis=1)
    if not whole.any():
        raise ValueError(
            "No subject in `scores` has a log evidence for every model. Drop the models that failed."
        )
    found, runs = assign(values[whole].to_numpy(), rng)

    def error(name: str) -> Any:
        return np.std([getattr(run, name) for run in runs], axis=0, ddof=1) / np.sqrt(len(runs))

    warnings = [
        *_about(list(values.index[~whole]), "lack a score for some model, and are left out"),
        *_about(list(values.index[whole & ~sound]), "have unreliable scores, which count as they are"),
    ]
    table = GroupComparison(
        {column: getattr(found, name) for column, name in _COLUMNS.items()}, values.columns
    )
    if runs:
        table["mcse"] = np.max([error(name) for name in _COLUMNS.values()], axis=0)
    table["warning"] = bool(warnings)
    risk = f"{float(found.risk):.3g}" + (f" (mcse {error('risk'):.2g})" if runs else "")
    note = f"The omnibus risk that all the models are equally frequent is {risk}."
    subjects = zip(values.index[whole], found.subjects.tolist(), strict=True)
    table.attrs.update(
        notes=(*map(str, warnings), note),
        omnibus_risk=float(found.risk),
        subjects={name: dict(zip(values.columns, row, strict=True)) for name, row in subjects},
    )
    return table, warnings


def _by_subject(scores: Any) -> tuple[pd.DataFrame, pd.Series]:
    """Return the log evidences by subject and model, and whose are all reliable."""
    try:
        table = pd.DataFrame(scores)
        if not table.index.is_unique or not table.columns.is_unique:
            raise LookupError
        if "log_evidence" in table:
            order = {"index": table.index.unique(0), "columns": table.index.unique(1)}
            values = table["log_evidence"].unstack(1).reindex(**order).astype(float)
            sound = (
                table.get("reliable", table["log_evidence"].notna()).unstack(1).reindex(**order).all(axis=1)
            )
        else:
            values, sound = table.astype(float), pd.Series(True, table.index)
    except (TypeError, ValueError, LookupError):
        raise TypeError(
            "`scores` must be the table of `score_datasets`, or one of log evidences with one row for each "
            "subject and one column for each model."
        ) from None
    if values.shape[1] < 2:
        raise ValueError(f"`scores` must have at least two models, not {list(values.columns)}.")
    return values, sound


def _about(subjects: list[Any], what: str) -> list[EvidenceWarning]:
    names = f"{subjects[:_NAMED]}{' and others' * (len(subjects) > _NAMED)}"
    return [UnreliableEvidenceWarning(f"The subjects {names} {what}.")] * bool(subjects)
