"""Check that marginal likelihoods are of the same observations, so that their ratios are Bayes factors."""

from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

from pymc_evidence._core.findings import Findings
from pymc_evidence._core.observations import Observations
from pymc_evidence._core.text import listed
from pymc_evidence._inference.diagnostics import jacobians
from pymc_evidence._inference.diagnostics.objections import (
    NamedRecord,
    Objection,
    differences,
    different_data,
    doubtful_jacobians,
)
from pymc_evidence._warnings import EvidenceWarning

FOR_A_PAIR = (
    "log_jacobian=-np.log(y).sum() in its `compute_evidence`; or log_jacobian=(None, -np.log(y).sum()) in "
    "this call, if it is the second model"
)


class DifferentDataError(ValueError):
    """Models were fitted to different observations."""


class Comparable(NamedTuple):
    """What to add to each log marginal likelihood before comparing them, and what a reader should know."""

    log_jacobians: list[float]
    findings: Findings


def require_same_improper(priors: Sequence[tuple[str, Mapping[str, str]]]) -> None:
    """Refuse named models whose improper priors differ."""
    first, reference = priors[0]
    for name, improper in priors[1:]:
        if improper != reference:
            raise ValueError(
                f"{first} and {name} have different improper priors, so their Bayes factor is arbitrary: "
                f"{first} has {_improper_in_words(reference)}, and {name} has "
                f"{_improper_in_words(improper)}. Give proper priors to the variables that they do not "
                "share. A Gaussian model of `default_model` compares only with others of the same response "
                "and intercept."
            )


def _improper_in_words(priors: Mapping[str, str]) -> str:
    return listed(f"{kind} on {name!r}" for name, kind in priors.items()) or "none"


def check_observations(
    named: Sequence[tuple[str, Observations]], check_data: bool, example: str
) -> Comparable:
    """Refuse named records of different data, and find their log Jacobians.

    Without `check_data` nothing is refused or added, and notes say what differed. The `example` shows how the
    caller takes a `log_jacobian`.
    """
    first_names = {record: name for name, record in reversed(named)}
    records = list(dict.fromkeys(record for _, record in named))
    blind = [name for name, record in named if jacobians.is_opaque(record)]
    unchecked = _unchecked(blind) if check_data and len(named) > 1 else ()
    if len(set(map(_essentials, records))) < 2:
        return Comparable([0.0] * len(named), Findings(notes=unchecked))

    models, sets = (
        [NamedRecord(first_names[record], record) for record in records],
        jacobians.linked_sets(records),
    )
    amounts = dict(zip(records, jacobians.log_jacobians(records, sets), strict=True))
    added = listed([f"{amounts[record]:+.6g} for {name}" for name, record in named if amounts[record]])
    found = [*different_data(models, sets, example), *differences(models, sets)]
    objections = _first_of_each_kind([*found, *(doubtful_jacobians(models, amounts) if added else ())])
    if not check_data:
        return Comparable([0.0] * len(named), Findings(notes=_left_to_the_user(objections, added)))

    raised = [objection.kind(f"{objection.fact} {objection.remedy}") for objection in objections]
    if errors := [error for error in raised if not isinstance(error, EvidenceWarning)]:
        raise DifferentDataError(*errors[0].args)
    trust = " A declared one is taken on trust." if len(sets) > 1 or blind else ""
    note = (
        f"The responses are on different scales, so the comparison adds a log Jacobian of {added}. Each "
        f"`log_evidence` is the model's own, without it.{trust}"
    )
    warnings = tuple(warning for warning in raised if isinstance(warning, EvidenceWarning))
    notes = (note, *unchecked) if added else unchecked
    return Comparable([amounts[record] for _, record in named], Findings(warnings=warnings, notes=notes))


def _essentials(record: Observations) -> Hashable:
    """Leave out the variables' names and covariates, which do not matter if all the rest agrees."""
    return record._replace(variables=()), *((v.values, v.log_jacobian, v.order) for v in record.variables)


def _first_of_each_kind(objections: list[Objection]) -> list[Objection]:
    first: dict[type, Objection] = {}
    for objection in objections:
        first.setdefault(objection.kind, objection)
    return list(first.values())


def _left_to_the_user(objections: list[Objection], jacobians: str) -> tuple[str, ...]:
    facts = [objection.fact for objection in objections]
    if jacobians:
        facts.append(f"The responses are on different scales, and no log Jacobian was added ({jacobians}).")
    return tuple(f"{fact} With check_data=False, allowing for that is left to you." for fact in facts)


def _unchecked(blind: list[str]) -> tuple[str, ...]:
    note = (
        f"Whether the models were fitted to the same data could not be checked: {listed(blind)} "
        f"{'has' if len(blind) == 1 else 'have'} no observed variable, and no data that can be read."
    )
    return (note,) if blind else ()
