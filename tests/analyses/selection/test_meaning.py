"""What leaving a term out means, under each kind of prior, and which terms are refused."""

from itertools import compress

import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_evidence as pe
from pymc_evidence._core.compat import as_bambi_fit, get_group, make_inferencedata
from tests.analyses.selection.checks import assert_evidences, select
from tests.helpers import as_fit, fit, linear_gaussian, marked_long
from tests.reference.random_selections import normal_family
from tests.reference.selection import subsets

RNG = np.random.default_rng(0)
X = RNG.normal(size=(30, 3))
Y = X @ [0.5, 0.2, 0] + RNG.normal(size=30)
GROUP = np.arange(30) % 5
Z = np.eye(5)[GROUP]
LOGS, STEP = np.linspace(-7, 4, 1101, retstep=True)
CORRELATED = 0.5 + 0.5 * np.eye(3)


def normal_evidence(mean, covariance):
    return stats.multivariate_normal.logpdf(Y, mean, np.eye(30) + covariance)


def over_scale(log_evidence):
    """Integrate over a scale whose prior is LogNormal(0, 1)."""
    return special.logsumexp(
        [log_evidence(s) for s in np.exp(LOGS[::10])] + stats.norm.logpdf(LOGS[::10])
    ) + np.log(10 * STEP)


def given_zeros(mean, covariance, mask):
    """Return the evidence when the coefficients are normal, and conditioned on those outside a mask."""
    gain = covariance[:, ~mask] @ np.linalg.inv(covariance[np.ix_(~mask, ~mask)])
    return normal_evidence(X @ (mean - gain @ mean[~mask]), X @ (covariance - gain @ covariance[~mask]) @ X.T)


def by_label(evidence, names=("beta[0]", "beta[1]", "beta[2]")):
    return {" + ".join(compress(names, m)) or "(none)": evidence(m) for m in subsets(len(names))}


def regression(declare):
    with pm.Model() as model:
        pm.Normal("y", declare(), 1, observed=Y)
    return model


def scaled_draws(A, precision):
    """Return exact draws of a LogNormal(0, 1) scale and of coefficients whose precision depends on it."""
    precisions = np.array([precision(s) for s in np.exp(LOGS)])
    nodes, b = normal_family(
        np.random.default_rng(1), A, Y, stats.norm.logpdf(LOGS), np.ones(len(LOGS)), precisions
    )
    return np.exp(LOGS[nodes]), b


def test_dependent_entries_are_conditioned_given_their_parents():
    def covariance(s):
        return np.eye(3) + s * np.ones((3, 3))

    model = regression(lambda: X @ pm.MvNormal("beta", np.zeros(3), covariance(pm.LogNormal("s"))))
    s, beta = scaled_draws(X, lambda s: np.linalg.inv(covariance(s)))
    exact = by_label(lambda m: over_scale(lambda s: given_zeros(np.zeros(3), covariance(s), m)))
    assert_evidences(select(model, as_fit(s=s, beta=beta), "beta"), exact)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::pymc_evidence.IncompleteDrawsWarning")
def test_a_multivariate_t_with_a_mean_gains_degrees_of_freedom():
    mean, nu = np.array([1.0, -0.5, 0.5]), 5
    model = regression(lambda: X @ pm.MvStudentT("beta", nu=nu, mu=mean, scale=CORRELATED))

    def evidence(mask):
        variances = np.exp(LOGS[::10])
        weights = stats.invgamma.logpdf(variances, nu / 2, scale=nu / 2) + LOGS[::10]
        for k, v in enumerate(variances if (~mask).any() else []):
            weights[k] += stats.multivariate_normal.logpdf(
                mean[~mask], cov=v * CORRELATED[np.ix_(~mask, ~mask)]
            )
        found = [given_zeros(mean, v * CORRELATED, mask) for v in variances]
        return special.logsumexp(found + special.log_softmax(weights))

    assert_evidences(select(model, fit(model), "beta"), by_label(evidence))


