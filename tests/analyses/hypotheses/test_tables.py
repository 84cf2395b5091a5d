"""Tables of Bayes factors, against the closed forms of normal models."""

from itertools import combinations

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, special, stats

import pymc_evidence as pe
from pymc_evidence._analyses.hypotheses.factors import masses
from pymc_evidence._model.reading.formulas import common_terms
from pymc_evidence._model.reading.margins import Margins
from tests.helpers import as_fit, assert_right, edited, fit, poisson_gamma, two_groups_and_a_shift
from tests.reference.sleep_study import correlated_slopes

QUIET = {"random_seed": 1, "progressbar": False}
LABELS = ["x", "low dose", "z", "w"]


class Normal:
    """A regression with unit noise and a normal prior, and the exact factor of any linear statement."""

    def __init__(self, X, y, covariance):
        self.prior = np.zeros(len(covariance)), covariance
        after = np.linalg.inv(X.T @ X + np.linalg.inv(covariance))
        self.posterior = after @ X.T @ y, after

    def marginals(self, weights):
        return [
            stats.norm(weights @ mean, np.sqrt(weights @ covariance @ weights))
            for mean, covariance in (self.posterior, self.prior)
        ]

    def point(self, weights, at=0.0):
        return np.subtract(*(one.logpdf(at) for one in self.marginals(weights)))

    def above(self, weights, at=0.0):
        return np.subtract(*(one.logsf(at) for one in self.marginals(weights)))

    def within(self, weights, half):
        return np.subtract(*(np.log(one.cdf(half) - one.cdf(-half)) for one in self.marginals(weights)))

    def beyond(self, weights, half):
        return np.subtract(
            *(np.logaddexp(one.logsf(half), one.logcdf(-half)) for one in self.marginals(weights))
        )

    def draws(self):
        return np.random.default_rng(0).multivariate_normal(*self.posterior, 4000)


def regression(seed=0):
    rng = np.random.default_rng(seed)
    X, root = rng.normal(size=(30, 1)) + rng.normal(size=(30, 4)), np.eye(4) + np.tril(rng.random((4, 4)))
    y = X @ [1.0, 0.3, 0, -0.1] + rng.normal(size=30)
    with pm.Model(coords={"beta_dim_0": LABELS}) as model:
        pm.Normal("y", X @ pm.MvNormal("beta", np.zeros(4), chol=root, dims="beta_dim_0"), observed=y)
    exact = Normal(X, y, root @ root.T)
    idata = edited(as_fit(beta=exact.draws()), lambda draws: draws.assign_coords(beta_dim_0=LABELS))
    return model, idata, exact


@pytest.fixture(scope="module")
def correlated():
    return regression()


@pytest.fixture
def no_sampler(monkeypatch):
    """Fail if a row is left to the sampler."""
    monkeypatch.delattr(masses, "sample_and_bridge")


def assert_rows(table, exact, limit=0.03):
    assert not table["warning"].any(), table
    assert table["log_bf_mcse"].between(0, limit, inclusive="right").all(), table
    scores = (table["log_bf"] - exact) / table["log_bf_mcse"]
    assert scores.abs().max(skipna=False) < 4, scores


