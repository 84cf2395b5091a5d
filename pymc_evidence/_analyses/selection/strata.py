"""Sum over more submodels than can be enumerated, by stratified importance sampling among them.

For submodels m_i drawn from a proposal g, each with an unbiased estimate Z_i of its marginal likelihood, the
posterior mass of a set S is estimated by

    sum_i [m_i in S] w_i / n,    with w_i = Z_i prior(m_i) / g(m_i).

The number of draws is Poisson with the mean n. So each draw is an independent row, and the variance of the
sum is that of the squares of its terms.

A set that is too rare to turn up by itself, such as the submodels without a strong term, gets a *stratum*
with a proposal of its own. The *main* stratum holds the rest. Each submodel counts once: in the enumeration
if it is there, and else in the rarest stratum that holds it.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress

import numpy as np

from pymc_evidence._analyses.selection.binary_smc import allowed_draws, binary_smc, softening_power
from pymc_evidence._analyses.selection.logistic_proposal import LogisticProposal
from pymc_evidence._analyses.selection.model_reduction import ModelReduction, PriorOnly
from pymc_evidence._analyses.selection.model_space import (
    ModelSpace,
    SubmodelSet,
    distinct,
    keys_of,
    membership,
)
from pymc_evidence._analyses.selection.set_masses import SetMasses, compared_sets
from pymc_evidence._core.arrays import Array
from pymc_evidence._core.budget import Report
from pymc_evidence._core.weights import kish_ess, log_mean_exp, systematic_resample
from pymc_evidence._inference.diagnostics import limits

ReductionAt = Callable[[Array, SubmodelSet], ModelReduction | PriorOnly]

_PARTICLES, _PILOT = 400, 3000  # of the main stratum. A rare one has half as many.
_REFITS, _GOOD_RELATIVE_ESS = 3, 0.35  # of a proposal, until its pilot has this
_FEW_TERMS, _MAX_SPARSE_PROBABILITY = 4, 0.25  # in the submodels from which the second run starts
_LOOSE_FLOOR = 0.1  # the least probability of each choice, where a rare stratum's particles start
# Shares below which the main stratum says too little of a set. One that lacks a term needs enough of the mass
# for dozens of the particles to show what takes that term's place. Any other needs only some of the draws.
_MIN_MASS_SHARE, _MIN_DRAW_SHARE = 0.05, 0.002
_MAX_TRAINING_ESS = 5000
# The share of the draws that is allowed once the errors are acceptable. One large weight could use them all.
_POLISHING = 0.15
_MIN_GROWTH = 1 / 20  # of a stratum's draws, that is worth another round
_EXPANDED_SHARE = 8  # one in so many of the best submodels has its neighbours tried
_CHUNK = 10_000  # submodels


@dataclass(eq=False)
class Stratum:
    """The submodels of a set that no rarer stratum has, and the weighted draws of them so far."""

    models: ModelSpace
    reduction: ModelReduction | PriorOnly
    proposal: LogisticProposal
    particles: Array  # of SMC, which follow the approximate posterior over the set
    main_proposal: LogisticProposal | None = None  # None for the main stratum itself
    substitutes: Array | bool = False  # which terms stand in for each other
    rarer: Sequence[SubmodelSet] = ()
    enumerated: frozenset[bytes] = frozenset()
    expected_draws: float = 0.0  # n
    log_doubt_ratio: float = -np.inf  # the mass that may be wrong, over the mass that the draws show
    masks: Array = field(init=False)
    log_weights: Array = field(init=False)
    log_factors: Array = field(init=False)  # of prior(m) / g(m), under the proposal that each was drawn from
    approximate_log_total: float = field(init=False)  # the mass of the whole set, by Laplace's approximation

    def approximate_log_mass(self, masks: Array) -> Array:
        """Return Laplace's approximation of the unnormalised log posterior probabilities."""
        log_mass = self.models.log_prior(masks)
        allowed = np.isfinite(log_mass)
        log_mass[allowed] += self.reduction.approximate(masks[allowed])
        return log_mass

    @property
    def best_particle(self) -> Array:
        """The most probable of them."""
        return self.particles[self.approximate_log_mass(self.particles).argmax()]

    @property
    def log_mass(self) -> float:
        """The log of the mass that the draws show."""
        return float(np.logaddexp.reduce(self.log_weights) - np.log(self.expected_draws))

    def _owns(self, masks: Array) -> Array:
        owned = np.array([key not in self.enumerated for key in keys_of(masks)], bool)
        return owned & ~membership(self.rarer, masks).any(axis=1) if self.rarer else owned

    def exclude(self, rarer: Sequence[SubmodelSet], enumerated: Array) -> None:
        """Give up the submodels that others account for."""
        self.rarer, self.enumerated = rarer, frozenset(keys_of(enumerated))
        self.log_weights[~self._owns(self.masks)] = -np.inf

    def extend(self, expected: float, rng: np.random.Generator) -> None:
        """Draw about so many more submodels."""
        is_first, masks = not self.expected_draws, self.proposal.draw(rng.poisson(expected), rng)
        if is_first:
            some = masks[: len(self.particles)]
            self.approximate_log_total = log_mean_exp(
                self.approximate_log_mass(some) - self.proposal.logpmf(some)
            )
        log_factors = self.models.log_prior(masks) - self.proposal.logpmf(masks)
        rows, log_weights = self._owns(masks) & np.isfinite(log_factors), np.full(len(masks), -np.inf)
        log_weights[rows] = self.reduction.estimate(masks[rows], 0, rng)[0] + log_factors[rows]

        self.masks = masks if is_first else np.r_[self.masks, masks]
        self.log_weights = log_weights if is_first else np.r_[self.log_weights, log_weights]
        self.log_factors = log_factors if is_first else np.r_[self.log_factors, log_factors]
        self.expected_draws += expected

    def fit_proposal(self, masks: Array) -> None:
        """Fit the proposal to equally weighted submodels, of which about half are repeats."""
        self.proposal = LogisticProposal.fit(
            self.models, self.proposal.within, masks, len(masks) / 2, self.substitutes, self.main_proposal
        )

    def refit(self, rng: np.random.Generator) -> None:
        """Fit the proposal to the particles and the resampled draws. Earlier draws keep their weights."""
        tempered = softening_power(self.log_weights, len(self.particles) / 2) * self.log_weights
        if ess := min(kish_ess(tempered), _MAX_TRAINING_ESS):
            resampled = self.masks[systematic_resample(tempered, 2 * int(ess), rng)]
            self.fit_proposal(np.r_[resampled, self.particles])

    def adapt(self, pilot: int, rng: np.random.Generator) -> None:
        """Refit the proposal to pilots while that is needed, and keep the last pilot."""
        for _ in range(_REFITS):
            self.extend(pilot, rng)
            if not 0 < kish_ess(self.log_weights) < _GOOD_RELATIVE_ESS * pilot:
                return
            self.refit(rng)
            self.expected_draws = 0
        self.extend(pilot, rng)

    def masses(self, sets: Sequence[SubmodelSet]) -> SetMasses:
        """Return what the stratum gives to each set."""
        log_terms = self.log_weights - np.log(self.expected_draws)
        drawn = SetMasses.of(membership(sets, self.masks), log_terms, 1.0, log_terms + self.log_doubt_ratio)
        return drawn + self._unreached(sets)

    def _unreached(self, sets: Sequence[SubmodelSet]) -> SetMasses:
        """Put in doubt the mass of the particles that stand where the proposal comes too seldom.

        That is where one draw would have more than a third of the whole weight.
        """
        log_ratios = self.approximate_log_mass(self.particles) - self.proposal.logpmf(self.particles)
        max_log_ratio = self.approximate_log_total + np.log(self.expected_draws / limits.RULE_OF_THREE)
        is_unreached = self._owns(self.particles) & (log_ratios > max_log_ratio)
        log_mass_each = max(self.approximate_log_total, self.log_mass) - np.log(len(self.particles))
        no_mass = np.full(len(self.particles), -np.inf)
        return SetMasses.of(
            membership(sets, self.particles), no_mass, 1.0, np.where(is_unreached, log_mass_each, -np.inf)
        )


