"""Effective sample sizes, errors and robust scales of draws."""

import arviz as az
import numpy as np
from scipy import fft

from pymc_evidence._core.arrays import Array

Z_95 = 1.96  # standard errors on either side of a 95% normal interval
_MIN_DRAWS = 4  # in a chain, for an autocorrelation
# These quantiles of a normal are three standard deviations apart.
_SPREAD_QUANTILES, _SPREAD_IN_SDS = (0.07, 0.5, 0.93), 3


def ess_mean(series: Array) -> float:
    """Return the effective sample size (ESS) for the mean of a (chain, draw) series, as ArviZ does."""
    sd = series.std()
    if not np.isfinite(sd) or sd == 0 or series.shape[1] < _MIN_DRAWS:
        return float(series.size)
    # ArviZ takes a series of tiny spread for a constant one.
    ess = float(az.ess((series - series.mean()) / sd, method="mean"))
    return ess if np.isfinite(ess) else float(series.size)


def variance_of_mean(series: Array) -> float:
    """Return the variance of the mean of a (chain, draw) series: its variance over its ESS."""
    return float(series.var(ddof=1) / ess_mean(series))


def ess_of_many(series: Array) -> Array:
    """Return the ESS of each of many (chain, draw, series), by Geyer's initial positive sequence.

    The autocorrelation time is 2 sum_k (rho_2k + rho_2k+1) - 1, summed while the pairs are positive. It is
    kept at one or more, which makes the tests that use it conservative.
    """
    # ArviZ takes three times as long over the 90 series of one such test, a tenth of a small call.
    chains, length = series.shape[:2]
    padded = fft.next_fast_len(2 * length, real=True)
    spectrum = fft.rfft(series - series.mean(axis=(0, 1)), padded, axis=1)
    power = (spectrum.real**2 + spectrum.imag**2).sum(axis=0)
    autocovariance = fft.irfft(power, padded, axis=0)[: length // 2 * 2]
    pairs = (autocovariance[::2] + autocovariance[1::2]) / (autocovariance[0] + 1e-300)
    initial_positive = np.logical_and.accumulate(pairs > 0, axis=0)
    autocorrelation_time = 2 * (pairs * initial_positive).sum(axis=0) - 1
    return chains * length / np.maximum(autocorrelation_time, 1.0)


def heavy_tailed(x: Array, kurtosis: float = 5.0) -> Array:
    """Return the coordinates whose kurtosis is above a limit, for one point a row. A normal's is 3."""
    squares = x - x.mean(axis=0)
    squares *= squares
    return np.flatnonzero((squares * squares).mean(axis=0) > kurtosis * squares.mean(axis=0) ** 2)


def centre_and_scale(points: Array) -> tuple[Array, Array]:
    """Return each coordinate's median, and a robust standard deviation from its quantiles."""
    low, median, high = np.quantile(points, _SPREAD_QUANTILES, axis=0)
    return median, np.where(high > low, (high - low) / _SPREAD_IN_SDS, points.std(axis=0) + 1e-300)
