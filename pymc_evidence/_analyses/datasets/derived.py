"""Recognise the arrays and numbers in a model that were computed from its observations, as a lag is.

New observations do not reach them. NumPy leaves no trace of how they were made, so their values are set
against the observed ones. That finds lags, linear filters, monotone functions and the usual statistics, and
nothing else.
"""

from collections.abc import Hashable
from functools import partial
from itertools import product

import numpy as np
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor import TensorVariable
from pytensor.tensor.type import TensorType
from scipy import special, stats

from pymc_evidence._analyses.datasets.containers import Holder
from pymc_evidence._core.arrays import Array
from pymc_evidence._core.compat import RV
from pymc_evidence._model.evaluation.reference import root_value
from pymc_evidence._model.observations.arrays import arrays_read
from pymc_evidence._model.observations.likelihood import Likelihood
from pymc_evidence._model.reading.data import current_values
from pymc_evidence._model.reading.distributions import is_a, read_by_value

_MAX_LAG = 52  # a year of weeks
_MAX_ROWS, _MAX_COLUMNS = 400, 50  # of an array that are looked at
_BY_CHANCE = np.log(1e-9)  # the log probability below which a pattern is no coincidence
_MOST = 0.75  # of the rows, in which a discrete lag within subjects equals the plain one
_LEAST_DISTINCT = 4  # values in an overlap, for a perfect correlation not to be chance
_LEAST_CHANGES = 8  # from one row to the next, where there are fewer distinct values
_MULTIPLES = np.array([0.1, 0.5, 1, 2, 2.5, 3, 4, 5, 10, 100])  # of a statistic, as priors take them
_EXACT = 1e-9


def derived_containers(
    label: Hashable, holder: Holder, likelihood: Likelihood, replaced: list[TensorVariable]
) -> list[TensorVariable]:
    """Return the containers that were computed from the `replaced` observations. Refuse other inputs."""
    model, found = holder.model, []
    read = read_by_value([*model.basic_RVs, *model.potentials])
    for rv in filter(likelihood.is_custom, model.observed_RVs):  # its closure shows only in its term
        read.update(graph_inputs(likelihood.term(rv).arrays.all))
    inputs = [v for v in read if v.owner is None and type(v.type) is TensorType and v not in replaced]
    censors = any(is_a(rv, RV.Censored) for rv in model.observed_RVs)
    for container, observed in zip(replaced, current_values(replaced), strict=True):
        for variable in inputs:
            how = _derivation(root_value(variable), observed, censors) or _blank_lag(
                likelihood, variable, observed
            )
            if how and variable in holder.containers:
                found.append(variable)
            elif how:
                what = (
                    repr(variable.name) if variable.name else "there is also a constant elsewhere in it that"
                )
                raise ValueError(
                    f"The model {label!r} observes {holder.names_of(container)[0]!r}, and {what} is {how}, "
                    "which new data would not reach. Compute it from the `pm.Data` inside the model. In "
                    "`score_datasets` you can instead give the model as a function of the data set, as in "
                    "{name: lambda data: build(data)}."
                )
    return found


def _blank_lag(likelihood: Likelihood, variable: TensorVariable, observed: Array) -> str | None:
    """Recognise zeros that multiply a parameter. Nobody writes those, so they are a placeholder's."""
    if not isinstance(variable, Constant) or variable.data.dtype.kind != "f":
        return None
    if variable.data.size < max(2, observed.size) or variable.data.any() or observed.any():
        return None
    parameters = [v for rv in likelihood.observed for v in rv.owner.inputs]
    is_factor = any(variable in arrays_read(v, likelihood.model.free_RVs).covariates for v in parameters)
    return "a covariate of zeros, as a lag of their placeholder would be" if is_factor else None


def _derivation(values: Array, observed: Array, censors: bool) -> str | None:
    """Say how some values follow from the observed ones, if they do."""
    values, observed = np.asarray(values, float), np.asarray(observed, float)
    if not values.size or observed.size < 3 or not np.isfinite(observed).all() or not np.ptp(observed):
        return None
    if values.size == 1:
        return "a statistic of them" if _is_statistic(values.item(), observed, censors) else None
    if np.array_equal(values.ravel(), observed.ravel()):
        return "a copy of them"
    pairs = product(_columns(values), _columns(observed))
    found = any(2 * len(column) >= len(series) and _follows(column, series) for column, series in pairs)
    return "a lag or another function of them" if found else None