@pytest.mark.usefixtures("no_sampler")
class TestContrasts:
    def test_a_table_of_coefficients_joins_to_the_summary(self, correlated):
        model, idata, exact = correlated
        table = pe.hypothesis_table(model, idata, "beta = 0", **QUIET)
        assert_rows(table, [exact.point(row) for row in np.eye(4)])
        assert list(table.index) == list(az.summary(idata, kind="stats").index)

    def test_each_row_has_its_own_complement(self, correlated):
        model, idata, exact = correlated
        table = pe.hypothesis_table(model, idata, "abs(beta) > 0.1", against="complement", **QUIET)
        assert_rows(table, [exact.beyond(row, 0.1) - exact.within(row, 0.1) for row in np.eye(4)])

    def test_the_alternative_is_split_as_the_hypothesis_is(self, correlated):
        model, idata, exact = correlated
        table = pe.hypothesis_table(model, idata, "beta > 0", against="beta = [1, 1/2, 0, -1]", **QUIET)
        pairs = zip(np.eye(4), [1, 0.5, 0, -1], strict=True)
        assert_rows(table, [exact.above(row) - exact.point(row, at) for row, at in pairs])

    def test_pairs_come_in_the_order_of_the_labels(self, correlated):
        model, idata, exact = correlated
        table = pe.pairwise(model, idata, "beta", target_mcse=0.005, **QUIET)
        differences = [a - b for a, b in combinations(np.eye(4), 2)]
        assert list(table.index) == [f"{a} = {b}" for a, b in combinations(LABELS, 2)]
        assert_rows(table, [exact.point(row) for row in differences], 0.005)
        assert table["difference"].to_numpy() == pytest.approx(differences @ exact.draws().mean(axis=0))
        assert (table["prior_probability"] == 0.5**0.5).all()
        odds = table["probability"] / (1 - table["probability"])
        assert odds.to_numpy() == pytest.approx(np.exp(table["log_bf"]) / (2**0.5 - 1))
        assert "treats the pairs unequally" in table.attrs["notes"][-1]
        assert max(map(len, str(table).splitlines())) <= 80

    @settings(max_examples=4, deadline=None, derandomize=True, database=None)
    @given(st.integers(0, 10**6))
    def test_random_contrasts(self, seed):
        (model, idata, exact), rng = regression(seed), np.random.default_rng(seed)
        rows, rules = (
            rng.normal(size=(4, 4)).round(2),
            ["{} = 0.2", "{} > 0.2", "abs({}) < 0.2", "0.2 < abs({})"],
        )
        sums = [
            " + ".join(f"{w} * beta[{label}]" for w, label in zip(row, LABELS, strict=True)) for row in rows
        ]
        table = pe.hypothesis_table(model, idata, list(map(str.format, rules, sums)), **QUIET)
        kinds = exact.point, exact.above, exact.within, exact.beyond
        assert_rows(table, [kind(row, 0.2) for kind, row in zip(kinds, rows, strict=True)])

    def test_a_prior_with_heavy_tails_and_a_narrow_spike(self):
        with pm.Model() as model:
            wide = pm.Cauchy("wide", 0, 0.7)
            spiked = pm.NormalMixture("spiked", w=[0.1, 0.9], mu=[-9.0, 0], sigma=[1e-3, 4])
            pm.Normal("y", pm.math.stack([wide, spiked]), 0.2, observed=[0.5, 0.3])
        rng, grid = np.random.default_rng(0), np.linspace(-1, 2, 30_001)
        priors = {"wide": stats.cauchy.pdf(grid, 0, 0.7), "spiked": 0.9 * stats.norm.pdf(grid, 0, 4)}
        joint = {
            name: priors[name] * stats.norm.pdf(y, grid, 0.2)
            for name, y in zip(priors, [0.5, 0.3], strict=True)
        }
        idata = as_fit(**{name: rng.choice(grid, 4000, p=p / p.sum()) for name, p in joint.items()})
        table = pe.hypothesis_table(model, idata, "(wide, spiked) = 0", **QUIET)
        assert list(table.index) == ["wide", "spiked"]
        evidences = [np.trapezoid(p, grid) for p in joint.values()]
        assert_rows(table, stats.norm.logpdf([0.5, 0.3], 0, 0.2) - np.log(evidences))


def test_a_refused_row_leaves_the_others_standing(correlated):
    model, idata, exact = correlated
    texts = ["beta[z] = 0", "beta[q] = 0", "beta[x] > 1 & beta[x] < 0", "beta[x] > 1"]
    with pytest.warns(
        pe.FailedModelWarning, match=r"no Bayes factor for 'beta\[q\] = 0' and 'beta\[x\] > 1 &"
    ):
        table = pe.hypothesis_table(model, idata, texts, **QUIET)
    assert_rows(table.iloc[[0, 3]], [exact.point(np.eye(4)[2]), exact.above(np.eye(4)[0], 1)])
    assert table["warning"].tolist() == table["log_bf"].isna().tolist() == [False, True, True, False]
    assert "no 'beta[q]'" in table["error"].iloc[1]
    assert "impossible" in table["error"].iloc[2]
    assert "impossible" in str(table)
    assert max(map(len, str(table).splitlines())) <= 80
    labels = [label.get_text() for label in pe.plot_compare(table).get_yticklabels()]
    assert labels[:2] == ["beta[z] = 0", "beta[q] = 0 (refused)"]


