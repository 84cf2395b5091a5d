"""`evidence_from_density` on the output of other samplers, with few calls, and when it is stopped."""

import itertools
import sqlite3

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import pymc_evidence as pe
from pymc_evidence._core.compat import get_group
from pymc_evidence._core.findings import Findings
from pymc_evidence._pipeline import remedies
from tests.helpers import assert_right, evidence, fit
from tests.reference import densities
from tests.reference.black_boxes import Solver, differential_evolution, growth_grid, growth_model, solved
from tests.reference.densities import Counted
from tests.workflows.test_density import LOG_MASS, NORMAL, integrate, normal, two_modes

FEW_CALLS = {
    "skewed": densities.skewed(30),
    "bananas": densities.bananas(30, shuffled=True),
    "exchangeable": (lambda x: normal(x) - LOG_MASS, lambda rng: rng.normal(size=(4000, 30))),
}


@pytest.mark.parametrize("name", FEW_CALLS)
def test_two_thousand_calls(name):
    log_density, draw = FEW_CALLS[name]
    x, counted = draw(np.random.default_rng(0)), Counted(log_density)
    assert_right(integrate(counted, x, log_density_values=log_density(x), max_evaluations=2000), 0)
    assert counted.calls <= 2000


def test_values_give_a_gaussian_exactly():
    x = np.random.default_rng(0).normal(size=(2000, 12))
    assert_right(integrate(normal, x, log_density_values=normal(x), max_evaluations=2000), LOG_MASS, 0.002)


def test_few_calls_still_see_a_plain_second_mode():
    shift = 12 * np.eye(20)[3] + 1

    def log_density(x):
        return np.logaddexp(normal(x - shift), normal(x - shift + 24 * np.eye(20)[3]) + 1)

    x = shift + np.random.default_rng(0).normal(size=(4000, 20))
    with pytest.warns(pe.ConvergenceWarning, match="mass may be missing"):
        assert not integrate(log_density, x, log_density_values=log_density(x), max_evaluations=2000).reliable


def test_stored_values_do_not_vouch_for_the_draws():
    x = 0.8 * np.random.default_rng(0).normal(size=(4000, 5))
    with pytest.warns(pe.UnreliableEvidenceWarning):
        assert not integrate(normal, x, log_density_values=normal(x), max_evaluations=2000).reliable


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda v: v + 2.5, "off by a constant, 2.5"),
        (np.negative, "opposite sign"),
        (lambda v: v - NORMAL[..., 0] ** 2 / 50, "may lack the prior"),
        (lambda v: np.where(v == v.min(), -np.inf, v), "1 of them are not finite"),
    ],
)
def test_wrong_values(change, message):
    with pytest.raises(ValueError, match=message):
        integrate(normal, NORMAL, log_density_values=change(normal(NORMAL)))


def test_names_and_arguments():
    def log_density(p, centre):
        return two_modes(np.c_[p["mass"] + centre, p["spin"]])

    draws = {"mass": NORMAL[..., 0] + 5, "spin": NORMAL[..., 1:] + 6}
    with pytest.warns(pe.IncompleteDrawsWarning, match=r"parameter\[(mass|spin)"):
        result = integrate(log_density, draws, named=True, args=(1,), vectorized=True)
    assert_right(result, LOG_MASS)
    assert {name: values.ndim for name, values in get_group(result.draws, "posterior").items()} == {
        "mass": 2,
        "spin": 3,
    }


def test_named_gradient():
    frame = pd.DataFrame(NORMAL.reshape(-1, 2), columns=["a", "b"])
    options = {"gradient": lambda p: {"b": -p["b"], "a": -p["a"]}, "named": True, "vectorized": True}
    assert_right(integrate(lambda p: normal(np.c_[p["a"], p["b"]]), frame, **options), LOG_MASS)


@pytest.mark.parametrize("vectorized", [False, True])
def test_blobs(vectorized):
    function = (
        (lambda x: [(value, "blob") for value in normal(x)]) if vectorized else lambda x: (normal(x), "blob")
    )
    assert_right(integrate(function, NORMAL, vectorized=vectorized), LOG_MASS)


