"""`compute_evidence` as a user meets it."""

import copy
import dataclasses
import pickle
import re
import subprocess
import sys
from functools import partial
from unittest.mock import Mock

import numpy as np
import pymc as pm
import pytensor
import pytest
from scipy import special, stats

import pymc_evidence as pe
from pymc_evidence._core import progress
from pymc_evidence._core.compat import get_group, make_inferencedata
from tests.helpers import (
    PIMA_LOG_BF,
    PIMA_LOG_EVIDENCE,
    as_fit,
    assert_right,
    evidence,
    fit,
    linear_gaussian,
    poisson_gamma,
)
from tests.reference.problems import PROBLEMS


def test_import_adds_the_function_but_never_replaces_one():
    assert pm.compute_evidence is pe.compute_evidence
    code = "import pymc, warnings; pymc.compute_evidence = 1; warnings.simplefilter('error', UserWarning)\n"
    code += "import pymc_evidence; assert pymc.compute_evidence == 1"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize(
    ("method", "tolerance"), [("bridge", 0.005), ("importance", 0.005), ("harmonic", 0.02)]
)
def test_pima(pima_nuts, method, tolerance):
    factor = pe.bayes_factor(*(evidence(*pair, method) for pair in pima_nuts))
    assert abs(factor.log_bf - PIMA_LOG_BF) < tolerance
    assert_right(factor, PIMA_LOG_BF)


@pytest.mark.parametrize(
    ("name", "limit"),
    [("eight_schools", 0.005), ("turtles", 0.01), ("regression_100", 0.01), ("glmm_200", 0.02)],
)
@pytest.mark.long
def test_reference_problems(name, limit):
    model, exact = PROBLEMS[name]()
    idata = fit(model)
    assert_right(evidence(model, idata), exact, limit, exact_error=1e-4)
    for method in ("importance", "harmonic"):
        assert_right(evidence(model, idata, method), exact)


@pytest.mark.parametrize(
    ("method", "proposal"),
    [
        ("prior", None),
        *((method, name) for method in ("bridge", "importance") for name in ("mle", "kde", "gaussian")),
        *(("harmonic", name) for name in ("gaussian", "hull")),
        *((method, stats.t(5, 0.9, 0.3)) for method in ("bridge", "importance")),
        ("harmonic", stats.uniform(0.5, 0.8)),
    ],
)
def test_methods_and_proposals(conjugate, method, proposal):
    model, idata, exact = conjugate
    assert_right(evidence(model, idata, method, proposal=proposal), exact)


@pytest.mark.parametrize("share", [0.1, 0.25])
def test_hull_in_three_dimensions(pima_gibbs, share):
    assert_right(
        evidence(*pima_gibbs[1], "harmonic", proposal="hull", hull_share=share), PIMA_LOG_EVIDENCE[1]
    )


def test_hull_is_refused_in_many_dimensions():
    with pytest.raises(ValueError, match="at most 6 parameters, and this model has 9"):
        evidence(*linear_gaussian(np.eye(9), np.ones(9))[:2], "harmonic", proposal="hull")


@pytest.mark.parametrize(
    "proposal", [stats.multivariate_t([0.5, 0.5], 0.6, df=6), stats.norm([0.5, 0.5], 0.9)]
)
def test_multivariate_proposals(proposal):
    model, idata, exact = linear_gaussian(np.eye(2), np.ones(2))
    assert_right(evidence(model, idata, "importance", proposal=proposal), exact)


def test_laplace_is_an_approximation_without_an_error(conjugate):
    with pytest.warns(pe.ApproximationWarning):
        result = evidence(*conjugate[:2], "laplace")
    # On the log scale, Laplace's method is Stirling's formula for the posterior's Gamma(16).
    stirling = 15.5 * np.log(16) - 16 + 0.5 * np.log(2 * np.pi) - special.gammaln(16)
    assert result.log_evidence == pytest.approx(conjugate[2] + stirling, abs=1e-5)
    assert np.isnan(result.mcse)
    assert not result.reliable
    assert "approximation" in str(result)


