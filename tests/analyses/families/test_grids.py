"""Carrying one fit along a grid of priors."""

import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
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


@pytest.mark.long
def test_scale_of_a_hierarchy(null):
    grid = np.geomspace(1, 25, 9)
    table = pe.prior_sensitivity(
        lambda s: eight_schools(scale=s)[0], grid, reference=null, sample=fit, check_data=False, **QUIET
    )
    assert_follows(table, [eight_schools(scale=s)[1] for s in grid])


SHARED = mean_model(0)


def with_centre(centre):
    pm.set_data({"centre": float(centre)}, model=SHARED)
    return SHARED


@pytest.mark.parametrize(("refit", "threads"), [(False, 0), (True, 0), (True, 3)])
def test_builder_that_sets_data_on_one_model(null, refit, threads):
    grid = np.linspace(-2, 2, 6)
    with ThreadPoolExecutor(threads) if threads else nullcontext() as executor:
        table = pe.prior_sensitivity(
            with_centre, grid, reference=null, sample=exact_draws, refit=refit, executor=executor, **QUIET
        )
    assert_follows(table, stats.norm.logpdf(0.5, grid, 2**0.5))


def test_one_model_cannot_be_both_of_a_pair():
    with pytest.raises(RuntimeError, match="one model twice"):
        pe.prior_sensitivity(lambda c: (with_centre(c), with_centre(0)), [1, 2], sample=exact_draws, **QUIET)


@pytest.mark.filterwarnings("ignore::pymc_evidence.IncompleteDrawsWarning")
@pytest.mark.parametrize("grid", [[1e-9, 1e-8, 1e-7, 0.1, 0.5], [1e-9, 0.3, 2e-9, 3e-9, 4e-9, 5e-9, 6e-9]])
def test_mode_that_grows_along_the_grid_is_not_missed(null, grid):
    def build(weight):
        with pm.Model() as model:
            pm.NormalMixture("x", [1 - weight, weight], [0, 30], 1)
            pm.Normal("y", observed=0.5)
        return model

    def near_zero(model, seed):
        return as_fit(x=np.random.default_rng(seed).normal(size=4000))

    table = pe.prior_sensitivity(build, grid, reference=null, sample=near_zero, **QUIET)
    assert (table["log_bf"].abs() < 4 * table["log_bf_mcse"] + 1e-6).all()


@pytest.mark.long
@settings(max_examples=3, deadline=None, derandomize=True, database=None)
@given(seed=st.integers(0, 999), varied=st.integers(0, 1), steps=st.integers(5, 7))
def test_grid_equals_its_refits(null, seed, varied, steps):
    rng = np.random.default_rng(seed)
    y, usual = rng.poisson(rng.uniform(0.5, 8), (3, 2)), rng.uniform(1, 3, 2)

    def shapes(value):
        return np.where(np.arange(2) == varied, value, usual)

    def build(value):
        with pm.Model() as model:
            own = pm.Data("shapes", shapes(value))
            pm.Poisson("y", pm.Gamma("rate", own[0], own[1], shape=2), observed=y)
        return model

    def exact(model, seed):
        shape, rate = model["shapes"].get_value()
        return as_fit(
            rate=np.random.default_rng(seed).gamma(shape + y.sum(axis=0), 1 / (rate + 3), (4000, 2))
        )

    grid, options = np.sort(np.exp(rng.uniform(-1, 3, steps))), {"reference": null, "check_data": False}
    with warnings.catch_warnings(action="ignore", category=pe.MeasureWarning):
        carried, refitted = (
            pe.prior_sensitivity(build, grid, sample=exact, refit=refit, **options, **QUIET)
            for refit in (False, True)
        )
    error = np.hypot(carried["log_bf_mcse"], refitted["log_bf_mcse"])
    assert ((carried["log_evidence"] - refitted["log_evidence"]).abs() < 4 * error).all()