def _new_stratum(
    models: ModelSpace,
    reduction_at: ReductionAt,
    starts: Sequence[LogisticProposal],
    reference: Array,
    main_proposal: LogisticProposal | None,
    rng: np.random.Generator,
) -> Stratum | None:
    """Run SMC from each start, and fit a proposal to all runs. The reference is the best submodel so far.

    There is no stratum if the prior allows no submodel that can be found in its set.
    """
    within, size = starts[0].within, 0.5 if main_proposal else 1.0
    stratum = Stratum(models, reduction_at(reference, within), starts[0], reference[None], main_proposal)
    runs = []
    for start, masks in _allowed_starts(starts, int(size * _PARTICLES), rng):
        particles, substitutes = binary_smc(start, masks, stratum.approximate_log_mass, rng)
        runs.append(particles)
        stratum.particles = np.concatenate(runs)
        stratum.substitutes = stratum.substitutes | substitutes
        stratum.reduction = reduction_at(stratum.best_particle, within)
    if not runs:
        return None
    stratum.fit_proposal(stratum.particles)
    stratum.adapt(int(size * _PILOT), rng)
    return stratum


def _allowed_starts(
    starts: Sequence[LogisticProposal], count: int, rng: np.random.Generator
) -> Iterator[tuple[LogisticProposal, Array]]:
    """Yield each start with its particles.

    A prior that excludes submodels may leave only the least or the most.
    """
    models, within = starts[0].models, starts[0].within
    ends = np.array([1, len(models.free) - 1]) / len(models.free) if models.prior.function else []
    for start in [*starts, *(LogisticProposal.independent(models, within, p) for p in ends)]:
        if len(masks := allowed_draws(start, count, rng)):
            yield start, masks