def test_newton_raftery_is_never_reliable(conjugate):
    model, idata, _ = conjugate
    with pytest.warns(pe.HeavyTailWarning, match="infinite variance"):
        result = evidence(model, idata, "harmonic", proposal="prior")
    likelihood = stats.poisson.pmf([3, 1, 4, 1, 5], idata.posterior["rate"].values.reshape(-1, 1)).prod(
        axis=1
    )
    assert result.log_evidence == pytest.approx(np.log(stats.hmean(likelihood)))
    assert not result.reliable


@pytest.mark.parametrize(
    ("method", "proposal", "warning"),
    [
        ("bridge", stats.norm(5, 0.2), pe.OverlapWarning),
        ("importance", stats.norm(0.9, 0.06), pe.HeavyTailWarning),
        ("harmonic", stats.norm(0.9, 3), pe.UnreliableEvidenceWarning),
    ],
)
def test_poor_proposals_are_unreliable(conjugate, method, proposal, warning):
    with pytest.warns(pe.EvidenceWarning) as caught:
        result = evidence(*conjugate[:2], method, proposal=proposal)
    assert not result.reliable
    assert any(issubclass(w.category, warning) and w.filename.endswith("helpers.py") for w in caught)
    assert "NOT RELIABLE" in str(result)


def test_effort_follows_the_target(conjugate):
    wide = {"method": "importance", "proposal": stats.norm(0.9, 1)}
    loose, tight = (evidence(*conjugate[:2], target_mcse=target, **wide) for target in (0.05, 0.003))
    assert tight.mcse <= 0.003 < loose.mcse
    assert tight.diagnostics["proposal_draws"] > loose.diagnostics["proposal_draws"]


def test_stopping_short_of_the_target_says_what_would_help(conjugate):
    with pytest.warns(pe.PrecisionWarning, match="short of the target.*larger budget"):
        result = evidence(*conjugate[:2], proposal=stats.norm(0.9, 3), target_mcse=1e-3, max_evaluations=2000)
    assert result.reliable
    assert result.diagnostics["proposal_draws"] <= 2000
    # Only a few posterior draws fall under so narrow a proposal, so it is their count that limits the error.
    few, narrow = poisson_gamma(count=400)[:2], stats.norm(0.9, 0.04)
    with pytest.warns(pe.PrecisionWarning, match="More posterior draws"):
        evidence(*few, proposal=narrow, target_mcse=1e-7, max_evaluations=4000)


def test_same_seed_same_result_and_nothing_else_changes(conjugate):
    model, idata, _ = conjugate
    before, state = copy.deepcopy(get_group(idata, "posterior")), np.random.get_state()[1].copy()  # noqa: NPY002
    assert evidence(model, idata, random_seed=5) == evidence(model, idata, random_seed=5)
    assert evidence(model, idata, random_seed=5) != evidence(
        model, idata, random_seed=np.random.default_rng(6)
    )
    assert get_group(idata, "posterior").identical(before)
    assert get_group(idata, "evidence") is None
    assert np.array_equal(np.random.get_state()[1], state)  # noqa: NPY002


def test_result_is_frozen_and_can_be_pickled(conjugate):
    result = evidence(*conjugate[:2])
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.mcse = 0
    with pytest.raises(TypeError):
        result.diagnostics["ess"] = 0
    assert pickle.loads(pickle.dumps(result)) == result
    assert "4000 posterior draws" in str(result)


