"""The stage that estimates from covered draws, and asks for new ones if the estimate calls for them."""

from pymc_evidence._core.findings import Estimate
from pymc_evidence._inference.diagnostics.estimates import check_estimate
from pymc_evidence._pipeline.coverage_check import recheck_coverage
from pymc_evidence._pipeline.methods import METHODS, Method, Settings
from pymc_evidence._pipeline.problem import Problem
from pymc_evidence._pipeline.stages import CheckedDraws, Plan


def estimate_from(
    problem: Problem, draws: CheckedDraws, plan: Plan, method: Method, settings: Settings
) -> tuple[Estimate, CheckedDraws]:
    """Estimate, and do so once more from new draws if the first estimate calls for them."""
    if draws.bridge is not None and method is METHODS["bridge"] and settings.proposal in (None, "auto"):
        return draws.bridge, draws
    estimate = method.estimate(problem, draws, settings)
    if better := recheck_coverage(problem, draws, plan, estimate):
        again = method.estimate(problem, better, settings)
        if not check_estimate(again, own_draws=True):
            return again, better
    return estimate, draws
