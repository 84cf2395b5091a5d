"""Find the constraints that hold or fail whatever some variables with improper priors are.

A difference of two means is sigma * d, for a standardised difference d. The intercept cancels, and sigma
changes no sign. So mean(a) < mean(b) has a prior probability, and mean(a) = mean(b) a Bayes factor, though
the priors of both variables are improper. In general the gap must factor as

    g(x, z) = c(z) g(x, 0),    c(z) > 0

for the improper coordinates z and the others x. The constraint is then taken at z = 0, and z keeps its prior.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from pymc_evidence._analyses.hypotheses.language.hypothesis import Constraint, Values, rounding_of
from pymc_evidence._core.arrays import Array
from pymc_evidence._model.reading.space import Variable

# Values of z. The large ones find a constant in the constraint, whatever the units; rounding may hide c
# there.
_MODERATE, _LARGE = (0.3, 3.0), (30.0, 1e3, 1e6, 1e9, 1e12)


def is_invariant(
    constraint: Constraint,
    read: Callable[[Array], Values],
    points: Array,
    improper: Sequence[Variable],
    precision: float,
) -> bool:
    """Test the factorisation at some points, with each improper variable in turn at values of every size."""
    at_zero = points.copy()
    for variable in improper:
        at_zero[:, variable.place] = 0
    reference, reference_rounding = _gaps(constraint, read(at_zero), precision)
    if not np.isfinite(reference).any(axis=0).all():
        return False
    size = np.where(np.isfinite(reference), np.abs(reference), 0)
    largest = size.argmax(axis=0), np.arange(size.shape[1])
    slack = reference_rounding + np.sqrt(precision) * (size + np.median(size, axis=0))
    for x, is_moderate in _moved(at_zero, improper):
        gaps, rounding = _gaps(constraint, read(x), precision)
        factor = gaps[largest] / reference[largest]
        if is_moderate and (~(factor > 0) & (size[largest] > 0)).any():
            return False
        factor = factor.clip(0)
        if (np.abs(gaps - factor * reference) > rounding + factor * slack).any():
            return False
    return True


def _gaps(constraint: Constraint, values: Values, precision: float) -> tuple[Array, Array]:
    return constraint.gaps(values), rounding_of((constraint,), precision, values)


def _moved(at_zero: Array, improper: Sequence[Variable]) -> Iterator[tuple[Array, bool]]:
    """Yield the points with one variable moved, or all, and whether that is by a moderate amount."""
    rng = np.random.default_rng(0)
    for moved in [*([variable] for variable in improper), improper]:
        for value in (sign * size for size in (*_MODERATE, *_LARGE) for sign in (1, -1)):
            x = at_zero.copy()
            for variable in moved:
                x[:, variable.place] = value * rng.uniform(0.5, 1, len(variable.indices))
            yield x, abs(value) in _MODERATE
