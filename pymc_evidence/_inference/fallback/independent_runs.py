"""Posterior draws of a small density that is expensive and has no gradient, by independent runs of SMC.

Each run tempers its own particles from the prior, with an independence move and a differential-evolution move
at each stage. Rounds of the same moves, with a flow that is fitted to the other runs, then give the draws. A
run is a chain, so split R-hat tells whether runs that began apart agree.

References
----------
Chopin (2002). A sequential particle filter method for static models. Biometrika 89.
"""

from functools import partial

import numpy as np

from pymc_evidence._core.arrays import Array, Density, Sample
from pymc_evidence._core.statistics import heavy_tailed
from pymc_evidence._inference.mcmc.effort import CHAINS
from pymc_evidence._inference.mcmc.moves import (
    differential_evolution_step,
    independence_step,
    random_differences,
)
from pymc_evidence._inference.mcmc.particles import Particles
from pymc_evidence._inference.mcmc.smc import run_smc
from pymc_evidence._inference.proposals.base import Training
from pymc_evidence._inference.proposals.families import FlowRecipe, fit_gaussian
from pymc_evidence._inference.proposals.heavy_tails import with_heavy_tails
from pymc_evidence._inference.proposals.structure import find_structure

MAX_DIM = 12  # beyond it a fitted normal is seldom accepted
_PARTICLES, _PER_COORDINATE = 100, 25  # of each run: at least, and for each coordinate
_SWEEPS = 2, 3, 6  # of each round. The last gives the draws.


def sample_by_smc(
    density: Density, prior: Array, reference: Density | None, rng: np.random.Generator
) -> Sample | None:
    """Return a chain for each run; None if one finds no density. `prior` are draws of any `reference`."""
    count, runs = min(max(_PARTICLES, _PER_COORDINATE * density.dim), len(prior) // CHAINS), []

    def kernel(particles: Particles, before: Array) -> None:
        independence_step(particles, with_heavy_tails(fit_gaussian(Training(particles.x.copy(), None))), rng)
        differential_evolution_step(
            particles, random_differences(np.r_[particles.x, before], count, rng), rng
        )

    for run, starts in enumerate(rng.permutation(prior)[: CHAINS * count].reshape(CHAINS, count, -1)):
        density.budget.report("Tempering from the prior", run / CHAINS)
        if not (stages := run_smc(density, starts, kernel, rng, reference).stages):
            return None
        runs.append(Particles(density, stages[-1]))

    x = np.array([particles.x[:, None] for particles in runs])
    for sweeps in _SWEEPS:
        # No particle is moved by a proposal that it fitted.
        others = [np.delete(x, run, axis=0).reshape(-1, density.dim) for run in range(CHAINS)]
        x, logp = map(
            np.array, zip(*map(partial(_record, sweeps=sweeps, rng=rng), runs, others), strict=True)
        )
    return Sample(x=x.reshape(-1, density.dim), chains=CHAINS, logp=logp.ravel())


def _record(
    particles: Particles, others: Array, sweeps: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return each particle's state and log density after each sweep. The moves are fitted to `others`."""
    training, columns = Training(others, None), np.arange(others.shape[1])
    recipe = FlowRecipe(find_structure(training, columns, None, rng), heavy=tuple(heavy_tailed(others)))
    proposal, x, logp = with_heavy_tails(recipe.whole(training, "triangular")), [], []
    for sweep in range(sweeps):
        if sweep % 2 == 0:
            differential_evolution_step(particles, random_differences(others, len(particles), rng), rng)
        independence_step(particles, proposal, rng)
        x.append(particles.x.copy())
        logp.append(particles.logp.copy())
    return np.stack(x, axis=1), np.stack(logp, axis=1)
