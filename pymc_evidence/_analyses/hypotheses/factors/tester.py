"""The marginal likelihood of a model under a hypothesis H about its parameters.

H stands for the fitted, *encompassing* model with its prior conditioned on H. Its Bayes factor against that
model is

    P(g > 0 | y) / P(g > 0)     for inequalities: the encompassing-prior ratio
    p(g = 0 | y) / p(g = 0)     for equalities: the Savage-Dickey density ratio

and a hypothesis with both kinds takes the density of the equalities jointly with the event. So

    Z_H = integral over H of likelihood * prior / integral over H of prior

The usual estimators count posterior draws in H, or smooth them with a kernel, and fail in a tail. Here both
integrals are computed over H itself.

The conditional prior of an equality depends on how the set is approached (the Borel-Kolmogorov paradox). It
is taken as the limit of |g| < e, for g as the user wrote it.

References
----------
Dickey (1971). The weighted likelihood ratio, linear hypotheses on normal location parameters. Annals of
    Mathematical Statistics 42.
Verdinelli and Wasserman (1995). Computing Bayes factors using a generalization of the Savage-Dickey density
    ratio. JASA 90.
Klugkist, Kato and Hoijtink (2005). Bayesian model selection using encompassing priors. Statistica Neerlandica
    59.
Marin and Robert (2010b). On resolving the Savage-Dickey paradox. Electronic Journal of Statistics 4.
"""

from collections.abc import Callable
from functools import cache, cached_property, partial

import numpy as np
from scipy import special

from pymc_evidence._analyses.hypotheses.constraints.ambient import AmbientDensity, Encompassing
from pymc_evidence._analyses.hypotheses.constraints.boundaries import (
    MassNearBoundary,
    NoLimitError,
    limit_at_boundary,
)
from pymc_evidence._analyses.hypotheses.constraints.regions import regions_of
from pymc_evidence._analyses.hypotheses.factors.encompassing_prior import EncompassingPrior
from pymc_evidence._analyses.hypotheses.factors.masses import Mass, integrate
from pymc_evidence._analyses.hypotheses.language.hypothesis import FALSE, TRUE, Hypothesis, Values, complement
from pymc_evidence._analyses.hypotheses.language.quantities import Quantities
from pymc_evidence._analyses.hypotheses.tables.batched import batched_masses
from pymc_evidence._analyses.hypotheses.tables.contrasts import Contrast, find_contrasts
from pymc_evidence._core.arrays import Array
from pymc_evidence._core.findings import ErrorKind, ErrorPart, Estimate, Findings
from pymc_evidence._core.provenance import Provenance
from pymc_evidence._core.statistics import ess_mean
from pymc_evidence._inference.diagnostics import limits
from pymc_evidence._inference.diagnostics.estimates import check_estimate
from pymc_evidence._inference.diagnostics.verdict import Verdict, total_error
from pymc_evidence._model.priors.description import describe_priors
from pymc_evidence._pipeline.estimation import estimate_from
from pymc_evidence._pipeline.methods import METHODS, Settings
from pymc_evidence._pipeline.problem import Problem
from pymc_evidence._pipeline.stages import CheckedDraws, Plan
from pymc_evidence._warnings import prefixed
from pymc_evidence.report.factor import Probabilities
from pymc_evidence.report.methods import draws_of

_SMALL_SHARE, _LARGE_SHARE = np.log(0.05), np.log(0.9)
_HINTS, _POINTS = 500, 4000  # of the draws
_PLOTTED = 10**6  # numbers


