import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_evidence as pe
from tests.helpers import PIMA_LOG_BF, as_fit, assert_right, linear_gaussian

RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=(20, 3)), RNG.normal(size=20)


def nested(first, second, **options):
    return pe.nested_bayes_factor(*first[:2], *second[:2], random_seed=0, progressbar=False, **options)


def test_default_is_ten_times_tighter_than_the_papers_bridge(pima_gibbs):
    factor = nested(*pima_gibbs)
    assert isinstance(factor, pe.BayesFactor)
    assert_right(factor, PIMA_LOG_BF, limit=0.01357 / 3.107)
    assert_right(nested(*pima_gibbs[::-1]), -PIMA_LOG_BF)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "fixed", "pseudo_posterior": "mle"},
        {"method": "importance"},
        {"pseudo_posterior": stats.norm(0.35, 0.25)},
    ],
)
def test_options_on_pima(pima_gibbs, options):
    assert_right(nested(*pima_gibbs, **options), PIMA_LOG_BF)


def test_pseudo_posterior_that_depends_on_the_shared_values():
    small, large = linear_gaussian(X[:, :1], Y, count=400), linear_gaussian(X[:, :2], Y, 1, count=400)
    precision = X[:, 1] @ X[:, 1] + 1

    def conditional(shared):
        return stats.norm(X[:, 1] @ (Y - X[:, 0] * shared["beta[0]"]) / precision, precision**-0.5)

    assert_right(nested(small, large, pseudo_posterior=conditional), small[2] - large[2])


@pytest.mark.parametrize("method", ["optimal", "one_sample"])
def test_entries_are_matched_by_label_not_position(method):
    small, large = (
        linear_gaussian(X[:, [2, 0]], Y, labels=["c", "a"]),
        linear_gaussian(X, Y, 1, labels=["a", "b", "c"]),
    )
    assert_right(nested(small, large, method=method), small[2] - large[2], limit=0.01)


def test_same_parameter_space():
    first, second = linear_gaussian(X, Y), linear_gaussian(1.1 * X, Y, 1)
    assert_right(nested(first, second, method="one_sample"), first[2] - second[2])


def test_mapping_pairs_other_names():
    large = linear_gaussian(X, Y, 1, labels=["a", "b", "c"])
    _, idata, exact = linear_gaussian(X[:, 1:2], Y)
    with pm.Model() as model:
        pm.Normal("y", X[:, 1] * pm.Normal("slope"), 1, observed=Y)
    small = model, as_fit(slope=idata.posterior["beta"].values.ravel())
    with pytest.raises(ValueError, match="not nested: only model0 has slope"):
        nested(small, large)
    with pytest.raises(ValueError, match=r"'beta\[d\]', which is not a parameter of model1"):
        nested(small, large, mapping={"slope": "beta[d]"})
    assert_right(nested(small, large, mapping={"slope": "beta[b]"}), exact - large[2])
    assert_right(nested(large, small, mapping={"beta[b]": "slope"}), large[2] - exact)


def test_null_without_parameters():
    with pm.Model() as null:
        pm.Normal("y", 0, 1, observed=Y)
    large = linear_gaussian(X, Y)
    assert_right(nested((null, None), large), stats.norm.logpdf(Y).sum() - large[2])


def test_unnormalised_prior_of_the_extra_parameters_is_corrected():
    small = linear_gaussian(X[:, :1], Y)
    with linear_gaussian(X[:, :1], Y)[0] as model:
        pm.Normal("idle", shape=2, transform=pm.distributions.transforms.ordered)
    draws = linear_gaussian(X[:, :1], Y, 1)[1].posterior["beta"].values.reshape(-1, 1)
    assert_right(nested(small, (model, as_fit(beta=draws, idle=np.sort(RNG.normal(size=(4000, 2)))))), 0)


def test_different_data_are_refused():
    with pytest.raises(ValueError, match="different data"):
        nested(linear_gaussian(X[:, :1], Y), linear_gaussian(X, Y + 1))
