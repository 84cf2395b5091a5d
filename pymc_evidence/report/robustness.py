"""The result of `robustness`."""

import math
import textwrap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pymc_evidence._core.statistics import Z_95
from pymc_evidence._core.text import listed
from pymc_evidence.report.evidence import Evidence, Printed, freeze, leading_notes, paragraphs
from pymc_evidence.report.factor import BayesFactor
from pymc_evidence.report.prose import Paragraph, decimals, rounded_factor
from pymc_evidence.report.strength import SCALES, Scale
from pymc_evidence.report.table import Comparison

HALF, DOUBLE = 0.5, 2.0
_SHOWN = 5  # observations in print, and changes in a sentence
Namer = Callable[[Any], str]


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Robustness(Printed):
    """How a Bayes factor moves with the widths of the priors, and without each observation.

    Every log Bayes factor here is for the first of ``factor.names`` against the second.

    Attributes
    ----------
    factor : BayesFactor
        With the priors as they are, and all the data.
    priors : pandas.DataFrame
        For each prior that has a scale: ``log_bf_half`` and ``log_bf_double``, their errors, and
        ``reliable``.
    observations : pandas.DataFrame
        For each observation or group: ``log_bf_without``, its error, ``method`` and ``reliable``. It is
        empty, and a note says why, if none can be left out.
    models : pandas.DataFrame
        For each side: ``log_evidence``, which is ``mean_log_likelihood`` less ``kl_divergence``; the
        effective ``dimensionality``; their errors; and ``reliable``.
    curve : pandas.DataFrame
        For each prior and width: ``log_bf``, its error, ``method`` and ``reliable``.
    not_widened : dict
        From each prior that cannot be widened to the reason.
    notes : tuple of str
        What else a reader should know.
    warnings : tuple of str
        Why some cells are unreliable.
    """

    factor: BayesFactor
    priors: pd.DataFrame
    observations: pd.DataFrame
    models: pd.DataFrame
    curve: pd.DataFrame
    not_widened: Mapping[str, str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    @classmethod
    def of(
        cls,
        factor: BayesFactor,
        curve: pd.DataFrame,
        observations: pd.DataFrame,
        models: pd.DataFrame,
        not_widened: Mapping[str, str],
        notes: Sequence[str],
        warnings: Sequence[str],
    ) -> "Robustness":
        """Take the table of priors from the curve, and name the direction under each table."""
        half, double = (
            curve[curve.index.get_level_values("width") == w].droplevel("width") for w in (HALF, DOUBLE)
        )
        priors = Comparison(
            {
                "log_bf_half": half["log_bf"],
                "log_bf_half_mcse": half["log_bf_mcse"],
                "log_bf_double": double["log_bf"],
                "log_bf_double_mcse": double["log_bf_mcse"],
                "reliable": half["reliable"] & double["reliable"],
            }
        )
        for table in priors, observations, curve:
            table.attrs["direction"] = "Each log Bayes factor is for {} against {}.".format(*factor.names)
        priors.attrs["notes"], observations.attrs["notes"] = _not_widened(not_widened), tuple(notes)
        return cls(
            factor=factor,
            priors=priors,
            observations=observations,
            models=models,
            curve=curve,
            not_widened=freeze(not_widened),
            notes=tuple(notes),
            warnings=tuple(warnings),
        )

    @property
    def log_bf(self) -> float:
        """The log Bayes factor with the priors as they are, and all the data."""
        return self.factor.log_bf

    @property
    def mcse(self) -> float:
        """Its Monte Carlo standard error."""
        return self.factor.mcse

    @property
    def reliable(self) -> bool:
        """Whether the Bayes factor and every cell of the tables can be used."""
        return self.factor.reliable and not self._unreliable_cells

    @property
    def _unreliable_cells(self) -> int:
        return int((~self.curve["reliable"]).sum() + (~self.observations["reliable"]).sum())

    @property
    def unit(self) -> str:
        """What was left out at a time: "row", or what the groups are called."""
        return self.observations.attrs["unit"]

    def _usable(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Return the reliable log Bayes factors at half and double widths, and without each unit."""
        curve, rows = self.curve, self.observations
        is_kept = curve["reliable"] & curve.index.get_level_values("width").isin([HALF, DOUBLE])
        return curve[is_kept], rows[rows["reliable"]].rename(columns=lambda c: c.replace("_without", ""))

    def _ranges(self, sign: int, name: Namer, unit: str) -> list[str]:
        """Say how far the Bayes factor moves. With a `sign` of -1 it is the reverse."""
        by_width, without = (sign * cells["log_bf"] for cells in self._usable())
        sentences = []
        if len(by_width):
            which = "any one prior" + " that has a scale" * bool(self.not_widened)
            sentences.append(f"Halving or doubling {which} leaves it {_between(by_width)}.")
        if len(without):
            most = int(np.abs(without.to_numpy() - sign * self.log_bf).argmax())
            others = np.delete(without.to_numpy(), most)
            sentences.append(
                f"Without {unit} {name(without.index[most])} it is {rounded_factor(without.iloc[most])}."
            )
            if len(others):
                sentences.append(f"Leaving out any one of the others leaves it {_between(others)}.")
        return sentences

    def _changes(self, is_moved: Callable[[pd.DataFrame], pd.Series], name: Namer, unit: str) -> str:
        """List the changes that move the Bayes factor in some way, the largest first."""
        by_width, without = (cells.loc[is_moved(cells), "log_bf"] for cells in self._usable())
        verbs = {HALF: "halving", DOUBLE: "doubling"}
        texts = [f"{verbs[width]} the prior of {name(prior)}" for prior, width in by_width.index]
        order = np.argsort(-np.abs(np.r_[by_width, without] - self.log_bf), kind="stable")
        shown = [
            texts[k] if k < len(texts) else f"leaving out {unit} {name(without.index[k - len(texts)])}"
            for k in order[:_SHOWN]
        ]
        more = len(order) - len(shown)
        if more:
            shown.append(f"{more} other change{'s' * (more > 1)}")
        return " or by ".join(filter(None, [", by ".join(shown[:-1]), *shown[-1:]]))

    def _verdict(self, scale: Scale, name: Namer, unit: str) -> list[str]:
        """Say whether any change moves the Bayes factor across one, or across a step of a scale."""
        # A move within Monte Carlo error is not called a crossing.

        def step(log_bf: Any) -> Any:
            return np.searchsorted(scale.steps, np.abs(log_bf), side="right")

        def has_other_sign(cells: pd.DataFrame) -> pd.Series:
            return np.sign(cells["log_bf"]) != np.sign(self.log_bf)

        def has_other_step(cells: pd.DataFrame) -> pd.Series:
            return pd.Series(step(cells["log_bf"]) != step(self.log_bf), cells.index)

        def has_moved(cells: pd.DataFrame) -> pd.Series:
            return (cells["log_bf"] - self.log_bf).abs() > Z_95 * np.hypot(cells["log_bf_mcse"], self.mcse)

        def reverses(cells: pd.DataFrame) -> pd.Series:
            has_sign = cells["log_bf"].abs() > Z_95 * cells["log_bf_mcse"]
            return has_other_sign(cells) & has_sign & (abs(self.log_bf) > Z_95 * self.mcse)

        def changes_step(cells: pd.DataFrame) -> pd.Series:
            return has_other_step(cells) & has_moved(cells) & ~reverses(cells)

        across_one, across_step = (
            self._changes(is_moved, name, unit) for is_moved in (reverses, changes_step)
        )
        title, sentences = scale.title, []
        if across_one:
            sentences.append(f"It is moved across one, to favour the other side, by {across_one}.")
        if across_step:
            lead = "It is moved" if across_one else "Nothing moves it across one, but it is moved"
            sentences.append(f"{lead} across a step of {title} by {across_step}.")
        if not sentences and any(len(cells) for cells in self._usable()):
            is_close = any((has_other_sign(cells) | has_other_step(cells)).any() for cells in self._usable())
            caveat = ", beyond Monte Carlo error" if is_close else ""
            sentences.append(f"None of these moves it across one, or across a step of {title}{caveat}.")
        if count := self._unreliable_cells:
            sentences.append(
                f"That leaves out {count} NOT RELIABLE value{'s' * (count > 1)}, which may move it further."
            )
        return sentences

    def report(self, format: str = "text", *, scale: str = "kass-raftery") -> str:
        """Write a methods and results paragraph: that of the Bayes factor, and then what it rests on.

        Parameters
        ----------
        format : {"text", "markdown"}, default "text"
        scale : {"kass-raftery", "jeffreys"}, default "kass-raftery"
            Whose steps of strength are meant.

        Returns
        -------
        str
            If the Bayes factor is unreliable, it says so in place of a conclusion.
        """
        text = Paragraph(format, scale)
        self.factor.add_to(text)
        if not self.factor.reliable:
            return str(text)

        def name(label: Any) -> str:
            return text.name(label) if isinstance(label, str) else text.literal(label)

        unit = self.unit if self.unit.isalpha() else text.literal(self.unit)
        if len(self.priors):
            text.add(
                f"We then computed it with the prior of each of {listed(map(name, self.priors.index))} half "
                "and twice as wide."
            )
        if self.not_widened:
            text.add(f"The prior of {listed(map(name, self.not_widened))} could not be widened.")
        if len(self.observations):
            again = int((self.observations["method"] != "psis").sum())
            text.add(
                f"We left out each {unit} in turn, with the priors fixed, by Pareto smoothed "
                f"importance sampling{text.cite('Vehtari, Gelman and Gabry, 2017')}"
                + f", and integrated again for {again} of {len(self.observations)} where that was unsound"
                * (again > 0)
                + "."
            )
        else:
            text.add("The influence of single observations could not be assessed.")
        text.add(
            *self._ranges(-1 if self.log_bf < 0 else 1, name, unit), *self._verdict(text.scale, name, unit)
        )
        return str(text)

    def __str__(self) -> str:
        factor, digits = self.factor, decimals(self.mcse)
        if not factor.reliable:
            return f"{factor}\nSo neither its priors nor its observations were examined."
        scale = SCALES["kass-raftery"]
        lines = [
            "Bayes factor of {} against {}: ".format(*factor.names) + rounded_factor(self.log_bf),
            f"Log Bayes factor: {self.log_bf:.{digits}f} (MCSE {self.mcse:.{digits}f})",
            textwrap.fill(
                " ".join(self._ranges(1, str, self.unit) + self._verdict(scale, str, self.unit)), 80
            ),
        ]
        rows = self.observations
        largest = np.argsort(-(rows["log_bf_without"] - self.log_bf).abs().to_numpy(), kind="stable")[:_SHOWN]
        tables = {
            "Priors": self.priors,
            f"Observations: the {len(largest)} most influential of {len(rows)}": rows.iloc[largest],
            "Models": self.models[[column for column in self.models if not column.endswith("mcse")]],
        }
        for title, table in tables.items():
            lines += ["", title, _printed(table)] if len(table) else []
        notes = [*_not_widened(self.not_widened), *self.notes, *self.models.attrs["notes"], *factor.notes]
        lines += [
            "",
            *leading_notes(notes, len(notes)),
            *paragraphs("Warning", [*factor.warnings, *self.warnings]),
        ]
        return "\n".join(lines).rstrip()


def _printed(table: pd.DataFrame) -> str:
    """Print a table within the width, without its notes, and with ``reliable`` only if some row is not."""
    shown = Comparison(table.drop(columns=["reliable"] * bool(table["reliable"].all())))
    shown.attrs = {}
    return repr(shown.rename_axis(index=lambda name: None))


def _between(log_bfs: Any) -> str:
    low, high = rounded_factor(np.min(log_bfs)), rounded_factor(np.max(log_bfs))
    return f"at {low}" if low == high else f"between {low} and {high}"


def _not_widened(reasons: Mapping[str, str]) -> tuple[str, ...]:
    return tuple(f"{name!r} cannot be widened, since {reason}." for name, reason in reasons.items())


def curve_table(cells: pd.DataFrame, factor: BayesFactor, priors: list[str]) -> pd.DataFrame:
    """Add each prior's own width to the cells of the others, and put the widths in order."""
    own = pd.DataFrame(
        {"log_bf": factor.log_bf, "log_bf_mcse": factor.mcse, "method": "as given", "reliable": True},
        pd.MultiIndex.from_product([priors, [1.0]], names=cells.index.names),
    )
    table = pd.concat([cells, own]) if priors else cells
    places = [priors.index(prior) for prior in table.index.get_level_values("prior")]
    return Comparison(table.iloc[np.lexsort([table.index.get_level_values("width"), places])])


def observations_table(cells: pd.DataFrame, labels: pd.Index, by: Any) -> pd.DataFrame:
    """Label the cells without each unit."""
    table = Comparison(
        cells.rename(columns={"log_bf": "log_bf_without", "log_bf_mcse": "log_bf_without_mcse"})
    )
    table.index = labels
    table.attrs["unit"] = "row" if by is None else str(labels.name or "group")
    return table


def models_table(
    names: Sequence[str], evidences: Sequence[Evidence], moments: Sequence[tuple]
) -> pd.DataFrame:
    """Split each log marginal likelihood: log Z = E[log likelihood] - KL(posterior, prior)."""
    rows = [
        {
            "log_evidence": one.log_evidence,
            "mcse": one.mcse,
            "mean_log_likelihood": mean,
            "mean_log_likelihood_mcse": mean_mcse,
            "kl_divergence": math.nan if one.improper else mean - one.log_evidence,
            "kl_divergence_mcse": math.nan if one.improper else math.hypot(mean_mcse, one.mcse),
            "dimensionality": dimensionality,
            "dimensionality_mcse": dimensionality_mcse,
            "reliable": one.reliable,
        }
        for one, (mean, mean_mcse, dimensionality, dimensionality_mcse) in zip(
            evidences, moments, strict=True
        )
    ]
    table = Comparison(rows, index=list(names))
    improper = "An improper prior has no KL divergence, and leaves log_evidence with an arbitrary constant."
    table.attrs["notes"] = (improper,) * any(one.improper for one in evidences)
    return table