def main_stratum(models: ModelSpace, reduction_at: ReductionAt, rng: np.random.Generator) -> Stratum:
    """Find the bulk of the mass twice: from submodels with half the terms, and from those with a few."""
    probabilities = 0.5, min(_MAX_SPARSE_PROBABILITY, _FEW_TERMS / len(models.free))
    starts = [LogisticProposal.independent(models, models.everything, p) for p in probabilities]
    if (
        main := _new_stratum(models, reduction_at, starts, np.ones(len(models.names), bool), None, rng)
    ) is None:
        raise ValueError(
            "`model_prior` gave no weight to any of the thousands of submodels that were tried. To fit a few "
            "chosen ones, use `fit_models`."
        )
    return main


def rare_strata(
    main: Stratum, reduction_at: ReductionAt, report: Report, rng: np.random.Generator
) -> list[Stratum]:
    """Make a stratum for each set of which the main one says too little, the rarest first."""
    models, sets = main.models, compared_sets(main.models)
    main.refit(rng)
    masses = main.masses(sets)
    # Without a strong term others take its place, which the main proposal knows nothing of.
    lacks_a_term = np.array([one.forbidden.any() for one in sets])
    lacks_strong_term = lacks_a_term & (masses.log_mass - masses.log_total < np.log(_MIN_MASS_SHARE))
    is_seldom_drawn = membership(sets, main.masks).mean(axis=0) < _MIN_DRAW_SHARE
    is_rare = lacks_strong_term | is_seldom_drawn | (masses.errors > 2 * limits.MAX_MCSE)
    rare_sets = {(*one.required, *one.forbidden): one for one in compress(sets[:-1], is_rare)}

    strata: list[Stratum] = []
    for within in rare_sets.values():
        report("Sampling rare submodels", len(strata) / len(rare_sets))
        start = replace(main.proposal, within=within, floor=_LOOSE_FLOOR)
        reference = within.nearest(main.best_particle)
        if stratum := _new_stratum(models, reduction_at, [start], reference, main.proposal, rng):
            strata.append(stratum)
    return sorted(strata, key=lambda stratum: stratum.log_mass)


def best_submodels(stratum: Stratum, count: int, rounds: int) -> Array:
    """Return the most probable submodels, from the particles and some `rounds` of their neighbours."""

    def best(masks: Array, count: int) -> Array:
        return masks[np.argsort(-stratum.approximate_log_mass(masks), kind="stable")[:count]]

    masks, within = distinct(stratum.particles)[0], stratum.proposal.within
    flips = np.eye(masks.shape[1], dtype=bool)[~(within.required | within.forbidden)]
    for _ in range(rounds):
        neighbours = (best(masks, 1 + count // _EXPANDED_SHARE)[:, None] ^ flips).reshape(-1, masks.shape[1])
        masks = distinct(np.r_[masks, neighbours[stratum.models.allows(neighbours)]])[0]
    return best(masks, count)


def make_disjoint(strata: Sequence[Stratum], enumerated: Array) -> None:
    """Give each submodel to the enumeration if it is there, and else to the first stratum that holds it."""
    for k, stratum in enumerate(strata):
        stratum.exclude([earlier.proposal.within for earlier in strata[:k]], enumerated)


def draw_to_target(
    strata: Sequence[Stratum],
    enumerated: SetMasses,
    target: float,
    max_draws: float,
    report: Report,
    rng: np.random.Generator,
) -> SetMasses:
    """Draw by Neyman's allocation until the errors meet a target, and return the strata's masses."""
    sets, spent = compared_sets(strata[0].models), 0.0
    while True:
        parts = [stratum.masses(sets) for stratum in strata]
        sampled = sum(parts[1:], parts[0])
        masses = sampled + enumerated
        sizes = np.array([stratum.expected_draws for stratum in strata])
        log_sds = (np.array([part.log_variance for part in parts]) + np.log(sizes)[:, None]) / 2
        lacking = (masses.allocate(log_sds, target) - sizes).clip(0)
        left = max_draws * (_POLISHING if masses.is_acceptable(target) else 1) - spent
        # A pilot's variance is rough, so no stratum more than doubles before it is looked at again.
        more = np.minimum(lacking * min(1, left / (lacking.sum() + 1)), sizes)
        if not (more > _MIN_GROWTH * sizes).any():
            return sampled
        for stratum, count in zip(strata, more, strict=True):
            if count > stratum.expected_draws / 2:
                stratum.refit(rng)
            pieces = int(np.ceil(count / _CHUNK))
            for _ in range(pieces):
                stratum.extend(count / pieces, rng)
                spent += count / pieces
                report("Sampling submodels", spent / min(max_draws, spent + lacking.sum()))
