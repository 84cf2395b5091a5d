"""Every cell of `robustness` against a closed form or quadrature, by each of its routes."""

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_evidence as pe
from pymc_evidence._analyses.robustness import targets
from tests.helpers import as_fit, fit, marked_long, on_line
from tests.reference.robustness import Linear, against_no_slope, assert_cells, cells, groups, regression

QUIET = {"random_seed": 0, "progressbar": False}
pytestmark = pytest.mark.filterwarnings("ignore::pymc_evidence.IncompleteDrawsWarning")


def against_null(case, **options):
    null = case.without("slope")
    return pe.robustness(case.model(), case.fit(), reference=(null.model(), null.fit(1)), **QUIET, **options)


@pytest.mark.parametrize("fault", ["outlier", "conflict"])
def test_regression(fault):
    case = regression(**{fault: True})
    check = against_null(case, widths=[0.1, 8])
    assert list(check.priors.index) == ["level", "slope"] and len(check.curve) == 10
    assert_cells(cells(check, against_no_slope(case)))
    assert check.priors["log_bf_double"].tolist() == check.curve.xs(2, level="width")["log_bf"].tolist()
    for own, row in zip([case, case.without("slope")], check.models.itertuples(), strict=True):
        mean, dimensionality = own.moments()
        assert abs(row.mean_log_likelihood - mean) < 4 * row.mean_log_likelihood_mcse
        assert abs(row.kl_divergence - (mean - own.log_evidence())) < 4 * row.kl_divergence_mcse
        assert abs(row.dimensionality - dimensionality) < 4 * row.dimensionality_mcse


def test_outlier_is_integrated_again_and_named():
    check = against_null(regression(outlier=True))
    assert "importance" in check.observations.loc[17, "method"]
    assert "Without row 17 it is" in " ".join(str(check).split())
    assert "across one, to favour the other side, by leaving out row 17." in " ".join(str(check).split())


@pytest.mark.parametrize("route", ["reweighted", "sampled"])
def test_routes_after_the_batch(route, monkeypatch):
    monkeypatch.setattr(targets.Target, "together", lambda *_: {})
    if route == "sampled":
        monkeypatch.setattr(targets, "reweighted_draws", lambda *_: None)
    case = regression(outlier=True)
    case = Linear(case.y, {"slope": case.terms["slope"]})
    with pm.Model() as null:
        pm.Normal("y", 0, 1, observed=case.y)
    check = pe.robustness(case.model(), case.fit(), reference=null, **QUIET)
    assert route in set(check.curve["method"])
    assert_cells(
        cells(check, lambda w, kept: case.log_evidence(w, kept) - stats.norm.logpdf(case.y[kept]).sum())
    )


def test_point_null():
    case = regression(outlier=True)
    check = pe.robustness(case.model(), case.fit(), statement="slope = 0", **QUIET)
    assert_cells(cells(check, against_no_slope(case, -1)))
    row, null = check.models.loc["slope = 0"], case.without("slope")
    assert abs(row["log_evidence"] - null.log_evidence()) < 4 * row["mcse"]
    assert abs(row["mean_log_likelihood"] - null.moments()[0]) < 4 * row["mean_log_likelihood_mcse"]


def test_inequality_whose_prior_probability_changes():
    case = regression(outlier=True)
    case = Linear(case.y, {"slope": case.terms["slope"]})

    def exact(widths, kept):
        _, mean, covariance, _ = case._posterior(widths, kept)
        scores = np.array([(mean[0] - 0.3) / covariance[0, 0] ** 0.5, -0.3 / widths.get("slope", 1)])
        return np.subtract(*(special.log_ndtr(scores) - special.log_ndtr(-scores)))

    check = pe.robustness(case.model(), case.fit(), statement="slope > 0.3", against="complement", **QUIET)
    assert_cells(cells(check, exact))


HIERARCHIES = {
    "outlier": ({"outlier": True}, None),
    "by group": ({"conflict": True}, "group"),
    "centred": ({"is_centred": True, "conflict": True}, None),
}


