"""Find the priors that were computed from the response, as far as a model shows that."""

import numpy as np
from pytensor.graph.basic import Constant
from pytensor.tensor import TensorType

from pymc_evidence._core.arrays import Array
from pymc_evidence._core.compat import is_bambi
from pymc_evidence._core.types import GraphVariable, ModelLike
from pymc_evidence._model.reading import bambi
from pymc_evidence._model.reading.data import observed_values
from pymc_evidence._model.reading.distributions import read_by_value
from pymc_evidence._model.reading.fit import unwrap

_DECIMALS = 2  # of a multiple that someone would type, as in 2.5 * y.std()
_MAX_MULTIPLE = 1000
# A number of so few digits may have been typed. The second is the relative gap of two that are the same.
_TYPED_DIGITS, _SAME = 6, 1e-11


def priors_from_response(source: ModelLike) -> list[str]:
    """Name the variables whose priors read the observed values, or hold their mean or standard deviation."""
    if is_bambi(source) and (scaled := bambi.priors_scaled_by_response(source)):
        return scaled
    model = unwrap(source)
    observed = read_by_value(model.rvs_to_values[rv] for rv in model.observed_RVs)
    responses = {v for v in observed if v.owner is None}
    statistics = [
        statistic
        for values in observed_values(model).values()
        if values.size > 1
        for statistic in (values.mean(), values.std(), values.std(ddof=1), values.var(), values.var(ddof=1))
        if statistic and not _is_typed(statistic)
    ]
    found = []
    for rv in model.free_RVs:
        read = read_by_value(rv.owner.inputs, model.basic_RVs)
        numbers = [float(v.data.flat[0]) for v in read if _is_number(v)]
        reads_response = any(getattr(v, "ndim", 0) for v in responses.intersection(read))
        if reads_response or any(_is_multiple(number, np.array(statistics)) for number in numbers):
            found.append(rv.name)
    return [name for name in found if not name.endswith("_unobserved")]


def _is_number(variable: GraphVariable) -> bool:
    is_tensor = isinstance(variable, Constant) and isinstance(variable.type, TensorType)
    return is_tensor and variable.data.size == 1 and variable.dtype == "float64"


def _is_typed(number: float) -> bool:
    return bool(np.isclose(number, float(f"{number:.{_TYPED_DIGITS}g}"), rtol=_SAME, atol=0))


def _is_multiple(number: float, statistics: Array) -> bool:
    """Tell whether a number or its reciprocal, as of a rate, is a round multiple of some statistic."""
    if not np.isfinite(number) or _is_typed(number) or _is_typed(1 / number):
        return False
    multiples = np.abs(np.r_[number / statistics, 1 / (number * statistics)])
    is_round = np.isclose(multiples, multiples.round(_DECIMALS), rtol=_SAME, atol=0)
    return bool((is_round & (multiples <= _MAX_MULTIPLE)).any())
