"""The record of what a likelihood is a density of.

A ratio of marginal likelihoods is a Bayes factor only if both are densities of the same observations, with
respect to the same dominating measure. The record holds what it takes to check that: hashes and counts, and
never the data. `_model.observations` makes it, and `diagnostics.comparability` sets records against each
other.
"""

import hashlib
import json
import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from pymc_evidence._core.arrays import Array

_HEX_DIGITS = 24
# Values whose range is below this share of their size, as Julian dates are, blur in single precision.
_NARROW_RANGE = 1e-4
_SINGLE_RANGE = 1e-30, 1e30
_FINE_BITS = 36  # of the mantissa: enough to tell such values apart, and still blind to rounding errors


class Observed(NamedTuple):
    """An observed variable."""

    name: str
    values: str  # the digest
    log_jacobian: float = 0.0  # sum of log |d observed / d response|, over the values that have a density
    # Only where another variable could well have the same values: their hash in order, and the hash of their
    # pairs with each covariate, which does not depend on the order of the rows.
    order: str | None = None
    pairings: tuple[int, ...] = ()


class Potential(NamedTuple):
    """A term of the likelihood that does not declare its data: a potential, or one behind ``observed=0``."""

    name: str
    responses: tuple[str, ...] = ()  # the digests of the arrays that it may be a density of
    arrays: tuple[str, ...] = ()  # the same, and those of its covariates
    constant: float | None = None  # its value, if it depends on no parameter
    opaque: bool = False  # whether any data are inside code that we cannot read
    dummy: bool = False  # whether it is an observed variable whose values are all 0 or all 1


class Observations(NamedTuple):
    """What one model's likelihood is a density of. A field that is None is not known."""

    fingerprint: str | None = None  # of all the observed values together, in single precision
    values: str | None = None  # their digest, without those of dummy variables
    response: str | None = None  # the digest of what the model computes them from, if it does
    variables: tuple[Observed, ...] = ()
    potentials: tuple[Potential, ...] = ()
    vouched: bool = False  # whether the user classified the potentials, by `prior_potentials`
    discrete: int | None = None  # how many values have a discrete distribution
    point_masses: int | None = None  # how many have a probability, which includes the censored ones
    at_point_masses: str | None = None  # the digest of those, if there are others too
    total: str | None = None  # the hash of the sum of the values
    declared: float | None = None  # the user's `log_jacobian`
    trials: str | None = None  # the hash of a formula's p(successes, trials), in which both are the response

    @property
    def size(self) -> int | None:
        """The number of observed values."""
        return None if self.values is None else int(self.values.partition(":")[0])

    @property
    def log_jacobian(self) -> float:
        """That of the transformations which the model makes itself."""
        return sum(variable.log_jacobian for variable in self.variables)

    def to_json(self) -> str:
        """Return the record as it is stored. Fields at their defaults are left out."""
        fields = _given_fields(self)
        for name in fields.keys() & {"variables", "potentials"}:
            fields[name] = [_given_fields(part) for part in fields[name]]
        return json.dumps(fields)


def _given_fields(record: Any) -> dict[str, Any]:
    defaults = record._field_defaults
    return {
        name: value for name, value in zip(record._fields, record, strict=True) if value != defaults.get(name)
    }


@lru_cache(maxsize=64)
def from_json(text: str) -> Observations:
    """Restore a stored record."""

    def restore(kind: type, fields: dict[str, Any]) -> Any:
        return kind(**{name: tuple(v) if isinstance(v, list) else v for name, v in fields.items()})

    fields = json.loads(text)
    fields["variables"] = [restore(Observed, part) for part in fields.get("variables", ())]
    fields["potentials"] = [restore(Potential, part) for part in fields.get("potentials", ())]
    return restore(Observations, fields)


def hashes(rows: Array) -> list[str]:
    """Return the hash of the bytes of each row."""
    return [hashlib.sha256(row).hexdigest()[:_HEX_DIGITS] for row in np.ascontiguousarray(rows)]


def single_precision(values: Array) -> Array:
    """Round values so that float32 and float64 copies agree. Adding zero takes the sign off a zero."""
    with np.errstate(over="ignore"):
        return np.asarray(values, "<f4") + np.float32(0)


def fingerprints(rows: Array) -> list[str]:
    """Return "count:hash" for each row of values, whatever their order and their type."""
    return [f"{rows.shape[1]}:{text}" for text in hashes(np.sort(single_precision(rows), axis=1))]


def digests(rows: Array) -> list[str]:
    """Return the same, but in a higher precision for values that single precision cannot tell apart."""
    found = fingerprints(rows)
    if not rows.size:
        return found
    low, high = rows.min(axis=1).astype(float), rows.max(axis=1).astype(float)
    size = np.maximum(np.abs(low), np.abs(high))
    with np.errstate(invalid="ignore"):
        narrow = (low < high) & (high - low < _NARROW_RANGE * size)
    out_of_range = (size > 0) & ((size < _SINGLE_RANGE[0]) | (size > _SINGLE_RANGE[1]))
    for row in np.flatnonzero((narrow | out_of_range) & np.isfinite(size)):
        mantissa, exponent = np.frexp(np.sort(rows[row].astype(float)))
        rounded = np.ldexp(np.round(np.ldexp(mantissa, _FINE_BITS)), exponent - _FINE_BITS) + 0.0
        found[row] = f"{rows.shape[1]}:{hashes(rounded[None])[0]}"
    return found


def total_hashes(totals: Array) -> list[str]:
    """Return the hash of each of some sums."""
    return hashes(single_precision(totals).reshape(-1, 1))


def are_equal(first: float, second: float) -> bool:
    """Tell whether two log densities differ by no more than sums in single precision may."""
    return math.isclose(first, second, rel_tol=1e-5, abs_tol=1e-4)


def with_log_jacobian(record: Observations, log_jacobian: float | None) -> Observations:
    """Add the user's `log_jacobian` to a record, or say why it cannot be right."""
    if log_jacobian is None:
        return record
    if record.response and not are_equal(log_jacobian, record.log_jacobian):
        raise ValueError(
            f"The model transforms its response itself, with a log Jacobian of {record.log_jacobian:.6g} "
            f"that comparisons apply. So log_jacobian={log_jacobian:.6g} could be the whole, or a further "
            "part. Leave it out, or make the whole transformation before the data enter the model."
        )
    # For z = log(y) the log Jacobian is -sum(z), and no usual transformation has +sum(z).
    if not are_equal(log_jacobian, 0.0) and total_hashes(np.array(log_jacobian)) == [record.total]:
        raise ValueError(
            f"log_jacobian={log_jacobian:.6g} is the sum of the observed values, so its sign is wrong. For "
            "z = log(y) it is sum(log|dz/dy|) = -np.log(y).sum()."
        )
    return record._replace(declared=log_jacobian)
