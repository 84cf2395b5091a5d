"""Crude Monte Carlo: the mean of the likelihood over prior draws."""

from collections.abc import Callable

import numpy as np

from pymc_evidence._arrays import BLOCK, Array, Estimate, Report, silent
from pymc_evidence._parallel import chunks
from pymc_evidence._statistics import log_mean_exp, relative_terms
from pymc_evidence.estimators.averages import check_weights
from pymc_evidence.estimators.effort import LARGER_BUDGET, Effort
from pymc_evidence.estimators.equation import make_trace, running_mean


def crude_monte_carlo(
    draw: Callable[[int], tuple[Array, Array]], dim: int, cost: float, effort: Effort, report: Report = silent
) -> Estimate:
    """Average the likelihood. `draw(n)` gives n prior draws' log likelihoods and log prior weights."""
    wanted, budget, target = effort.first_draws(cost), effort.budget(cost), effort.target(dim)
    found = np.empty((2, 0))
    while True:
        start = found.shape[1]
        for part in chunks(wanted - start, int(min(BLOCK / dim, 2e9 / cost))):
            found = np.concatenate([found, draw(part.stop - part.start)], axis=1)
            report("Drawing from the prior", found.shape[1] / wanted)
        terms, weights = found.sum(axis=0), found[1]
        mcse = float(np.std(relative_terms(terms) - relative_terms(weights), ddof=1) / np.sqrt(wanted))
        if mcse <= target or wanted >= budget:
            break
        wanted = min(budget, 4 * wanted)
    estimate = Estimate(
        value=log_mean_exp(terms) - log_mean_exp(weights), mcse=mcse, prior_is_normalised=True
    )
    estimate.diagnostics["proposal_draws"] = wanted
    estimate.trace = make_trace(None, terms - estimate.value, running_mean(terms))
    check_weights(
        estimate, terms, "prior draws", 'The posterior is much narrower than the prior: use method="bridge".'
    )
    estimate.remedy = LARGER_BUDGET
    return estimate
