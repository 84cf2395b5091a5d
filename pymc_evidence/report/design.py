"""What a simulated study gives: how often a Bayes factor is compelling, and a check of calibration."""

from collections.abc import Hashable
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pymc_evidence._core.arrays import Array
from pymc_evidence._core.provenance import Provenance
from pymc_evidence._core.text import listed
from pymc_evidence._inference.diagnostics import limits
from pymc_evidence.report.evidence import Printed, paragraphs
from pymc_evidence.report.prose import Paragraph
from pymc_evidence.report.table import Comparison

PAIR, TRUTH = ("first", "second"), "truth"
NAMES = "the first model", "the second model"
OUT_OF_REACH = "No study can be decided for the hypothesis, however large."
_MAX_REPORTED = 8  # rows of the table that a report goes through
_MAX_UNRELIABLE = 0.01  # of the runs. More could change a proportion in the digits that are reported.
OUTCOMES = "compelling", "misleading", "undecided", "unreliable"
_BINS = np.array(
    [0, 0.03, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.97, 1]
)  # finer where most probabilities lie
_BOLDEST = 4.0  # log odds, beyond which one run would decide the test of their size
_ROUNDING = 1e-9  # two point hypotheses can give exactly the threshold


def reaches(log_bf: pd.Series, threshold: float | tuple[float, float]) -> tuple[pd.Series, pd.Series]:
    """Tell which Bayes factors reach the threshold for the first model, and which that for the second."""
    for_first, for_second = np.log(np.broadcast_to(threshold, 2)) - _ROUNDING
    return log_bf >= for_first, -log_bf >= for_second