def test_emcee_sampler_as_it_comes():
    curve, exact, centre, _ = densities.puromycin()
    sampler, counted = densities.run_emcee(curve.log_density, centre, 0), Counted(curve.log_density)
    assert_right(integrate(counted, sampler, lower=curve.lower, upper=curve.upper), exact)
    assert counted.calls < 24_000 / 4
    with_constant = integrate(
        lambda p: curve.log_density(p) + 3, sampler, lower=curve.lower, upper=curve.upper
    )
    assert_right(with_constant, exact + 3)
    assert "stored values were not used" in " ".join(with_constant.notes)


def test_many_short_walkers():
    """Each walker hardly moves, so its split R-hat is large."""
    rng, x = np.random.default_rng(0), np.empty((300, 100, 4))
    x[:, 0] = rng.normal(size=(300, 4))
    for step in range(1, 100):
        x[:, step] = 0.99 * x[:, step - 1] + np.sqrt(1 - 0.99**2) * rng.normal(size=(300, 4))
    result = integrate(normal, x, vectorized=True)
    assert_right(result, LOG_MASS)
    assert "own_draws" not in result.diagnostics


def test_weighted_metropolis_chain():
    curve, exact, *moments = densities.puromycin()
    x, weights, values = densities.run_metropolis(curve.log_density, *moments, 0)
    frame = pd.DataFrame(x, columns=["top", "half", "sigma"]).assign(weight=weights, lp=values)
    bounds = {"lower": curve.lower, "upper": curve.upper}
    result = integrate(curve.log_density, frame, weights="weight", log_density_values="lp", **bounds)
    assert_right(result, exact)
    assert result.diagnostics["evaluations"] < 20_000 / 4


def test_nested_sampling_with_its_prior_transform():
    x, weights = densities.exact_nested_sampling(3, 0)
    options = {"prior_transform": lambda u: 10 * special.ndtri(u), "log_density_values": normal(x)}
    assert_right(integrate(normal, x, weights=weights, **options), LOG_MASS - 1.5 * np.log(2 * np.pi * 101))


def test_prior_transform_without_draws():
    curve, exact, mean, covariance = densities.puromycin()
    result = integrate(
        counted := Counted(curve.log_likelihood), prior_transform=curve.prior_transform, ndim=3
    )
    assert_right(result, exact, 0.02)
    assert counted.calls < 22_000
    drawn = get_group(result.draws, "posterior")["x"].mean(("chain", "draw"))
    assert (np.abs(drawn - mean) < 4 * np.sqrt(np.diag(covariance) / 400)).all()


@pytest.mark.filterwarnings("ignore::pymc_evidence.IncompleteDrawsWarning")
def test_prior_transform_with_two_modes():
    result = integrate(two_modes, prior_transform=lambda u: 30 * u - 15, ndim=2, vectorized=True)
    assert_right(result, LOG_MASS - np.log(900))


def phase(x):
    is_inside = (x[..., 0] >= 0) & (x[..., 0] < 2 * np.pi)
    return np.where(is_inside, stats.vonmises.logpdf(x[..., 0], 50) + stats.norm.logpdf(x[..., 1]), -np.inf)


def phases(is_whole):
    angles = stats.vonmises.rvs(50, size=2000, random_state=1)
    return np.c_[angles % (2 * np.pi) if is_whole else np.abs(angles), NORMAL[..., 0].ravel()]


def test_half_of_a_peak_at_a_wall_is_not_trusted():
    with pytest.warns(pe.ConvergenceWarning, match="wall near.*other end, near 6.2.*`periodic`"):
        assert not integrate(phase, phases(False), vectorized=True, search=False).reliable


def test_wall_with_nothing_beyond():
    x = np.abs(NORMAL)
    result = integrate(
        lambda x: np.where(((x > 0) & (x < 20)).all(axis=1), normal(x), -np.inf), x, vectorized=True
    )
    assert_right(result, LOG_MASS - np.log(4))
    assert "stop at a wall" in " ".join(result.notes)


