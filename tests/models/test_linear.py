import numpy as np
import pytest
from scipy import stats

import pymc_evidence as pe
from pymc_evidence.gibbs.protocol import attached
from tests.helpers import assert_right, evidence
from tests.reference.further import on_grid


@pytest.mark.parametrize("columns", [0, 3])
def test_two_blocks_against_quadrature(columns):
    rng = np.random.default_rng(0)
    X, sd = rng.normal(size=(15, columns)), np.array([1.0, 2, 0.5])[:columns]
    y = X.sum(axis=1) + rng.normal(size=15)
    model = pe.linear_model(X, y, beta_mean=0.2, beta_sd=sd, variance_shape=3, variance_scale=2)

    def log_f(grid):
        fits = [
            stats.multivariate_normal.logpdf(y, 0.2 * X.sum(axis=1), X * sd**2 @ X.T + v * np.eye(15))
            for v in np.exp(grid)
        ]
        return fits + stats.invgamma.logpdf(np.exp(grid), 3, scale=2) + grid

    idata = pe.sample_gibbs(model, random_seed=0, progressbar=False)
    assert_right(evidence(model, idata, "chib"), on_grid(log_f, -4, 4, 201), limit=0.01)


@pytest.mark.parametrize(("rows", "columns"), [(15, 1), (15, 3), (4, 7)])
def test_the_compiled_sweeps_are_those_of_the_blocks(rows, columns):
    rng = np.random.default_rng(0)
    priors = {"beta_mean": 0.2, "beta_sd": 1 + np.arange(columns), "variance_shape": 3, "variance_scale": 2}
    model = pe.linear_model(rng.normal(size=(rows, columns)), rng.normal(size=rows), **priors)
    plain = pe.Conditionals(attached(model).blocks, start=attached(model).start, vectorized=True)
    compiled, expected = (
        pe.sample_gibbs(model, 300, conditionals=conditionals, random_seed=0, progressbar=False).posterior
        for conditionals in (None, plain)
    )
    for name in ("beta", "variance"):
        np.testing.assert_allclose(compiled[name], expected[name], rtol=1e-8, atol=1e-10)


def test_bad_priors():
    with pytest.raises(ValueError, match="one for each of the 2 columns"):
        pe.linear_model(np.eye(2), [1, 2], beta_sd=[1, 2, 3], variance_shape=3, variance_scale=2)
