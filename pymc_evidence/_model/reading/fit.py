"""From a model and its fit to a flat density and draws of it."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_evidence._core.arrays import Array, Density, SamplerRecord
from pymc_evidence._core.budget import Budget
from pymc_evidence._core.compat import get_group, is_bambi, is_inferencedata, is_model
from pymc_evidence._core.types import InferenceData, ModelLike
from pymc_evidence._model.reading import bambi, draws
from pymc_evidence._model.reading.data import check_same_data
from pymc_evidence._model.reading.space import Space

_USUAL_ATTRIBUTES = "pymc_model", "model"  # as HSSM and pymc-marketing call theirs
_LIGHT_DRAWS = 1200
_COMPARED, _COMPARED_BY_CHAIN = 100, 10  # draws whose stored log density is checked: at least so many
_WEIGHED_BY_CHAIN = 250  # draws, which tell two readings apart unless they differ too little to matter
_STRAYS = 0.01  # the share of those that may have no density


def unwrap(model: ModelLike, idata: "InferenceData | None" = None) -> pm.Model:
    """Return the PyMC model, after checking the types of both arguments."""
    if is_inferencedata(model):
        swapped = is_model(idata) or is_bambi(idata)
        raise TypeError(
            f"The model comes first and its draws second{': the arguments are swapped' if swapped else ''}. "
            "Call it as (model, idata)."
        )
    if not (is_model(model) or is_bambi(model)):
        if held := _held_model(model):
            raise TypeError(
                f"`model` is a {type(model).__name__}, which holds a PyMC model. Pass that, as "
                f"`model.{held}`, with the draws that were sampled from it."
            )
        raise TypeError(f"`model` must be a PyMC or Bambi model, not {type(model).__name__}.")
    if isinstance(idata, str):
        raise TypeError(
            f"`idata` must be a fit, not the text {idata!r}. If there is no fit, pass None in its place. "
            "Give a method as `method=`, and open a file with `az.from_netcdf`."
        )
    if idata is not None and not is_inferencedata(idata):
        raise TypeError(
            f"`idata` must be the InferenceData or DataTree that `pm.sample()` returns, not "
            f"{type(idata).__name__}. If there is no fit, pass None in its place. Convert a MultiTrace with "
            "`pm.to_inference_data`."
        )
    return bambi.pymc_model(model) if is_bambi(model) else model


def _held_model(holder: object) -> str | None:
    """Name the attribute in which another package's object holds its model.

    A Bambi one reads its own draws.
    """
    attributes = getattr(holder, "__dict__", {})
    found = [name for is_kind in (is_bambi, is_model) for name, value in attributes.items() if is_kind(value)]
    found += [name for name in _USUAL_ATTRIBUTES if is_model(getattr(holder, name, None))]
    return next((name for name in found if not name.startswith("_")), next(iter(found), None))


def model_posterior(source: ModelLike, idata: InferenceData, counted: bool = True) -> xr.Dataset:
    """Return the posterior group as the PyMC model would have stored it."""
    if idata is None:
        raise ValueError(
            "This needs posterior draws. Pass `idata`: the result of `pm.sample()`, or "
            "`compute_evidence(model).draws`."
        )
    posterior = draws.posterior_group(idata, counted)
    if is_bambi(source):
        restored = bambi.restore_offsets(source, posterior)
        centred = bambi.centre_intercepts(source, restored)
        if centred is restored or posterior.attrs.get("modeling_interface") == "bambi":
            return centred
        # Only Bambi's own `fit` moves the intercepts. Where its mark is absent, the density has to tell.
        return max(centred, restored, key=partial(_typical_logp, Space(unwrap(source))))
    if posterior.attrs.get("modeling_interface") == "bambi":
        raise ValueError(
            "These draws come from Bambi, which rewrites them after sampling. Pass the Bambi model itself, "
            "not the PyMC model inside it."
        )
    return posterior


def _typical_logp(space: Space, posterior: xr.Dataset) -> float:
    few = posterior.isel(draw=slice(None, None, 1 + posterior.sizes["draw"] // _WEIGHED_BY_CHAIN))
    x = draws.unconstrain_draws(space, draws.read_values(space, few))[0]
    logp = space.density(x, gradient=False).logp(x)
    # Two means over the same draws share their noise, which two medians do not.
    return float(logp[logp >= np.quantile(logp, _STRAYS, method="higher")].mean())


@dataclass(frozen=True, kw_only=True)
class FlatFit:
    """A model's density and some chains of its points, in PyMC's unconstrained coordinates."""

    space: Space
    density: Density
    x: Array
    rounded: Array  # which of the points were rounded onto a boundary
    record: SamplerRecord
    sampler_steps: int = 0
    sampler_calls: float = 0.0  # of the log density, with those of tuning
    logp: Array | None = None  # at the points, where it is known and need not be computed again


def read_fit(
    source: ModelLike,
    space: Space,
    idata: InferenceData,
    options: dict[str, Any] | None,
    budget: Budget,
    light: bool = False,
) -> FlatFit:
    """Recover the unconstrained draws, and build the model's density.

    A `light` reading is for a method that needs the draws only for checks. It thins them.
    """
    group = model_posterior(source, idata)
    if light:
        wanted = max(_LIGHT_DRAWS, 100 * space.dim)
        step = min(group.sizes["chain"] * group.sizes["draw"] // wanted, group.sizes["draw"] // 100)
        group = group.isel(draw=slice(None, None, max(1, step)))
    check_same_data(space.model, idata)
    x, rounded = draws.unconstrain_draws(space, draws.read_values(space, group))
    clear = np.flatnonzero(~rounded)
    if len(clear) < draws.MIN_DRAWS / 2:
        raise ValueError(
            "Nearly all the draws lie on a boundary of their support. Use a prior that keeps off it."
        )
    density = space.density(x[clear[[0, -1]]], budget, options, gradient=not light or space.dim > 10)
    steps = draws.sampler_statistic(idata, group, "n_steps")
    record = SamplerRecord(
        labels=space.labels,
        chain_names=tuple(group["chain"].values),
        precision=space.precision,
        divergent=draws.sampler_statistic(idata, group, "diverging"),
        stored_logp=_stored_logp(idata, group, density, x, ~rounded),
    )
    return FlatFit(
        space=space,
        density=density,
        x=x,
        rounded=rounded,
        record=record,
        sampler_steps=0 if steps is None else int(np.nansum(steps)),
        sampler_calls=draws.sampler_calls(idata, group, x) if density.black_box else 0.0,
    )


def read_hints(source: ModelLike, space: Space, idata: InferenceData) -> Array:
    """Return any draws as unconstrained points, unchecked, and without those outside the support."""
    if idata is None:
        return np.empty((0, space.dim))
    x = space.unconstrain(draws.read_values(space, model_posterior(source, idata, counted=False)))
    return x[np.isfinite(x).all(axis=1)]


def _stored_logp(
    idata: InferenceData, posterior: xr.Dataset, density: Density, x: Array, usable: Array
) -> tuple[Array, Array, Array] | None:
    """Return the model's log density at some draws, the one that NUTS recorded, and their chains."""
    stored, group = draws.sampler_statistic(idata, posterior, "lp", "logp"), get_group(idata, "sample_stats")
    # In a compound step it was recorded before the other variables moved.
    compound = (
        group is None or len(density.discrete) or {"accepted", "scaling", "nstep_in"} & set(group.data_vars)
    )
    if stored is None or compound:
        return None
    rows = np.flatnonzero(usable & np.isfinite(stored))
    wanted = max(_COMPARED, _COMPARED_BY_CHAIN * posterior.sizes["chain"])
    rows = rows[:: -(-len(rows) // wanted)] if len(rows) else rows
    if len(rows) < 2 * _COMPARED_BY_CHAIN:
        return None
    return density.logp(x[rows]), stored[rows], rows // posterior.sizes["draw"]