def test_an_improper_prior_refuses_its_own_row_alone():
    with pm.Model() as model:
        pm.Normal("y", pm.math.stack([pm.Flat("a"), pm.Normal("b")]), observed=[0, 2])
    rng = np.random.default_rng(0)
    idata = as_fit(a=rng.normal(size=4000), b=rng.normal(1, 0.5**0.5, 4000))
    with pytest.warns(pe.FailedModelWarning, match="improper"):
        table = pe.hypothesis_table(model, idata, "(a, b) = 0", allow_improper=["a"], **QUIET)
    assert_rows(table.loc[["b"]], stats.norm.logpdf(0, 1, 0.5**0.5) - stats.norm.logpdf(0))


def test_rows_that_are_no_contrasts_go_to_the_sampler():
    model, idata, _ = poisson_gamma()
    table = pe.hypothesis_table(model, idata, "rate = [2, 3]", **QUIET)
    assert list(table.index) == ["rate = 2", "rate = 3"]
    assert_rows(table, stats.gamma.logpdf([2, 3], 16, scale=1 / 6) - stats.gamma.logpdf([2, 3], 2))


def test_a_second_mode_that_only_a_row_has_is_found():
    model, idata, full, without_shift = two_groups_and_a_shift()
    assert_rows(pe.hypothesis_table(model, idata, "shift = 0", **QUIET), without_shift - full)


@pytest.mark.parametrize("seed", [0, 2, 3])
def test_a_faint_mode_that_holds_all_of_a_row_is_found(seed):
    y, grid = np.r_[np.linspace(1.85, 2.15, 9), np.linspace(-3.12, -2.88, 6)], np.arange(-15, 15, 0.001)
    with pm.Model() as model:
        pm.StudentT("y", nu=2, mu=pm.Normal("b", 0, 5), sigma=0.1, observed=y)
    chances = special.softmax(stats.t.logpdf(y[:, None], 2, grid, 0.1).sum(axis=0) - grid**2 / 50)
    idata = as_fit(b=np.random.default_rng(0).choice(grid, 4000, p=chances))
    table = pe.hypothesis_table(model, idata, "b < 1.4", random_seed=seed, progressbar=False)
    assert_rows(table, np.log(chances[grid < 1.4].sum()) - stats.norm.logcdf(1.4, 0, 5))


@pytest.mark.long
def test_the_levels_of_a_mixed_model_are_integrated_together(monkeypatch):
    rng, scales = np.random.default_rng(0), np.exp(np.arange(-2, 4, 0.02))
    y = np.array([0, 0.3, 1]) + 3 * rng.normal(size=(12, 1)) + rng.normal(size=(12, 3))
    with pm.Model() as model:
        effects = pm.HalfNormal("tau", 20) * pm.Normal("z", shape=(12, 1))
        pm.Normal("y", pm.Normal("mu", 0, 2, shape=3) + effects, observed=y)
    idata, levels = fit(model), np.tile(np.eye(3), (12, 1))

    def evidence(covariance):
        fixed, shared = np.eye(36) + levels @ covariance @ levels.T, np.kron(np.eye(12), np.ones((3, 3)))
        like = [stats.multivariate_normal.logpdf(y.ravel(), cov=fixed + s**2 * shared) for s in scales]
        return special.logsumexp(like + stats.halfnorm.logpdf(scales, 0, 20) + np.log(scales))

    gaps = [a - b for a, b in combinations(np.eye(3), 2)]
    exact = [evidence(4 * np.eye(3) - 2 * np.outer(gap, gap)) - evidence(4 * np.eye(3)) for gap in gaps]
    monkeypatch.setattr(masses, "_integrate", None)
    assert_rows(pe.pairwise(model, idata, "mu", **QUIET), exact)


def test_a_group_and_a_list_in_one_hypothesis():
    counts, shares = np.array([4, 9, 12]), [0.2, 0.3, 0.5]
    with pm.Model() as model:
        pm.Multinomial("y", 25, pm.Dirichlet("p", np.ones(3)), observed=counts)
    idata = as_fit(p=np.random.default_rng(0).dirichlet(1 + counts, 4000))
    table = pe.hypothesis_table(model, idata, ["p = [0.2, 0.3, 0.5]", "(p[1], p[2]) > p[0]"], **QUIET)
    first, second, third = (stats.gamma(1 + count) for count in counts)
    least = integrate.quad(lambda g: first.pdf(g) * second.sf(g) * third.sf(g), 0, 60)[0]
    assert_rows(table, [stats.dirichlet.logpdf(shares, 1 + counts) - np.log(2), np.log(3 * least)])


