"""PSIS for the weights exp(h z^2 / 2 + b z) of a row with leverage h. Their Pareto k is h."""

import numpy as np
import pytest

from pymc_evidence._inference.diagnostics import limits
from pymc_evidence._inference.estimators.leave_one_out import leave_one_out


def estimates(leverage, residual, correlation=0.0, rows=200):
    z = np.random.default_rng(0).standard_normal((4, 1000, rows))
    for draw in range(1, 1000):
        z[:, draw] = correlation * z[:, draw - 1] + np.sqrt(1 - correlation**2) * z[:, draw]
    found = leave_one_out(leverage * z**2 / 2 + residual * z)
    exact = -np.log1p(-leverage) / 2 + residual**2 / 2 / (1 - leverage)
    return (found.value - exact) / found.mcse, found.pareto_k


@pytest.mark.parametrize(
    ("leverage", "residual", "correlation"), [(0.01, 0.1, 0), (0.1, 0.6, 0), (0.2, 0.3, 0.8)]
)
def test_errors_are_calibrated(leverage, residual, correlation):
    z, k = estimates(leverage, residual, correlation)
    assert (is_sound := k <= limits.MAX_LOO_PARETO_K).mean() > 0.9
    assert abs(z[is_sound].mean()) < 0.4
    assert 0.8 < np.sqrt(np.mean(z[is_sound] ** 2)) < 1.2


def test_weights_without_a_variance_are_doubted():
    assert (estimates(0.7, 0)[1] > limits.DOUBTFUL_PARETO_K).mean() > 0.95


def test_equal_weights_are_exact():
    assert np.ravel(leave_one_out(np.full((2, 50, 1), 3.0))).tolist() == [3, 0, 0]
