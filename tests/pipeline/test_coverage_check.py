"""The search, draws of our own, and `method="tempering"`."""

import pickle

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import special, stats

import pymc_evidence as pe
from pymc_evidence._core.compat import get_group, set_group
from tests.helpers import (
    PIMA_LOG_EVIDENCE,
    as_fit,
    assert_right,
    evidence,
    fit,
    linear_gaussian,
    marked_long,
    on_line,
    poisson_gamma,
)
from tests.reference import hard
from tests.reference.further import horseshoe, thin_arm
from tests.reference.hard_models import hard_model
from tests.reference.problems import change_point, eight_schools

RESCUED = pytest.mark.filterwarnings("ignore::pymc_evidence.IncompleteDrawsWarning")


def spike(mean=0.25):
    """Draws from the slab alone, as NUTS often gives; and the log evidence of the slab and of the spike."""
    with pm.Model() as model:
        pm.Normal("y", pm.NormalMixture("b", [0.5, 0.5], [0, 0], [0.001, 1]), 0.1, observed=mean)
    idata = as_fit(b=np.random.default_rng(0).normal(mean / 1.01, 101**-0.5, 4000))
    return model, idata, stats.norm.logpdf(mean, 0, np.hypot(0.1, [1, 0.001])) - np.log(2)


def test_missed_mode_is_included_described_and_drawn():
    model, idata, parts = spike()
    with pytest.warns(
        pe.IncompleteDrawsWarning, match=r"under-represent ..\..% or more .* where 'b' is between -0.001"
    ):
        result = evidence(model, idata)
    assert_right(result, special.logsumexp(parts))
    assert 0.25 < result.diagnostics["missed_mass"] <= special.softmax(parts)[1]
    assert result.diagnostics["search_starts"] > result.diagnostics["regions"] == 2
    in_spike = np.abs(get_group(result.draws, "posterior")["b"].values) < 0.005
    assert in_spike.mean() == pytest.approx(special.softmax(parts)[1], abs=0.05)
    assert "b" in az.summary(result.draws).index
    assert pickle.loads(pickle.dumps(result)) == result


# Proposal draws that happen to hit the spike may still show that the draws lack it.
@pytest.mark.filterwarnings("ignore::pymc_evidence.MismatchWarning")
def test_search_can_be_turned_off():
    model, idata, parts = spike()
    result = evidence(model, idata, search=False)
    assert parts[0] - 0.03 < result.log_evidence < special.logsumexp(parts) - 0.1
    assert "search_starts" not in result.diagnostics
    with pytest.raises(ValueError, match="cannot use `search`"):
        evidence(model, idata, "tempering", search=False)


@RESCUED
def test_spike_right_under_the_draws_and_draws_in_the_spike_alone():
    model, idata, parts = spike(0.0)
    for draws in idata, as_fit(b=np.random.default_rng(0).normal(0, 0.001, 4000)):
        assert_right(evidence(model, draws), special.logsumexp(parts))


@RESCUED
@pytest.mark.parametrize("method", ["importance", "harmonic"])
def test_other_methods_use_our_draws(method):
    model, idata, parts = spike()
    assert_right(evidence(model, idata, method), special.logsumexp(parts))


@pytest.mark.parametrize("ordinary", [50, 300])
def test_approximate_symmetry_solution_beside_many_ordinary_parameters(ordinary):
    rng, y = np.random.default_rng(0), np.linspace(-1, 1, ordinary)
    with pm.Model() as model:
        pm.Normal("size", pt.abs(pm.Normal("x", 1, 3)), 0.2, observed=4.0)
        pm.Normal("y", pm.Normal("b", shape=ordinary), 1, observed=y)
    precision = 25 + 1 / 9
    idata = as_fit(
        x=rng.normal((100 + 1 / 9) / precision, precision**-0.5, 4000),
        b=rng.normal(y / 2, 0.5**0.5, (4000, ordinary)),
    )
    with pytest.warns(pe.IncompleteDrawsWarning, match="where 'x' is between -4"):
        result = evidence(model, idata)
    assert_right(
        result, np.log(stats.norm.pdf([4, -4], 1, 9.04**0.5).sum()) + stats.norm.logpdf(y, 0, 2**0.5).sum()
    )


@RESCUED
@pytest.mark.parametrize(
    "build",
    marked_long(
        [hard.flip_flop, hard.aliased_period, horseshoe, lambda: eight_schools(True)],
        [hard.aliased_period, horseshoe],
    ),
)
def test_default_fits(build):
    model, exact = build()
    assert_right(evidence(model, fit(model)), exact, 0.03)