@dataclass(frozen=True, kw_only=True, eq=False)
class Calibration:
    """Whether the posterior probabilities of the first model are right, where the pair made the data.

    Attributes
    ----------
    mean_probability, mcse : float
        Their mean, which should be a half, and its error.
    passed : bool or None
        False if that is off, or if they are too extreme or too moderate. None if unreliable runs could decide
        it.
    curve : pandas.DataFrame
        For bins of the ``probability``, the proportion (``share``) of the ``runs`` that the first model made,
        with the ``mcse`` that it has if they are right.
    """

    mean_probability: float
    mcse: float
    passed: bool | None
    curve: pd.DataFrame
    _fault: str

    def __str__(self) -> str:
        verdict = {True: "passes", False: "fails", None: "is undecided, since too many runs are unreliable"}
        return (
            f"The check {verdict[self.passed]}. The mean probability of the first model is "
            f"{self.mean_probability:.3f} (mcse {self.mcse:.3f}), and should be 0.5. {self._fault}"
        ).strip()


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Design(Printed):
    """The Bayes factors of a study that was simulated many times. `simulate_bayes_factors` makes it.

    Attributes
    ----------
    runs : pandas.DataFrame
        A row for each data set, with ``setting``, ``source``, ``log_bf``, ``mcse``, ``reliable`` and
        ``error``. The source is "first", "second" or "truth", and the Bayes factor is for the first model. A
        sequential run has the setting at which it stopped, and its ``size`` there.
    settings : tuple
    threshold : float or pair of floats
        A pair has that for the first model, and that for the second.
    sequential : bool
    notes : tuple of str
    names : pair of str
        What the two models, or hypotheses, are called.
    setting_name : str
    paths : pandas.DataFrame or None
        If sequential, each run's log Bayes factor at each setting, and NaN once it has stopped.
    """

    runs: pd.DataFrame
    settings: tuple[Hashable, ...]
    threshold: float | tuple[float, float]
    sequential: bool
    notes: tuple[str, ...] = ()
    names: tuple[str, str] = NAMES
    setting_name: str = "setting"
    paths: pd.DataFrame | None = None
    _provenance: str | None = None  # as JSON

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Without what was cached, which an earlier release computed with fewer columns.
        vars(self).update({field.name: state[field.name] for field in fields(self) if field.name in state})

    @property
    def _has_truth(self) -> bool:
        return bool((self.runs["source"] == TRUTH).any())

    def _outcomes(self) -> pd.Series:
        runs = self.runs
        (first, second), is_second = reaches(runs["log_bf"], self.threshold), runs["source"] == PAIR[1]
        cases = [~runs["reliable"], first.mask(is_second, second), second.mask(is_second, first)]
        return pd.Series(np.select(cases, [OUTCOMES[3], *OUTCOMES[:2]], OUTCOMES[2]), runs.index)

    @cached_property
    def table(self) -> pd.DataFrame:
        """The proportions of compelling, misleading, undecided and unreliable runs, with their errors.

        Compelling evidence is for the source, and for the first model if that is `truth`. ``for_first`` and
        ``for_second`` are the same two proportions by model. Rows are by setting and source; if sequential,
        by source, with ``mean_size``.
        """
        keys = [self.runs[key] for key in (["source"] if self.sequential else ["setting", "source"])]
        outcomes, columns = self._outcomes(), dict[str, pd.Series]()
        for outcome in OUTCOMES:
            marks = (outcomes == outcome).groupby(keys, sort=False)
            # Half a run of either kind keeps the error of a share of zero from being zero.
            smoothed = (marks.sum() + 0.5) / (marks.size() + 1)
            columns |= {
                outcome: marks.mean(),
                f"{outcome}_mcse": np.sqrt(smoothed * (1 - smoothed) / marks.size()),
            }
        if self.sequential:
            sizes = self.runs["size"].groupby(keys, sort=False)
            columns |= {"mean_size": sizes.mean(), "mean_size_mcse": sizes.sem()}
        table = Comparison(columns)
        is_second = table.index.get_level_values("source") == PAIR[1]
        table.attrs["direction"] = self._meaning_of_compelling()
        return table.assign(
            for_first=table["compelling"].mask(is_second, table["misleading"]),
            for_second=table["misleading"].mask(is_second, table["compelling"]),
            reliable=table["unreliable"] <= _MAX_UNRELIABLE,
        )

    @cached_property
    def calibration(self) -> Calibration | None:
        """The check of calibration, over all the settings; None if `truth` made the data."""
        return None if self._has_truth else _calibration(self.runs)

    def report(self, format: str = "text") -> str:
        """Write a methods and results paragraph: the priors, the simulation, and how often each side wins.

        Parameters
        ----------
        format : {"text", "markdown"}, default "text"

        Returns
        -------
        str
            If over 1% of the runs at a setting are unreliable, or the calibration fails, it says so in place
            of a conclusion.
        """
        text, provenance, table = Paragraph(format), Provenance.from_json(self._provenance), self.table
        (first, second), (for_first, for_second) = (
            map(text.name, self.names),
            np.broadcast_to(self.threshold, 2),
        )
        text.add(
            f"We ran a {'sequential' if self.sequential else 'fixed'} Bayes factor design analysis"
            f"{text.cite('Schönbrodt and Wagenmakers, 2018')} of {first} against {second}, with "
            f"{len(self.runs) // len(table):,} studies simulated "
            f"{'at each setting ' * (not self.sequential)}from "
            f"{'a given true model' if self._has_truth else 'the prior of each in turn'}.",
            f"A study was decided by a Bayes factor of {for_first:g} for {first}, or of {for_second:g} for "
            f"{second}.",
        )
        setting = text.literal(self.setting_name)
        if self.sequential:
            looks = (
                f"{len(self.settings)} looks, from {setting} = {text.literal(self.settings[0])} to "
                f"{text.literal(self.settings[-1])}"
            )
            text.add(f"It stopped there, or after the last of {looks}.")
        text.add(*(note.partition(" Pass")[0] for note in self.notes if note.startswith(OUT_OF_REACH)))
        text.add_priors(provenance, "The priors under test", self.notes)
        text.add_methods(provenance, "The Bayes factors were")
        if not table["reliable"].all() or (self.calibration and self.calibration.passed is False):
            text.add_refusal([*self.runs["error"].dropna()[:1], str(self.calibration)])
            return str(text)
        for key, row in table.tail(_MAX_REPORTED).iterrows():
            *at, source = (key,) if self.sequential else key
            where = [f"{setting} = {text.literal(value)}" for value in at]
            where += [] if source == TRUTH else [f"data from {(first, second)[PAIR.index(source)]}"]
            size = f", at a mean size of {row['mean_size']:.1f}" if self.sequential else ""
            text.add(
                f"{f'With {listed(where)}, ' * bool(where)}{row['for_first']:.1%} of the studies were "
                f"decided for {first} and {row['for_second']:.1%} for {second}{size}."
            )
        text.add(f"These proportions have Monte Carlo standard errors of at most {self._largest_error:.1%}.")
        if self.calibration and self.calibration.passed:
            text.add(
                "The posterior probabilities passed a check of "
                f"calibration{text.cite('Schad and others, 2022')}."
            )
        return str(text)

    @property
    def _largest_error(self) -> float:
        return self.table[[f"{outcome}_mcse" for outcome in OUTCOMES]].max(axis=None)

    def _meaning_of_compelling(self) -> str:
        first, second = self.names
        if self._has_truth:
            return (
                f"Compelling evidence favours {first}, and misleading evidence {second}, whichever is true."
            )
        named = f"The first is {first}, and the second {second}. " * (self.names != NAMES)
        return (
            f"{named}Compelling evidence favours the source of the data, and misleading evidence the other."
        )

    def __str__(self) -> str:
        decided = ["for_first", "for_second"] if self._has_truth else OUTCOMES[:2]
        shown = self.table.filter([*decided, *OUTCOMES[2:], "mean_size"])
        if self._has_truth:
            shown.attrs["direction"] = "for_first is decided for {}, and for_second for {}.".format(
                *self.names
            )
        thresholds = (
            "{:g} for the first and {:g} for the second" if isinstance(self.threshold, tuple) else "{:g}"
        )
        return "\n".join(
            [
                f"{len(self.runs)} {'sequential ' * self.sequential}runs, threshold "
                f"{thresholds.format(*np.ravel(self.threshold))}",
                repr(
                    shown.rename_axis(
                        index={"setting": self.setting_name} if not self.sequential else "source"
                    )
                ),
                f"The proportions have an mcse of at most {self._largest_error:.2g}.",
                *paragraphs("Calibration", [str(self.calibration)] if self.calibration else []),
                *paragraphs("Note", self.notes),
            ]
        )


