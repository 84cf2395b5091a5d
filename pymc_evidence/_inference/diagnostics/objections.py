"""Each way in which the records of two models may fail to be of the same observations."""

from collections.abc import Iterator, Mapping
from itertools import combinations
from typing import NamedTuple

from pymc_evidence._core.observations import Observations, Potential, are_equal
from pymc_evidence._core.text import listed, quoted
from pymc_evidence._inference.diagnostics import jacobians
from pymc_evidence._inference.diagnostics.jacobians import Linked
from pymc_evidence._warnings import EvidenceWarning, MeasureWarning, PriorWarning, UnreliableEvidenceWarning

_UNCHECKED = "pass check_data=False, which also applies no Jacobian."
# Each kind of record is set against so many others, which keeps a family of thousands from taking minutes.
_REFERENCES = 8


class NamedRecord(NamedTuple):
    """A record, and the name of a model that has it."""

    name: str
    record: Observations


class Objection(NamedTuple):
    """What differs between two models, and what to do. Its `kind` is ValueError, or a class of warning."""

    kind: type[Exception]
    fact: str
    remedy: str


def _observes(model: NamedRecord) -> str:
    """Say what a model observes, as far as its record tells."""
    record = model.record
    hidden = listed([repr(p.name) for p in record.potentials if p.arrays])
    if record.values is None:
        return f"{model.name} has its data in {hidden}"
    counts = listed([f"{v.values.partition(':')[0]} of {v.name!r}" for v in record.variables])
    further = f" (with data in {hidden})" if hidden else ""
    return f"{model.name} observes {counts or record.size}{further}"


def different_data(models: list[NamedRecord], sets: list[Linked], example: str) -> Iterator[Objection]:
    """Object to sets of models that neither their data nor a declared Jacobian link."""
    transformed = (
        "If one model has a transformation z of the other's response y, give it the log Jacobian, "
        f"sum(log|dz/dy|). For z = log(y) that is {example}."
    )
    override = f"If you have allowed for the difference yourself, {_UNCHECKED}"

    def leader(linked: Linked) -> NamedRecord:
        members = [models[place] for place in linked.log_jacobians]
        return next((model for model in members if model.record.values), members[0])

    for (first, of_first), (second, of_second) in combinations(
        [(leader(one), one.declared) for one in sets], 2
    ):
        sizes = first.record.size, second.record.size
        who, what = f"{first.name} and {second.name}", f"{_observes(first)}, and {_observes(second)}."
        if None not in sizes and sizes[0] != sizes[1]:
            fact = (
                f"{who} were fitted to different data ({sizes[0]} against {sizes[1]} observed values): {what}"
            )
            remedy = "Fit both to the same observations. A row that one of them drops has to go from both."
            yield Objection(ValueError, fact, f"{remedy} {override}")
        elif not (of_first or of_second) and None not in sizes:
            fact = f"{who} were fitted to different data (other values, though as many): {what}"
            yield Objection(ValueError, fact, f"Fit both to the same observations. {transformed} {override}")
        elif not (of_first or of_second):
            fact = f"{who} have no response in common, so they may be of different data: {what}"
            remedy = f"Give both the same array. {transformed} If the values are the same, {_UNCHECKED}"
            yield Objection(UnreliableEvidenceWarning, fact, remedy)
        elif first.record.declared and first.record.declared == second.record.declared:
            fact = f"{who} observe different values, but were given the same `log_jacobian`."
            remedy = f"Give it only to the model whose response was transformed. {override}"
            yield Objection(ValueError, fact, remedy)
    by_trials = {model.record.trials: model.name for model in models if model.record.trials}
    if len(by_trials) > 1 and len(sets) == 1:
        fact = (
            f"{listed(by_trials.values())} were fitted to different data: the successes are out of other "
            "numbers of trials."
        )
        yield Objection(ValueError, fact, f"Give all the same trials. {override}")
    for linked in sets if len(sets) > 1 else ():
        if not all(are_equal(amount, linked.declared[0]) for amount in linked.declared):
            who = listed(
                [models[p].name for p in linked.log_jacobians if models[p].record.declared is not None]
            )
            fact = f"{who} observe the same values, but their `log_jacobian` differs."
            yield Objection(ValueError, fact, "Give them the same one.")


def differences(models: list[NamedRecord], sets: list[Linked]) -> Iterator[Objection]:
    """Set the models against each other in pairs."""
    belongs = {place: number for number, linked in enumerate(sets) for place in linked.log_jacobians}
    for place, first in enumerate(models[:_REFERENCES]):
        for other, second in enumerate(models[place + 1 :], place + 1):
            if place in belongs and other in belongs:
                yield from _other_measure(first, second)
                yield from _other_order(first, second)
                values = first.record.values, second.record.values
                same_scale = belongs[place] == belongs[other] and (None in values or values[0] == values[1])
                yield from _other_potentials(first, second, same_scale)


