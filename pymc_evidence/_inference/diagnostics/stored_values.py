"""Check the values of the log density that a sampler stored, so that they need not be computed again."""

from collections.abc import Callable

import numpy as np

from pymc_evidence._core.arrays import Array
from pymc_evidence._inference.diagnostics import limits

_CHECKED = 16  # draws, from all the chains. Any fault of the user's shows at nearly every one.
_MAX_ROUNDING = 10  # times the usual tolerance, at the one draw where a file has lost the most digits


def fault_of_values(
    log_density: Callable[[Array], Array], rows: Array, stored: Array, is_likelihood: bool
) -> str | None:
    """Say how the stored values differ from the function's, if they do."""
    if count := int((~np.isfinite(stored)).sum()):
        return f"{count} of them are not finite. Drop those draws."
    checked = np.r_[np.linspace(0, len(rows) - 1, _CHECKED).astype(int), stored.argmin(), stored.argmax()]
    true, stored = log_density(rows[checked]), stored[checked]
    tolerance = limits.MAX_LOGP_GAP + limits.LOGP_ROUNDING * np.abs(stored)

    def is_zero(gaps: Array) -> bool:
        return bool(
            np.median(np.abs(gaps) / tolerance) < 1 and (np.abs(gaps) < _MAX_ROUNDING * tolerance).all()
        )

    if is_zero(stored - true):
        return None
    wanted = "the log likelihood alone" if is_likelihood else "the log likelihood plus the log prior"
    if is_zero(stored + true):
        return "They have the opposite sign. Negate them."
    if is_zero(stored / 2 + true - np.median(stored / 2 + true)):
        return f"They are chi-squared values: minus twice a log density. They must be {wanted}."
    if is_zero(stored - true - (constant := np.median(stored - true))):
        return (
            f"They are off by a constant, {constant:.6g}. One of the two lacks a normalising constant, or a "
            f"wide prior. Both must be {wanted}, with every constant."
        )
    other = "They may include the prior" if is_likelihood else "They may lack the prior"
    return (
        f"They differ by amounts that vary from draw to draw, with a median of {constant:.3g}. {other}, or a "
        f"Jacobian may differ, or they are in another order than the draws. They must be {wanted}."
    )
