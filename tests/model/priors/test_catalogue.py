"""Every PyMC distribution has mass one after our corrections, as a prior and as a likelihood.

Masses come from quadrature over the logp. A new distribution fails until it has an example here.
"""

import warnings

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

from pymc_evidence._model.priors.prior import Prior
from pymc_evidence._model.reading.space import Space
from tests.helpers import LKJ_CORR_IS_LKJ, PYMC_6, evidence

COV = np.array([[1.0, 0.3], [0.3, 0.8]])
PATH = np.eye(3, k=1) + np.eye(3, k=-1)
GRID = np.linspace(0, 2, 30)


def normal():
    return pm.Normal.dist(0.2, 1.1)


def pair():
    return pm.MvNormal.dist(np.zeros(2), COV)


# Arguments that are distributions are given as functions, so that each use gets its own.
EXAMPLES = {
    "AR": dict(rho=[0.5], sigma=0.8, init_dist=normal, steps=1),
    "AsymmetricLaplace": dict(kappa=1.5, mu=0, b=2),
    "Bernoulli": dict(p=0.3),
    "Beta": dict(alpha=2, beta=3),
    "BetaBinomial": dict(alpha=2, beta=3, n=7),
    "Binomial": dict(n=7, p=0.3),
    "CAR": dict(mu=np.zeros(3), W=PATH, alpha=0.5, tau=1.5),
    "Categorical": dict(p=[0.2, 0.3, 0.5]),
    "Cauchy": dict(alpha=1, beta=2),
    "ChiSquared": dict(nu=3),
    "Dirichlet": dict(a=[2.0, 3, 1.5]),
    "DirichletMultinomial": dict(n=4, a=[2.0, 3]),
    "DiscreteUniform": dict(lower=-2, upper=5),
    "DiscreteWeibull": dict(q=0.7, beta=1.3),
    "EulerMaruyama": dict(
        dt=0.5, sde_fn=lambda x, a: (-a * x, 1.0), sde_pars=(0.4,), init_dist=normal, steps=1
    ),
    "ExGaussian": dict(mu=0, sigma=1, nu=2),
    "Exponential": dict(lam=2),
    "GARCH11": dict(omega=0.5, alpha_1=0.2, beta_1=0.3, initial_vol=1.0, steps=1),
    "Gamma": dict(alpha=2, beta=3),
    "GaussianRandomWalk": dict(mu=0.1, sigma=0.8, init_dist=normal, steps=1),
    "Geometric": dict(p=0.4),
    "Gumbel": dict(mu=1, beta=2),
    "HalfCauchy": dict(beta=2),
    "HalfNormal": dict(sigma=2),
    "HalfStudentT": dict(nu=4, sigma=2),
    "HurdleNegativeBinomial": dict(psi=0.6, mu=3, alpha=2),
    "HurdlePoisson": dict(psi=0.6, mu=3),
    "HyperGeometric": dict(N=20, k=7, n=5),
    "ICAR": dict(W=PATH, sigma=1.3, zero_sum_stdev=0.4),
    "Interpolated": dict(x_points=GRID, pdf_points=3 + np.sin(GRID)),
    "InverseGamma": dict(alpha=3, beta=2),
    "KroneckerNormal": dict(mu=np.zeros(2), covs=[COV, np.array([[1.5]])]),
    "Kumaraswamy": dict(a=2, b=3),
    "LKJCholeskyCov": dict(n=2, eta=2, sd_dist=lambda: pm.LogNormal.dist(0, 0.3), compute_corr=False),
    "LKJCorr": dict(n=3, eta=3),
    "Laplace": dict(mu=0, b=2),
    "LogNormal": dict(mu=0.3, sigma=0.7),
    "Logistic": dict(mu=1, s=2),
    "LogitNormal": dict(mu=0.3, sigma=0.7),
    "MatrixNormal": dict(mu=np.zeros((2, 1)), rowcov=COV, colcov=np.array([[1.5]])),
    "Mixture": dict(w=[0.3, 0.7], comp_dists=lambda: [normal(), pm.StudentT.dist(nu=4)]),
    "Moyal": dict(mu=0, sigma=2),
    "Multinomial": dict(n=4, p=[0.3, 0.7]),
    "MvGaussianRandomWalk": dict(
        mu=[0.0], cov=np.eye(1), init_dist=lambda: pm.MvNormal.dist([0], np.eye(1)), steps=1
    ),
    "MvNormal": dict(mu=[0, 1], cov=COV),
    "MvStudentT": dict(nu=5, mu=[0, 1], scale=COV),
    "MvStudentTRandomWalk": dict(
        nu=5, mu=[0.0], scale=np.eye(1), init_dist=lambda: pm.MvNormal.dist([0], np.eye(1)), steps=1
    ),
    "NegativeBinomial": dict(mu=3, alpha=2),
    "Normal": dict(mu=1, sigma=2),
    "NormalMixture": dict(w=[0.3, 0.7], mu=[-1, 2], sigma=[1, 0.5]),
    "OrderedLogistic": dict(eta=0.3, cutpoints=np.array([-1.0, 1])),
    "OrderedMultinomial": dict(eta=0.3, cutpoints=np.array([0.5]), n=4),
    "OrderedProbit": dict(eta=0.3, cutpoints=np.array([-1.0, 1])),
    "Pareto": dict(alpha=3, m=2),
    "Poisson": dict(mu=3),
    "PolyaGamma": dict(h=1, z=0.5),
    "RandomWalk": dict(init_dist=normal, innovation_dist=lambda: pm.Logistic.dist(0, 1), steps=1),
    "Rice": dict(nu=1, sigma=2),
    "SkewNormal": dict(mu=0, sigma=2, alpha=3),
    "SkewStudentT": dict(a=3, b=4, mu=0, sigma=2),
    "StickBreakingWeights": dict(alpha=2, K=2),
    "StudentT": dict(nu=4, mu=1, sigma=2),
    "Triangular": dict(lower=0, c=1, upper=3),
    "Truncated": dict(dist=lambda: pm.Logistic.dist(0, 1), lower=-1, upper=2),
    "TruncatedNormal": dict(mu=0, sigma=2, lower=-1, upper=2),
    "Uniform": dict(lower=-1, upper=3),
    "VonMises": dict(mu=1, kappa=2),
    "Wald": dict(mu=1, lam=2),
    "Weibull": dict(alpha=2, beta=3),
    "Wishart": dict(nu=8, V=COV / 8),
    "ZeroInflatedBinomial": dict(psi=0.6, n=7, p=0.3),
    "ZeroInflatedNegativeBinomial": dict(psi=0.6, mu=3, alpha=2),
    "ZeroInflatedPoisson": dict(psi=0.6, mu=3),
    "ZeroSumNormal": dict(sigma=1.3, shape=3),
}
# Densities plus point masses: likelihoods, with their atoms and the interval between, but not priors.
WITH_ATOMS = {
    "Censored": (dict(dist=normal, lower=-1.0, upper=1.0), [-1.0, 1.0], (-1, 1)),
    "DiracDelta": (dict(c=1.5), [1.5], (0, 1)),
    "HurdleGamma": (dict(psi=0.6, alpha=3, beta=4), [0.0], (0, 8)),
    "HurdleLogNormal": (dict(psi=0.6, mu=0, sigma=0.3), [0.0], (0, 6)),
}
REFUSED = {"Flat": "improper", "HalfFlat": "improper"}
TESTED_ELSEWHERE = {"CustomDist", "Simulator", "WishartBartlett"}
NOT_DISTRIBUTIONS = {
    "Continuous",
    "Discrete",
    "Distribution",
    "SymbolicRandomVariable",
    "DensityDist",
    "Lognormal",
}


