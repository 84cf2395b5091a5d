"""Every kind of parameter, each against an exact value."""

import itertools
import warnings

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.graph import Apply, Op
from scipy import integrate, special, stats

from tests.helpers import PYMC_6, as_fit, assert_right, evidence, fit, marked_long
from tests.reference.problems import PROBLEMS

Y = np.array([0.3, 1.9, -0.4, 1.1, 0.8])
KINDS = {}


def kind(build):
    KINDS[build.__name__] = build
    return build


def normal_marginal(y, covariance):
    return stats.multivariate_normal.logpdf(y, cov=covariance)


def log_quad(function, low, high):
    return np.log(integrate.quad(function, low, high, epsabs=0, epsrel=1e-9)[0])


@kind
def class_labels():
    y = np.array([-2.1, -1.4, 0.2, 1.8, 2.4, 3.0, -0.6, 1.1])
    pm.Normal("y", pm.Normal("mu", 0, 2, shape=2)[pm.Bernoulli("label", 0.5, shape=8)], 1, observed=y)
    labellings = np.array(list(itertools.product([0, 1], repeat=8)))
    return special.logsumexp(
        [normal_marginal(y, np.eye(8) + 4 * (z[:, None] == z)) for z in labellings]
    ) - 8 * np.log(2)


@kind
def imputed_counts():
    pm.Poisson("y", pm.Gamma("rate", 2, 1), observed=np.ma.masked_less([3, -1, 4, 1, -1], 0))
    return log_quad(lambda r: stats.gamma.pdf(r, 2) * stats.poisson.pmf([3, 4, 1], r).prod(), 0, 40)


@kind
def unknown_total():
    pm.Binomial("y", pm.Poisson("n", 30), pm.Beta("p", 4, 4), observed=[14, 17, 12])
    n = np.arange(17, 120)
    choose = np.log(special.comb(n[:, None], [14, 17, 12])).sum(axis=1)
    return special.logsumexp(
        stats.poisson.logpmf(n, 30) + choose + special.betaln(47, 3 * n - 39) - special.betaln(4, 4)
    )


@kind
def imputed_values():
    pm.Normal("y", pm.Normal("mu"), 1, observed=np.r_[Y, np.nan, np.nan])
    return normal_marginal(Y, np.eye(5) + 1)


@kind
def imputed_within_a_vector():
    covariance = 0.5 * np.eye(3) + 0.5
    pm.MvNormal("y", pm.Normal("mu") * np.ones(3), covariance, observed=np.array([0.3, np.nan, 1.2]))
    return normal_marginal([0.3, 1.2], covariance[:2, :2] + 1)


@kind
def simplex():
    pm.Multinomial("y", 12, pm.Dirichlet("w", [1.0, 2, 0.7]), observed=[7, 5, 0])
    return stats.dirichlet_multinomial.logpmf([7, 5, 0], [1, 2, 0.7], 12)


@kind
def zero_sum():
    pm.Normal("y", pm.ZeroSumNormal("effect", 2, shape=5), 1, observed=Y)
    return normal_marginal(Y, np.eye(5) + 4 * (np.eye(5) - 0.2))


@kind
def cholesky():
    """With a diagonal element observed, only the first scale's prior matters."""
    root = pm.LKJCholeskyCov("root", n=3, eta=2, sd_dist=pm.LogNormal.dist(0, 0.5))[0]
    pm.Normal("y", 0, root[0, 0], observed=Y)
    return log_quad(lambda s: stats.lognorm.pdf(s, 0.5) * stats.norm.pdf(Y, 0, s).prod(), 0, 30)


@kind
def dependent_bounds():
    upper = pm.Uniform("upper", 1, 3)
    pm.Normal("y", pm.Uniform("x", 0, upper), 1, observed=0.8)
    return log_quad(lambda u: (stats.norm.cdf(u - 0.8) - stats.norm.cdf(-0.8)) / (2 * u), 1, 3)


@kind
def named_dimensions():
    import pymc.dims as pmd

    pm.modelcontext(None).add_coords({"group": list("abcde")})
    scale = pmd.LogNormal("scale", 0, 0.3)
    pmd.Normal("y", pmd.Normal("x", 0, scale, dims="group"), 1, observed=pmd.Data("seen", Y, dims=("group",)))
    return log_quad(lambda s: stats.lognorm.pdf(s, 0.3) * stats.norm.pdf(Y, 0, np.hypot(s, 1)).prod(), 0, 20)


@kind
def nested_with_data():
    with pm.Model("inner"):
        x = pm.Data("x", np.arange(5.0))
        slope = pm.Normal("slope", initval=0.1)
    pm.Normal("y", slope * x + pm.Normal("own", shape=x.shape), 1, observed=pm.Data("seen", Y))
    return normal_marginal(Y, 2 * np.eye(5) + np.outer(range(5), range(5)))


