"""Find where draws stop dead at an end of the support that `lower` and `upper` do not give.

Such a function has its prior's bounds inside. The draws then say nothing of the other end, which for an angle
is the other half of the same peak. A search that knows no bounds would seldom come there, so we follow the
line to it.
"""

from collections.abc import Callable

import numpy as np

from pymc_evidence._core.arrays import Array
from pymc_evidence._core.findings import Findings
from pymc_evidence._inference.diagnostics import limits
from pymc_evidence._warnings import ConvergenceWarning

# The last 2% of a normal's draws take over a standard deviation. At a wall they take under the second.
_EDGE, _CROWDED = 0.02, 0.3
_DOUBLINGS = 12  # of the draws' range, within which the other end is looked for
_RESOLUTION = 0.1  # in standard deviations, to which it is located
_MAX_WALLS = 8  # that are followed, at some twenty calls each


def check_walls(
    log_density: Callable[[Array], Array], rows: Array, lower: Array, upper: Array, labels: Array
) -> Findings:
    """Note each wall, and warn if there is mass at the other end that the draws never reach."""
    sd, findings = rows.std(axis=0), Findings()
    sides = [(column, sign) for sign in (-1, 1) for column in range(rows.shape[1])]
    inner, outer = (
        np.r_[np.quantile(-rows, q, axis=0), np.quantile(rows, q, axis=0)] for q in (1 - _EDGE, 1)
    )
    crowding = (outer - inner) / np.r_[sd, sd]
    has_room = np.r_[-lower, upper] > outer + _CROWDED * np.r_[sd, sd]
    for place in [k for k in np.argsort(crowding) if crowding[k] < _CROWDED and has_room[k]][:_MAX_WALLS]:
        column, sign = sides[place]
        draw = rows[(sign * rows[:, column]).argmax()]

        def along(distance: float, draw: Array = draw, column: int = column, sign: int = sign) -> float:
            """Return the log density so far back from the wall."""
            x = draw - sign * distance * (np.arange(len(draw)) == column)
            return float(log_density(x[None])[0]) if lower[column] <= x[column] <= upper[column] else -np.inf

        if np.isfinite(along(-_CROWDED * sd[column])):
            continue
        width, bound = np.ptp(rows[:, column]), "`upper`" if sign > 0 else "`lower`"
        name, at = labels.tolist()[column], draw[column]
        wall = f"The draws of parameter {name!r} stop at a wall near {at:.3g}, which {bound} does not give."
        end = _other_end(along, width, _RESOLUTION * sd[column])
        is_unreached = end is not None and end > width + sd[column]
        if end is not None and is_unreached and along(end) > along(0.0) + limits.MINOR_MODE:
            warning = ConvergenceWarning(
                f"{wall} There is more mass at the other end, near {draw[column] - sign * end:.3g}, which "
                "they never reach, so do not use the estimate. Give `lower` and `upper`, and for an angle "
                "`periodic`."
            )
            findings += Findings(warnings=(warning,))
        else:
            findings += Findings(notes=(f"{wall} Give it, for a smaller error and a better search.",))
    return findings


def _other_end(along: Callable[[float], float], width: float, resolution: float) -> float | None:
    """Return the furthest distance that has a density, by doubling and bisection; None if there is no end."""
    inside, outside = 0.0, 2 * width
    for _ in range(_DOUBLINGS):
        if not np.isfinite(along(outside)):
            break
        inside, outside = outside, 2 * outside
    else:
        return None
    while outside - inside > resolution:
        middle = (inside + outside) / 2
        inside, outside = (middle, outside) if np.isfinite(along(middle)) else (inside, middle)
    return inside
