"""The prior mass of hypotheses: the denominator of their Bayes factors.

Only the variables that a hypothesis involves, and their ancestors, are integrated. The routes, in order of
preference, are quadrature for a linear contrast (`tables.marginals`), counting draws (`counting`), and
sampling the restricted prior (`masses`).

The prior density of an equality may be infinite, as that of b = 0 is under a horseshoe. The mass then piles
up at a singularity, such as a scale of zero, and the hypothesis is split into *cases*, one for each
singularity, whose Bayes factor is taken as a limit.
"""

from dataclasses import replace
from functools import cache, cached_property

import numpy as np

from pymc_evidence._analyses.hypotheses.constraints.ambient import AmbientDensity, Encompassing, thinned
from pymc_evidence._analyses.hypotheses.constraints.integrability import IntegrabilityCheck, Singularity
from pymc_evidence._analyses.hypotheses.constraints.reduction import (
    ImpossibleError,
    always_true,
    first_offsets,
    nowhere,
    reduce_equalities,
    without_ties,
)
from pymc_evidence._analyses.hypotheses.constraints.regions import ConstraintRegion, regions_of
from pymc_evidence._analyses.hypotheses.factors.counting import PriorDraws
from pymc_evidence._analyses.hypotheses.factors.masses import Mass, integrate
from pymc_evidence._analyses.hypotheses.language.hypothesis import (
    FALSE,
    Constraint,
    Expression,
    Hypothesis,
    Values,
    number,
)
from pymc_evidence._analyses.hypotheses.language.names import Reference
from pymc_evidence._analyses.hypotheses.language.quantities import Quantities
from pymc_evidence._analyses.hypotheses.tables.contrasts import Contrast
from pymc_evidence._analyses.hypotheses.tables.marginals import Marginals
from pymc_evidence._analyses.hypotheses.tables.scale_mixtures import ScaleMixtures
from pymc_evidence._core.arrays import Array, Density
from pymc_evidence._core.findings import Findings
from pymc_evidence._core.text import quoted
from pymc_evidence._core.weights import kish_ess, systematic_resample
from pymc_evidence._inference.mcmc.smc import differential_evolution_kernel, run_smc
from pymc_evidence._inference.mcmc.subset_simulation import MIN_SHARE, find_inside
from pymc_evidence._model.priors.catalogue import LKJ
from pymc_evidence._model.reading.distributions import is_a
from pymc_evidence._model.reading.formulas import default_formula
from pymc_evidence._model.reading.space import Space
from pymc_evidence._pipeline.prior_mass import prior_masses
from pymc_evidence._pipeline.problem import Problem

_ROUGH_MOVES = 8  # at each stage of the tempering behind a plot
_PLOTTED, _ENOUGH_TO_PLOT = 40_000, 500
_STARTS, _HINTS = 1024, 256  # among the points that stand for the prior
_MAX_LIMITS = 3  # quantities that may have to go to a limit at once
_SAME_PLACE = 1e-6  # of the way there, within which the limits of several lines are one
# Below this power, a hundred-millionth of an interval's width brings its Bayes factor under a hundred times
# nearer.
_SLOW_POWER = 0.25
_SAME_LIKELIHOOD = 1e-3  # in its log, which is below any error that we report
_LOGARITHMIC = (
    "Its prior density is infinite. The Bayes factor of an ever narrower interval tends to that of a "
    "stronger hypothesis, but only logarithmically, so the limit says nothing about any interval that you "
    'could mean. For a product, such as "a * b = 0", give its alternatives to `compare_hypotheses`: "a = 0", '
    '"b = 0" and "a = 0 & b = 0". Otherwise test an interval, such as "abs(b) < 0.01".'
)
_IN_UNITS_OF_SIGMA = (
    "Under the default priors, compare means with each other, and effects with each other or with zero. "
    "State "
    'a size in units of sigma, as in "mean(a=high) - mean(a=low) > 0.2 * sigma".'
)
_INFINITE = (
    "Its prior density is infinite, or rests on values beyond floating point, and no limit was found that "
    "the Bayes factor could be given as. Test a narrow interval instead, or use a prior that keeps off zero "
    "scales."
)