def test_a_deterministic_is_traced_to_its_scale_and_what_is_then_idle_keeps_its_prior():
    model = regression(
        lambda: X[:, :1] @ pm.Deterministic("beta", pm.LogNormal("s") * pm.Normal("z", shape=1))
    )
    s, beta = scaled_draws(X[:, :1], lambda s: np.eye(1) / s**2)
    family = select(
        model, as_fit(s=s, z=beta / s[:, None], beta=beta), {"x": "beta[0]"}, prior_inclusion=0.02
    )
    exact = over_scale(lambda s: normal_evidence(None, s**2 * np.outer(X[:, 0], X[:, 0])))
    assert_evidences(family, {"x": exact, "(none)": normal_evidence(None, 0)})
    draws = family.sample_posterior(random_seed=0)
    posterior, out = (
        get_group(draws, "posterior"),
        get_group(draws, "sample_stats")["model"].values == "(none)",
    )
    assert ((posterior["beta"].values[..., 0] == 0) == out).all()
    assert stats.kstest(posterior["z"].values[out, 0], "norm").statistic < 0.04


@pytest.mark.filterwarnings("ignore::pymc_evidence.IncompleteDrawsWarning")
@pytest.mark.parametrize(
    "form", marked_long(["about a mean", "zero-sum", "random walk"], ["zero-sum", "random walk"])
)
def test_a_scale_at_zero_collapses_the_effects_under_it(form):
    steps = np.tril(np.ones((5, 5)))
    fixed, varying = {
        "about a mean": (np.ones((5, 5)), np.eye(5)),
        "zero-sum": (np.zeros((5, 5)), np.eye(5) - 1 / 5),
        "random walk": (np.zeros((5, 5)), steps @ steps.T),
    }[form]

    def declare():
        s = pm.LogNormal("s")
        if form == "about a mean":
            return pm.Normal("u", pm.Normal("mu"), s, shape=5)[GROUP]
        if form == "zero-sum":
            return pm.ZeroSumNormal("u", s, shape=5)[GROUP]
        return pm.GaussianRandomWalk("u", sigma=s, init_dist=pm.Normal.dist(0, s), shape=5)[GROUP]

    model = regression(declare)
    family = select(model, fit(model, target_accept=0.95), "s")
    exact = over_scale(lambda s: normal_evidence(None, Z @ (fixed + s**2 * varying) @ Z.T))
    assert_evidences(family, {"s": exact, "(none)": normal_evidence(None, Z @ fixed @ Z.T)})
    posterior = get_group(family.sample_posterior(random_seed=0), "posterior")
    out = posterior["s"].values[0] == 0
    assert abs(out.mean() - family.table.loc["(none)", "probability"]) < 0.03
    assert np.ptp(posterior["u"].values[0, out], axis=1).max() < 1e-12


def test_kept_terms_and_interactions_agree_with_a_family_of_fits():
    names = ["a", "b", "a:b"]
    model, idata, _ = linear_gaussian(X, Y, labels=names)
    exact = by_label(lambda m: given_zeros(np.zeros(3), np.eye(3), m), names)
    for options in ({"prior_inclusion": (2, 1)}, {"keep": "a", "prior_inclusion": 0.3}):
        family = select(model, idata, "beta", **options)
        allowed = [
            n for n in ["(none)", "a", "b", "a + b", "a + b + a:b"] if "keep" not in options or "a" in n
        ]
        assert_evidences(family, {name: exact[name] for name in allowed})
        fields = "table", "evidence", "posteriors", "failures", "terms", "_weights"
        plain = pe.ModelFamily(**{name: getattr(family, name) for name in fields})
        for table in ("inclusion", "matched_inclusion"):
            columns = ["prior_probability", "probability", "log_bf"]
            pd.testing.assert_frame_equal(
                getattr(family, table)[columns], getattr(plain, table).loc[names, columns]
            )
    assert family.inclusion["prior_probability"].tolist() == pytest.approx([1, 0.3 / 0.79, 0.09 / 0.79])


