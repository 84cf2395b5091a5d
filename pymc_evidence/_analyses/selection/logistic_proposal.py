"""A proposal over submodels: nested logistic regressions, or Schäfer and Chopin's logistic conditionals.

The terms are drawn in turn, and term j is included with the probability

    expit(intercept_j + sum over earlier terms k of coefficient_jk * included_k).

To keep the fit sparse, its predictors are a few significant earlier terms, the number of earlier ones that
can substitute for it, and the number of all earlier ones. We add a floor under both choices, which makes it a
defensive proposal, and the rule that an interaction needs its lower terms.

References
----------
Schäfer and Chopin (2013). Sequential Monte Carlo on large binary sampling spaces. Statistics and Computing
    23.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from pymc_evidence._analyses.selection.model_space import ModelSpace, SubmodelSet
from pymc_evidence._core.arrays import Array
from pymc_evidence._core.parallel import chunks

_MAX_PARENTS = 8
_SIGNIFICANT = 3.0  # standard errors, for an earlier term to be a parent
_CHANGED = 2.0  # standard errors, for a term's probability in a stratum to differ from the main one's
# How often a term is seen with either choice. Two rarer ones seem to depend on each other if they meet once.
_MIN_SEEN = 5
_DRAWN_AT_ONCE = 16  # terms, which share one matrix product for what the earlier terms add
_FITTED_AT_ONCE = 20_000  # terms times submodels, so that their predictors stay in the cache
_RIDGE, _NEWTON_STEPS = 0.1, 6
_MAX_NEWTON_STEP, _CONVERGED = 3, 0.1  # in log odds
_MAX_FLOOR = 0.03
_FLOOR_SHARES = np.array([0.8, 0.2])  # of the draws under the usual floor, and under a higher one
_STRAY_TERMS, _MAX_HIGH_FLOOR = 3, 0.25  # terms that the higher floor changes in a draw, and its limit


@dataclass(frozen=True, eq=False)
class LogisticProposal:
    """A distribution over the submodels `within` a set."""

    models: ModelSpace
    within: SubmodelSet
    intercepts: Array
    coefficients: Array  # (term, earlier term)
    floor: float  # the least probability of either choice, which bounds the weights

    @classmethod
    def independent(cls, models: ModelSpace, within: SubmodelSet, probability: float) -> "LogisticProposal":
        """Give every term one probability."""
        count = len(models.names)
        return cls(models, within, np.full(count, special.logit(probability)), np.zeros((count, count)), 0.0)

    @classmethod
    def fit(
        cls,
        models: ModelSpace,
        within: SubmodelSet,
        masks: Array,
        ess: float,
        substitutes: Array | bool = False,
        main: "LogisticProposal | None" = None,
    ) -> "LogisticProposal":
        """Fit to equally weighted submodels, which count as `ess` independent ones.

        A stratum changes the probabilities of few terms. The rest keep those of the `main` proposal, which
        saw more submodels.
        """
        count, order, by_term = len(models.names), models.order, np.ascontiguousarray(masks.T)
        intercepts, coefficients = np.zeros(count), np.zeros((count, count))
        is_unchanged = main._explains(masks, ess) if main else np.zeros(count, bool)
        if main:
            intercepts[is_unchanged] = main.intercepts[is_unchanged]
            coefficients[is_unchanged] = main.coefficients[is_unchanged]

        # From here on the free terms are the rows, in their order.
        x, is_earlier = by_term[order].astype(float), np.tri(len(order), k=-1, dtype=bool)
        is_allowed = np.ones(x.shape, bool)
        if models.is_nested:
            is_allowed = models.lower[order].astype(np.float32) @ ~by_term == 0
        is_fitted = ~(within.required | within.forbidden | is_unchanged)[order] & is_allowed.any(axis=1)
        is_alternative = np.broadcast_to(substitutes, coefficients.shape)[np.ix_(order, order)] & is_earlier
        parents, n_parents = _parents(x, ess)
        sums = np.stack([is_alternative @ x, x.cumsum(axis=0) - x], axis=1)

        # Terms with equally many parents are fitted together.
        for size in np.unique(n_parents[is_fitted]):
            alike = np.flatnonzero(is_fitted & (n_parents == size))
            for ranks in (alike[part] for part in chunks(len(alike), _FITTED_AT_ONCE // len(masks))):
                predictors = np.concatenate([x[parents[ranks, :size]], sums[ranks]], axis=1)
                intercepts[order[ranks]], fitted = _logistic_regressions(
                    predictors, x[ranks], is_allowed[ranks] * (ess / len(masks))
                )
                own = fitted[:, -1:] * is_earlier[ranks] + fitted[:, -2:-1] * is_alternative[ranks]
                own[np.arange(len(ranks))[:, None], parents[ranks, :size]] += fitted[:, :size]
                coefficients[np.ix_(order[ranks], order)] = own
        return cls(models, within, intercepts, coefficients, min(_MAX_FLOOR, 1 / len(order)))

    def _explains(self, masks: Array, ess: float) -> Array:
        """Tell which terms some submodels hold about as often as this proposal expects."""
        p = self._probability(masks, masks @ self.coefficients.T, np.arange(masks.shape[1]), np.array(0.0))
        variance = (p * (1 - p)).mean(axis=0) / ess
        return (masks - p).mean(axis=0) ** 2 <= _CHANGED**2 * variance

    @cached_property
    def _floors(self) -> Array:
        """The floor of most draws, and of the few that stray further, in case the fit missed some mass."""
        high_floor = min(_MAX_HIGH_FLOOR, _STRAY_TERMS / len(self.models.free))
        return np.array([self.floor, max(self.floor, high_floor)])

    def _probability(self, masks: Array, predictor: Array, terms: Array, floor: Array) -> Array:
        p = _expit(predictor + self.intercepts[terms]).clip(floor, 1 - floor)
        if self.models.is_nested:
            missing_lower_terms = (~masks).astype(np.float32) @ self.models.lower[terms].T.astype(np.float32)
            p *= missing_lower_terms == 0
        p *= ~(self.within.forbidden | self.within.required)[terms]
        p += self.within.required[terms]
        return p

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Return independent submodels."""
        masks = np.tile(self.models.kept, (count, 1))
        floors, order = rng.choice(self._floors, (count, 1), p=_FLOOR_SHARES), self.models.order
        x, coefficients = np.zeros((len(order), count)), self.coefficients[np.ix_(order, order)]
        # What earlier blocks of terms add is one matrix product, so that each term reads only its own block.
        for block in chunks(len(order), _DRAWN_AT_ONCE):
            from_earlier = coefficients[block, : block.start] @ x[: block.start]
            for rank, predictor in enumerate(from_earlier, start=block.start):
                predictor += coefficients[rank, block.start : rank] @ x[block.start : rank]
                p = self._probability(masks, predictor[:, None], order[[rank]], floors)
                masks[:, order[rank]] = x[rank] = rng.random(count) < p[:, 0]
        return masks

    def logpmf(self, masks: Array) -> Array:
        """Return the log probabilities."""
        free = self.models.free
        p = self._probability(masks, masks @ self.coefficients[free].T, free, self._floors[:, None, None])
        # That is p for a term that is included, and 1 - p for one that is not.
        p -= ~masks[:, free]
        by_floor = np.log(np.abs(p, out=p), out=p).sum(axis=2)
        return np.logaddexp(*(by_floor + np.log(_FLOOR_SHARES)[:, None]))


