"""Plots. They take their colours and fonts from the active matplotlib style, such as ArviZ's."""

import textwrap
from collections.abc import Hashable, Iterable, Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pymc_evidence._core.arguments import whole_number
from pymc_evidence._core.arrays import Array
from pymc_evidence._core.statistics import Z_95
from pymc_evidence._core.terms import factors
from pymc_evidence._core.types import InferenceData
from pymc_evidence.report.evidence import Evidence
from pymc_evidence.report.factor import BayesFactor, as_evidence
from pymc_evidence.report.factor_axes import factor_axis
from pymc_evidence.report.family import ModelFamily
from pymc_evidence.report.prose import decimals, exponential
from pymc_evidence.report.strength import read_scale

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ALL_TERMS = 20  # up to so many rows fit a page
GUIDE: dict[str, Any] = {"color": "0.6", "linestyle": "--", "linewidth": 1, "zorder": 0}


def new_axes(columns: int, size: tuple[float, float]) -> Any:
    """Return a row of axes in a new figure."""
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib. Install it, or pymc-evidence with its `plot` extra."
        ) from error
    return plt.subplots(1, columns, figsize=size, layout="constrained")[1]


def _require_columns(table: object, source: str) -> None:
    if not isinstance(table, pd.DataFrame) or not {"log_bf", "log_bf_mcse", "warning"} <= set(table.columns):
        raise TypeError(f"`table` must be the DataFrame that `{source}` returns.")


def label_of(name: Hashable) -> str:
    """Wrap a name for a tick."""
    return textwrap.fill(str(name), 42, max_lines=3, placeholder=" ...")


def lines_of(names: Iterable[Hashable]) -> int:
    """Return the most lines that the ticks of some names take."""
    return max((label_of(name).count("\n") + 1 for name in names), default=1)


def _probability(value: float) -> str:
    return "" if np.isnan(value) else f"{value:.3f}" if value >= 0.0005 else "<0.001"


def _points(ax: "Axes", table: pd.DataFrame, places: np.ndarray, horizontal: bool) -> None:
    values, errors = table["log_bf"].to_numpy(), Z_95 * table["log_bf_mcse"].to_numpy()
    doubtful = table["warning"].to_numpy(bool) & table["log_bf"].notna().to_numpy()
    for rows, marker, colour, label in (~doubtful, "o", "C0", None), (doubtful, "X", "C1", "unreliable"):
        style: dict[str, Any] = {
            "fmt": marker,
            "color": colour,
            "label": label,
            "capsize": 3,
            "markersize": 6,
        }
        if rows.any() and horizontal:
            ax.errorbar(values[rows], places[rows], xerr=errors[rows], **style)
        elif rows.any():
            ax.errorbar(places[rows], values[rows], yerr=errors[rows], **style)
    if doubtful.any():
        ax.legend(fontsize="small")


