"""The evidence of a plain function."""

import emcee
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import pymc_evidence as pe
from pymc_evidence._core.compat import get_group
from pymc_evidence._model.reading.arrays import read_draws
from tests.helpers import assert_right, evidence

LOG_MASS = -7.5
NORMAL = np.random.default_rng(0).normal(size=(4, 500, 2))
# For each kind of bound: a distribution, and the ends of its support.
KINDS = [
    (stats.norm(1e4, 30), None, None),
    (stats.gamma(3, loc=2), 2, np.inf),
    (stats.weibull_max(3, loc=-1), -np.inf, -1),
    (stats.beta(2, 4, -3, 5), -3, 2),
]


def integrate(*args, **options):
    return pe.evidence_from_density(*args, **{"random_seed": 0, "progressbar": False} | options)


def normal(x):
    return LOG_MASS - (x * x).sum(axis=-1) / 2 - x.shape[-1] * np.log(2 * np.pi) / 2


@settings(max_examples=6, deadline=None, derandomize=True)
@given(st.lists(st.sampled_from(KINDS), min_size=1, max_size=6))
def test_any_bounds_in_any_order(kinds):
    parts, lower, upper = zip(*kinds, strict=True)
    draws = np.stack([part.rvs(3000, random_state=k) for k, part in enumerate(parts)], axis=1)

    def log_density(x):
        return LOG_MASS + sum(part.logpdf(column) for part, column in zip(parts, x.T, strict=True))

    assert_right(integrate(log_density, draws, lower=lower, upper=upper, vectorized=True), LOG_MASS, 0.02)


def test_vectorized_or_not_is_the_same_and_the_draws_are_left_alone():
    def overwriting(x):
        value, x[:] = normal(x), 0
        return value

    draws = NORMAL.copy()
    singly, together = (integrate(overwriting, draws, vectorized=flag) for flag in (False, True))
    assert_right(singly, LOG_MASS)
    assert singly.log_evidence == pytest.approx(together.log_evidence, abs=1e-9)
    assert (draws == NORMAL).all()


@pytest.mark.parametrize("vectorized", [False, True])
def test_gradient_carries_it_to_many_parameters(vectorized):
    centre = np.linspace(1, 2, 150)
    draws = np.random.default_rng(0).normal(centre, size=(4, 500, 150))
    result = integrate(
        lambda x: normal(x - centre), draws, gradient=lambda x: centre - x, vectorized=vectorized
    )
    assert_right(result, LOG_MASS, 0.01)


@pytest.mark.parametrize("method", ["importance", "harmonic"])
def test_other_methods(method):
    assert_right(integrate(normal, NORMAL, method=method, vectorized=True), LOG_MASS)


def two_modes(x):
    return np.logaddexp(normal(x - 6) + np.log(0.3), normal(x + 5) + np.log(0.7))


def test_without_draws():
    result = integrate(two_modes, lower=[-15, -12], upper=14, vectorized=True)
    assert_right(result, LOG_MASS, 0.01)
    ours = get_group(result.draws, "posterior")
    assert list(ours.data_vars) == ["x"]
    assert (ours["x"][..., 0] > 0).mean() == pytest.approx(0.3, abs=0.04)


@pytest.mark.parametrize("bound", [None, 15])
def test_mode_that_the_draws_lack(bound):
    with pytest.warns(pe.IncompleteDrawsWarning):
        result = integrate(two_modes, NORMAL + 6, lower=bound and -bound, upper=bound, vectorized=True)
    assert_right(result, LOG_MASS, 0.01)


@pytest.mark.parametrize("place", [-9, 9])
def test_mode_that_breaks_a_symmetry_far_from_the_draws(place):
    def log_density(x):
        pair = np.logaddexp(*(stats.norm.logpdf(x[:, 0], centre, 0.5) for centre in (5, -5))) - np.log(2)
        return np.logaddexp(pair, stats.norm.logpdf(x[:, 0], place, 0.3))

    with pytest.warns(pe.IncompleteDrawsWarning):
        assert_right(integrate(log_density, 5 + NORMAL[..., :1] / 2, vectorized=True), np.log(2))