@pytest.mark.parametrize(("backend", "compilations"), [(None, 0), ("numba", 1)])
def test_repeated_calls_compile_no_more_and_follow_the_data(monkeypatch, backend, compilations):
    with pm.Model() as model:
        y = pm.Data("seen", np.zeros(2))
        pm.Normal("y", pm.Normal("mu", shape=y.shape), 1, observed=y)
    calls, original = [], pytensor.function
    monkeypatch.setattr(pytensor, "function", lambda *a, **k: calls.append(1) or original(*a, **k))
    for data in (np.array([0.0, 1.0]), np.array([3.0, 1.5]), np.array([3.0, 1, -2])):
        y.set_value(data)
        draws = np.random.default_rng(0).normal(data / 2, 0.5**0.5, (1000, len(data)))
        assert_right(
            evidence(model, as_fit(mu=draws), backend=backend), stats.norm.logpdf(data, 0, 2**0.5).sum()
        )
    assert len(calls) == compilations


def test_a_model_that_grows_is_read_afresh():
    model, idata, exact = linear_gaussian(np.eye(1), np.ones(1))
    evidence(model, idata)
    with model:
        pm.Normal("more", observed=2.0)
    assert_right(evidence(model, idata), exact + stats.norm.logpdf(2))


@pytest.mark.parametrize("method", ["bridge", "laplace", "chib"])
def test_no_free_parameters(method):
    with pm.Model() as model:
        pm.Binomial("y", 10, 0.5, observed=7)
    result = evidence(model, None, method)
    assert (result.log_evidence, result.mcse, result.reliable) == (
        pytest.approx(stats.binom.logpmf(7, 10, 0.5)),
        0,
        True,
    )


def test_progress_bar_shows_for_long_work_only_when_wanted(conjugate, capsys, monkeypatch):
    monkeypatch.setattr(progress, "DELAY_SECONDS", 0)
    evidence(*conjugate[:2], progressbar=False)
    assert not capsys.readouterr().out
    evidence(*conjugate[:2], progressbar=True)
    assert "Drawing from the proposal" in capsys.readouterr().out


@pytest.mark.filterwarnings("error")
def test_progress_bar_in_a_notebook_redraws_one_output_without_widgets(monkeypatch):
    notebook = Mock()
    monkeypatch.setitem(sys.modules, "IPython.display", notebook)
    monkeypatch.setitem(sys.modules, "ipywidgets", None)
    monkeypatch.setattr(progress, "Console", partial(progress.Console, force_jupyter=True))
    monkeypatch.setattr(progress, "DELAY_SECONDS", 0)
    with progress.progress_bar(True) as report:
        report("First", 0.5)
        report("Second", 0.5)
    output = notebook.DisplayHandle.return_value
    assert output.display.call_count == 1
    shown = output.update.call_args.args[0]._repr_mimebundle_(None, None)["text/plain"]
    assert re.search(r"First.*100%.*Second.*100%", shown, re.DOTALL)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "brige"}, "Unknown method 'brige'. Did you mean 'bridge'"),
        ({"proposal": "hull"}, 'needs method="harmonic"'),
        ({"proposal": stats.multivariate_normal([0, 0])}, "dimension 2.*1 unconstrained"),
        ({"proposal": 3}, "`proposal` must be a name or a frozen distribution"),
        ({"method": "laplace", "target_mcse": 0.1}, "cannot use `target_mcse`"),
        ({"method": "harmonic", "hull_share": 0.1}, "applies only to"),
        ({"target_mcse": -1}, "`target_mcse` must be a positive number"),
        ({"proposal_draws": 500, "target_mcse": 0.1}, "fixes the effort"),
        ({"random_seed": "one"}, "`random_seed` must be"),
        ({"backend": "fortran"}, "Unknown backend"),
    ],
)
def test_bad_options(conjugate, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        evidence(*conjugate[:2], **options)


def test_bad_arguments(conjugate):
    model, idata, _ = conjugate
    with pytest.raises(TypeError, match="swapped"):
        evidence(idata, model)
    with pytest.raises(TypeError, match="`idata` must be"):
        evidence(model, {"rate": [1.0]})
    with pytest.raises(ValueError, match="no posterior group"):
        evidence(model, make_inferencedata({"prior": get_group(idata, "posterior")}))
