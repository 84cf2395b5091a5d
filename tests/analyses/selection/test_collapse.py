"""Effects go to their limit as their scale vanishes, or the term is refused."""

import inspect

import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_evidence as pe
from pymc_evidence._core.compat import get_group
from pymc_evidence._core.terms import lower_terms
from pymc_evidence._pipeline.options import prepare
from tests.helpers import as_fit, assert_right, fit, marked_long
from tests.reference.effects import EFFECTS
from tests.reference.random_shortcuts import attempt, submodel

QUICK = ["TruncatedNormal", "Normal, by variance", "NormalMixture, with a slab", "Truncated, heavy tails"]
REFUSED = {"Truncated", "Truncated, heavy tails", "NormalMixture, with a slab", "CAR", "AR"}


@pytest.mark.parametrize("name", marked_long(EFFECTS, set(EFFECTS) - set(QUICK)))
def test_limit(name):
    outcome, case = attempt(submodel, np.random.default_rng(1), 1, name)
    assert outcome == ("refused" if name in REFUSED else "equal"), case


TIMES, VALUES = np.linspace(0.5, 3, 20), np.random.default_rng(0).normal(1, 1, 20)
# Each is the distribution of the values given a coefficient and a term, and the covariate of its normal
# limit.
IN_A_DENOMINATOR = {
    "Student": (lambda b, k: pm.StudentT.dist(1 / k, mu=b, sigma=1, shape=20), np.ones(20)),
    "hyperbolic": (lambda b, k: pm.Normal.dist(b * (1 + k * TIMES) ** (-1 / k)), np.exp(-TIMES)),
    "Box-Cox": (lambda b, k: pm.Normal.dist(b * (TIMES**k - 1) / k), np.log(TIMES)),
}


@pytest.mark.parametrize("name", IN_A_DENOMINATOR)
def test_limit_that_rounding_hides(name):
    distribution, x = IN_A_DENOMINATOR[name]
    with pm.Model() as model:
        model.register_rv(distribution(pm.Normal("b"), pm.Uniform("k", 0, 0.5)), "y", observed=VALUES)
    draws = fit(model)
    found = pe.select_terms(model, draws, ["k"], random_seed=1, progressbar=False).evidence["(none)"]
    assert_right(found, stats.multivariate_normal.logpdf(VALUES, cov=np.eye(20) + np.outer(x, x)))


@pytest.mark.long
def test_limit_that_rounding_hides_from_the_start():
    with pm.Model() as model:
        pm.StudentT("y", pm.Uniform("k", 0, 0.5) ** -2, mu=pm.Normal("b"), sigma=1, observed=VALUES)
    with pytest.raises(ValueError, match="no limit that we can take"):
        pe.select_terms(model, fit(model), ["k"], progressbar=False)


def test_every_scalar_distribution_with_a_scale_is_tried():
    scales = {"sigma", "scale", "s", "b", "beta", "lam", "kappa"}
    module = pm.distributions.continuous
    classes = [name for name in module.__all__ if inspect.isclass(getattr(module, name))]
    scaled = {
        name for name in classes if scales & set(inspect.signature(getattr(module, name).dist).parameters)
    }
    assert scaled - set(EFFECTS) == {"Kumaraswamy"}  # whose b is a shape


@pytest.mark.parametrize(
    ("terms", "labels", "needs"),
    [
        (["a", "b", "a:b"], True, [(2, 0), (2, 1)]),
        (["a", "a:b"], False, [(1, 0)]),
        (["a", "a:b"], True, []),
        (["c", "1|s", "1|s:c", "x|s:c"], False, []),
        (["00:00", "06:00", "06:06"], False, []),
        (["A:A", "A:T", "T:T"], False, []),
    ],
)
def test_a_colon_is_not_always_an_interaction(terms, labels, needs):
    assert list(zip(*np.nonzero(lower_terms(terms, labels)), strict=True)) == needs


def test_a_term_that_no_draw_holds_is_exactly_zero():
    rng = np.random.default_rng(0)
    with pm.Model() as model:
        pm.Normal("a_hat", pm.Normal("a", 0, 1000), 0.1, observed=1.0)
        pm.Normal("b_hat", pm.Normal("b", 0, 1000), 0.001, observed=0.0005)
    idata = as_fit(a=rng.normal(1, 0.1, 4000), b=rng.normal(0.0005, 0.001, 4000))
    family = pe.select_terms(model, idata, ["a", "b"], random_seed=1, progressbar=False)
    assert not get_group(family.sample_posterior(random_seed=1), "posterior")["b"].any()


@pytest.mark.filterwarnings("ignore::pymc_evidence.DataDependentPriorWarning")
def test_weibull_shape_near_zero_is_no_invalid_parameter():
    rng = np.random.default_rng(0)
    model = bmb.Model(
        "y ~ x", pd.DataFrame({"x": rng.normal(size=9), "y": rng.weibull(2, 9)}), family="weibull"
    )
    model.build()
    assert not prepare(model, None)[0].prior.guards
