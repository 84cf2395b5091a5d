"""The Numba kernels of `_core` against NumPy and SciPy, and when a call compiles any."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, special

import pymc_evidence as pe
from pymc_evidence._core import elementary, triangular
from pymc_evidence._core.assignment import best_assignments, is_identity_best
from pymc_evidence._core.kernels import kernel_scope, turn_to_kernels, uses_kernels
from pymc_evidence._core.parallel import array_work, thread_map
from pymc_evidence._core.weights import log_sum_exp
from pymc_evidence._model.evaluation import program
from tests.reference.datasets import learners

SEEDED = settings(max_examples=25, deadline=None, derandomize=True, database=None)
EDGES = [
    0.0,
    -0.0,
    1.0,
    -1.0,
    np.inf,
    -np.inf,
    np.nan,
    5e-324,
    2e-308,
    1.1e308,
    1.7e308,
    709.7,
    709.8,
    -745.1,
]


@numba.njit
def at_each(function, x):
    return np.array([function(value) for value in x])


@pytest.mark.parametrize("name", ["exp", "log", "log1p"])
def test_elementary_functions_over_all_doubles(name):
    rng = np.random.default_rng(0)
    sizes = np.exp(rng.uniform(-745, 709, 20_000))
    x = np.r_[EDGES, sizes, -sizes, rng.normal(0, [[1e-9], [1], [300]], (3, 20_000)).ravel()]
    x = np.r_[x, 1 + x]
    with np.errstate(all="ignore"):
        found, expected = at_each(getattr(elementary, name), x), getattr(np, name)(x)
    is_finite = np.isfinite(expected)
    np.testing.assert_array_equal(found[~is_finite], expected[~is_finite])
    # NumPy's own may be off by one more.
    np.testing.assert_array_max_ulp(found[is_finite], expected[is_finite], 4)


@pytest.mark.parametrize("with_kernels", [False, True])
@SEEDED
@given(seed=st.integers(0, 2**32), size=st.integers(1, 8), has_ties=st.booleans())
def test_assignments_gain_as_much_as_scipys(with_kernels, seed, size, has_ties):
    gains = np.random.default_rng(seed).normal(size=(30, size, size)) + 2 * np.eye(size)
    gains = gains.round() if has_ties else gains
    with kernel_scope(with_kernels):
        members = best_assignments(gains)
    best = np.array([gain[optimize.linear_sum_assignment(gain, maximize=True)].sum() for gain in gains])
    assert (np.sort(members) == np.arange(size)).all()
    np.testing.assert_allclose(np.take_along_axis(gains, members[..., None], 2).sum(axis=(1, 2)), best)
    np.testing.assert_array_equal(is_identity_best(gains), np.isclose(np.trace(gains, 0, 1, 2), best))


@SEEDED
@given(seed=st.integers(0, 2**32), size=st.integers(1, 9))
def test_cholesky_factors(seed, size):
    rng, least = np.random.default_rng(seed), np.full((size, 1), 1e-3)
    half = rng.normal(size=(11, size, size))
    matrices = half @ half.mT + np.eye(size)
    indefinite = (half + half.mT).T
    expected = triangular.cholesky(indefinite, least)
    with kernel_scope(True):
        roots = triangular.cholesky(matrices.T, least)
        np.testing.assert_allclose(triangular.cholesky(indefinite, least), expected, rtol=1e-6)
    np.testing.assert_allclose(np.moveaxis(roots, 2, 0), np.linalg.cholesky(matrices), atol=1e-12)


def test_log_sum_exp():
    terms = np.array([[0.0, -np.inf, 900, -np.inf, np.inf], [1.0, -np.inf, 901, -3, 0]])
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(log_sum_exp(terms, 0), special.logsumexp(terms, 0))


@pytest.mark.parametrize("threads", [False, True])
def test_a_turn_to_the_kernels_reaches_later_work_and_no_other(threads):
    def turning(item):
        before = uses_kernels()
        turn_to_kernels()
        return before

    with array_work(threads):
        assert not any(thread_map(turning, range(8)))
        assert not uses_kernels()
        turn_to_kernels()
        assert all(thread_map(turning, range(8)))
    assert not uses_kernels()


def test_a_long_loop_turns_the_batch_integrator_to_a_tape(monkeypatch):
    fused, fuse = [], program.fuse
    monkeypatch.setattr(program, "fuse", lambda *args: fused.append(fuse(*args)) or fused[-1])
    models, datasets, exact = learners(4, trials=(60, 60))
    table = pe.score_datasets(models, datasets, random_seed=0, progressbar=False)
    assert fused and not any(step.body for steps in fused for step in steps.steps)
    assert (
        (table["log_evidence"] - np.ravel([exact(one) for one in datasets])).abs().lt(4 * table["mcse"]).all()
    )


FIRST_CALL = """
import json, pathlib, os, numpy as np, pymc_evidence as pe
from pymc_evidence._core import assignment, kernels
from tests.helpers import evidence, poisson_gamma

def cached():
    return [path.name for path in pathlib.Path(os.environ["XDG_CACHE_HOME"]).rglob("*.nbc")]

model, idata, _ = poisson_gamma()
evidence(model, idata)
after_sound_fit = cached()
with kernels.kernel_scope(True):
    assignment.best_assignments(np.eye(2)[None])
print(json.dumps([pe.__file__, after_sound_fit, cached()]))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="Elsewhere the user's cache is found in other ways.")
def test_a_sound_fit_compiles_nothing_and_a_read_only_install_keeps_a_cache(tmp_path):
    package = tmp_path / "site" / "pymc_evidence"
    shutil.copytree(Path(pe.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    # A file in the way stops even a user whom permissions do not.
    for marker in package.rglob("__init__.py"):
        (marker.parent / "__pycache__").touch()
    paths = os.pathsep.join(map(str, [package.parent, Path(__file__).parents[2]]))
    environment = os.environ | {"PYTHONPATH": paths, "XDG_CACHE_HOME": str(tmp_path / "cache")}
    environment.pop("NUMBA_CACHE_DIR", None)
    command = [sys.executable, "-c", FIRST_CALL]
    done = subprocess.run(command, env=environment, cwd=tmp_path, capture_output=True, text=True, check=True)
    imported, after_sound_fit, after_kernel = json.loads(done.stdout.splitlines()[-1])
    assert Path(imported).parent == package
    assert after_sound_fit == []
    assert [name.partition("-")[0] for name in after_kernel] == ["assignment._hungarian"]
