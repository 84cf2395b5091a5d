"""The two samples of a bridge between a posterior and its proposals."""

from dataclasses import replace

import numpy as np

from pymc_evidence._core.arrays import Array, Density, Sample
from pymc_evidence._core.budget import Report, silent
from pymc_evidence._core.findings import Estimate
from pymc_evidence._inference.bridge.agreement import TwoSampleTest
from pymc_evidence._inference.bridge.equation import Bridge, solve_bridge
from pymc_evidence._inference.proposals.crossfit import CrossFit, draw_log_ratios

REMEDY = (
    "Leave `proposal` out if you gave one; otherwise run longer chains, raise `max_evaluations`, "
    "or reparameterise the model."
)


class TwoSamples:
    """The log ratios at the posterior draws, and at a growing number of proposal draws."""

    def __init__(self, density: Density, sample: Sample, fit: CrossFit, rng: np.random.Generator) -> None:
        self._density, self._fit, self._rng = density, fit, rng
        self._at_draws = fit.log_ratios(sample)
        self._cuts = [int(rows) // sample.chains for rows in np.cumsum([len(f) for f in fit.folds[:-1]])]
        self._at_proposals: list[Array] = []
        self._test = TwoSampleTest(density, sample)

    def extend(self, count: int, report: Report = silent) -> Bridge:
        """Draw more from each fold's proposal, and solve the bridge."""
        proposals, done = self._fit.proposals, 0
        for fold, proposal in enumerate(proposals):
            share = (count + fold) // len(proposals)
            for x, ratios in draw_log_ratios(proposal, self._density, share, self._rng):
                self._test.keep(x)
                self._at_proposals.append(ratios)
                done += len(x)
                report("Drawing from the proposal", done / count)
        # Folds that fit for each other can at worst double the variance from the draws.
        inflation = 2.0 if self._fit.shares_training else 1.0
        return solve_bridge(self._at_draws, np.concatenate(self._at_proposals), inflation, self._cuts)

    def estimate(self, bridge: Bridge) -> Estimate:
        """Report the latest bridge, with the test of the draws."""
        found = bridge.estimate(REMEDY)
        if self._density.black_box:
            # However exact the proposal seems, one more of its draws might have met a wall in the user's
            # code.
            found = replace(found, mcse=float(np.hypot(found.mcse, 1 / bridge.at_proposals.size)))
        return found.with_measures(
            self._test.measure(bridge, self._fit.rows),
            proposal=self._fit.name,
            proposal_draws=bridge.at_proposals.size,
        )
