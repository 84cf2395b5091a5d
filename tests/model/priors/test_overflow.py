"""Arithmetic on which PyTensor's backends disagree is refused, and all other is not."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_evidence as pe
from tests.helpers import assert_right, evidence

X = np.linspace(-2, 2, 6)
Y = np.array([0.1, -0.2, 0.9, 1.2, 1.1, 2.0])

AMBIGUOUS = {
    "sum": lambda a: (a < X) + (a + 1 < X),
    "cast too late": lambda a: ((a < X) + (a + 1 < X)).astype("float64"),
    "count that is compared": lambda a: pt.eq((a < X) + (a + 1 < X), 2),
    "sum that is summed": lambda a: ((a < X) + (a + 1 < X)).sum(),
    "int8": lambda a: pt.tanh((a < X) * np.int8(100) + (a + 1 < X) * np.int8(90)),
    "int32 data": lambda a: a * pm.Data("income", np.full(6, 50_000, "int32")) ** 2 / 1e9,
}
# Each with the same in NumPy.
PLAIN = {
    "cast first": (lambda a: (a < X).astype("float64") + (a + 1 < X), lambda a: 1.0 * (a < X) + (a + 1 < X)),
    "never both": (lambda a: (a > X) + (a + 1 < X), lambda a: (a > X) | (a + 1 < X)),
    "condition": (lambda a: pt.switch((a < X) + (a + 1 < X), 1.0, 0.0), lambda a: a < X),
    "compared with zero": (lambda a: (a < X) + (a + 1 < X) > 0, lambda a: a < X),
    "complement": (lambda a: 1 - (a > X) * (a > X - 1), lambda a: a <= X),
}


def model_of(mean):
    with pm.Model() as model:
        pm.Normal("y", 0.9 * mean(pm.Normal("a")), 1, observed=Y)
    return model


@pytest.mark.parametrize("name", AMBIGUOUS)
def test_refused(name):
    with pytest.raises(ValueError, match="logp of 'y' adds booleans or has integers that overflow"):
        evidence(model_of(AMBIGUOUS[name]))


@pytest.mark.parametrize("name", PLAIN)
def test_integrated(name):
    mean, in_numpy = PLAIN[name]
    # The likelihood is constant between these steps.
    edges = np.sort(np.r_[-9, X, X - 1, 9])
    middles, masses = (edges[1:] + edges[:-1]) / 2, np.diff(stats.norm.cdf(edges))
    log_likelihoods = stats.norm.logpdf(Y, 0.9 * in_numpy(middles[:, None])).sum(axis=1)
    assert_right(evidence(model_of(mean), method="prior"), special.logsumexp(log_likelihoods, b=masses))


def test_no_data_set_is_scored():
    with pytest.raises(ValueError, match="In the model 'steps': The logp of 'y' adds booleans"):
        pe.score_datasets({"steps": model_of(AMBIGUOUS["sum"])}, [{"y": Y}], progressbar=False)