def _is_statistic(number: float, observed: Array, censors: bool) -> bool:
    # A round number, such as a mean of 2.5, may be the user's own.
    if not np.isfinite(number) or np.isclose(float(f"{number:.4g}"), number, rtol=_EXACT, atol=0):
        return False
    # A limit is the extreme of censored values, and not computed from them.
    extremes = [end for end in (observed.min(), observed.max()) if censors or (observed == end).sum() > 1]
    found = []
    for y in [observed, np.log(observed)] if observed.min() > 0 else [observed]:
        found += [y.mean(), np.median(y), y.min(), y.max(), y.flat[0]]
        found += [y.std(), y.std(ddof=1), y.var(), y.var(ddof=1), np.ptp(y), stats.iqr(y)]
    scaled = np.outer([*found, *np.reciprocal(found)], _MULTIPLES).ravel()
    is_near = partial(np.isclose, number, rtol=_EXACT, atol=0)
    limits = [*extremes, *np.log(np.abs(extremes))]
    return bool(is_near([*scaled, *np.log(np.abs(found))]).any() and not is_near(limits).any())


def _columns(values: Array) -> list[Array]:
    """Return the series along an array's longest axis."""
    series = np.moveaxis(values, np.argmax(values.shape), -1)
    return list(series.reshape(-1, series.shape[-1])[:_MAX_COLUMNS])


def _follows(column: Array, series: Array) -> bool:
    """Tell whether a column is a function of a series and its lags."""
    longest = min(_MAX_LAG, len(series) // 3)
    length = min(len(column) - longest, len(series) - longest, _MAX_ROWS)
    # Series and their lags are aligned at their ends, since first rows are dropped or padded.
    if length < _LEAST_DISTINCT or np.isnan(tail := column[-length:]).any() or not _is_irregular(tail):
        return False

    def lags(values: Array) -> Array:
        """Return (lag, row), from the longest lag to none."""
        return np.lib.stride_tricks.sliding_window_view(values[-length - longest :], length)

    functions = series, np.abs(series - series.mean()), np.abs(series), series.cumsum()
    is_monotone = any(_is_monotone_in(tail, lags(values)) for values in functions)
    return is_monotone or _is_filter_of(tail, lags(series)) or _is_partly_copied(tail, lags(series))


def _is_monotone_in(column: Array, lags: Array) -> bool:
    """Tell whether a column only rises or only falls with a lag, as a logarithm or an indicator does."""
    counts = np.unique(column, return_counts=True)[1]
    # A trend is in the order of anything else that grows.
    is_trend = (column[1:] >= column[:-1]).all() or (column[1:] <= column[:-1]).all()
    if is_trend or special.gammaln(counts + 1).sum() - special.gammaln(len(column) + 1) > _BY_CHANCE:
        return False
    order = np.argsort(lags, axis=1)
    steps, tied = np.diff(stats.rankdata(column)[order]), np.diff(np.take_along_axis(lags, order, 1)) == 0
    is_function = ~(tied & (steps != 0)).any(axis=1)
    return bool((is_function & ((steps >= 0).all(axis=1) | (steps <= 0).all(axis=1))).any())


def _is_filter_of(column: Array, lags: Array) -> bool:
    """Tell whether a column is an affine function of the lags, as a difference or a rolling mean is."""
    if not np.isfinite(column).all():
        return False
    # With at most half as many terms as rows, a perfect fit is no accident.
    design = np.c_[np.ones(len(column)), lags[-(len(column) // 2) :].T]
    residuals = column - design @ np.linalg.lstsq(design, column)[0]
    return bool(np.abs(residuals).max() < _EXACT * np.ptp(column))


def _is_partly_copied(column: Array, lags: Array) -> bool:
    """Tell whether a column equals a lag in many rows, as one within subjects does."""
    values, counts = np.unique(lags, return_counts=True)
    chance = np.mean([counts[values == one].sum() for one in column]) / lags.size
    matches = (lags == column).sum(axis=1)
    found = stats.binom.logsf(matches - 1, len(column), chance) < _BY_CHANCE
    if len(np.unique(lags[-1])) < len(column) / 2:
        # A discrete outcome may well agree with a covariate of its own row, as a choice does with the
        # stimulus.
        found = found[:-1] & (matches[:-1] >= _MOST * len(column))
    return bool(found.any())


def _is_irregular(series: Array) -> bool:
    """Tell a series that could only be data from one that a design has: a trend, or a repeating pattern."""
    steps = np.diff(series)
    varied = len(np.unique(series)) >= _LEAST_DISTINCT or np.count_nonzero(steps) >= _LEAST_CHANGES
    periodic = any(
        np.array_equal(series[period:], series[:-period]) for period in range(1, len(series) // 2 + 1)
    )
    straight = np.allclose(steps, steps[0], rtol=1e-6, atol=0)
    return bool(varied and not periodic and not straight)
