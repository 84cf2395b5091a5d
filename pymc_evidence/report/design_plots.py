"""The plots of a simulated study."""

import textwrap
from collections.abc import Sequence
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pymc_evidence._core.arrays import Array
from pymc_evidence._core.statistics import Z_95
from pymc_evidence.report.design import OUTCOMES, PAIR, TRUTH, Calibration, Design
from pymc_evidence.report.factor_axes import factor_axis
from pymc_evidence.report.plots import GUIDE, label_of, new_axes
from pymc_evidence.report.strength import read_scale

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PATHS = 100
_LARGEST = 700.0  # log Bayes factor that is drawn, so that an infinite one has a place
_STYLES = dict(zip(OUTCOMES, [("C0", "o"), ("C1", "v"), ("0.5", "s"), ("C3", "X")], strict=True))


def plot_design(design: Design, *, axes: "Sequence[Axes] | None" = None) -> Array:
    """Plot the proportion of each outcome along the settings, and any calibration curve.

    For a sequential design they are the proportions that have stopped so far. Bars are 95% Monte Carlo
    errors.

    Parameters
    ----------
    design : Design
        The result of `simulate_bayes_factors`.
    axes : sequence of matplotlib.axes.Axes, optional
        One for each source of the data, and one for any calibration; by default in a new figure.

    Returns
    -------
    numpy.ndarray of matplotlib.axes.Axes
    """
    sources = _sources(design)
    panels = _panels(len(sources) + bool(design.calibration), axes, 3.3)
    for ax, source in zip(panels, sources, strict=False):
        _plot_shares(ax, design, source)
    panels[0].set_ylabel("proportion of the runs" + " so far" * design.sequential, fontsize=12)
    if design.calibration:
        _plot_calibration(panels[-1], design.calibration)
    return panels


def plot_factors(
    design: Design, *, scale: str = "kass-raftery", axes: "Sequence[Axes] | None" = None
) -> Array:
    """Plot the distribution of a design's Bayes factors, with its thresholds and the bands of strength.

    A fixed design has the median, and the central half and 90% of its runs, at each setting. A sequential one
    has the paths of its first hundred runs, each up to where it stopped. Unreliable runs are left out.

    Parameters
    ----------
    design : Design
        The result of `simulate_bayes_factors`.
    scale : {"kass-raftery", "jeffreys"}, default "kass-raftery"
        Whose bands are drawn.
    axes : sequence of matplotlib.axes.Axes, optional
        One for each source of the data; by default in a new figure.

    Returns
    -------
    numpy.ndarray of matplotlib.axes.Axes
    """
    sources, bands = _sources(design), read_scale(scale)
    panels, thresholds = (
        _panels(len(sources), axes, 4.8),
        np.log(np.broadcast_to(design.threshold, 2)) * [1, -1],
    )
    for ax, source in zip(panels, sources, strict=True):
        runs = design.runs[(design.runs["source"] == source) & design.runs["reliable"]]
        places = _places(ax, design)
        if design.paths is None:
            _plot_quantiles(ax, runs, design, places)
        else:
            _plot_paths(ax, design.paths.loc[runs.index[:_PATHS]], places)
        for threshold in thresholds:
            ax.axhline(threshold, color="C1", linestyle="--", linewidth=1)
        factor_axis(ax, design.names, bands)
        _name_panel(ax, design, source)
    return panels


def _sources(design: Design) -> Array:
    if not isinstance(design, Design):
        raise TypeError(
            f"`design` must be the result of `simulate_bayes_factors`, not {type(design).__name__}."
        )
    return design.runs["source"].unique()


def _panels(count: int, axes: "Sequence[Axes] | None", width: float) -> Array:
    panels = np.asarray(new_axes(count, (2.5 + width * count, 4.2)) if axes is None else axes).ravel()
    if len(panels) != count:
        raise ValueError(f"`axes` must be {count} of them for this design, not {len(panels)}.")
    return panels


def _places(ax: "Axes", design: Design) -> Array:
    """Return the settings' places on the x axis, and label it with those that are not numbers."""
    if all(isinstance(setting, Real) for setting in design.settings):
        return np.array(design.settings, float)
    places = np.arange(len(design.settings))
    ax.set_xticks(places, map(label_of, design.settings), parse_math=False, rotation=30, ha="right")
    return places


