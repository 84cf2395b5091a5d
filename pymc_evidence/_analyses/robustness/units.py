"""What is left out at a time: an observation, or a group of them. Either is a *unit*."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_evidence._core.arrays import Array
from pymc_evidence._core.compat import bambi_rows, is_bambi
from pymc_evidence._core.text import quoted
from pymc_evidence._model.observations.pointwise import ObservedTerms, PointwiseLikelihood
from pymc_evidence._model.priors.data_dependence import priors_from_response
from pymc_evidence._model.reading.data import current_values
from pymc_evidence._model.reading.fit import unwrap
from pymc_evidence._model.reading.formulas import default_formula

_SAME_VALUE = 1e-5  # relative, so that copies in single precision agree


class NoUnitsError(Exception):
    """Says why no observation can be left out."""


@dataclass(frozen=True)
class Units:
    """The units' labels, and for each model the unit of each term and of each observed value."""

    labels: pd.Index
    of_terms: list[Array]
    of_values: list[Array]

    def __len__(self) -> int:
        return len(self.labels)

    def summing_matrix(self, model: int) -> sparse.csr_array:
        """Return the (term, unit) matrix that adds up one model's terms."""
        units = self.of_terms[model]
        return sparse.csr_array(
            (np.ones(len(units)), (np.arange(len(units)), units)), (len(units), len(self))
        )

    def total(self, model: int, values: Array) -> Array:
        """Add up one number for each observed value of a model."""
        return np.bincount(self.of_values[model], values, len(self))


def find_units(
    likelihoods: Sequence[PointwiseLikelihood], names: Sequence[str], by: Any, is_transformed: bool = False
) -> Units:
    """Return the units that some models share, or raise `NoUnitsError`.

    If the user declared that a response `is_transformed`, one model has a monotone function of the other's.
    """
    for likelihood, name in zip(likelihoods, names, strict=True):
        if obstacle := likelihood.obstacle():
            raise NoUnitsError(f"The likelihood of {name} does not split into rows: {obstacle}.")
        if priors := priors_from_response(likelihood.source):
            raise NoUnitsError(
                f"In {name}, the prior of {quoted(priors)} was computed from the data, so it would keep "
                "what a row says even without that row. Give it fixed numbers, or use `default_model`."
            )
    orders = _common_order(likelihoods, is_transformed)
    terms = [_term_of_values(one.variables)[order] for one, order in zip(likelihoods, orders, strict=True)]
    # A row ends where it does in every model, so that of a multivariate likelihood stays whole.
    rows = np.cumsum(np.all([np.diff(own, prepend=-1) != 0 for own in terms], axis=0)) - 1
    count = rows[-1] + 1
    labelled = next((one for one in likelihoods if one.count == count), None)
    labels = pd.RangeIndex(count) if labelled is None else labelled.labels()
    if labelled is not None and labelled is not likelihoods[0]:
        labels = labels[terms[1][np.unique(rows, return_index=True)[1]]]
    if by is not None:
        groups, labels = _groups(by, likelihoods[0])
        if (groups[terms[0]] != groups[terms[0]][np.searchsorted(rows, rows)]).any():
            raise NoUnitsError("The groups of `by` cut across a joint density of one of the models.")
        rows = groups[terms[0]]
    if len(labels) < 2:
        raise NoUnitsError(
            f"The data form a single {'row' if by is None else 'group'}, which cannot be left out."
        )
    of_values = [rows[np.argsort(order)] for order in orders]
    of_terms = [
        own[np.unique(_term_of_values(one.variables), return_index=True)[1]]
        for one, own in zip(likelihoods, of_values, strict=True)
    ]
    return Units(labels, of_terms, of_values)


