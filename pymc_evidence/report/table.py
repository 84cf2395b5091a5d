"""The table that compares several marginal likelihoods."""

import textwrap
from collections.abc import Hashable, Mapping, Sequence
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from pymc_evidence._core.arrays import Array
from pymc_evidence._core.text import quoted
from pymc_evidence._inference.diagnostics.verdict import is_reliable
from pymc_evidence._warnings import EvidenceWarning, UnreliableEvidenceWarning
from pymc_evidence.report.evidence import Evidence, check_comparable, leading_notes
from pymc_evidence.report.factor import joint_notes

_WIDTH = 80
_MAX_NAME = 58
_EXAMPLE = "log_jacobian={its_name: -np.log(y).sum()}, in this call"
_UNPRINTED = ["error", "observations"]  # columns of long texts. The notes give each error in full.


class Comparison(pd.DataFrame):
    """A DataFrame that prints its verdict within 80 columns, and the notes in its ``attrs`` beneath.

    What pandas makes of it, as by sorting or slicing, is of the same class and has the same notes.
    """

    @property
    def _constructor(self) -> type["Comparison"]:
        return type(self)

    def _unprinted(self) -> list[str]:
        return _UNPRINTED + ["warning"] * ("reliable" in self.columns)

    def _notes(self) -> list[str]:
        direction = [textwrap.fill(text, _WIDTH) for text in [self.attrs.get("direction")] if text]
        return direction + leading_notes(self.attrs.get("notes", ()))

    def __repr__(self) -> str:
        shown = pd.DataFrame(self).drop(columns=self._unprinted(), errors="ignore")
        for level in range(shown.index.nlevels):
            # pandas 2 cannot rename a level that has only tuples.
            if any(isinstance(name, str) for name in shown.index.unique(level)):
                shown = shown.rename(index=_shortened, level=level)
        # The columns that say least give way first, and the rest wrap rather than hide.
        least = ["probability_mcse", *["prior_probability"] * ("probability" in shown), "rank", "mcse"]
        for column in (*least, *["reference_log_evidence", "log_evidence"] * ("bf_for" in shown), None):
            text = shown.to_string(max_rows=60, float_format=short_number)
            if (fits := max(map(len, text.splitlines())) <= _WIDTH) or column is None:
                break
            shown = shown.drop(columns=column, errors="ignore")
        lines = [text if fits else shown.to_string(max_rows=60, float_format=short_number, line_width=_WIDTH)]
        if hidden := [
            str(column) for column in self.columns if column not in (*shown.columns, *self._unprinted())
        ]:
            lines.append(f"Not shown: {', '.join(hidden)}.")
        return "\n".join(lines + self._notes())

    def _repr_html_(self) -> str:
        notes = "".join(f"<pre>{escape(note)}</pre>" for note in self._notes())
        shown = pd.DataFrame(self).drop(
            columns=[name for name in self._unprinted() if name != "error"], errors="ignore"
        )
        return f'<div class="tex2jax_ignore mathjax_ignore">{shown._repr_html_()}{notes}</div>'


def _shortened(name: Hashable) -> Hashable:
    """Cut the middle out of a name that would leave no room for a column beside it."""
    half = _MAX_NAME // 2 - 2
    return f"{name[:half]} .. {name[-half:]}" if isinstance(name, str) and len(name) > _MAX_NAME else name


def short_number(value: float) -> str:
    """Write a number for a column of a table."""
    return f"{value:.4f}" if value == 0 or 0.001 <= abs(value) < 1e7 else f"{value:.1e}"


def with_verdicts(table: pd.DataFrame) -> pd.DataFrame:
    """Add the column ``reliable``, which is the opposite of ``warning``."""
    return table.assign(reliable=~table["warning"].astype(bool))


def with_directions(table: pd.DataFrame, first: str, second: str) -> pd.DataFrame:
    """Add that, and the Bayes factor both ways. The table's ``log_bf`` is for `first` against `second`."""
    log_bf = table["log_bf"].astype(float)
    with np.errstate(over="ignore"):
        table = with_verdicts(table.assign(bf_for=np.exp(log_bf), bf_against=np.exp(-log_bf)))
    table.attrs["direction"] = f"log_bf and bf_for are for {first}, and bf_against is for {second}."
    table.attrs["sides"] = first, second
    return table


