"""The result of `compute_evidence`."""

import json
import math
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from html import escape
from typing import Any, NoReturn

import numpy as np

from pymc_evidence._core.observations import Observations, Potential, from_json, with_log_jacobian
from pymc_evidence._core.provenance import Provenance
from pymc_evidence._core.text import listed
from pymc_evidence._core.types import InferenceData
from pymc_evidence._inference.diagnostics.comparability import (
    Comparable,
    check_observations,
    require_same_improper,
)
from pymc_evidence._inference.diagnostics.priors import WIDE_PRIORS, on_wide_priors
from pymc_evidence.report.methods import methods_of
from pymc_evidence.report.prose import Paragraph, decimals, with_error
from pymc_evidence.report.storage import read_record


class ReadOnlyDict(dict):
    """A dict that cannot be changed and, unlike a mapping proxy, can be pickled."""

    def _refuse(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise TypeError("A result cannot be changed. Copy this with dict() first.")

    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple[type, tuple[dict]]:
        return type(self), (dict(self),)


def freeze(value: Any) -> Any:
    """Return a copy made of plain, unchangeable Python values."""
    if isinstance(value, Mapping):
        return ReadOnlyDict({key: freeze(item) for key, item in value.items()})
    if isinstance(value, list | tuple):
        return tuple(freeze(item) for item in value)
    return value.item() if isinstance(value, np.generic) else value


def paragraphs(label: str, texts: Iterable[str]) -> list[str]:
    """Wrap each text under a label."""
    return [textwrap.fill(f"{label}: {text}", 80, subsequent_indent="  ") for text in texts]


def leading_notes(notes: Sequence[str], most: int = 8) -> list[str]:
    """Wrap the first few notes of a table. That on Bambi's priors is never among those that are left out."""
    first = sorted(notes, key=lambda note: not on_wide_priors([note]))[:most]
    more = [f"{len(notes) - most} more are in `attrs['notes']`."] * (len(notes) > most)
    return paragraphs("Note", first + more)


class Printed:
    """A result that looks the same in a terminal and in a notebook."""

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return f"<pre>{escape(str(self))}</pre>"


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Evidence(Printed):
    """An estimate of a model's log marginal likelihood.

    Attributes
    ----------
    log_evidence : float
        The natural log of the integral of likelihood times normalised prior.
    mcse : float
        Its Monte Carlo standard error. NaN for an approximation, and 0 if it is exact.
    reliable : bool
        False if a check failed, in which case `warnings` says why and what to do.
    method : str
        The method that was asked for.
    diagnostics : dict
        What it was computed from, and the numbers behind the checks.
    corrections : dict
        The amounts added to the log integral of PyMC's logp, by the variables that needed them.
    warnings, notes : tuple of str
        The warnings that were raised, and what else a reader should know.
    improper : dict
        The variables whose improper priors were allowed, each with its kind and shape.
    fingerprint : str or None
        A hash of the observed values, whatever their names, order and type.
    draws : xarray.DataTree, arviz.InferenceData or None
        The posterior draws, if there was no fit or the fallback sampler replaced it. They are not stored by
        ``extend_inferencedata``, and play no part in equality.
    """

    log_evidence: float
    mcse: float
    reliable: bool
    method: str
    diagnostics: Mapping[str, Any] = field(default_factory=dict)
    corrections: Mapping[str, float] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    improper: Mapping[str, str] = field(default_factory=dict)
    fingerprint: str | None = None
    draws: "InferenceData | None" = None
    _trace: Mapping[str, Any] = field(default_factory=dict)
    _observations: str | None = None  # the record, as JSON
    _provenance: str | None = None  # as JSON

    def __post_init__(self) -> None:
        for name, value in self._record().items():
            object.__setattr__(self, name, freeze(value))

    def _record(self) -> dict[str, Any]:
        return {f.name: getattr(self, f.name) for f in fields(self) if f.name != "draws"}

    def _key(self) -> str:
        # As text, so that NaN equals NaN.
        return json.dumps(self._record(), sort_keys=True, default=repr)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Evidence) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    @classmethod
    def from_inferencedata(cls, idata: InferenceData) -> "Evidence":
        """Restore a result that was stored with ``extend_inferencedata=True``.

        Parameters
        ----------
        idata : xarray.DataTree or arviz.InferenceData
            A fit with an ``evidence`` group, also one read back from netCDF or Zarr.

        Returns
        -------
        Evidence
        """
        return cls(**read_record(idata))

    def report(self, format: str = "text") -> str:
        """Write a methods and results paragraph: the priors, the method, the estimate and the references.

        Parameters
        ----------
        format : {"text", "markdown"}, default "text"

        Returns
        -------
        str
            If the result is unreliable, it says so in place of the estimate.
        """
        text, provenance = Paragraph(format), provenance_of(self)
        text.add_priors(provenance, "The model's priors", self.notes)
        text.add_methods(provenance, "The marginal likelihood was")
        if not self.reliable:
            text.add_refusal(self.warnings)
            return str(text)
        text.add(
            "The natural logarithm of the marginal likelihood was "
            f"{with_error(self.log_evidence, self.mcse)}."
        )
        text.add(
            "With improper priors, that value has a meaning only in a Bayes factor." * bool(self.improper)
        )
        return str(text)

    def __str__(self) -> str:
        known, digits = self.diagnostics, decimals(self.mcse)
        replaced = "draws" if known.get("own_draws") else None
        source = [f"{known[key]} {text}" for key, text in _SOURCES if known.get(key) and key != replaced]
        count = known.get("parameters")
        head = f'Computed by method "{self.method}"' + (f" from {listed(source)}" if source else "")
        head += "" if count is None else f", for {count} parameter{'s' * (count != 1)}"
        error = "n/a" if math.isnan(self.mcse) else f"{self.mcse:.{digits}f}"
        lines = [textwrap.fill(f"{head}.", 80), "", f"{'':12}{'Estimate':>16}{'MCSE':>10}"]
        lines += [f"log_evidence{self.log_evidence:>16.{digits}f}{error:>10}", "------"]
        measured = {key: value for key, value in known.items() if value == value}  # without NaN
        if shown := [text.format(measured[key]) for key, text in _SHOWN if key in measured]:
            lines += paragraphs("Diagnostics", ["; ".join(shown) + "."])
        corrections = [
            f"{value:+.4f} for {name}, which PyMC leaves unnormalised."
            for name, value in self.corrections.items()
        ]
        notes = [note for note in self.notes if note != WIDE_PRIORS]  # its warning says more
        jacobian = [_JACOBIAN.format(known["log_jacobian"])] if "log_jacobian" in known else []
        lines += paragraphs("Correction", corrections) + paragraphs("Note", [*jacobian, *notes])
        lines += paragraphs("Warning", self.warnings)
        passed = "Reliable, but read the warning above." if self.warnings else "Reliable: all checks passed."
        lines.append(passed if self.reliable else "NOT RELIABLE: do not report this number.")
        return "\n".join(lines)


