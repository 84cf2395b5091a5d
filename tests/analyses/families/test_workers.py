"""A worker in a fresh process computes what we would, or does not count."""

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_evidence as pe
from pymc_evidence._model.evaluation.plain import PlainFunction
from tests.analyses.datasets.test_scores import QUIET, assert_scores, normal_mean
from tests.helpers import assert_right
from tests.model.observations.records import built

Y = np.arange(4.0)


@pytest.fixture(params=["pool", pytest.param("dask", marks=pytest.mark.long)])
def executor(request):
    if request.param == "pool":
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            yield pool
        return
    distributed = pytest.importorskip("distributed")
    settings = {"n_workers": 1, "processes": True, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**settings) as cluster, distributed.Client(cluster) as client:
        yield client.get_executor()


def custom(y=Y):
    return built(
        lambda: pm.CustomDist(
            "y", pm.Normal("b"), logp=lambda y, b: pm.logp(pm.Normal.dist(b), y), observed=y
        )
    )


def with_black_box(where_it_runs):
    """Return a model of y whose mean goes through a function of that mean and of whether a worker runs it."""
    here = os.getpid()
    box = PlainFunction(lambda b: where_it_runs(b[:, 0], os.getpid() != here), (), True)
    return built(lambda: pm.Normal("y", box(pm.Normal("b", shape=1)), observed=Y))


@pytest.mark.long
def test_custom_logp(executor):
    models = {"filled": custom(), "built": lambda data: custom(data["y"])}
    table = pe.score_datasets(models, [{"y": Y}], executor=executor, **QUIET)
    assert_scores(table, [normal_mean(Y)] * 2)
    assert table.equals(pe.score_datasets(models, [{"y": Y}], **QUIET))


def test_another_density_does_not_count(executor):
    model = with_black_box(lambda b, elsewhere: b + elsewhere)
    assert_scores(pe.score_datasets({"m": model}, [{"y": Y}], executor=executor, **QUIET), normal_mean(Y))
    here, draws = os.getpid(), np.random.default_rng(0).normal(size=(4, 250, 1))
    with pytest.raises(ValueError, match="On a worker of `executor` the log density is"):
        pe.evidence_from_density(
            lambda x: -x @ x / 2 + (os.getpid() != here), draws, executor=executor, **QUIET
        )


@pytest.mark.long
def test_precision_of_jax(executor):
    jax = pytest.importorskip("jax")
    day, before = 2459000.0, jax.config.jax_enable_x64
    draws = np.random.default_rng(0).normal(day, 0.1, (4, 250, 1))
    jax.config.update("jax_enable_x64", True)
    try:
        density = jax.jit(lambda x: jax.scipy.stats.norm.logpdf(x[0], day, 0.1) + 1.0)
        assert_right(pe.evidence_from_density(density, draws, executor=executor, **QUIET), 1.0)
    finally:
        jax.config.update("jax_enable_x64", before)


@pytest.mark.long
def test_a_worker_that_dies_costs_only_its_own_rows(executor):
    models = {
        "before": custom(),
        "deadly": with_black_box(lambda b, elsewhere: os._exit(3) if elsewhere else b),
    }
    with pytest.warns(pe.FailedModelWarning, match=r": \(0, 'deadly'\);"):
        table = pe.score_datasets(models | {"after": custom()}, [{"y": Y}], executor=executor, **QUIET)
    assert_scores(table.iloc[[0, 2]], [stats.multivariate_normal.logpdf(Y, cov=np.eye(4) + 1)] * 2)
