"""Where draws come from, and draws that do not belong to the model."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import pymc_evidence as pe
from pymc_evidence._core.compat import get_group, make_inferencedata
from tests.helpers import as_fit, assert_right, edited, evidence, fit, linear_gaussian, marked_long

Y = np.array([[0.3, 1.9, -0.4], [1.1, 0.8, 2.5]])
EXACT = stats.norm.logpdf(Y, 0, np.hypot(np.array([[1], [2]]), 1)).sum() + stats.nbinom.logpmf(3, 2, 0.5)


def build(prior_mean=0.0):
    with pm.Model(coords={"row": ["a", "b"], "column": ["u", "v", "w"]}) as model:
        x = pm.Normal("x", prior_mean, pm.Data("scale", [1.0, 2.0])[:, None], dims=("row", "column"))
        pm.Normal("y", x, 1, observed=pm.Data("seen", Y), dims=("row", "column"))
        pm.Poisson("count", pm.Gamma("rate", 2, 1), observed=3)
    return model


def posterior_only(idata):
    return make_inferencedata({"posterior": get_group(idata, "posterior")})


@pytest.fixture(scope="module")
def fitted():
    model = build()
    return model, pm.sample(model=model, chains=4, cores=1, random_seed=1, progressbar=False)


def test_default_sampler(fitted):
    assert_right(evidence(*fitted), EXACT)


@pytest.mark.parametrize(
    "sampler",
    marked_long(["pymc", "nutpie", "numpyro", "Metropolis", "Slice", "smc"], ["numpyro", "Slice", "smc"]),
)
def test_samplers(sampler):
    with build() as model:
        if sampler == "smc":
            idata = pm.sample_smc(1000, chains=2, cores=1, random_seed=1, progressbar=False)
        elif sampler[0].isupper():
            idata = fit(model, step=getattr(pm, sampler)(), tune=500)
        else:
            idata = fit(model, nuts_sampler=sampler, chains=2, tune=400)
    assert_right(evidence(model, idata), EXACT)


@pytest.mark.parametrize(
    "change",
    [
        lambda p: p.isel(chain=[2]),
        lambda p: p.isel(chain=1),
        lambda p: p.isel(draw=slice(None, None, 7)),
        lambda p: p.isel(draw=slice(333, None)),
        lambda p: p.transpose("column", "draw", "row", "chain"),
        lambda p: p.sel(column=["w", "u", "v"]),
        lambda p: p.astype("float32"),
    ],
    ids=["one chain", "no chain dimension", "thinned", "sliced", "transposed", "relabelled", "float32"],
)
def test_rearranged_draws(fitted, change):
    assert_right(evidence(fitted[0], edited(fitted[1], change)), EXACT)


def test_read_back_from_netcdf(fitted, tmp_path):
    model, idata = fitted
    edited(idata, lambda p: p.drop_attrs()).to_netcdf(tmp_path / "fit.nc")
    assert evidence(model, az.from_netcdf(tmp_path / "fit.nc")) == evidence(model, idata)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda p: p.drop_vars("rate"), "no draws of the model's variable 'rate'"),
        (lambda p: p.isel(column=[0, 1]), r"'x' have shape \(2, 2\).*\(2, 3\)"),
        (lambda p: p.assign(rate=p["rate"].where(p["draw"] != 5)), "'rate' hold 4 NaN"),
        (lambda p: p.assign(rate=p["rate"] - 1), "draws of 'rate' lie outside its support"),
        (lambda p: p.isel(draw=slice(10)), "Too few draws: 4 chains of 10"),
    ],
)
def test_bad_draws(fitted, change, message):
    with pytest.raises(ValueError, match=message):
        evidence(fitted[0], edited(fitted[1], change))


@pytest.mark.parametrize(
    ("name", "value", "reported"), [("seen", Y + 0.01, "(y|seen)"), ("scale", [1.0, 2.1], "scale")]
)
def test_changed_data(fitted, name, value, reported):
    model = build()
    pm.set_data({name: value}, model=model)
    with pytest.raises(ValueError, match=f"The data in '{reported}' have changed"):
        evidence(model, fitted[1])


def test_slightly_changed_prior_shows_in_the_stored_log_density(fitted):
    with pytest.warns(pe.MismatchWarning) as caught:
        assert not evidence(build(prior_mean=0.05), fitted[1]).reliable
    assert "stored with the draws" in str(caught[0].message)


def test_changed_prior_shows_in_the_gradient(fitted):
    with pytest.warns(pe.MismatchWarning) as caught:
        assert not evidence(build(prior_mean=0.5), posterior_only(fitted[1])).reliable
    assert "'x[a, " in str(caught[0].message)


@pytest.mark.parametrize("method", ["bridge", "importance", "harmonic"])
def test_prior_draws(fitted, method):
    rng = np.random.default_rng(0)
    idata = as_fit(1, x=rng.normal(0, [[1], [2]], (4000, 2, 3)), rate=rng.gamma(2, size=4000))
    with pytest.warns(pe.UnreliableEvidenceWarning):
        assert not evidence(fitted[0], idata, method).reliable


def test_mean_field_draws():
    """The mean-field optimum satisfies each coordinate's own gradient identities."""
    X, y = np.array([[1, 1.0], [1, 0.8], [1, 1.1]]), np.array([1.0, 0, 2])
    model, _, _ = linear_gaussian(X, y)
    precision = X.T @ X + np.eye(2)
    draws = np.random.default_rng(0).normal(
        np.linalg.solve(precision, X.T @ y), np.diag(precision) ** -0.5, (2000, 2)
    )
    with pytest.warns(pe.MismatchWarning, match="variational"):
        assert not evidence(model, as_fit(1, beta=draws)).reliable


