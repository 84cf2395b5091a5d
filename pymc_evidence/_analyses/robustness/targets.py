"""What is computed for each variant: a model's log marginal likelihood, or a hypothesis's log Bayes factor.

Either is a *target*. Its variants go to the batch integrator together. One that fails there is reweighted
from the fit, as in `prior_sensitivity`, and one that fails that too is sampled by the fallback sampler.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_evidence._analyses.datasets.hypothesis_studies import log_posterior_odds
from pymc_evidence._analyses.datasets.scoring import Options, failure
from pymc_evidence._analyses.families.reweighting import (
    ReweightingSource,
    reweighted_draws,
    source_from,
    with_gradients,
)
from pymc_evidence._analyses.hypotheses.factors.tester import HypothesisTester
from pymc_evidence._analyses.hypotheses.factors.verdicts import (
    Tested,
    judge_with,
    plan_for,
    ratio,
    read_hypotheses,
    shared_findings,
)
from pymc_evidence._analyses.hypotheses.language.quantities import Quantities
from pymc_evidence._analyses.robustness.draws import PosteriorDraws, restricted_posterior, whole_posterior
from pymc_evidence._analyses.robustness.variants import AdjustableModel, Variant
from pymc_evidence._core.arrays import Array
from pymc_evidence._core.findings import Estimate
from pymc_evidence._inference.diagnostics import limits
from pymc_evidence._inference.diagnostics.verdict import Verdict, is_reliable, judge
from pymc_evidence._inference.proposals.choice import cross_fit
from pymc_evidence._model.observations.pointwise import PointwiseLikelihood
from pymc_evidence._pipeline.coverage_check import check_coverage
from pymc_evidence._pipeline.estimation import estimate_from
from pymc_evidence._pipeline.evidence import Outcome, findings_of
from pymc_evidence._pipeline.integral import own_reading
from pymc_evidence._pipeline.methods import METHODS, Settings
from pymc_evidence._pipeline.problem import Problem
from pymc_evidence._pipeline.stages import CheckedDraws, Plan, posterior_of

BATCH, REWEIGHTED, SAMPLED, SMOOTHED = "importance", "reweighted", "sampled", "psis"
_FROM_ROUGH_DRAWS = Plan(hint=True, retry=True)


class Cell(NamedTuple):
    """A target's value in one variant, its standard error, its method, and any reason not to trust it."""

    value: float = np.nan
    mcse: float = np.nan
    method: str | None = None
    doubt: str | None = None

    @classmethod
    def of(cls, verdict: Verdict, method: str) -> "Cell":
        """Take them from a verdict."""
        doubts = (str(warning) for warning in verdict.findings.warnings if not is_reliable([warning]))
        return cls(verdict.value, verdict.mcse, method, next(doubts, None))


class Target(ABC):
    """Holds the `base` value, from a model and its checked `draws`.

    `options` are those that name variables.
    """

    def __init__(self, problem: Problem, draws: CheckedDraws | None, base: Cell, options: Options) -> None:
        self.problem, self.base, self._draws, self._options = problem, base, draws, options
        self.whole = whole_posterior(problem, draws)
        self._sources: dict[Variant, ReweightingSource | None] = {}

    @abstractmethod
    def posteriors(self) -> list[tuple[int, PosteriorDraws]]:
        """Return the posteriors whose log marginal likelihoods it is the sum of, each with its sign."""

    @abstractmethod
    def _in_batch(self, variants: Sequence[Variant]) -> dict[Variant, Cell]:
        """Return what the batch integrator can give."""

    @abstractmethod
    def _alone(self, problem: Problem, variant: Variant) -> Cell:
        """Compute one variant, which has been read as a problem."""

    def adjust(self, powers: Mapping[str, int], likelihood: PointwiseLikelihood, units: Array | None) -> None:
        """Make the copy of the model, in which some priors can be widened and some `units` left out."""
        by_variable = {}
        if units is not None:
            ends = np.cumsum([one.count for one in likelihood.variables])
            parts = zip(likelihood.variables, np.split(units, ends[:-1]), strict=True)
            by_variable = {one.rv.name: own.reshape(one.shape) for one, own in parts}
        self.widenable = set(powers)
        self.copy = AdjustableModel(self.problem, powers, by_variable, self._options)

    def together(self, variants: Sequence[Variant]) -> dict[Variant, Cell]:
        """Integrate variants in one batch.

        The model itself is a member too, and has to get its known value.
        """
        found = self._in_batch([Variant(), *variants]) if variants else {}
        if (own := found.pop(Variant(), None)) is None:
            return {}
        slack = limits.MAX_BRIDGE_GAP * np.hypot(own.mcse, self.base.mcse)
        return found if abs(own.value - self.base.value) <= slack else {}

    def alone(self, variant: Variant) -> Cell:
        """Compute one variant, or say why it has no value."""
        try:
            return self._alone(self.copy.problem(variant), variant)
        except Exception as error:
            return Cell(doubt=failure(error).error)

    def _integral(self, problem: Problem, variant: Variant, plan: Plan) -> tuple[Estimate, CheckedDraws, str]:
        """Return a variant's log integral, its draws, and the method."""
        if (source := self._nearest_source(variant)) and (found := reweighted_draws(problem, source)):
            estimate, draws, self._sources[variant] = found
            return estimate, draws, REWEIGHTED
        x = self.whole.flat
        density = problem.space.density(x[[0, -1]], problem.budget, problem.options)
        if not len(possible := x[np.isfinite(density.logp(x))]):
            raise ValueError("Its density is zero at every draw of the fit.")
        reading = own_reading(problem.space, density, np.resize(possible, x.shape), len(self.whole.x))
        draws = check_coverage(problem, CheckedDraws(posterior_of(problem, reading, plan)), _FROM_ROUGH_DRAWS)
        estimate, draws = estimate_from(problem, draws, _FROM_ROUGH_DRAWS, METHODS["bridge"], Settings())
        return estimate, draws, SAMPLED

    def _nearest_source(self, variant: Variant) -> ReweightingSource | None:
        """Return the reweighted width of the same prior that is nearest, or else the fit."""
        if not self._sources:
            draws = self._draws
            assert draws is not None
            density, sample = draws.posterior.density, draws.posterior.sample
            fit = draws.fit or cross_fit(density, sample, "auto", self.problem.rng)
            self._sources[Variant()] = source_from(replace(draws, fit=fit), self.base.mcse)
        alike = [Variant(), *(one for one in self._sources if one.widened and one.widened == variant.widened)]
        return self._sources[min(alike, key=lambda one: abs(np.log(one.width / variant.width)))]