def test_a_bambi_model_has_the_terms_of_its_formula_and_predicts_from_the_average():
    data, normal = (
        pd.DataFrame({"x": X[:, 0] + 3, "g": GROUP.astype(str), "y": Y}),
        bmb.Prior("Normal", mu=0, sigma=1),
    )
    model = bmb.Model("y ~ x + g", data, priors={"Intercept": normal, "common": normal, "sigma": 1.0})
    model.set_alias({"x": "slope"})
    model.build()
    A = np.c_[np.ones(30), X[:, 0], Z[:, 1:]]
    A[:, 1:] -= A[:, 1:].mean(axis=0)
    b = get_group(linear_gaussian(A, Y)[1], "posterior")["beta"].values.reshape(-1, 6)
    raw = as_fit(Intercept=b[:, 0], slope=b[:, 1], g=b[:, 2:])
    posterior = get_group(raw, "posterior").rename(g_dim_0="g_dim").assign_coords(g_dim=list("1234"))
    idata = as_bambi_fit(model, make_inferencedata({"posterior": posterior}), omit_offsets=True)
    family, columns = select(model, idata), {"x": [1], "g": [2, 3, 4, 5]}
    parts = {
        name: A[:, [0, *(c for term in terms for c in columns[term])]] for name, terms in family.terms.items()
    }
    assert_evidences(family, {name: normal_evidence(None, part @ part.T) for name, part in parts.items()})
    assert len(parts) == 4

    means = {
        n: part @ np.linalg.solve(part.T @ part + np.eye(part.shape[1]), part.T @ Y)
        for n, part in parts.items()
    }
    averaged = family.sample_posterior(random_seed=0)
    model.predict(averaged)
    mu = get_group(averaged, "posterior")["mu"]
    expected = sum(family.table.loc[name, "probability"] * mean for name, mean in means.items())
    assert (
        np.abs(mu.mean(["chain", "draw"]) - expected).max() < 4 * mu.std(["chain", "draw"]).max() / 2000**0.5
    )


def with_potential():
    beta = pm.Normal("beta", shape=3)
    pm.Potential("tilt", -(beta.sum() ** 2))
    return beta


REFUSED = {
    "does not let 'beta' be zero": (lambda: pm.Uniform("beta", 0.1, 2, shape=3), {}),
    "is improper": (lambda: pm.Flat("beta", shape=3), {"allow_improper": "beta"}),
    "tied to a potential": (with_potential, {"prior_potentials": "tilt"}),
    "depend on each other": (lambda: pm.ZeroSumNormal("beta", shape=3), {}),
    "computed from other variables": (
        lambda: pm.Deterministic("beta", pt.dot(CORRELATED, pm.Normal("z", shape=3))),
        {},
    ),
}


@pytest.mark.parametrize("reason", REFUSED)
def test_refusals_give_their_reason(reason):
    declare, options = REFUSED[reason]
    model, b = regression(lambda: X @ declare()), RNG.uniform(0.2, 1, (400, 3))
    b = b - b.mean(axis=1, keepdims=True) if "each other" in reason else b
    with pytest.raises(ValueError, match=rf"'beta\[0\]' cannot be left out.*{reason}"):
        select(model, as_fit(**{model.free_RVs[0].name: b}), "beta", **options)


def test_the_scale_of_the_observations_cannot_be_zero():
    with pm.Model() as model:
        pm.Normal("y", 0, pm.math.sqrt(pm.InverseGamma("variance", 2, 2)), observed=Y)
    draws = stats.invgamma.rvs(17, scale=2 + Y @ Y / 2, size=4000, random_state=0)
    with pytest.raises(ValueError, match=r"'variance' cannot be left out.*no limit"):
        select(model, as_fit(variance=draws), "variance")


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        (None, {}, "Only a model of `default_model` or of Bambi"),
        ("bta", {}, "Did you mean 'beta'"),
        (["beta[0]", "beta"], {}, "share an entry"),
        ({"a": []}, {}, "nothing to set to zero"),
        ({"a": "beta[0]", "b": "beta[1]", "a + b": "beta[2]"}, {}, "name of a submodel"),
        (3, {}, "`terms` must be"),
        ("beta", {"keep": "x"}, "Unknown term"),
        ("beta[0]", {"keep": "beta[0]"}, "no term to leave out"),
        ("beta", {"prior_inclusion": 1}, "between 0 and 1"),
        ("beta", {"executor": 2}, "`executor` must be"),
    ],
)
def test_bad_input(terms, options, message):
    model, idata, _ = linear_gaussian(X, Y, count=400)
    with pytest.raises((TypeError, ValueError), match=message):
        select(model, idata, terms, **options)
