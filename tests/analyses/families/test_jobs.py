"""Families of models and prior sensitivity, here and on executors."""

import multiprocessing
import signal
import threading
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial
from itertools import combinations

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from distributed import Client, LocalCluster
from scipy import special, stats

import pymc_evidence as pe
from pymc_evidence._core.parallel import thread_map
from tests.helpers import assert_right, evidence, fit, linear_gaussian
from tests.reference.problems import pima

DATA = pe.load_pima()
TERMS = ["glu", "bp", "ped"]
QUIET = {"random_seed": 1, "progressbar": False}


def probit(columns, g=None):
    return pe.probit_model(DATA[columns], DATA["type"], g)


@pytest.fixture(scope="module")
def family():
    return pe.fit_subsets(probit, TERMS, prior_inclusion=0.3, **QUIET)


def test_probabilities_and_inclusion_against_quadrature(family):
    subsets = [s for size in range(4) for s in combinations(TERMS, size)]
    exact = np.array([pima(list(s))[1] if s else -332 * np.log(2) for s in subsets])
    shares = special.softmax(exact + [len(s) * np.log(0.3 / 0.7) for s in subsets])
    table = family.table.loc[[" + ".join(s) or "(none)" for s in subsets]]
    assert (np.abs(table["log_evidence"] - exact) <= 4 * table["mcse"] + 1e-6).all()
    assert (np.abs(table["probability"] - shares) <= 4 * table["probability_mcse"] + 1e-7).all()
    share, row = shares[["ped" in s for s in subsets]].sum(), family.inclusion.loc["ped"]
    assert row["prior_probability"] == pytest.approx(0.3)
    assert abs(row["probability"] - share) < 4 * row["probability_mcse"]
    assert abs(row["log_bf"] - special.logit(share) + special.logit(0.3)) < 4 * row["log_bf_mcse"]
    assert "glu + bp" in str(family)


def test_model_averaged_draws(family):
    averaged = family.sample_posterior(20_000, random_seed=0)
    ped, share = (
        averaged.posterior["beta"].sel(coefficient="ped").values[0],
        family.inclusion.loc["ped", "probability"],
    )
    assert np.array_equal(ped != 0, ["ped" in name for name in averaged.sample_stats["model"].values[0]])
    assert np.mean(ped != 0) == pytest.approx(share, abs=4 * np.sqrt(share / 20_000))
    assert ped[ped != 0].mean() == pytest.approx(0.35, abs=0.03)


@contextmanager
def dask_executor():
    settings = {"n_workers": 1, "threads_per_worker": 2, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**settings) as cluster, Client(cluster) as client:
        yield client.get_executor()


def three_models():
    return {
        "built": probit(["glu"]),
        "lazy": lambda: probit(["glu", "bp"]),
        "broken": partial(probit, ["glu", "glu"]),
    }


@pytest.mark.parametrize(
    "pool",
    [
        ThreadPoolExecutor,
        partial(ProcessPoolExecutor, 1, multiprocessing.get_context("spawn")),
        pytest.param(dask_executor, marks=pytest.mark.long),
    ],
    ids=["threads", "processes", "dask"],
)
def test_executors_change_nothing_and_a_failure_loses_nothing(pool):
    with pytest.warns(pe.FailedModelWarning, match="'broken' failed.*more than one column"):
        here = pe.fit_models(three_models(), **QUIET)
    with pool() as executor, pytest.warns(pe.FailedModelWarning):
        there = pe.fit_models(three_models(), executor=executor, **QUIET)
    assert list(here.table.index) == ["lazy", "built"]
    pd.testing.assert_frame_equal(there.table, here.table, check_exact=True)
    assert there.failures == here.failures


# Jobs are pickled, so what they share has to live in the module.
MEETING = {}


def overlap(*_):
    """Mute warnings for a moment, as PyTensor and ArviZ do, in the order that leaves them muted."""
    first, (first_in, second_in, first_out) = MEETING["firsts"].pop(), MEETING["events"]
    assert first or first_in.wait(60)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        (first_in if first else second_in).set()
        assert (second_in if first else first_out).wait(60)
    first_out.set()


