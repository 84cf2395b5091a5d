"""What the draws of one posterior say of its likelihood: in all, and without each unit.

Importance weights cannot show mass where there are no draws. A unit may be all that cuts off the support,
rules out a sign, or holds down another mode, and its weights may then be quite even. So the density without
each unit is also looked at in some probes beyond the draws.

References
----------
Handley and Lemos (2019). Quantifying dimensionality: Bayesian cosmological model complexities. Physical
    Review D 100.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from pymc_evidence._analyses.hypotheses.factors.masses import Mass, RegionMass
from pymc_evidence._core.arrays import BLOCK, Array, Density
from pymc_evidence._core.parallel import chunks
from pymc_evidence._core.statistics import variance_of_mean
from pymc_evidence._inference.diagnostics import limits
from pymc_evidence._inference.diagnostics.verdict import is_reliable
from pymc_evidence._inference.estimators.leave_one_out import LeaveOneOut, leave_one_out
from pymc_evidence._inference.modes.probes import probes_around
from pymc_evidence._model.observations.pointwise import PointwiseLikelihood
from pymc_evidence._pipeline.other_modes import search_starts
from pymc_evidence._pipeline.problem import Problem
from pymc_evidence._pipeline.stages import CheckedDraws

# With many rows each has little weight, so draws are thinned to keep about so many terms, but so many draws.
_MAX_TERMS, _MIN_DRAWS = 5e7, 500
_FAR_ABOVE = 2.0  # the largest log weight at the draws. Smaller ones are the Pareto tail's to judge.


@dataclass(frozen=True)
class SampledRegion:
    """A part of a posterior, with draws and `starts` in coordinates of its own."""

    density: Density
    x: Array
    starts: Array
    to_model: Callable[[Array], Array]


@dataclass(frozen=True)
class PosteriorDraws:
    """Draws in the model's coordinates, as (chain, draw, coordinate), and the regions that they came from."""

    x: Array
    regions: list[SampledRegion]
    are_sound: bool = True

    @property
    def flat(self) -> Array:
        """The draws, chain after chain."""
        return self.x.reshape(self.x.shape[0] * self.x.shape[1], self.x.shape[2])


def whole_posterior(problem: Problem, draws: CheckedDraws | None) -> PosteriorDraws:
    """Return a model's draws, in all their labellings. One without parameters has a single, empty draw."""
    if draws is None:
        return PosteriorDraws(np.empty((1, 1, 0)), [])
    posterior = draws.posterior
    density, sample, y = posterior.density, posterior.sample, posterior.sample.x
    if density.symmetry_group is not None:
        images, log_jacobian = density.symmetry_group.to_random_image(y, problem.rng)
        y = np.where(np.isfinite(log_jacobian)[:, None], images, y)
    to_model = posterior.coordinates.to_model
    region = SampledRegion(density.unrestricted, y, search_starts(problem, posterior), to_model)
    return PosteriorDraws(sample.by_chain(to_model(y)), [region], sample.on_boundary is None)


def restricted_posterior(mass: Mass) -> PosteriorDraws:
    """Return draws under a hypothesis, from each of its regions in proportion to its mass."""
    shares, count = special.softmax([one.estimate.value for one in mass.regions]), _MIN_DRAWS
    count = max(count, *(len(one.x) for one in mass.regions))
    x = [
        one.model_points[np.linspace(0, len(one.x) - 1, round(share * count)).astype(int)]
        for one, share in zip(mass.regions, shares, strict=True)
    ]
    regions = list(map(_sampled_region, mass.regions))
    return PosteriorDraws(np.concatenate(x)[None], regions, is_reliable(mass.findings.warnings))


def _sampled_region(mass: RegionMass) -> SampledRegion:
    ambient, restriction = mass.region.ambient, mass.region.restriction
    return SampledRegion(
        restriction.density,
        mass.x,
        restriction.project(ambient.starts),
        lambda y: ambient.coordinates.to_model(restriction.lift(y)),
    )