@pytest.mark.filterwarnings("ignore::pymc_evidence.IncompleteDrawsWarning")
@pytest.mark.parametrize("is_whole", [True, False])
def test_periodic(is_whole):
    bounds = {"lower": [0, None], "upper": [2 * np.pi, None]}
    assert_right(integrate(phase, phases(is_whole), periodic=[0], vectorized=True, **bounds), 0)


def test_periodic_coordinate_of_the_cube():
    def transform(u):
        return np.c_[2 * np.pi * u[:, 0], 20 * u[:, 1] - 10]

    result = integrate(phase, phases(True), prior_transform=transform, periodic=[0], vectorized=True)
    assert_right(result, -np.log(40 * np.pi))
    assert "own_draws" not in result.diagnostics


def test_sound_draws_never_give_way_to_a_sample_that_failed(monkeypatch):
    run = remedies._run_fallback

    def failing(*args, **kwargs):
        fresh, findings = run(*args, **kwargs)
        return fresh, findings + Findings(warnings=(pe.ConvergenceWarning("It has not converged."),))

    monkeypatch.setattr(remedies, "_run_fallback", failing)
    with pytest.warns(pe.ConvergenceWarning):
        result = integrate(two_modes, NORMAL + 6, vectorized=True)
    assert not result.reliable and result.draws is None
    assert result.log_evidence == pytest.approx(LOG_MASS + np.log(0.3), abs=0.02)


def test_progress_counts_the_calls_of_the_fallback_sampler(monkeypatch, capsys):
    monkeypatch.setattr("pymc_evidence._core.progress.DELAY_SECONDS", 0)
    monkeypatch.setenv("COLUMNS", "200")
    with pytest.warns(pe.IncompleteDrawsWarning):
        integrate(two_modes, NORMAL + 6, vectorized=True, progressbar=True)
    assert "about 140,000 calls, where your sampler made 32,000" in capsys.readouterr().out


class Interrupted(Counted):
    def __call__(self, x):
        if self.calls == 1500:
            raise KeyboardInterrupt
        return super().__call__(x)


@pytest.mark.parametrize("seed", [0, None])
def test_stopped_call_resumes(seed, tmp_path):
    log_density, draw = densities.skewed(3)
    x, options = draw(np.random.default_rng(0)), {"max_evaluations": 3000, "random_seed": seed}
    with pytest.raises(KeyboardInterrupt):
        integrate(Interrupted(log_density), x, cache=tmp_path / "calls.db", **options)
    resumed = integrate(counted := Counted(log_density), x, cache=tmp_path / "calls.db", **options)
    assert counted.calls < 1500 + 100
    again = integrate(counted := Counted(log_density), x, cache=tmp_path / "calls.db", **options)
    assert counted.calls < 100 and again.log_evidence == resumed.log_evidence
    if seed is not None:
        assert resumed.log_evidence == integrate(log_density, x, **options).log_evidence
    with pytest.raises(ValueError, match="another function"):
        integrate(lambda p: log_density(p) + 1, x, cache=tmp_path / "calls.db", **options)


def test_foreign_file_is_no_cache(tmp_path):
    (tmp_path / "notes.txt").write_text("some words " * 20)
    sqlite3.connect(tmp_path / "other.db").execute("CREATE TABLE mine (a)").connection.close()
    for name in "notes.txt", "other.db":
        with pytest.raises(ValueError, match="not a cache of this package"):
            integrate(normal, NORMAL, cache=tmp_path / name)


@pytest.mark.long
def test_pymc_black_box_resumes(tmp_path):
    model = growth_model(solver := Solver(solved))
    idata = differential_evolution(model, 0, 1000, 4)
    first, solver.calls = evidence(model, idata, cache=tmp_path / "calls.db"), 0
    assert_right(first, growth_grid()[0])
    assert evidence(model, idata, cache=tmp_path / "calls.db").log_evidence == first.log_evidence
    assert solver.calls < 100


