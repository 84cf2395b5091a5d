"""`score_datasets`, against closed forms and quadrature."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import pymc_evidence as pe
from pymc_evidence._analyses.datasets import densities
from tests.analyses.families.test_jobs import dask_executor
from tests.reference import datasets as reference

QUIET = {"random_seed": 1, "progressbar": False}


def assert_scores(table, exact):
    assert table["reliable"].all()
    assert (np.abs(table["log_evidence"] - np.ravel(exact)) <= 4 * table["mcse"] + 1e-6).all()


def normal_mean(y, sd=1.0):
    return stats.multivariate_normal.logpdf(y, cov=np.eye(len(y)) + sd**2)


def test_subjects_and_their_group():
    models, datasets, exact = reference.subjects()
    table, values = pe.score_datasets(models, datasets, **QUIET), list(map(exact, datasets.values()))
    assert_scores(table, values)
    assert table.index.names == ["dataset", "model"] and table.index[1] == (308, "line")
    assert not models["line"]["time"].get_value().any()
    assert max(map(len, repr(table).splitlines())) <= 80
    ours, theirs = pe.compare_group(table), pe.compare_group(pd.DataFrame(values, columns=list(models)))
    assert ours.to_numpy(float) == pytest.approx(theirs.to_numpy(float), abs=0.001)


@pytest.mark.parametrize(
    ("build", "options"),
    [
        (reference.logistic, {"count": 100}),
        (reference.hierarchies, {"count": 12}),
        (reference.hierarchies, {"count": 12, "groups": 8, "centred": True}),
        pytest.param(reference.learners, {"count": 12, "trials": (30, 31)}, marks=pytest.mark.long),
        (reference.two_modes, {"count": 40}),
        (reference.outliers, {"count": 40}),
    ],
)
def test_in_batches(build, options):
    models, datasets, exact = build(**options)
    table = pe.score_datasets(models, datasets, **QUIET)
    assert_scores(table, list(map(exact, datasets)))
    assert (table["method"] == "importance").mean() > 0.9


@pytest.mark.parametrize(("nu", "sigma"), [(3, 0.01), (4, 0.05)])
def test_a_mode_or_a_shoulder_where_the_data_overrule_the_prior(nu, sigma):
    with pm.Model() as model:
        pm.Normal("y", pm.StudentT("mu", nu=nu, mu=0, sigma=sigma), observed=0.0)
    y, grid = np.array([5.0, 6, 7, 9]), np.arange(-5, 20, 0.001)
    joint = stats.norm.logpdf(y[:, None], grid) + stats.t.logpdf(grid, nu, 0, sigma)
    table = pe.score_datasets({"m": model}, [{"y": one} for one in y], **QUIET)
    assert_scores(table, special.logsumexp(joint, axis=1) + np.log(0.001))


@pytest.mark.long
def test_a_mode_that_similar_data_sets_show_is_looked_for():
    models, datasets, exact = reference.two_modes(500)
    table = pe.score_datasets(models, datasets, **QUIET)
    apart = [row for row, one in enumerate(datasets) if one["y"].mean() > 5]
    assert_scores(table.iloc[apart], [exact(datasets[row]) for row in apart])


@pytest.mark.long
def test_effects_with_exponential_tails():
    models, datasets, exact_of = reference.gamma_effects(12)
    table, exact = pe.score_datasets(models, datasets, **QUIET), np.ravel([exact_of(one) for one in datasets])
    assert_scores(table, exact)
    assert abs(((table["log_evidence"] - exact) / table["mcse"]).mean()) < 3 / 12**0.5


def test_a_very_vague_prior():
    with pm.Model() as model:
        sd = pm.InverseGamma("variance", 0.01, 0.01) ** 0.5
        pm.Normal("y", pm.Normal("mu", 0, 10 * sd), sd, observed=np.zeros(5))
    y = np.random.default_rng(0).normal(size=(4, 5))
    exact = stats.multivariate_t.logpdf(y, shape=np.eye(5) + 100, df=0.02)
    assert_scores(pe.score_datasets({"m": model}, [{"y": one} for one in y], **QUIET), exact)


@pytest.mark.long
def test_sizes_that_vary_can_share_one_compiled_function(monkeypatch):
    monkeypatch.setattr(densities, "_COMPILING", 0)
    datasets = [{"y": np.linspace(0, 1, n)} for n in (3, 4, 5, 4)]
    table = pe.score_datasets({"m": reference.normal_pair(3)[0]}, datasets, **QUIET)
    assert_scores(table, [normal_mean(one["y"]) for one in datasets])


def test_observations_that_were_a_constant_may_change_their_size():
    with pm.Model() as model:
        pm.Censored("y", pm.Exponential.dist(pm.Gamma("rate", 2, 1)), None, 3, observed=np.ones(4))
    datasets = [{"y": np.array([0.5, 3, 1, 2, 3][:n])} for n in (1, 2, 5)]
    ended, total = np.array([1, 1, 3]), np.array([0.5, 3.5, 9.5])
    exact = special.gammaln(2 + ended) - (2 + ended) * np.log1p(total)
    assert_scores(pe.score_datasets({"m": model}, datasets, **QUIET), exact)


@settings(max_examples=5, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 2**32 - 1))
@pytest.mark.long
def test_any_sizes_units_and_priors(seed):
    rng = np.random.default_rng(seed)
    with pm.Model(coords={"row": ["a", "b"]}) as model:
        unit, x = pm.Data("unit", 1.0), pm.Data("x", np.zeros(2), dims="row")
        pm.Normal("y", pm.Normal("b", 0, 5 * unit) * x, unit, observed=np.zeros(2), dims="row")
    datasets, exact = [], []
    for size, unit in zip(rng.integers(1, 6, 8), 10 ** rng.uniform(-3, 3, 8), strict=True):
        x = rng.normal(size=size)
        marginal = stats.multivariate_normal(cov=unit**2 * (np.eye(size) + 25 * np.outer(x, x)))
        datasets.append({"unit": unit, "x": x, "y": np.atleast_1d(marginal.rvs(random_state=rng))})
        exact.append(marginal.logpdf(datasets[-1]["y"]))
    assert_scores(pe.score_datasets({"m": model}, datasets, **QUIET), exact)


@pytest.mark.long
def test_the_mass_of_a_prior_follows_its_data():
    with pm.Model() as model:
        mean = pm.Normal("mean")
        pm.Potential("cut", -((mean - pm.Data("centre", 0.0)) ** 2) / 2)
        pm.Normal("y", mean, observed=0.0)
    datasets = [{"centre": centre, "y": 1.0} for centre in (0.0, 3.0)]
    options = {"prior_potentials": ["cut"], "progressbar": False}
    table = pd.concat(
        pe.score_datasets({"m": model}, datasets, random_seed=seed, **options) for seed in range(5)
    )
    z = (table["log_evidence"] - np.tile(stats.norm.logpdf(1, [0, 1.5], 1.5**0.5), 5)) / table["mcse"]
    assert table["reliable"].all()
    assert stats.chi2.sf((z**2).sum(), len(z)) > 1e-4


def test_an_angle_is_counted_once():
    with pm.Model() as model:
        pm.VonMises("y", pm.VonMises("angle", 0, 0.5), 4, observed=0.0)
    y = np.array([0.0, 3.0, -2.0])
    exact = np.log(special.i0(np.abs(0.5 + 4 * np.exp(1j * y))) / special.i0(0.5) / special.i0(4) / 2 / np.pi)
    assert_scores(pe.score_datasets({"m": model}, [{"y": one} for one in y], **QUIET), exact)


@pytest.mark.long
def test_what_no_batch_can_take_is_sampled_wherever_it_runs():
    with pm.Model() as model:
        pm.Normal("y", 3 * pm.Bernoulli("side", 0.5) + pm.Normal("mean"), observed=np.zeros(2))
    models, y = {"switch": model, "plain": reference.normal_pair(2)[0]}, np.array([1.0, 2.5])
    table = pe.score_datasets(models, [{"y": y}], **QUIET)
    assert_scores(table, [np.logaddexp(normal_mean(y), normal_mean(y - 3)) - np.log(2), normal_mean(y)])
    assert list(table["method"]) == ["tempering", "importance"]
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        assert pe.score_datasets(models, [{"y": y}], executor=executor, **QUIET).equals(table)


@pytest.mark.long
def test_dask_changes_nothing():
    models, datasets, _ = reference.logistic(20)
    with dask_executor() as executor:
        there = pe.score_datasets(models, datasets, executor=executor, **QUIET)
    assert there.equals(pe.score_datasets(models, datasets, **QUIET))


def test_a_bad_data_set_leaves_the_others():
    with pm.Model() as model:
        chances = pm.Beta("p", 1, 1, shape=2)[pm.Data("group", np.zeros(2, int))]
        pm.Bernoulli("y", chances, observed=np.zeros(2))
    bad = {
        "cannot take these data": {"group": [0, 1, 1], "y": [1, 0]},
        "missing values": {"group": [0, 1], "y": [1, np.nan]},
        "cannot hold": {"group": [0, 1], "y": [1, 0.5]},
        "No model has": {"group": [0, 1], "z": [1, 0]},
        "dimensions": {"group": [0, 1], "y": 1},
        "out of bounds": {"group": [0, 2], "y": [1, 0]},
    }
    with pytest.warns(pe.FailedModelWarning, match="6 of the rows have no marginal likelihood"):
        table = pe.score_datasets({"m": model}, bad | {"good": {"group": [0, 1], "y": [1, 0]}}, **QUIET)
    assert_scores(table[-1:], np.log(1 / 4))
    assert not table["reliable"][:-1].any()
    for words in bad:
        assert words in table["error"][words, "m"]


def test_bad_input():
    effect, null = reference.normal_pair(3)
    y = np.arange(3.0)
    with pm.Model() as other:
        pm.Normal("z", pm.Normal("mean"), observed=y)
    with pm.Model() as echo:
        pm.Normal("y", pm.Normal("slope") * y, observed=y)
    for models, datasets, message in [
        ([effect], [{"y": y}], "`models` must be a dict"),
        ({"m": "effect"}, [{"y": y}], "must be a PyMC model"),
        ({"m": effect}, {"y": y}, "`datasets` must be a dict or a list"),
        ({"m": effect}, [{"x": y}], "No model has"),
        ({"m": null, "other": other}, [{"y": y}], "none of which is what the model 'other' observes"),
        ({"m": echo}, [{"y": y}], "also a constant elsewhere"),
        ({"m": reference.t_test(2)[0]}, [{"y": np.arange(4.0)}], "In the model 'm'.* improper"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            pe.score_datasets(models, datasets, **QUIET)
