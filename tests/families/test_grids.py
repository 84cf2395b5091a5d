"""Carrying one fit along a grid of priors."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_evidence as pe
from tests.helpers import as_fit, evidence, fit
from tests.reference.problems import eight_schools

QUIET = {"random_seed": 1, "progressbar": False}
FITS = []  # jobs are pickled, so what they share has to live in the module


def mean_model(centre):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu", pm.Data("centre", float(centre))), 1, observed=0.5)
    return model


def exact_draws(model, seed):
    FITS.append(centre := model["centre"].get_value())
    return as_fit(mu=np.random.default_rng(seed).normal((centre + 0.5) / 2, 0.5**0.5, 4000))


def assert_follows(table, exact):
    assert not table["warning"].any()
    assert (np.abs(table["log_evidence"] - exact) < 4 * table["log_bf_mcse"]).all()


@pytest.fixture(scope="module")
def null():
    with pm.Model() as model:
        pm.Normal("y", observed=0.5)
    return evidence(model)


def test_one_fit_serves_until_a_leap_calls_for_another(null):
    grid = np.r_[np.linspace(-4, 4, 11), 60, 60.5]
    FITS.clear()
    table = pe.prior_sensitivity(mean_model, grid, reference=null, sample=exact_draws, **QUIET)
    assert [grid[6], 60] == FITS
    assert_follows(table, stats.norm.logpdf(0.5, grid, 2**0.5))
    with ThreadPoolExecutor(2) as executor:
        there = pe.prior_sensitivity(
            mean_model, grid, reference=null, sample=exact_draws, executor=executor, **QUIET
        )
    pd.testing.assert_frame_equal(there, table, check_exact=True)


def test_scale_of_a_hierarchy(null):
    grid = np.geomspace(1, 25, 9)
    table = pe.prior_sensitivity(
        lambda s: eight_schools(scale=s)[0], grid, reference=null, sample=fit, check_data=False, **QUIET
    )
    assert_follows(table, [eight_schools(scale=s)[1] for s in grid])


@pytest.mark.filterwarnings("ignore::pymc_evidence.IncompleteDrawsWarning")
def test_mode_that_grows_along_the_grid_is_not_missed(null):
    def build(weight):
        with pm.Model() as model:
            pm.NormalMixture("x", [1 - weight, weight], [0, 30], 1)
            pm.Normal("y", observed=0.5)
        return model

    def near_zero(model, seed):
        return as_fit(x=np.random.default_rng(seed).normal(size=4000))

    table = pe.prior_sensitivity(
        build, [1e-9, 1e-8, 1e-7, 0.1, 0.5], reference=null, sample=near_zero, **QUIET
    )
    assert (table["log_bf"].abs() < 4 * table["log_bf_mcse"] + 1e-6).all()
