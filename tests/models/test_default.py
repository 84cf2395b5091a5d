"""`default_model` declares the priors that it names, whatever form the data are in."""

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy import integrate, special, stats

import pymc_evidence as pe
from pymc_evidence._core.compat import get_group
from pymc_evidence._model.reading.formulas import default_formula
from pymc_evidence._model.reading.space import Space
from tests.helpers import PIMA_LOG_BF, assert_right, evidence, marked_long
from tests.reference import default_priors as exact

QUIET = {"random_seed": 0, "progressbar": False}


def table(rows=36):
    rng, row = np.random.default_rng(0), np.arange(rows)
    data = pd.DataFrame({"a": np.array(["u", "v", "w"])[row % 3], "b": row % 2 == 0, "s": row // 6})
    data = data.assign(x=rng.normal(size=rows), t=rng.uniform(1, 3, rows), n=8)
    return data.assign(
        y=0.4 * (row % 3) + 0.3 * data["x"] + rng.normal(size=rows), k=rng.binomial(8, 0.3 + 0.2 * data["b"])
    )


DATA = table()


def assert_family(family, data, response, groups=(), widths=exact.WIDTHS):
    found, mcse = exact.log_bfs(family)
    wanted = exact.exact_log_bfs(data, response, family.terms, groups, widths)
    assert not family.table["warning"].any()
    assert ((found - wanted).abs() < 4 * np.hypot(mcse, exact.ERROR)).all(), pd.concat(
        [found, wanted], axis=1
    )
    return wanted


@pytest.mark.parametrize("name", marked_long(exact.PROBLEMS, ["repeated_measures", "blocks"]))
def test_every_submodel_has_the_jzs_bayes_factor(name):
    load, formula, groups = exact.PROBLEMS[name]
    family = pe.select_terms(pe.default_model(formula, data := load()), **QUIET)
    wanted = assert_family(family, data, formula.split()[0], groups)
    if name in exact.IN_R:
        assert wanted[max(wanted.index, key=lambda m: len(family.terms[m]))] == pytest.approx(
            exact.IN_R[name], abs=exact.ERROR_IN_R
        )


@pytest.mark.long
def test_scales_random_slopes_and_interactions_with_a_covariate():
    widths = {"factors": 1.0, "covariates": 0.7, "groups": 0.5, "b": 0.2}
    model = pe.default_model("y ~ a * x + b + (x|s)", DATA, scale=widths)
    assert_family(pe.select_terms(model, **QUIET), DATA, "y", ["1|s", "x|s"], widths)


def test_a_group_specific_term_can_be_selected():
    family = pe.select_terms(pe.default_model("y ~ a + (1|s)", DATA), terms=["a", "1|s"], **QUIET)
    assert_family(family, DATA, "y")


def test_the_g_prior_has_its_closed_form():
    family = pe.select_terms(pe.default_model("y ~ a + x", DATA, prior="g"), **QUIET)
    (found, mcse), n, y = exact.log_bfs(family), len(DATA), DATA["y"] - DATA["y"].mean()
    for name, terms in family.terms.items():
        X = np.column_stack([np.ones(n), *(exact.centred(DATA[term]) for term in terms)])
        weights, _, rank, _ = np.linalg.lstsq(X, y)
        unexplained = ((y - X @ weights) ** 2).sum() / (y**2).sum()
        wanted = (n - rank) / 2 * np.log1p(n) - (n - 1) / 2 * np.log1p(n * unexplained)
        assert abs(found[name] - wanted) < 4 * mcse[name]


def test_marin_and_roberts_models_from_formulas():
    formulas, data = ["type ~ 0 + glu + bp", "type ~ 0 + glu + bp + ped"], pe.load_pima()
    models = [pe.default_model(one, data, family="bernoulli", link="probit", prior="g") for one in formulas]
    assert_right(pe.bayes_factor(*models, **QUIET), PIMA_LOG_BF, limit=0.001)


def test_the_one_sample_t_test():
    data, r = DATA.assign(one=1), 2**-0.5
    models = [pe.default_model(formula, data, scale=r) for formula in ("y ~ 0 + one", "y ~ 0")]
    t, n = stats.ttest_1samp(data["y"], 0).statistic, len(data)
    density = integrate.quad(
        lambda d: stats.nct.pdf(t, n - 1, d * n**0.5) * stats.cauchy.pdf(d, 0, r), -2, 3
    )[0]
    assert_right(pe.bayes_factor(*models, **QUIET), np.log(density / stats.t.pdf(t, n - 1)))


LOGISTIC_SD = np.pi / 3**0.5
# The formula, its options, the unit of the effects, the intercept's prior, and the log likelihood.
OTHER_FAMILIES = {
    "poisson": (
        "k ~ b + offset(log(t))",
        {"family": "poisson"},
        1.0,
        stats.norm(-np.log(DATA["t"]).mean(), 5),
        lambda eta: stats.poisson.logpmf(DATA["k"], DATA["t"].to_numpy() * np.exp(eta)),
    ),
    "logistic": (
        "I(k > 3) ~ b",
        {"family": "bernoulli"},
        LOGISTIC_SD,
        stats.norm(0, LOGISTIC_SD),
        lambda eta: stats.bernoulli.logpmf(DATA["k"] > 3, special.expit(eta)),
    ),
    "binomial probit": (
        "p(k, n) ~ b",
        {"family": "binomial", "link": "probit"},
        1.0,
        stats.norm(),
        lambda eta: stats.binom.logpmf(DATA["k"], 8, special.ndtr(eta)),
    ),
}


def on_a_grid(unit, intercept, log_likelihood, count=241, reach=8.0):
    """Integrate over the intercept and the difference of two levels: sqrt(2) times their contrast."""
    grid, step = np.linspace(-reach, reach, count, retstep=True)
    level, difference = np.meshgrid(grid, grid)
    eta = level[..., None] + difference[..., None] * (DATA["b"].to_numpy() - 0.5)
    prior = intercept.logpdf(level) + stats.t.logpdf(difference, 7, 0, 2**0.5 * 0.5 * unit)
    return special.logsumexp(log_likelihood(eta).sum(axis=-1) + prior) + 2 * np.log(step)


@pytest.mark.parametrize("name", OTHER_FAMILIES)
def test_other_families_agree_with_quadrature(name):
    formula, options, *rest = OTHER_FAMILIES[name]
    assert_right(evidence(pe.default_model(formula, DATA, **options)), on_a_grid(*rest), exact_error=1e-4)


def test_a_negative_binomial_agrees_with_quadrature():
    def given(dispersion):
        def logp(eta):
            return stats.nbinom.logpmf(DATA["k"], dispersion**-2, 1 / (1 + np.exp(eta) * dispersion**2))

        return on_a_grid(1.0, stats.norm(0, 5), logp, 81, 2.0) + stats.halfnorm.logpdf(dispersion)

    wanted = special.logsumexp([given(value) for value in np.arange(0.02, 1, 0.04)]) + np.log(0.04)
    assert_right(
        evidence(pe.default_model("k ~ b", DATA, family="negativebinomial")), wanted, exact_error=1e-3
    )


def test_poisson_groups_agree_with_quadrature():
    scores, weights = special.roots_hermitenorm(80)
    level, sd = np.meshgrid(np.arange(-1, 3, 0.04), np.arange(0.01, 1.2, 0.02))
    rates = np.exp(level[..., None] + sd[..., None] * scores)
    logp = stats.norm.logpdf(level, 0, 5) + stats.halfnorm.logpdf(sd) - special.gammaln(DATA["k"] + 1).sum()
    for _, counts in DATA.groupby("s")["k"]:
        logp += special.logsumexp(
            counts.sum() * np.log(rates) - len(counts) * rates, -1, weights / weights.sum()
        )
    wanted = special.logsumexp(logp) + np.log(0.04 * 0.02)
    assert_right(evidence(pe.default_model("k ~ (1|s)", DATA, family="poisson")), wanted, exact_error=1e-3)


@pytest.mark.parametrize("family", ["poisson", "bernoulli"])
def test_other_families_are_calibrated(family):
    def build(rows):
        return [
            pe.default_model(formula, table(rows).assign(y=0), family=family)
            for formula in ("y ~ b + x", "y ~ 1")
        ]

    design = pe.simulate_bayes_factors(build, [24], simulations=300, **QUIET)
    assert design.calibration.passed and design.runs["reliable"].all()


def test_a_gaussian_pair_takes_simulated_data():
    def truth(rows):
        with pm.Model() as model:
            pm.Normal("y", 5.0 + 3.0 * table(rows)["b"].to_numpy(), 1)
        return model

    def build(rows):
        return [pe.default_model(formula, table(rows)) for formula in ("y ~ b", "y ~ 1")]

    assert (
        pe.simulate_bayes_factors(build, [24], truth=truth, simulations=8, **QUIET).table["compelling"].item()
        == 1
    )


def densities(model):
    """The log density at fixed points, which is the same only for the same model."""
    space = Space(model)
    x = np.random.default_rng(0).normal(size=(4, space.dim))
    return space.density(x, gradient=False).logp(x)


FORMULA = "y ~ a * b + x + (1|s)"
FORMS = {
    "nullable": lambda data: data.convert_dtypes(),
    "objects": lambda data: data.astype(object),
    "unused levels": lambda data: data.assign(a=pd.Categorical(data["a"], ["t", "u", "v", "w"])),
    "shuffled": lambda data: data.sample(frac=1, random_state=0),
    "other columns with gaps": lambda data: data.assign(t=np.nan),
    "dict": lambda data: data.to_dict("list"),
    "polars": lambda data: pytest.importorskip("polars").DataFrame(data.to_dict("list")),
}


@pytest.mark.parametrize("form", FORMS)
def test_data_as_people_hold_them_give_the_same_model(form):
    found = densities(pe.default_model(FORMULA, FORMS[form](DATA)))
    assert found == pytest.approx(densities(pe.default_model(FORMULA, DATA)), rel=1e-9)


@pytest.mark.long
@settings(max_examples=3, deadline=None, derandomize=True, phases=[Phase.generate])
@given(st.permutations("uvw"), st.integers(-8, 8), st.integers(-8, 8), st.floats(-1e4, 1e4))
def test_units_and_levels_do_not_matter(levels, y_power, x_power, shift):
    data = DATA.assign(
        a=DATA["a"].map(dict(zip("uvw", levels, strict=True))),
        y=(DATA["y"] + shift) * 10.0**y_power,
        x=(shift - DATA["x"]) * 10.0**x_power,
    )
    assert_family(pe.select_terms(pe.default_model("y ~ a * x", data), **QUIET), DATA, "y")


def test_it_is_an_ordinary_model():
    before = DATA.copy()
    model = cloudpickle.loads(cloudpickle.dumps(pe.default_model("y ~ a + x + (1|s)", DATA)))
    draws = evidence(model).draws
    posterior = get_group(draws, "posterior")
    assert list(posterior["a_dim"].values) == ["u", "v", "w"]
    assert np.abs(posterior["a"].sum("a_dim")).max() < 1e-9
    with model:
        pm.set_data({"a_data": [0, 2], "x_data": [0.0, 10.0], "s_group": [1, 1]})
        new = pm.sample_posterior_predictive(draws, predictions=True, **QUIET).predictions["y"]
    wanted = posterior["a"].sel(a_dim="w") - posterior["a"].sel(a_dim="u") + 10 * posterior["x"]
    gaps = (new[..., 1] - new[..., 0] - wanted).values
    assert abs(gaps.mean()) < 4 * gaps.std() / np.sqrt(gaps.size)
    pd.testing.assert_frame_equal(DATA, before)


def test_a_formula_can_use_the_callers_names():
    def doubled(values):
        return 2 * values

    assert densities(pe.default_model("y ~ doubled(x)", DATA)) == pytest.approx(
        densities(pe.default_model("y ~ I(x / 3)", DATA))
    )


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ 0 + x", {}, "different improper priors"),
        ("log(t) ~ x", {"log_jacobian": (None, -np.log(DATA["t"]).sum())}, "different improper priors"),
    ],
)
def test_flat_priors_that_differ_are_not_compared(formula, options, message):
    models = pe.default_model("t ~ x" if options else "y ~ x", DATA), pe.default_model(formula, DATA)
    with pytest.raises(ValueError, match=message):
        pe.bayes_factor(*models, **options, **QUIET)