def test_wall_too_far_out_to_be_seen_is_within_the_error():
    def log_density(x):
        return np.where(x[:, 0] < 4.7, normal(x - 1), -np.inf)

    result = integrate(log_density, NORMAL.clip(max=3.6) + 1, gradient=lambda x: 1 - x, vectorized=True)
    assert_right(result, LOG_MASS + stats.norm.logcdf(3.7))


def test_cap_counts_the_batch_that_raised():
    def log_density(x):
        rows.append(len(x))
        if (x > 4.5).any():
            raise ValueError("out of range")
        return normal(x - 1)

    rows = []
    result = integrate(log_density, NORMAL.clip(max=3.4) + 1, vectorized=True, max_evaluations=3000)
    assert_right(result, LOG_MASS + 2 * stats.norm.logcdf(3.5))
    assert sum(rows) <= 3000
    assert "raised an error at" in " ".join(result.notes)


def test_draws_of_another_density():
    with pytest.warns(pe.MismatchWarning):
        assert not integrate(normal, 1.5 * NORMAL, vectorized=True).reliable


def test_it_compares_with_a_model_and_says_what_it_trusts(conjugate):
    model, idata, _ = conjugate

    def log_density(x):
        return stats.gamma.logpdf(x[:, 0], 2) + stats.poisson.logpmf([3, 1, 4, 1, 5], x).sum(axis=1)

    draws = get_group(idata, "posterior")["rate"].values[..., None]
    result = integrate(log_density, draws, lower=0, vectorized=True)
    assert_right(factor := pe.bayes_factor(result, evidence(model, idata)), 0)
    assert "constants of the log density are taken on trust" in " ".join(factor.notes)
    assert "prior of" not in " ".join(result.notes)


def test_walkers_of_emcee_in_any_layout():
    sampler = emcee.EnsembleSampler(12, 2, normal, vectorize=True)
    sampler.random_state = np.random.RandomState(0).get_state()
    sampler.run_mcmc(NORMAL[0, :12], 1500)
    chain = sampler.get_chain()
    for layout in chain.swapaxes(0, 1), chain, sampler.get_chain(flat=True):
        assert (read_draws(layout).rows == chain.swapaxes(0, 1).reshape(-1, 2)).all()
    assert read_draws(NORMAL).x.shape == NORMAL.shape
    result = integrate(normal, chain, vectorized=True)
    assert_right(result, LOG_MASS, 0.03)
    assert result.diagnostics["evaluations"] < 12 * 1500 / 4


