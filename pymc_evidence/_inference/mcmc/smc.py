"""Sequential Monte Carlo (SMC) with adaptive tempering, from a wide reference r to a density p.

The particles pass through the densities r^(1 - beta) p^beta. At each stage, beta rises by the step at which
the incremental weights (p / r)^step keep a set share of the effective sample size. The particles are then
resampled, and moved by a Markov kernel. The product of the mean weights estimates the ratio of the two
integrals.

We use SMC to find where the mass lies. Its own estimate is far noisier than bridge sampling on its draws.

References
----------
Del Moral, Doucet and Jasra (2006). Sequential Monte Carlo samplers. JRSS B 68.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pymc_evidence._core.arrays import Array, Density, Sample
from pymc_evidence._core.statistics import centre_and_scale
from pymc_evidence._core.weights import log_mean_exp, systematic_resample, tempering_step
from pymc_evidence._inference.mcmc.mode_jumping import ModeJumpingKernel
from pymc_evidence._inference.mcmc.moves import differential_evolution_step, random_differences
from pymc_evidence._inference.mcmc.particles import Particles
from pymc_evidence._inference.mcmc.regions import INITIAL_STEP_SIZE, region_of
from pymc_evidence._inference.mcmc.sweeps import LocalKernel

USUAL_STAGES = 12
_MAX_STAGES = 80  # after which beta goes to one at once
_DEGREES_OF_FREEDOM = 4.0  # of the reference's Student t, whose tails should outlast the density's
_RELATIVE_ESS = 0.5  # gives few stages, for particles that have only to arrive
_MAX_LOG_DENSITY = 1e12  # beyond it, the difference of two log densities is rounding
# Below this a log ratio, which is divided by beta, has lost too many digits to be reused.
_MIN_EXACT_BETA = 1e-6
_REDRAWN = 3  # coordinates that are proposed from their prior at each stage, at the cost of a leapfrog step
_EVOLUTION_STEPS = 2  # in each sweep. They need no tuning, and suit the heavy tails of a vague prior.

# Moves the particles of a stage, given where they were before they were resampled.
Kernel = Callable[[Particles, Array], None]


@dataclass(frozen=True)
class SmcResult:
    """The particles at each stage, and the log of the density's integral over the reference's.

    That estimate holds only if the starts were drawn from the reference.
    """

    stages: list[Array]
    log_mass: float


def run_smc(
    density: Density,
    starts: Array,
    kernel: Kernel,
    rng: np.random.Generator,
    reference: Density | None = None,
    relative_ess: float = _RELATIVE_ESS,
) -> SmcResult:
    """Reweight, resample and move, from `starts` on. There are no stages if no start has any density.

    The `reference` is by default a `StudentReference` that is fitted to the starts.
    """
    reference = reference or StudentReference(starts, density.discrete).density
    x, beta, log_mass = starts, 0.0, 0.0
    stages: list[Array] = []
    log_ratio = _log_ratio(density.logp(x), reference.value_fn(x))
    while beta < 1 and np.isfinite(log_ratio).any():
        step = 1 - beta
        if len(stages) < _MAX_STAGES:
            step = tempering_step(log_ratio, relative_ess * np.isfinite(log_ratio).sum(), step)
        beta = 1.0 if step == 1 - beta else beta + step
        log_weights = step * log_ratio
        log_mass += log_mean_exp(log_weights)
        survivors = systematic_resample(log_weights, len(x), rng)
        x_kept, is_exact = x[survivors], not stages or beta - step > _MIN_EXACT_BETA
        logp = reference.value_fn(x_kept) + beta * log_ratio[survivors] if is_exact else None
        particles = Particles(_geometric_path(reference, density, beta), x_kept, logp)
        kernel(particles, x)
        x = particles.x
        log_ratio = _log_ratio(particles.logp, reference.value_fn(x)) / beta
        stages.append(x)
    return SmcResult(stages, log_mass if stages else -np.inf)


def _log_ratio(logp: Array, reference: Array) -> Array:
    return np.where(np.abs(reference) < _MAX_LOG_DENSITY, logp - reference, -np.inf)


def _geometric_path(reference: Density, density: Density, beta: float) -> Density:
    """Return reference^(1 - beta) density^beta."""

    def value_fn(x: Array) -> Array:
        return beta * density.value_fn(x) + (1 - beta) * reference.value_fn(x)

    def gradient_fn(x: Array) -> tuple[Array, Array]:
        assert density.gradient_fn and reference.gradient_fn
        logp, gradient = density.gradient_fn(x)
        reference_logp, reference_gradient = reference.gradient_fn(x)
        return beta * logp + (1 - beta) * reference_logp, beta * gradient + (1 - beta) * reference_gradient

    return replace(
        density,
        value_fn=value_fn,
        gradient_fn=gradient_fn if density.gradient_fn and reference.gradient_fn else None,
        cost=density.cost + reference.cost,
        overhead=density.overhead + reference.overhead,
    )


def differential_evolution_kernel(steps: int, rng: np.random.Generator) -> Kernel:
    """Return the cheapest kernel, whose particles arrive but need not have mixed."""

    def kernel(particles: Particles, before: Array) -> None:
        for _ in range(steps):
            # The particles before resampling still differ where the survivors no longer do.
            pool = np.concatenate([particles.x, particles.x, before])
            differential_evolution_step(particles, random_differences(pool, len(before), rng), rng)

    return kernel


@dataclass
class FullKernel:
    """A kernel that makes every kind of move. `prior` has points spread over the prior."""

    prior: Array
    sweeps: int
    n_leapfrog: int
    rng: np.random.Generator
    step_size: float = INITIAL_STEP_SIZE

    def __call__(self, particles: Particles, before: Array) -> None:
        """Sweep, with Hamiltonian moves in the base space of a normal that is fitted to the particles."""
        density, rng = particles.density, self.rng
        points = Sample(x=particles.x.copy(), chains=1, logp=particles.logp, gradient=particles.gradient)
        redrawn = rng.permutation(density.hyper)[:_REDRAWN]
        jumping = ModeJumpingKernel(particles, before, self.prior, redrawn, self.n_leapfrog, rng)
        region = region_of(density, points, self.step_size)
        local = LocalKernel(particles, [region], self.n_leapfrog, rng, jumping.wide_discrete)
        evolve = differential_evolution_kernel(_EVOLUTION_STEPS, rng)
        for _ in range(self.sweeps):
            jumping.sweep()
            evolve(particles, before)
            local.sweep(np.zeros(len(particles), int))
        self.step_size = float(local.step_sizes[0])


class StudentReference:
    """Stands in for a prior that cannot be drawn from: independent coordinates, spread like some points.

    A continuous one follows a Student t, and a discrete one is uniform over the points' range.
    """

    def __init__(self, points: Array, discrete: Array) -> None:
        self._centre, self._scale = centre_and_scale(points)
        self._discrete = discrete
        self._low, self._high = points[:, discrete].min(axis=0), points[:, discrete].max(axis=0)
        self.density = Density(
            dim=points.shape[1],
            value_fn=lambda x: self._logp_and_gradient(x)[0],
            gradient_fn=self._logp_and_gradient,
            cost=0,
            overhead=0,
        )

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        """Return draws."""
        x = self._centre + self._scale * rng.standard_t(_DEGREES_OF_FREEDOM, (count, len(self._centre)))
        x[:, self._discrete] = np.floor(rng.uniform(self._low, self._high + 1, (count, len(self._low))))
        return x

    def _logp_and_gradient(self, x: Array) -> tuple[Array, Array]:
        nu, z = _DEGREES_OF_FREEDOM, (x - self._centre) / self._scale
        z[:, self._discrete] = 0
        return -(nu + 1) / 2 * np.log1p(z**2 / nu).sum(axis=1), -(nu + 1) * z / (nu + z**2) / self._scale
