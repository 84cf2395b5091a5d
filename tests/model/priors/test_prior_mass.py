"""Priors that PyMC leaves unnormalised.

Most models here have one observation that ignores the parameters, so their exact log evidence is that
observation's, and whatever else the logp integrates to must have been corrected.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.distributions import transforms
from scipy import integrate, special, stats

import pymc_evidence as pe
from tests.helpers import (
    LKJ_CORR_IS_LKJ,
    LKJ_IS_RIGHT,
    PYMC_6,
    as_fit,
    assert_right,
    evidence,
    fit,
    marked_long,
)

PATH = np.eye(4, k=1) + np.eye(4, k=-1)
DATUM = stats.norm.logpdf(0.5)
ORDERED = {"transform": transforms.ordered, "initval": [-1.0, 0, 1]}


def ordered_draws(draw):
    values = draw(np.random.default_rng(0), 200_000)
    return values[(np.diff(values[:, -3:]) > 0).all(axis=1)][:4000]


def hierarchical(rng, n):
    scale = np.abs(rng.normal(size=(n, 1)))
    return np.c_[scale, np.array([-1.0, 0, 1]) + scale * rng.normal(size=(n, 3))]


def cholesky(n, eta, sd_dist=None):
    sd_dist = pm.LogNormal.dist(0, 0.5) if sd_dist is None else sd_dist
    pm.LKJCholeskyCov("x", n=n, eta=eta, sd_dist=sd_dist, compute_corr=False)


# The prior, and the log of what its logp integrates to before PyMC 6.4 and from then on.
TABLE = {
    "ordered iid": (lambda: pm.Normal("x", shape=3, **ORDERED), -1.79, -1.79),
    "ordered unequal": (lambda: pm.Normal("x", [-1, 0, 1], **ORDERED), -0.62, -0.62),
    "interval": (lambda: pm.Normal("x", transform=transforms.Interval(-1, 1)), -0.38, -0.38),
    "sum to one": (
        lambda: pm.Uniform("x", shape=3, default_transform=transforms.SumTo1(), initval=np.ones(3) / 3),
        -0.69,
        -0.69,
    ),
    "LKJCorr 2": (lambda: pm.LKJCorr("x", n=2, eta=2), 0.58, 0),
    "LKJCorr 3": (lambda: pm.LKJCorr("x", n=3, eta=1), 3.19 if LKJ_CORR_IS_LKJ else 3.43, 0),
    "LKJCholeskyCov 2": (lambda: cholesky(2, 2), 0.58, 0),
    "LKJCholeskyCov 3": (lambda: cholesky(3, 1), 3.19, 0),
    "negative sd_dist": (lambda: cholesky(3, 2, pm.Normal.dist(1, 0.5)), 1.16, -0.07),
    "CAR": (lambda: pm.CAR("x", np.zeros(4), PATH, 0.5, 1.0), 2.98, 2.98),
    "ICAR": (lambda: pm.ICAR("x", PATH, sigma=1), 1.37, 1.37),
    "ICAR sigma 2": (lambda: pm.ICAR("x", PATH, sigma=2), 3.45, 3.45),
    "VonMises": (lambda: pm.VonMises("x", 3, 1), 0, 0),
    "normal on a circle": (lambda: pm.Normal("x", 0, 2, transform=transforms.circular), -0.12, -0.12),
}
# Hard walls make NUTS diverge, so these are sampled by slices.
WALLED = {"sum to one", *([] if PYMC_6 else ["LKJCorr 3"])}


# The others take long to compile.
SHORT = {"ordered unequal", "interval", "sum to one", "ICAR sigma 2"}


@pytest.mark.parametrize("row", marked_long(TABLE, TABLE.keys() - SHORT))
def test_known_masses_are_corrected(row):
    prior, *masses = TABLE[row]
    with pm.Model() as model:
        prior()
        pm.Normal("y", observed=0.5)
        options = {"step": pm.Slice(), "tune": 200} if row in WALLED else {"target_accept": 0.9}
    result = evidence(model, fit(model, **options))
    assert_right(result, DATUM)
    assert -sum(result.corrections.values()) == pytest.approx(masses[LKJ_IS_RIGHT], abs=0.02)
    assert all(name in " ".join(str(result).split()) for name in result.corrections)


def test_sd_dist_that_is_half_negative():
    with pm.Model() as model:
        cholesky(3, 2, pm.Normal.dist())
        pm.Normal("y", observed=0.5)
    rng = np.random.default_rng(0)
    # LKJ(2) correlations in three dimensions are those of a Wishart with six degrees of freedom.
    roots = np.linalg.cholesky(stats.wishart(6, np.eye(3)).rvs(4000, random_state=rng))
    roots *= np.abs(rng.normal(size=(4000, 3, 1))) / np.linalg.norm(roots, axis=2, keepdims=True)
    result = evidence(model, as_fit(x=roots[:, *np.tril_indices(3)]))
    assert_right(result, DATUM)
    assert -sum(result.corrections.values()) == pytest.approx(
        -3 * np.log(2) + (0 if LKJ_IS_RIGHT else 1.23), abs=0.02
    )


def test_ordered_with_a_hyperparameter():
    with pm.Model() as model:
        pm.Normal("x", [-1, 0, 1], pm.HalfNormal("scale"), **ORDERED)
        pm.Normal("y", observed=0.5)
    draws = ordered_draws(hierarchical)
    result = evidence(model, as_fit(scale=draws[:, 0], x=draws[:, 1:]))
    assert_right(result, DATUM)
    assert result.mcse >= result.diagnostics["prior_mass_mcse"] > 0


def test_ordering_too_rare_to_hit_by_chance():
    size = 12
    with pm.Model() as model:
        # The closed form is applied only to plain distributions, so this mass is estimated.
        pm.Truncated("x", pm.Logistic.dist(), -9, 9, shape=size, transform=transforms.ordered)
        pm.Normal("y", observed=0.5)
    draws = np.sort(special.logit(np.random.default_rng(0).uniform(*special.expit([-9, 9]), (4000, size))))
    result = evidence(model, as_fit(x=draws))
    assert_right(result, DATUM)
    assert sum(result.corrections.values()) == pytest.approx(special.gammaln(size + 1), abs=0.05)


@pytest.mark.long
def test_icar_with_a_free_sigma():
    """PyMC omits sigma^-(n-1), so sigma's prior is in effect tilted to a chi with n degrees of freedom."""
    with pm.Model() as model:
        sigma = pm.HalfNormal("sigma")
        pm.ICAR("x", PATH, sigma=sigma)
        pm.Normal("y", sigma, 1, observed=0.5)
    exact = np.log(integrate.quad(lambda s: stats.chi.pdf(s, 4) * stats.norm.pdf(0.5, s), 0, 20)[0])
    assert_right(evidence(model, fit(model, target_accept=0.95)), exact)


