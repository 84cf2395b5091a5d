"""Take a Bambi model and its fit back to the PyMC model that was sampled."""

from typing import Any

import numpy as np
import xarray as xr
from pytensor.graph.traversal import ancestors

from pymc_evidence._warnings import DataDependentPriorWarning, EvidenceWarning


def is_bambi(candidate: Any) -> bool:
    """Tell whether this is a Bambi model, without importing Bambi."""
    return any(c.__module__.startswith("bambi.") and c.__name__ == "Model" for c in type(candidate).__mro__)


def pymc_model(spec: Any) -> Any:
    """Return the PyMC model inside."""
    if not spec.built:
        raise ValueError("This Bambi model has not been built. Call its `fit()` or `build()` first.")
    return spec.backend.model


def prior_warnings(spec: Any) -> list[EvidenceWarning]:
    """Warn of the priors that Bambi scaled from the data."""
    scaled = []
    for name, component in spec.backend.components.items():
        terms = getattr(component.component, "terms", {name: component.component})
        scaled += [
            n for n, term in terms.items() if getattr(getattr(term, "prior", None), "auto_scale", False)
        ]
    if not (spec.auto_scale and scaled):
        return []
    return [
        DataDependentPriorWarning(
            f"Bambi's default priors depend on the data (here for {', '.join(map(repr, scaled))}), and the "
            "evidence is sensitive to them. Set `priors=` yourself before you report a Bayes factor."
        )
    ]


def restore_posterior(spec: Any, posterior: xr.Dataset) -> xr.Dataset:
    """Undo what `fit` does to the draws: it drops the offsets and un-centres the intercepts."""
    model, restored = pymc_model(spec), {}
    for offset in model.free_RVs:
        effect = offset.name.removesuffix("_offset")
        if offset.name not in posterior and effect in posterior:
            named = [v for v in model.named_vars.values() if v is not model[effect]]
            (sigma,) = (
                v for v in ancestors([model[effect]], blockers=named) if v in named and v is not offset
            )
            restored[offset.name] = posterior[effect] / posterior[sigma.name]
    for built in spec.backend.distributional_components.values():
        design, component = built.design_matrix_without_intercept, built.component
        if design is None:
            continue
        name = component.intercept_term.alias or component.intercept_term.name
        names = [term.alias or term.name for term in component.common_terms.values()]
        if all(n in posterior for n in [name, *names]):
            intercept = posterior[name]
            columns = [posterior[n].transpose(*intercept.dims, ...).values for n in names]
            slopes = np.concatenate([c.reshape(*intercept.shape, -1) for c in columns], axis=-1)
            restored[name] = intercept + slopes @ np.asarray(design).mean(axis=0)
    return posterior.assign(restored)
