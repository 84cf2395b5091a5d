"""How population MCMC, and the SMC that may precede it, share out their work."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymc_evidence._core.arrays import Density
from pymc_evidence._core.budget import GRADIENT, Price
from pymc_evidence._inference.mcmc.regions import Region

CHAINS = 4  # that the particles are dealt into, as the checks and ArviZ expect
SWEEPS = 5  # in a round. Each leaves one draw for each particle.
MAX_FLOWS = 3  # regions that get more than a normal
_USUAL_ROUNDS = 5  # to converge from rough points
_ROUNDS_FROM_SOUND = 2  # to do so from draws that are right already
_USUAL_LEAPFROG = 3
_PARTICLES = 200, 1000  # enough to fit a flow to a round; more add little to the bridge's precision
_MAX_LEAPFROG = 2, 24  # the range of the most steps in a trajectory

MAX_SMC_DIM = 100  # among more coordinates, a few hundred particles cannot follow the tempered densities
_STAGES_PER_ROOT_DIM = 6  # to expect
_SMC_SWEEPS, _SMC_LEAPFROG = (1, 4), 4  # at each stage
_SMC_RELATIVE_ESS = 0.8  # after a stage, so that many ancestors survive
_EVALUATIONS_PER_SWEEP = 24  # a trajectory's gradients, and the other moves


@dataclass(frozen=True, kw_only=True)
class Schedule:
    """The rounds of one run of population MCMC."""

    min_rounds: int  # whatever they cost: a test of convergence needs some to compare
    max_rounds: int
    select_after: tuple[int, ...]  # the rounds after which every family of proposals is tried
    lenient_rounds: int = 0  # up to this round, a single one that changes nothing is enough
    # The share of the most work for which a converged run goes on, while its start still matters. The rest is
    # for what a fresh search may find.
    burn_in_share: float = 0.5


# A run on its own tries the families once it has left its rough points, and once it is nearly right.
SINGLE_RUN = Schedule(min_rounds=4, max_rounds=12, select_after=(1, 4))
# One of two runs has only to get near enough to be compared.
INDEPENDENT_RUN = Schedule(min_rounds=2, max_rounds=4, select_after=(1,), lenient_rounds=4, burn_in_share=0.0)
# Particles that are right already, and have a proposal.
FROM_SOUND_DRAWS = Schedule(min_rounds=4, max_rounds=12, select_after=(3,), lenient_rounds=1)
# Two runs that disagreed. If they have not met by the end, a fresh search may show why.
POOLED_RUNS = Schedule(min_rounds=4, max_rounds=8, select_after=(1,))


@dataclass(frozen=True, kw_only=True)
class PopulationEffort:
    """The size of a population, and the work that it may do."""

    particles: int
    sweep_work: float  # in evaluations without the gradient
    usual: float  # the work of a usual run
    most: float
    enough: float  # an error below which no better proposal is sought
    schedule: Schedule

    @classmethod
    def share_out(
        cls,
        density: Density,
        regions: int,
        usual: float,
        most: float,
        schedule: Schedule,
        *,
        draws: int | None = None,
        enough: float = 0.0,
    ) -> "PopulationEffort":
        """Fit the number of particles to the `usual` work, or else to a number of `draws`."""
        sweep_work = usual / (_USUAL_ROUNDS if draws is None else _ROUNDS_FROM_SOUND) / SWEEPS / GRADIENT
        if draws is None:
            step_cost = density.cost + Price.MOVED_COORDINATE * density.dim * min(regions, MAX_FLOWS)
            particles = np.clip(sweep_work / (_USUAL_LEAPFROG * step_cost), *_PARTICLES)
        else:
            particles = draws // SWEEPS
        return cls(
            particles=CHAINS * int(particles // CHAINS),
            sweep_work=sweep_work,
            usual=usual,
            most=most,
            enough=enough,
            schedule=schedule,
        )

    def for_one_of_two_runs(self) -> "PopulationEffort":
        """Return the effort of each of two independent runs, which together have about as many particles."""
        particles = CHAINS * (max(self.particles // 2, _PARTICLES[0]) // CHAINS)
        sweep_work = particles / self.particles * self.sweep_work
        return replace(
            self, particles=particles, sweep_work=sweep_work, most=self.usual, schedule=INDEPENDENT_RUN
        )

    def pooled(self, schedule: Schedule, most: float) -> "PopulationEffort":
        """Return the effort of two such runs together."""
        return replace(
            self, particles=2 * self.particles, sweep_work=2 * self.sweep_work, most=most, schedule=schedule
        )

    def n_leapfrog(self, density: Density, regions: Sequence[Region]) -> int:
        """Return the most leapfrog steps that a sweep can afford."""
        flows = [region.flow for region in regions]
        step_work = (
            density.work(self.particles)
            + self.particles * max(flow.cost for flow in flows)
            + sum(flow.overhead for flow in flows)
        )
        return int(np.clip(self.sweep_work / step_work, *_MAX_LEAPFROG))

    def may_burn_in(self, work: float) -> bool:
        """Tell whether a run that has done this much work may go on only for the sake of burn-in."""
        return work < self.schedule.burn_in_share * self.most

    def is_spent(self, work: float, rounds: int, unconverged: bool) -> bool:
        """Tell whether a run must end after this work in so many rounds. An `unconverged` one goes on."""
        is_over_budget = work > self.most and rounds >= self.schedule.min_rounds and not unconverged
        return is_over_budget or rounds == self.schedule.max_rounds


@dataclass(frozen=True, kw_only=True)
class SmcEffort:
    """The sweeps at each stage of SMC from the prior, and the most leapfrog steps in each."""

    sweeps: int
    n_leapfrog: int = _SMC_LEAPFROG
    relative_ess: float = _SMC_RELATIVE_ESS

    @classmethod
    def share_out(cls, density: Density, particles: int, usual: float, most: float) -> "SmcEffort | None":
        """Fit the sweeps to the `usual` work; None if the density is too large or too expensive for SMC."""
        stages = _STAGES_PER_ROOT_DIM * np.sqrt(1 + density.dim)
        sweep_work = stages * _EVALUATIONS_PER_SWEEP * density.work(particles)
        if density.dim > MAX_SMC_DIM or sweep_work > most:
            return None
        return cls(sweeps=int(np.clip(round(usual / sweep_work), *_SMC_SWEEPS)))