def test_many_divergences(fitted):
    idata = edited(fitted[1], lambda p: p)
    stats_group = get_group(idata, "sample_stats").copy(deep=True)
    stats_group["diverging"].values[:, ::20] = True
    idata = make_inferencedata({"posterior": get_group(idata, "posterior"), "sample_stats": stats_group})
    with pytest.warns(pe.ConvergenceWarning, match="200 of 4000 transitions diverged"):
        assert not evidence(fitted[0], idata, search=False).reliable
    with pytest.warns(pe.IncompleteDrawsWarning, match="200 of 4000 transitions diverged"):
        assert_right(evidence(fitted[0], idata), EXACT)


@pytest.mark.parametrize("seed", range(4))
def test_wall_across_many_coordinates_raises_no_alarm(seed):
    # The two rows can be swapped, so only one side of an oblique wall is integrated.
    with pm.Model() as model:
        pm.Normal("x", shape=(2, 20))
        pm.Normal("y", observed=0.5)
    idata = as_fit(x=np.random.default_rng(seed).normal(size=(4000, 2, 20)))
    assert_right(evidence(model, idata), stats.norm.logpdf(0.5))


@pytest.mark.filterwarnings("ignore:Duplicate dimension names")
def test_repeated_dimension():
    mean = np.array([[0.0, 30], [10, 50]])
    with pm.Model(coords={"s": ["a", "b"]}) as model:
        pm.Normal("P", mean, dims=("s", "s"))
    draws = np.random.default_rng(0).normal(mean[::-1, ::-1], 1, (4, 1000, 2, 2))
    posterior = xr.Dataset({"P": (("chain", "draw", "s", "s"), draws)}, {"s": ["b", "a"]})
    assert_right(evidence(model, make_inferencedata({"posterior": posterior})), 0)


def test_divergences_of_two_steps_are_counted(conjugate):
    flags = get_group(as_fit(diverging=np.arange(8000).reshape(-1, 2) % 801 == 0), "posterior")
    idata = make_inferencedata({"posterior": get_group(conjugate[1], "posterior"), "sample_stats": flags})
    assert evidence(conjugate[0], idata).diagnostics["divergences"] == 10
