import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

from pymc_evidence._arrays import silent
from pymc_evidence.estimators.annealing import anneal
from pymc_evidence.estimators.bridge import bridge_sampling
from pymc_evidence.estimators.effort import Effort
from pymc_evidence.estimators.equation import solve
from pymc_evidence.proposals.selection import cross_fit
from tests.helpers import log_gamma_target


def log_ratios(rng, spread=1.0, correlation=0.0):
    """Log ratios of two unit normals `spread` apart, whose constants are equal."""
    noise = signal.lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], rng.normal(size=(4, 1100)))[
        :, 100:
    ]
    return spread**2 / 2 + spread * noise, -(spread**2) / 2 + spread * rng.normal(size=4000)


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 2**32), st.floats(-1e6, 1e6), st.floats(0.01, 5))
def test_a_constant_passes_through_and_the_samples_can_change_places(seed, constant, spread):
    first, second = log_ratios(np.random.default_rng(seed), spread)
    plain, shifted = solve(first, second), solve(first + constant, second + constant)
    assert shifted.value - constant == pytest.approx(plain.value, abs=1e-6)
    assert shifted.mcse == pytest.approx(plain.mcse, rel=1e-3)
    second = second.reshape(4, -1)
    assert solve(-second, -first).value == pytest.approx(-solve(first, second).value, abs=1e-9)


@pytest.mark.parametrize("correlation", [0, 0.9])
def test_errors_are_calibrated_under_autocorrelation(correlation):
    bridges = [
        solve(*log_ratios(np.random.default_rng(seed), correlation=correlation)) for seed in range(200)
    ]
    assert 0.9 <= np.mean([abs(b.value) < 1.96 * b.mcse for b in bridges]) <= 0.99


@pytest.mark.parametrize("spread", [12, 1000])
def test_samples_that_do_not_meet_are_reported(spread):
    found = solve(*log_ratios(np.random.default_rng(0), spread)).estimate("Do this.")
    assert found.mcse > 0.3
    assert "Poor overlap" in str(found.warnings[0])


def test_annealing_rescues_a_poor_proposal():
    density, sample = log_gamma_target(100, mixing=0.6)
    rng = np.random.default_rng(0)
    fit = cross_fit(density, sample, "diagonal", rng)
    assert bridge_sampling(density, sample, fit, Effort(proposal_draws=4000), rng).warnings
    found = bridge_sampling(density, sample, fit, Effort(max_evaluations=120_000), rng)
    assert found.diagnostics["annealing_steps"] > 10
    assert not found.warnings
    assert abs(found.value - 3) < 4 * found.mcse < 0.6


def test_annealing_keeps_to_its_budget():
    density, sample = log_gamma_target(10, mixing=0.9)
    rng = np.random.default_rng(0)
    fit, before = cross_fit(density, sample, "diagonal", rng), density.calls
    bridge, _ = anneal(density, sample, fit, 5.0, 40_000, rng, silent)
    assert density.calls - before <= 40_000
    assert abs(bridge.value - 3) < 4 * bridge.mcse
