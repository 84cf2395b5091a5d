"""Make the record of a model's observations, for its own data or for many data sets at once."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor import TensorVariable

from pymc_evidence._core.arrays import Array
from pymc_evidence._core.compat import is_bambi
from pymc_evidence._core.observations import (
    Observations,
    Observed,
    digests,
    fingerprints,
    hashes,
    single_precision,
    total_hashes,
)
from pymc_evidence._model.observations.likelihood import DataSets, Likelihood
from pymc_evidence._model.observations.order import could_be_another, pairings, with_pooled
from pymc_evidence._model.observations.point_masses import point_masses
from pymc_evidence._model.observations.potentials import record_potential
from pymc_evidence._model.observations.transformations import (
    Transformation,
    is_monotone,
    is_undefined_in_formula,
    transformation_in_formula,
    transformation_in_graph,
)
from pymc_evidence._model.reading import graphs
from pymc_evidence._model.reading.formulas import default_formula
from pymc_evidence._model.reading.space import flatten

Atoms = Mapping[str, Any]  # the point masses of the custom likelihoods, as `Normalisation` gives them
Columns = dict[str, Sequence[Any]]  # fields of the record, each with an entry for each data set


class _Values(NamedTuple):
    """One observed variable, with a row for each data set."""

    rv: TensorVariable
    observed: Array
    response: Array
    log_jacobian: Array  # of each value
    point_masses: Array | None


def records(likelihood: Likelihood, data: DataSets, atoms: Atoms) -> list[Observations]:
    """Return the record of each data set."""
    columns: Columns = {
        name: [default] * data.count for name, default in Observations._field_defaults.items()
    }
    columns["vouched"] = [likelihood.vouched] * data.count
    terms = data.rows([record_potential(likelihood, term, data) for term in likelihood.undeclared_terms])
    # A term that is zero is as good as absent.
    columns["potentials"] = [tuple(term for term in own if term.constant != 0) for own in terms]
    if likelihood.values:
        columns["fingerprint"] = fingerprints(flatten(data.evaluate(list(likelihood.values.values()))))
    if likelihood.observed:
        read = [_read(likelihood, rv, data, atoms) for rv in likelihood.observed]
        columns["variables"] = data.rows(_variables(likelihood, read, data))
        columns |= _pooled(read) | _measure(likelihood, read)
    if (formula := default_formula(likelihood.model)) and formula.trials:
        successes, trials = data.evaluate([*likelihood.values.values(), likelihood.model[formula.trials]])[
            -2:
        ]
        # Cantor's pairing makes one number of the two.
        columns["trials"] = hashes(np.sort((trials + successes) * (trials + successes + 1.0) / 2 + successes))
    return [Observations(*row) for row in zip(*columns.values(), strict=True)]


def responses(likelihood: Likelihood, atoms: Atoms) -> list[tuple[Array, Array]]:
    """Return each observed variable's values before any transformation, and the log Jacobian of each."""
    read = (_read(likelihood, rv, DataSets({}), atoms) for rv in likelihood.observed)
    return [(values.response[0], values.log_jacobian[0]) for values in read]


def outside_domain(likelihood: Likelihood, data: DataSets) -> Array:
    """Mark the data sets whose response has values that a transformation cannot take, as 0 under a log.

    A model of the transformed response cannot produce them.
    """
    if is_bambi(likelihood.source):
        return np.array([is_undefined_in_formula(likelihood.source)])
    found = np.zeros(data.count, bool)
    for rv in likelihood.observed:
        if transformation := _in_graph(likelihood, rv):
            tables = data.evaluate([transformation.response, likelihood.values[rv]])
            response, observed = (flatten([table]) for table in tables)
            found |= np.isfinite(response).all(axis=1) & ~np.isfinite(observed).all(axis=1)
    return found


def _in_graph(likelihood: Likelihood, rv: TensorVariable) -> Transformation | None:
    build = partial(transformation_in_graph, likelihood.values[rv])
    return graphs.cached(likelihood.model, ("transformation", rv), build)