@pytest.mark.parametrize(
    ("formula", "change", "note"),
    [
        ("y ~ s", {}, r"'s' is numeric, so it is a covariate .* only 6 values. Write C\(s\)"),
        ("y ~ a * b", {"b": DATA["b"] & (DATA["a"] != "u")}, r"the empty cell \(a=u, b=True\)"),
        ("y ~ a + c", {"c": DATA["a"] == "u"}, "'c' is collinear with 'a'"),
        ("y ~ a + a:b", {}, "'a:b' is the interaction alone.* 'b'"),
        ("y ~ a", {"a": DATA["a"].replace("u", "V ")}, "'V ' and 'v' of 'a' differ only in case or spaces"),
        ("y ~ x", {"x": DATA["x"].astype(str)}, "'x' is text, .* look like numbers"),
        ("y ~ (c|s)", {"c": DATA["s"] > 2}, "'c\\|s' does not vary within any 's'"),
        ("y ~ (0 + x|s)", {}, r"Without \(1\|s\)"),
        ("b ~ a", {}, "'b' has only two values"),
    ],
)
def test_notes_on_the_data(formula, change, note):
    assert (
        pd.Series(default_formula(pe.default_model(formula, DATA.assign(**change))).notes)
        .str.contains(note)
        .any()
    )


