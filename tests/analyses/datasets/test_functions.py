"""Models that are functions of the data set."""

import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_evidence as pe
from pymc_evidence._analyses.datasets.templates import Outline
from pymc_evidence._model.evaluation.plain import PlainFunction
from tests.analyses.datasets.test_scores import QUIET, assert_scores, normal_mean
from tests.model.observations.records import built

RNG = np.random.default_rng(0)
SERIES = [RNG.normal(size=size) * unit for size, unit in [(9, 1), (9, 100), (14, 0.01), (6, 1)]]
TABLE = pd.DataFrame(
    {"subject": np.repeat(list("abc"), [5, 8, 5]), "x": RNG.normal(size=18), "y": RNG.lognormal(size=18)}
)
PRIORS = {
    "Intercept": bmb.Prior("Normal", mu=0, sigma=1),
    "common": bmb.Prior("Normal", mu=0, sigma=1),
    "sigma": 1.0,
}


def autoregression(y):
    return built(
        lambda: pm.Normal("y", pm.Normal("a", 0, y.std()) + pm.Normal("r") * y[:-1], y.std(), observed=y[1:])
    )


def test_lags_priors_and_sizes_of_each_data_set():
    table = pe.score_datasets({"ar": autoregression}, SERIES, **QUIET)
    spreads = [y.var() * (np.eye(len(y) - 1) + 1) + np.outer(y[:-1], y[:-1]) for y in SERIES]
    assert_scores(
        table, [stats.multivariate_normal.logpdf(y[1:], cov=c) for y, c in zip(SERIES, spreads, strict=True)]
    )
    assert (table["method"] == "importance").all()
    assert len({Outline.of(autoregression(y)).structure for y in SERIES}) == 1


def test_graphs_that_differ():
    def build(y):
        prior = pm.Normal if len(y) < 10 else lambda name: 2 * pm.Normal(name, shape=4).mean()
        return built(lambda: pm.Normal("y", prior("b"), observed=y))

    datasets = [SERIES[0], SERIES[2], SERIES[3]]
    assert_scores(pe.score_datasets({"m": build}, datasets, **QUIET), list(map(normal_mean, datasets)))


@pytest.mark.long
def test_ops_that_claim_to_be_equal_are_found_out():
    class Forgetful(PlainFunction):
        __props__ = ()

    def build(y):
        like = Forgetful(lambda b: stats.norm.logpdf(y, b).sum(axis=1), (), True)
        return built(lambda: pm.Potential("like", like(pm.Normal("b", shape=1))))

    datasets = [SERIES[0], SERIES[0] + 2]
    assert_scores(pe.score_datasets({"m": build}, datasets, **QUIET), list(map(normal_mean, datasets)))


def test_one_model_that_is_given_new_data():
    model = built(lambda: pm.Normal("y", pm.Normal("b"), observed=pm.Data("values", np.zeros(2))))

    def build(y):
        model.set_data("values", y)
        return model

    datasets = [SERIES[0], *SERIES[2:]]
    assert_scores(pe.score_datasets({"m": build}, datasets, **QUIET), list(map(normal_mean, datasets)))


def test_bambi_models_of_the_groups_of_a_table():
    models = {
        left: lambda rows, left=left: bmb.Model(f"{left} ~ x", rows, priors=PRIORS)
        for left in ("y", "log(y)")
    }
    table, exact = pe.score_datasets(models, TABLE.groupby("subject"), **QUIET), []
    for _, rows in TABLE.groupby("subject"):
        x = rows["x"] - rows["x"].mean()
        marginal = stats.multivariate_normal(cov=np.eye(len(x)) + 1 + np.outer(x, x))
        exact += [marginal.logpdf(rows["y"]), marginal.logpdf(np.log(rows["y"]))]
    assert_scores(table, exact)
    jacobians = -np.log(TABLE["y"]).groupby(TABLE["subject"]).sum()
    assert table["log_jacobian"].xs("log(y)", level="model").to_dict() == pytest.approx(jacobians.to_dict())


def test_beside_placeholders():
    def build(rows):
        return built(lambda: pm.Normal("y", pm.Normal("b"), observed=rows["y"]))

    table = pe.score_datasets({"built": build, "filled": build(TABLE)}, TABLE.groupby("subject"), **QUIET)
    assert_scores(table, np.repeat([normal_mean(y) for _, y in TABLE.groupby("subject")["y"]], 2))


def test_a_function_that_fails_for_one_data_set():
    with pytest.warns(pe.FailedModelWarning, match="TypeError"):
        table = pe.score_datasets({"m": lambda y: autoregression(y[:])}, [SERIES[0], None], **QUIET)
    assert table["reliable"].tolist() == [True, False]


@pytest.mark.parametrize(
    ("model", "datasets", "message"),
    [
        (lambda y: y, SERIES, "must return a PyMC or Bambi model"),
        (bmb.Model("y ~ x", TABLE), [TABLE], "Give a function of the data set"),
        (autoregression, TABLE, "groupby"),
        (autoregression, range(10**9), "may hold 1,000,000"),
    ],
)
def test_bad_input(model, datasets, message):
    with pytest.raises((TypeError, ValueError), match=message):
        pe.score_datasets({"m": model}, datasets, **QUIET)


def test_design_of_bambi_models():
    def build(n, priors=PRIORS):
        rows = pd.DataFrame({"x": np.tile([-0.5, 0.5], n // 2), "y": np.linspace(0, 1, n)})
        return [bmb.Model(formula, rows, priors=priors) for formula in ("y ~ x", "y ~ 1")]

    design = pe.simulate_bayes_factors(build, [20], simulations=200, threshold=3, **QUIET)
    # The slope's estimate is N(0, 1 + 1/5) under the first model, and the log factor is a quadratic in it.
    cut = np.sqrt((2 * np.log(3) + np.log(6)) * 6) / 5
    first = design.table.loc[(20, "first")]
    assert first["compelling"] == pytest.approx(
        2 * stats.norm.sf(cut, 0, 1.2**0.5), abs=4 * first["compelling_mcse"]
    )
    with pytest.raises(ValueError, match="scaled from its response"):
        pe.simulate_bayes_factors(lambda n: build(n, None), [20], simulations=10, **QUIET)
