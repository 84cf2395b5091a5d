"""Bridge sampling whose effort follows a target error."""

import numpy as np

from pymc_evidence._arrays import Array, Density, Estimate, Report, Sample, silent
from pymc_evidence.estimators.agreement import Agreement, ratio_warnings
from pymc_evidence.estimators.annealing import GRADIENT_COST, anneal, can_anneal
from pymc_evidence.estimators.effort import LARGER_BUDGET, MORE_DRAWS, Effort
from pymc_evidence.estimators.equation import Bridge, predicted_mcse, solve
from pymc_evidence.proposals.selection import CrossFit, draw_log_ratios

_REMEDY = (
    "Leave `proposal` out if you gave one; otherwise run longer chains, raise `max_evaluations`, "
    "or reparameterise the model."
)


class TwoSamples:
    """The log ratios at the posterior draws, and at a growing number of proposal draws."""

    def __init__(self, density: Density, sample: Sample, fit: CrossFit, rng: np.random.Generator) -> None:
        self._density, self._fit, self._rng = density, fit, rng
        self._at_draws = fit.log_ratios(sample)
        self._at_proposals: list[Array] = []
        self._agreement = Agreement(density, sample)

    def extend(self, count: int, report: Report = silent) -> Bridge:
        """Draw more from each fold's proposal, and solve the bridge."""
        proposals, done = self._fit.proposals, 0
        for fold, proposal in enumerate(proposals):
            share = (count + fold) // len(proposals)
            for x, ratios in draw_log_ratios(proposal, self._density, share, self._rng):
                self._agreement.keep(x)
                self._at_proposals.append(ratios)
                done += len(x)
                report("Drawing from the proposal", done / count)
        # Folds that fit for each other can at worst double the variance from the draws.
        return solve(self._at_draws, np.concatenate(self._at_proposals), 2.0 if self._fit.mutual else 1.0)

    def estimate(self, bridge: Bridge) -> Estimate:
        """Report the latest bridge, with the test of the draws."""
        estimate = bridge.estimate(_REMEDY)
        estimate.warnings += self._agreement.warnings(bridge, self._fit.rows)
        estimate.diagnostics.update(proposal=self._fit.name, proposal_draws=bridge.at_proposals.size)
        return estimate


def bridge_sampling(
    density: Density,
    sample: Sample,
    fit: CrossFit,
    effort: Effort,
    rng: np.random.Generator,
    report: Report = silent,
) -> Estimate:
    """Draw from the proposal while that helps, and anneal when overlap is the limit."""
    cost, target = density.cost + fit.cost, effort.target(density.dim)
    samples = TwoSamples(density, sample, fit, rng)
    bridge = samples.extend(effort.first_draws(cost), report)
    budget = effort.budget(cost, sample, struggling=not bridge.trusted or bridge.mcse > 4 * target)
    best_direct = bridge.mcse
    while (bridge.mcse > target or not bridge.trusted) and (drawn := bridge.at_proposals.size) < budget:
        best_direct = predicted_mcse(bridge, budget)
        if can_anneal(density, fit, budget - drawn) and best_direct > target:
            spread = _spread(bridge)
            # Paths of K steps divide the variance of the log ratio by about K / 5.
            if (
                not bridge.trusted
                or np.sqrt(5 * spread * GRADIENT_COST / (budget - drawn)) < 0.9 * best_direct
            ):
                needed = 10 * spread * GRADIENT_COST / target**2
                spend = min(budget - drawn, max(needed, 20_000))
                longer, details = anneal(density, sample, fit, spread, spend, rng, report)
                if longer.mcse < bridge.mcse or not bridge.trusted:
                    estimate = longer.estimate(_REMEDY)
                    estimate.warnings += ratio_warnings(longer)
                    estimate.diagnostics.update(details, proposal=fit.name, proposal_draws=drawn)
                    estimate.remedy = LARGER_BUDGET
                    return estimate
                break
        if bridge.trusted and best_direct > max(target, 0.9 * bridge.mcse) and budget > 2 * drawn:
            break
        wanted = drawn * np.clip(1.3 * (bridge.mcse / target) ** 2 - 1, 0.5, 3)
        if budget - drawn < 3:
            break
        bridge = samples.extend(int(min(wanted, budget - drawn)), report)
    estimate = samples.estimate(bridge)
    estimate.remedy = MORE_DRAWS if bridge.draw_variance > bridge.proposal_variance else LARGER_BUDGET
    return estimate


def _spread(bridge: Bridge) -> float:
    """Return a robust variance of the log ratio along the way from one sample to the other."""
    sides = [v[np.isfinite(v)] for v in (bridge.at_draws, bridge.at_proposals)]
    if not all(side.size for side in sides):
        return 100.0
    draws, proposals = (side.clip(*np.quantile(side, [0.05, 0.95])) for side in sides)
    return float(max(draws.mean() - proposals.mean(), draws.var()))
