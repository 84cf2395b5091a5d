"""Bayesian model averaging: weighted draws from all submodels, with null values for the terms left out.

A submodel of probability p that is given c draws in expectation passes the weight p / c to each. Improbable
ones get more than their share where a conditional estimate would rest on them.
"""

from collections.abc import Iterator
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
from pymc_evidence._core.budget import Work
from pymc_evidence._core.compat import get_group
from pymc_evidence._inference.batched.importance import weighted_draws
from pymc_evidence._model.reading.export import like_the_fit
from pymc_evidence._pipeline.problem import Problem
from pymc_evidence.report.averaged import Pool, expected_draws

_DRAWS, _NUMBERS = (4000, 16_000), 4_000_000  # at least a fit's draws, and more while they are small
# For conditional estimates: the draws of one set of submodels, and the most for all sets, in draws and in
# work.
_CONDITIONAL, _MAX_CONDITIONAL, _CONDITIONAL_WORK = (300, 4000), 100_000, Work.FIT / 8
_ALWAYS_DRAWN = 20  # of the best submodels, whatever that costs
_SELF_NORMALISED = 50  # pairs, from which a submodel's draws are given exactly its probability
_WeightedDraws = tuple[Array, Array, Array]  # masks, points, and the logs of their probabilities


def average(problem: Problem, densities: SubmodelDensities, posterior: ModelPosterior, cost: float) -> Pool:
    """Return a posterior group like the fit's, with each draw's submodel and weight. Each has a `cost`."""
    enumeration, strata, log_total = posterior.enumeration, posterior.strata, posterior.masses.log_total
    log_masses = [enumeration.value + enumeration.log_prior]
    log_masses += [stratum.log_weights - np.log(stratum.expected_draws) for stratum in strata]
    all_masks = np.concatenate([enumeration.masks, *(stratum.masks for stratum in strata)])
    affordable = _NUMBERS / _numbers_per_draw(problem, densities)
    expected = _expected_draws(
        np.concatenate(log_masses), all_masks, len(enumeration.masks), affordable, cost
    )
    of_listed, *of_strata = np.split(expected, np.cumsum(list(map(len, log_masses)))[:-1])
    parts = [
        *_enumerated(densities, enumeration, of_listed, problem.rng),
        *(_sampled(stratum, own, problem.rng) for stratum, own in zip(strata, of_strata, strict=True)),
    ]
    masks, y, log_weights = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    masks, y, log_weights = (array[log_weights > -np.inf] for array in (masks, y, log_weights))
    values = {name: value[None] for name, value in _values(problem, densities, masks, y).items()}
    draws = like_the_fit(problem.source, problem.idata, problem.space, values, 1, len(y))
    idle = {
        v.name: int(own.argmax())
        for v in problem.space.variables
        if len(v.indices) and (own := densities.idle[:, v.place].all(axis=1)).any()
    }
    return Pool(cast(xr.Dataset, get_group(draws, "posterior")), masks, log_weights - log_total, idle)


def _expected_draws(log_masses: Array, masks: Array, listed: int, affordable: float, cost: float) -> Array:
    """Give draws by probability, to the submodels with and without each term, and to the best listed."""
    further = min(affordable, _CONDITIONAL_WORK / cost, _MAX_CONDITIONAL)
    for_a_term, for_a_model = np.clip([further / masks.shape[1], further / listed], *_CONDITIONAL)
    expected = expected_draws(log_masses, masks, np.clip(affordable, *_DRAWS), for_a_term)
    best = np.argsort(-log_masses[:listed], kind="stable")[: max(_ALWAYS_DRAWN, int(further / for_a_model))]
    expected[best] = np.maximum(expected[best], for_a_model)
    return np.where(np.isfinite(log_masses), expected, 0.0)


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
    densities: SubmodelDensities, enumeration: Enumeration, expected: Array, rng: np.random.Generator
) -> Iterator[_WeightedDraws]:
    """Draw from each enumerated submodel as often as is `expected`, rounded at random."""
    masks, log_mass = enumeration.masks, enumeration.value + enumeration.log_prior
    pairs = (expected / 2 + rng.random(len(masks))).astype(int)
    for row, sampled in enumeration.sampled.items():
        y, pairs[row] = np.tile(densities.rest, (2 * pairs[row], 1)), 0
        chosen = np.resize(rng.permutation(len(sampled.points)), len(y))
        y[:, densities.active(masks[[row]])[0]] = sampled.points[chosen]
        yield masks[[row] * len(y)], y, np.full(len(y), log_mass[row] - np.log(expected[row]))
    for fitted in enumeration.fitted(np.flatnonzero(pairs)):
        assert enumeration.batches is not None
        for size in np.unique(pairs[fitted.rows]):
            alike = fitted.take(np.flatnonzero(pairs[fitted.rows] == size))
            for part in alike.batch.parts(2 * size):
                some = alike.take(part)
                points, log_weights = weighted_draws(some.batch, some.proposals, size, rng)
                if size >= _SELF_NORMALISED:
                    log_weights = special.log_softmax(log_weights, axis=1) + log_mass[some.rows, None]
                else:
                    log_weights += (enumeration.log_prior - np.log(expected))[some.rows, None]
                yield (
                    np.repeat(masks[some.rows], 2 * size, 0),
                    enumeration.batches.from_batch(points),
                    log_weights.ravel(),
                )


def _sampled(stratum: Stratum, expected: Array, rng: np.random.Generator) -> _WeightedDraws:
    """Do the same for the submodels that a stratum drew.

    Each draw comes with a fresh estimate of its integral.
    """
    rows = np.repeat(np.arange(len(expected)), (expected + rng.random(len(expected))).astype(int))
    log_integrals, points = stratum.reduction.estimate(stratum.masks[rows], len(rows), rng)
    log_weights = log_integrals + stratum.log_factors[rows] - np.log(stratum.expected_draws * expected[rows])
    return stratum.masks[rows], points, log_weights


def _values(problem: Problem, densities: SubmodelDensities, masks: Array, y: Array) -> dict[str, Array]:
    """Return the free variables' values.

    What a submodel lacks is at its null value, or is drawn from its prior.
    """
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
        values[v.name] = np.where(by_entry(~active[:, v.place], v.name) & trace, 0, values[v.name])
        null = densities.zeros.null[v.name].astype(values[v.name].dtype)
        values[v.name] = np.where(by_entry(zeroed[:, v.place], v.name), null, values[v.name])
    return values
