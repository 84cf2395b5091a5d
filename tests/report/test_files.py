"""Every result comes back whole from a file.

`stored/format2` has one of each kind, and is never rewritten.
"""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import pymc_evidence as pe
from pymc_evidence._core.compat import get_group
from pymc_evidence.report.encoding import Decoder, Encoder
from tests.helpers import assert_right
from tests.reference.results import MAKERS, Y, made

STORED = Path(__file__).parent / "stored"
WITH_B, WITHOUT_B = stats.multivariate_normal.logpdf(Y, cov=np.eye(3) + 1), stats.norm.logpdf(Y).sum()
PRINT_ALL = """
import json, sys, pymc_evidence as pe
results = [pe.load(path) for path in sys.argv[1:]]
print(json.dumps([[repr(one), getattr(one, "report", str)()] for one in results]))
"""


def test_all_kinds_print_the_same_in_a_new_process(tmp_path):
    paths = [tmp_path / f"{kind}.nc" for kind in MAKERS]
    for path in paths:
        pe.save(made(path.stem), path)
    done = subprocess.run(
        [sys.executable, "-c", PRINT_ALL, *paths], capture_output=True, text=True, check=True
    )
    for path, printed in zip(paths, json.loads(done.stdout), strict=True):
        assert printed == [repr(result := made(path.stem)), getattr(result, "report", str)()]

    def again(kind):
        return pe.load(tmp_path / f"{kind}.nc")

    for kind in "evidence", "factor", "hypothesis":
        assert again(kind) == made(kind)
    assert get_group(again("evidence").draws, "posterior").identical(
        get_group(made("evidence").draws, "posterior")
    )
    for kind in (kind for kind in MAKERS if isinstance(made(kind), pd.DataFrame)):
        pd.testing.assert_frame_equal(again(kind), made(kind), check_exact=True)
        assert again(kind).attrs == made(kind).attrs
    for kind in "selection", "family":
        draws = [
            get_group(one.sample_posterior(random_seed=0), "posterior") for one in (again(kind), made(kind))
        ]
        assert draws[0].identical(draws[1]) and again(kind).summary(True).equals(made(kind).summary(True))
    assert again("group").subjects.equals(made("group").subjects)
    assert again("sequential").paths.equals(made("sequential").paths)
    assert pe.compare_group(again("scores"), random_seed=0).equals(made("group"))


@pytest.mark.parametrize("kind", MAKERS)
def test_a_stored_file_of_each_kind_opens(kind):
    result = pe.load(STORED / "format2" / f"{kind}.nc")
    assert repr(result) and getattr(result, "report", repr(result).strip)()


def test_stored_files_hold_their_values():
    def stored(kind):
        return pe.load(STORED / "format2" / f"{kind}.nc")

    assert_right(stored("evidence"), WITH_B)
    assert_right(stored("factor"), WITH_B - WITHOUT_B)
    assert stored("hypothesis").prior_probability == pytest.approx(0.5)
    for kind in "selection", "family":
        assert stored(kind).summary(conditional=True).loc["b", "mean"] == pytest.approx(
            Y.sum() / 4, abs=4 * 0.5 / 500**0.5
        )
    assert stored("sequential").threshold == (10, 3) and stored("group").subjects.shape == (2, 2)


@pytest.mark.parametrize("stack", [5, 6])
def test_an_evidence_group_opens(stack):
    path = STORED / f"format1_pymc{stack}.nc"
    assert pe.load(path).log_evidence == xr.load_dataset(path, group="evidence")["log_evidence"].item()


LABELS = st.recursive(
    st.none()
    | st.booleans()
    | st.integers()
    | st.floats(allow_nan=False)
    | st.text()
    | st.dates()
    | st.datetimes(),
    lambda inner: st.tuples(inner, inner) | st.frozensets(inner, max_size=2),
    max_leaves=4,
)


@settings(max_examples=100, deadline=None, derandomize=True)
@given(st.dictionaries(LABELS, LABELS, max_size=3))
def test_labels_keep_their_values(labels):
    assert Decoder(None)(json.loads(json.dumps(Encoder()(labels)))) == labels


def test_a_write_that_fails_leaves_the_earlier_file(tmp_path, monkeypatch):
    pe.save(made("factor"), path := tmp_path / "result.nc")

    def fail(self, target, **kwargs):
        Path(target).write_bytes(b"half")
        raise OSError("No space left on device")

    monkeypatch.setattr(xr.Dataset, "to_netcdf", fail)
    with pytest.raises(OSError, match="No space"):
        pe.save(made("evidence"), path)
    assert pe.load(path) == made("factor") and list(tmp_path.iterdir()) == [path]


def test_files_that_cannot_be_read(tmp_path):
    pe.save(made("factor"), path := tmp_path / "result.nc")
    whole, dataset = path.read_bytes(), xr.load_dataset(path)
    writers = {
        "format version 3.*Upgrade": lambda: dataset.assign_attrs(format_version=3).to_netcdf(path),
        "has no evidence group": lambda: xr.Dataset({"x": 1}).to_netcdf(path, engine="h5netcdf"),
        "is damaged, or": lambda: dataset.isel(result_length=slice(9)).drop_encoding().to_netcdf(path),
        "cannot be read as netCDF-4, so": lambda: path.write_bytes(whole[: len(whole) // 2]),
        "cannot be read as netCDF-4": lambda: path.write_text("a,b"),
    }
    for message, write in writers.items():
        write()
        with pytest.raises(ValueError, match=message):
            pe.load(path)
    with pytest.raises(FileNotFoundError, match="no file"):
        pe.load(tmp_path / "other.nc")
    with pytest.raises(TypeError, match="The result comes first"):
        pe.save(path, made("factor"))
