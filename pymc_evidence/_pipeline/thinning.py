"""What changes where evaluations are expensive or limited: thinning, and the least that a call needs."""

from dataclasses import replace

import numpy as np

from pymc_evidence._core.arrays import Array, Density, has_moved
from pymc_evidence._core.budget import GRADIENT, Budget, Calls, Work
from pymc_evidence._core.findings import Findings
from pymc_evidence._inference.diagnostics import limits
from pymc_evidence._inference.proposals.crossfit import CrossFit
from pymc_evidence._model.reading.draws import MIN_DRAWS_PER_CHAIN
from pymc_evidence._model.reading.fit import FlatFit
from pymc_evidence._model.reparameterisation.posterior import Posterior
from pymc_evidence._warnings import ConvergenceWarning

# Of draws that are expensive to evaluate, so many still show whether the chains hold `limits.AMPLE_ESS`, and
# fit a flow.
_FEW_DRAWS, _DRAWS_PER_COORDINATE = 1000, 40
_FEWEST_DRAWS = 400  # where evaluations are limited: a fold of a hundred, and a pilot
_BEYOND = 3.0  # in log density, below the least that the proposal gives a draw that was kept

# Evaluations that a call needs, by the stages' least efforts: for any model, and for each coordinate.
_NEEDED, _NEEDED_EACH = 800, 10
_FOR_DRAWS, _FOR_DRAWS_EACH = 400, 50  # unless their log densities are stored
_FOR_SEARCH, _FOR_SEARCH_EACH = 250, 15
# The same for the fallback sampler, from two runs with the fewest particles that converge at once.
_NEEDED_TO_SAMPLE, _NEEDED_TO_SAMPLE_EACH = 50_000, 10_000
_USUAL_TO_SAMPLE = 2  # times that, as a rule
_AMPLE = 3  # times that, for several modes or a slow start
_FOR_TAILS = 1.5  # times the least for a sound fit, which leaves room to fill in a tail


