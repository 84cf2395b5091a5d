"""Read the draws of a model's free variables from an InferenceData."""

from collections.abc import Hashable

import numpy as np
import pymc as pm
import xarray as xr

from pymc_evidence._core.arrays import USUAL_STEPS, Array, has_moved
from pymc_evidence._core.compat import get_group
from pymc_evidence._core.types import InferenceData
from pymc_evidence._model.reading.space import Space, Variable

MIN_DRAWS = 100
MIN_DRAWS_PER_CHAIN = 20
_SELDOM_STILL = 0.8  # the share of draws that differ from the one before; NUTS has more, and Metropolis less


def posterior_group(idata: InferenceData, counted: bool = True) -> xr.Dataset:
    """Return the posterior with chain and draw dimensions, or say what is wrong with it."""
    posterior = get_group(idata, "posterior")
    if posterior is None:
        raise ValueError("`idata` has no posterior group. Pass the result of `pm.sample()` for this model.")
    if "draw" not in posterior.dims:
        raise ValueError(
            "The posterior has no 'draw' dimension. Unstack it, or pass the result of `pm.sample()`."
        )
    if "chain" not in posterior.dims:
        posterior = posterior.expand_dims("chain")
    chains, draws = posterior.sizes["chain"], posterior.sizes["draw"]
    if counted and (chains * draws < MIN_DRAWS or draws < MIN_DRAWS_PER_CHAIN):
        raise ValueError(
            f"Too few draws: {chains} chains of {draws}. At least {MIN_DRAWS} in all and "
            f"{MIN_DRAWS_PER_CHAIN} a chain are needed, and a few thousand are better. Sample again with "
            "more `draws`."
        )
    return posterior


def in_model_order(array: xr.DataArray, model: pm.Model, leading: tuple[str, ...] = ()) -> Array:
    """Return an array's values with its dimensions and labels in the model's order."""
    name = str(array.name)
    own = [dim for dim in array.dims if dim not in leading]
    if len(set(own)) < len(own):
        # xarray can neither transpose nor index a dimension that is repeated.
        places = [array.dims.index(dim) for dim in leading]
        values = np.moveaxis(array.values, places, range(len(places)))
        for axis, dim in enumerate(own, start=len(places)):
            values = values.take(_label_order(array, dim, model), axis)
        return values
    declared = model.named_vars_to_dims.get(name) or [None] * len(own)
    wanted = [dim if dim in own else f"{name}_dim_{axis}" for axis, dim in enumerate(declared)]
    array = array.transpose(*leading, *(wanted if sorted(wanted) == sorted(own) else own))
    for dim in own:
        if (np.diff(order := _label_order(array, dim, model)) != 1).any():
            array = array.isel({dim: order})
    return np.asarray(array.values)


def _label_order(array: xr.DataArray, dim: Hashable, model: pm.Model) -> Array:
    """Return where each of the model's labels lies along a dimension; in order if they do not all match."""
    size = array.sizes[dim]
    if dim in array.indexes and array.indexes[dim].is_unique:
        order = array.indexes[dim].get_indexer(list(model.coords.get(dim) or range(size)))
        if len(order) == size and (order >= 0).all():
            return order
    return np.arange(size)


def _values(posterior: xr.Dataset, model: pm.Model, variable: Variable) -> Array:
    name = variable.name
    if name not in posterior.data_vars or "draw" not in posterior[name].dims:
        raise ValueError(
            f"The posterior has no draws of the model's variable {name!r}. Pass the fit of this model, "
            "sampled without a `var_names` that leaves it out."
        )
    values = in_model_order(posterior[name], model, ("chain", "draw"))
    if values.shape[2:] != variable.shape:
        raise ValueError(
            f"The draws of {name!r} have shape {values.shape[2:]}, but the model's variable has shape "
            f"{variable.shape}. Pass the fit of this model, with the data that it was sampled on."
        )
    if not np.isfinite(values).all():
        raise ValueError(
            f"The draws of {name!r} hold {np.size(values) - np.isfinite(values).sum()} NaN or infinite "
            "values. Drop the chains or draws that hold them, or sample again."
        )
    if variable.discrete and (values != np.round(values)).any():
        raise ValueError(
            f"{name!r} is discrete, but its draws are not whole numbers. Pass the fit of this model."
        )
    return values.reshape(values.shape[0] * values.shape[1], *variable.shape)


