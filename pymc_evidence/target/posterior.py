"""From a model and its fit to a flat density and a sample of it."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from pymc_evidence._arrays import Array, Density, Report, Sample
from pymc_evidence._compat import is_inferencedata, is_model
from pymc_evidence._warnings import ConvergenceWarning, EvidenceWarning
from pymc_evidence.target import bambi, checks, draws
from pymc_evidence.target.data import check_same_data
from pymc_evidence.target.geometry import Chart, restrict
from pymc_evidence.target.relabelling import part_names
from pymc_evidence.target.space import Space
from pymc_evidence.target.symmetry import Search, Symmetry, fold

_MAX_LOST_SHARE = 0.2
_LIGHT_DRAWS = 1200


def unwrap(model: Any, idata: Any = None) -> Any:
    """Return the PyMC model, after checking the types of both arguments."""
    if is_inferencedata(model):
        swapped = is_model(idata) or bambi.is_bambi(idata)
        raise TypeError(
            f"The model comes first and its draws second{': the arguments are swapped' if swapped else ''}. "
            "Call it as (model, idata)."
        )
    if not (is_model(model) or bambi.is_bambi(model)):
        raise TypeError(f"`model` must be a PyMC or Bambi model, not {type(model).__name__}.")
    if idata is not None and not is_inferencedata(idata):
        raise TypeError(
            f"`idata` must be the InferenceData or DataTree that `pm.sample()` returns, not "
            f"{type(idata).__name__}. Convert a MultiTrace with `pm.to_inference_data`."
        )
    return bambi.pymc_model(model) if bambi.is_bambi(model) else model


def model_posterior(source: Any, idata: Any) -> xr.Dataset:
    """Return the posterior group as the PyMC model would have stored it."""
    if idata is None:
        raise ValueError("This needs posterior draws. Pass `idata`, the result of `pm.sample()`.")
    posterior = draws.posterior_group(idata)
    if bambi.is_bambi(source):
        return bambi.restore_posterior(source, posterior)
    if posterior.attrs.get("modeling_interface") == "bambi":
        raise ValueError(
            "These draws come from Bambi, which rewrites them after sampling. Pass the Bambi model itself, "
            "not the PyMC model inside it."
        )
    return posterior


@dataclass(kw_only=True)
class Posterior:
    """A density with its sample. The model's integral is exp(log_factor) times the density's."""

    space: Space
    density: Density
    sample: Sample
    chart: Chart
    symmetries: list[Symmetry]
    log_factor: float
    resolution: float  # the least error that arithmetic and the number of draws allow
    diagnostics: dict[str, Any] = field(default_factory=dict)
    warnings: list[EvidenceWarning] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def model_points(self, rows: Array | slice = slice(None)) -> Array:
        """Return draws in the model's own unconstrained coordinates."""
        return self.chart.close_points(self.sample.x[rows])


