"""Arrange any sampler's rows as a few chains of equal length, whose autocorrelation shows their error.

Weights become repeats, and a draw's repeats stand side by side, as in a Metropolis chain. So the checks and
the error need know nothing of weights.

An ensemble's walkers are laid end to end in four chains. Split R-hat among those is the nested R-hat, which
asks whether the groups agree, and not whether each walker has mixed.

References
----------
Margossian and others (2024). Nested R-hat: assessing the convergence of Markov chain Monte Carlo when running
    many short chains. Bayesian Analysis.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft, stats

from pymc_evidence._core.arrays import Array, has_moved
from pymc_evidence._core.statistics import centre_and_scale
from pymc_evidence._core.weights import kish_ess, systematic_resample
from pymc_evidence._model.reading.draws import MIN_DRAWS, usual_calls

_WATCHED = 8  # parameters whose autocorrelation is measured
_MIN_WALKERS, _MIN_STEPS = 3, 20  # an ensemble has more. NUTS can alternate, which looks like two walkers.
# By how much a walker's draws must be more alike than neighbouring rows: at least, and in standard errors.
_ALIKE, _SIGNIFICANT = 0.1, 6.0
_ENSEMBLE, _GROUPS = 10, 4  # from so many chains on, they are judged in so many groups
_MAX_DRIFT, _BURN_INS = 4.0, 2  # in standard errors; and how often the first half may be discarded for it
_PER_EFFECTIVE = 2  # resampled draws for each effective one, so that resampling adds little to the error
_CALLS_PER_ROW = 4  # of a nested sampler, or of a Metropolis chain for each point that it accepts
# The weights of nested sampling rise once and fall once. Their total variation is under so many times the
# largest.
_SMOOTH = 20.0
# The share of draws that repeat a distant one, above which they were resampled and shuffled.
_SCATTERED = 0.05
_MAX_DRAWS = 40_000  # more would add time, and nothing that the calls of the density do not limit


class Chains(NamedTuple):
    """The row of each (chain, draw), about how many calls the sampler made, and how the rows were read."""

    rows: Array
    sampler_calls: float
    notes: tuple[str, ...]


def arrange_chains(x: Array, chains: list[Array], weights: Array | None, values: Array | None) -> Chains:
    """Arrange some `chains` of the rows `x`, which may have weights, and values of the log density."""
    # The draws' arrangement is a part of reading them, so it does not depend on the call's seed.
    rng, notes = np.random.default_rng(0), list[str]()
    if weights is not None and np.ptp(_checked(weights)):
        chains, calls = _by_weights(chains, weights, rng)
    else:
        if (walkers := _interleaved(x[order := np.concatenate(chains)])) > 1:
            chains = list(order[len(order) % walkers :].reshape(-1, walkers).T)
            notes.append(
                f"The rows of `draws` take turns among {walkers} chains, as emcee's do, and were read that "
                "way."
            )
        chains = [_with_repeats_together(x, rows, values, rng) for rows in chains]
        calls = usual_calls(x[np.concatenate(chains)])
    count = len(chains)
    if count >= _ENSEMBLE and len(set(map(len, chains))) == 1:
        stationary = _after_burn_in(x, np.array(chains))
        if stationary is not None:
            dropped, chains, count = len(chains[0]) - stationary.shape[1], list(stationary), _GROUPS
            notes.append(f"The {len(chains)} walkers were judged as an ensemble, in {_GROUPS} groups.")
            notes += [f"They drifted in their first {dropped} steps, which were discarded."] * bool(dropped)
    # Chains of unequal length are laid end to end too, and cut anew.
    rows = np.concatenate(chains)
    rows = rows[: len(rows) // count * count].reshape(count, -1)
    return Chains(rows[:, :: 1 + rows.size // (_MAX_DRAWS + 1)], calls, tuple(notes))


def _checked(weights: Array) -> Array:
    if not (np.isfinite(weights).all() and (weights >= 0).all() and weights.any()):
        raise ValueError(
            "`weights` must be finite, not negative, and not all zero. For log weights, pass "
            "np.exp(log_weights - log_weights.max())."
        )
    return weights


def _by_weights(chains: list[Array], weights: Array, rng: np.random.Generator) -> tuple[list[Array], float]:
    """Repeat each row by its multiplicity, or else resample systematically; and count the sampler's calls."""
    with np.errstate(divide="ignore"):
        log_weights = np.log(weights)
    if (effective := kish_ess(log_weights)) < MIN_DRAWS:
        raise ValueError(
            f"The `weights` leave only {effective:.0f} effective draws, and at least {MIN_DRAWS} are "
            "needed. Run the sampler for longer, or with more live points."
        )
    are_counts = not (weights % 1).any()
    total, found = min(weights.sum() if are_counts else _PER_EFFECTIVE * effective, _MAX_DRAWS), []
    for rows in (rows for rows in chains if weights[rows].any()):
        own = weights[rows]
        # Nested sampling's order is that of the likelihood, and no autocorrelation.
        if not are_counts and np.abs(np.diff(own)).sum() < _SMOOTH * own.max():
            rows = rng.permutation(rows)
        found.append(
            rows[systematic_resample(log_weights[rows], round(total * own.sum() / weights.sum()), rng)]
        )
    return found, weights.sum() if are_counts else _CALLS_PER_ROW * len(weights)