def read_values(space: Space, posterior: xr.Dataset) -> dict[str, Array]:
    """Return each free variable's draws, chain after chain."""
    return {v.name: _values(posterior, space.model, v) for v in space.variables}


def unconstrain_draws(space: Space, values: dict[str, Array]) -> tuple[Array, Array]:
    """Return the flat draws, and which were rounded onto a boundary and have been moved just inside."""
    x = space.unconstrain(values)
    rounded = ~np.isfinite(x.sum(axis=1))
    if not rounded.any():
        return x, rounded
    moved = {}
    for v in space.variables:
        part = values[v.name][rounded]
        centre = values[v.name][rounded if rounded.all() else ~rounded].mean(axis=0)
        share = 0.0 if v.discrete else 1e-4 if v.rv.type.dtype == "float32" else 1e-7
        moved[v.name] = part + share * (centre - part)
    x[rounded] = space.unconstrain(moved)
    for v in space.variables:
        if outside := int((~np.isfinite(x[:, v.place])).any(axis=1).sum()):
            raise ValueError(
                f"{outside} draws of {v.name!r} lie outside its support, so they do not come from this "
                "model. Pass the fit of this model, with the priors that it was sampled under."
            )
    return x, rounded


def sampler_statistic(idata: InferenceData, posterior: xr.Dataset, *names: str) -> Array | None:
    """Return the first of these sampler statistics that lines up with the posterior's draws."""
    stats = get_group(idata, "sample_stats")
    name = next((n for n in names if stats is not None and n in stats.data_vars), None)
    if stats is None or name is None:
        return None
    array = stats[name] if "chain" in stats[name].dims else stats[name].expand_dims("chain")
    if "draw" not in array.dims or array.dtype.kind not in "biuf":
        return None
    # With several step methods, PyMC gives each a column. Flags and counts add up; a log density does not.
    if extra := [dim for dim in array.dims if dim not in ("chain", "draw")]:
        if name in ("lp", "logp"):
            return None
        array = array.any(extra) if name == "diverging" else array.sum(extra)
    for dim in ("chain", "draw"):
        if (
            dim in array.indexes
            and dim in posterior.indexes
            and not array.indexes[dim].equals(posterior.indexes[dim])
        ):
            if not array.indexes[dim].is_unique or not posterior.indexes[dim].isin(array.indexes[dim]).all():
                return None
            array = array.sel({dim: posterior.indexes[dim]})
        if array.sizes[dim] != posterior.sizes[dim]:
            return None
    return np.asarray(array.transpose("chain", "draw").values, float).ravel()


def usual_calls(x: Array) -> float:
    """Guess a sampler's calls. One that often stays where it is makes one a draw, and any other several."""
    return len(x) * (1 if has_moved(x).mean() < _SELDOM_STILL else 2 * USUAL_STEPS)


def sampler_calls(idata: InferenceData, posterior: xr.Dataset, x: Array) -> float:
    """Return about how often a fit, whose draws are `x`, called the log density. It errs on the low side."""
    stats = get_group(idata, "sample_stats")
    steps, inward, outward, accepted = (
        sampler_statistic(idata, posterior, name) for name in ("n_steps", "nstep_in", "nstep_out", "accepted")
    )
    calls = sum(float(np.nansum(counts)) for counts in (steps, inward, outward) if counts is not None)
    # A slice takes its height, two ends and a last point. PyMC's Metropolis steps evaluate both their points.
    calls += len(x) * (4 * (inward is not None) + 2 * (accepted is not None))
    if not calls:
        return usual_calls(x)
    tuning = (stats.attrs if stats is not None else {}).get("tuning_steps", 0)
    return calls * (1 + float(tuning) / posterior.sizes["draw"])