def _plot_quantiles(ax: "Axes", runs: pd.DataFrame, design: Design, places: Array) -> None:
    by_place = runs["log_bf"].clip(-_LARGEST, _LARGEST).groupby(runs["setting"].map(design.settings.index))
    quantiles = {q: by_place.quantile(q).reindex(range(len(places))) for q in (0.05, 0.25, 0.5, 0.75, 0.95)}
    ax.vlines(places, quantiles[0.05], quantiles[0.95], color="C0", linewidth=1.5, label="90% of the runs")
    ax.vlines(places, quantiles[0.25], quantiles[0.75], color="C0", linewidth=6, label="half of them")
    ax.plot(places, quantiles[0.5], "o", color="white", markeredgecolor="0.15", label="median")
    ax.margins(x=0.12)
    ax.legend(fontsize=8, loc="upper center", bbox_to_anchor=(0.5, -0.16), ncols=3, frameon=False)


def _plot_paths(ax: "Axes", paths: pd.DataFrame, places: Array) -> None:
    values = paths.to_numpy().clip(-_LARGEST, _LARGEST)
    last = np.isfinite(values).sum(axis=1) - 1
    ax.plot(places, values.T, color="C0", alpha=0.25, linewidth=0.8)
    ax.plot(places[last], values[np.arange(len(values)), last], "o", color="C0", markersize=3)


def _shares(design: Design, source: str) -> tuple[pd.DataFrame, int]:
    """Return the share of each outcome at each setting, and the number of runs that each is of."""
    own = design.runs["source"] == source
    places = design.runs["setting"][own].map(design.settings.index)
    counts = pd.crosstab(places, design._outcomes()[own]).reindex(
        index=range(len(design.settings)), columns=OUTCOMES, fill_value=0
    )
    total = int(own.sum()) // (1 if design.sequential else len(counts))
    if design.sequential:
        counts = counts.cumsum()
        counts["undecided"] += total - counts.sum(axis=1)
    return counts / total, total


def _plot_shares(ax: "Axes", design: Design, source: str) -> None:
    (shares, total), places = _shares(design, source), _places(ax, design)
    order, labels = np.argsort(places), dict(zip(OUTCOMES, OUTCOMES, strict=True))
    sides = design.names[::-1] if source == PAIR[1] else design.names
    for outcome, side in zip(OUTCOMES, sides, strict=False):
        labels[outcome] = (
            f"{outcome}: " * (source != TRUTH) + f"for {textwrap.shorten(side, 28, placeholder=' ...')}"
        )
    for outcome, (colour, marker) in _STYLES.items():
        if outcome != "unreliable" or not design.runs["reliable"].all():
            values = shares[outcome].to_numpy()[order]
            errors = Z_95 * np.sqrt(values * (1 - values) / total)
            ax.errorbar(
                places[order],
                values,
                errors,
                color=colour,
                marker=marker,
                markersize=4,
                label=labels[outcome],
            )
    ax.set_ylim(-0.03, 1.03)
    _name_panel(ax, design, source)
    for text in ax.legend(fontsize=8).get_texts():
        text.set_parse_math(False)


def _name_panel(ax: "Axes", design: Design, source: str) -> None:
    maker = "the truth" if source == TRUTH else design.names[PAIR.index(source)]
    ax.set_xlabel(label_of(design.setting_name), fontsize=12, parse_math=False)
    ax.set_title(
        textwrap.fill(f"data from {maker}", 34, max_lines=2, placeholder=" ..."),
        fontsize=12,
        parse_math=False,
    )


def _plot_calibration(ax: "Axes", calibration: Calibration) -> None:
    curve = calibration.curve
    ax.plot([0, 1], [0, 1], **GUIDE)
    ax.errorbar(curve["probability"], curve["share"], Z_95 * curve["mcse"], fmt="o", markersize=4, color="C0")
    ax.set(xlim=(-0.03, 1.03), ylim=(-0.03, 1.03))
    ax.set_xlabel("probability of the first model", fontsize=12)
    ax.set_ylabel("proportion that it made", fontsize=12)
    ax.set_title(
        "calibration " + {True: "passes", False: "fails", None: "is undecided"}[calibration.passed],
        fontsize=12,
    )
