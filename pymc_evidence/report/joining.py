"""Join the draws of models that were fitted one by one."""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from pymc_evidence._core.arrays import Array


def join_draws(
    posteriors: Sequence[xr.Dataset | None], models: Array, positions: Array, null: Mapping[str, float]
) -> xr.Dataset:
    """Return one chain that takes each draw from one of the `models`, at a position in [0, 1) of its draws.

    `null` has the value that a variable or a label takes in a model that lacks it. Any other is NaN there.
    """
    parts: dict[str, list[xr.DataArray]] = {}
    for place, posterior in enumerate(posteriors):
        if posterior is None or not posterior.data_vars:
            continue
        slots, shape = np.flatnonzero(models == place), (posterior.sizes["chain"], posterior.sizes["draw"])
        indices = np.unravel_index((positions[slots] * np.prod(shape)).astype(int), shape)
        picks = {
            dim: xr.DataArray(index, dims="slot")
            for dim, index in zip(("chain", "draw"), indices, strict=True)
        }
        picked = posterior.drop_vars(["chain", "draw"], errors="ignore").isel(picks).assign_coords(slot=slots)
        for variable, values in picked.data_vars.items():
            parts.setdefault(str(variable), []).append(values)
    return xr.Dataset({name: _join(name, found, len(models), null) for name, found in parts.items()})


def _join(name: str, parts: list[xr.DataArray], draws: int, null: Mapping[str, float]) -> xr.DataArray:
    """Put the models' draws of one variable in their slots, over the union of their labels."""
    if len({frozenset(part.dims) for part in parts}) > 1:
        raise ValueError(
            f"The variable {name!r} has different dimensions in different models. Give it one set, or two "
            "names."
        )
    labels = {
        dim: list(dict.fromkeys(label for part in parts for label in part.get_index(dim)))
        for dim in parts[0].dims
        if dim != "slot"
    }
    fill = xr.DataArray(float(null.get(name, np.nan)))
    for dim, found in labels.items():
        by_label = xr.DataArray(
            np.array([null.get(label, np.nan) for label in found], float), {dim: found}, dim
        )
        fill = fill.where(fill.notnull(), by_label)
    joined = (
        xr.concat([part.reindex(labels) for part in parts], "slot")
        .sortby("slot")
        .reindex(slot=np.arange(draws))
    )
    joined = joined.where(joined.notnull(), fill) if joined.isnull().any() else joined
    return joined.rename(slot="draw").expand_dims("chain").transpose("chain", "draw", ...)
