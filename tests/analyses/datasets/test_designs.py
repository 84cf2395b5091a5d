"""`simulate_bayes_factors`, against exact power, and its check of calibration."""

from dataclasses import replace
from functools import partial

import numpy as np
import pymc as pm
import pytest

import pymc_evidence as pe
from pymc_evidence._analyses.datasets import simulation
from tests.reference.datasets import binomial_pair, normal_pair, normal_power, sequential_binomial, t_test

QUIET = {"random_seed": 1, "progressbar": False}


def assert_shares(table, column, exact):
    assert (np.abs(table[column] - exact) < 4 * table[f"{column}_mcse"]).all()


@pytest.fixture(scope="module")
def design():
    return pe.simulate_bayes_factors(normal_pair, [5, 20], simulations=400, **QUIET)


def test_each_of_the_pair_makes_the_data(design):
    sizes, table = np.array([5, 20]), design.table
    assert_shares(table.xs("first", level="source"), "compelling", normal_power(sizes, 0, 1))
    assert_shares(table.xs("second", level="source"), "misleading", normal_power(sizes, 0))
    assert list(design.runs.columns[:5]) == ["setting", "source", "log_bf", "mcse", "reliable"]
    assert len(design.runs) == 1600 and design.calibration.passed
    curve = design.calibration.curve
    assert (np.abs(curve["share"] - curve["probability"]) < 4 * curve["mcse"]).all()
    assert max(map(len, str(design).splitlines())) <= 80


def test_unreliable_runs_are_shown_and_never_dropped(design):
    doubted = replace(design, runs=design.runs.assign(reliable=design.runs.index % 4 > 0))
    assert (doubted.table["unreliable"] == 0.25).all()
    assert doubted.table[["compelling", "misleading", "undecided", "unreliable"]].sum(
        axis=1
    ).to_numpy() == pytest.approx(1)
    assert doubted.calibration.passed is None


def test_factors_that_are_too_bold_are_caught(design):
    bold = replace(design, runs=design.runs.assign(log_bf=3 * design.runs["log_bf"] + 1.5))
    assert bold.calibration.passed is False


@pytest.mark.parametrize(("offset", "passed"), [(0.0, True), (np.log(2), False)])
def test_a_constant_that_is_off_is_caught(offset, passed):
    design = pe.simulate_bayes_factors(
        partial(binomial_pair, offset=offset), [50], simulations=100, prior_potentials=[], **QUIET
    )
    assert design.calibration.passed is passed
    assert ("favour the first model" in str(design.calibration)) is not passed


def test_a_truth_serves_models_with_improper_priors():
    options = {"simulations": 300, "threshold": 6, "allow_improper": ["mu", "log_sigma"], **QUIET}
    design = pe.simulate_bayes_factors(t_test, [144], truth=partial(t_test, effect=0.5), **options)
    assert_shares(design.table, "compelling", 0.951)
    assert design.calibration is None
    with pytest.raises(ValueError, match=r"is improper\. Pass `truth`"):
        pe.simulate_bayes_factors(t_test, [5], **options)


def test_sequential_looks():
    def truth(n):
        with pm.Model() as model:
            pm.Bernoulli("y", 0.7, shape=n)
        return model

    looks = [10, 20, 40, 80]
    design = pe.simulate_bayes_factors(
        binomial_pair, looks, truth=truth, simulations=400, sequential=True, **QUIET
    )
    for column, exact in zip(
        ["compelling", "misleading", "mean_size"], sequential_binomial(0.7, looks), strict=True
    ):
        assert_shares(design.table, column, exact)
    assert len(design.runs) == 400
    pytest.importorskip("matplotlib")
    (ax,) = pe.plot_design(design)
    assert ax.lines[0].get_ydata()[-1] == design.table["compelling"].item()


def test_a_factor_that_equals_the_threshold_reaches_it():
    def build(n):
        models = pm.Model(), pm.Model()
        for model, p in zip(models, (0.75, 0.25), strict=True):
            with model:
                pm.Bernoulli("y", p, observed=np.zeros(n))
        return models

    table = pe.simulate_bayes_factors(build, [3], threshold=3, simulations=200, **QUIET).table
    assert_shares(table, "compelling", 27 / 32)
    assert not table["undecided"].any()


def test_plot(design):
    pytest.importorskip("matplotlib")
    axes = pe.plot_design(design)
    assert list(axes[0].lines[0].get_ydata()) == list(design.table["compelling"][::2])
    assert axes[2].get_title() == "calibration passes"


def pair_with(make):
    def build(n):
        with pm.Model() as model:
            make(n)
        return model, normal_pair(2 * n)[1]

    return build


def groups_end_to_end(n):
    pm.Normal("y", pm.Normal("d") * np.repeat([-1, 1], n), observed=np.zeros(2 * n))


def outcomes_end_to_end(n):
    groups = np.repeat([-1, 1], n)[:, None] * np.ones(2)
    with pm.Model() as effect:
        pm.MvNormal("y", pm.Normal("d") * groups, np.eye(2), observed=0 * groups)
    return effect, effect


def lagged(n):
    series = pm.Data("series", np.zeros(2 * n + 1))
    pm.Normal("y", pm.Normal("r") * series[:-1], observed=series[1:])


def tilted(n):
    pm.Normal("y", mean := pm.Normal("mean"), observed=np.zeros(2 * n))
    pm.Potential("tilt", mean)


def ordered(n):
    means = pm.Normal("means", shape=2, transform=pm.distributions.transforms.ordered, initval=[0, 1])
    pm.Normal("y", means[0], observed=np.zeros(2 * n))


def echo(n):
    past = pm.Data("past", np.zeros(2 * n))
    pm.Normal("y", pm.Normal("b") * pm.math.concatenate([[0], past[:-1]]), observed=past)


@pytest.mark.parametrize(
    ("build", "settings", "options", "message"),
    [
        (pair_with(tilted), [2], {}, "potentials .* Pass `truth`"),
        (pair_with(ordered), [2], {}, "a transform cuts .* Pass `truth`"),
        (pair_with(echo), [2], {}, "also an input.* Pass `truth`"),
        (pair_with(groups_end_to_end), [2, 4], {"sequential": True}, "Let new rows come last"),
        (outcomes_end_to_end, [2, 4], {"sequential": True}, "Let new rows come last"),
        (pair_with(lagged), [2], {}, "also an input"),
        (normal_pair, [None, 2], {}, "without None"),
        (normal_pair, range(10**9), {}, "There may be 1,000"),
        (normal_pair, [4, 2], {"sequential": True}, "must grow"),
        (lambda n: normal_pair(n)[0], [2], {}, "must return a pair"),
        (normal_pair, [2], {"truth": lambda n: pm.Model()}, r"observes 'y', which `truth` does not make"),
        (normal_pair, [2], {"truth": lambda n: normal_pair(5)[0]}, "the size that the setting stands for"),
        (normal_pair, [2, 2], {}, "`settings` must be"),
        (normal_pair, [2], {"threshold": 0.1}, "must be above 1"),
    ],
)
def test_what_cannot_be_simulated_is_refused(build, settings, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        pe.simulate_bayes_factors(build, settings, simulations=20, **options, **QUIET)


def test_all_settings_are_checked_before_any_is_scored(monkeypatch):
    monkeypatch.setattr(simulation, "score_all", None)

    def build(n):
        return normal_pair(n) if n < 9 else (normal_pair(n)[0], t_test(n // 2)[0])

    with pytest.raises(ValueError, match="improper"):
        pe.simulate_bayes_factors(build, [2, 4, 10], truth=lambda n: normal_pair(n)[0], **QUIET)
