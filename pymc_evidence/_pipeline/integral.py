"""The integral of a density that has no good draws: rough SMC, the fallback sampler, and a bridge."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pymc_evidence._core.arrays import Array, Density, Sample, SamplerRecord
from pymc_evidence._core.budget import Calls, Work
from pymc_evidence._core.findings import Estimate, Findings
from pymc_evidence._core.text import quoted
from pymc_evidence._inference.diagnostics.draws import check_draws
from pymc_evidence._inference.estimators.bridge import bridge_sampling
from pymc_evidence._inference.estimators.importance import importance_sampling
from pymc_evidence._inference.fallback.runs import Runner
from pymc_evidence._inference.fallback.sampler import run_fallback_sampler
from pymc_evidence._inference.mcmc.effort import CHAINS
from pymc_evidence._inference.mcmc.smc import USUAL_STAGES, differential_evolution_kernel, run_smc
from pymc_evidence._inference.proposals.choice import cross_fit
from pymc_evidence._inference.proposals.crossfit import CrossFit
from pymc_evidence._model.evaluation.function import BatchFunction
from pymc_evidence._model.reading import graphs
from pymc_evidence._model.reading.fit import FlatFit
from pymc_evidence._model.reading.space import Space
from pymc_evidence._model.reparameterisation.posterior import Posterior, choose_coordinates

_FEASIBLE = 10  # starts with some density; tempering from fewer would lose all variety at once
_MOVES = 4, 12  # at each stage: one for each coordinate, within this range
_PARTICLES = 100, 250  # of each run, which has only to find where the mass lies
_JITTER = 1e-6  # relative. It moves a point in single precision too.
_HINTS = 1000
# With no fit to go by, the budget is that of one of this many steps.
NOMINAL_STEPS = 100_000


def rough_posterior(
    space: Space, density: Density, starts: Array, hints: Array, rng: np.random.Generator
) -> Posterior:
    """Make a rough sample, with a chain for each independent run from `starts`, and one of the `hints`."""
    moves, runs = int(np.clip(space.dim, *_MOVES)), []
    each = density.allowed(Work.DEEP_SEARCH * Work.FIT, Calls.SAMPLING) / (CHAINS * USUAL_STAGES * moves)
    count = int(np.clip(each / density.cost, *_PARTICLES))
    if np.isfinite(density.logp(starts[:count])).sum() < _FEASIBLE:
        starts = _feasible(space, density, starts, hints, rng)
    for run in range(CHAINS):
        density.budget.report("Tempering", run / CHAINS)
        chosen = rng.choice(starts, count, replace=False)
        runs += run_smc(density, chosen, differential_evolution_kernel(moves, rng), rng).stages[-1:]
    hints = hints[:: 1 + len(hints) // _HINTS]
    if len(hints) and len(hints := hints[np.isfinite(density.logp(hints))]):
        runs.append(hints[np.linspace(0, len(hints) - 1, count).astype(int)])
    if not runs:
        raise ValueError(
            "The model's density is zero or NaN at every point drawn from its prior, in the terms of "
            f"{quoted(_vanishing(space, starts))}. Look for values on the edge of their support, such as a "
            "zero under a gamma, and for invalid parameters. If the model and data are right, give "
            "`compute_evidence` draws as a hint."
        )
    return _posterior(space, density, np.concatenate(runs), len(runs), starts, rng)


def own_reading(space: Space, density: Density, x: Array, chains: int) -> FlatFit:
    """Present chains that the call has drawn itself as a fit."""
    record = SamplerRecord(
        labels=space.labels, chain_names=tuple(range(chains)), precision=space.precision, is_users=False
    )
    return FlatFit(
        space=space,
        density=density,
        x=x,
        rounded=np.zeros(len(x), bool),
        record=record,
        sampler_steps=NOMINAL_STEPS,
    )


def _posterior(
    space: Space, density: Density, x: Array, chains: int, starts: Array, rng: np.random.Generator
) -> Posterior:
    return choose_coordinates(
        own_reading(space, density, x, chains), lambda _: starts, rng, reparameterise=True
    )


def _vanishing(space: Space, starts: Array) -> list[str]:
    """Name the variables and potentials whose terms are not finite at the first start."""
    model, point = space.model, space.split(starts[:1])
    terms = {
        v.name: BatchFunction(graphs.term_graph(model, v)) for v in (*model.basic_RVs, *model.potentials)
    }
    return [name for name, term in terms.items() if not np.isfinite(term(*point)[0]).all()]


def _feasible(space: Space, density: Density, starts: Array, hints: Array, rng: np.random.Generator) -> Array:
    """Return starts of which many have some density, by blending them with points that should."""
    known = np.r_[hints, space.initial_point(rng)]
    taken = rng.random(starts.shape) < rng.random((len(starts), 1)) ** 3
    taken[::2, density.continuous] = True
    x = np.r_[starts, np.where(taken, starts, rng.choice(known, len(starts)))]
    good = x[np.isfinite(density.logp(x))]
    # A density that is positive only at exact values, as a gamma's at 0 is for a shape of 1, has no mass
    # there.
    jitter = np.zeros(good.shape)
    jitter[:, density.continuous] = _JITTER * rng.standard_normal((len(good), len(density.continuous)))
    good = good[np.isfinite(density.logp(good + jitter * (1 + np.abs(good))))] if len(good) else good
    return rng.choice(good, len(starts)) if len(good) else starts


@dataclass(frozen=True)
class BridgedIntegral:
    """A log integral, what was found of the sample behind it, and that sample's points."""

    estimate: Estimate
    findings: Findings
    points: Array
    by_importance: Callable[[], Estimate]  # a second estimate, from the same proposal and none of the points


