"""An axis of Bayes factors, with its direction named and its bands of strength. Data are on it as logs."""

import math
import textwrap
from collections.abc import Callable, Sequence
from itertools import pairwise, product
from typing import TYPE_CHECKING

import numpy as np

from pymc_evidence.report.strength import Scale

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_WIDE = 15.0  # a range of log Bayes factors, beyond which the axis is compressed far from one
_LINEAR = 3.0  # up to which that axis is still nearly linear
_MARGIN = 0.12  # of the data's range, which leaves room for the names of the sides
_TICK_GAP = 0.07  # the least share of the axis between two ticks
_LABELLED = 0.055  # the share of the axis that a band must take, for its label to fit
_SHADE = 0.035  # that each step of strength adds


def factor_axis(ax: "Axes", sides: Sequence[str], scale: Scale) -> None:
    """Make the y axis one of the Bayes factor for the first of two `sides`, once the data are drawn."""
    drawn = ax.dataLim.intervaly
    reach = np.r_[drawn[np.isfinite(drawn)], -scale.steps[0], scale.steps[0]]
    if np.ptp(reach) > _WIDE:
        ax.set_yscale(
            "function", functions=(lambda y: np.arcsinh(y / _LINEAR), lambda y: _LINEAR * np.sinh(y))
        )
    transform = ax.yaxis.get_transform()
    stretch, unstretch = transform.transform, transform.inverted().transform
    ends = stretch(np.array([reach.min(), reach.max()]))
    ends = ends + _MARGIN * np.ptp(ends) * np.array([-1, 1])
    low, high = unstretch(ends)

    def share(start: float, stop: float) -> float:
        """Return the share of the axis that lies between two values."""
        return np.ptp(stretch(np.array([start, stop]))) / np.ptp(ends)

    for side, (level, steps) in product((1, -1), enumerate(pairwise([0, *scale.steps, np.inf]))):
        band = np.sort(side * np.array(steps)).clip(low, high)
        ax.axhspan(*band, color="0", alpha=_SHADE * level, linewidth=0, zorder=0)
        if share(*band) > _LABELLED:
            (middle,) = unstretch(stretch(band).mean(keepdims=True))
            label = scale.labels[level].removeprefix("not worth more than a ")
            ax.text(1.015, middle, label, transform=ax.get_yaxis_transform(), va="center", fontsize=9)
    ax.axhline(0, color="0.4", linewidth=1, zorder=1)
    ticks = [0.0, *_ticks(high, share), *(-tick for tick in _ticks(-low, share))]
    ax.set_yticks(ticks, list(map(_tick_label, ticks)))
    ax.set_ylim(low, high)
    ax.grid(False)
    ax.set_ylabel("Bayes factor", fontsize=12)
    for name, arrow, height, edge in zip(sides, "↑↓", (0.985, 0.015), ("top", "bottom"), strict=True):
        text = f"{arrow} favours {textwrap.shorten(name, 48, placeholder=' ...')}"
        ax.text(0.015, height, text, transform=ax.transAxes, va=edge, fontsize=9, parse_math=False)


def _ticks(end: float, share: Callable[[float, float], float]) -> list[float]:
    """Return the logs of 3, 10, 30, 100, 1000, 10^4, 10^6, 10^10, ... up to an end, where there is room."""
    powers = [
        math.log10(3),
        1,
        math.log10(30),
        2,
        3,
        4,
        6,
        *np.outer(10 ** np.arange(1, 7), [1, 2, 5]).ravel(),
    ]
    ticks = [0.0]
    for tick in (math.log(10) * power for power in powers):
        if tick <= end and share(ticks[-1], tick) > _TICK_GAP:
            ticks.append(tick)
    return ticks[1:]


def _tick_label(log_bf: float) -> str:
    power = abs(log_bf) / math.log(10)
    size = f"{10**power:,.0f}" if power < 4.9 else f"1e{power:.0f}"
    return f"1/{size}" if log_bf < 0 else size
