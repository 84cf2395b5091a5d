"""Keep any result in a netCDF file.

Format 2: the attributes ``library`` and ``format_version``; the variable ``result``, which is JSON as UTF-8
bytes; and the variables ``array_0``, ``array_1``, ..., to which that refers. `encoding` defines the JSON.
Format 1 is the ``evidence`` group of a fit, which `storage` defines.
"""

import json
import os
import uuid
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_evidence._core.compat import make_inferencedata
from pymc_evidence.report.encoding import RESULTS, Decoder, Encoder
from pymc_evidence.report.evidence import Evidence
from pymc_evidence.report.storage import GROUP

LIBRARY, FORMAT_VERSION = "pymc-evidence", 2
_ENGINE = "h5netcdf"
_MIN_COMPRESSED = 256  # numbers. For fewer, the bookkeeping takes more room than it saves.


def save(result: Any, path: str | os.PathLike) -> None:
    """Write a result to a netCDF file, whole and without pickle.

    Parameters
    ----------
    result : Evidence, BayesFactor, ModelFamily, Design, a summary or a table
        With its notes and any draws.
    path : str or path
        A file that is there already is replaced, but only once the new one is complete, and never a fit's.
    """
    if not isinstance(result, (*RESULTS.values(), pd.DataFrame)):
        swapped = " The result comes first, and the path second." * isinstance(result, str | os.PathLike)
        raise TypeError(
            f"`result` must be a result or a table of this package, not {type(result).__name__}.{swapped}"
        )
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(
            f"`path` is in the folder {str(target.parent)!r}, which does not exist. Make it first."
        )
    if target.is_dir():
        raise IsADirectoryError(f"`path` is the folder {str(target)!r}. Name a file, such as 'result.nc'.")
    if _holds_a_fit(target):
        raise FileExistsError(
            f"{str(target)!r} holds a fit, whose draws would be lost. Choose another `path`. To store an "
            "evidence with its fit, pass extend_inferencedata=True to `compute_evidence`, and save the fit."
        )
    text = json.dumps((encode := Encoder())(result))
    arrays = {"result": np.frombuffer(text.encode(), np.uint8)} | {
        f"array_{k}": one for k, one in enumerate(encode.arrays)
    }
    dataset = xr.Dataset(
        {name: (f"{name}_length", values) for name, values in arrays.items()},
        attrs={"library": LIBRARY, "format_version": FORMAT_VERSION},
    )
    compressed = {
        name: {"zlib": True, "complevel": 1}
        for name, values in arrays.items()
        if len(values) >= _MIN_COMPRESSED
    }
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        dataset.to_netcdf(partial, engine=_ENGINE, encoding=compressed)
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def _holds_a_fit(path: Path) -> bool:
    try:
        with xr.open_dataset(path, engine=_ENGINE, group="posterior", decode_cf=False):
            return True
    except (OSError, ValueError):
        return False


def load(path: str | os.PathLike) -> Any:
    """Read a result that `save` wrote, or the `Evidence` in the ``evidence`` group of a stored fit.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    The result

    Raises
    ------
    ValueError
        If the file is damaged, holds no result, or has a newer format than this release reads.
    """
    source = Path(path).expanduser()
    if not source.is_file():
        raise FileNotFoundError(f"There is no file {str(source)!r}. Check `path`.")
    try:
        with xr.open_dataset(source, engine=_ENGINE, decode_cf=False) as root:
            dataset = root.load()
    except (OSError, ValueError) as error:
        raise _foreign(source, "cannot be read as netCDF-4, so it is damaged or") from error
    if dataset.attrs.get("library") != LIBRARY:
        return _stored_evidence(source)
    if (version := dataset.attrs.get("format_version", 0)) > FORMAT_VERSION:
        raise ValueError(
            f"{str(source)!r} has format version {version}, and this pymc-evidence reads up to version "
            f"{FORMAT_VERSION}. Upgrade pymc-evidence."
        )
    try:
        return Decoder(lambda k: dataset[f"array_{k}"].values)(json.loads(dataset["result"].values.tobytes()))
    except (LookupError, TypeError, ValueError) as error:
        raise _foreign(source, "is damaged, or") from error


def _stored_evidence(source: Path) -> Evidence:
    try:
        group = xr.load_dataset(source, engine=_ENGINE, group=GROUP)
    except OSError as error:
        remedy = "A fit has that group if `compute_evidence` was called with extend_inferencedata=True."
        raise _foreign(source, "has no evidence group, and", remedy) from error
    return Evidence.from_inferencedata(make_inferencedata({GROUP: group}))


def _foreign(source: Path, fault: str, remedy: str = "Compute the result again.") -> ValueError:
    return ValueError(f"{str(source)!r} {fault} was not written by `pymc_evidence.save`. {remedy}")