@kind
def custom_distributions():
    scale = pm.CustomDist("log_scale", 0.5, dist=lambda s, size: s * pm.Normal.dist(size=size))
    pm.CustomDist("y", scale, logp=lambda value, s: pm.logp(pm.Laplace.dist(0, pt.exp(s)), value), observed=Y)
    return log_quad(lambda s: stats.norm.pdf(s, 0, 0.5) * stats.laplace.pdf(Y, 0, np.exp(s)).prod(), -5, 5)


def kernel(length):
    return np.exp(-0.5 * (np.subtract.outer(range(5), range(5)) / length) ** 2)


@kind
def marginal_gp():
    gp = pm.gp.Marginal(cov_func=pm.gp.cov.ExpQuad(1, pm.LogNormal("length", 0, 0.5)))
    gp.marginal_likelihood("y", np.arange(5.0)[:, None], Y, sigma=0.5, jitter=0)
    return log_quad(
        lambda s: stats.lognorm.pdf(s, 0.5) * np.exp(normal_marginal(Y, kernel(s) + np.eye(5) / 4)), 0, 20
    )


@kind
def latent_autoregression():
    level = pm.AR("level", [0.6], sigma=pm.LogNormal("sd", 0, 0.3), init_dist=pm.Normal.dist(), shape=5)
    pm.Normal("y", level, 0.5, observed=Y)
    steps = np.tril(0.6 ** np.subtract.outer(range(5), range(5)))

    def density(s):
        return np.exp(normal_marginal(Y, steps * np.r_[1, [s**2] * 4] @ steps.T + np.eye(5) / 4))

    return log_quad(lambda s: stats.lognorm.pdf(s, 0.3) * density(s), 0, 20)


# The others take long to compile.
SHORT = {"simplex", "dependent_bounds", "nested_with_data", "imputed_values", "custom_distributions"}


@pytest.mark.parametrize("name", marked_long(KINDS, KINDS.keys() - SHORT))
def test_kind(name):
    with pm.Model() as model, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        exact = KINDS[name]()
    # Each new labelling changes the scale of the means, which NUTS meets with a divergence now and then.
    settings = {"target_accept": 0.95} if name == "class_labels" else {}
    assert_right(evidence(model, fit(model, **settings)), exact)


@pytest.mark.parametrize("name", ["change_point", "mixture", "mixture_ordered", "circular"])
@pytest.mark.long
def test_reference_problem(name):
    model, exact = PROBLEMS[name]()
    assert_right(evidence(model, fit(model)), exact, exact_error=1e-5)


def normal_mean_draws():
    return as_fit(mu=np.random.default_rng(0).normal(Y.sum() / 6, 6**-0.5, 4000))


def test_black_box_without_gradient():
    class Likelihood(Op):
        def make_node(self, mu):
            return Apply(self, [pt.as_tensor(mu)], [pt.dscalar()])

        def perform(self, node, inputs, outputs):
            outputs[0][0] = np.asarray(-0.5 * (np.log(2 * np.pi) + (Y - inputs[0]) ** 2).sum())

    with pm.Model() as model:
        pm.Potential("likelihood", Likelihood()(pm.Normal("mu")))
    assert_right(evidence(model, normal_mean_draws()), normal_marginal(Y, np.eye(5) + 1))


def test_loop_in_the_graph():
    with pm.Model() as model:
        mu = pm.Normal("mu")
        path = pytensor.scan(lambda last: 0.5 * last, outputs_info=[mu], n_steps=5, return_updates=False)
        pm.Normal("y", path * 2.0 ** np.arange(1, 6), 1, observed=Y)
    assert_right(evidence(model, normal_mean_draws()), normal_marginal(Y, np.eye(5) + 1))


def test_outcome_whose_chance_rounds_to_one():
    with pm.Model() as model:
        pm.Bernoulli("y", logit_p=pm.Normal("mu", 60, 1), observed=0)
    assert_right(evidence(model, as_fit(mu=np.random.default_rng(0).normal(59, 1, 4000))), -59.5)


def test_single_precision():
    with pytensor.config.change_flags(floatX="float32"):
        with pm.Model() as model:
            pm.Normal("y", pm.Normal("mu"), 1, observed=Y)
        idata = fit(model, nuts_sampler="pymc", tune=300, draws=500)
        assert model["mu"].dtype == "float32"
        assert_right(evidence(model, idata), normal_marginal(Y, np.eye(5) + 1))