class HypothesisTester:
    """Computes Z_H for hypotheses about one fit. `whole` is the encompassing log integral, if known."""

    def __init__(
        self,
        problem: Problem,
        quantities: Quantities,
        draws: CheckedDraws,
        plan: Plan,
        whole: Estimate | None = None,
        notes: tuple[str, ...] = (),
    ) -> None:
        self.notes = notes  # on the hypotheses' quantities
        self._problem, self._plan, self.draws, posterior = problem, plan, draws, draws.posterior
        self._hints, self._known = posterior.thinned_points(_HINTS), whole
        self._encompassing = Encompassing(
            quantities=quantities,
            space=problem.space,
            density=posterior.plain,
            points=posterior.thinned_points(_POINTS + 1),
            starts=problem.prior.starts(self._hints, problem.rng),
            work=posterior.fit_work,
            is_prior=False,
            is_rounded=posterior.sample.on_boundary is not None,
        )
        self._ambient = cache(partial(AmbientDensity, self._encompassing))
        self._masses: dict[Hypothesis, Mass] = {}
        self._sampled: dict[Hypothesis, Callable[[], Mass]] = {}  # for the masses that came without draws
        self._counted: dict[Hypothesis, tuple[float, float]] = {}  # a probability, and its relative error
        self._contrasts: dict[Hypothesis, Contrast] = {}
        self._batched: dict[Hypothesis, Estimate] = {}

    def encompassing_prior(self, hypotheses: list[Hypothesis]) -> EncompassingPrior:
        """Return the part of the prior that some hypotheses depend on."""
        return EncompassingPrior(
            self._problem, self._encompassing.quantities, hypotheses, self._encompassing.density, self._hints
        )

    def integrate_contrasts(self, hypotheses: list[Hypothesis], target: float) -> None:
        """Integrate those of some hypotheses that are contrasts, in one batch and to a `target` error."""
        self._contrasts = find_contrasts(self._encompassing, hypotheses)
        if self._contrasts and not check_estimate(whole := self._whole.estimate):
            self._batched = batched_masses(
                self.draws.posterior,
                whole,
                self._encompassing.starts,
                self._contrasts,
                target,
                self._problem.rng,
            )

    def values(self, hypothesis: Hypothesis) -> Values:
        """Return a hypothesis's quantities at draws of the posterior, for a plot."""
        step = 1 + len(self._encompassing.points) * sum(c.size for c in hypothesis.constraints) // _PLOTTED
        return self._encompassing.quantities.reader(hypothesis.constraints, self._encompassing.space)(
            self._encompassing.points[::step]
        )

    @cached_property
    def integral(self) -> Estimate:
        """The log integral of the whole posterior."""
        if self._known is not None:
            return self._known
        estimate, self.draws = estimate_from(
            self._problem, self.draws, self._plan, METHODS["bridge"], Settings()
        )
        return estimate

    @cached_property
    def _whole(self) -> Mass:
        estimate = self.integral
        own = {"own_draws": 1} if self.draws.is_fallback else {}
        findings = Findings(errors=self.draws.findings.errors, diagnostics=own)
        return Mass(estimate.shifted(-self.draws.posterior.log_symmetry_factor), findings)

    def log_evidence(
        self, hypothesis: Hypothesis, encompassing: EncompassingPrior | None
    ) -> tuple[Estimate, Findings]:
        """Return log Z_H, up to constants that all hypotheses share."""
        if not hypothesis.constraints:
            return self._whole.estimate, self._whole.findings
        assert encompassing is not None
        contrast = self._contrasts.get(hypothesis)
        # A finite mass by quadrature shows that there is nothing to reduce, and no limit to approach.
        prior = encompassing.of_contrast(contrast) if contrast else None
        reduced = hypothesis if prior else encompassing.reduce(hypothesis)
        cases = [reduced] if prior else encompassing.cases(reduced)
        infinite = _where_infinite(reduced, cases)
        prior = prior or encompassing.mass(cases)
        try:
            prior, posterior, findings = self._both_masses(hypothesis, cases, encompassing, prior)
        except NoLimitError as error:
            raise ValueError(f"{infinite} {error}".lstrip()) from None
        posterior = self._masses[hypothesis] = self._counted_if_likely(hypothesis, posterior)
        doubts = [*prior.findings.warnings, *check_estimate(prior.estimate, own_draws=True)]
        prior_findings = Findings(
            warnings=prefixed("For its prior probability", doubts),
            notes=(f"{infinite} The Bayes factor is the limit there.",) if infinite else (),
            errors=(ErrorPart(ErrorKind.PRIOR_MASS, total_error(prior.estimate, prior.findings)),),
            diagnostics={"log_prior_mass": np.inf if infinite else prior.estimate.value, "own_draws": 1},
        )
        log_ratio = posterior.estimate.shifted(-prior.estimate.value)
        return log_ratio, posterior.findings + findings + prior_findings

    def _counted_if_likely(self, hypothesis: Hypothesis, mass: Mass) -> Mass:
        """Take a nearly certain hypothesis's mass from its proportion of the draws, if that is more precise.

        A ratio of two integrals has the same error however near one it is, and may even pass one.
        """
        if (
            hypothesis.equalities
            or not mass.estimate.value - (whole := self._whole).estimate.value > _LARGE_SHARE
        ):
            return mass
        ambient = self._encompassing
        holds = hypothesis.truth(
            ambient.quantities.reader(hypothesis.constraints, ambient.space)(ambient.points)
        )
        if not (np.isin(holds, [TRUE, FALSE]).all() and (holds := (holds == TRUE).astype(float)).any()):
            return mass
        # One more draw might have failed it, so the error is not zero where all hold.
        effective = min(ess_mean(holds[None]), len(holds))
        error = np.sqrt(holds.var() / effective + effective**-2.0) / holds.mean()
        counted, integrated = np.log(holds.mean()), mass.estimate.value - whole.estimate.value
        other_error = np.hypot(
            total_error(mass.estimate, mass.findings), total_error(whole.estimate, whole.findings)
        )
        if error > other_error or abs(counted - integrated) > limits.MAX_BRIDGE_GAP * np.hypot(
            error, other_error
        ):
            return mass
        self._counted[hypothesis] = float(holds.mean()), float(error)
        findings = whole.findings + Findings(errors=(ErrorPart(ErrorKind.POSTERIOR_DRAWS, error),))
        return Mass(whole.estimate.shifted(counted), findings, mass.regions)

    def sampled_mass(self, hypothesis: Hypothesis) -> Mass:
        """Return the posterior mass of a hypothesis that has been estimated, with draws of its regions."""
        return self._sampled[hypothesis]() if hypothesis in self._sampled else self._masses[hypothesis]

    def probabilities(self, hypothesis: Hypothesis, verdict: Verdict) -> Probabilities:
        """Return an inequality's prior and posterior probability, given the verdict on its log Z_H."""
        own, opposite = self._masses[hypothesis], self._masses.get(complement([hypothesis]))
        other = opposite or self._whole
        log_ratio = own.estimate.value - other.estimate.value
        error = np.hypot(total_error(own.estimate, own.findings), total_error(other.estimate, other.findings))
        if opposite:
            posterior, error = special.expit(log_ratio), error * special.expit(-log_ratio)
        else:
            posterior, error = self._counted.get(hypothesis, (min(1.0, np.exp(log_ratio)), error))
        prior = np.exp(verdict.findings.diagnostics["log_prior_mass"])
        return Probabilities(float(prior), float(posterior), float(posterior * error))

    def provenance(self, hypotheses: list[Hypothesis]) -> Provenance:
        """Describe the priors that some hypotheses are about, and how they were integrated."""
        tested = [one for one in hypotheses if one.constraints]
        variables = self._encompassing.quantities.behind([c for one in tested for c in one.constraints])
        methods = ["equality" if one.equalities else "inequality" for one in tested]
        methods += ["batch" if one in self._batched else "bridge" for one in hypotheses]
        methods += [draws_of(self.draws.findings.diagnostics)]
        methods += ["fallback" for one in tested if one in self._masses and one not in self._batched]
        return describe_priors(self._problem.space, [v.name for v in variables]).with_methods(methods)

    def _both_masses(
        self, hypothesis: Hypothesis, cases: list[Hypothesis], encompassing: EncompassingPrior, prior: Mass
    ) -> tuple[Mass, Mass, Findings]:
        is_batched = hypothesis in self._batched and not cases[0].approached
        if shortcut := Mass(self._batched[hypothesis]) if is_batched else self._rest_of_whole(hypothesis):
            self._sampled[hypothesis] = partial(self._by_sampling, cases, encompassing, prior)
            return prior, shortcut, Findings()
        posterior = self._by_sampling(cases, encompassing, prior)
        if not cases[0].approached:
            return prior, posterior, Findings()
        below = MassNearBoundary(
            [encompassing.ambient(case) for case in cases], prior, encompassing.normaliser
        )
        above = MassNearBoundary([self._ambient(case) for case in cases], posterior)
        return limit_at_boundary(cases, below, above, self._problem.rng)

    def _by_sampling(self, cases: list[Hypothesis], encompassing: EncompassingPrior, prior: Mass) -> Mass:
        """Sample and integrate the posterior in each region of some cases."""
        rng, ambients = self._problem.rng, map(self._ambient, cases)
        regions = [region for ambient in ambients for region in regions_of(ambient, ambient.hypothesis)]
        further = self._with_prior_points(prior, encompassing.columns)
        initial_points = [
            region.initial_points(rng, None if further is None else region.ambient.adopt(further))
            for region in regions
        ]
        if (posterior := integrate(regions, initial_points, rng)) is None:
            raise ValueError(
                "The data are impossible, or their density is too small for floating point, at every point "
                "found where it holds. Its Bayes factor is as good as zero, unless the model divides "
                "by zero there and has a limit. Then write the model at that limit, and use `bayes_factor`."
            )
        return posterior

    def _with_prior_points(self, prior: Mass, columns: Array) -> Array | None:
        """Return draws of the posterior, with the prior's variables taken from where the hypothesis holds."""
        if not prior.regions:
            return None
        inside = np.concatenate([region.model_points for region in prior.regions])
        x = np.resize(self._encompassing.points, (len(inside), self._encompassing.space.dim))
        x[:, columns] = inside
        return x

    def _rest_of_whole(self, hypothesis: Hypothesis) -> Mass | None:
        """Subtract a small region from the whole, which is far cheaper than integrating its complement."""
        if (
            hypothesis.conditions
            or len(hypothesis.excluded) != 1
            or hypothesis.excluded[0] not in self._masses
        ):
            return None
        inner, whole = self._masses[hypothesis.excluded[0]], self._whole
        if not (share := inner.estimate.value - whole.estimate.value) < _SMALL_SHARE:
            return None
        error = ErrorPart(ErrorKind.PROPOSAL_DRAWS, np.exp(share) * inner.estimate.mcse)
        return Mass(
            whole.estimate.shifted(np.log1p(-np.exp(share))), whole.findings + Findings(errors=(error,))
        )


def _where_infinite(hypothesis: Hypothesis, cases: list[Hypothesis]) -> str:
    """Name the limits that the cases add to a hypothesis, if they add any."""
    places = dict.fromkeys(" & ".join(map(str, c.equalities[len(hypothesis.equalities) :])) for c in cases)
    return f"Its prior density is infinite, and piles up where {' or '.join(places)}." if any(places) else ""