def read_posterior(
    source: Any,
    space: Space,
    idata: Any,
    options: dict[str, Any] | None,
    rng: np.random.Generator,
    report: Report,
    light: bool = False,
    straight: bool = False,
) -> Posterior:
    """Recover the unconstrained draws, evaluate the model at them, and check that they belong to it.

    A `light` reading is for a method that needs the draws only for checks. It thins them.
    A `straight` one is for a method that is free to choose its coordinates.
    """
    group = model_posterior(source, idata)
    if light:
        wanted = max(_LIGHT_DRAWS, 100 * space.dim)
        step = min(group.sizes["chain"] * group.sizes["draw"] // wanted, group.sizes["draw"] // 100)
        group = group.isel(draw=slice(None, None, max(1, step)))
    check_same_data(space.model, idata)
    values = draws.read_values(space, group)
    x, rounded = draws.unconstrain_draws(space, values)
    clear = np.flatnonzero(~rounded)
    if len(clear) < draws.MIN_DRAWS / 2:
        raise ValueError(
            "Nearly all the draws lie on a boundary of their support. Use a prior that keeps off it."
        )
    density = space.density(x[clear[:2]], options, gradient=not light or space.dim > 10)
    warnings, notes = checks.check_stored_logp(idata, group, density, x, ~rounded), []

    search = Search(space, density, x, values, clear)
    symmetries = search.symmetries()
    folded: list[Symmetry] = []
    if symmetries:
        values, folded = fold(symmetries, space.constrain(x), rng)
        x = draws.unconstrain_draws(space, values)[0]
    warnings += search.unvisited_modes(folded, x)
    for symmetry in folded:
        notes.append(
            f"The posterior is symmetric under relabelling {len(symmetry.members)} components of "
            f"{part_names(symmetry.parts)}. The evidence covers every labelling."
        )
    if folded or rounded.any():
        density = restrict(density, lambda points: _inside(space, folded, bool(rounded.any()), points))
    chart = Chart(space.variables, x, straight)
    chart.open_points(x)
    density = chart.open_density(density)

    sample = Sample.evaluate(density, x, group.sizes["chain"], report=report)
    steps = draws.sampler_statistic(idata, group, "n_steps")
    sample.sampler_steps = 0 if steps is None else int(np.nansum(steps))
    lost = _set_lost_aside(sample, rounded)
    divergent = draws.sampler_statistic(idata, group, "diverging")
    diagnostics, found = checks.check_chains(density, sample, list(group["chain"].values), space.labels)
    warnings += found or checks.check_gradients(density, sample, space.labels)
    warnings += checks.check_divergences(divergent)
    sample.suspect = bool(warnings)
    if lost:
        notes.append(
            f"{lost} draws were rounded onto a boundary of their support. Their share is allowed for."
        )
    if lost > _MAX_LOST_SHARE * len(x):
        warnings.append(
            ConvergenceWarning(
                f"{lost} of {len(x)} draws were rounded onto a boundary, where the sampler cannot have been "
                "accurate either. Use a prior that keeps further from the boundary."
            )
        )
    diagnostics = {"chains": sample.chains, "draws": len(x), **diagnostics, "boundary_draws": lost}
    diagnostics["divergences"] = 0 if divergent is None else int(divergent.sum())
    precision = max(np.finfo(v.rv.type.dtype).eps if not v.discrete else 0.0 for v in space.variables)
    return Posterior(
        space=space,
        density=density,
        sample=sample,
        chart=chart,
        symmetries=symmetries,
        log_factor=sum(symmetry.log_count for symmetry in folded),
        resolution=float(0.02 / len(x) + precision * np.abs(np.median(sample.logp))),
        diagnostics=diagnostics,
        warnings=warnings,
        notes=notes,
    )


def _inside(space: Space, folded: list[Symmetry], representable: bool, x: Array) -> Array:
    values = space.constrain(x)
    # Points that would round onto a boundary are accounted for by the share of draws that did.
    inside = np.isfinite(space.unconstrain(values)).all(axis=1) if representable else np.ones(len(x), bool)
    for symmetry in folded:
        inside &= symmetry.in_reference_labelling(values)
    return inside


def _set_lost_aside(sample: Sample, rounded: Array) -> int:
    """Mark the draws that cannot be evaluated, and let a neighbour stand in for each in the checks."""
    lost = rounded | ~np.isfinite(sample.logp)
    if (lost & ~rounded).mean() > 0.01:
        raise ValueError(
            f"The model gives {(lost & ~rounded).sum()} of the {len(lost)} draws a density of zero or NaN, "
            "so they do not come from it. Check `model.point_logps()`, and pass the fit of this model."
        )
    if lost.any():
        good = np.flatnonzero(~lost)
        neighbours = good[np.searchsorted(good, np.flatnonzero(lost)).clip(max=len(good) - 1)]
        sample.x[lost], sample.logp[lost], sample.lost = sample.x[neighbours], sample.logp[neighbours], lost
    return int(lost.sum())