def _read(likelihood: Likelihood, rv: TensorVariable, data: DataSets, atoms: Atoms) -> _Values:
    """Evaluate an observed variable, and undo any transformation of it."""
    value = likelihood.values[rv]
    (table,) = data.evaluate([value])
    observed, masses = flatten([table]), _point_masses(likelihood, rv, table, data, atoms)
    if is_bambi(likelihood.source):
        parts = [part[None] for part in transformation_in_formula(likelihood.source, observed[0]) or ()]
    else:
        parts = data.evaluate(_in_graph(likelihood, rv) or ())
    if not parts or any(part.size != observed.size for part in parts):
        return _Values(rv, observed, observed, np.broadcast_to(0.0, observed.shape), masses)

    response, derivative = (flatten([part]) for part in parts)
    if masses is not None:  # a probability is the same on any scale
        derivative = np.where(masses, np.sign(derivative), derivative)
    monotone = is_monotone(derivative)[:, None]
    log_jacobian = np.log(np.abs(np.where(monotone, derivative, 1.0)))
    return _Values(rv, observed, np.where(monotone, response, observed), log_jacobian, masses)


def _point_masses(
    likelihood: Likelihood, rv: TensorVariable, table: Array, data: DataSets, atoms: Atoms
) -> Array | None:
    """Mark the values that have a probability; None if that is not known."""
    build = partial(point_masses, rv, likelihood.values[rv], likelihood.model.basic_RVs)
    found = graphs.cached(likelihood.model, ("point masses", rv), build)
    if (found := atoms.get(rv.name) if found is None else found) is None:
        return None
    if isinstance(found, tuple):
        found = np.isin(table, found)
    elif not isinstance(found, bool):
        (found,) = data.evaluate([found])
    return np.broadcast_to(found, table.shape).reshape(data.count, table[0].size)


def _pooled(read: list[_Values]) -> Columns:
    """Return the digests of all the variables together."""
    observed = flatten([values.observed for values in read])
    columns: Columns = {"values": digests(observed), "total": total_hashes(observed.sum(axis=1))}
    if any(values.response is not values.observed for values in read):
        responses = flatten([values.response for values in read])
        pairs = zip(digests(responses), (responses != observed).any(axis=1), strict=True)
        columns["response"] = [digest if differs else None for digest, differs in pairs]
    return columns


def _measure(likelihood: Likelihood, read: list[_Values]) -> Columns:
    """Return what is known of the dominating measure."""
    columns: Columns = {}
    if not any(likelihood.is_custom(values.rv) for values in read):
        discrete = [values.observed for values in read if not values.rv.type.dtype.startswith("float")]
        columns["discrete"] = [sum(table.shape[1] for table in discrete)] * len(read[0].observed)
    masks = [values.point_masses for values in read if values.point_masses is not None]
    if len(masks) == len(read):
        mask = np.concatenate(masks, axis=1)
        columns["point_masses"] = mask.sum(axis=1).tolist()
        if mask.any() and not mask.all():
            observed = flatten([values.observed for values in read])
            columns["at_point_masses"] = fingerprints(np.where(mask, observed, np.inf))
    return columns


def _variables(likelihood: Likelihood, read: list[_Values], data: DataSets) -> list[list[Observed]]:
    """Return each observed variable's part of each record."""
    found = []
    for values in read:
        rows = zip(digests(values.observed), values.log_jacobian.sum(axis=1).tolist(), strict=True)
        found.append([Observed(values.rv.name, *row) for row in rows])
    if not any(could_be_another(values.observed, has_covariates=True).any() for values in read):
        return found

    paired = [pairings(values.observed, _covariates(likelihood, values.rv, data)) for values in read]
    for own, values, pairs in zip(found, read, with_pooled(paired), strict=True):
        ambiguous = np.flatnonzero(could_be_another(values.observed, has_covariates=bool(pairs.any())))
        orders = hashes(single_precision(values.observed[ambiguous]))
        for row, order, hashed in zip(ambiguous, orders, pairs[ambiguous].tolist(), strict=True):
            own[row] = own[row]._replace(order=order, pairings=tuple(filter(None, hashed)))
    return found


def _covariates(likelihood: Likelihood, rv: TensorVariable, data: DataSets) -> list[Array]:
    """Return the arrays that a variable's term reads, other than its own values."""
    own = set(graph_inputs([likelihood.values[rv]]))
    return data.evaluate([v for v in likelihood.term(rv).arrays.all if own.isdisjoint(graph_inputs([v]))])