def test_frozen_model():
    from pymc.model.transform import optimization

    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu"), 1, observed=pm.Data("seen", Y))
    frozen = getattr(optimization, "freeze_model", optimization.freeze_dims_and_data)(model)
    assert_right(evidence(frozen, normal_mean_draws()), normal_marginal(Y, np.eye(5) + 1))


@pytest.mark.parametrize("method", ["bridge", "importance", "harmonic"])
def test_no_transform_and_mass_at_the_wall(method):
    with pm.Model() as model:
        pm.Poisson("y", pm.Exponential("rate", 1, default_transform=None), observed=[0, 0])
    draws = np.random.default_rng(0).exponential(1 / 3, 4000)
    assert_right(evidence(model, as_fit(rate=draws), method), -np.log(3))


def test_density_with_a_jump():
    with pm.Model() as model:
        pm.Normal("y", pt.switch(pm.Normal("x") > 0, 1.0, -1.0), 1, observed=0.5)
    rng, chances = np.random.default_rng(0), stats.norm.pdf(0.5, [1, -1])
    draws = np.abs(rng.normal(size=4000)) * rng.choice([1, -1], 4000, p=chances / chances.sum())
    assert_right(evidence(model, as_fit(x=draws)), np.log(chances.mean()))


@pytest.mark.parametrize("transform", [{}, {"default_transform": None}])
def test_angle_spread_over_the_whole_circle(transform):
    with pm.Model() as model:
        pm.VonMises("y", pm.VonMises("angle", 3, 0.3, **transform), 0.4, observed=[-3.0])
    resultant = 0.3 * np.exp(3j) + 0.4 * np.exp(-3j)
    draws = np.random.default_rng(0).vonmises(np.angle(resultant), abs(resultant), 4000)
    exact = np.log(special.i0(abs(resultant)) / (2 * np.pi * special.i0(0.3) * special.i0(0.4)))
    assert_right(evidence(model, as_fit(angle=draws)), exact)


def test_draws_rounded_onto_a_boundary_are_counted():
    with pm.Model() as model:
        pm.Binomial("y", 3, pm.Beta("p", 1, 0.1), observed=3)
    draws = np.random.default_rng(0).beta(4, 0.1, 4000)
    result = evidence(model, as_fit(p=draws))
    assert result.diagnostics["boundary_draws"] == (draws == 1).sum() > 50
    assert "rounded onto a boundary" in result.notes[0]
    assert_right(result, stats.betabinom.logpmf(3, 3, 1, 0.1))


def test_weight_of_exactly_zero():
    with pm.Model() as model:
        pm.Multinomial("y", 3, pm.Dirichlet("w", [1.0, 2, 0.5]), observed=[2, 1, 0])
    draws = np.random.default_rng(0).dirichlet([3, 3, 0.5], 4000)
    draws[7] = 0.5, 0.5, 0
    result = evidence(model, as_fit(w=draws))
    assert result.diagnostics["boundary_draws"] == 1
    assert_right(result, stats.dirichlet_multinomial.logpmf([2, 1, 0], [1, 2, 0.5], 3))


def test_correlation_of_exactly_minus_one():
    with pm.Model() as model:
        pm.LKJCorr("r", n=2, eta=1)
    r = np.random.default_rng(0).uniform(-1, 1, 4000)
    r[7] = -1
    roots = np.stack([r**0, 0 * r, r, np.sqrt(1 - r**2)], axis=1).reshape(-1, 2, 2)
    result = evidence(model, as_fit(r=roots if PYMC_6 else r[:, None]))
    assert result.diagnostics["boundary_draws"] == 1
    assert_right(result, 0)


def test_reparameterising_or_adding_an_untouched_parameter_changes_nothing(conjugate):
    _, idata, exact = conjugate
    rate, rng = idata.posterior["rate"].values.ravel(), np.random.default_rng(0)
    with pm.Model() as model:
        pm.Poisson("y", 1 / pm.InverseGamma("wait", 2, 1), observed=[3, 1, 4, 1, 5])
        pm.Cauchy("idle", 0, 3, shape=3)
    assert_right(evidence(model, as_fit(wait=1 / rate, idle=3 * rng.standard_cauchy((4000, 3)))), exact)


def test_minibatch_and_simulator_are_refused():
    with pm.Model() as minibatch:
        pm.Normal("y", pm.Normal("mu"), 1, observed=pm.Minibatch(Y, batch_size=2), total_size=5)
    with pytest.raises(ValueError, match="'y' uses Minibatch"):
        evidence(minibatch, normal_mean_draws())
    with pm.Model() as simulator:
        pm.Simulator("y", lambda rng, mu, size: rng.normal(mu, 1, size), pm.Normal("mu"), observed=Y)
    with pytest.raises(ValueError, match="'y' is a Simulator"):
        evidence(simulator, normal_mean_draws())