def test_pairs_within_each_level_of_a_dimension():
    y = np.array([[0.0, 1.0], [0.5, 3.0], [2.0, 1.0]])
    with pm.Model(coords={"mu_dim_0": list("abc"), "mu_dim_1": ["u", "v"]}) as model:
        pm.Normal("y", pm.Normal("mu", dims=("mu_dim_0", "mu_dim_1")), observed=y)
    idata = as_fit(mu=np.random.default_rng(0).normal(y / 2, 0.5**0.5, (4000, 3, 2)))
    table = pe.pairwise(model, idata, "mu", by="mu_dim_1", **QUIET)
    assert list(table.index[2:4]) == ["b = c | mu_dim_1=u", "a = b | mu_dim_1=v"]
    gaps = np.array([(a - b) / 2 for column in y.T for a, b in combinations(column, 2)])
    assert_rows(table, stats.norm.logpdf(gaps) - stats.norm.logpdf(0, 0, 2**0.5))
    assert not table.attrs["notes"]
    assert "True" in repr(pe.pairwise(model, idata, "mu[b]", **QUIET))
    other = pe.pairwise(model, idata, "mu[b]", against="mu[b, u] > 0", **QUIET)
    assert list(other.index) == ["u = v"] and other["probability"].isna().all()


@pytest.fixture(scope="module")
def two_way():
    """Unbalanced, with a covariate whose slope differs by level."""
    bmb, rng = pytest.importorskip("bambi"), np.random.default_rng(0)
    data = pd.DataFrame(
        {
            "tension": pd.Categorical(
                rng.choice(list("LMH"), 60, p=[0.5, 0.3, 0.2]), list("LMH"), ordered=True
            ),
            "wool": rng.choice(list("AB"), 60, p=[0.7, 0.3]),
            "x": rng.gamma(3, size=60),
        }
    )
    data["y"] = rng.normal((data["tension"] == "H") * (1 + (data["wool"] == "B")))
    priors = {"common": bmb.Prior("Normal", mu=0, sigma=1), "Intercept": bmb.Prior("Flat"), "sigma": 1.0}
    model = bmb.Model("y ~ tension * wool + np.log(x) + tension:np.log(x)", data, priors=priors)
    return (
        model,
        model.fit(inference_method="nutpie", chains=4, cores=1, random_seed=1, progressbar=False),
        data,
    )


def design(table):
    tension = np.column_stack([table["tension"] == level for level in "MH"])
    wool, log_x = (table["wool"] == "B").to_numpy()[:, None], np.log(table["x"].to_numpy())[:, None]
    return np.c_[tension, wool, tension * wool, log_x, tension * log_x]


@pytest.mark.filterwarnings("ignore::pymc_evidence.DataDependentPriorWarning")
@pytest.mark.parametrize("by", [None, "wool"])
def test_marginal_means_of_a_bambi_model(two_way, by):
    model, idata, data = two_way
    exact = Normal(design(data) - design(data).mean(axis=0), data["y"].to_numpy(), np.eye(8))
    cells = pd.DataFrame(
        [(t, w, data["x"].mean()) for w in "AB" for t in "LMH"], columns=["tension", "wool", "x"]
    )
    means = design(cells).reshape(2, 3, 8)
    rows = [a - b for group in (means if by else [means.mean(axis=0)]) for a, b in combinations(group, 2)]
    table = pe.pairwise(model, idata, "tension", by=by, allow_improper=["Intercept"], **QUIET)
    assert list(table.index[:3]) == [pair + " | wool=A" * bool(by) for pair in ("L = M", "L = H", "M = H")]
    assert_rows(table, [exact.point(row) for row in rows])
    assert table["difference"].to_numpy() == pytest.approx(rows @ exact.posterior[0], abs=0.05)
    assert "treats the pairs unequally" in table.attrs["notes"][-1]


