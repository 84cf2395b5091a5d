"""Tell a black box that is out of order from one whose density is zero at some points.

Code often returns NaN or minus infinity when its solver fails. If that has nothing to do with the point, the
integral comes out too small, and nothing else shows it.
"""

from collections.abc import Callable

import numpy as np

from pymc_evidence._core.arrays import Array
from pymc_evidence._core.budget import Ledger
from pymc_evidence._core.stopping import STOP_NOTE

Function = Callable[[Array], list[Array]]  # its first output is the log density

_EVERY = 64  # evaluations earn one repeat, so that the check adds at most about 3% to the calls
_MOST = 8  # in one batch, so that the calls which a cap keeps for setting up cover those of the last


class OutageWatch:
    """Passes on the results of `function`, and sets some that are not finite against those of `afresh`.

    They must repeat, and a point that had a density must still have one.
    """

    def __init__(self, function: Function, afresh: Function, spent: Ledger) -> None:
        self._function, self._afresh, self._spent = function, afresh, spent
        self._sound: Array | None = None
        self._repeats = 1.0  # that have been earned

    def __call__(self, x: Array) -> list[Array]:
        """Evaluate the function at some rows."""
        found = self._function(x)
        is_finite = np.isfinite(found[0])
        if is_finite.any():
            self._sound = x[is_finite][:1]
        self._repeats += len(x) / _EVERY
        failed = x[~is_finite]
        if count := min(len(failed), int(self._repeats), _MOST):
            self._repeats -= count
            self._check(failed[np.linspace(len(failed) - 1, 0, count).astype(int)])
        return found

    def _has_density(self, x: Array) -> Array:
        failures = self._spent.failures
        logp = self._afresh(x)[0]
        self._spent.failures = failures  # these points have been counted
        self._spent.evaluations += len(x)
        return np.isfinite(logp)

    def _check(self, failed: Array) -> None:
        has_recovered = self._has_density(failed).any()
        if has_recovered or (self._sound is not None and not self._has_density(self._sound).all()):
            error = RuntimeError(
                "The log density was finite in one call, and NaN or minus infinity in another at the same "
                "point. So its code fails for a reason other than the parameters, and the integral would be "
                "too small. Remove that cause, and call again."
            )
            error.add_note(STOP_NOTE)
            raise error