def build(name, arguments, **extra):
    given = {key: v() if callable(v) and key != "sde_fn" else v for key, v in arguments.items()}
    with pm.Model() as model, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        getattr(pm, name)("x", **given, **extra)
    return model


def grid(space, name):
    """Return quadrature points and their log weights."""
    if space.variables[0].discrete:
        axis = np.arange(-3.0, 120 if space.dim == 1 else 8)
        weights = np.ones(len(axis))
    elif name == "VonMises":
        axis, weights = np.linspace(-np.pi, np.pi, 200, endpoint=False), np.full(200, np.pi / 100)
    else:
        reach, count = {1: (13, 8001), 2: (4.5, 121), 3: (2.8, 45)}[space.dim]
        steps, step = np.linspace(-reach, reach, count, retstep=True)
        axis, weights = np.sinh(steps), np.cosh(steps) * step
    points = np.stack(np.meshgrid(*[axis] * space.dim), axis=-1).reshape(-1, space.dim)
    return points, sum(np.meshgrid(*[np.log(weights)] * space.dim)).ravel()


def test_every_distribution_is_classified():
    known = {*EXAMPLES, *WITH_ATOMS, *REFUSED, *TESTED_ELSEWHERE, *NOT_DISTRIBUTIONS}
    assert set(pm.distributions.__all__) <= known