def test_icar_whose_mass_is_infinite():
    with pm.Model() as model:
        pm.ICAR("x", PATH, sigma=pm.HalfCauchy("sigma", 1))
        pm.Normal("y", model["x"], 0.1, observed=[1, -1, 0.5, -0.5])
    with pytest.raises(ValueError, match=r"'x' cannot be normalised"):
        evidence(model, fit(model))


def test_disconnected_icar_is_refused():
    with pm.Model() as model:
        pm.ICAR("field", np.kron(np.eye(2), [[0, 1], [1, 0]]))
    with pytest.raises(ValueError, match=r"'field' is improper.*not connected"):
        evidence(model)


def test_parent_that_can_be_invalid():
    with pm.Model() as model:
        pm.Normal("x", 0, pm.Normal("sigma", 1, 1))
        pm.Normal("y", observed=0.5)
    rng = np.random.default_rng(0)
    sigma = stats.truncnorm.rvs(-1, np.inf, 1, size=4000, random_state=rng)
    result = evidence(model, as_fit(sigma=sigma, x=rng.normal(0, sigma)))
    assert_right(result, DATUM)
    assert sum(result.corrections.values()) == pytest.approx(-stats.norm.logcdf(1), abs=0.01)


def test_custom_prior_without_its_constant():
    with pm.Model() as model:
        pm.Normal("y", pm.CustomDist("x", logp=lambda value: -0.5 * (value / 3) ** 2), 1, observed=0.5)
    draws = np.random.default_rng(0).normal(0.45, 0.9**0.5, 4000)
    assert_right(evidence(model, as_fit(x=draws)), stats.norm.logpdf(0.5, 0, 10**0.5))