class ModelTarget(Target):
    """The log marginal likelihood of a model."""

    def __init__(self, problem: Problem, outcome: Outcome, options: Options) -> None:
        super().__init__(
            problem, outcome.draws, Cell(outcome.evidence.log_evidence, outcome.evidence.mcse), options
        )

    def posteriors(self) -> list[tuple[int, PosteriorDraws]]:
        """Return the model's own."""
        return [(1, self.whole)]

    def _in_batch(self, variants: Sequence[Variant]) -> dict[Variant, Cell]:
        scores = self.copy.scorer(len(variants)).together(
            list(map(self.copy.data, variants)), self.problem.rng
        )
        return {
            variants[k]: Cell(one.value, one.mcse, BATCH) for k, one in scores.items() if one.doubt is None
        }

    def _alone(self, problem: Problem, variant: Variant) -> Cell:
        estimate, draws, method = self._integral(problem, variant, Plan(reparameterise=True))
        return Cell.of(
            judge(estimate, findings_of(problem, draws), problem.budget, problem.space.dim), method
        )


class HypothesisTarget(Target):
    """The log Bayes factor of one hypothesis against another."""

    def __init__(
        self, problem: Problem, tested: Tested, texts: Sequence[str], base: Cell, options: Options
    ) -> None:
        super().__init__(problem, tested.tester.draws, base, options)
        self._tested, self._texts = tested, texts

    def posteriors(self) -> list[tuple[int, PosteriorDraws]]:
        """Return that under each hypothesis."""
        sampled_mass = self._tested.tester.sampled_mass
        return [
            (sign, restricted_posterior(sampled_mass(one)) if one.constraints else self.whole)
            for sign, one in zip((1, -1), self._tested.hypotheses, strict=True)
        ]

    def _in_batch(self, variants: Sequence[Variant]) -> dict[Variant, Cell]:
        # Only the variants that keep the prior keep the hypotheses' prior masses.
        if len(variants := [one for one in variants if one.widened is None]) < 2:
            return {}
        problem, scorer, verdicts = (
            self.copy.problem(Variant()),
            self.copy.scorer(len(variants)),
            self._tested.verdicts,
        )
        parsed = read_hypotheses(quantities := Quantities(problem), self._texts)
        values, errors = log_posterior_odds(
            problem,
            quantities,
            [parsed[text] for text in self._texts],
            problem.prior.starts(np.empty((0, problem.space.dim)), problem.rng),
            scorer,
            list(map(self.copy.data, variants)),
            scorer.effort,
            problem.rng,
        )
        values = values - np.subtract(
            *(one.findings.diagnostics.get("log_prior_mass", 0.0) for one in verdicts)
        )
        prior_errors = [one.findings.diagnostics["error_budget"].get("prior_mass", 0.0) for one in verdicts]
        errors = np.hypot(errors, np.hypot(*prior_errors))
        return {variants[k]: Cell(values[k], errors[k], BATCH) for k in np.flatnonzero(np.isfinite(values))}

    def _alone(self, problem: Problem, variant: Variant) -> Cell:
        parsed = read_hypotheses(quantities := Quantities(problem), self._texts)
        plan = plan_for(quantities, parsed.values())
        whole, draws, method = self._integral(problem, variant, plan)
        draws = with_gradients(problem, draws) if method == REWEIGHTED else draws
        tester = HypothesisTester(problem, quantities, draws, plan, whole)
        verdicts = judge_with(problem, tester, parsed, self._texts).verdicts
        labels = self._texts[0], self._texts[1]
        return Cell.of(ratio(problem, labels, verdicts, shared_findings(problem, tester), None), method)