def test_the_printout_has_the_notes():
    assert "'s' is numeric" in repr(pe.select_terms(pe.default_model("y ~ s", DATA), **QUIET).inclusion)


@pytest.mark.parametrize(
    ("formula", "change", "options", "message"),
    [
        (
            "y ~ a + x",
            {"x": DATA["x"].where(DATA.index > 1), "a": DATA["a"].replace("u", " ")},
            {},
            "12 in 'a' and 2 in 'x'",
        ),
        ("y ~ n", {}, {}, "'n' is constant"),
        ("y ~ C(n)", {}, {}, r"'C\(n\)' is constant"),
        ("n ~ x", {}, {}, "The response 'n' is constant"),
        ("y ~ x + t + z", {"z": 1 + 2 * DATA["x"]}, {}, "'z' is collinear with 'x',"),
        ("y ~ a * b", {"b": DATA["b"] & (DATA["a"] != "u")}, {"prior": "g"}, "empty cells"),
        ("y ~ z", {"z": 3 * DATA["y"]}, {}, "fits 'y' exactly"),
        ("y ~ log(x)", {}, {}, r"'log\(x\)' has \d+ values that are infinite"),
        ("y ~ z", {"z": pd.date_range("2020", periods=len(DATA))}, {}, "'z' holds dates"),
        ("y ~ xx", {}, {}, "'xx', which is not a column .* Did you mean 'x'"),
        ("y ~ sigma", {"sigma": DATA["x"]}, {}, "needs the name 'sigma'"),
        ("y ~ 0 + a", {}, {}, "Keep the intercept"),
        ("y ~ x + (a/b)", {}, {}, "no nested common terms"),
        ("cbind(k, n - k) ~ x", {}, {"family": "binomial"}, r"Write p\(successes, trials\)"),
        ("y ~ a +", {}, {}, "could not be parsed"),
        ("a + b", {}, {}, "has no response"),
        ("a ~ x", {}, {}, "'a' must be numeric"),
        ("t ~ x", {}, {"family": "poisson"}, "must hold counts"),
        ("k ~ x", {}, {"family": "binomial"}, r"p\(successes, trials\)"),
        ("z ~ x", {"z": np.where(DATA["b"], "cat", "dog")}, {"family": "bernoulli"}, r'as z\["label"\]'),
        ("k ~ x", {}, {"family": "poisson", "link": "logit"}, "Choose `link` from 'log'"),
        ("y ~ x", {}, {"scale": {"x": 1}}, "covariates share one scale"),
        ("y ~ a", {}, {"scale": 0}, "`scale` must be a positive number"),
        ("y ~ a", {}, {"scale": 1, "prior": "g"}, "fixes the width"),
    ],
)
def test_bad_input(formula, change, options, message):
    with pytest.raises(ValueError, match=message):
        pe.default_model(formula, DATA.assign(**change), **options)