REFUSALS = {
    "`log_density` must be a function": {"log_density": 3},
    "`gradient` must be a function": {"gradient": True},
    "`log_density` must return one number for a vector": {"log_density": np.negative},
    "`log_density` must return one number for each row": {"log_density": np.sum, "vectorized": True},
    "`log_density` must return one number .* something else": {"log_density": lambda x: None},
    "`gradient` must return 2 numbers": {"gradient": np.sum},
    "`gradient` is not the gradient": {"gradient": np.positive},
    "`draws` must be an array.*add an axis": {"draws": NORMAL.ravel()},
    "`draws` must be an array.*this set": {"draws": {1.0}},
    "`draws` holds 2000 NaN": {"draws": NORMAL * [1, np.nan]},
    r"Parameters \[1\] are constant": {"draws": NORMAL * [1, 0]},
    "are 2 draws of 500 parameters": {"draws": NORMAL[0].T},
    r"bounds of parameters \[0\] are so far": {"lower": [-1e30, -9]},
    "Too few draws": {"draws": NORMAL[0, :30]},
    "needs a finite `lower` and `upper`": {"draws": None, "lower": [0, 0]},
    "how many parameters": {"draws": None, "lower": 0, "upper": 1},
    "needs `draws`": {"draws": None, "method": "bridge"},
    "`lower` has 3 entries": {"lower": [0, 0, 0]},
    "`upper` must be a number": {"upper": "high"},
    "`lower` must be below `upper`": {"lower": 9, "upper": [10, 9]},
    r"Draws of parameters \[1\] lie outside": {"lower": [None, 0]},
    "Unknown method 'chib'": {"method": "chib"},
    "Unknown proposal 'mle'": {"proposal": "mle"},
    "max_evaluations=200 is too few": {"max_evaluations": 200},
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refusal(message):
    with pytest.raises((TypeError, ValueError), match=message):
        integrate(**{"log_density": normal, "draws": NORMAL} | REFUSALS[message])


def test_bounds_are_not_taken_for_data(conjugate):
    lower = np.array([-1.0, 2.0])
    draws = lower + np.random.default_rng(0).gamma(3, size=(4, 500, 2))
    found = integrate(
        lambda x: stats.gamma.logpdf(x - lower, 3).sum(axis=1), draws, lower=lower, vectorized=True
    )
    factor = pe.bayes_factor(found, evidence(*conjugate[:2]))
    assert factor.reliable and "could not be checked" in factor.notes[-1]


def test_draws_on_a_simplex_or_a_sphere_are_refused():
    shares, points = np.random.default_rng(0).dirichlet([6, 4, 3], 4000), NORMAL.reshape(-1, 2)
    with pytest.raises(ValueError, match=r"Columns \[0, 1, 2\] of `draws` are tied"):
        integrate(lambda p: np.log(p) @ [5, 3, 2], shares, lower=0, upper=1, vectorized=True)
    with pytest.raises(ValueError, match=r"Columns \[0, 1\] of `draws` are tied"):
        integrate(normal, points / np.linalg.norm(points, axis=1, keepdims=True), vectorized=True)


def test_a_thin_density_is_not_taken_for_a_subspace():
    root = np.array([[1, 1], [0, 1e-7]])
    result = integrate(
        lambda x: normal(x @ np.linalg.inv(root)) - np.log(1e-7), NORMAL @ root, vectorized=True
    )
    assert_right(result, LOG_MASS)


def test_a_column_that_the_density_ignores_must_be_uniform_between_bounds():
    def first_two(x):
        return normal(x[:, :2])

    with pytest.raises(ValueError, match=r"does not depend on columns \[2\]"):
        integrate(first_two, np.dstack([NORMAL, np.exp(NORMAL[..., 0])]), vectorized=True)
    draws = np.dstack([NORMAL, np.random.default_rng(0).uniform(0, 2, (4, 500))])
    result = integrate(first_two, draws, lower=[None, None, 0], upper=[None, None, 2], vectorized=True)
    assert_right(result, LOG_MASS + np.log(2))


@pytest.mark.parametrize("seed", range(3))
def test_a_cap_does_not_hide_draws_that_are_too_narrow(seed):
    draws, options = np.random.default_rng(seed).normal(size=(4, 1000, 2)), {"max_evaluations": 2500}
    assert_right(integrate(normal, draws, **options), LOG_MASS)
    with pytest.warns(pe.MismatchWarning):
        assert not integrate(normal, 0.7 * draws, **options).reliable


def test_a_cap_does_not_hide_narrow_draws_of_a_density_that_is_not_normal():
    def student(x):
        return stats.t.logpdf(x, 4).sum(axis=-1)

    draws, options = np.random.default_rng(0).standard_t(4, (4, 1000, 10)), {"max_evaluations": 6000}
    assert_right(integrate(student, draws, vectorized=True, **options), 0)
    with pytest.warns(pe.MismatchWarning):
        assert not integrate(student, 0.8 * draws, vectorized=True, **options).reliable