@pytest.mark.parametrize("threads_of", ["the user", "our own"])
def test_threads_cannot_silence_warnings(threads_of, monkeypatch):
    MEETING.update(firsts=[False, True], events=[threading.Event() for _ in range(3)])
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu"), observed=[1.0])
    if threads_of == "the user":
        with ThreadPoolExecutor(2) as executor:
            family = pe.fit_models(
                {"a": model, "b": model}, sample=overlap, method="prior", executor=executor, **QUIET
            )
        assert not family.failures
    else:
        monkeypatch.setattr("os.sched_getaffinity", lambda _: {0, 1}, raising=False)
        thread_map(overlap, range(2))
    with pytest.raises(pe.EvidenceWarning):  # an error, by the suite's own filter
        warnings.warn("heard", pe.EvidenceWarning, stacklevel=1)


def test_models_without_conditionals_are_sampled_by_pymc():
    model, _, exact = linear_gaussian(np.eye(1), np.ones(1))
    with pm.Model() as null:
        pm.Normal("y", observed=[1.0])
    family = pe.fit_models({"mean": model, "null": null}, **QUIET)
    assert_right(family.evidence["mean"], exact)
    assert family.evidence["null"].log_evidence == pytest.approx(stats.norm.logpdf(1))
    with pytest.warns(pe.EvidenceWarning, match="Some models lack 'beta'"):
        averaged = family.sample_posterior(200, random_seed=0)
    assert np.array_equal(
        averaged.posterior["beta"].isnull().values.ravel(), averaged.sample_stats["model"].values[0] == "null"
    )


def test_model_without_parameters_is_not_given_to_the_sampler():
    with pm.Model() as null:
        pm.Normal("y", observed=[1.0])
    family = pe.fit_models({"null": null}, sample=fit, **QUIET)
    assert family.evidence["null"].log_evidence == pytest.approx(stats.norm.logpdf(1))


def test_mistakes_are_caught_before_any_fit():
    with pytest.raises(ValueError, match="Unknown method"):
        pe.fit_models({"a": None}, method="brige")
    with pytest.raises(TypeError, match="no option `draws`"):
        pe.fit_models({"a": None}, draws=10)
    with pytest.raises(RuntimeError, match="Every model failed"):
        pe.fit_models({"a": None}, **QUIET)


@pytest.mark.long
def test_sensitivity_to_g_against_quadrature():
    grid = [10, 332, 10_000]
    with ThreadPoolExecutor(2) as executor:
        table = pe.prior_sensitivity(
            lambda g: (probit(TERMS[:2], g), probit(TERMS, g)), grid, name="g", executor=executor, **QUIET
        )
    exact = [pima(TERMS[:2], g)[1] - pima(TERMS, g)[1] for g in grid]
    assert (np.abs(table["log_bf"] - exact) < 4 * table["log_bf_mcse"]).all()
    ax = pe.plot_sensitivity(table)
    assert (ax.get_xscale(), ax.get_xlabel()) == ("log", "g")
    np.testing.assert_allclose(ax.lines[0].get_ydata(), table["log_bf"])


def test_sensitivity_of_one_model():
    build, exact = partial(probit, ["glu"]), [pima(["glu"], g)[1] for g in (5, 50)]
    with pytest.warns(pe.FailedModelWarning, match="`g` must be a positive number"):
        table = pe.prior_sensitivity(build, [5, 50, -1], **QUIET)
    assert table.loc[5, "log_bf"] == table.loc[5, "log_bf_mcse"] == 0
    assert abs(table.loc[50, "log_bf"] - exact[1] + exact[0]) < 4 * table.loc[50, "log_bf_mcse"]
    assert table.loc[-1, "warning"]
    row = pe.prior_sensitivity(build, [5], reference=evidence(probit([])), **QUIET).loc[5]
    assert abs(row["log_bf"] - exact[0] - 332 * np.log(2)) < 4 * row["log_bf_mcse"]


def test_interrupt_that_the_sampler_swallows_stops_the_family():
    calls = []

    def sample(model, seed):
        calls.append(seed)
        with suppress(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            pe.fit_models({"a": probit(["glu"]), "b": probit(["bp"])}, sample=sample, **QUIET)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)
    assert len(calls) == 1