def _with_repeats_together(x: Array, rows: Array, values: Array | None, rng: np.random.Generator) -> Array:
    """Put in a random order, with repeats side by side, draws that were sorted, or resampled and shuffled."""
    _, point_of = np.unique(x[rows] @ rng.random(x.shape[1]), return_inverse=True)
    points = point_of.max() + 1
    is_scattered = has_moved(x[rows]).sum() - points > _SCATTERED * len(rows)
    is_sorted = values is not None and len(set(np.sign(np.diff(values[rows]))) - {0}) == 1
    if is_sorted or (is_scattered and _autocorrelation(x[rows])[1] < _ALIKE):
        return rows[np.argsort(rng.permutation(points)[point_of], kind="stable")]
    return rows


def _autocorrelation(x: Array) -> Array:
    """Return that of some parameters' ranks, which keep a few far draws from deciding."""
    ranks = x[:, :_WATCHED].argsort(axis=0, kind="stable").argsort(axis=0) - (len(x) - 1) / 2
    covariance = fft.irfft((np.abs(fft.rfft(ranks, 2 * len(x), axis=0)) ** 2).sum(axis=1))
    return covariance / covariance[0]


def _interleaved(x: Array) -> int:
    """Return how many chains take turns in some rows. Read as one, they would seem to be independent."""
    if len(x) < _MIN_WALKERS * _MIN_STEPS:
        return 1
    autocorrelation = _autocorrelation(x)[: 1 + len(x) // _MIN_STEPS]
    lag = _MIN_WALKERS + int(autocorrelation[_MIN_WALKERS:].argmax())
    margin = autocorrelation[lag] - max(autocorrelation[1], autocorrelation[2], 0)
    return lag if margin > max(_ALIKE, _SIGNIFICANT / np.sqrt(len(x))) else 1


def _after_burn_in(x: Array, walkers: Array) -> Array | None:
    """Return the steps from which an ensemble neither spreads nor contracts; None if it still does.

    Groups of walkers drift alike, so their R-hat would not show it. The test is a t-test across the walkers.
    """
    for _ in range(1 + _BURN_INS):
        if not (quarter := walkers.shape[1] // 4):
            break
        ends = x[walkers[:, :quarter]], x[walkers[:, -quarter:]]
        centre, scale = centre_and_scale(ends[1].reshape(-1, x.shape[1]))
        early, late = (np.log1p((((end - centre) / scale) ** 2).mean(axis=2)).mean(axis=1) for end in ends)
        if not abs(stats.ttest_rel(early, late).statistic) > _MAX_DRIFT:
            return walkers
        walkers = walkers[:, walkers.shape[1] // 2 :]
    return None
