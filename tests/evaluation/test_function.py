"""The batched evaluator against PyTensor's own Python implementation."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pymc_evidence.evaluation.function import BatchFunction, Graph

MATRIX = np.arange(12.0).reshape(4, 3) / 7
INDEX = np.array([2, 0, 2, 1])
EXPRESSIONS = {
    "arithmetic": lambda x: (x * x[0] + x / 3 - x[:, :1]) ** 2 + 2**x,
    "stable logs": lambda x: pt.softplus(800 * x) + pt.log1mexp(-abs(x)) + pt.sigmoid(x),
    "special": lambda x: pt.gammaln(abs(x)) + pt.erfcx(x) + pt.tri_gamma(abs(x)) + pt.i0(x),
    "small integers": lambda x: pt.log((x > 0).astype("int8") + np.int8(2)) + ((x > 0) + (x > -1)),
    "switch and clip": lambda x: (
        pt.switch(x[0] > 0, x, 1) + pt.clip(x, -0.5, x[1]) + pt.switch(x > -99, x[0], 0)
    ),
    "rounding": lambda x: pt.round(3 * x, "half_away_from_zero") + pt.floor(x) + x.astype("int64"),
    "reductions": lambda x: x.sum(0) + x.max(1).prod() + x.min() + (x > 0).all(0) + (x > 0).any(),
    "softmax": lambda x: pt.special.softmax(x, axis=0) + pt.special.log_softmax(x, axis=None),
    "cumulative": lambda x: x.cumsum(1) + x.cumprod(0) + x.cumsum()[-1],
    "shapes": lambda x: pt.broadcast_to(x.T.reshape((2, 1, 6)), (2, x.shape[0], 6)),
    "joins": lambda x: pt.concatenate([x, MATRIX.T, pt.stack([x[0, 0], 1.0, x[1, 1]])[:, None]], axis=-1),
    "split": lambda x: pt.split(x, [1, 3], n_splits=2, axis=1)[1],
    "gathers": lambda x: (
        x[INDEX, ::-1].sum(0) + x[INDEX, [0, 1, 1, 3]] + x[:, [0, 0]].sum() + pt.diagonal(x).sum()
    ),
    "repeated scatter": lambda x: x[INDEX].inc(x[0]) + x[:, 1:3].set(7.0) + pt.zeros((3, 4))[1].inc(x[2]),
    "index that varies": lambda x: x[0][(x[1] > 0).astype("int64")] + pt.sort(x[2]),
    "products": lambda x: MATRIX @ x[:, 0] + x[:, 1] @ MATRIX.T + (x.T @ x)[0] + x[0] @ x[1],
    "linear algebra": lambda x: pt.linalg.solve_triangular(
        pt.linalg.cholesky(x @ x.T + np.eye(3)), x, lower=True
    ),
    "fixed triangle": lambda x: pt.linalg.solve_triangular(np.triu(MATRIX[1:]), x[:, 0], lower=False),
}


@pytest.mark.parametrize("name", EXPRESSIONS)
def test_matches_pytensor_at_every_point(name):
    x = pt.tensor("x", shape=(3, 4))
    value = EXPRESSIONS[name](x)
    reference = pytensor.function([x], value, mode=pytensor.compile.mode.Mode("py", None))
    function = BatchFunction(Graph([x], [value]))

    @settings(max_examples=5, deadline=None, derandomize=True, database=None)
    @given(st.integers(0, 2**32), st.integers(1, 7))
    def check(seed, rows):
        points = np.random.default_rng(seed).normal(size=(rows, 3, 4))
        np.testing.assert_allclose(function(points)[0], [reference(p) for p in points], rtol=1e-6, atol=1e-9)

    check()
    assert not function.is_compiled


def test_a_point_where_an_op_fails_spoils_only_itself():
    x = pt.tensor("x", shape=())
    found = BatchFunction(Graph([x], [pt.linalg.cholesky(x * np.eye(2)).sum()]))(np.array([4.0, -1, 9]))[0]
    np.testing.assert_allclose(found, [4, np.nan, 6])


def test_a_shape_that_varies_falls_back_to_compiling():
    x = pt.tensor("x", shape=(2,))
    function = BatchFunction(Graph([x], [x[x > 0].mean()]))
    np.testing.assert_allclose(function(np.array([[1.0, -1], [2, 4], [-1, 5]]))[0], [1, 3, 5])
    assert function.is_compiled


def test_chunks_and_threads_change_nothing():
    x, data = pt.tensor("x", shape=()), np.linspace(0, 1, 50_000)
    points = np.linspace(-1, 1, 101)
    found = BatchFunction(Graph([x], [pt.exp(x * data).sum()]))(points)[0]
    np.testing.assert_allclose(found, [np.exp(p * data).sum() for p in points], rtol=1e-12)