def _bridged(
    density: Density, sample: Sample, fit: CrossFit, findings: Findings, rng: np.random.Generator
) -> BridgedIntegral:
    sample = replace(sample, failed_checks=bool(findings.warnings))
    second = partial(importance_sampling, density, sample, fit, rng)
    return BridgedIntegral(bridge_sampling(density, sample, fit, rng), findings, sample.x, second)


def _of_the_model(found: BridgedIntegral, posterior: Posterior) -> BridgedIntegral:
    """Undo the symmetry reduction and the reparameterisation."""
    return BridgedIntegral(
        found.estimate.shifted(posterior.log_symmetry_factor),
        found.findings,
        posterior.coordinates.to_model(found.points),
        lambda: found.by_importance().shifted(posterior.log_symmetry_factor),
    )


def sample_and_bridge(
    density: Density,
    rough: Sample,
    starts: Array,
    work: float,
    rng: np.random.Generator,
    brief: bool = False,
) -> BridgedIntegral:
    """Run the fallback sampler from `rough` draws, and bridge. `work` is that of a fit."""
    fresh = run_fallback_sampler(Runner(density, starts, work, rng), rough, patient=True, brief=brief)
    return _bridged(density, fresh.population.sample, fresh.fit, fresh.findings, rng)


def integrate(
    space: Space, density: Density, starts: Array, hints: Array, rng: np.random.Generator
) -> BridgedIntegral:
    """Integrate a density of a model's variables. `starts` are spread over where the mass might be."""
    rough = rough_posterior(space, density, starts, hints, rng)
    work = density.budget.fit_work(density.cost, NOMINAL_STEPS, density.overhead)
    found = sample_and_bridge(rough.density, rough.sample, rough.adopt(starts), work, rng)
    return _of_the_model(found, rough)


def integrate_draws(
    space: Space, density: Density, draws: Array, starts: Array, rng: np.random.Generator
) -> BridgedIntegral:
    """Do the same from independent draws that are said to be of that density, which is checked."""
    given = _posterior(space, density, draws, CHAINS, starts, rng)
    findings = check_draws(given.density, given.sample, given.record)
    fit = cross_fit(given.density, given.sample, "auto", rng)
    return _of_the_model(_bridged(given.density, given.sample, fit, findings, rng), given)
