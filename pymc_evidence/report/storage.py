"""The ``evidence`` group of an InferenceData.

Format 1: scalar variables ``log_evidence``, ``mcse`` and ``reliable``; attributes ``format_version``,
``method``, ``observations``, ``provenance`` and ``details``. The last three are JSON: the record of what the
likelihood is a density of, the priors in words, and every other field of the result. A group may lack
``observations`` and ``provenance``, and a reader may ignore them.
"""

import json
from typing import Any

import numpy as np
import xarray as xr

from pymc_evidence._core.compat import get_group, is_inferencedata, set_group
from pymc_evidence._core.types import InferenceData

GROUP = "evidence"
FORMAT_VERSION = 1
_OPTIONAL = "observations", "provenance"


def write_record(idata: InferenceData, record: dict[str, Any]) -> None:
    """Store a result's fields, replacing any earlier result."""
    details = dict(record)
    scalars = {name: np.float64(details.pop(name)) for name in ("log_evidence", "mcse")}
    reliable, method = np.int8(details.pop("reliable")), details.pop("method")
    optional = {name: details.pop(f"_{name}") for name in _OPTIONAL}
    attrs = {"format_version": FORMAT_VERSION, "method": method, "details": json.dumps(details)}
    attrs |= {name: text for name, text in optional.items() if text}
    set_group(idata, GROUP, xr.Dataset({**scalars, "reliable": reliable}, attrs=attrs))


def read_record(idata: InferenceData) -> dict[str, Any]:
    """Return the stored fields."""
    if not is_inferencedata(idata):
        raise TypeError(f"`idata` must be an InferenceData or DataTree, not {type(idata).__name__}.")
    group = get_group(idata, GROUP)
    if group is None:
        raise ValueError(
            "`idata` has no evidence group. Run `pm.compute_evidence(model, idata, "
            "extend_inferencedata=True)` first."
        )
    version = group.attrs.get("format_version")
    if isinstance(version, int | np.integer) and version > FORMAT_VERSION:
        raise ValueError(
            f"The stored evidence has format version {version}, and this pymc-evidence reads up to version "
            f"{FORMAT_VERSION}. Upgrade pymc-evidence."
        )
    try:
        scalars = {name: float(group[name]) for name in ("log_evidence", "mcse")}
        details, method = json.loads(group.attrs["details"]), str(group.attrs["method"])
        details |= {f"_{name}": group.attrs.get(name) for name in _OPTIONAL}
        return {**details, **scalars, "reliable": bool(group["reliable"]), "method": method}
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(
            f"The evidence group is damaged or was not written by pymc-evidence ({error!r}). Compute it "
            "again."
        ) from error
