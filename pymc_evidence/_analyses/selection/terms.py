"""From what the user calls terms to the entries of free variables that each sets to zero."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from pytensor.graph.traversal import ancestors

from pymc_evidence._analyses.hypotheses.language.names import Reference
from pymc_evidence._analyses.hypotheses.language.quantities import Quantities
from pymc_evidence._core.arguments import names
from pymc_evidence._core.arrays import Array
from pymc_evidence._core.compat import bambi_terms, bambi_variables, is_bambi
from pymc_evidence._core.terms import NO_TERMS, find_term
from pymc_evidence._core.text import quoted
from pymc_evidence._core.types import ModelLike
from pymc_evidence._model.evaluation.function import BatchFunction
from pymc_evidence._model.reading import graphs
from pymc_evidence._model.reading.formulas import common_terms, default_formula
from pymc_evidence._model.reading.space import Space, Variable, flatten

_FORMS = 'a variable, such as "beta"; a list of variables or entries; or a dict from names to those'
_MAX_TERMS = 1000  # the work grows with the square of their number
_MAX_FACTOR = 5000  # entries of a variable behind a Deterministic, each of which is tried at zero


@dataclass(frozen=True)
class SelectableTerm:
    """A name, and for some free variables the places in their flattened values that it sets to zero."""

    name: str
    entries: Mapping[str, Array]
    null: float = 0.0  # the value that stands in the place of zero

    def refusal(self, reason: str) -> ValueError:
        """Return the error for a term that cannot be left out."""
        return ValueError(f"The term {self.name!r} cannot be left out. {reason}")


def name_terms(source: ModelLike, given: Any, quantities: Quantities) -> dict[str, list[Reference]]:
    """Return what each term refers to, by its name."""
    variables = bambi_variables(source) if is_bambi(source) else {}
    entries = formula.entries if (formula := default_formula(source)) else {}

    def reference(text: str) -> Reference:
        return (
            Reference(*entries[text], text)
            if text in entries
            else quantities.reference(variables.get(text, text))
        )

    given = _formula_terms(source) if given is None else given
    if isinstance(given, str) and given not in entries:
        found = _each_entry(reference(given), quantities)
    else:
        _require_few(len(listed := _as_mapping([given] if isinstance(given, str) else given)))
        found = {name: [reference(text) for text in names("terms", texts)] for name, texts in listed.items()}
    _require_few(len(found))
    if empty := [name for name, references in found.items() if not references]:
        raise ValueError(f"`terms` gives nothing to set to zero for {quoted(empty)}. Name its parameters.")
    for name in found:
        if name == NO_TERMS or (" + " in name and set(name.split(" + ")) <= set(found)):
            raise ValueError(
                f"The term {name!r} has the name of a submodel. Rename it, in a dict of `terms`."
            )
    return found


def _formula_terms(source: ModelLike) -> list[str]:
    if (common := common_terms(source)) is None:
        raise TypeError(
            f"Only a model of `default_model` or of Bambi has terms of its own. Pass `terms`: {_FORMS}."
        )
    if not common.terms:
        raise ValueError(
            "The formula has no common terms to select. Name any group-specific ones in `terms`."
        )
    return bambi_terms(source) if is_bambi(source) else [term.name for term in common.terms.values()]


def _require_few(count: int) -> None:
    if not 1 <= count <= _MAX_TERMS:
        raise ValueError(f"`terms` must give 1 to {_MAX_TERMS} terms, not {count}.")


def _as_mapping(given: Any) -> Mapping[str, Any]:
    if isinstance(given, Mapping):
        return dict(zip(names("terms", list(given)), given.values(), strict=True))
    if not isinstance(given, Sequence | np.ndarray) or not all(isinstance(text, str) for text in given):
        raise TypeError(f"`terms` must be {_FORMS}, not {given!r}.")
    if len(set(given)) < len(given):
        raise ValueError(f"`terms` names a term twice: {quoted(given)}.")
    return {str(text): str(text) for text in given}


def _each_entry(whole: Reference, quantities: Quantities) -> dict[str, list[Reference]]:
    _require_few(len(whole.places))
    layout, found = quantities.layout(whole.name), {}
    numbered = all(list(axis) == list(map(str, range(len(axis)))) for axis in layout.labels)
    wanted = np.isin(layout.places.ravel(), whole.places)
    for labels, place, chosen in zip(product(*layout.labels), layout.places.ravel(), wanted, strict=True):
        text = f"{whole.name}[{', '.join(labels)}]" if labels else whole.name
        if chosen:
            found[text if numbered else ", ".join(labels)] = [Reference(whole.name, np.array([place]), text)]
    if len(found) < len(whole.places):
        raise ValueError(f"Some entries of {whole.name!r} have the same label. Give them labels that differ.")
    return found


def null_by_term(null: Mapping[str, float], named: Mapping[str, list[Reference]]) -> dict[str, float]:
    """Return the values of `null` by term. A key is a term, or the variable of some terms."""
    found = {}
    # A term's own value prevails over its variable's.
    for key in sorted(null, key=named.__contains__):
        owners = [name for name, own in named.items() if any(key in (one.name, one.text) for one in own)]
        for name in [key] if key in named else owners or [find_term("null", key, list(named))]:
            if key not in named and owners and not all(key in (one.name, one.text) for one in named[name]):
                raise ValueError(
                    f"`null` names {key!r}, which is only a part of the term {name!r}. A term has one null "
                    "value."
                )
            found[name] = null[key]
    return found


def resolve(
    named: Mapping[str, list[Reference]], quantities: Quantities, points: Array, null: Mapping[str, float]
) -> list[SelectableTerm]:
    """Trace the terms to free variables, and require that no two share an entry."""
    terms, owners = [], dict[tuple[str, int], str]()
    for name, references in named.items():
        entries: dict[str, Array] = {}
        for reference in references:
            variable, places = reference.name, reference.places
            if not quantities.is_free(variable):
                if null.get(name):
                    raise ValueError(
                        f"`null` gives {name!r} the value {null[name]:g}, but {reference.text!r} is "
                        "computed from other variables. Make a free variable the term."
                    )
                variable, places = _factor_of(SelectableTerm(name, {}), reference, quantities, points)
            entries[variable] = np.union1d(entries.get(variable, places), places)
        for entry in ((variable, place) for variable, places in entries.items() for place in places):
            if owners.setdefault(entry, name) != name:
                raise ValueError(
                    f"The terms {owners[entry]!r} and {name!r} share an entry of {entry[0]!r}. Give each "
                    "entry to one term."
                )
        terms.append(SelectableTerm(name, entries, null.get(name, 0.0)))
    return terms


def _factor_of(
    term: SelectableTerm, reference: Reference, quantities: Quantities, points: Array
) -> tuple[str, Array]:
    """Return the fewest entries of a free variable that zero a Deterministic's entries and nothing else."""
    space, graph = quantities.space, quantities.graph(reference.name)
    model = space.model
    others = [p for rv in model.basic_RVs for p in rv.owner.inputs] + list(model.potentials)
    used_elsewhere = set(ancestors(others, blockers=[model[reference.name], *model.basic_RVs]))
    behind = set(ancestors([graph], blockers=model.basic_RVs)) - used_elsewhere
    function = BatchFunction(graphs.on_constrained(model, lambda _: [graph]))
    values, found = space.constrain(points[:2]), []
    for variable in (v for v in space.variables if v.rv in behind and len(v.indices) <= _MAX_FACTOR):
        if len(places := _zeroing(function, space, values, variable, reference.places)):
            found.append((len(places), variable.transform is None, variable.name, places))
    if not found:
        raise term.refusal(
            f"{reference.text!r} is computed from other variables, and no entries of one of them make it "
            "zero and leave all else alone. Name the free variable that carries it, such as its scale."
        )
    # In tau * z, prefer the bounded tau. The z then stay group effects, which the batch integrator nests.
    return min(found, key=lambda option: option[:3])[2:]


def _zeroing(
    function: BatchFunction, space: Space, values: dict[str, Array], variable: Variable, target: Array
) -> Array:
    """Return the variable's entries that bear on some outputs alone, if at zero they make those zero."""

    def outputs(row: int, zeroed: Array) -> Array:
        inputs = {name: np.repeat(value[row : row + 1], len(zeroed), 0) for name, value in values.items()}
        inputs[variable.name] = np.where(zeroed.reshape(-1, *variable.shape), 0, inputs[variable.name])
        return flatten(function(*(inputs[v.name] for v in space.variables)))

    size = int(np.prod(variable.shape))
    none_then_each = np.eye(size + 1, size, -1, dtype=bool)  # row 0 zeroes no entry, and row k + 1 entry k
    found = [outputs(row, none_then_each) for row in range(2)]
    changed = np.any([~np.isclose(one[1:], one[0], rtol=1e-12, atol=0) for one in found], axis=0)
    usable = changed.any(axis=1) & ~np.delete(changed, target, axis=1).any(axis=1)
    vanish = all((outputs(row, usable[None])[0, target] == 0).all() for row in range(2))
    return np.flatnonzero(usable & vanish)
