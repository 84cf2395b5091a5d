"""Take a Bambi model and its fit back to the PyMC model that was sampled."""

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.traversal import ancestors

from pymc_evidence._core.compat import bambi_backend, bambi_centring, bambi_scaled, bambi_without
from pymc_evidence._core.types import BambiModel
from pymc_evidence._model.evaluation.rewriting import GRAPH_LOCK


def pymc_model(spec: BambiModel) -> pm.Model:
    """Return the PyMC model inside."""
    if not spec.built:
        raise ValueError("This Bambi model has not been built. Call its `fit()` or `build()` first.")
    return bambi_backend(spec)


def built(spec: BambiModel) -> BambiModel:
    """Return a Bambi model that has been built: the user's own, or else a copy."""
    if not spec.built:
        with GRAPH_LOCK:
            (spec := bambi_without(spec, [])).build()
    return spec


def scaled_priors(spec: BambiModel) -> list[str]:
    """Name the priors that Bambi scaled from the data."""
    return bambi_scaled(spec) if spec.auto_scale else []


def priors_scaled_by_response(spec: BambiModel) -> list[str]:
    """Name those of them that depend on the response."""
    return scaled_priors(spec) if spec.family.name in ("gaussian", "t") else []


def restore_offsets(spec: BambiModel, posterior: xr.Dataset) -> xr.Dataset:
    """Put back the offsets of the group effects, which `fit` drops."""
    model, restored = pymc_model(spec), {}
    for offset in model.free_RVs:
        effect = offset.name.removesuffix("_offset")
        if offset.name not in posterior and effect in posterior:
            named = [v for v in model.named_vars.values() if v is not model[effect]]
            (sigma,) = (
                v for v in ancestors([model[effect]], blockers=named) if v in named and v is not offset
            )
            restored[offset.name] = posterior[effect] / posterior[sigma.name]
    return posterior.assign(restored)


def centre_intercepts(spec: BambiModel, posterior: xr.Dataset) -> xr.Dataset:
    """Undo what `fit` does to the intercepts, which the PyMC model has at the predictors' means."""
    restored = {}
    for name, names, means in bambi_centring(spec):
        if all(n in posterior for n in [name, *names]):
            intercept = posterior[name]
            columns = [posterior[n].transpose(*intercept.dims, ...).values for n in names]
            slopes = np.concatenate([c.reshape(*intercept.shape, -1) for c in columns], axis=-1)
            restored[name] = intercept + slopes @ means
    return posterior.assign(restored) if restored else posterior
