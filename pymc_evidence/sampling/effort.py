"""How a population shares out its work."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_evidence._arrays import Density
from pymc_evidence._budget import GRADIENT, Price
from pymc_evidence.sampling.regions import Region

CHAINS = 4  # that the walkers are dealt into, as the checks and ArviZ expect
SWEEPS = 5  # in a round. Each leaves one draw for each walker.
MAX_FLOWS = 3  # regions that get more than a normal
MAX_ROUNDS = 12  # a population that has not settled by then seldom does
_USUAL_ROUNDS = 5  # to settle from rough points
_ROUNDS_FROM_SOUND = 2  # to do so from draws that are right already
_MIN_ROUNDS = 4  # whatever they cost: a test of settling needs some to compare
_USUAL_LEAPS = 3
_WALKERS = 200, 1000  # enough to fit a flow to a round; more add little to the bridge's precision
_LEAPS = 2, 24  # the range of the most that a glide may take


@dataclass(frozen=True, kw_only=True)
class PopulationEffort:
    """The size of a population, and the work that it may do."""

    walkers: int
    sweep_work: float  # in evaluations without the gradient
    usual: float  # the work of a usual run
    most: float
    enough: float  # an error below which no better proposal is sought

    @classmethod
    def share_out(
        cls,
        density: Density,
        regions: int,
        usual: float,
        most: float,
        *,
        draws: int | None = None,
        enough: float = 0.0,
    ) -> "PopulationEffort":
        """Fit the number of walkers to the `usual` work, or else to a number of `draws`."""
        sweep_work = usual / (_USUAL_ROUNDS if draws is None else _ROUNDS_FROM_SOUND) / SWEEPS / GRADIENT
        leap = density.cost + Price.MOVED_COORDINATE * density.dim * min(regions, MAX_FLOWS)
        walkers = np.clip(sweep_work / (_USUAL_LEAPS * leap), *_WALKERS) if draws is None else draws // SWEEPS
        return cls(
            walkers=CHAINS * int(walkers // CHAINS),
            sweep_work=sweep_work,
            usual=usual,
            most=most,
            enough=enough,
        )

    def leap_work(self, density: Density, regions: Sequence[Region]) -> float:
        """Return the work of taking all the walkers through their flows and the density once."""
        flows = [region.flow for region in regions]
        return (
            density.work(self.walkers)
            + self.walkers * max(flow.cost for flow in flows)
            + sum(flow.overhead for flow in flows)
        )

    def leaps(self, density: Density, regions: Sequence[Region]) -> int:
        """Return the most leaps that a sweep can afford."""
        return int(np.clip(self.sweep_work / self.leap_work(density, regions), *_LEAPS))

    def with_flows(self, work: float, density: Density, regions: Sequence[Region]) -> float:
        """Scale up the work that the density charged by that of the flows, which charge nothing."""
        return work * self.leap_work(density, regions) / density.work(self.walkers)

    def is_spent(self, work: float, rounds: int) -> bool:
        """Tell whether a run has to end after this much work in so many rounds."""
        return (work > self.most and rounds >= _MIN_ROUNDS) or rounds == MAX_ROUNDS
