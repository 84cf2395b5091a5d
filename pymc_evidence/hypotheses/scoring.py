"""Score statements about one fitted model: each is the model with its prior conditioned on the statement."""

from functools import cached_property

import numpy as np

from pymc_evidence._arrays import Array
from pymc_evidence._findings import Allowance, Estimate, Findings
from pymc_evidence._warnings import prefixed
from pymc_evidence.checks import limits
from pymc_evidence.checks.estimates import check_estimate
from pymc_evidence.hypotheses.equalities import boundary_offsets
from pymc_evidence.hypotheses.masses import Mass, Terrain, restricted_mass
from pymc_evidence.hypotheses.prior_side import PriorSide
from pymc_evidence.hypotheses.quantities import Quantities
from pymc_evidence.hypotheses.statement import Statement, sides_of
from pymc_evidence.pipeline.evidence import estimate_from
from pymc_evidence.pipeline.methods import METHODS, Settings
from pymc_evidence.pipeline.other_modes import search_starts
from pymc_evidence.pipeline.problem import Problem
from pymc_evidence.pipeline.stages import Draws, Plan

_REMEDY = "Most of it comes from the prior's side."
_SMALL_SHARE = np.log(0.05)


class Scorer:
    """Scores statements from the draws of one fit."""

    def __init__(
        self, problem: Problem, quantities: Quantities, statements: list[Statement], draws: Draws, plan: Plan
    ) -> None:
        self._problem, self._plan, self.draws, posterior = problem, plan, draws, draws.posterior
        hints = posterior.thinned_points(500)
        self.prior = PriorSide(problem, quantities, statements, hints)
        read = quantities.reader(
            [c for statement in statements for c in statement.comparisons], problem.space
        )
        self.terrain = Terrain(
            posterior.density,
            lambda y: read(posterior.chart.close_points(y)),
            posterior.sample.x,
            search_starts(problem, posterior),
            posterior.fit_work,
        )
        self._masses: dict[Statement, Mass] = {}

    @cached_property
    def _whole(self) -> Mass:
        estimate, self.draws = estimate_from(
            self._problem, self.draws, self._plan, METHODS["bridge"], Settings()
        )
        own = {"own_draws": 1} if self.draws.own else {}
        findings = Findings(allowances=self.draws.findings.allowances, diagnostics=own)
        return Mass(estimate.shifted(-self.draws.posterior.log_factor), findings)

    def score(self, statement: Statement) -> tuple[Estimate, Findings]:
        """Return the log evidence under a statement, but for constants that all statements share."""
        if not statement.comparisons:
            return self._whole.estimate, self._whole.findings
        offsets = self._offsets(statement)
        prior = self.prior.mass(statement, offsets)
        posterior = self._masses[statement] = self._posterior_mass(statement, offsets)
        if not abs(rise := posterior.rise - prior.rise) < limits.MAX_BOUNDARY_RISE:
            raise (
                _ruled_out()
                if rise < 0
                else ValueError(
                    "The likelihood has no limit at that boundary. Test an interval beside it instead."
                )
            )
        doubts = prefixed(
            "For its prior probability", [*prior.findings.warnings, *check_estimate(prior.estimate, True)]
        )
        errors = (
            *prior.findings.allowances,
            Allowance(prior.estimate.mcse, _REMEDY),
            Allowance(abs(rise), _REMEDY),
        )
        known = {"log_prior_mass": prior.estimate.value, "own_draws": 1}
        return posterior.estimate.shifted(-prior.estimate.value), posterior.findings + Findings(
            warnings=doubts, allowances=errors, diagnostics=known
        )

    def _offsets(self, statement: Statement) -> Array:
        if not statement.equalities:
            return np.zeros(1)
        terrain = self.terrain
        points = terrain.points[:: 1 + len(terrain.points) // 200]
        return boundary_offsets(
            lambda y: np.subtract(*sides_of(statement.equalities, terrain.read(y))),
            points,
            terrain.density.continuous,
        )

    def _posterior_mass(self, statement: Statement, offsets: Array) -> Mass:
        if len(statement.excluded) == 1 and (inner := self._masses.get(statement.excluded[0])):
            whole = self._whole
            # Taking away a small part is exact enough, and far cheaper than integrating around it.
            if (share := inner.estimate.value - whole.estimate.value) < _SMALL_SHARE:
                error = Allowance(np.exp(share) * inner.estimate.mcse, _REMEDY)
                return Mass(
                    whole.estimate.shifted(np.log1p(-np.exp(share))),
                    whole.findings + Findings(allowances=(error,)),
                )
        if (mass := restricted_mass(self.terrain, statement, offsets, self._problem.rng)) is None:
            raise _ruled_out()
        return mass


def _ruled_out() -> ValueError:
    return ValueError("The data are impossible wherever it holds, so its Bayes factor is zero.")