def prior_weights(given: Any, names: Sequence[Hashable]) -> dict[Any, float]:
    """Check `prior_probabilities`, and return them by name."""
    if given is None:
        return dict.fromkeys(names, 1.0)
    if isinstance(given, Mapping | pd.Series):
        if set(given.keys()) != set(names):
            raise ValueError(
                f"`prior_probabilities` must name exactly the models {quoted(names)}, not {quoted(given)}."
            )
        given = [given[name] for name in names]
    try:
        values = np.asarray(given, float)
    except (TypeError, ValueError):
        values = np.zeros(0)
    if values.shape != (len(names),) or not (
        np.isfinite(values).all() and (values >= 0).all() and values.any()
    ):
        raise ValueError(
            f"`prior_probabilities` must be {len(names)} non-negative numbers, one a model and not all zero."
        )
    return dict(zip(names, values.tolist(), strict=True))


def log_probabilities(log_evidences: Mapping[Any, float], weights: Mapping[Any, float]) -> Array:
    """Return the log posterior probabilities of the models, in the order of their `log_evidences`."""
    with np.errstate(all="ignore"):
        log_posterior = np.array([value + np.log(weights[name]) for name, value in log_evidences.items()])
        log_posterior[np.isnan(log_posterior)] = -np.inf
        return log_posterior - np.logaddexp.reduce(log_posterior)


def propagate(derivatives: Array, errors: Array) -> Array:
    """Return the error of a function of independent estimates by the delta method, given its derivatives."""
    with np.errstate(invalid="ignore"):
        return np.sqrt(np.where(derivatives == 0, 0, (derivatives * errors) ** 2).sum(axis=-1))


def _probability_errors(probabilities: Array, errors: Array, further: float) -> Array:
    """Return the errors of the probabilities, from each model's own and from those of all the others."""
    parts = propagate(probabilities[:, None], errors[:, None]) ** 2
    # Summed from either end, since taking a model's part from the total would lose the small ones.
    others = np.r_[0, parts[:-1].cumsum()] + np.r_[parts[:0:-1].cumsum()[::-1], 0] + further**2
    return propagate(
        np.c_[probabilities * (1 - probabilities), probabilities], np.c_[errors, np.sqrt(others)]
    )


def comparison_table(
    results: Mapping[Any, Evidence],
    weights: Mapping[Any, float],
    check_data: bool,
    unlisted: tuple[float, float] = (0.0, 0.0),
) -> tuple[pd.DataFrame, tuple[EvidenceWarning, ...]]:
    """Rank the models by posterior probability; also return the comparison's own warnings.

    `unlisted` is the probability of any other models, and the relative error of their mass.
    """
    named = [(repr(name), result) for name, result in results.items()]
    jacobians, found = check_comparable(named, check_data, _EXAMPLE)
    values, errors = (
        np.array([getattr(r, key) for r in results.values()], float) for key in ("log_evidence", "mcse")
    )
    on_one_scale = values + jacobians
    log_posterior = log_probabilities(dict(zip(results, on_one_scale, strict=True)), weights)
    order, probabilities = (
        np.argsort(-log_posterior, kind="stable"),
        np.exp(log_posterior) * (1 - unlisted[0]),
    )
    table = pd.DataFrame(
        {
            "log_evidence": values,
            "mcse": errors,
            **({"log_jacobian": jacobians} if any(jacobians) else {}),
            "log_bf": on_one_scale - on_one_scale[order[0]],
            "log_bf_mcse": np.where(
                np.arange(len(order)) == order[0], 0.0, np.hypot(errors, errors[order[0]])
            ),
            "probability": probabilities,
            "probability_mcse": _probability_errors(probabilities, errors, unlisted[0] * unlisted[1]),
            "warning": [not (result.reliable and is_reliable(found.warnings)) for result in results.values()],
        },
        index=pd.Index(list(results), tupleize_cols=False),
    ).iloc[order]
    table.insert(0, "rank", np.arange(len(table)))
    table = with_verdicts(Comparison(table))
    table.attrs["notes"] = (*map(str, found.warnings), *found.notes, *joint_notes(named))
    return table, found.warnings


def note_unreliable(table: pd.DataFrame) -> None:
    """Say beneath a comparison that one unreliable row puts the others' shares in doubt too."""
    if 0 < len(names := table.index[table["warning"]]) < len(table):
        note = (
            f"The marginal likelihood of {quoted(names)} is NOT RELIABLE. So no row's probability can be "
            "used, nor a Bayes factor against such a row."
        )
        table.attrs["notes"] = (note, *table.attrs["notes"])


def unreliable_warnings(results: Mapping[Any, Evidence]) -> list[EvidenceWarning]:
    """Return one warning for all the unreliable results."""
    names = [name for name, result in results.items() if not result.reliable]
    if not names:
        return []
    reasons = " ".join(results[names[0]].warnings)
    return [
        UnreliableEvidenceWarning(
            f"The marginal likelihood of {quoted(names)} is unreliable, which puts the "
            f"whole comparison in doubt. Do not use it. For {names[0]!r}: {reasons}"
        )
    ]