@pytest.mark.parametrize("name", marked_long(HIERARCHIES, ["centred", "outlier"]))
def test_hierarchy(name):
    case, by = groups(**HIERARCHIES[name][0]), HIERARCHIES[name][1]
    check = pe.robustness(case.model(), reference=case.without("slope").model(), by=by, **QUIET)
    assert list(check.priors.index) == ["mu", "tau", "slope"] and not check.not_widened
    assert len(check.observations) == (6 if by else 24)
    assert_cells(cells(check, against_no_slope(case), case.group if by else None))


def on_a_line(model, grid, log_prior, log_likelihood, **options):
    """Check a model of one parameter `t` against one of none. The likelihood is by (grid, row)."""
    with pm.Model() as null:
        y = model.rvs_to_values[model["y"]].data
        pm.Normal("y", 0, 10, observed=y)

    def exact(widths, kept):
        joint = log_prior(widths.get("t", 1)) + log_likelihood[:, kept].sum(axis=1)
        return on_line(grid, joint, count=1)[1] - stats.norm.logpdf(y[kept], 0, 10).sum()

    draws = on_line(grid, log_prior(1) + log_likelihood.sum(axis=1))[0]
    check = pe.robustness(model, as_fit(t=draws), reference=null, **QUIET, **options)
    table = cells(check, exact)
    assert_cells(table.assign(z=(table["value"] - table["exact"]) / np.hypot(table["mcse"], 1e-3)))
    return check


def test_row_that_ends_the_support():
    """Without the largest value the posterior reaches lower, where no draw is. Its weights look even."""
    y, grid = np.array([0.2, 1.1, 0.7, 2.4, 1.5, 0.4, 0.9, 1.3]), np.linspace(0.0001, 40, 400_001)
    with pm.Model() as model:
        pm.Uniform("y", 0, pm.HalfNormal("t", 3), observed=y)
    on_a_line(
        model,
        grid,
        lambda w: stats.halfnorm.logpdf(grid, 0, 3 * w),
        stats.uniform.logpdf(y, 0, grid[:, None]),
    )


def test_row_that_holds_down_a_mode():
    """Only the first row tells the sign, and it says next to nothing about the size."""
    y, grid = np.array([3.0, 8.9, 9.2, 9.0, 8.7]), np.linspace(-5, 5, 100_001)
    is_first = np.arange(5) == 0
    with pm.Model() as model:
        t = pm.Normal("t", 0, 3)
        pm.Normal("y", pm.math.where(is_first, t, t**2), np.where(is_first, 1, 0.3), observed=y)
    terms = stats.norm.logpdf(
        y, np.where(is_first, grid[:, None], grid[:, None] ** 2), np.where(is_first, 1, 0.3)
    )
    on_a_line(model, grid, lambda w: stats.norm.logpdf(grid, 0, 3 * w), terms)


@pytest.mark.long
def test_wider_prior_that_reaches_aliases_of_a_frequency():
    """An interval that begins at zero is widened from there."""
    t, grid = np.arange(12), np.linspace(0, 40, 200_001)
    y = np.sin(t) + 0.25 * np.random.default_rng(0).normal(size=12)
    with pm.Model() as model:
        pm.Normal("y", pm.math.sin(pm.Uniform("t", 0, 4) * t), 0.25, observed=y)
    terms = stats.norm.logpdf(y, np.sin(np.outer(grid, t)), 0.25)
    on_a_line(model, grid, lambda w: stats.uniform.logpdf(grid, 0, 4 * w), terms, widths=[4, 10])


def test_row_that_rules_out_a_sign():
    """A code for a missing covariate has a likelihood of one at every draw, and forbids a negative slope."""
    x, grid = np.r_[np.linspace(-1, 1, 20), 9999], np.linspace(-12, 12, 480_001)
    y = np.r_[1.0, 1, 1, 1, 1, 0, 1, 1, 0, 1, 0, 1, 0, 0, 1, 0, 0, 0, 0, 0, 1]
    with pm.Model() as model:
        pm.Bernoulli("y", logit_p=pm.Normal("t") * x, observed=y)
    terms = special.log_expit(np.outer(grid, x * (2 * y - 1)))
    on_a_line(model, grid, lambda w: stats.norm.logpdf(grid, 0, w), terms, check_data=False)


