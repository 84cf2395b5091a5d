"""A likelihood as a sum of terms, one for each observation.

Leaving out a term leaves out its value if the observations are independent given the parameters. That fails
where one term reads another's value, as in an autoregression that is written with lagged data.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.tensor import TensorType

from pymc_evidence._core.arrays import Array
from pymc_evidence._core.compat import RV, bambi_rows, is_bambi
from pymc_evidence._core.text import quoted
from pymc_evidence._core.types import GraphVariable, ModelLike
from pymc_evidence._model.evaluation.function import BatchFunction, Graph
from pymc_evidence._model.observations.likelihood import Likelihood
from pymc_evidence._model.observations.reader import Atoms, responses
from pymc_evidence._model.priors.prior import Prior
from pymc_evidence._model.reading import graphs
from pymc_evidence._model.reading.data import current_values
from pymc_evidence._model.reading.distributions import is_a, read_by_value
from pymc_evidence._model.reading.formulas import default_formula
from pymc_evidence._model.reading.space import flatten

_MAX_LAG = 12  # a year of months
# Two series do not agree by chance if they change so often, or have so many values that are not whole.
_MIN_CHANGES, _MIN_FRACTIONS = 16, 5


@dataclass(frozen=True)
class ObservedTerms:
    """One observed variable, whose log likelihood is an array of some `shape`."""

    rv: GraphVariable
    shape: tuple[int, ...]
    response: Array  # flat, with several values for each term of a multivariate distribution
    log_jacobian: Array  # of each value, where the model transforms the response

    @property
    def count(self) -> int:
        """The number of terms."""
        return int(np.prod(self.shape))


class PointwiseLikelihood:
    """Evaluates the terms of the observed variables, and those of any potentials.

    `at` is a posterior draw.
    """

    def __init__(self, source: ModelLike, prior: Prior, atoms: Atoms, at: Array) -> None:
        self.source, self._space, self._at, self._atoms = source, prior.space, at[None], atoms
        self._guards = prior.guards
        self._likelihood = Likelihood(source, [potential.name for potential in prior.potentials])
        model, key = prior.model, ("pointwise", *(p.name for p in self._likelihood.potentials))
        self._function = BatchFunction(graphs.cached(model, key, partial(_terms_graph, self._likelihood)))
        self._shapes = [term.shape[1:] for term in self._terms(self._at)]

    def _terms(self, x: Array) -> list[Array]:
        return self._function(*self._space.split(x), rows=len(x))

    @property
    def count(self) -> int:
        """The number of terms."""
        return sum(int(np.prod(shape)) for shape in self._shapes)

    def __call__(self, x: Array) -> Array:
        """Return the terms at some points, as (point, term)."""
        return flatten([np.zeros((len(x), 0)), *self._terms(x)])

    @cached_property
    def variables(self) -> list[ObservedTerms]:
        """The observed variables, in the order of their terms."""
        found = zip(
            self._likelihood.observed, self._shapes, responses(self._likelihood, self._atoms), strict=False
        )
        return [ObservedTerms(rv, shape, *response) for rv, shape, response in found]

    def obstacle(self) -> str | None:
        """Say why the likelihood does not split into observations, if it does not."""
        if undeclared := [term.variable.name for term in self._likelihood.undeclared_terms]:
            return (
                f"{quoted(undeclared)} does not say which observations it is a density of. Write it as a "
                "`pm.CustomDist` with `observed=`"
            )
        observed = self._likelihood.observed
        for variable in self.variables:
            rv = variable.rv
            others = [v for v in self._space.model.basic_RVs if v is not rv]
            if children := [v.name for v in others if rv in read_by_value([v])]:
                return f"{quoted(children)} depends on the observed values of {rv.name!r}"
            if variable.response.size % max(variable.count, 1):
                return f"the logp of {rv.name!r} does not have one term for each observation"
            if any(_repeats(array, variable.response) for array in self._covariates(rv)):
                return f"the distribution of {rv.name!r} reads its own observed values, as a time series does"
            if rv in self._guards and _arrays_in([self._guards[rv]], self._space.model):
                return (
                    f"every row of {rv.name!r} restricts the prior, to where that row's parameters are valid"
                )
        if self.count < 2:
            return f"{quoted(rv.name for rv in observed)} has one joint density"
        return None

    def _covariates(self, rv: GraphVariable) -> list[Array]:
        """Return the arrays that a variable's parameters are computed from."""
        # The bounds of censoring may be the observed values themselves.
        return _arrays_in(
            rv.owner.inputs[:1] if is_a(rv, RV.Censored) else rv.owner.inputs, self._space.model
        )

    def labels(self) -> pd.Index:
        """Name each term: by its row of the data frame, or else by its coordinates."""
        if (rows := self.row_labels) is not None and len(rows) == self.count:
            return rows
        if len(self.variables) == 1 and len(axes := self._axes(self.variables[0])) == 1:
            return axes[0]
        return pd.Index(
            [
                f"{one.rv.name}[{', '.join(map(str, at))}]" if at else one.rv.name
                for one in self.variables
                for at in product(*self._axes(one))
            ]
        )

    @property
    def row_labels(self) -> pd.Index | None:
        """The index of the data frame of a model that has a formula."""
        if is_bambi(self.source):
            return bambi_rows(self.source).index
        return formula.row_labels if (formula := default_formula(self.source)) else None

    def dims(self, variable: ObservedTerms) -> list[str | None]:
        """Name the axes of a variable's terms."""
        named: Any = self._space.model.named_vars_to_dims.get(variable.rv.name) or ()
        return [*named, *[None] * len(variable.shape)][: len(variable.shape)]

    def _axes(self, variable: ObservedTerms) -> list[pd.Index]:
        model, name = self._space.model, variable.rv.name
        if (places := self.places_among_missing(variable)) is not None:
            dims = model.named_vars_to_dims.get(name.removesuffix("_observed")) or [None]
            labels = model.coords.get(dims[0]) if len(dims) == 1 else None
            return [pd.Index(labels, tupleize_cols=False)[places] if labels else pd.Index(places)]
        return [
            pd.Index(model.coords.get(dim) or range(length), name=dim, tupleize_cols=False)
            for dim, length in zip(self.dims(variable), variable.shape, strict=True)
        ]

    def places_among_missing(self, variable: ObservedTerms) -> Array | None:
        """Return where the values stand in the user's array, if PyMC imputes others of it."""
        model, name = self._space.model, variable.rv.name.removesuffix("_observed")
        if name == variable.rv.name or f"{name}_unobserved" not in model.named_vars:
            return None
        # The observed entries are those that do not move with the parameters.
        joined = BatchFunction(graphs.on_values(model, [model[name]]))
        here, there = flatten(joined(*self._space.split(np.r_[self._at, self._at + 1])))
        places = np.flatnonzero(here == there)
        return places if len(places) == variable.count else None


