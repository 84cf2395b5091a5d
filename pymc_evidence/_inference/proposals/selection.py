"""Compare candidate proposals, without biasing the estimate.

Each chain is cut into a pilot and three folds. Candidates are compared on the pilot, which never enters an
estimate. The criterion is the variance of the log ratio log(p / q), since the squared error of a bridge is
about that over the number of draws.

Each fold is then paired with a proposal fitted to the next fold. No two folds fit for each other, so their
errors are uncorrelated.
"""

from functools import cached_property, partial
from itertools import pairwise

import numpy as np

from pymc_evidence._core.arrays import Array, Density, Sample
from pymc_evidence._inference.proposals import families
from pymc_evidence._inference.proposals.base import Candidate, Fit, Proposal, Training
from pymc_evidence._inference.proposals.crossfit import draw_log_ratios, log_ratios_at
from pymc_evidence._inference.proposals.discrete import DiscreteContinuous
from pymc_evidence._inference.proposals.parents import ParentGraph, learn_parents
from pymc_evidence._inference.proposals.structure import Structure, find_structure

_PILOT_SHARE, _MAX_PILOT = 0.1, 600  # enough to rank candidates, at a twentieth of the error
_MIN_TRIAL_DRAWS, _USUAL_TRIAL_DRAWS = 40, 200  # from a candidate
_MAX_TRAINING = 6000  # draws. More would add time, and little to the fit.
_TWO_FOLD_PENALTY = 1.5  # on the variance, since such a candidate leaves fewer draws for the estimate
_WILD_VARIANCE = 25.0  # beyond it, it matters more how well a proposal reaches the draws
_MIN_WINSORISING = 3.0  # distance of a log ratio from the median, up to which it is never clipped


class ProposalSelection:
    """The candidates for one posterior, and how well those tried so far have done."""

    def __init__(self, density: Density, sample: Sample, rng: np.random.Generator) -> None:
        self.density, self.sample, self.rng = density, sample, rng
        length = len(sample.x) // sample.chains
        pilot = max(1, min(round(_PILOT_SHARE * length), _MAX_PILOT // sample.chains))
        edges = [0, *np.linspace(pilot, length, 4).astype(int)]
        rows = sample.by_chain(np.arange(len(sample.x)))
        self.pilot, *self.folds = (rows[:, a:b].ravel() for a, b in pairwise(edges))
        self.continuous = density.continuous
        self.dim = len(self.continuous)
        self.best: tuple[Candidate, Proposal] | None = None
        self.log_ratio_variance = self._median_log_ratio = np.inf

    @property
    def error(self) -> float:
        """About the error of a bridge with the best candidate so far, if the draws were independent."""
        return float(np.sqrt(self.log_ratio_variance / len(self.sample.x)))

    def training(self, fold: int, needs_two_folds: bool = False) -> Training:
        """Return the draws that fit the proposal for a fold."""
        rows = np.concatenate(
            [self.folds[(fold + step) % 3] for step in ((1, 2) if needs_two_folds else (1,))]
        )
        if self.sample.on_boundary is not None:
            rows = rows[~self.sample.on_boundary[rows]]
        whole = Training(self.sample.x, self.sample.gradient, self.sample.logp)
        return whole.take(rows[:: -(-len(rows) // _MAX_TRAINING)])

    @cached_property
    def parents(self) -> ParentGraph:
        """The few continuous coordinates that each depends on, as the draws show them."""
        return learn_parents(self.training(0).x[:, self.continuous])

    @cached_property
    def structure(self) -> Structure:
        """How the continuous coordinates depend on each other."""
        training, columns = self.training(0), self.continuous

        def gradient(x: Array) -> Array:
            points = np.repeat(training.x[None, len(training.x) // 2], len(x), axis=0)
            points[:, columns] = x
            return self.density.logp_and_gradient(points)[1][:, columns]

        hyper = np.flatnonzero(np.isin(columns, self.density.hyper))
        part = training if self.dim == self.density.dim else training.coordinates(columns)
        return find_structure(part, hyper, None if training.gradient is None else gradient, self.rng)

    def needs_two_folds(self, dim: int) -> bool:
        """Tell whether a dense matrix of this size needs the draws of two folds."""
        return dim > len(self.folds[0]) / 2

    def with_discrete(self, fit: Fit) -> list[Fit]:
        """Extend a fit for the continuous coordinates to all of them, in each way that there is."""
        discrete = self.density.discrete
        if not len(discrete):
            return [fit]
        ways = [False, True] if len(discrete) <= families.MAX_DENSE else [False]
        return [partial(DiscreteContinuous, discrete=discrete, fit=fit, linked=linked) for linked in ways]

    def candidates(self, name: str, fit: Fit, needs_two_folds: bool = False) -> list[Candidate]:
        """Name a fit for the continuous coordinates."""
        return [Candidate(name, extended, needs_two_folds) for extended in self.with_discrete(fit)]

    def attempt(self, candidate: Candidate) -> None:
        """Fit a candidate, and keep it if it has the best overlap so far."""
        try:
            proposal = candidate.fit(self.training(0, candidate.needs_two_folds))
        except np.linalg.LinAlgError:
            return
        at_draws = log_ratios_at(proposal, self.sample, self.pilot)
        count = self.density.affordable(max(_USUAL_TRIAL_DRAWS, len(self.pilot)), _MIN_TRIAL_DRAWS)
        drawn = [ratios for _, ratios in draw_log_ratios(proposal, self.density, count, self.rng)]
        variance = _log_ratio_variance(at_draws, np.concatenate(drawn))
        variance *= _TWO_FOLD_PENALTY if candidate.needs_two_folds else 1
        median = float(np.median(at_draws))
        # Labels that are drawn apart from what they label give wild ratios, whose variance says nothing. The
        # median at the draws then stands for the Kullback-Leibler divergence.
        is_wild = len(self.density.discrete) and min(variance, self.log_ratio_variance) > _WILD_VARIANCE
        is_better = median < self._median_log_ratio if is_wild else variance < self.log_ratio_variance
        if self.best is None or is_better:
            self.best = candidate, proposal
            self.log_ratio_variance, self._median_log_ratio = variance, median


def _log_ratio_variance(at_draws: Array, at_proposals: Array) -> float:
    """Return the winsorised variance of the log ratio over both samples."""
    pooled = np.concatenate([at_draws, at_proposals])
    finite = pooled[np.isfinite(pooled)]
    if np.isfinite(at_draws).sum() < 2 or np.isfinite(at_proposals).sum() < 2:
        return np.inf
    low, middle, high = np.quantile(finite, [0.25, 0.5, 0.75])
    reach = max(_MIN_WINSORISING, 2 * (high - low))
    return float(pooled.clip(middle - reach, middle + reach).var())
