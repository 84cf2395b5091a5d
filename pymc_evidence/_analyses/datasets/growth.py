"""A data set that grows along some settings: each look sees the start of the largest."""

import warnings
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
from pymc.logprob.utils import ParameterValueError

from pymc_evidence._analyses.datasets.containers import Holder, settable_names
from pymc_evidence._core.arrays import Array
from pymc_evidence._model.evaluation.reference import interpret
from pymc_evidence._model.reading import graphs
from pymc_evidence._model.reading.data import current_values, observed_values
from pymc_evidence._model.reading.formulas import default_formula
from pymc_evidence._model.reading.space import Space

Shapes = dict[str, tuple[int, ...]]


def start_of(values: Array, shape: Sequence[int]) -> Array:
    """Cut the last axes of an array to a shape."""
    index: Any = (..., *(slice(length) for length in shape))
    return values[index]


def shapes_in(pair: Sequence[pm.Model], names: Sequence[str]) -> Shapes:
    """Return the shape that a pair of models gives each of some data."""
    held = {
        name: model.rvs_to_values.get(model[name], model[name])
        for model in pair
        for name in names
        if name in settable_names(model)
    }
    return {name: value.shape for name, value in zip(held, current_values(list(held.values())), strict=True)}


def require_growth(settings: Sequence[Hashable], shapes: Sequence[Shapes]) -> None:
    """Refuse settings at which the data do not grow."""
    for setting, before, after in zip(settings[1:], shapes, shapes[1:], strict=False):
        if before == after or any(np.less(after[name], before[name]).any() for name in before):
            raise ValueError(
                f"With sequential=True the data must grow from each setting to the next, but at {setting} "
                f"their shapes go from {before} to {after}. Put the settings in order, and observe each "
                "trial by itself, as a Bernoulli and not as a Binomial count."
            )


def require_same_start(
    setting: Hashable,
    small: pm.Model,
    large: pm.Model,
    dataset: Mapping[str, Array],
    shapes: Shapes,
    rng: np.random.Generator,
) -> None:
    """Refuse a design whose first rows change as it grows. Each must keep its likelihood, at any point."""
    if (own := default_formula(small)) and (whole := default_formula(large)):
        # Each size is standardised afresh, so the parameters differ in meaning, and the data have to tell.
        for name, values in list(own.data.items())[1:]:
            if not np.array_equal(values, whole.data.get(name, values)[: len(values)]):
                raise _rows_changed(setting, name)
        return
    point = {v.name: rng.normal(0, 0.5, v.free_shape) * (not v.discrete) for v in Space(large).variables}
    cut = {name: start_of(values, shapes[name]) for name, values in dataset.items()}
    before, after = _log_likelihoods(small, cut, point), _log_likelihoods(large, dataset, point)
    for name, (terms, shape) in before.items():
        if name in after and _differ(terms, after[name][0], shape, after[name][1]):
            raise _rows_changed(setting, name)


def _rows_changed(setting: Hashable, name: str) -> ValueError:
    return ValueError(
        f"With sequential=True a look sees the first rows of the last one, but at {setting} those of "
        f"{name!r} have another distribution. Let new rows come last, as with `np.tile` and "
        "not `np.repeat`, and keep the covariates of the old ones."
    )


def _differ(small: Array, large: Array, shape: Sequence[int], whole: Sequence[int]) -> bool:
    """Tell whether a data set's first terms are not those of its start, which has this `shape`."""
    # A multivariate term has no axis for its own entries. If the data grow along those, it holds all the
    # rows.
    if tuple(shape[small.ndim :]) != tuple(whole[small.ndim :]) or small.shape != tuple(shape[: small.ndim]):
        return False
    return not np.allclose(small, start_of(large, small.shape), rtol=1e-4, equal_nan=True)


def _log_likelihoods(
    model: pm.Model, dataset: Mapping[str, Array], point: Mapping[str, Array]
) -> dict[str, tuple[Array, tuple[int, ...]]]:
    """Return each observed variable's terms, at the start of each of a point's values, and its shape."""
    holder = Holder(model, dataset)
    holder.load(holder.read(dataset))
    variables, terms = Space(model).variables, graphs.logp_terms(model)[len(model.free_RVs) :]
    if any(v.name not in point for v in variables):
        return {}
    graph = graphs.make_graph(graphs.value_variables(model), terms[: len(model.observed_RVs)])
    values = [
        np.asarray(start_of(np.asarray(point[v.name]), v.free_shape), x.type.dtype)
        for v, x in zip(variables, graph.inputs, strict=True)
    ]
    try:
        with warnings.catch_warnings(action="ignore"):
            found = interpret(graph.inputs, graph.outputs, values)
    except (ParameterValueError, NotImplementedError):
        return {}
    observed = observed_values(model).items()
    return {name: (np.asarray(term), own.shape) for (name, own), term in zip(observed, found, strict=True)}