def short_of_the_arm(end, seed):
    """Return draws of `thin_arm` that are exact up to some `end`, and repeat as a struggling sampler's do."""
    rng, grid = np.random.default_rng(seed), np.linspace(-4, end, 4001)
    log_f = stats.norm.logpdf(grid) + stats.norm.logpdf(1, 0, np.hypot(np.exp(3 * grid), 0.05))
    a = on_line(grid, log_f, seed, 320)[0]
    precision = 1 + np.exp(6 * a) / 0.05**2
    b = rng.normal(np.exp(3 * a) / 0.05**2 / precision, precision**-0.5)
    return as_fit(a=a.repeat(12), b=b.repeat(12))


@RESCUED
@pytest.mark.parametrize("seed", range(4))
def test_proposal_that_is_exact_at_the_draws_does_not_vouch_for_a_neck_beyond_them(seed):
    model, exact = thin_arm()
    assert_right(evidence(model, short_of_the_arm(0.4, seed), random_seed=seed), exact, 0.04)


@RESCUED
@pytest.mark.parametrize("seed", range(3))
def test_the_end_of_a_neck_that_our_own_draws_cannot_reach_is_filled_in(seed):
    model, exact = thin_arm()
    result = evidence(model, method="tempering", random_seed=seed)
    assert_right(result, exact, 0.005)


@RESCUED
def test_bounces_off_a_wall_are_no_obstacle():
    with pm.Model() as model:
        pm.Potential("positive", pt.switch((x := pm.Normal("x", initval=0.5)) > 0, 0, -np.inf))
        pm.Normal("y", x, 0.3, observed=0.3)
    exact = stats.norm.logpdf(0.3, 0, 1.09**0.5) + np.log(2) + stats.norm.logcdf(1.09**-0.5)
    assert_right(
        evidence(model, fit(model, nuts_sampler="pymc", chains=2), prior_potentials=["positive"]), exact
    )


@pytest.mark.parametrize(
    "build", marked_long([hard.eggbox, hard.funnel_16, hard.sharp_period, change_point], [hard.eggbox])
)
def test_tempering_needs_no_fit(build):
    model, exact = build()
    assert_right(evidence(model, method="tempering"), exact)


def test_draws_of_our_own_get_as_close_a_proposal_as_a_fit(pima_gibbs):
    assert_right(evidence(pima_gibbs[1][0], method="tempering"), PIMA_LOG_EVIDENCE[1], 1e-4)


@RESCUED
def test_error_owes_nothing_to_the_rounding_at_chains_that_never_arrived():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("x"), observed=0.5)
    x = np.repeat([0, 1e8, 2e8, 3e8], 1000) + np.random.default_rng(0).normal(0.25, 0.5**0.5, 4000)
    assert_right(evidence(model, as_fit(x=x)), stats.norm.logpdf(0.5, 0, 2**0.5), 0.001)


def test_tempering_takes_any_draws_as_a_hint():
    model, exact = hard.needle(1e-4)
    hint = as_fit(1, x=np.random.default_rng(0).normal(2.5, 5e-5, (50, 3)))
    assert_right(evidence(model, hint, "tempering"), exact)


def test_tempering_where_nearly_all_prior_draws_are_impossible():
    y = np.array([3, 0] * 25)
    with pm.Model() as model:
        pm.Poisson("y", 2.0 * pm.Bernoulli("present", 0.4, shape=50, initval=np.ones(50, int)), observed=y)
    assert_right(
        evidence(model, method="tempering"), np.log(0.4 * stats.poisson.pmf(y, 2) + 0.6 * (y == 0)).sum()
    )


@pytest.mark.filterwarnings("ignore::pymc_evidence.UnreliableEvidenceWarning")
@pytest.mark.long
def test_too_many_modes_are_not_passed_off_as_an_answer():
    model, exact = hard.lattice(12, 4)
    result = evidence(model, method="tempering")
    assert not result.reliable or abs(result.log_evidence - exact) < 4 * result.mcse


def test_smaller_error_is_bought_with_more_draws():
    model, idata, exact = poisson_gamma(y=(0,), shape=0.5, count=120)
    result = evidence(model, idata, target_mcse=0.001)
    assert_right(result, exact, 0.001)
    assert result.diagnostics["own_draws"] > 120


