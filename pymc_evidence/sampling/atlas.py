"""An atlas: all the regions that a population fills, with the mixture of their proposals."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pymc_evidence._arrays import Array, Density, Sample
from pymc_evidence.proposals.base import Candidate, Proposal, Training
from pymc_evidence.proposals.choice import choose
from pymc_evidence.proposals.flow import Flow
from pymc_evidence.proposals.mixture import Mixture
from pymc_evidence.sampling.effort import MAX_FLOWS, SWEEPS
from pymc_evidence.sampling.regions import Region, region_of

_SHARED = 0.25  # of a region's points. If a heavier one claims more, the two are one.
_FLOW_SHARE = 1 / 8  # of the points. A lighter region adds too little to the error to repay a flow.
_OLD_WEIGHTS = 10  # walkers that the old weights count for, so that a region left empty is still offered
# A refit needs this many walkers, and two more for each coordinate up to as many again.
_MIN_WALKERS = 20


@dataclass(frozen=True)
class Atlas:
    """Regions, the way in which each one's proposal is fitted, and the mixture of those proposals."""

    regions: tuple[Region, ...]
    fits: tuple[Candidate, ...]
    mixture: Mixture

    @classmethod
    def of(cls, regions: Sequence[Region], fit: Candidate) -> "Atlas":
        """Mix weighed regions by their masses."""
        weights = np.exp([region.log_mass - regions[0].log_mass for region in regions])
        return cls(tuple(regions), (fit,) * len(regions), Mixture([r.proposal for r in regions], weights))

    @property
    def proposal(self) -> Proposal:
        """The mixture, or its only component."""
        return self.mixture.components[0] if len(self.regions) == 1 else self.mixture

    @property
    def candidate(self) -> Candidate:
        """The way to fit a proposal like this one to other draws."""
        return self.fits[0] if len(self.regions) == 1 else Candidate("mixture", partial(_fit_like, self))

    def labels(self, x: Array, rng: np.random.Generator) -> Array:
        """Draw each point's region."""
        return np.zeros(len(x), int) if len(self.regions) == 1 else draw_labels(self.mixture.claims(x), rng)

    def with_steps(self, steps: Array) -> "Atlas":
        """Keep the steps that the sweeps have tuned."""
        pairs = zip(self.regions, steps, strict=True)
        return replace(self, regions=tuple(replace(region, step=step) for region, step in pairs))

    def refitted(
        self, density: Density, history: Sample, rechoose: bool, rng: np.random.Generator
    ) -> "Atlas":
        """Fit each region anew, and if `rechoose` try every family on the heavy ones.

        A region with few points keeps what it had.
        """
        kept, owners = np.unique(self._owners(history.x), return_inverse=True)
        labels, weights = owners[self.labels(history.x, rng)], np.bincount(owners, self.mixture.weights)
        regions, fits = [self.regions[k] for k in kept], [self.fits[k] for k in kept]
        counts = np.bincount(labels, minlength=len(regions))
        for place, k in enumerate(np.argsort(-counts)):
            if not _can_refit(counts[k], density.dim):
                break
            points = history.take(np.flatnonzero(labels == k))
            if rechoose and place < MAX_FLOWS and counts[k] > _FLOW_SHARE * len(labels):
                best = choose(density, points, "auto", rng).best
                fits[k] = best[0] if best else fits[k]
            proposal = fits[k].fit(Training(points.x, points.gradient))
            flow = proposal if isinstance(proposal, Flow) else region_of(density, points).flow
            regions[k] = replace(regions[k], points=points, flow=flow, proposal=proposal)
        mixture = Mixture([region.proposal for region in regions], counts + _OLD_WEIGHTS * SWEEPS * weights)
        return Atlas(tuple(regions), tuple(fits), mixture)

    def _owners(self, x: Array) -> Array:
        """Give each region to a heavier one that claims much of it, or else to itself."""
        owners = np.arange(len(self.regions))
        if len(owners) == 1:
            return owners
        claims = np.exp(self.mixture.claims(x))
        totals, shared = claims.sum(axis=1), claims @ claims.T
        order = np.argsort(-totals)
        for place, k in enumerate(order[1:], start=1):
            other = order[shared[k, order[:place]].argmax()]
            owners[k] = owners[other] if shared[k, other] > _SHARED * totals[k] > 1 else k
        return owners


def draw_labels(claims: Array, rng: np.random.Generator) -> Array:
    """Draw a region for each point, from log chances by (region, point)."""
    return (claims + rng.gumbel(size=claims.shape)).argmax(axis=0)


def _can_refit(points: int, dim: int) -> bool:
    return points >= SWEEPS * (_MIN_WALKERS + 2 * min(dim, _MIN_WALKERS))


def _fit_like(atlas: Atlas, training: Training) -> Mixture:
    labels = atlas.labels(training.x, np.random.default_rng(0))
    groups = [np.flatnonzero(labels == k) for k in range(len(atlas.fits))]
    components = [
        fit.fit(training.take(rows)) if _can_refit(len(rows) // 2, training.x.shape[1]) else old
        for rows, fit, old in zip(groups, atlas.fits, atlas.mixture.components, strict=True)
    ]
    return Mixture(components, np.array([len(rows) for rows in groups]) + len(labels) * atlas.mixture.weights)