def _term_of_values(variables: list[ObservedTerms]) -> Array:
    sizes = [np.full(one.count, one.response.size // max(one.count, 1)) for one in variables]
    return np.repeat(np.arange(sum(one.count for one in variables)), np.concatenate(sizes))


def _common_order(likelihoods: Sequence[PointwiseLikelihood], is_transformed: bool) -> list[Array]:
    """Return the order that puts each model's values as the first model has them."""
    names = [one.rv.name for one in likelihoods[0].variables]
    first, orders = np.concatenate([one.response for one in likelihoods[0].variables]), []
    for likelihood in likelihoods:
        sizes = {one.rv.name: one.response.size for one in likelihood.variables}
        values = np.concatenate([one.response for one in likelihood.variables])
        places = dict(
            zip(sizes, np.split(np.arange(len(values)), np.cumsum([*sizes.values()])[:-1]), strict=True)
        )
        orders.append(
            np.concatenate([places[name] for name in (names if set(names) == set(sizes) else sizes)])
        )
        if len(values) != len(first) or not _are_same_rows(values[orders[-1]], first, is_transformed):
            raise NoUnitsError(
                "The two models do not hold the same observed values in the same order, so their rows "
                "cannot be matched. Build both from the same rows, and transform a response inside the "
                "model."
            )
    return orders


def _are_same_rows(values: Array, others: Array, is_transformed: bool) -> bool:
    if not is_transformed:
        return np.allclose(values, others, _SAME_VALUE, 0, equal_nan=True)
    steps = np.diff(values[others.argsort()].astype(float))
    return bool((steps >= 0).all() or (steps <= 0).all())


def _groups(by: Any, likelihood: PointwiseLikelihood) -> tuple[Array, pd.Index]:
    """Return the group of each term, and the groups' labels in the order of their first rows."""
    name = by if isinstance(by, str) else getattr(by, "name", None)
    values = _by_name(by, likelihood) if isinstance(by, str) else _by_values(by, likelihood)
    codes, labels = pd.factorize(values)
    if missing := int((codes < 0).sum()):
        raise ValueError(f"`by` has {missing} missing values. Give every observation a group.")
    return codes, pd.Index(labels, name=name)


def _by_name(name: str, likelihood: PointwiseLikelihood) -> Array:
    """Look up a column of a formula's data, a dimension of the observed variables, or a `pm.Data`."""
    source, model = likelihood.source, unwrap(likelihood.source)
    formula = default_formula(source)
    frame = bambi_rows(source) if is_bambi(source) else formula.common.data if formula else pd.DataFrame()
    if name in frame.columns:
        return _by_values(frame[name].to_numpy(), likelihood)
    dims = [dim for dim in model.coords if all(dim in likelihood.dims(one) for one in likelihood.variables)]
    if name in dims:
        labels = pd.Index(model.coords[name] or range(int(model.dim_lengths[name].eval()))).to_numpy()
        places = [
            np.indices(one.shape)[likelihood.dims(one).index(name)].ravel() for one in likelihood.variables
        ]
        return labels[np.concatenate(places)]
    containers = [] if len(frame) else [variable.name for variable in model.data_vars]
    if name in containers:
        return _by_values(current_values([model[name]])[0], likelihood)
    known = list(frame.columns) if len(frame) else [*dims, *containers]
    raise ValueError(
        f"`by` names {name!r}, and the names that label the model's observations are {quoted(known)}. Pass "
        "the groups themselves, one for each observation, as in by=data[column]."
    )


def _by_values(given: Any, likelihood: PointwiseLikelihood) -> Array:
    """Return a label for each term, from one for each term or for each row that the variables share."""
    rows = likelihood.row_labels
    if (
        isinstance(given, pd.Series)
        and rows is not None
        and given.index.is_unique
        and rows.isin(given.index).all()
    ):
        given = given.loc[rows]
    values, variables = np.asarray(given), likelihood.variables
    if values.size == likelihood.count and (values.ndim == 1 or values.shape == variables[0].shape):
        return values.ravel()
    if values.ndim == 1 and len(variables) == 1:
        places = likelihood.places_among_missing(variables[0])
        if places is not None and len(values) > places[-1]:
            return values[places]
    if values.ndim == 1 and all(one.shape[:1] == values.shape for one in variables):
        return np.concatenate([values.repeat(one.count // len(values)) for one in variables])
    raise ValueError(
        f"`by` must be a name, or hold one group for each of the {likelihood.count} observations; it has the "
        f"shape {values.shape}."
    )
