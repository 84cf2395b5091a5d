"""The plot of a robustness check."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from pymc_evidence._core.arrays import Array
from pymc_evidence.report.factor_axes import factor_axis
from pymc_evidence.report.plots import GUIDE, label_of, new_axes
from pymc_evidence.report.robustness import Robustness
from pymc_evidence.report.strength import read_scale

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NAMED_PRIORS, _NAMED_ROWS = 7, 3  # the most influential
_MAX_NAME = 30
_MAX_TICKS, _MANY_ROWS = 25, 2000


def plot_robustness(
    check: Robustness, *, scale: str = "kass-raftery", axes: "Sequence[Axes] | None" = None
) -> Array:
    """Plot the Bayes factor against the width of each prior, and without each observation.

    The dashed line is the Bayes factor itself. The most influential priors and observations are named.

    Parameters
    ----------
    check : Robustness
        The result of `robustness`.
    scale : {"kass-raftery", "jeffreys"}, default "kass-raftery"
        Whose bands are drawn.
    axes : pair of matplotlib.axes.Axes, optional
        Where to draw; by default in a new figure.

    Returns
    -------
    numpy.ndarray of matplotlib.axes.Axes
    """
    if not isinstance(check, Robustness):
        raise TypeError(f"`check` must be the result of `robustness`, not {type(check).__name__}.")
    if not check.factor.reliable:
        raise ValueError("The Bayes factor is unreliable, so there is nothing to plot. See `check.factor`.")
    if axes is not None and np.asarray(axes).size != 2:
        raise ValueError("`axes` must be a pair of matplotlib axes.")
    bands = read_scale(scale)
    left, right = panels = np.asarray(new_axes(2, (12, 5.4)) if axes is None else axes).ravel()
    _draw_priors(left, check)
    _draw_observations(right, check)
    # The panels get the same range, so that they can be compared.
    drawn = np.r_[check.log_bf, check.curve["log_bf"], check.observations["log_bf_without"]]
    drawn = drawn[np.isfinite(drawn)]
    for ax in panels:
        ax.axhline(check.log_bf, **GUIDE | {"color": "0.3", "zorder": 1})
        ax.update_datalim([(1, drawn.min()), (1, drawn.max())], updatex=False)
        factor_axis(ax, check.factor.names, bands)
    return panels


def _draw_priors(ax: "Axes", check: Robustness) -> None:
    curve = check.curve
    ax.set_xlabel("width of the prior, as a multiple of its own", fontsize=12)
    if not len(curve):
        return _say(ax, "No prior can be widened.")
    reach = (curve["log_bf"] - check.log_bf).abs().groupby("prior", sort=False).max()
    lines = []
    for place, prior in enumerate(reach.sort_values(ascending=False).index):
        own, is_named = curve.xs(prior, level="prior"), place < _NAMED_PRIORS
        style: dict = {"color": f"C{place}", "zorder": 3} if is_named else {"color": "0.6", "zorder": 2}
        lines += ax.plot(own.index, own["log_bf"], marker="o", markersize=4, linewidth=1.5, **style)[
            :is_named
        ]
    doubtful = curve[~curve["reliable"]]
    labels = [_shortened(prior) for prior in reach.sort_values(ascending=False).index[:_NAMED_PRIORS]]
    if len(doubtful):
        lines += ax.plot(doubtful.index.get_level_values("width"), doubtful["log_bf"], "kX", zorder=4)
        labels.append("unreliable")
    legend = ax.legend(
        lines, labels, fontsize=8, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False
    )
    for text in legend.get_texts():
        text.set_parse_math(False)
    ax.set_xscale("log", base=2)
    ax.xaxis.set_major_formatter(lambda width, _: f"{width:g}" if width >= 1 else f"1/{1 / width:g}")
    return None


def _draw_observations(ax: "Axes", check: Robustness) -> None:
    rows = check.observations
    ax.set_xlabel(label_of(f"{check.unit} left out"), fontsize=12, parse_math=False)
    if not len(rows):
        return _say(ax, "No observation can be left out.")
    places, values, is_reliable = (
        np.arange(len(rows)),
        rows["log_bf_without"].to_numpy(),
        rows["reliable"].to_numpy(),
    )
    is_many = len(rows) > _MANY_ROWS
    ax.plot(
        places[is_reliable], values[is_reliable], "o", markersize=1.5 if is_many else 4, rasterized=is_many
    )
    if not is_reliable.all():
        ax.plot(places[~is_reliable], values[~is_reliable], "kX", label="unreliable")
        ax.legend(fontsize=9)
    if len(rows) <= _MAX_TICKS:
        ax.set_xticks(places, list(map(label_of, rows.index)), parse_math=False, rotation=90, fontsize=9)
        return None
    ax.set_xlabel(label_of(f"{check.unit} left out, by position"), fontsize=12, parse_math=False)
    for place in np.argsort(-np.abs(values - check.log_bf))[:_NAMED_ROWS]:
        side = -1 if place > len(rows) / 2 else 1
        ax.annotate(
            label_of(rows.index[place]),
            (place, values[place]),
            (5 * side, 0),
            textcoords="offset points",
            ha="left" if side > 0 else "right",
            va="center",
            fontsize=9,
            parse_math=False,
        )
    return None


def _shortened(name: str) -> str:
    """Cut the middle out of a name that would not fit in a column of the legend."""
    half = _MAX_NAME // 2 - 2
    return f"{name[:half]} .. {name[-half:]}" if len(name) > _MAX_NAME else name


def _say(ax: "Axes", text: str) -> None:
    ax.text(0.5, 0.75, text, transform=ax.transAxes, ha="center")
    ax.set_xticks([])
