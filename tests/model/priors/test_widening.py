"""A widened prior is that of c + w (theta - c), in its density and in its draws."""

import numpy as np
import pymc as pm
import pytensor
import pytest
from scipy import stats

from pymc_evidence._model.evaluation.function import BatchFunction
from pymc_evidence._model.priors.hierarchy import top_priors
from pymc_evidence._model.priors.widening import ROLES, can_widen, widen_in_place
from pymc_evidence._model.reading import graphs
from pymc_evidence._model.reading.distributions import kind_label
from pymc_evidence._pipeline.options import prepare
from tests.helpers import PYMC_6

WIDTH, RING = 1.5, np.ones((3, 3), int) - np.eye(3, dtype=int)
NORMAL = pm.Normal.dist
# Each prior, and its centre. Whole numbers as parameters have types that a width does not fit.
PRIORS = {
    **{
        name: (lambda name=name: getattr(pm, name)("v", 2, 3), 2)
        for name in ["Normal", "Cauchy", "Laplace", "Logistic", "Gumbel", "Moyal"]
    },
    **{
        name: (lambda name=name: getattr(pm, name)("v", 3, 2), 0)
        for name in ["Gamma", "InverseGamma", "Weibull", "HalfStudentT", "Pareto", "LogNormal", "Rice"]
    },
    **{
        name: (lambda name=name: getattr(pm, name)("v", 3, shape=2), 0)
        for name in ["HalfNormal", "HalfCauchy", "Exponential", "ChiSquared"]
    },
    "precision": (lambda: pm.Normal("v", 2, tau=4), 2),
    "Wald": (lambda: pm.Wald("v", mu=2, lam=3), 0),
    "StudentT": (lambda: pm.StudentT("v", nu=5, mu=2, sigma=3), 2),
    "SkewNormal": (lambda: pm.SkewNormal("v", mu=2, sigma=3, alpha=5), 2),
    "SkewStudentT": (lambda: pm.SkewStudentT("v", a=5, b=7, mu=2, sigma=3), 2),
    "AsymmetricLaplace": (lambda: pm.AsymmetricLaplace("v", kappa=2, mu=2, b=3), 2),
    "ExGaussian": (lambda: pm.ExGaussian("v", mu=2, sigma=3, nu=5), 2),
    "positive normal": (lambda: pm.TruncatedNormal("v", 2, 3, lower=0), 0),
    "positive Cauchy": (lambda: pm.Truncated("v", pm.Cauchy.dist(2, 3), lower=0, shape=2), 0),
    "from zero": (lambda: pm.Uniform("v", 0, 10), 0),
    "from near zero": (lambda: pm.Uniform("v", 0.1, 10), 0),
    "around a value": (lambda: pm.Uniform("v", 100, 120), 110),
    "Triangular": (lambda: pm.Triangular("v", lower=-2, c=0, upper=4), 1),
    "MvNormal": (lambda: pm.MvNormal("v", [2, 2], chol=np.array([[1.0, 0], [2, 3]])), 2),
    "MvStudentT": (lambda: pm.MvStudentT("v", nu=5, mu=np.full(2, 2.0), scale=np.eye(2) + 1), 2),
    "ZeroSumNormal": (lambda: pm.ZeroSumNormal("v", 3, shape=4), 0),
    "CAR": (lambda: pm.CAR("v", np.full(3, 2.0), RING, 0.5, 3), 2),
    "ICAR": (lambda: pm.ICAR("v", RING, sigma=3, zero_sum_stdev=1e6), 0),
    "Mixture": (lambda: pm.Mixture("v", [0.5, 0.5], [NORMAL(2, 1), pm.Laplace.dist(2, 5)]), 2),
    "walk": (lambda: pm.GaussianRandomWalk("v", 0, 3, init_dist=NORMAL(2, 7), steps=4), 2),
    "LKJ": (lambda: pm.LKJCholeskyCov("v", n=2, eta=2, sd_dist=pm.HalfStudentT.dist(4, 3)), 0),
}
NOT_DRAWN = "CAR", "ICAR", "LKJ"


def declared(make, width=None):
    with pm.Model(coords={"k": range(3)}) as model:
        make()
    if width:
        widen_in_place(model["v"], pytensor.shared(width))
    return model


def logp(model, values):
    graph = graphs.on_constrained(model, lambda inputs: [pm.logp(model["v"], inputs[model["v"]]).sum()])
    return BatchFunction(graph)(values)[0]


def draws(model, seed):
    return BatchFunction(graphs.make_graph([], [model["v"]]), rng=np.random.default_rng(seed))(rows=4000)[0]


