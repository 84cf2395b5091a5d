import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import pymc_evidence as pe
from pymc_evidence.gibbs.protocol import attached
from pymc_evidence.models.inputs import read_binary
from pymc_evidence.models.truncated import positive_normal
from tests.helpers import PIMA_LOG_EVIDENCE, as_fit, assert_right, evidence

DATA = pe.load_pima()
X, Y = DATA[["glu", "bp", "ped"]], DATA["type"]
QUIET = {"random_seed": 0, "progressbar": False}


@pytest.mark.long
def test_plain_model_with_named_coefficients(pima_nuts):
    model, idata = pima_nuts[1]
    assert type(model) is pm.Model
    assert list(idata.posterior["coefficient"].values) == ["glu", "bp", "ped"]
    assert pe.probit_model(X.to_numpy(), Y).coords["coefficient"] == ("x0", "x1", "x2")


def test_logp_and_gradient_far_in_the_tails():
    x, signs = np.array([1.0, 0.5, -2.0]), np.array([1, -1, 1])
    model = pe.probit_model(x, signs > 0, g=4)
    function, variance = model.compile_fn([model.logp(), model.dlogp()]), 4 / (x @ x)
    for beta in (0.0, 0.3, -7.0, 15.0, 29.0, -31.0, 40.0, -1e4):
        eta = signs * x * beta
        logp, gradient = function({"beta": np.array([beta])})
        assert logp == pytest.approx(
            special.log_ndtr(eta).sum() + stats.norm.logpdf(beta, 0, variance**0.5), rel=1e-9
        )
        ratio = np.sqrt(2 / np.pi) / special.erfcx(-eta / np.sqrt(2))
        assert gradient[0] == pytest.approx(ratio @ (signs * x) - beta / variance, rel=1e-6)


def test_predictions_have_the_probit_chances():
    x = np.array([1.0, 0.5, -2.0])
    model = pe.probit_model(x, x > 0)
    idata = as_fit(beta=np.full((4000, 1), 0.7))
    drawn = pm.sample_posterior_predictive(idata, model, **QUIET).posterior_predictive["y"]
    np.testing.assert_allclose(drawn.mean(("chain", "draw")), special.ndtr(0.7 * x), atol=4 * 0.5 / 4000**0.5)


@pytest.mark.parametrize("mean", [-40, -8, -2.5, -2.499, -1.3, 0, 2, 3.7, 40])
def test_truncated_normal(mean):
    draws = positive_normal(np.full((4, 50_000), float(mean)), np.random.default_rng(0)).ravel()
    shares = np.exp(special.log_ndtr(mean - draws) - special.log_ndtr(mean))
    assert stats.kstest(shares, "uniform").pvalue > 0.001
    # The outermost strips are drawn differently, and are too small for that test to see.
    tails = np.array([1e-4, 5e-4, 2e-3])
    counts = np.histogram(shares, [0, *tails, *(1 - tails[::-1]), 1])[0]
    assert stats.chisquare(counts, len(draws) * np.diff([0, *tails, *(1 - tails[::-1]), 1])).pvalue > 0.001


def test_truncated_normal_ends_whatever_the_mean():
    draws = positive_normal(np.array([np.nan, -np.inf, np.inf]), np.random.default_rng(0))
    np.testing.assert_equal(draws, [np.nan, 0, np.inf])


def test_papers_maximum_likelihood_table():
    model = pe.probit_model(X, Y)
    found = pe.maximum_likelihood(model)
    expected = [[0.012616, 0.002406], [-0.029050, 0.004094], [0.350301, 0.208806]]
    np.testing.assert_allclose(found.table, expected, atol=5e-6)
    assert -2 * found.log_likelihood == pytest.approx(386.73, abs=0.005)
    np.testing.assert_allclose(attached(model).start["beta"], found.estimate, rtol=1e-5)


def test_separable_data_start_at_the_posterior_mode():
    x = np.array([-2.0, -1, 0.5, 1, 3])
    model, grid = pe.probit_model(x, x > 0), np.linspace(-5, 8, 26_001)
    logp = special.log_ndtr(np.abs(x) * grid[:, None]).sum(axis=1) + stats.norm.logpdf(
        grid, 0, (5 / (x @ x)) ** 0.5
    )
    assert attached(model).start["beta"][0] == pytest.approx(grid[logp.argmax()], abs=1e-3)
    assert_right(
        evidence(model, pe.sample_gibbs(model, **QUIET), "chib"), special.logsumexp(logp) + np.log(5e-4)
    )
    with pytest.raises(ValueError, match="no single smooth maximum"):
        pe.maximum_likelihood(model)


