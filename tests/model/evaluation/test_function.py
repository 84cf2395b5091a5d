"""The batched evaluator against PyTensor's own Python implementation."""

import contextlib

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pymc_evidence._core.budget import Price
from pymc_evidence._model.evaluation import elementwise
from pymc_evidence._model.evaluation.function import BatchFunction, Graph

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
    "sorting": lambda x: pt.sort(x) + pt.sort(x, axis=0) * pt.argsort(x, axis=1) + pt.sort(x, axis=None)[5],
    "interpolation": lambda x: pt.interp(x[0], np.linspace(-1, 1, 4), x[1]) + pt.searchsorted(MATRIX[0], x),
    "shapes": lambda x: pt.broadcast_to(x.T.reshape((2, 1, 6)), (2, x.shape[0], 6)),
    "joins": lambda x: pt.concatenate([x, MATRIX.T, pt.stack([x[0, 0], 1.0, x[1, 1]])[:, None]], axis=-1),
    "split": lambda x: pt.split(x, [1, 3], n_splits=2, axis=1)[1],
    "gathers": lambda x: (
        x[INDEX, ::-1].sum(0) + x[INDEX, [0, 1, 1, 3]] + x[:, [0, 0]].sum() + pt.diagonal(x).sum()
    ),
    "repeated scatter": lambda x: x[INDEX].inc(x[0]) + x[:, 1:3].set(7.0) + pt.zeros((3, 4))[1].inc(x[2]),
    "index that varies": lambda x: x[0][(x[1] > 0).astype("int64")] + pt.sort(x[2]),
    "mask that varies": lambda x: x[x > 0].set(x[0, 0]) + x[x < 0.5].inc(2.0),
    "products": lambda x: MATRIX @ x[:, 0] + x[:, 1] @ MATRIX.T + (x.T @ x)[0] + x[0] @ x[1],
    "linear algebra": lambda x: pt.linalg.solve_triangular(
        pt.linalg.cholesky(x @ x.T + np.eye(3)), x, lower=True
    ),
    "many columns": lambda x: pt.linalg.solve_triangular(
        pt.triu(x @ x.T + np.eye(3)), pt.tile(x, 2), lower=False
    ),
    "short last axis": lambda x: (
        (long := pt.exp(np.linspace(0, 1, 20)[:, None] - x[0])).sum(0) + long.max(1).sum() + (long * x[1])[5]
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


@pytest.mark.parametrize("singular_row", [0, 2])
def test_a_singular_system_spoils_only_its_own_point(singular_row):
    a, b = pt.tensor("a", shape=(2, 2)), np.array([1.0, 2.0])
    matrices, expected = np.tile(2 * np.eye(2), (4, 1, 1)), np.tile(b / 2, (4, 1))
    matrices[singular_row], expected[singular_row] = np.ones((2, 2)), np.nan
    function = BatchFunction(Graph([a], [pt.linalg.solve(a, b)]))
    np.testing.assert_allclose(function(matrices)[0], expected)
    assert not function.is_compiled


def test_chunks_and_threads_change_nothing():
    x, data = pt.tensor("x", shape=()), np.linspace(0, 1, 50_000)
    points = np.linspace(-1, 1, 101)
    found = BatchFunction(Graph([x], [pt.exp(x * data).sum()]))(points)[0]
    np.testing.assert_allclose(found, [np.exp(p * data).sum() for p in points], rtol=1e-12)


STEPS = [
    lambda x, y: x * y,
    lambda x, y: pt.tanh(x) - y[::-1],
    lambda x, y: pt.switch(x > y, x, 0.5),
    lambda x, y: pt.softplus(x.sum(0)) + y,
    lambda x, y: pt.tanh(x @ y.T),
    lambda x, y: pt.diag(x[0]) + y,
    lambda x, y: x[(y[0] > 0).astype("int64") + np.array([0, 1, 1])],
    lambda x, y: x[(y > 0).astype("int64"), np.arange(3)],
    lambda x, y: x[[0, 0]].inc(y[1:]),
    lambda x, y: pt.cumsum(x, axis=0) / (1 + y**2),
    lambda x, y: pt.special.softmax(x, axis=1) + y.max(),
    lambda x, y: pt.abs(x + 1j * y),
    lambda x, y: pt.linalg.solve(x @ x.T + np.eye(3), y),
    lambda x, y: pt.linalg.inv(x @ x.T + np.eye(3)) + pt.linalg.det(pt.tanh(y) + 4 * np.eye(3)),
    lambda x, y: pt.linalg.cho_solve((pt.linalg.cholesky(x @ x.T + np.eye(3)), True), y),
    lambda x, y: pytensor.scan(
        lambda s, last, c: pt.tanh(s + c @ last), [x], [y[0]], [y], return_updates=False
    ),
    lambda x, y: pytensor.scan(
        lambda a, b, c: (a - b / 2 + c, a * b),
        None,
        [{"initial": x[:2], "taps": [-2, -1]}, None],
        [y[0]],
        3,
        return_updates=False,
    )[1],
]


@pytest.mark.parametrize("seed", range(40))
def test_random_graphs_and_their_gradients(seed):
    rng, x = np.random.default_rng(seed), pt.tensor("x", shape=(3, 3))
    found = [x, pt.as_tensor(rng.normal(size=(3, 3)))]
    for step in rng.choice(len(STEPS), 3):
        found.append(STEPS[step](found[-1] if len(found) > 2 else x, found[rng.integers(len(found))]))
    outputs = [found[-1]]
    with contextlib.suppress(TypeError, NotImplementedError):  # PyTensor lacks some gradients
        outputs.append(pt.grad(pt.sin(found[-1]).sum(), x, disconnected_inputs="ignore"))
    reference = pytensor.function(
        [x], outputs, mode=pytensor.compile.mode.Mode("py", None), on_unused_input="ignore"
    )
    points, function = rng.normal(size=(11, 3, 3)), BatchFunction(Graph([x], outputs))
    for ours, theirs in zip(function(points), zip(*map(reference, points), strict=True), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-6, atol=1e-9)
    assert not function.is_compiled


@pytest.mark.parametrize("rows", [1, 3, 40])
def test_sums_by_group_over_tall_data(rows):
    x, rng = pt.tensor("x", shape=(6000,)), np.random.default_rng(0)
    groups, points = rng.integers(7, size=6000), rng.normal(size=(rows, 6000))
    function = BatchFunction(Graph([x], [pt.ones(7)[groups].inc(x)]))
    np.testing.assert_allclose(function(points)[0], [1 + np.bincount(groups, point) for point in points])
    assert function.thread_safe  # or else the rule was refused


def test_large_triangles():
    x, rng = pt.tensor("x", shape=(20, 20)), np.random.default_rng(0)
    points = rng.normal(size=(9, 20, 20)) + 9 * np.eye(20)
    for lower, triangle in (True, np.tril), (False, np.triu):
        function = BatchFunction(Graph([x], [pt.linalg.solve_triangular(x, x[:, :2], lower=lower)]))
        np.testing.assert_allclose(
            function(points)[0], np.linalg.solve(triangle(points), points[..., :2]), atol=1e-12
        )
        assert function.cost < Price.POINT_BY_POINT


def test_a_graph_that_differs_from_its_original_is_left_to_pytensor(monkeypatch):
    monkeypatch.setitem(elementwise._OWN, pytensor.scalar.Exp, lambda x: 1.01 * np.exp(x))
    x, points = pt.tensor("x", shape=()), np.array([0.5, 1.0])
    function = BatchFunction(Graph([x], [pt.exp(x)], original=pt.exp(x)))
    function.verify(points)
    np.testing.assert_allclose(function(points)[0], np.exp(points))
