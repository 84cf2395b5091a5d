"""Measure what a round changed, so that `checks.population` can say whether the walkers have settled."""

import numpy as np

from pymc_evidence._arrays import Array, Density
from pymc_evidence.bridging.equation import Bridge
from pymc_evidence.checks import limits
from pymc_evidence.checks.population import Progress

# Up to so many coordinates all are watched. Among more, the slow ones are the hyperparameters.
_ALL_WATCHED, _MAX_WATCHED = 100, 64
_LINEAR_RANGE = 2  # in deviations. Features level off beyond it, so that no outlier decides a test.
_LEAST_CHANGE = 1e-3  # of a feature, below which it counts as none


def measure_progress(
    density: Density, bridges: list[Bridge], origin: Array | None, before: Array, after: Array
) -> Progress:
    """Set the walkers `after` a round against those `before` it and at their `origin`, if that was rough."""
    watched = _watched(density)
    before, after = before[:, watched], after[:, watched]
    now = _features(after, after)
    previous, last = bridges[max(0, len(bridges) - 2)], bridges[-1]
    return Progress(
        rise=_rise([bridge.value for bridge in bridges]),
        rise_error=float(np.hypot(previous.mcse, last.mcse)),
        drift=_drift(now - _features(before, after)),
        spreading=_spreading(before, after),
        memory=0.0 if origin is None else _correlation(_features(origin[:, watched], after), now),
    )


def _watched(density: Density) -> Array:
    watched = density.continuous if density.dim <= _ALL_WATCHED else density.hyper[:_MAX_WATCHED]
    return watched if len(watched) else np.arange(min(_MAX_WATCHED, density.dim))


def _features(x: Array, standard: Array) -> Array:
    """Return bounded measures of each coordinate's place and spread, on the scale of some other points."""
    # A stray walker or two must not set the scale on which all the others are judged.
    usual = standard.clip(*np.quantile(standard, [limits.UNSAMPLED, 1 - limits.UNSAMPLED], axis=0))
    bounded = np.tanh((x - usual.mean(axis=0)) / (_LINEAR_RANGE * usual.std(axis=0) + 1e-300))
    return np.c_[bounded, bounded**2]


def _rise(values: list[float]) -> float:
    """Return the last change of the log integral.

    A step back toward the round before is noise. Along a trend, the last round is the nearer.
    """
    earlier = values[-3:-1] or values
    return float(min(values[-1] - earlier[-1], values[-1] - np.mean(earlier), key=abs))


def _drift(change: Array) -> float:
    scores = np.abs(change.mean(axis=0)) / (change.std(axis=0) + _LEAST_CHANGE)
    return float(scores.max() * np.sqrt(len(change)))


def _spreading(before: Array, after: Array) -> float:
    low, high = np.quantile(before, [limits.EXTREME, 1 - limits.EXTREME], axis=0)
    beyond = max((after < low).sum(axis=0).max(), (after > high).sum(axis=0).max())
    expected = limits.EXTREME * len(after)
    # The extremes are as noisy as the count, which doubles its variance.
    return float((beyond - expected) / np.sqrt(2 * expected + 1))


def _correlation(then: Array, now: Array) -> float:
    covariance = ((then - then.mean(axis=0)) * now).mean(axis=0)
    return float((covariance / (then.std(axis=0) * now.std(axis=0) + 1e-12)).max())