def plot_compare(table: pd.DataFrame, *, ax: "Axes | None" = None) -> "Axes":
    """Plot each row's log Bayes factor, with 95% Monte Carlo error bars.

    Parameters
    ----------
    table : pandas.DataFrame
        The result of `compare`, `hypothesis_table` or `pairwise`, or some of its rows.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default in a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    _require_columns(table, "compare")
    places, of_statements = np.arange(len(table)), "error" in table and "log_evidence" not in table
    refused = table["error"].notna() if of_statements else np.zeros(len(table), bool)
    labels = [label_of(name) + " (refused)" * bool(no) for name, no in zip(table.index, refused, strict=True)]
    lines = lines_of(table.index)
    ax = new_axes(1, (9, 1.5 + (0.14 + 0.18 * lines) * len(table))) if ax is None else ax
    _points(ax, table, places, horizontal=True)
    ax.axvline(0, **GUIDE)
    ax.set_yticks(places, labels, parse_math=False, fontsize=10)
    ax.set_ylim(len(table) - 0.5, -0.5)
    direction = "for the hypothesis" if of_statements else "against the best"
    if "sides" in table.attrs:
        direction = "for {} against {}".format(*table.attrs["sides"])
    ax.set_xlabel(textwrap.fill(f"log Bayes factor {direction}", 60), fontsize=12, parse_math=False)
    if "probability" in table:
        side = ax.secondary_yaxis("right")
        side.set_yticks(places, [_probability(p) for p in table["probability"]], fontsize=10)
        side.set_ylabel("probability", fontsize=12)
    return ax


def plot_inclusion(
    family: ModelFamily | pd.DataFrame, *, matched: bool = False, ax: "Axes | None" = None
) -> "Axes":
    """Plot each term's prior and posterior probability of inclusion, with its Bayes factor.

    Parameters
    ----------
    family : ModelFamily or pandas.DataFrame
        A family whose terms are known, or one of its inclusion tables.
    matched : bool, default False
        Show the family's `matched_inclusion` in place of its `inclusion`.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default in a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    table = family
    if isinstance(family, ModelFamily):
        table = family.matched_inclusion if matched else family.inclusion
    needed = {"prior_probability", "probability", "log_bf"}
    if not isinstance(table, pd.DataFrame) or not needed <= set(table.columns):
        raise TypeError("`family` must be a `ModelFamily`, or its `inclusion` or `matched_inclusion`.")
    places, doubtful = np.arange(len(table)), table["warning"].any()
    ax = new_axes(1, (8, 1.9 + (0.17 + 0.18 * lines_of(table.index)) * len(table))) if ax is None else ax
    label = "posterior" + ", not reliable" * bool(doubtful)
    ax.barh(
        places,
        table["probability"],
        0.6,
        xerr=Z_95 * table["probability_mcse"],
        color="C1" if doubtful else "C0",
        label=label,
    )
    ax.plot(
        table["prior_probability"], places, "|", color="0.15", markersize=18, markeredgewidth=2, label="prior"
    )
    ax.set_yticks(places, [label_of(term) for term in table.index], parse_math=False, fontsize=10)
    ax.set(xlim=(0, 1), ylim=(len(table) - 0.5, -0.5))
    ax.set_xlabel("probability of inclusion", fontsize=12)
    side = ax.secondary_yaxis("right")
    side.set_yticks(places, ["" if np.isnan(v) else exponential(v, 3) for v in table["log_bf"]], fontsize=10)
    side.set_ylabel("Bayes factor for the term", fontsize=12)
    ax.legend(fontsize="small", ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
    return ax


def plot_models(family: ModelFamily, *, count: int = 20, ax: "Axes | None" = None) -> "Axes":
    """Plot which terms are in the most probable models: a row for each term, and a column for each model.

    A column is as wide as its model is probable. Of many terms, those in none of these models are left out.

    Parameters
    ----------
    family : ModelFamily
        A family whose terms are known.
    count : int, default 20
        The number of models.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default in a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    if not isinstance(family, ModelFamily):
        raise TypeError(f"`family` must be a `ModelFamily`, not {type(family).__name__}.")
    best = family.table.head(whole_number("count", count, 1))
    inclusion = family.inclusion["probability"].sort_values(ascending=False, kind="stable")
    # Two spellings of one interaction share a row, unless the family keeps them apart.
    rows = {factors(term): term for term in inclusion.index}
    models = [
        {t if t in inclusion.index else rows[factors(t)] for t in family.terms[name]} for name in best.index
    ]
    holds = np.array([[term in model for model in models] for term in inclusion.index])
    shown = holds.any(axis=1) | (len(holds) <= _ALL_TERMS)
    holds, inclusion, hidden = holds[shown], inclusion[shown], int((~shown).sum())
    ax = new_axes(1, (9, 1.7 + (0.06 + 0.18 * lines_of(inclusion.index)) * len(holds))) if ax is None else ax
    edges, doubtful = np.r_[0, best["probability"].cumsum()], best["warning"].to_numpy(bool)
    for marked, colour, label in (holds & ~doubtful, "C0", None), (holds & doubtful, "C1", "unreliable"):
        rows, columns = np.nonzero(marked)
        style = {"color": colour, "edgecolor": ax.get_facecolor(), "linewidth": 0.5, "label": label}
        ax.barh(rows, np.diff(edges)[columns], 0.85, edges[columns], **style)
    if doubtful.any():
        ax.legend(fontsize="small", loc="lower right", bbox_to_anchor=(1, 1), frameon=False)
    ax.set_yticks(
        range(len(holds)), [label_of(term) for term in inclusion.index], parse_math=False, fontsize=10
    )
    ax.set(xlim=(0, edges[-1]), ylim=(max(1, len(holds)) - 0.5, -0.5))
    ax.grid(False)
    absent = f"; {hidden} more terms are in none" if hidden else ""
    ax.set_xlabel(f"cumulative probability of the {len(best)} best models{absent}", fontsize=12)
    side = ax.secondary_yaxis("right")
    side.set_yticks(range(len(holds)), [f"{p:.2f}" for p in inclusion], fontsize=10)
    side.set_ylabel("probability of inclusion", fontsize=12)
    return ax


def plot_sensitivity(table: pd.DataFrame, *, scale: str = "kass-raftery", ax: "Axes | None" = None) -> "Axes":
    """Plot the Bayes factor along a grid of settings, with 95% Monte Carlo error bars and bands of strength.

    Parameters
    ----------
    table : pandas.DataFrame
        The result of `prior_sensitivity`. A positive grid that spans a factor of 30 gets a log axis.
    scale : {"kass-raftery", "jeffreys"}, default "kass-raftery"
        Whose bands are drawn.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default in a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    _require_columns(table, "prior_sensitivity")
    bands, ax = read_scale(scale), new_axes(1, (8, 4.5)) if ax is None else ax
    if all(isinstance(setting, Real) for setting in table.index):
        table = table.sort_index()
        places = table.index.to_numpy(float)
        ax.plot(places, table["log_bf"], color="C0", linewidth=1)
        ax.set_xscale("log" if places[0] > 0 and places[-1] >= 30 * places[0] else "linear")
    else:
        places = np.arange(len(table))
        ax.set_xticks(
            places, [label_of(setting) for setting in table.index], parse_math=False, rotation=30, ha="right"
        )
    _points(ax, table, places, horizontal=False)
    factor_axis(ax, table.attrs.get("sides", ("the first model", "the second model")), bands)
    name = table.index.name if table.index.name != "setting" else table.attrs.get("setting")
    ax.set_xlabel(label_of(name or "setting"), parse_math=False, fontsize=12)
    return ax


def plot_evidence(evidence: "Evidence | InferenceData", *, axes: "Sequence[Axes] | None" = None) -> Array:
    """Plot the overlap of the two samples behind an estimate, and its running value.

    The histograms should overlap, and the running estimate should settle inside the band.

    Parameters
    ----------
    evidence : Evidence, or a fit with a stored evidence
        A Monte Carlo estimate.
    axes : pair of matplotlib.axes.Axes, optional
        Where to draw; by default in a new figure.

    Returns
    -------
    numpy.ndarray of matplotlib.axes.Axes
    """
    result = as_evidence(evidence, "`evidence`")
    trace = result._trace
    if "edges" not in trace:
        raise ValueError(
            f"This result of method={result.method!r} has no Monte Carlo sample to plot. It is exact, an "
            "approximation, or one row of a table. Plot a Monte Carlo estimate from `compute_evidence`."
        )
    if axes is not None and np.asarray(axes).size != 2:
        raise ValueError("`axes` must be a pair of matplotlib axes.")
    left, right = panels = np.asarray(new_axes(2, (10, 3.8)) if axes is None else axes).ravel()
    for colour, name in enumerate(("posterior", "proposal")):
        if name in trace:
            left.stairs(
                trace[name], trace["edges"], fill=True, alpha=0.55, color=f"C{colour}", label=f"{name} draws"
            )
    left.axvline(0, **GUIDE)
    left.locator_params(axis="x", nbins=5)
    left.set(xlabel="log(posterior / proposal), less the estimate", ylabel="proportion of draws")
    left.set_title("Overlap", fontsize=12)
    left.legend(fontsize=9)

    value, digits = result.log_evidence, decimals(result.mcse)
    right.plot(
        np.linspace(0, 1, len(trace["running"]) + 1)[1:], value + np.array(trace["running"]), color="C0"
    )
    right.axhspan(value - Z_95 * result.mcse, value + Z_95 * result.mcse, color="C0", alpha=0.15, linewidth=0)
    right.ticklabel_format(axis="y", useOffset=False)
    right.set(xlabel="proportion of the draws used", ylabel="log marginal likelihood")
    verdict = "" if result.reliable else ", not reliable"
    right.set_title(f"{value:.{digits}f} (MCSE {result.mcse:.{digits}f}){verdict}", fontsize=12)
    return panels


def plot_hypothesis(factor: BayesFactor, *, ax: "Axes | None" = None) -> "Axes":
    """Plot the prior and the posterior of the quantity that a hypothesis tests, with the point or region.

    The curves are smoothed draws, and only illustrate: the Bayes factor is not read from them. Where a
    hypothesis joins several comparisons, the quantity is its first equality, or else its tightest
    comparison's margin.

    Parameters
    ----------
    factor : BayesFactor
        The result of `hypothesis`.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default in a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    if not isinstance(factor, BayesFactor) or not (trace := factor._trace):
        raise TypeError("`factor` must be the result of `hypothesis`.")
    ax, grid = new_axes(1, (7, 4)) if ax is None else ax, np.array(trace["grid"])
    for name, colour, side in ("prior", "0.45", -0.2), ("posterior", "C0", 0.2):
        if trace["bars"]:
            ax.bar(grid + side, trace[name], 0.4, color=colour, label=name)
        else:
            ax.plot(grid, trace[name], color=colour, linestyle="--" if name == "prior" else "-", label=name)
    half, marks = (grid[1] - grid[0]) / 2, []
    for start, stop in np.flatnonzero(np.diff(np.r_[False, trace["holds"], False])).reshape(-1, 2):
        marks.append(
            ax.axvspan(
                grid[start] - half, grid[stop - 1] + half, color="C1", alpha=0.2, linewidth=0, zorder=0
            )
        )
    marks += [ax.axvline(point, color="C1", linewidth=2, clip_on=False) for point in trace["points"]]
    for mark in marks[:1]:
        mark.set_label("hypothesis")
    ax.set_ylim(bottom=0)
    ax.set_xlabel(label_of(trace["label"]), parse_math=False)
    ax.set_ylabel("probability" if trace["bars"] else "density")
    names = " against ".join(textwrap.shorten(name, 40, placeholder=" ...") for name in factor.names)
    verdict = "" if factor.reliable else ", not reliable"
    ax.set_title(
        f"{names}\nBayes factor {exponential(factor.log_bf, 3)}{verdict}", fontsize=12, parse_math=False
    )
    ax.legend(fontsize="small")
    return ax