class EncompassingPrior:
    """The part of the prior that some hypotheses depend on. `hints` are draws of the `posterior`."""

    def __init__(
        self,
        problem: Problem,
        quantities: Quantities,
        hypotheses: list[Hypothesis],
        posterior: Density,
        hints: Array,
    ) -> None:
        self._posterior = posterior
        self._problem, self._quantities, prior = problem, quantities, problem.prior
        self._comparisons = constraints = [c for hypothesis in hypotheses for c in hypothesis.constraints]
        variables = quantities.behind(constraints)
        if improper := [v.name for v in variables if v.rv in prior.improper]:
            remedy = _IN_UNITS_OF_SIGMA if default_formula(problem.source) else "Give that a proper prior."
            raise ValueError(
                f"The hypothesis involves {quoted(improper)}, whose prior is improper, so it has no prior "
                f"probability or density. {remedy}"
            )
        weighed = prior.weighed()
        self._weighted = not {v.rv for v in variables}.isdisjoint(weighed)
        self.space = Space(
            problem.space.model, [*(v.rv for v in variables), *(weighed if self._weighted else [])]
        )
        self.columns = np.concatenate([v.indices for v in problem.space.variables if v.rv in self.space.key])
        self._whole_hints, self._hints = hints, thinned(hints, _HINTS)[:, self.columns]
        self._starts = prior.starts(hints, problem.rng)[:, self.columns]
        self.ambient = cache(lambda hypothesis: AmbientDensity(self._encompassing, hypothesis))
        self._seeded = cache(self._find_seeds)

    @cached_property
    def _draws(self) -> PriorDraws | None:
        if self._problem.prior.undrawable(self.space.variables):
            return None
        read = self._quantities.reader_of_draws(self._comparisons, self.space)
        return PriorDraws(self._problem.prior, self.space, self._weighted, read, self._problem.rng)

    @cached_property
    def _encompassing(self) -> Encompassing:
        budget, at = self._problem.budget, np.r_[self._hints[:2], self._starts[:6]]
        density = self._problem.prior.density(self.space, at, budget, self._weighted)
        points = np.r_[self._starts[:_STARTS], self._hints]
        return Encompassing(
            quantities=self._quantities,
            space=self.space,
            density=density,
            points=points[np.isfinite(density.logp(points))],
            starts=self._starts,
            work=budget.fit_work(0, 0),
            is_prior=True,
        )

    @cached_property
    def normaliser(self) -> Findings:
        """What makes the density's integral one."""
        return prior_masses(self._problem, self._whole_hints, self.space.key, self._weighted)

    @cached_property
    def _marginals(self) -> Marginals:
        return Marginals(self._encompassing)

    @cached_property
    def _scale_mixtures(self) -> ScaleMixtures:
        return ScaleMixtures(self.space, self._problem.rng)

    def of_contrast(self, contrast: Contrast) -> Mass | None:
        """Return the mass of a contrast of the posterior's coordinates, if that is easy."""
        own = replace(contrast, weights=contrast.weights[self.columns])
        found = self._marginals.mass(own) or (None if self._weighted else self._scale_mixtures.mass(own))
        return Mass(found) if found else None

    def values(self, hypothesis: Hypothesis) -> Values:
        """Return a hypothesis's quantities at rough draws of the prior, for a plot."""
        rng = self._problem.rng
        if self._draws is not None:
            weights, values = self._draws.some(_PLOTTED)
            if kish_ess(weights) > min(_ENOUGH_TO_PLOT, len(weights) / 2):
                rows = systematic_resample(weights, len(weights), rng)
                return {text: value[rows] for text, value in values.items()}
        ambient = AmbientDensity(self._encompassing, Hypothesis(conditions=hypothesis.constraints))
        stages = run_smc(
            ambient.density, ambient.points, differential_evolution_kernel(_ROUGH_MOVES, rng), rng
        ).stages
        return ambient.values([ambient.points, *stages][-1])

    def reduce(self, hypothesis: Hypothesis) -> Hypothesis:
        """Return the hypothesis with only its independent constraints, for prior and posterior alike."""
        read = self._quantities.reader(hypothesis.constraints, self.space)
        values = read(np.r_[self._starts[:_HINTS], self._hints])
        precision = max(self.space.precision, float(np.finfo(float).eps))
        excluded = tuple(without_ties(other, values, precision) for other in hypothesis.excluded)
        hypothesis = without_ties(replace(hypothesis, excluded=excluded), values, precision)
        if hypothesis.equalities:
            ambient = AmbientDensity(self._encompassing, hypothesis)
            hypothesis = reduce_equalities(ambient, ambient.adopt(self._hints))
        if not hypothesis.constraints:
            raise always_true()
        return hypothesis

    def _find_seeds(
        self, hypothesis: Hypothesis, shared: bool = True
    ) -> list[tuple[ConstraintRegion, Array]]:
        return [
            (region, region.initial_points(self._problem.rng))
            for region in regions_of(self.ambient(hypothesis), hypothesis, shared)
        ]

    def cases(self, hypothesis: Hypothesis, left: int = _MAX_LIMITS) -> list[Hypothesis]:
        """Return the hypothesis; or, if its density is infinite, it at each limit where the mass piles up."""
        if not (limits := self._limits(hypothesis)):
            return [hypothesis]
        if not left:
            raise ValueError(_INFINITE)
        narrowed = (replace(hypothesis, equalities=(*hypothesis.equalities, limit)) for limit in limits)
        return [case for one in narrowed for case in self.cases(one, left - 1)]

    def _limits(self, hypothesis: Hypothesis) -> list[Constraint]:
        """Return the ends of one quantity toward which the mass is infinite, as equalities to approach."""
        found = _singularities(self._seeded(hypothesis)) if hypothesis.equalities else []
        if any(e.power < _SLOW_POWER and self._moves_likelihood(region.ambient, e) for region, e in found):
            raise ValueError(_LOGARITHMIC)
        if len({singularity.column for _, singularity in found}) > 1:
            # Each set of pivots sees the same place along another coordinate.
            found = _singularities(self._find_seeds(hypothesis, shared=False))
            if len({singularity.column for _, singularity in found}) != 1:
                raise ValueError(_INFINITE)
        ends = [self._limit(region.ambient, singularity) for region, singularity in found]
        distinct = {(str(end), np.sign(offset)): end for end, offset in ends}
        # The ends weigh as they should only if all are equally near.
        nearest = min((abs(offset) for _, offset in ends), default=0.0)
        return [replace(end, offsets=np.array([side * nearest])) for (_, side), end in distinct.items()]

    def _moves_likelihood(self, ambient: AmbientDensity, singularity: Singularity) -> bool:
        """Tell whether the likelihood changes on the way to a limit.

        If not, the Bayes factor is there at once.
        """
        lines, steps, _ = singularity.way.shape
        own = ambient.coordinates.to_model(singularity.way.reshape(lines * steps, -1))
        x = np.repeat(np.resize(self._whole_hints, (lines, self._posterior.dim)), steps, axis=0)
        x[:, self.columns] = own
        log_likelihood = (self._posterior.logp(x) - self._encompassing.density.logp(own)).reshape(
            lines, steps
        )
        return bool(np.mean(np.ptp(log_likelihood, axis=1) < _SAME_LIKELIHOOD) < 0.5)

    def _limit(self, ambient: AmbientDensity, singularity: Singularity) -> tuple[Constraint, float]:
        """Say where the mass runs to, as an equality of one entry, and at what gap to begin the approach."""
        (variable,) = (v for v in self.space.variables if singularity.column in v.indices)
        if variable.shape != variable.free_shape or is_a(variable.rv, LKJ):
            raise ValueError(_INFINITE)
        label = self.space.labels()[singularity.column]
        entry = Expression(
            (Reference(variable.name, np.array([singularity.column - variable.place.start]), f" {label}"),),
            label,
        )
        read = self._quantities.reader([Constraint(entry, "=", number(0.0))], self.space)
        limit, before = (
            entry(read(ambient.coordinates.to_model(y)))[:, 0]
            for y in (singularity.limit, singularity.before)
        )
        way = np.median(before - limit)
        if not (np.abs(limit) < 1e100).all() or not np.ptp(limit) <= _SAME_PLACE * abs(way):
            raise ValueError(_INFINITE)
        value = float(np.median(limit)) * bool(abs(np.median(limit)) > _SAME_PLACE * abs(way))
        offsets = np.sign(way) * first_offsets(entry(read(self._hints)) - value, abs(way))
        return Constraint(entry, "=", number(value)), float(offsets[0])

    def mass(self, cases: list[Hypothesis]) -> Mass:
        """Return the log prior probability, or density, of some hypotheses that exclude each other."""
        if not cases[0].equalities:
            target = self._problem.budget.target(1)
            if self._draws is not None and (counted := self._draws.mass(cases[0], target)):
                return counted
            self._require_doubt(cases[0])
        seeded = [pair for case in cases for pair in self._seeded(case)]
        mass = integrate([region for region, _ in seeded], [x for _, x in seeded], self._problem.rng)
        if mass is None and cases[0].equalities:
            raise nowhere()
        if mass is None:
            raise ImpossibleError(
                f", or has a prior probability below {MIN_SHARE:.0e}: no point was found at which it holds. "
                "Check its numbers against the variables' supports"
            )
        return mass.normalised(self.normaliser)

    def _require_doubt(self, hypothesis: Hypothesis) -> None:
        ambient, opposite = self.ambient(hypothesis), Hypothesis(excluded=(hypothesis,))
        points, margin = ambient.points, ambient.of_points(opposite.margin)
        undefined = (
            np.isnan(margin(points)).any() or (ambient.of_points(hypothesis.truth)(points) == FALSE).any()
        )
        if not (undefined or len(find_inside(ambient.density, margin, points, self._problem.rng))):
            raise always_true(f", but for a probability below {MIN_SHARE:.0e}")


def _singularities(
    seeded: list[tuple[ConstraintRegion, Array]],
) -> list[tuple[ConstraintRegion, Singularity]]:
    return [
        (region, singularity)
        for region, x in seeded
        if x.size and len(x) > 1
        for singularity in IntegrabilityCheck(region, x).singularities()
    ]
