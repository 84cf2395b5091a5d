"""Which rows can be left out, what they are called, and what is said where none can."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_evidence as pe
from pymc_evidence._analyses.robustness.units import NoUnitsError, find_units
from pymc_evidence._model.observations.pointwise import PointwiseLikelihood
from pymc_evidence._pipeline.options import prepare
from tests.reference.robustness import assert_cells, cells

QUIET = {"random_seed": 0, "progressbar": False}
Y = np.random.default_rng(0).normal(1, 1, 12)
COORDS = {"site": ["north", "south", "east", "west"], "week": [1, 2, 3], "row": list("abcdefghijkl")}


def declared(observe):
    with pm.Model(coords=COORDS) as model:
        observe(pm.Normal("b"))
    return model


def units(*models, by=None):
    likelihoods = []
    for model in models:
        problem = prepare(declared(model) if callable(model) else model, None)[0]
        likelihoods.append(
            PointwiseLikelihood(problem.source, problem.prior, {}, np.zeros(problem.space.dim))
        )
    return find_units(likelihoods, ["the model", "the reference"][: len(models)], by)


def plain(b):
    pm.Normal("y", b, observed=Y, dims="row")


def table(b):
    pm.Normal("y", b, observed=Y.reshape(4, 3), dims=("site", "week"))


def multivariate(b):
    pm.MvNormal("y", b * np.ones(3), np.eye(3), observed=Y.reshape(4, 3), dims=("site", "week"))


def two(b, order=(0, 1)):
    for place in order:
        pm.Normal("uv"[place], b, observed=Y.reshape(2, 6)[place])


def test_labels():
    assert list(units(plain).labels) == COORDS["row"]
    assert list(units(table).labels[:2]) == ["y[north, 1]", "y[north, 2]"]
    assert list(units(multivariate).labels) == COORDS["site"]
    assert list(units(two).labels[5:7]) == ["u[5]", "v[0]"]


def test_a_joint_density_stays_whole():
    found = units(plain, multivariate)
    assert list(found.labels) == COORDS["site"]
    assert [own.tolist() for own in found.of_terms] == [np.arange(4).repeat(3).tolist(), [0, 1, 2, 3]]


def test_variables_are_matched_by_name():
    assert units(two, lambda b: two(b, (1, 0))).of_terms[1].tolist() == [*range(6, 12), *range(6)]


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
def test_rows_keep_their_places_among_missing_values():
    def observe(b):
        pm.Normal("y", b, observed=np.where(np.arange(12) == 2, np.nan, Y), dims="row")

    assert "".join(units(observe).labels) == "abdefghijkl"
    assert units(observe, by=np.arange(12) // 6).of_terms[0].tolist() == [0] * 5 + [1] * 6


def test_groups():
    found = units(table, by="week")
    assert list(found.labels) == [1, 2, 3] and found.of_terms[0].tolist() == [0, 1, 2] * 4
    assert units(table, by=["p", "p", "q", "q"]).of_terms[0].tolist() == [0] * 6 + [1] * 6
    assert units(two, by=range(6)).of_terms[0].tolist() == [*range(6)] * 2


def test_rows_of_a_data_frame():
    data = pd.DataFrame({"y": Y, "a": list("pq") * 6, "site": list("uvw") * 4}, range(112, 100, -1))
    model = pe.default_model("y ~ a", data)
    assert list(units(model).labels) == list(data.index)
    assert list(units(model, by="a").labels) == ["p", "q"]
    found = units(model, by=data["site"].sort_index())
    assert found.labels.name == "site" and list(found.labels[found.of_terms[0]]) == list(data["site"])


def test_rows_that_bambi_keeps():
    bmb = pytest.importorskip("bambi")
    data = pd.DataFrame(
        {"y": Y > 1, "x": np.r_[np.nan, Y[1:] ** 2], "site": list("uvw") * 4}, range(100, 112)
    )
    model = bmb.Model("y ~ x", data, family="bernoulli", dropna=True)
    model.build()
    assert list(units(model).labels) == list(range(101, 112))
    assert list(units(model, by="site").labels) == list("vwu")
    with pytest.raises(NoUnitsError, match="computed from the data"):
        units(bmb.Model("x ~ y", data.dropna()))


def lagged_in_the_graph(b):
    y = pm.Data("series", Y)
    pm.Normal("y", b * y[:-1], observed=y[1:])


def scaled_in_the_graph(b):
    y = pm.Data("values", Y)
    pm.Normal("y", b + pm.Normal("a", 0, y.std()), observed=y)


OBSTACLES = {
    "joint": (lambda b: pm.MvNormal("y", b * np.ones(12), np.eye(12) + 1, observed=Y), "one joint density"),
    "potential": (lambda b: pm.Potential("y", pm.logp(pm.Normal.dist(b), Y)), "does not say which"),
    "lagged": (lambda b: pm.Normal("y", b * Y[:-1], observed=Y[1:]), "as a time series does"),
    "lagged in the graph": (lagged_in_the_graph, "as a time series does"),
    "mediator": (lambda b: pm.Normal("y", b * pm.Normal("m", observed=Y**2), observed=Y), "values of 'm'"),
    "valid rates": (lambda b: pm.Poisson("y", 3 + b * Y, observed=np.arange(12) % 5), "restricts the prior"),
    "mean": (lambda b: pm.Normal("y", b + pm.Normal("a", Y.mean()), observed=Y), "'a' was computed from"),
    "rate": (lambda b: pm.Normal("y", b, pm.Exponential("a", 2.5 / Y.std()), observed=Y), "'a' was computed"),
    "in the graph": (scaled_in_the_graph, "'a' was computed from"),
}


@pytest.mark.parametrize("name", OBSTACLES)
def test_obstacles(name):
    observe, message = OBSTACLES[name]
    with pytest.raises(NoUnitsError, match=message):
        units(observe)


def test_what_is_no_obstacle():
    standardised = (Y - Y.mean()) / Y.std()
    assert len(units(lambda b: pm.Normal("y", b, pm.HalfNormal("s", 2**0.5), observed=standardised))) == 12
    assert len(units(lambda b: pm.Censored("y", pm.Normal.dist(b), None, Y, observed=Y))) == 12


def test_rows_in_another_order():
    with pytest.raises(NoUnitsError, match="same order"):
        units(plain, lambda b: pm.Normal("y", b, observed=Y[::-1]))


def test_other_tables_stand():
    check = pe.robustness(declared(OBSTACLES["joint"][0]), reference=declared(plain), **QUIET)
    assert check.observations.empty and check.reliable and len(check.priors) == 1 and len(check.models) == 2
    assert "does not split into rows" in " ".join(str(check).split())


@pytest.mark.parametrize("inside", [True, False])
def test_each_row_takes_its_jacobian_along(inside):
    """A log-normal model is the normal one of the logs, so every Bayes factor is one."""
    y = np.exp(Y)
    logs = declared(lambda b: pm.Normal("y", b, observed=pm.math.log(pm.Data("values", y)) if inside else Y))
    options = {} if inside else {"log_jacobian": (-Y, None)}
    check = pe.robustness(
        logs, reference=declared(lambda b: pm.LogNormal("y", b, observed=y)), **options, **QUIET
    )
    assert len(check.observations) == 12
    assert_cells(cells(check, lambda *_: 0.0))


def test_a_total_jacobian_does_not_split():
    reference = declared(lambda b: pm.LogNormal("y", b, observed=np.exp(Y)))
    check = pe.robustness(declared(plain), reference=reference, log_jacobian=(-Y.sum(), None), **QUIET)
    assert check.observations.empty and abs(check.log_bf) < 4 * np.hypot(check.mcse, 1e-6)
    assert_cells(cells(check, lambda *_: 0.0))