@pytest.mark.long
def test_pymc_black_box_without_a_fit():
    assert_right(evidence(growth_model(solver := Solver(solved))), growth_grid()[0])
    assert solver.calls < 25_000


def test_black_box_with_a_gradient_takes_the_values_of_nuts():
    from pymc_evidence._model.evaluation.plain import PlainFunction

    counted = Counted(lambda x: -x @ x / 2)
    with pm.Model() as model:
        pm.Potential(
            "term",
            PlainFunction(counted, (), False, PlainFunction(np.negative, (3,), False))(
                pm.Normal("x", shape=3)
            ),
        )
    idata, counted.calls = fit(model, nuts_sampler="pymc", draws=500, tune=300), 0
    result = evidence(model, idata, prior_potentials=[], max_evaluations=1300)
    assert_right(result, -1.5 * np.log(2))
    assert counted.calls <= 1300 and "draws_evaluated" not in result.diagnostics


def test_object_that_holds_a_model(conjugate):
    class Builder:
        model = conjugate[0]

    with pytest.raises(TypeError, match=r"Builder, which holds a PyMC model.*`model\.model`"):
        evidence(Builder(), conjugate[1])


def test_bart_is_refused_by_name():
    class BARTRV(type(pm.Normal.dist().owner.op)):
        pass

    with pm.Model() as model:
        pm.Normal("y", model.register_rv(type("BART_mu", (BARTRV,), {})()(0, 1), "mu"), observed=1)
    with pytest.raises(ValueError, match="'mu' is a BART variable"):
        evidence(model)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"named": True}, "named=True needs"),
        ({"args": NORMAL}, "`args` must be a tuple"),
        ({"periodic": [0]}, "need a finite `lower` and `upper`"),
        ({"periodic": [2]}, "numbers from 0 to 1"),
        ({"ndim": 2}, "`ndim` goes with a `prior_transform`"),
        ({"prior_transform": np.negative, "lower": 0}, "`lower` cannot go with"),
        ({"prior_transform": np.negative, "ndim": 3}, "`ndim` is 3"),
        ({"prior_transform": np.negative, "draws": None}, "needs `ndim`"),
        ({"prior_transform": np.sum}, "must return 2 finite numbers"),
        ({"draws": None, "weights": [1], "lower": [0], "upper": 1}, "`weights` needs `draws`"),
        ({"cache": True}, "`cache` must be the path"),
    ],
)
def test_refusal(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        integrate(**{"log_density": normal, "draws": NORMAL} | options)


@pytest.mark.parametrize("value", [np.nan, -np.inf])
@pytest.mark.parametrize(
    "is_down",
    [lambda call: call > 1000, lambda call: 2000 < call < 2500, lambda call: call > 200 and call % 97 == 0],
    ids=["dies", "recovers", "now and then"],
)
def test_outage_is_an_error_and_is_not_cached(value, is_down, tmp_path):
    calls = itertools.count()

    def fragile(x):
        return value if is_down(next(calls)) else normal(x)

    with pytest.raises(RuntimeError, match="finite in one call"):
        integrate(fragile, NORMAL, cache=tmp_path / "calls.db")
    assert_right(integrate(normal, NORMAL, cache=tmp_path / "calls.db"), LOG_MASS)


def test_nested_weights_without_a_transform_get_a_note():
    x = NORMAL.reshape(-1, NORMAL.shape[-1])
    result = integrate(normal, x, weights=np.full(len(x), 0.1), vectorized=True)
    assert any("no `prior_transform`" in note for note in result.notes)


@pytest.mark.parametrize("seed", [3, 5])
def test_few_calls_are_not_spent_on_signs_that_the_draws_cover(seed):
    """Each banana is symmetric in its first coordinate, whose conditional can have two modes."""
    log_density, draw = densities.bananas(30, shuffled=True)
    x = draw(np.random.default_rng(seed))
    result = integrate(log_density, x, log_density_values=log_density(x), max_evaluations=2000)
    assert_right(result, 0.0, 0.1)
