"""The mass that statements have under the prior."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from pymc_evidence._arrays import Array
from pymc_evidence._budget import Price
from pymc_evidence._findings import Findings
from pymc_evidence._statistics import resample, weight_size
from pymc_evidence.coordinates.chart import Chart
from pymc_evidence.hypotheses.masses import Mass, Terrain, counted_mass, impossible, restricted_mass
from pymc_evidence.hypotheses.quantities import Quantities
from pymc_evidence.hypotheses.statement import Statement, Values
from pymc_evidence.pipeline.corrections import prior_masses
from pymc_evidence.pipeline.problem import Problem
from pymc_evidence.reading.space import Space
from pymc_evidence.sampling.splitting import find_inside
from pymc_evidence.sampling.tempering import shifting, temper

_ROUGH_MOVES = 8  # at each stage of the tempering behind a plot


class PriorSide:
    """The part of the prior that some statements depend on."""

    def __init__(
        self, problem: Problem, quantities: Quantities, statements: list[Statement], hints: Array
    ) -> None:
        self._problem, prior = problem, problem.prior
        comparisons = [c for statement in statements for c in statement.comparisons]
        variables = quantities.behind(comparisons)
        if improper := [v.name for v in variables if v.rv in prior.improper]:
            raise ValueError(
                f"The hypothesis involves {improper}, whose prior is improper, so it has no prior "
                "probability or density. Give that a proper prior."
            )
        weighed = prior.weighed()
        self._weighted = not {v.rv for v in variables}.isdisjoint(weighed)
        self.space = Space(
            problem.space.model, [*(v.rv for v in variables), *(weighed if self._weighted else [])]
        )
        self._columns = np.concatenate([v.indices for v in problem.space.variables if v.rv in self.space.key])
        self._hints, self.read = hints, quantities.reader(comparisons, self.space)
        self.starts = prior.starts(hints, problem.rng)[:, self._columns]
        self._sampler = None
        if not prior.undrawable(self.space.variables):
            self._sampler = prior.sampler(self.space.variables, problem.rng, weighted=self._weighted)

    def _draw(self, count: int) -> tuple[Array, Array]:
        assert self._sampler is not None
        weights, *values = self._sampler[0](count)
        return weights, self.space.unconstrain(
            {v.name: value for v, value in zip(self.space.variables, values, strict=True)}
        )

    @cached_property
    def _terrain(self) -> Terrain:
        budget, x = self._problem.budget, np.r_[self._hints[:2, self._columns], self.starts[:6]]
        density = self._problem.prior.density(self.space, x, budget, self._weighted)
        points = np.r_[self.starts[:1024], self._hints[:256, self._columns]]
        points = points[np.isfinite(density.logp(points))]
        chart = Chart(self.space, points, density)
        points, starts = (
            y[(np.abs(y) < 1e100).all(axis=1)] for y in map(chart.open_points, (points, self.starts))
        )
        density = chart.open_density(density)
        return Terrain(
            density, lambda y: self.read(chart.close_points(y)), points, starts, budget.fit_work(0, 0)
        )

    @cached_property
    def _normaliser(self) -> Findings:
        return prior_masses(self._problem, self._hints, self.space.key)

    def values(self) -> Values:
        """Return the quantities at rough draws of the prior, for a plot."""
        if self._sampler is not None:
            weights, x = self._draw(int(np.clip(1e6 / self.space.dim, 2000, 40_000)))
            if weight_size(weights) > 500:
                return self.read(x[resample(weights, len(x), self._problem.rng)])
        terrain, move = self._terrain, shifting(_ROUGH_MOVES, self._problem.rng)
        return terrain.read(
            [terrain.points, *temper(terrain.density, terrain.points, move, self._problem.rng).stages][-1]
        )

    def mass(self, statement: Statement, offsets: Array) -> Mass:
        """Return a statement's log prior probability, or density."""
        rng = self._problem.rng
        if not statement.equalities:
            if self._sampler is not None:

                def draw(count: int) -> tuple[Array, Array]:
                    weights, x = self._draw(count)
                    return weights, statement.holds(self.read(x))

                cost = self._sampler[1] + Price.RANDOM_ELEMENT * self.space.dim
                if counted := counted_mass(draw, cost, self._problem.budget.target(1)):
                    return counted
            self._require_doubt(statement)
        if (mass := restricted_mass(self._terrain, statement, offsets, rng)) is None:
            raise impossible()
        total = self._normaliser
        estimate = mass.estimate.shifted(sum(total.corrections.values()))
        return replace(mass, estimate=estimate, findings=mass.findings + replace(total, corrections={}))

    def _require_doubt(self, statement: Statement) -> None:
        terrain, opposite = self._terrain, Statement(excluded=(statement,))
        discrete = len(terrain.density.discrete) and opposite.holds(terrain.read(terrain.points)).any()
        if not (
            discrete
            or len(
                find_inside(
                    terrain.density,
                    lambda y: opposite.margin(terrain.read(y)),
                    terrain.points,
                    self._problem.rng,
                )
            )
        ):
            raise ValueError(
                "It is always true under the prior, so it restricts nothing. Check its numbers against the "
                "variables' supports."
            )
