"""An infinite evidence is never reliable, and a finite one beside it is."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_evidence as pe
from tests.helpers import as_fit, assert_right, evidence, on_line

pytestmark = pytest.mark.filterwarnings("ignore::pymc_evidence.UnreliableEvidenceWarning")


def free_scale(y):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mean", 0, 3), pm.HalfNormal("scale", 2), observed=y)
    return model


def exact_evidence(y):
    logs = np.linspace(-9, 4, 1601)
    log_f = [stats.multivariate_normal.logpdf(y, cov=9 + np.exp(2 * u) * np.eye(len(y))) for u in logs]
    return on_line(logs, log_f + stats.halfnorm.logpdf(np.exp(logs), 0, 2) + logs)[1]


@pytest.mark.long
@pytest.mark.parametrize("seed", range(2))
def test_two_equal_observations_under_a_free_scale(seed):
    result = evidence(free_scale([3.0, 3.0]), method="tempering", random_seed=seed)
    assert not result.reliable
    assert any("'scale'" in text and "probably infinite" in text for text in result.warnings)


def test_close_observations_have_a_finite_evidence():
    assert_right(evidence(free_scale([3.0, 3.01]), method="tempering"), exact_evidence([3.0, 3.01]))


@pytest.mark.long
def test_one_data_set_with_a_tie_leaves_the_others():
    datasets = [{"y": np.array(y)} for y in ([3.0, 3.0], [3.0, 1.0])]
    table = pe.score_datasets({"m": free_scale([0.0, 0.0])}, datasets, random_seed=0, progressbar=False)
    assert table["reliable"].tolist() == [False, True]
    assert abs(table["log_evidence"].iloc[1] - exact_evidence([3.0, 1.0])) < 4 * table["mcse"].iloc[1]


def test_a_level_tail_that_ends_with_floating_point():
    with pm.Model() as model:
        pm.Normal("y", 1, pm.HalfNormal("scale"), observed=[1.0])
    assert any("probably infinite" in text for text in evidence(model, method="tempering").warnings)


def test_a_level_tail_that_ends_at_a_wall_is_finite():
    with pm.Model() as model:
        pm.Potential("walls", pm.math.switch(abs(pm.Normal("x", 0, 1000)) < 100, 0, -np.inf))
    idata = as_fit(x=stats.truncnorm.rvs(-0.1, 0.1, 0, 1000, size=4000, random_state=0))
    assert_right(evidence(model, idata, prior_potentials=[]), np.log(2 * stats.norm.cdf(0.1) - 1))


def test_a_tail_that_falls_very_slowly_is_filled_in():
    """The scale's posterior goes as scale ** -0.7, so a twentieth of it lies below where samplers go."""
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mean", 0, 2), pm.Gamma("scale", 1.3, 2), observed=[1.0, 1.0])
    logs = np.linspace(-100, 5, 20_001)
    log_f = stats.gamma.logpdf(np.exp(logs), 1.3, scale=0.5) - np.log(4 * np.pi) / 2
    log_f += stats.norm.logpdf(1, 0, np.sqrt(4 + np.exp(2 * logs) / 2))
    assert_right(evidence(model, method="tempering"), on_line(logs, log_f)[1])