def _terms_graph(likelihood: Likelihood) -> Graph:
    model = likelihood.model
    terms = dict(zip([*model.basic_RVs, *model.potentials], graphs.logp_terms(model), strict=True))
    wanted = [terms[v] for v in (*likelihood.observed, *likelihood.dummies, *likelihood.potentials)]
    return graphs.make_graph(graphs.value_variables(model), wanted, stabilise=bool(wanted))


def _arrays_in(outputs: list[GraphVariable], model: pm.Model) -> list[Array]:
    """Return the data that some graphs read, other than through the model's variables."""
    roots = [
        v for v in read_by_value(outputs, model.basic_RVs) if v.owner is None and type(v.type) is TensorType
    ]
    return [values for values in current_values(roots) if values.size > 1 and np.ptp(values.astype(float))]


def _repeats(array: Array, response: Array) -> bool:
    """Tell whether an array, or a column of it, holds the response, as it is or shifted by some rows."""
    columns = [array.ravel(), *(array.T if array.ndim == 2 and array.shape[1] <= len(array) else [])]
    for column in (column for column in columns if abs(len(column) - len(response)) <= _MAX_LAG):
        for lag in range(-_MAX_LAG, _MAX_LAG + 1):
            first, second = column[max(lag, 0) :], response[max(-lag, 0) :]
            first, second = first[: len(second)], second[: len(first)]
            if np.array_equal(first, second):
                are_fractions = len(np.unique(first[first % 1 != 0])) >= _MIN_FRACTIONS
                if are_fractions or np.count_nonzero(first[1:] != first[:-1]) >= _MIN_CHANGES:
                    return True
    return False
