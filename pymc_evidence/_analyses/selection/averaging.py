"""Bayesian model averaging: weighted draws from all submodels, with zeros for the terms that each lacks."""

from collections.abc import Iterator, Sequence
from typing import cast

import numpy as np
import xarray as xr
from scipy import special

from pymc_evidence._analyses.selection.collapse import redrawing
from pymc_evidence._analyses.selection.densities import SubmodelDensities
from pymc_evidence._analyses.selection.enumeration import Enumeration
from pymc_evidence._analyses.selection.model_posterior import ModelPosterior
from pymc_evidence._analyses.selection.strata import Stratum
from pymc_evidence._analyses.selection.zeros import tiny
from pymc_evidence._core.arrays import Array
from pymc_evidence._core.compat import get_group
from pymc_evidence._inference.batched.importance import weighted_draws
from pymc_evidence._model.reading.export import like_the_fit
from pymc_evidence._pipeline.problem import Problem
from pymc_evidence.report.selected import Pool

_DRAWS, _NUMBERS = (4000, 16_000), 4_000_000  # at least a fit's draws, and more while they are small
_WeightedDraws = tuple[Array, Array, Array]  # masks, points, and their probabilities


def average(problem: Problem, densities: SubmodelDensities, posterior: ModelPosterior) -> Pool:
    """Return a posterior group like the fit's, with the submodel and the probability of each draw."""
    log_total = posterior.masses.log_total
    count = int(np.clip(_NUMBERS / _numbers_per_draw(problem, densities), *_DRAWS))
    parts = [
        *_enumerated(densities, posterior.enumeration, log_total, count, problem.rng),
        *_sampled(posterior.strata, log_total, count),
    ]
    masks, y, weights = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    masks, y, weights = (array[weights > 0] for array in (masks, y, weights))
    values = {name: value[None] for name, value in _values(problem, densities, masks, y).items()}
    draws = like_the_fit(problem.source, problem.idata, problem.space, values, 1, len(y))
    return Pool(cast(xr.Dataset, get_group(draws, "posterior")), masks, weights / weights.sum())


def _numbers_per_draw(problem: Problem, densities: SubmodelDensities) -> float:
    idata = problem.idata
    if idata is None:
        values = {
            name: value[None] for name, value in problem.space.constrain(densities.zeros.pins[None]).items()
        }
        idata = like_the_fit(problem.source, None, problem.space, values, 1, 1)
    fit = cast(xr.Dataset, get_group(idata, "posterior"))
    return sum(v.size for v in fit.data_vars.values()) / (fit.sizes["chain"] * fit.sizes["draw"])


def _enumerated(
    densities: SubmodelDensities,
    enumeration: Enumeration,
    log_total: float,
    count: int,
    rng: np.random.Generator,
) -> Iterator[_WeightedDraws]:
    """Draw from each enumerated submodel in proportion to its probability, rounded at random."""
    log_integral, masks = enumeration.value, enumeration.masks
    probability = np.exp(log_integral + enumeration.log_prior - log_total)
    pairs = (count / 2 * probability + rng.random(len(masks))).astype(int)
    for row, sampled in enumeration.sampled.items():
        y, pairs[row] = np.tile(densities.rest, (2 * pairs[row], 1)), 0
        chosen = np.resize(rng.permutation(len(sampled.points)), len(y))
        y[:, densities.active(masks[[row]])[0]] = sampled.points[chosen]
        yield masks[[row] * len(y)], y, np.full(len(y), 1 / count)
    for fitted in enumeration.fitted(np.flatnonzero(pairs)):
        assert enumeration.batches is not None
        for size in np.unique(pairs[fitted.rows]):
            alike = fitted.take(np.flatnonzero(pairs[fitted.rows] == size))
            points, log_weights = weighted_draws(alike.batch, alike.proposals, size, rng)
            weights = np.exp(log_weights - log_integral[alike.rows, None]).ravel() / count
            yield np.repeat(masks[alike.rows], 2 * size, 0), enumeration.batches.from_batch(points), weights


def _sampled(strata: Sequence[Stratum], log_total: float, count: int) -> Iterator[_WeightedDraws]:
    """Take the draws that each stratum has kept: twice its share, since their weights are uneven."""
    for stratum in strata:
        share = np.exp(stratum.log_mass - log_total)
        usable = np.flatnonzero(np.isfinite(stratum.log_weights[: len(stratum.points)]))
        if len(rows := usable[: min(count, round(2 * count * share))]):
            yield (
                stratum.masks[rows],
                stratum.points[rows],
                share * special.softmax(stratum.log_weights[rows]),
            )


def _values(problem: Problem, densities: SubmodelDensities, masks: Array, y: Array) -> dict[str, Array]:
    """Return the free variables' values. What a submodel lacks is zero, or is drawn from its prior."""
    space, active, zeroed = problem.space, densities.active(masks), densities.zeroed(masks)
    full = densities.coordinates.to_model(y)
    values, redraw = (
        space.constrain(np.where(active, full, densities.zeros.pins)),
        redrawing(space, problem.rng),
    )

    def by_entry(marks: Array, name: str) -> Array:
        same = marks.shape[1] == values[name][0].size
        return (marks if same else np.repeat(marks[:, :1], values[name][0].size, 1)).reshape(
            values[name].shape
        )

    for v in space.variables:
        if (free := ~(active | zeroed)[:, v.place]).any():
            values[v.name] = np.where(by_entry(free, v.name), redraw(v, values), values[v.name])
    for v in (v for v in space.variables if not active[:, v.place].all()):
        # What has collapsed onto zero is left with a trace of its tiny scale.
        trace = np.abs(values[v.name]) <= tiny(space) ** (1 / 3) * densities.zeros.sizes[v.name]
        gone = by_entry(zeroed[:, v.place], v.name) | (by_entry(~active[:, v.place], v.name) & trace)
        values[v.name] = np.where(gone, 0, values[v.name])
    return values
