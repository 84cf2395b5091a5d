"""Where a sample and its proposal have already seen the mass."""

from dataclasses import dataclass

import numpy as np

from pymc_evidence._arrays import Array, Density, Sample
from pymc_evidence.bridging.equation import geometric_bridge
from pymc_evidence.proposals.base import Proposal

_POINTS = 256
_MARGIN = 1.0  # in log density
_BLIND = 24.0  # likewise
_BOX = 4.0  # in standard deviations
_DUE = 10.0  # draws


@dataclass(frozen=True)
class Covered:
    """A sample with its proposal, and a rough log integral of what they cover."""

    x: Array
    proposal: Proposal
    log_mass: float
    usual: float  # a log ratio of density to proposal that few of the draws exceed
    gap: float  # by which the median log ratio at the draws exceeds `log_mass`

    @classmethod
    def by(cls, density: Density, sample: Sample, proposal: Proposal, rng: np.random.Generator) -> "Covered":
        """Measure a sample against its proposal."""
        part, (drawn, logpdf) = (
            sample.take(np.arange(0, len(sample.x), 1 + len(sample.x) // _POINTS)),
            proposal.sample(_POINTS, rng),
        )
        ratios = np.minimum(part.logp - proposal.logpdf(part.x), 1e300)
        middle, high, top = np.quantile(ratios, [0.5, 0.84, 0.98])
        log_mass = geometric_bridge(ratios, density.logp(drawn) - logpdf)
        # A mode that has draws but no component of its own would set the top quantile.
        usual = float(min(top, middle + 4 * (high - middle))) + _MARGIN
        log_mass = float(np.clip(log_mass, 3 * middle - 2 * top, middle))
        return cls(sample.x, proposal, log_mass, usual, float(middle - log_mass))

    def lacks(self, x: Array, logp: Array) -> Array:
        """Tell at which points the density is far above what the proposal suggests."""
        return logp - self.proposal.logpdf(x) > self.usual

    @property
    def is_vague(self) -> bool:
        """Whether the proposal fits so loosely that a whole mode could lie under it unseen."""
        return self.usual - self.log_mass > 3 * _MARGIN

    @property
    def is_blind(self) -> bool:
        """Whether the proposal shares so little with the draws that `log_mass` may be far too low."""
        return self.gap > _BLIND

    def shuns(self, centre: Array, spread: Array, log_mass: float) -> bool:
        """Tell whether far fewer draws lie in a box than a mass there would call for."""
        due = len(self.x) * np.exp(log_mass - self.log_mass)
        return bool(
            due > _DUE
            and (np.abs(self.x - centre) <= _BOX * spread).all(axis=1).sum() < min(due, len(self.x)) / _DUE
        )