def thin_draws(reading: FlatFit) -> tuple[FlatFit, Array]:
    """Keep the draws that the budget affords, evenly spaced in each chain. Return the others too."""
    density, chains = reading.density, len(reading.record.chain_names)
    rows = np.arange(len(reading.x)).reshape(chains, -1)
    length = max(_affordable_draws(density, reading.x) // chains, MIN_DRAWS_PER_CHAIN)
    if length >= rows.shape[1]:
        return reading, reading.x[:0]
    kept = rows[:, np.linspace(0, rows.shape[1], length, endpoint=False).astype(int)].ravel()
    record = replace(reading.record, skipped=rows.size - len(kept))
    fewer = replace(reading, x=reading.x[kept], rounded=reading.rounded[kept], record=record)
    return fewer, np.delete(reading.x, kept, axis=0)


def _affordable_draws(density: Density, x: Array) -> int:
    if np.isfinite(planned := density.budget.planned_evaluations):
        calls = max(Calls.DRAWS * planned, _FEWEST_DRAWS)
        return len(x) if has_moved(x).sum() <= calls else int(calls)
    count = max(Work.DRAWS / GRADIENT / density.cost, _FEW_DRAWS, _DRAWS_PER_COORDINATE * density.dim)
    # If they prove too few their work is lost, so the saving has to be large.
    return int(count) if 2 * count <= len(x) and not density.budget.target_mcse else len(x)


def are_enough(posterior: Posterior, fit: CrossFit, skipped: Array) -> bool:
    """Tell whether a proposal is so close, also to the draws that were `skipped`, that those add nothing."""
    density, sample, proposal = posterior.density, posterior.sample, fit.proposals[0]
    ratios = fit.log_ratios(sample)
    # About half of the variance of the log ratio reaches a bridge between samples of equal size.
    if not np.var(ratios) / ratios.size / 2 <= density.budget.target(density.dim) ** 2:
        return False
    others = proposal.logpdf(density.map_to_domain(posterior.adopt(skipped)))
    return bool(np.mean(others < proposal.logpdf(sample.x).min() - _BEYOND) <= limits.NEGLIGIBLE_SHARE)


def evaluations_needed(reading: FlatFit, search: bool) -> int:
    """Return the fewest evaluations with which a sound fit gives a result."""
    return _needed(reading.density.dim, reading.logp is None, search)


def _needed(dim: int, draws: bool = True, search: bool = True) -> int:
    for_draws, for_search = _FOR_DRAWS + _FOR_DRAWS_EACH * dim, _FOR_SEARCH + _FOR_SEARCH_EACH * dim
    return _NEEDED + _NEEDED_EACH * dim + draws * for_draws + search * for_search


def with_calls_shown(budget: Budget, density: Density) -> Budget:
    """Have the progress bar say how many calls the fallback sampler will cost a black box, and count them."""
    expected = min(_USUAL_TO_SAMPLE * _needed_to_sample(density.dim), budget.max_evaluations or np.inf)
    if not density.black_box or expected <= (theirs := density.budget.sampler_calls):
        return budget
    line = f"Sampling anew: about {expected:,.0f} calls" + f", where your sampler made {theirs:,.0f}" * bool(
        theirs
    )

    def report(stage: str, fraction: float) -> None:
        budget.report(stage, fraction)
        budget.report(line, min(budget.spent.evaluations / expected, 1.0))

    return replace(budget, report=report)


def can_sample(budget: Budget, density: Density) -> bool:
    """Tell whether `max_evaluations` leaves room for the fallback sampler."""
    return not budget.max_evaluations or budget.max_evaluations >= _needed_to_sample(density.dim)


def _needed_to_sample(dim: int) -> int:
    return _NEEDED_TO_SAMPLE + _NEEDED_TO_SAMPLE_EACH * dim


def require_evaluations(budget: Budget, needed: int) -> None:
    """Refuse a cap that is too small to be useful."""
    if budget.max_evaluations and budget.max_evaluations < needed:
        raise _raise_it_to(budget, _FOR_TAILS * needed)


def _raise_it_to(budget: Budget, enough: float) -> ValueError:
    return ValueError(f"{_too_few(budget)} for this model. Raise it to {enough:.0f}, or leave it out.")


def require_evaluations_to_sample(budget: Budget, density: Density) -> None:
    """Refuse a cap that is too small for the fallback sampler."""
    if not can_sample(budget, density):
        raise ValueError(f"{_too_few(budget)} for this model. {_advice(budget, density.dim)}")


def too_few_evaluations(budget: Budget, dim: int) -> ValueError:
    """Return the error for a cap that ran out before there was a result."""
    cap = budget.max_evaluations or 0
    if cap >= _needed_to_sample(dim):
        return _raise_it_to(budget, _AMPLE * cap)
    return _raise_it_to(budget, _FOR_TAILS * max(cap, _needed(dim)))


def ran_out(budget: Budget, task: str, dim: int) -> Findings:
    """Report that the cap ended a task, without which the number is in doubt."""
    text = (
        f"{_too_few(budget)} to {task}, so mass may be missing. Do not use the estimate. "
        f"{_advice(budget, dim)}"
    )
    return Findings(warnings=(ConvergenceWarning(text),))


def search_ran_out(budget: Budget) -> Findings:
    """Report that the cap ended the search for modes."""
    text = (
        f"{_too_few(budget)} to finish the search for other modes, so mass may be missing. Do not use the "
        f"estimate. Raise it to {_AMPLE * (budget.max_evaluations or 0)}, or leave it out."
    )
    return Findings(warnings=(ConvergenceWarning(text),))


def _too_few(budget: Budget) -> str:
    return f"max_evaluations={budget.max_evaluations} is too few"


def _advice(budget: Budget, dim: int) -> str:
    """Name a cap that is as a rule enough for the fallback sampler."""
    least = _needed_to_sample(dim)
    ample = _AMPLE * max(least, budget.max_evaluations or 0)
    return (
        f"The fallback sampler needs at least {least} evaluations of the log density, and often more. Raise "
        f"it to {ample}, or leave it out."
    )