def _mean_and_error(values: Array, first: Array) -> tuple[float, float]:
    """Return a mean over equally many runs of each source."""
    spread = np.mean([values[own].var(ddof=1) for own in (first, ~first)])
    # One run that is wholly wrong may not have turned up yet.
    return float(values.mean()), float(np.sqrt(spread / len(values) + len(values) ** -2.0))


def _calibration(runs: pd.DataFrame) -> Calibration:
    """Test two means that are zero if the posterior probabilities p of the first model are calibrated.

    With m = 1 where the first model made the data, they are those of p - 1/2 (Schad and others, 2022), and of
    (p - m) logit(p), which is the score of Cox's (1958) calibration slope.
    """
    first, sound = (runs["source"] == PAIR[0]).to_numpy(), runs["reliable"].to_numpy(bool)
    odds = np.where(sound, runs["log_bf"], 0.0)
    probabilities, doubted = special.expit(odds), 1 - sound.mean()
    mean, error = _mean_and_error(probabilities, first)
    bold, bold_error = _mean_and_error(
        (probabilities - first) * odds.clip(-_BOLDEST, _BOLDEST) / _BOLDEST, first
    )
    # An unreliable run stands at a half here, and might have had any probability.
    excess = (
        abs(mean - 0.5) - limits.MAX_CALIBRATION_GAP * error,
        abs(bold) - limits.MAX_CALIBRATION_GAP * bold_error,
    )
    fault = ""
    if excess[0] > doubted / 2:
        fault = (
            f"The Bayes factors favour the {PAIR[mean < 0.5]} model. Check the constants of both likelihoods."
        )
    elif excess[1] > doubted:
        fault = (
            f"The Bayes factors are too {'extreme' if bold > 0 else 'moderate'}. Check each logp against "
            "its draws."
        )
    passed = False if fault else None if max(excess) > 0 or doubted / 2 > error else True
    bins = pd.DataFrame({"probability": probabilities, "share": first})[sound].groupby(
        np.digitize(probabilities[sound], _BINS[1:-1])
    )
    curve = bins.mean().assign(runs=bins.size()).reset_index(drop=True)
    curve["mcse"] = np.sqrt(curve["probability"] * (1 - curve["probability"]) / curve["runs"])
    return Calibration(mean_probability=mean, mcse=error, passed=passed, curve=curve, _fault=fault)