def test_a_factor_with_too_many_levels_is_refused():
    data = pd.DataFrame({"y": np.arange(2000.0), "id": np.arange(2000).astype(str)})
    with pytest.raises(ValueError, match=r"2000 levels, .* write \(1\|id\)"):
        pe.default_model("y ~ id", data)


@pytest.mark.parametrize(
    ("new", "message"),
    [
        ({"x_data": [3.0]}, "computed from the first values of 'x_data'"),
        ({"x_data": DATA["x"] + 1, "y_data": -DATA["y"]}, "computed from the first values of 'x_data'"),
        ({"a_data": [0, 1]}, "differ in length"),
        ({"a_data": np.zeros(len(DATA), int)}, "as after a prediction"),
    ],
)
def test_data_that_were_set_for_a_prediction_are_not_analysed(new, message):
    pm.set_data(new, model := pe.default_model("y ~ a + x", DATA))
    with pytest.raises(ValueError, match=message):
        evidence(model)


def test_a_new_response_is_analysed():
    pe.select_terms(model := pe.default_model("y ~ a + x", DATA), **QUIET)
    pm.set_data({"y_data": DATA["t"]}, model)
    assert_family(pe.select_terms(model, **QUIET), DATA, "t")


@pytest.mark.parametrize("change", [{"n": 80}, {"k": 0}])
def test_other_trials_or_successes_are_other_data(change):
    models = [
        pe.default_model("p(k, n) ~ b", data, family="binomial") for data in (DATA, DATA.assign(**change))
    ]
    with pytest.raises(ValueError, match="different data"):
        pe.bayes_factor(*models, **QUIET)


def test_a_sequential_design_of_a_hypothesis():
    def build(rows):
        return pe.default_model("y ~ b", DATA.iloc[:rows])

    def truth(rows):
        with pm.Model() as model:
            pm.Normal("y", 4.0 * DATA["b"].to_numpy()[:rows], 1)
        return model

    options = {
        "statement": "mean(b=True) > mean(b=False)",
        "against": "mean(b=True) = mean(b=False)",
        "truth": truth,
        "sequential": True,
    }
    assert (
        pe.simulate_bayes_factors(build, [12, 24], simulations=8, **options, **QUIET)
        .table["for_first"]
        .item()
        == 1
    )