@pytest.mark.parametrize("name", EXAMPLES)
def test_mass_is_one_as_prior_and_as_likelihood(name):
    model = build(name, EXAMPLES[name])
    space = Space(model)
    if name == "Wishart" and not PYMC_6:
        with pytest.raises(ValueError, match="no transform"):
            Prior(space, [], [])
        return
    prior = Prior(space, [], [])
    if name == "LKJCorr" and not LKJ_CORR_IS_LKJ:
        assert prior.remainder()[1] == ["x"]
        assert "not the density that its name stands for" in prior.notes()[0]
        return
    assert not prior.remainder()[0]
    points, log_weights = grid(space, name)
    if name == "PolyaGamma":  # its series is only meant for moderate values
        points, log_weights = points[np.abs(points[:, 0]) < 6], log_weights[np.abs(points[:, 0]) < 6]
    with np.errstate(all="ignore"):
        logp = space.density(np.zeros((2, space.dim)), gradient=False).logp(points) - sum(
            prior.known_masses().values()
        )
    assert special.logsumexp(logp + log_weights) == pytest.approx(0, abs=1e-3)

    # Observing a value must give that same normalised density, without the Jacobian.
    best = np.argmax(logp + log_weights)
    point = points[[best]]
    observed = build(name, EXAMPLES[name], observed=space.constrain(point)["x"][0])
    expected = logp[best] - space.log_jacobians(point)["x"][0]
    assert evidence(observed).log_evidence == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("name", WITH_ATOMS)
def test_point_masses_are_likelihoods_only(name):
    arguments, atoms, (low, high) = WITH_ATOMS[name]
    with pytest.raises(ValueError, match="'x' is continuous but puts mass on single points"):
        evidence(build(name, arguments))
    with pm.Model() as model:
        value = pm.Data("value", 0.0)
        getattr(pm, name)("x", **{k: v() if callable(v) else v for k, v in arguments.items()}, observed=value)

    def density(x):
        pm.set_data({"value": x}, model=model)
        return np.exp(evidence(model).log_evidence)

    nodes, weights = np.polynomial.legendre.leggauss(40)
    between = weights @ [density(low + (high - low) * (n + 1) / 2) for n in nodes] * (high - low) / 2
    assert between + sum(map(density, atoms)) == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("name", REFUSED)
def test_improper_distributions_are_refused(name):
    with pytest.raises(ValueError, match=REFUSED[name]):
        evidence(build(name, {}))
    with pytest.raises(ValueError, match="no likelihood"):
        evidence(build(name, {}, observed=1.0))


@pytest.mark.long
@pytest.mark.parametrize("name", EXAMPLES)
def test_draws_follow_the_logp_or_are_not_used(name):
    space = Space(build(name, EXAMPLES[name]))
    if name == "ICAR" or (name == "Wishart" and not PYMC_6) or (name == "LKJCorr" and not LKJ_CORR_IS_LKJ):
        assert name == "Wishart" or Prior(space).undrawable(space.variables)
        return
    with np.errstate(all="ignore"):
        x = space.unconstrain(
            {"x": Prior(space).sampler(space.variables, np.random.default_rng(0))[0](3000)[1]}
        )
        points, log_weights = grid(space, name)
        logp = space.density(x[:2], gradient=False).logp(points)
    weights = special.softmax(
        np.where((name == "PolyaGamma") & (np.abs(points[:, 0]) > 6), -np.inf, logp + log_weights)
    )

    def features(points):
        bounded = np.tanh(
            (points - np.median(x, axis=0)) / (np.ptp(np.quantile(x, [0.1, 0.9], axis=0), axis=0) + 0.1)
        )
        return np.c_[bounded, (bounded[:, None] * bounded[..., None]).reshape(len(points), -1)]

    gaps = features(x).mean(axis=0) - weights @ features(points)
    assert (np.abs(gaps) < 4.5 * features(x).std(axis=0) / np.sqrt(len(x)) + 1e-3).all()


@pytest.mark.parametrize("eta", [0.5, 3.0])
def test_our_draws_of_a_cholesky_factor_have_the_known_marginals(eta):
    with pm.Model() as model:
        pm.LKJCholeskyCov("x", n=4, eta=eta, sd_dist=pm.Exponential.dist(1), compute_corr=False)
    space = Space(model)
    starts = Prior(space).starts(np.empty((0, space.dim)), np.random.default_rng(0))
    root = np.zeros((len(starts), 4, 4))
    root[:, *np.tril_indices(4)] = space.constrain(starts)["x"]
    scales = np.linalg.norm(root, axis=2)
    correlations = (root @ root.mT / scales[:, None] / scales[..., None])[:, *np.tril_indices(4, -1)]
    assert stats.kstest(scales, stats.expon.cdf).pvalue.min() > 1e-3
    assert stats.kstest(correlations, stats.beta(eta + 1, eta + 1, -1, 2).cdf).pvalue.min() > 1e-3