@pytest.mark.long
def test_rows_beside_a_change_point():
    y = np.random.default_rng(0).poisson(np.repeat([2, 30], 10))
    with pm.Model() as model:
        rates = pm.Exponential("rates", 0.1, shape=2)
        pm.Poisson("y", pm.math.where(np.arange(20) < pm.DiscreteUniform("k", 1, 19), *rates), observed=y)
    with pm.Model() as null:
        pm.Poisson("y", pm.Exponential("rates", 0.1), observed=y)

    def exact(widths, kept):
        def conjugate(rows):
            rate, total = 0.1 / widths.get("rates", 1), y[rows].sum()
            return np.log(rate) + special.gammaln(1 + total) - (1 + total) * np.log(rate + len(rows))

        rows = np.arange(20)[kept]
        splits = [conjugate(rows[rows < k]) + conjugate(rows[rows >= k]) for k in range(1, 20)]
        return special.logsumexp(splits) - np.log(19) - conjugate(rows)

    assert_cells(cells(pe.robustness(model, reference=null, **QUIET), exact))


def test_crossings_within_the_error_are_not_stated():
    case = regression(rows=8)
    text = " ".join(
        str(pe.robustness(case.model(), case.fit(), reference=(case.model(), case.fit(1)), **QUIET)).split()
    )
    assert "None of these moves it across one" in text and "beyond Monte Carlo error" in text


def test_wider_prior_that_raises_a_mode():
    y, grid = np.array([11.8, 12.1, 12.3]), np.linspace(-10, 20, 100_001)
    with pm.Model() as model:
        pm.StudentT("y", nu=2, mu=pm.Normal("t", 0, 1), sigma=0.3, observed=y)
    on_a_line(model, grid, lambda w: stats.norm.logpdf(grid, 0, w), stats.t.logpdf(y, 2, grid[:, None], 0.3))


def test_data_that_are_symmetric_only_together():
    y, grid = np.array([-1.5, 1.5, -0.4, 0.4, -2.5, 2.5]), np.linspace(-8, 8, 20_001)
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("t", 0, 1), 2, observed=y)
    on_a_line(model, grid, lambda w: stats.norm.logpdf(grid, 0, w), stats.norm.logpdf(y, grid[:, None], 2))


def test_rows_beyond_max_refits_are_unreliable(monkeypatch):
    monkeypatch.setattr(targets.Target, "together", lambda *_: {})
    with pytest.warns(pe.UnreliableEvidenceWarning, match="17.*Raise `max_refits`"):
        check = against_null(regression(outlier=True), max_refits=0)
    assert (
        not check.reliable and not check.observations.loc[17, "reliable"] and check.priors["reliable"].all()
    )
    assert "NOT RELIABLE" in " ".join(str(check).split()) and "NOT RELIABLE" in check.report()


def test_unreliable_factor_is_not_examined():
    case = regression()
    with case.model() as model:
        pm.Potential("penalty", -(model["slope"] ** 2))
    with pytest.warns(pe.PriorWarning):
        check = pe.robustness(model, statement="slope = 0", **QUIET)
    assert not check.reliable and check.priors.empty and check.observations.empty
    assert "NOT RELIABLE" in str(check) and "NOT RELIABLE" in check.report()


def test_model_and_seed():
    case = regression(rows=8)
    model, idata = case.model(), case.fit()
    before = pe.compute_evidence(model, idata, **QUIET).log_evidence
    first, second = (
        pe.robustness(model, idata, reference=case.without("slope").model(), **QUIET) for _ in range(2)
    )
    assert str(first) == str(second)
    assert pe.compute_evidence(model, idata, **QUIET).log_evidence == before


