"""Every container gives the same rows, and weights and walkers become chains."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

from pymc_evidence._core.compat import make_inferencedata
from pymc_evidence._core.statistics import ess_mean
from pymc_evidence._model.reading.arrays import read_bounds, read_draws
from pymc_evidence._model.reading.prior_transforms import PriorTransform
from tests.reference.densities import exact_nested_sampling

X = np.random.default_rng(0).normal(size=(2, 100, 3))
ROWS = X.reshape(-1, 3)
DATASET = xr.Dataset(
    {"a": (("chain", "draw"), X[..., 0]), "b": (("site", "draw", "chain"), X[..., 1:].T)},
    {"site": ["u", "v"]},
)
FRAME = pd.DataFrame(ROWS, columns=list("abc")).assign(chain=np.arange(200) // 100, draw=np.arange(200) % 100)
CONTAINERS = {
    "array": (X, None),
    "list": (list(X), None),
    "DataArray": (xr.DataArray(X.T, dims=("p", "draw", "chain")), None),
    "Dataset": (DATASET, ["a", "b[u]", "b[v]"]),
    "fit": (make_inferencedata({"posterior": DATASET}), ["a", "b[u]", "b[v]"]),
    "dict": ({"a": X[..., 0], "b": X[..., 1:]}, ["a", "b[0]", "b[1]"]),
    "DataFrame": (FRAME.sort_values("draw", kind="stable"), list("abc")),
    "with chains in its index": (FRAME.set_index(["chain", "draw"]), list("abc")),
    "Stan's": (FRAME.rename(columns={"chain": "chain__"}).assign(lp__=1.0), list("abc")),
    "polars": (pl.DataFrame(FRAME.to_dict("list")), list("abc")),
    "DataFrames": ([pd.DataFrame(chain, columns=list("abc")) for chain in X], list("abc")),
}


@pytest.mark.parametrize("name", CONTAINERS)
def test_container(name):
    container, labels = CONTAINERS[name]
    found = read_draws(container)
    assert (found.x == X).all() and (found.names and found.names.labels) == labels


def test_columns_by_name():
    found = read_draws(FRAME.assign(lp=ROWS.sum(axis=1), note="text"), None, "lp", ["c", "a"])
    assert (found.x == X[..., [2, 0]]).all() and np.allclose(found.values, X.sum(axis=2))
    assert read_bounds({"a": -9}, None, found)[0].tolist() == [-np.inf, -9]
    assert read_bounds(None, {"b": [8, 9]}, read_draws(DATASET))[1].tolist() == [np.inf, 8, 9]


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.lists(st.integers(120, 300), min_size=1, max_size=12), st.sampled_from([None, "counts", "reals"]))
def test_values_stay_with_their_draws(lengths, kind):
    rng = np.random.default_rng(len(lengths))
    chains = [rng.normal(size=(length, 2)) for length in lengths]
    weights = kind and [rng.integers(2, 4, length) / (1 + np.pi * (kind == "reals")) for length in lengths]
    found = read_draws(chains, weights, [chain[:, 0] for chain in chains])
    assert (found.values == found.x[..., 0]).all()
    if kind != "reals":
        assert found.values.size > (sum(map(np.sum, weights)) if kind else sum(lengths)) - len(lengths)


def test_multiplicities_give_back_the_chain():
    counts = np.random.default_rng(0).integers(5, size=200)
    found = read_draws(ROWS, counts)
    assert (found.rows == ROWS.repeat(counts, axis=0)).all() and found.sampler_calls == counts.sum()


def test_nested_sampling_has_no_trend_and_no_more_draws_than_its_weights_are_worth():
    x, weights = exact_nested_sampling(3, 0)
    squares, effective = (read_draws(x, weights).x ** 2).sum(axis=2), weights.sum() ** 2 / (weights**2).sum()
    assert 0.5 * effective < ess_mean(squares) < 1.5 * effective


def test_draws_that_were_resampled_and_shuffled_do_not_count_as_independent():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(400, 2))[rng.integers(400, size=4000)]
    assert ess_mean(read_draws(x).x[..., 0]) < 600


def test_burn_in_of_an_ensemble_is_discarded():
    x = np.random.default_rng(0).normal(size=(40, 200, 2)) * np.linspace(0, 3, 200).clip(max=1)[:, None]
    found = read_draws(x)
    assert found.x.shape == (4, 1000, 2) and "first 100 steps" in found.notes[-1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (({"a": X[0], "b": X[0, :50]},), "same number of draws"),
        (({"a": np.zeros((100, 30))},), "could be 100 draws of vectors, or 100 chains of 30"),
        ((FRAME.assign(note="text"),), "'note' are not numbers"),
        ((FRAME, "wieght"), "Unknown column 'wieght'"),
        ((X, "w"), "`weights` gives a name"),
        ((X, np.ones(150)), "one number for each of the 200 draws"),
        ((X, -np.arange(200.0)), "For log weights"),
        ((X, 0.5 ** np.arange(200)), "only 3 effective draws"),
        ((FRAME.assign(b=1.0),), r"\['b'\] are constant"),
    ],
)
def test_refusal(arguments, message):
    with pytest.raises(ValueError, match=message):
        read_draws(*arguments)


def in_place(u):
    u[0], u[1], u[2] = 10 ** (20 * u[0] - 10), 5 - 3 * u[1], stats.gamma.ppf(u[2], 0.5)
    return u


TRANSFORMS = {
    "separate, in place": in_place,
    "correlated": lambda u: (np.eye(3) + 0.8) @ special.ndtri(u) + [1e4, 0, 0],
    "hierarchical": lambda u: np.r_[u[0] / (1 - u[0]), u[0] / (1 - u[0]) * special.ndtri(u[1:])],
    "ordered": lambda u: np.cumprod(u ** (1 / np.array([3, 2, 1]))),
}


@pytest.mark.parametrize("name", TRANSFORMS)
def test_prior_transform_is_inverted(name):
    transform = PriorTransform(TRANSFORMS[name], False)
    transform.try_out(3, has_draws=True)
    assert transform.scores_of(transform(ROWS), np.zeros(0, int), np.arange(3))[1] == pytest.approx(
        ROWS, abs=1e-5
    )


def test_prior_transforms_that_cannot_be_inverted():
    with pytest.raises(ValueError, match="one to one"):
        PriorTransform(np.sort, False).try_out(3, has_draws=True)
    with pytest.raises(ValueError, match=r"parameters \[2\] are beyond"):
        PriorTransform(lambda u: [20, 20, 2] * (u - 0.5), False).scores_of(
            ROWS, np.zeros(0, int), np.arange(3)
        )