@pytest.mark.parametrize("name", PRIORS)
def test_is_stretched_about_its_centre(name):
    make, centre = PRIORS[name]
    model, wide = declared(make), declared(make, WIDTH)
    assert can_widen(model["v"])
    x = 1 + np.random.default_rng(0).random((20, 3)) if name in NOT_DRAWN else draws(model, 0)
    stretched = centre + WIDTH * (x - centre)
    change = logp(wide, stretched[:20]) - logp(model, x[:20])
    assert np.ptp(change) < 1e-6
    if name not in NOT_DRAWN:
        assert change[0] == pytest.approx(-(x[0].size - (name == "ZeroSumNormal")) * np.log(WIDTH))
        first, second = (one.reshape(len(x), -1)[:, -1] for one in (stretched, draws(wide, 1)))
        assert stats.ks_2samp(first, second).pvalue > 1e-4


def test_every_kind_has_an_example():
    assert set(ROLES) <= {kind_label(declared(make)["v"]) for make, _ in PRIORS.values()}


def test_bounds_of_a_truncation_stay():
    wide = declared(lambda: pm.TruncatedNormal("v", 0.7, 0.2, lower=0, upper=1), 2.0)
    x = np.array([0.1, 0.9])
    assert logp(wide, x) == pytest.approx(stats.truncnorm.logpdf(x, -1.75, 0.75, 0.7, 0.4))


@pytest.mark.skipif(not PYMC_6, reason="PyTensor 2 warns when pymc.dims is imported")
@pytest.mark.parametrize("name", ["Normal", "HalfStudentT"])
def test_named_dimensions(name):
    import pymc.dims as pmd

    wide = declared(lambda: getattr(pmd, name)("v", 2, 3, dims="k"), 2.0)
    plain = declared(lambda: getattr(pm, name)("v", 2, 6, dims="k"))
    x = np.array([[0.1, 1, 2]])
    assert BatchFunction(graphs.logp_graph(wide))(x)[0] == pytest.approx(
        BatchFunction(graphs.logp_graph(plain))(x)[0]
    )


def lkj_effects():
    root = pm.LKJCholeskyCov("root", n=2, eta=1, sd_dist=pm.HalfNormal.dist(1))[0]
    return (root @ pm.Normal("z", shape=(2, 4))).sum(axis=0)


def gaussian_process():
    covariance = pm.HalfNormal("eta") ** 2 * pm.gp.cov.ExpQuad(1, pm.Gamma("length", 5, 5))
    return pm.gp.Latent(cov_func=covariance).prior("f", X=np.arange(4.0)[:, None])


# The mean of y ~ N(mean, sigma); the top priors other than sigma's; and those that cannot be widened.
HIERARCHIES = {
    "centred": (lambda s: pm.Normal("t", pm.Normal("mu"), pm.HalfNormal("tau"), shape=4), "mu tau", ""),
    "non-centred": (lambda s: pm.HalfNormal("tau") * pm.Normal("z", shape=4), "tau", ""),
    "by a variance": (lambda s: pm.InverseGamma("v", 3, 2) ** 0.5 * pm.Normal("z", shape=4), "v", ""),
    "horseshoe": (
        lambda s: pm.HalfCauchy("tau", 1) * pm.HalfCauchy("local", 1, shape=4) * pm.Normal("z", shape=4),
        "tau",
        "",
    ),
    "correlated": (lambda s: lkj_effects(), "root", ""),
    "process": (lambda s: gaussian_process(), "eta length", ""),
    "own scale": (lambda s: pm.Normal("t", pm.Normal("mu"), 1, shape=4), "mu t", ""),
    "in units of the noise": (lambda s: pm.Normal("b", 0, 2 * s, shape=4), "b", ""),
    "effect size": (lambda s: s * pm.Normal("d", shape=4), "d", ""),
    "about another centre": (lambda s: pm.HalfNormal("tau") * pm.Normal("z", 1, shape=4), "tau z", ""),
    "proportions": (lambda s: pm.Beta("p", pm.Gamma("a", 2, 1), 2, shape=4) + pm.Beta("q", 1, 1), "a", "q"),
    "improper": (lambda s: pm.Flat("level") + pm.Bernoulli("on", 0.5), "", "level on"),
}


@pytest.mark.parametrize("name", HIERARCHIES)
def test_top_of_the_hierarchy(name):
    mean, widenable, fixed = HIERARCHIES[name]
    with pm.Model() as model:
        pm.Normal("y", mean(sigma := pm.HalfNormal("sigma")), sigma, observed=[0.3, -1, 2, 0.5])
    problem = prepare(model, None, allow_improper=["level"] * (name == "improper"))[0]
    top = top_priors(
        problem.prior, problem.prior.starts(np.empty((0, problem.space.dim)), np.random.default_rng(0))[:3]
    )
    assert set(top.widenable) == {"sigma", *widenable.split()}
    assert set(top.fixed) == set(fixed.split())