def test_chib_on_gibbs_and_on_nuts_draws(pima_gibbs, pima_nuts):
    for pair, exact in zip([*pima_gibbs, *pima_nuts], 2 * PIMA_LOG_EVIDENCE, strict=True):
        assert_right(evidence(*pair, "chib"), exact, limit=0.02)


@pytest.mark.parametrize("ordinate", ["mle", "kde"])
def test_approximate_ordinates(pima_gibbs, ordinate):
    with pytest.warns(pe.ApproximationWarning):
        result = evidence(*pima_gibbs[1], "chib", ordinate=ordinate)
    draws, design = pima_gibbs[1][1].posterior["beta"].values.reshape(-1, 3), X.to_numpy()
    point, ml = draws.mean(axis=0), pe.maximum_likelihood(pima_gibbs[1][0])
    joint = special.log_ndtr(np.where(Y == "Yes", 1, -1) * (design @ point)).sum()
    joint += stats.multivariate_normal.logpdf(point, cov=332 * np.linalg.inv(design.T @ design))
    density = (
        stats.gaussian_kde(draws.T)
        if ordinate == "kde"
        else stats.multivariate_normal(ml.estimate, ml.covariance)
    )
    assert result.log_evidence == pytest.approx(joint - np.ravel(density.logpdf(point))[0], abs=1e-4)


def test_chib_says_when_a_few_terms_dominate():
    rng = np.random.default_rng(0)
    design = rng.normal(size=(200, 40))
    model = pe.probit_model(design, design[:, :5].sum(axis=1) / 2 + rng.normal(size=200) > 0)
    with pytest.warns(pe.UnreliableEvidenceWarning) as caught:
        assert not evidence(model, pe.sample_gibbs(model, **QUIET), "chib").reliable
    assert any("A few terms in the ordinate of block 'beta' dominate" in str(w.message) for w in caught)


def test_latent_values_are_kept_only_on_request(pima_gibbs):
    model, idata = pima_gibbs[0]
    assert list(idata.posterior.data_vars) == ["beta"]
    z = pe.sample_gibbs(model, 5, tune=5, chains=2, keep_latent=True, **QUIET).posterior["z"].values
    assert z.shape == (2, 5, 332)
    assert ((z > 0) == (Y == "Yes").to_numpy()).all()


@pytest.mark.parametrize(
    ("y", "positive"),
    [
        ([0, 1, 1], None),
        ([0.0, 1.0, 1.0], None),
        ([False, True, True], None),
        (["no", "YES", " Yes "], None),
        (pd.Categorical(["No", "Yes", "Yes"]), None),
        (pd.Series([False, True, True], dtype="boolean"), None),
        (np.array([[0], [1], [1]]), None),
        (["well", "Ill", "ill"], "ILL"),
        ([1, 2, 2], 2),
        (["Yes", "No", "No"], "no"),
    ],
)
def test_responses(y, positive):
    assert read_binary(y, positive).tolist() == [0, 1, 1]


@pytest.mark.parametrize(
    ("x", "y", "message"),
    [
        (X.assign(bp=X["bp"].where(X.index != 3)), Y, "Column 'bp' of `X` has 1 missing"),
        (X.assign(total=X["glu"] + X["bp"]), Y, r"'total' of `X` is collinear with 'glu' and 'bp'"),
        (X.assign(zero=0), Y, "'zero' of `X` is all zeros"),
        (X.assign(name="a"), Y, "'name' of `X` is not numeric"),
        (X, Y[1:], "332 rows but `y` has 331"),
        (X, Y[::-1], "different orders"),
        (X, Y.where(Y.index != 3), "`y` has 1 missing"),
        (X, DATA["npreg"], "must have two labels"),
        (X, Y.map({"Yes": "ill", "No": "well"}), "`positive=`"),
    ],
)
def test_bad_data(x, y, message):
    with pytest.raises(ValueError, match=message):
        pe.probit_model(x, y)
