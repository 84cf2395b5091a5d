"""Hypotheses from one fit, against closed forms and quadrature."""

import pickle

import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import integrate, stats

import pymc_evidence as pe
from tests.helpers import PIMA_LOG_BF, as_fit, assert_right, fit
from tests.reference import hypotheses as cases
from tests.reference.problems import eight_schools

QUIET = {"random_seed": 0, "progressbar": False}


def factor(build, statement, against=None, **options):
    model, draws, own = build(np.random.default_rng(0))
    return pe.hypothesis(model, as_fit(**draws), statement, against=against, **own, **QUIET, **options)


def density_ratio(posterior, prior, at=0.0):
    return posterior.logpdf(at) - prior.logpdf(at)


@pytest.mark.parametrize(
    ("build", "statement", "against", "exact"), cases.KNOWN, ids=[k[1][:20] for k in cases.KNOWN]
)
def test_known_factors(build, statement, against, exact):
    found = factor(build, statement, against)
    assert_right(found, exact, 0.05 if build is cases.ordered_counts else 0.02, exact_error=1e-5)
    assert found.names[0] == statement


def test_pima(pima_gibbs):
    assert_right(pe.hypothesis(*pima_gibbs[1], "beta[ped] = 0", **QUIET), PIMA_LOG_BF, 0.02)


@pytest.mark.filterwarnings("ignore::pymc_evidence.IncompleteDrawsWarning")
@pytest.mark.parametrize("centred", [False, True])
def test_boundary(centred):
    model, exact = eight_schools(centred)
    assert_right(pe.hypothesis(model, fit(model), "tau = 0", **QUIET), cases.no_spread() - exact, 0.02)


POST = 0.8 * cases.MEANS
GAP = stats.norm(POST[2] - POST[0], 0.4**0.5)
RISING = np.exp(cases.rising_means()) / 6


@pytest.mark.parametrize(
    ("statement", "against", "exact"),
    [
        ("mu = 0", None, density_ratio(stats.norm(POST, 0.2**0.5), stats.norm()).sum()),
        (
            "mu[2] - 1 == 2 * (mu[0] + 0.5)",
            None,
            density_ratio(stats.norm(POST[2] - 2 * POST[0], 1), stats.norm(0, 5**0.5), 2),
        ),
        ("ratio > 1", None, GAP.logsf(0) + np.log(2)),
        (
            "ratio + 1 / ratio > 3",
            None,
            np.log((GAP.sf(c := np.arccosh(1.5)) + GAP.cdf(-c)) / (2 * stats.norm.sf(c / 2**0.5))),
        ),
        ("mu[0] < mu[1] < mu[-1]", "complement", np.log(5 * RISING / (1 - RISING))),
        (
            "(mu[0] = mu[1]) & mu[1] < mu[2]",
            "mu[0] = mu[1] = mu[2] & mu[0] = mu[2]",
            np.log(2)
            + (last := stats.norm(POST[2] - POST[:2].mean(), 0.3**0.5)).logsf(0)
            - density_ratio(last, stats.norm(0, 1.5**0.5)),
        ),
    ],
)
def test_kinds_of_hypothesis(statement, against, exact):
    assert_right(factor(cases.three_means, statement, against), exact, 0.02)


def two_rates(rng):
    with pm.Model() as model:
        pm.Binomial("y", 20, pm.Beta("p", 2, 2, shape=2), observed=[14, 7])
    return model, {"p": rng.beta([16, 9], [8, 15], (4000, 2))}, {}


def test_equality_is_on_the_scale_on_which_it_is_written():
    def at_gap(first, second):
        return np.log(integrate.quad(lambda p: first.pdf(p + 0.2) * second.pdf(p), 0, 0.8)[0])

    exact = at_gap(stats.beta(16, 8), stats.beta(9, 15)) - at_gap(stats.beta(2, 2), stats.beta(2, 2))
    assert_right(factor(two_rates, "p[0] - p[1] = 0.2"), exact, 0.02)


def shares(rng):
    with pm.Model() as model:
        pm.Multinomial("y", 20, pm.Dirichlet("w", np.ones(3)), observed=[9, 4, 7])
    return model, {"w": rng.dirichlet([10, 5, 8], 4000)}, {}


@pytest.mark.parametrize(
    ("statement", "exact"),
    [
        ("w[0] + w[2] = 0.7", density_ratio(stats.beta(18, 5), stats.beta(2, 1), 0.7)),
        ("w = 1 / 3", stats.dirichlet.logpdf(np.ones(3) / 3, [10, 5, 8]) - np.log(2)),
    ],
)
def test_equalities_on_a_simplex(statement, exact):
    assert_right(factor(shares, statement), exact, 0.02)


def switch(rng):
    with pm.Model() as model:
        pm.Normal("y", 5 * pm.Binomial("k", 3, 0.3) + pm.Normal("b"), 1, observed=9.0)
    k = rng.choice(
        4,
        4000,
        p=(weights := stats.binom.pmf(range(4), 3, 0.3) * stats.norm.pdf(9, 5 * np.arange(4), 2**0.5))
        / weights.sum(),
    )
    return model, {"k": k, "b": rng.normal((9 - 5 * k) / 2, 0.5**0.5)}, {}