def test_note_on_a_prior_that_cannot_be_drawn_from():
    with pm.Model() as model:
        pm.Normal("y", pm.Flat("beta", shape=1), observed=[1.0])
    idata = as_fit(beta=np.random.default_rng(0).normal(1, 1, (4000, 1)))
    assert "'beta' cannot be drawn from" in evidence(model, idata, allow_improper=["beta"]).notes[0]
    assert not evidence(*linear_gaussian(np.eye(2), np.ones(2))[:2]).notes


@RESCUED
def test_chain_stuck_where_the_log_density_rounds_by_thousands_is_resampled():
    x, y, grid = np.array([0.0, 5, 20, 77]), np.array([1, 1, 2, 5]), np.linspace(-1, 0.2, 24001)
    with pm.Model() as model:
        pm.Poisson("y", pm.math.exp(pm.Normal("b") * x), observed=y)

    def log_f(b):
        return stats.norm.logpdf(b) + stats.poisson.logpmf(y, np.exp(b[:, None] * x)).sum(axis=1)

    b, exact = on_line(grid, log_f(grid))
    b[3000:] = 0.57
    stored = log_f(b) * (1 + 1e-14)  # as another order of summation would give
    idata = as_fit(b=b)
    set_group(idata, "sample_stats", xr.Dataset({"lp": (("chain", "draw"), stored.reshape(4, -1))}))
    assert_right(evidence(model, idata), exact)


@pytest.mark.parametrize("seed", marked_long(range(8), range(3, 8)))
def test_a_target_is_not_met_from_too_few_draws(seed):
    model, idata, exact = poisson_gamma(seed, y=(0,), shape=0.5, count=120)
    result = evidence(model, idata, target_mcse=0.002, random_seed=seed)
    assert_right(result, exact, 0.002)
    assert result.diagnostics["own_draws"] > 120


def test_rounding_noise_is_no_mode():
    y = np.random.default_rng(0).normal(1, 1, 20)
    with pm.Model() as model:
        pm.StudentT("y", 1 / pm.Uniform("k", 0, 0.5), mu=pm.Normal("b"), sigma=1, observed=y)
    k, b = np.linspace(0, 0.5, 201)[1:] - 0.5 / 400, np.linspace(-1, 3, 201)
    joint = stats.t.logpdf(y[:, None, None], 1 / k[:, None], b).sum(axis=0) + stats.norm.logpdf(b)
    exact = special.logsumexp(joint) + np.log((b[1] - b[0]) / len(k))
    assert_right(evidence(model, fit(model)), exact, exact_error=1e-4)


def _stuck_in_one_mode():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("x", 0.3, 1) ** 2, 0.1, observed=4.0)
    return model, as_fit(x=np.random.default_rng(0).normal(-2, 0.025, 4000))


def _far_from_the_prior():
    return linear_gaussian(np.eye(12) * 30, np.full(12, 40.0), count=400)[:2]


@pytest.mark.parametrize(
    ("problem", "method", "options"),
    [
        (_stuck_in_one_mode, "bridge", {}),
        (_stuck_in_one_mode, "bridge", {"max_evaluations": 3000}),
        (_stuck_in_one_mode, "laplace", {}),
        (_far_from_the_prior, "prior", {}),
        (_far_from_the_prior, "bridge", {"proposal": stats.multivariate_normal(np.zeros(12))}),
        (_far_from_the_prior, "importance", {"proposal": stats.multivariate_normal(np.zeros(12))}),
        (_far_from_the_prior, "harmonic", {"proposal": "prior"}),
    ],
)
def test_no_warning_advises_the_method_in_use(problem, method, options):
    with pytest.warns(pe.EvidenceWarning) as caught:
        evidence(*problem(), method, **options)
    assert not [w for w in caught if f'method="{method}"' in str(w.message)]


@RESCUED
@pytest.mark.parametrize(
    ("build", "seed"),
    [(hard.spare_peak, 6), (lambda: hard_model(112)[1:], 112), (lambda: hard_model(145)[1:], 145)],
    ids=["spare peak", "change points", "mixture"],
)
@pytest.mark.long
def test_chains_that_move_slowly_between_modes_do_not_vouch_for_their_weights(build, seed):
    model, exact = build()
    result = evidence(model, fit(model), random_seed=seed)
    assert_right(result, exact)
    assert result.draws is not None or result.diagnostics["ess"] >= 400