def test_priors_that_cannot_be_widened():
    with pm.Model() as model:
        chance = pm.Beta("p", 2, 2) * pm.Uniform("q", 0, 1) ** 0.1
        pm.Binomial("y", 10, chance, observed=[3, 5, 4])
    with pm.Model() as other:
        pm.Binomial("y", 10, pm.Uniform("q", 0, 1), observed=[3, 5, 4])
    check = pe.robustness(model, reference=other, **QUIET)
    assert set(check.not_widened) == {"p", "q"} and check.priors.empty and len(check.observations) == 3
    assert "'p' cannot be widened, since its Beta prior has no scale" in str(check)


@pytest.mark.long
def test_default_model_widens_r():
    rng = np.random.default_rng(0)
    data = {"x": rng.normal(size=24), "a": np.tile(["u", "v"], 12), "y": rng.normal(size=24)}

    def pair(**scale):
        return [pe.default_model(text, data, scale=scale or None) for text in ("y ~ x + a", "y ~ 1")]

    model, null = pair()
    check = pe.robustness(model, reference=null, **QUIET)
    assert set(check.priors.index) == {"a", "x"} and set(check.not_widened) == {"Intercept", "sigma"}
    assert check.models["kl_divergence"].isna().all() and check.reliable
    for prior, scale in ("a", {"a": 1.0}), ("x", {"covariates": 2**0.5 / 2}):
        plain = pe.bayes_factor(pe.default_model("y ~ x + a", data, scale=scale), null, **QUIET)
        row = check.priors.loc[prior]
        assert abs(row["log_bf_double"] - plain.log_bf) < 4 * np.hypot(row["log_bf_double_mcse"], plain.mcse)


def test_bambi_against_a_rebuilt_model():
    bmb = pytest.importorskip("bambi")
    import pandas as pd

    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {"x": rng.normal(size=30), "y": rng.integers(2, size=30)}, [f"p{k}" for k in range(30)]
    )

    def build(formula, rows=data, width=1):
        priors = {
            "Intercept": bmb.Prior("Normal", mu=0, sigma=1.5),
            "x": bmb.Prior("Normal", mu=0, sigma=width),
        }
        return bmb.Model(formula, rows, family="bernoulli", priors=priors, center_predictors=False)

    check = pe.robustness(build("y ~ x"), reference=build("y ~ 1"), **QUIET)
    assert list(check.observations.index) == list(data.index)
    rest = data.drop("p3")
    for ours, models in (
        (check.observations.loc["p3"].iloc[:2], (build("y ~ x", rest), build("y ~ 1", rest))),
        (check.priors.loc["x"].iloc[:2], (build("y ~ x", width=0.5), build("y ~ 1"))),
    ):
        plain = pe.bayes_factor(*models, **QUIET)
        assert abs(ours.iloc[0] - plain.log_bf) < 4 * np.hypot(ours.iloc[1], plain.mcse)


@pytest.mark.long
def test_from_the_fits_of_nuts():
    case = groups(outlier=True)
    model, null = case.model(), case.without("slope").model()
    check = pe.robustness(model, fit(model), reference=(null, fit(null)), **QUIET)
    assert_cells(cells(check, against_no_slope(case)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "Give either `reference"),
        ({"statement": "slope = 0", "reference": "null"}, "Give either `reference"),
        ({"reference": "null", "against": "slope > 0"}, "`against` needs a `statement`"),
        ({"reference": 3.0}, "`reference` must be a .model, idata. pair"),
        ({"reference": "null", "widths": 2}, "`widths` must be a list"),
        ({"reference": "null", "widths": [0]}, "`widths.*` must be a positive"),
        ({"reference": "null", "by": "site"}, "`by` names 'site'"),
        ({"reference": "null", "by": [1, 2]}, "each of the 30 observations"),
        ({"reference": "null", "by": [None] + [1] * 29}, "`by` has 1 missing"),
        ({"reference": "null", "log_jacobian": 1.0}, "must be a pair"),
    ],
)
def test_bad_arguments(options, message):
    case = regression()
    null = case.without("slope")
    options = options | (
        {"reference": (null.model(), null.fit())} if options.get("reference") == "null" else {}
    )
    with pytest.raises((TypeError, ValueError), match=message):
        pe.robustness(case.model(), case.fit(), **options, **QUIET)
