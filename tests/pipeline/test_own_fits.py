"""A call without a fit samples by the cheapest route, and later calls reuse its draws while they hold."""

import gc
import weakref

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_evidence as pe
from pymc_evidence._core.compat import get_group
from pymc_evidence._inference.batched.independence_sampler import independence_chains
from pymc_evidence._pipeline import own_fits, routes
from tests.helpers import PIMA_LOG_EVIDENCE, assert_right, evidence, poisson_gamma

QUIET = {"random_seed": 0, "progressbar": False}


@pytest.fixture
def runs(monkeypatch):
    """Counts how often a model is sampled."""
    made = []

    def counted(problem):
        made.append(1)
        return routes.sample_by_cheapest_route(problem)

    monkeypatch.setattr(own_fits, "sample_by_cheapest_route", counted)
    return made


def normal_mean(y=(0.3, 1.1, 0.8)):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu", 0, pm.Data("width", 1.0)), 1, observed=pm.Data("values", np.array(y)))
    return model


def exact(y=(0.3, 1.1, 0.8), width=1.0):
    return stats.multivariate_normal.logpdf(y, cov=np.eye(len(y)) + width**2)


def test_independence_chains_sample_their_target():
    rng = np.random.default_rng(0)
    x = rng.normal(0, 2, (200, 300))
    draws = x.ravel()[independence_chains(stats.norm.logpdf(x, 1) - stats.norm.logpdf(x, 0, 2), rng)]
    for step in 0, -1:
        assert stats.kstest(draws[:, step], stats.norm(1).cdf).pvalue > 0.001


def test_a_regular_posterior_takes_the_batch_integrator():
    model, _, wanted = poisson_gamma()
    assert_right(result := evidence(model), wanted)
    assert result.diagnostics["route"] == routes.BATCH_INTEGRATOR and "by the batch" in str(result)
    rates = get_group(result.draws, "posterior")["rate"].values
    assert stats.kstest(rates[:, ::10].ravel(), stats.gamma(16, scale=1 / 6).cdf).pvalue > 0.001


def test_a_discrete_variable_takes_the_fallback_sampler():
    with pm.Model() as model:
        pm.Normal("y", pm.Poisson("k", 3) + pm.Normal("x"), 1, observed=5.0)
    counts = np.arange(40)
    assert_right(
        result := evidence(model), np.log(stats.poisson.pmf(counts, 3) @ stats.norm.pdf(5, counts, 2**0.5))
    )
    assert result.diagnostics["route"] == routes.FALLBACK_SAMPLER


def test_a_large_model_takes_pm_sample(monkeypatch):
    monkeypatch.setattr(routes, "MAX_SMC_DIM", 0)
    monkeypatch.setattr(routes, "sample_by_independence", lambda *args: None)
    assert_right(result := evidence(normal_mean()), exact())
    assert result.diagnostics["route"] == routes.PM_SAMPLE and result.draws is not None


def test_a_mode_that_the_first_route_misses_is_found_without_a_warning(monkeypatch):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("x", 0.3, 1) ** 2, 0.1, observed=4.0)
    grid, step = np.linspace(-3, 3, 6001, retstep=True)
    logp = stats.norm.logpdf(grid, 0.3) + stats.norm.logpdf(4, grid**2, 0.1)
    one_mode = np.random.default_rng(0).choice(grid[:3000], (4000, 1), p=special.softmax(logp[:3000]))
    monkeypatch.setattr(routes, "sample_by_independence", lambda *args: one_mode)
    assert_right(result := evidence(model), special.logsumexp(logp) + np.log(step))
    assert result.diagnostics["route"] == routes.FALLBACK_SAMPLER and not result.warnings


def test_a_hypothesis_about_a_symmetric_variable_sees_both_signs():
    with pm.Model() as model:
        pm.Normal("y", (pm.Normal("x", shape=2) ** 2 * [1, 0]).sum(), 0.1, observed=4.0)
    assert_right(pe.hypothesis(model, None, "x[0] > 0", **QUIET), 0.0)


def test_calls_share_one_fit(runs):
    first = evidence(model := normal_mean())
    assert_right(pe.hypothesis(model, None, "mu = 0", **QUIET), exact(width=0) - exact())
    assert pe.compare({"model": model}, **QUIET)["log_evidence"].item() == first.log_evidence
    assert pe.select_terms(model, terms=["mu"], progressbar=False).evidence[
        "(none)"
    ].log_evidence == pytest.approx(exact(width=0))
    assert evidence(model) == first and len(runs) == 1


@pytest.mark.parametrize("change", [{"y": (2.0, -1.0, 0.5)}, {"y": (0.3, 1.1)}, {"width": 3.0}])
def test_new_data_are_noticed(change):
    evidence(model := normal_mean())
    pm.set_data({"values" if name == "y" else name: np.array(value) for name, value in change.items()}, model)
    assert_right(evidence(model), exact(**change))


def test_a_new_term_is_noticed():
    evidence(model := normal_mean())
    with model:
        pm.Potential("more", pm.logp(pm.Normal.dist(model["mu"]), 2.0))
    assert_right(evidence(model, prior_potentials=[]), exact((0.3, 1.1, 0.8, 2.0)))


def test_a_seed_gives_one_result_whatever_came_before():
    other = evidence(model := normal_mean(), random_seed=1)
    assert evidence(model) == evidence(normal_mean()) != other


def test_the_kept_fit_is_not_the_users_to_change_and_dies_with_the_model():
    posterior = get_group(evidence(model := normal_mean()).draws, "posterior")
    before = posterior["mu"].values.copy()
    posterior["mu"].values[:] = 0
    assert (get_group(evidence(model).draws, "posterior")["mu"].values == before).all()
    alive = weakref.ref(model)
    del model
    gc.collect()
    assert alive() is None


@pytest.mark.parametrize(
    "options",
    [
        {"method": "importance"},
        {"method": "harmonic"},
        {"method": "chib"},
        {"proposal": "mle"},
        {"target_mcse": 0.001},
        {"max_evaluations": 150_000},
    ],
)
def test_other_methods_and_efforts(options):
    data = pe.load_pima()
    result = evidence(pe.probit_model(data[["glu", "bp"]], data["type"]), **options)
    assert_right(result, PIMA_LOG_EVIDENCE[0])
    assert result.diagnostics["evaluations"] <= options.get("max_evaluations", np.inf)


def test_the_search_cannot_be_turned_off():
    with pytest.raises(ValueError, match="search=False applies to the draws of a fit"):
        evidence(normal_mean(), search=False)