def test_discrete_value_that_no_draw_takes():
    assert_right(factor(switch, "k = 0", "k = 2"), (1 - 81) / 4, 0.02)


def test_prior_that_a_potential_tilts():
    def build(rng):
        with pm.Model() as model:
            pm.Potential("pull", -0.5 * (x := pm.Normal("x", 1)) ** 2)
            pm.Normal("y", x, 1, observed=2.0)
        return model, {"x": rng.normal(1, 3**-0.5, 4000)}, {"prior_potentials": ["pull"]}

    posterior, prior = stats.norm(1, 3**-0.5), stats.norm(0.5, 0.5**0.5)
    assert_right(factor(build, "x = 0"), density_ratio(posterior, prior), 0.02)
    assert_right(factor(build, "x < 0"), posterior.logcdf(0) - prior.logcdf(0), 0.02)


@pytest.mark.long
def test_bambi_terms_are_those_that_its_fit_reports():
    rng, normal = np.random.default_rng(0), bmb.Prior("Normal", mu=0, sigma=1)
    data = pd.DataFrame({"x": rng.normal(2, 1, 20), "g": ["u", "v w"] * 10, "y": rng.normal(size=20)})
    model = bmb.Model("y ~ x + g", data, priors={"Intercept": normal, "x": normal, "g": normal, "sigma": 1.0})
    idata = model.fit(chains=2, cores=1, inference_method="nutpie", **QUIET)
    slopes = np.c_[data["x"], data["g"] != "u"]
    design = np.c_[np.ones(20), slopes - slopes.mean(axis=0)]
    covariance = np.linalg.inv(np.eye(3) + design.T @ design)
    for statement, row in ("Intercept = 0", np.r_[1, -slopes.mean(axis=0)]), ("g[v w] = 0", np.eye(3)[2]):
        posterior = stats.norm(row @ covariance @ design.T @ data["y"], np.sqrt(row @ covariance @ row))
        exact = density_ratio(posterior, stats.norm(0, np.linalg.norm(row)))
        assert_right(pe.hypothesis(model, idata, statement, **QUIET), exact, 0.02)


def test_table_holds_the_evidence_of_each_hypothesis():
    model, draws, _ = cases.binomial(np.random.default_rng(0))
    stated = {
        "fair": "p = 0.5",
        "high": "p > 0.8",
        "low": "p < 0.4",
        "rest": "complement",
        "any": "unrestricted",
    }
    table = pe.compare_hypotheses(model, as_fit(**draws), stated, [4, 1, 1, 1, 1], **QUIET).loc[list(stated)]
    ranges = np.array([[0.8, 1], [0, 0.4], [0.4, 0.8], [0, 1]])
    masses = np.diff(stats.beta.cdf(ranges, 15, 5)) / np.diff(stats.beta.cdf(ranges, 2, 2))
    exact = np.log(np.r_[stats.binom.pmf(13, 16, 0.5), stats.betabinom.pmf(13, 16, 2, 2) * masses.ravel()])
    assert (np.abs(table["log_evidence"] - exact) <= 4 * table["mcse"] + 1e-6).all()
    odds = np.exp(exact) * [4, 1, 1, 1, 1]
    np.testing.assert_allclose(table["probability"], odds / odds.sum(), rtol=0.05)


def test_smaller_error_can_be_asked_for():
    assert_right(factor(cases.binomial, "p > 0.6", "complement", target_mcse=0.002), np.log(24.6037), 0.002)


@pytest.mark.parametrize(
    ("build", "statement", "message"),
    [
        (cases.binomial, "p > 1", "impossible under the prior"),
        (cases.binomial, "p = -0.5", "impossible under the prior"),
        (cases.binomial, "p > 0.7 & p < 0.6", "impossible under the prior"),
        (cases.binomial, "p = 0.7 & p = 0.6", "impossible under the prior"),
        (cases.binomial, "p > 0", "always true"),
        (cases.binomial, "p - p = 0", "always true"),
        (cases.binomial, "p = 0", "data are impossible"),
        (switch, "k <= 3", "always true"),
        (switch, "k = 7", "impossible under the prior"),
        (cases.sleep, "log_sigma > 0", r"'log_sigma', whose prior is improper"),
        (cases.three_means, "mu[b] > 0", r"Did you mean .*'mu\[b b\]'"),
    ],
)
def test_refusals(build, statement, message):
    with pytest.raises(ValueError, match=message):
        factor(build, statement)


def test_draws_of_another_model_are_unreliable():
    model, draws, _ = cases.far_mean(np.random.default_rng(0))
    with pytest.warns(pe.MismatchWarning):
        assert not pe.hypothesis(model, as_fit(mu=draws["mu"] - 0.2), "mu > 1", **QUIET).reliable


def test_plot_shows_both_densities_and_the_region():
    ax = pe.plot_hypothesis(pickle.loads(pickle.dumps(factor(cases.binomial, "p > 0.6", "complement"))))
    for line, truth in zip(ax.lines, (stats.beta(2, 2), stats.beta(15, 5)), strict=True):
        assert np.abs(line.get_ydata() - truth.pdf(line.get_xdata())).mean() < 0.1
    assert ax.patches[0].get_x() == pytest.approx(0.6, abs=0.01)
    assert ax.get_xlabel() == "p"
    assert "Bayes factor 24." in ax.get_title()
