"""Dear densities: fewer draws, the calls of a black box, a cap, and an executor."""

import re
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context
from threading import Lock

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytensor.compile.ops import wrap_py
from scipy import stats

import pymc_evidence as pe
from pymc_evidence._core.budget import Calls, Work
from tests.helpers import as_fit, assert_right, edited, evidence, fit, poisson_gamma
from tests.reference.black_boxes import Solver, differential_evolution, growth, growth_grid, growth_model
from tests.reference.further import long_regression

EXACT = growth_grid()[0]


@pytest.fixture(scope="module")
def box():
    """A solver, its model, a fit, and the calls that this took."""
    model = growth_model(solver := Solver())
    return solver, model, differential_evolution(model, 1, draws=1000), solver.calls


def counted(box, idata=None, method="bridge", **options):
    solver, model, fit, _ = box
    solver.calls = 0
    return evidence(model, idata or fit, method, **options), solver.calls


def needed(text):
    return int(re.search(r"Raise it to (\d+)", str(text))[1])


def test_black_box_takes_under_half_the_calls_of_its_fit(box):
    result, calls = counted(box)
    assert_right(result, EXACT, 0.03)
    assert calls <= box[3] / 2
    assert result.diagnostics["search_starts"] >= 8
    assert 0 <= calls - result.diagnostics["evaluations"] < Calls.SET_UP


@settings(max_examples=8, deadline=None, derandomize=True)
@given(cap=st.integers(2400, 9000), method=st.sampled_from(["bridge", "importance"]))
def test_cap_holds_for_the_whole_call(box, cap, method):
    result, calls = counted(box, method=method, max_evaluations=cap)
    assert_right(result, EXACT)
    assert calls <= cap


def test_cap_holds_against_a_target(box):
    with pytest.warns(pe.PrecisionWarning):
        result, calls = counted(box, target_mcse=1e-4, max_evaluations=5000)
    assert_right(result, EXACT)
    assert calls <= 5000


@pytest.mark.parametrize("method", ["bridge", "tempering"])
def test_cap_that_is_too_small_says_how_many_will_do(box, method):
    box[0].calls = 0
    with pytest.raises(ValueError, match="max_evaluations=500 is too few") as refusal:
        counted(box, method=method, max_evaluations=500)
    assert box[0].calls < Calls.SET_UP
    result, calls = counted(box, method=method, max_evaluations=(cap := needed(refusal.value)))
    assert_right(result, EXACT)
    assert calls <= cap


def test_cap_too_small_for_a_rescue_gives_an_unreliable_result(box):
    def stick(posterior):
        posterior["rate"][0] *= 1.3
        return posterior

    with pytest.warns(pe.UnreliableEvidenceWarning):
        result, calls = counted(box, stuck := edited(box[2], stick), max_evaluations=5000)
    assert not result.reliable
    assert calls <= 5000
    with pytest.warns(pe.IncompleteDrawsWarning):
        result, calls = counted(box, stuck, max_evaluations=(cap := needed(result.warnings)))
    assert_right(result, EXACT)
    assert calls <= cap


def test_mode_that_a_cap_leaves_unsampled_makes_the_result_unreliable():
    square = wrap_py(itypes=[pt.dscalar], otypes=[pt.dscalar])(lambda x: np.asarray(x**2))
    with pm.Model() as model:
        pm.Normal("y", square(pm.Normal("x", 0.3, 1)), 0.1, observed=4.0)
    draws = as_fit(x=np.random.default_rng(0).normal(-1.998, 0.025, 2000))
    with pytest.warns(pe.ConvergenceWarning, match="max_evaluations=6000 is too few"):
        assert not evidence(model, draws, max_evaluations=6000).reliable


def test_mass_of_the_prior_does_not_count_against_the_cap():
    with pm.Model() as model:
        pm.CustomDist("x", logp=lambda x: -(x**2) / 2, shape=2)
        pm.Potential("tie", -(model["x"].sum() ** 2) / 2)
    draws = as_fit(x=stats.multivariate_normal(cov=np.eye(2) - 1 / 3).rvs(4000, random_state=0))
    result = evidence(model, draws, max_evaluations=4000, prior_potentials=["tie"])
    assert_right(result, 0)
    assert result.diagnostics["evaluations"] <= 4000


class Counting(ThreadPoolExecutor):
    tasks = 0

    def submit(self, *job):
        self.tasks += 1
        return super().submit(*job)


@pytest.mark.long
def test_executor_takes_the_calls_and_changes_nothing(box):
    alone, calls = counted(box)
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        spread, calls_here = counted(box, executor=pool)
    assert spread == alone
    assert calls_here < calls / 10


def test_executor_takes_a_graph_only_if_it_is_expensive(conjugate, monkeypatch):
    with Counting(2) as pool:
        alone = evidence(*conjugate[:2], executor=pool)
        assert not pool.tasks
        monkeypatch.setattr(Work, "TASK", 1e4)
        assert evidence(*conjugate[:2], executor=pool).log_evidence == pytest.approx(
            alone.log_evidence, abs=1e-10
        )
        assert pool.tasks


def test_what_cannot_be_sent_is_named(box):
    lock = Lock()
    with Counting(1) as pool, pytest.raises(ValueError, match="cannot be pickled for `executor`"):
        evidence(growth_model(Solver(lambda *x: lock and growth(*x))), box[2], executor=pool)
    with pytest.raises(TypeError, match="`executor` must be"):
        evidence(*poisson_gamma()[:2], executor=2)


def test_tall_data_need_few_of_the_draws():
    model, exact, draws = long_regression(20_000)
    result = evidence(model, as_fit(**draws))
    assert_right(result, exact, 0.005)
    assert result.diagnostics["draws_evaluated"] <= 2000 < result.diagnostics["draws"]
    assert "draws_evaluated" not in evidence(model, as_fit(**draws), target_mcse=0.01).diagnostics


def test_all_the_draws_are_used_if_those_skipped_lie_elsewhere(monkeypatch):
    monkeypatch.setattr(Work, "DRAWS", 0)
    weights, places = np.array([0.99, 0.01]), np.array([0.0, 30.0])
    with pm.Model() as model:
        pm.NormalMixture("x", weights, places, 1)
    x = stats.norm.rvs(size=4000, random_state=0)
    x[1::100] += places[1]
    result = evidence(model, as_fit(x=x), search=False)
    assert "draws_evaluated" not in result.diagnostics
    assert_right(result, 0)


@pytest.mark.long
@pytest.mark.parametrize("cap", [20, 300, 1630])
def test_the_cap_that_is_advised_is_enough(cap):
    with pm.Model() as model:
        y = np.random.default_rng(0).normal(size=(10, 2))
        pm.Normal("y", pm.Normal("mu", shape=2), pm.HalfNormal("sigma"), observed=y)
    idata = fit(model)
    try:
        result = evidence(model, idata, max_evaluations=cap)
    except (ValueError, pe.ConvergenceWarning) as refusal:
        assert "fallback" not in str(refusal)
        result = evidence(model, idata, max_evaluations=needed(refusal))
    assert result.reliable
