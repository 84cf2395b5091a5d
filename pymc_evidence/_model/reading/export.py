"""Package draws of a model's free variables as `pm.sample` would."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_evidence._core.arrays import Array
from pymc_evidence._core.compat import as_bambi_fit, bambi_parameters, get_group, is_bambi, make_inferencedata
from pymc_evidence._core.types import InferenceData, ModelLike
from pymc_evidence._model.evaluation.function import BatchFunction
from pymc_evidence._model.reading import graphs
from pymc_evidence._model.reading.data import constant_values, observed_values
from pymc_evidence._model.reading.space import Space

_GROUPS = "posterior", "observed_data", "constant_data"


def _dataset(model: pm.Model, values: dict[str, Array], leading: dict[str, int]) -> xr.Dataset:
    coords: dict[str, Any] = {dim: np.arange(size) for dim, size in leading.items()}
    variables = {}
    for name, value in values.items():
        shape = value.shape[len(leading) :]
        declared = model.named_vars_to_dims.get(name) or [None] * len(shape)
        dims = [dim or f"{name}_dim_{axis}" for axis, dim in enumerate(declared)]
        # A Deterministic may be declared along a dimension over which it is constant.
        shape = tuple(len(model.coords.get(dim) or range(n)) for dim, n in zip(dims, shape, strict=True))
        if shape != value.shape[len(leading) :]:
            value = np.broadcast_to(value, (*leading.values(), *shape))
        for dim, size in zip(dims, shape, strict=True):
            labels = model.coords.get(dim)
            coords[dim] = (
                np.arange(size) if labels is None else pd.Index(labels, tupleize_cols=False).to_numpy()
            )
        variables[name] = ([*leading, *dims], value)
    return xr.Dataset(variables, coords, attrs={"inference_library": "pymc_evidence"})


def to_inferencedata(
    space: Space, values: dict[str, Array], chains: int, draws: int, omitted: Collection[str] = ()
) -> InferenceData:
    """Add the deterministics that are not `omitted`, and the data, to (chain, draw, ...) values."""
    model = space.model
    if (deterministics := [v for v in model.deterministics if v.name not in omitted]) and values:
        graph = graphs.on_constrained(model, lambda _: deterministics)
        found = BatchFunction(graph)(
            *(values[v.name].reshape(chains * draws, *v.shape) for v in space.variables)
        )
        pairs = zip(deterministics, found, strict=True)
        values = {**values, **{v.name: value.reshape(chains, draws, *value.shape[1:]) for v, value in pairs}}
    groups = {"posterior": _dataset(model, values, {"chain": chains, "draw": draws})}
    return make_inferencedata(groups | data_groups(model))


def data_groups(model: pm.Model) -> dict[str, xr.Dataset]:
    """Return the groups of a fit that hold a model's data."""
    found = {"observed_data": observed_values(model), "constant_data": constant_values(model)}
    return {name: _dataset(model, data, {}) for name, data in found.items() if data}


def like_the_fit(
    source: ModelLike, idata: InferenceData, space: Space, values: dict[str, Array], chains: int, draws: int
) -> InferenceData:
    """Package (chain, draw, ...) values with the variables, dimensions and meaning of the user's own fit."""
    fitted = None if idata is None else get_group(idata, "posterior")
    if fitted is not None:
        omitted = [v.name for v in space.model.deterministics if v.name not in fitted]
    else:
        omitted = bambi_parameters(source) if is_bambi(source) else []
    new = to_inferencedata(space, values, chains, draws, omitted)
    if is_bambi(source):
        kept_offsets = fitted is not None and any(str(name).endswith("_offset") for name in fitted.data_vars)
        return as_bambi_fit(source, new, omit_offsets=not kept_offsets)
    if fitted is None:
        return new
    groups = {name: group for name in _GROUPS if (group := get_group(new, name)) is not None}
    posterior = groups["posterior"]
    relabelled = {
        str(name): _like(array, fitted.get(name), space.model) for name, array in posterior.data_vars.items()
    }
    if all(relabelled[str(name)].dims == array.dims for name, array in posterior.data_vars.items()):
        return new
    return make_inferencedata(groups | {"posterior": xr.Dataset(relabelled, attrs=posterior.attrs)})


def _like(new: xr.DataArray, fitted: xr.DataArray | None, model: pm.Model) -> xr.DataArray:
    """Give a variable the dimensions that it got only when it was sampled, through `idata_kwargs`."""
    if fitted is None or new.name in model.named_vars_to_dims or fitted.dims[:2] != new.dims[:2]:
        return new
    if fitted.shape[2:] != new.shape[2:] or set(fitted.dims) == set(new.dims):
        return new
    labels = {dim: fitted[dim] for dim in fitted.dims[2:] if dim in fitted.coords}
    return xr.DataArray(new.values, {"chain": new["chain"], "draw": new["draw"], **labels}, fitted.dims)