def test_ordered_custom_prior_in_large_units_is_not_taken_for_improper():
    with pm.Model() as model:
        x = pm.CustomDist(
            "x",
            logp=lambda value: pm.logp(pm.Normal.dist(0, 1e5), value),
            shape=2,
            transform=pm.distributions.transforms.ordered,
            initval=[-1e5, 1e5],
        )
        pm.Normal("y", x.sum() / 1e5, 2**0.5, observed=0.0)
    draws = np.random.default_rng(0).multivariate_normal([0, 0], np.eye(2) - 0.25, 4000)
    assert_right(evidence(model, as_fit(x=1e5 * np.sort(draws))), stats.norm.logpdf(0, 0, 2))


def test_custom_prior_that_is_improper():
    with pm.Model() as model:
        pm.Normal("y", pm.CustomDist("x", logp=pt.zeros_like), 1, observed=0.5)
    with pytest.raises(ValueError, match="cannot be normalised"):
        evidence(model, as_fit(x=np.random.default_rng(0).normal(0.5, 1, 4000)))


def test_ordinary_models_pay_nothing(conjugate):
    result = evidence(*conjugate[:2])
    assert not result.corrections
    assert "prior_mass_mcse" not in result.diagnostics


class TestPotentials:
    @pytest.fixture
    def case(self):
        with pm.Model() as model:
            x = pm.Normal("x")
            pm.Potential("pull", -0.5 * x**2)
            pm.Normal("y", x, 1, observed=0.5)
        return model, as_fit(x=np.random.default_rng(0).normal(0.5 / 3, 3**-0.5, 4000))

    def test_count_as_likelihood(self, case):
        result = evidence(*case, prior_potentials=[])
        assert_right(result, stats.norm.logpdf(0.5, 0, 1.5**0.5) - 0.5 * np.log(2))
        assert "'pull' count as likelihood" in result.notes[0]

    @pytest.mark.parametrize("method", ["bridge", "prior"])
    def test_move_into_the_prior(self, case, method):
        result = evidence(*case, method, prior_potentials=["pull"])
        assert_right(result, stats.norm.logpdf(0.5, 0, 1.5**0.5))
        assert not result.notes

    def test_unknown_name(self, case):
        with pytest.raises(ValueError, match=r"names 'push', but the model's potentials are 'pull'"):
            evidence(*case, prior_potentials=["push"])

    def test_hard_constraint(self):
        with pm.Model() as model:
            x = pm.Normal("x", [0.0, 1.0])
            pm.Potential("order", pt.switch(x[0] < x[1], 0, -np.inf))
            pm.Normal("y", observed=0.5)
        draws = np.random.default_rng(0).normal([0, 1], size=(6000, 2))
        assert_right(
            evidence(model, as_fit(x=draws[draws[:, 0] < draws[:, 1]][:4000]), prior_potentials="order"),
            DATUM,
        )


class TestImproper:
    def case(self, size=()):
        with pm.Model() as model:
            pm.Normal("y", pm.Flat("level", shape=size), 1, observed=[0.5, 1.5])
        centre, sd = ([0.5, 1.5], 1) if size else (1, 0.5**0.5)
        return model, as_fit(level=np.random.default_rng(0).normal(centre, sd, (4000, *size)))

    def test_refused_by_name(self):
        with pytest.raises(ValueError, match=r"'level' is improper.*allow_improper=\['level'\]"):
            evidence(*self.case())

    def test_allowed_and_remembered(self):
        result = evidence(*self.case(), allow_improper=["level"])
        assert_right(result, stats.norm.logpdf(1, 0, 2**0.5))
        assert list(result.improper) == ["level"]
        assert pe.bayes_factor(result, result).log_bf == 0
        with pytest.raises(ValueError, match="different improper priors"):
            pe.bayes_factor(result, evidence(*self.case((2,)), allow_improper=["level"]))

    def test_no_prior_draws(self):
        with pytest.raises(ValueError, match="needs a proper prior"):
            evidence(*self.case(), "prior", allow_improper=["level"])

    def test_hidden_inside_another_distribution(self):
        with pm.Model() as model:
            pm.GaussianRandomWalk("walk", init_dist=pm.Flat.dist(), steps=3)
        with pytest.raises(ValueError, match="'walk' is improper"):
            evidence(model)

    def test_proper_variable_named(self, conjugate):
        with pytest.raises(ValueError, match=r"`allow_improper` names 'rate'"):
            evidence(*conjugate[:2], allow_improper=["rate"])