def provenance_of(result: Evidence) -> Provenance:
    """Return a result's priors, and the methods that were really used."""
    return Provenance.from_json(result._provenance).with_methods(
        methods_of(result.method, result.diagnostics)
    )


def observations_of(result: Evidence) -> Observations:
    """Return a result's record. For one that was stored before there were records, return what it tells."""
    if result._observations is not None:
        return from_json(result._observations)
    named = [note.partition(" count as")[0] for note in result.notes if note.startswith("Potentials [")]
    return Observations(
        fingerprint=result.fingerprint,
        values=result.fingerprint,
        discrete=result.diagnostics.get("discrete_observations"),
        potentials=tuple(Potential(names.removeprefix("Potentials "), opaque=True) for names in named),
    )


def declaring(result: Evidence, log_jacobian: float | None) -> Evidence:
    """Return a result with the `log_jacobian` that the user gave for it."""
    if log_jacobian is None:
        return result
    record = with_log_jacobian(observations_of(result), log_jacobian)
    diagnostics = {**result.diagnostics, "log_jacobian": log_jacobian}
    return replace(result, diagnostics=diagnostics, _observations=record.to_json())


def check_comparable(named: Sequence[tuple[str, Evidence]], check_data: bool, example: str) -> Comparable:
    """Refuse named results whose ratios are not Bayes factors; see `check_observations`."""
    records = [(name, observations_of(result)) for name, result in named]
    # Other rows change the unit of a default model's flat prior too, and are then the cause to name.
    if len({record.size for _, record in records}) > 1:
        check_observations(records, check_data, example)
    require_same_improper([(name, result.improper) for name, result in named])
    return check_observations(records, check_data, example)


_JACOBIAN = (
    "This is the marginal likelihood of a transformed response. A comparison with a model on another scale "
    "adds the log Jacobian, {:.6g}."
)
_SOURCES = [
    ("draws", "posterior draws"),
    ("own_draws", "draws of the fallback sampler"),
    ("proposal_draws", "proposal draws"),
]
_SHOWN = [
    ("proposal", "{} proposal"),
    ("annealing_steps", "annealed importance sampling with {} steps"),
    ("overlap", "ESS of the overlap with the posterior {:.0f}"),
    ("pareto_k", "Pareto k {:.2f}"),
    ("search_starts", "search for modes from {} starts"),
    ("search_peaks", "local optima found {}"),
    ("r_hat", "largest R-hat of the chains {:.3f}"),
]
