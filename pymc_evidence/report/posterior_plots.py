"""The plots of a model-averaged posterior, and of a comparison across a group of subjects."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import ndimage, special

from pymc_evidence._core.arguments import one_of
from pymc_evidence.report.averaged import Entry
from pymc_evidence.report.family import ModelFamily
from pymc_evidence.report.plots import GUIDE, label_of, lines_of, new_axes
from pymc_evidence.report.prose import rounded_probability

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BINS, _SMOOTHING = 200, 5.0  # across the slab, and the width of the kernel in bins
_TAIL = 0.001  # of the slab, that is left out on each side


def plot_averaged(family: ModelFamily, name: str, *, ax: "Axes | None" = None) -> "Axes":
    """Plot a model-averaged posterior: a spike where the term is left out, and the density where it is in.

    The curve's area is the inclusion probability, and the spike's height, on the right axis, is the rest.

    Parameters
    ----------
    family : ModelFamily
    name : str
        A row of ``family.summary()``, or a term that has only one.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default in a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    if not isinstance(family, ModelFamily):
        raise TypeError(f"`family` must be a `ModelFamily`, not {type(family).__name__}.")
    average = family._average()
    entry = _entry_named(name, list(average.entries()), family)
    included, weights = average.probability(entry), special.softmax(average.pool.log_weights[entry.is_in])
    slab = entry.values[entry.is_in]
    ends = np.quantile(slab, [_TAIL, 1 - _TAIL], weights=weights, method="inverted_cdf")
    counts, edges = np.histogram(slab, _BINS, tuple(ends), weights=weights)
    grid, density = (
        (edges[1:] + edges[:-1]) / 2,
        included * ndimage.gaussian_filter1d(counts, _SMOOTHING) / np.diff(edges),
    )

    ax = new_axes(1, (7, 4)) if ax is None else ax
    ax.fill_between(grid, density, color="C0", alpha=0.3, linewidth=0)
    ax.plot(grid, density, color="C0")
    ax.set_ylim(bottom=0)
    ax.set_xlabel(label_of(entry.label), parse_math=False, fontsize=12)
    ax.set_ylabel("density", fontsize=12, color="C0")
    if len(spike := np.unique(entry.values[~entry.is_in])) == 1 and np.isfinite(spike[0]):
        side = ax.twinx()
        side.vlines(spike, 0, 1 - included, color="C1", linewidth=3)
        side.plot(spike, [1 - included], "o", color="C1", clip_on=False)
        side.set_ylim(0, 1.03)
        side.set_ylabel(f"probability of {spike[0]:g}", fontsize=12, color="C1")
        side.grid(False)
    verdict = "" if family._doubts() is None else ", not reliable"
    ax.set_title(f"inclusion probability {rounded_probability(included)}{verdict}", fontsize=12)
    return ax


def _entry_named(name: str, entries: list[Entry], family: ModelFamily) -> Entry:
    by_label = {entry.label: entry for entry in entries}
    terms = list(family.inclusion.index) if family._all_terms() else []
    if name in by_label or name not in terms:
        return by_label[one_of("name", name, by_label, "row")]
    own = [entry for entry in entries if entry.term == terms.index(name)]
    return own[0] if len(own) == 1 else by_label[one_of("name", name, [entry.label for entry in own], "row")]


def plot_group(table: pd.DataFrame, *, ax: "Axes | None" = None) -> "Axes":
    """Plot each model's expected frequency in a group, and its protected exceedance probability.

    Parameters
    ----------
    table : pandas.DataFrame
        The result of `compare_group`.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default in a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    if not isinstance(table, pd.DataFrame) or not {"frequency", "protected_exceedance", "warning"} <= set(
        table.columns
    ):
        raise TypeError("`table` must be the DataFrame that `compare_group` returns.")
    places, labels = np.arange(len(table)), list(map(label_of, table.index))
    lines = lines_of(table.index)
    ax = new_axes(1, (9, 2.2 + (0.14 + 0.18 * lines) * len(table))) if ax is None else ax
    ax.barh(places - 0.2, table["frequency"], 0.38, color="C0", label="expected frequency")
    ax.barh(
        places + 0.2,
        table["protected_exceedance"],
        0.38,
        color="C2",
        label="protected exceedance probability",
    )
    ax.axvline(1 / table.attrs.get("models", len(table)), **GUIDE)
    ax.set_yticks(places, labels, parse_math=False, fontsize=10)
    ax.set(xlim=(0, 1), ylim=(len(table) - 0.5, -0.5))
    risk = (
        f"omnibus risk {rounded_probability(table.attrs['omnibus_risk'])}"
        if "omnibus_risk" in table.attrs
        else ""
    )
    remarks = ", ".join(filter(None, [risk, "not reliable" * bool(table["warning"].any())]))
    ax.set_xlabel("frequency or probability" + f" ({remarks})" * bool(remarks), fontsize=12)
    ax.legend(fontsize="small", ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
    return ax