class LikelihoodMoments(NamedTuple):
    """The posterior mean of the log likelihood, and twice its variance, each with its standard error."""

    mean: float
    mean_mcse: float
    dimensionality: float
    dimensionality_mcse: float


class LikelihoodAtDraws:
    """Evaluates a likelihood at draws, and keeps the log likelihood of each unit if `summing` gives units."""

    def __init__(
        self, likelihood: PointwiseLikelihood, draws: PosteriorDraws, summing: sparse.csr_array | None
    ) -> None:
        self._likelihood, self._summing, self._regions = likelihood, summing, draws.regions
        self._are_sound, chains = draws.are_sound, len(draws.x)
        step = max(1, int(len(draws.flat) // max(_MIN_DRAWS, _MAX_TERMS / max(likelihood.count, 1))))
        x = PosteriorDraws(draws.x[:, ::step], []).flat
        totals, count = np.empty(len(x)), 0 if summing is None else summing.shape[1]
        # Differences from the first draw keep their digits in single precision.
        self._first = self._of_units(x[:1])[0] if count else np.zeros(0)
        log_weights = np.empty((len(x), count), np.float32)
        for rows in self._blocks(len(x)):
            terms = likelihood(x[rows])
            totals[rows] = terms.sum(axis=1)
            if count:
                log_weights[rows] = self._first - terms @ summing
        self._totals = totals.reshape(chains, -1)
        self._log_weights = log_weights.reshape(*self._totals.shape, count)

    def _blocks(self, count: int) -> list[slice]:
        return chunks(count, BLOCK // max(self._likelihood.count, 1))

    def _of_units(self, x: Array) -> Array:
        return self._likelihood(x) @ self._summing

    def moments(self) -> LikelihoodMoments:
        """Return the moments of the whole log likelihood."""
        totals = self._totals
        if not np.ptp(totals):
            return LikelihoodMoments(float(totals.mean()), 0.0, 0.0, 0.0)
        squares = 2 * (totals - totals.mean()) ** 2
        errors = np.sqrt([variance_of_mean(totals), variance_of_mean(squares)])
        return LikelihoodMoments(totals.mean(), errors[0], squares.mean(), errors[1])

    def without_each_unit(self, rng: np.random.Generator) -> LeaveOneOut:
        """Return how much the log marginal likelihood rises without each unit."""
        if not self._regions:
            return LeaveOneOut(-self._first, *np.zeros((2, len(self._first))))
        value, mcse, pareto_k = leave_one_out(self._log_weights)
        is_sound = self._are_sound & ~self._hide_mass(value, rng)
        return LeaveOneOut(value - self._first, mcse, np.where(is_sound, pareto_k, np.inf))

    def _hide_mass(self, log_mean_weight: Array, rng: np.random.Generator) -> Array:
        """Mark the units without which a probe is as likely as the draws, with a weight far above theirs."""
        x, logp, lowest = list[Array](), list[Array](), -np.inf
        for region in self._regions:
            own = probes_around(region.density, region.x, region.starts, rng)
            x.append(region.to_model(own.x))
            logp.append(own.logp)
            lowest = max(lowest, own.lowest_usual)
        points, log_density = np.concatenate(x), np.concatenate(logp)
        largest, found = self._log_weights.max(axis=(0, 1)), np.zeros(len(self._first), bool)
        for rows in self._blocks(len(points)):
            log_weights = self._first - self._of_units(points[rows])
            without = log_density[rows, None] + log_weights - log_mean_weight
            is_likely = without > lowest + np.log(limits.NEGLIGIBLE_SHARE)
            matters = is_likely & (log_weights > largest + _FAR_ABOVE)
            # Where one unit alone is impossible, the density without it is not known.
            is_impossible = np.isposinf(log_weights)
            found |= (matters | is_impossible & (is_impossible.sum(axis=1, keepdims=True) == 1)).any(axis=0)
        return found