def _expit(x: Array) -> Array:
    """Return SciPy's function of this name, five times as fast."""
    return 1 / (1 + np.exp(-x))


def _parents(x: Array, ess: float) -> tuple[Array, Array]:
    """Rank the earlier rows that each row depends on, by its standardised linear coefficients on them all.

    Also return how many of each row's are significant.
    """
    shares, parents = x.mean(axis=1), np.zeros((len(x), _MAX_PARENTS), int)
    seen, counts = np.flatnonzero(np.minimum(shares, 1 - shares) * ess >= _MIN_SEEN), np.zeros(len(x), int)
    standardised = (x[seen] - shares[seen, None]) / np.sqrt(shares * (1 - shares))[seen, None]
    correlation = standardised @ standardised.T / x.shape[1] + 0.01 * np.eye(len(seen))  # rows may coincide
    z_statistics = np.tril(np.abs(np.linalg.inv(np.linalg.cholesky(correlation))), -1) * np.sqrt(ess)
    strongest = np.argsort(-z_statistics, axis=1)[:, :_MAX_PARENTS]
    parents[seen, : strongest.shape[1]] = seen[strongest]
    counts[seen] = np.minimum((z_statistics > _SIGNIFICANT).sum(axis=1), _MAX_PARENTS)
    return parents, counts


def _logistic_regressions(predictors: Array, outcomes: Array, weights: Array) -> tuple[Array, Array]:
    """Return the intercepts and the coefficients, by Newton's method with a ridge.

    The predictors are (regression, predictor, case), and the others (regression, case).
    """
    totals, size = weights.sum(axis=1), predictors.shape[1]
    centres = predictors @ weights[..., None] / totals[:, None, None]
    design = np.concatenate([np.ones_like(outcomes[:, None]), predictors - centres], axis=1)
    prior_mean = np.zeros(design.shape[:2])
    prior_mean[:, 0] = special.logit(((weights * outcomes).sum(axis=1) + 0.5) / (totals + 1))
    # The last predictor, the number of terms, matters little unless the prior says so, and is held tighter.
    ridge, beta = np.r_[np.full(size, _RIDGE), 1 / _RIDGE], prior_mean.copy()
    for _ in range(_NEWTON_STEPS):
        p = _expit((beta[:, None] @ design)[:, 0])
        information = design * (weights * p * (1 - p))[:, None] @ design.mT + np.diag(ridge)
        score = design @ (weights * (outcomes - p))[..., None] - (ridge * (beta - prior_mean))[..., None]
        step = np.linalg.solve(information, score)[..., 0]
        beta += step / np.maximum(1.0, np.abs(step).max(axis=1, keepdims=True) / _MAX_NEWTON_STEP)
        if np.abs(step).max() < _CONVERGED:
            break
    return beta[:, 0] - (beta[:, 1:] * centres[..., 0]).sum(axis=1), beta[:, 1:]