def test_a_term_that_takes_a_statistic_of_its_column(two_way):
    bmb, data = pytest.importorskip("bambi"), two_way[2]

    def slopes(term):
        model = bmb.Model(f"y ~ wool * {term}", data)
        return list(Margins(common_terms(model)).weights(["wool"], []).values())[-1].ravel()

    assert slopes("I(x - np.min(x))") == pytest.approx([0, data["x"].mean() - data["x"].min()])
    assert slopes("scale(x)") == pytest.approx([0, 0])
    for term in "I(x - np.median(x))", "I(x > np.median(x))", "I(x / np.std(x))":
        with pytest.raises(ValueError, match="depends on all the rows"):
            slopes(term)


def test_empty_cells_are_named(two_way):
    bmb, data = pytest.importorskip("bambi"), two_way[2]
    rows = data.query("tension != 'H' or wool == 'A'")

    def notes(formula):
        margins = Margins(common_terms(bmb.Model(formula, rows, auto_scale=False)))
        return margins.notes_on_empty_cells(["wool"])

    assert "cells of 'tension:wool' have no data" in notes("y ~ tension * wool")[0]
    assert not notes("y ~ tension + wool")


@pytest.mark.parametrize(
    ("variable", "by", "message"),
    [
        ("x", None, r"`variable` must name factors .* write C\(x\)"),
        ("tension", "wol", r"`by` must name factors .* 'tension' and 'wool'"),
        ("tension:wool", "wool", "cannot be both"),
        ("y", None, "not among the common terms of the main formula"),
        ("tenson", None, "Did you mean 'tension'"),
    ],
)
def test_bad_factors(two_way, variable, by, message):
    with pytest.raises(ValueError, match=message):
        pe.pairwise(*two_way[:2], variable, by=by, allow_improper=["Intercept"], **QUIET)


@pytest.mark.parametrize(
    ("function", "argument", "options", "message"),
    [
        (pe.hypothesis_table, "bta = 0", {}, "Did you mean 'beta'"),
        (pe.hypothesis_table, ["bta = 0", "beta"], {}, "Every row is refused"),
        (pe.hypothesis_table, [], {}, "`statement` must be a string"),
        (pe.hypothesis_table, "complement", {}, "must be a hypothesis about the parameters"),
        (
            pe.hypothesis_table,
            "beta > 0",
            {"against": "(beta[x], beta[z]) = 0"},
            "4 entries and `against` has 2",
        ),
        (pe.pairwise, "beta[x]", {}, "only one level"),
        (pe.pairwise, "beta", {"by": "wool"}, "`by` must name dimensions of 'beta'"),
        (pe.pairwise, ["beta"], {}, "`variable` must be the name"),
    ],
)
def test_bad_input(correlated, function, argument, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        function(*correlated[:2], argument, **options, **QUIET)


@pytest.mark.parametrize("refit", [False, True])
def test_a_hypothesis_is_followed_along_a_grid(refit):
    scales, fits = np.geomspace(0.3, 1.5, 2 if refit else 6), []

    def build(scale):
        with pm.Model() as model:
            pm.Normal("y", pm.Normal("d", 0, scale), 0.25, observed=0.6)
        return model

    def sample(model, seed):
        fits.append(seed)
        return fit(model, seed)

    table = pe.prior_sensitivity(build, scales, statement="d > 0", against="d = 0", sample=sample, **QUIET)
    exact = [Normal(np.array([[4.0]]), np.array([2.4]), np.array([[scale**2]])) for scale in scales]
    assert_rows(table, [one.above(np.ones(1)) - one.point(np.ones(1)) for one in exact])
    assert table["reference_log_evidence"].to_numpy() == pytest.approx(
        stats.norm.logpdf(0.6, 0, 0.25), abs=0.02
    )
    assert len(fits) == 1 + refit


@pytest.mark.long
def test_one_hypothesis_takes_the_route_of_a_table(monkeypatch):
    """With correlated group effects, that route is quicker and far more precise than the sampler."""
    (model, exact), (_, null) = correlated_slopes(common_slope=True), correlated_slopes()
    monkeypatch.setattr(masses, "sample_and_bridge", None)
    assert_right(
        pe.hypothesis(model, fit(model), "slope = 0", **QUIET), null - exact, 0.05, exact_error=0.002
    )