def _other_measure(first: NamedRecord, second: NamedRecord) -> Iterator[Objection]:
    """Object if some values have a probability under one model, and a density under the other."""
    a, b = first.record, second.record
    known = [
        pair for pair in ((a.point_masses, b.point_masses), (a.discrete, b.discrete)) if None not in pair
    ]
    if not known or a.size != b.size:
        return
    of_first, of_second = (count or 0 for count in known[0])
    if of_first != of_second:
        more, fewer = (first, second) if of_first > of_second else (second, first)
        fact = (
            f"{more.name} gives {abs(of_first - of_second)} of the {a.size} observed values a probability "
            f"where {fewer.name} gives them a density, so their Bayes factor depends on the data's units."
        )
    elif a.values == b.values and a.at_point_masses and b.at_point_masses not in (None, a.at_point_masses):
        fact = (
            f"{first.name} and {second.name} each give {of_first} values a probability and the rest a "
            "density, but not the same values, so their Bayes factor depends on the data's units."
        )
    else:
        return
    remedy = (
        "Let both treat the same values as discrete, censored or zero. A density becomes a probability if "
        "it is integrated over the interval that each value stands for."
    )
    yield Objection(MeasureWarning, fact, remedy)


def _other_order(first: NamedRecord, second: NamedRecord) -> Iterator[Objection]:
    """Warn of the same values in another order, where they could well be those of another variable."""
    for of_first in (v for v in first.record.variables if v.order):
        alike = [v for v in second.record.variables if v.values == of_first.values]
        # The same pairs of value and covariate show that whole rows were reordered.
        if alike and all(
            v.order not in (None, of_first.order) and not {*v.pairings} & {*of_first.pairings} for v in alike
        ):
            fact = (
                f"{of_first.name!r} of {first.name} and {alike[0].name!r} of {second.name} have the same "
                "values in another order, and so few distinct ones that they could be two different "
                "outcomes."
            )
            yield Objection(EvidenceWarning, fact, "If it is one outcome, sort the rows alike for both.")


def _further_terms(record: Observations, other: Observations) -> list[Potential]:
    """Return the terms that a model has besides its observed variables and its Jacobian."""
    jacobian_terms = jacobians.own_jacobians(record)
    dummy_is_data = record.fingerprint == other.values
    return [p for p in record.potentials if p not in jacobian_terms and not (p.dummy and dummy_is_data)]


def _other_potentials(first: NamedRecord, second: NamedRecord, same_scale: bool) -> Iterator[Objection]:
    """Object to terms of the likelihood that one model has, and of whose data the other shows nothing."""
    a, b = first.record, second.record
    of_first, of_second = _further_terms(a, b), _further_terms(b, a)
    if any(p.opaque for p in (*of_first, *of_second)):
        return
    if jacobians.censors_in_potentials(a, b) or jacobians.censors_in_potentials(b, a):
        return
    both_have_data = (
        a.values and b.values and all(any(p.arrays for p in own) for own in (of_first, of_second))
    )
    if both_have_data and same_scale and not jacobians.share_data(of_first, of_second):
        names = [listed([repr(p.name) for p in own if p.arrays]) for own in (of_first, of_second)]
        fact = (
            f"The potentials {names[0]} of {first.name} and {names[1]} of {second.name} read different data."
        )
        yield Objection(UnreliableEvidenceWarning, fact, f"If they hold the same rows, {_UNCHECKED}")
        return
    for model, own, other, others in (
        (first, of_first, second, of_second),
        (second, of_second, first, of_first),
    ):
        if model.record.values is None:
            others = [*others, _as_potential(other.record)]
        lone = [p.name for p in own if not _has_counterpart(p, others, same_scale)]
        if lone and not model.record.vouched:
            fact = (
                f"The potentials {quoted(lone)} of {model.name} have no counterpart in {other.name}. They "
                "may hold further observations, such as censored rows, and then the two are not of the "
                "same data."
            )
            remedy = (
                f"If they only weigh the same observations, as a selection model does, give {model.name} "
                "prior_potentials=[]. That vouches that with them its likelihood is a normalised density of "
                "those observations alone. Name any that belong to the prior in `prior_potentials`."
            )
            yield Objection(PriorWarning, fact, remedy)


def _as_potential(record: Observations) -> Potential:
    """Describe a model's observed variables as a potential that reads them."""
    digests = tuple(filter(None, [record.values, *(v.values for v in record.variables)]))
    return Potential("", (), digests)


def _has_counterpart(term: Potential, others: list[Potential], same_scale: bool) -> bool:
    if term.arrays:
        # On another scale the same rows have other digests.
        return jacobians.share_data([term], others) if same_scale else any(p.arrays for p in others)
    # One that depends on parameters alone has made its own model unreliable, unless the user vouched for it.
    return term.constant is None or any(are_equal(term.constant, p.constant or 0.0) for p in others)


def doubtful_jacobians(
    models: list[NamedRecord], amounts: Mapping[Observations, float]
) -> Iterator[Objection]:
    """Object to adding a Jacobian where a potential may be one already, though its value differs."""
    observed = {v.values for model in models for v in model.record.variables}
    for name, record in models:
        if record.values is None or not (amounts[record] or record.log_jacobian or record.declared):
            continue
        known = jacobians.own_jacobians(record)
        for term in (p for p in record.potentials if p not in known):
            of_the_response = not term.arrays or not {*observed, record.response}.isdisjoint(term.arrays)
            if term.opaque or (term.constant and of_the_response):
                value = "" if term.constant is None else f", though it is {term.constant:.6g}"
                fact = (
                    f"The comparison adds a log Jacobian of {amounts[record]:.6g} for {name}, whose "
                    f"potential {term.name!r} may be meant as that{value}."
                )
                remedy = "If it is, remove it, or pass check_data=False so that none is added."
                yield Objection(UnreliableEvidenceWarning, fact, remedy)
