"""Models that pymc-extras builds. It pins PyMC, so it is not among the test extra; `.ci/run` installs it."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import linalg, stats

import pymc_evidence as pe
from tests.helpers import as_fit, assert_right, evidence, on_line

extras = pytest.importorskip("pymc_extras", minversion="0.15")


def test_marginalised_labels():
    y, grid = np.array([-0.3, 0.4, 2.2, 1.6, 0.1, 2.9]), np.linspace(-8, 10, 4001)
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("shift", 1, 1) * pm.Bernoulli("moved", 0.3, shape=6), 1, observed=y)
    each = 0.7 * stats.norm.pdf(y[:, None]) + 0.3 * stats.norm.pdf(y[:, None], grid)
    draws, exact = on_line(grid, stats.norm.logpdf(grid, 1) + np.log(each).sum(axis=0))
    model, idata = extras.marginalize(model, ["moved"]), as_fit(shift=draws)
    assert_right(evidence(model, idata), exact)
    found = pe.hypothesis(model, idata, "shift = 0", random_seed=0, progressbar=False)
    assert_right(found, stats.norm.logpdf(y).sum() - exact)


def test_state_space_model():
    from pymc_extras.statespace import BayesianSARIMAX

    y, grid = np.array([0.5, 1.1, 0.7, -0.4, -0.9, 0.2, 0.8, 1.5]), np.linspace(-0.9, 0.9, 1001)
    series = BayesianSARIMAX(order=(1, 0, 0), verbose=False)
    with pm.Model(coords=series.coords) as model:
        pm.Data("sigma_state", 1.0)
        pm.Uniform("ar_params", -0.9, 0.9, dims=series.param_dims["ar_params"])
        series.build_statespace_graph(pd.DataFrame({"y": y}, pd.date_range("2000", periods=8)))
    covariances = (linalg.toeplitz(rho ** np.arange(8)) / (1 - rho**2) for rho in grid)
    log_f = np.array([stats.multivariate_normal.logpdf(y, cov=one) for one in covariances]) - np.log(1.8)
    draws, exact = on_line(grid, log_f)
    idata = as_fit(ar_params=draws[:, None])
    assert_right(evidence(model, idata), exact, exact_error=1e-5)
