"""The terms of a model's likelihood, sorted by whether they declare their data."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

from pytensor.graph.traversal import graph_inputs
from pytensor.tensor import TensorVariable

from pymc_evidence._core.arrays import Array
from pymc_evidence._core.types import GraphVariable, ModelLike
from pymc_evidence._model.evaluation.function import Graph
from pymc_evidence._model.evaluation.members import evaluate_for_members
from pymc_evidence._model.observations.arrays import Arrays, arrays_read, is_blank, is_informative
from pymc_evidence._model.observations.point_masses import has_own_logp
from pymc_evidence._model.reading import graphs
from pymc_evidence._model.reading.data import current_values
from pymc_evidence._model.reading.fit import unwrap
from pymc_evidence._model.reading.formulas import default_formula
from pymc_evidence._model.reading.space import Space


class LikelihoodTerm(NamedTuple):
    """A term of the likelihood, as a graph of the parameters."""

    variable: GraphVariable  # the observed variable or the potential
    graph: Graph
    arrays: Arrays


@dataclass(frozen=True)
class DataSets:
    """Data sets of the same shapes, with a table for each container that they fill.

    Without tables it stands for the model's present data.
    """

    tables: Mapping[GraphVariable, Array]
    count: int = 1

    def evaluate(self, variables: Sequence[GraphVariable]) -> list[Array]:
        """Return the values of graphs that depend on the data alone, with a first axis of data sets."""
        return evaluate_for_members(variables, self.tables, self.count)

    def rows(self, columns: Sequence[Sequence[GraphVariable]]) -> list[tuple]:
        """Turn some columns, each with an entry for each data set, into a tuple for each data set."""
        return list(zip(*columns, strict=True)) if columns else [()] * self.count


class Likelihood:
    """Holds the `observed` variables, the `dummies` that observe only zeros or ones, and the `potentials`.

    `filled` are the containers that data sets will fill, whose present values say nothing.
    """

    def __init__(
        self,
        source: ModelLike,
        prior_potentials: Sequence[str] | None = None,
        filled: Collection[GraphVariable] = (),
    ) -> None:
        self.source, self.model = source, unwrap(source)
        self.vouched = prior_potentials is not None
        self.values = {rv: self._plain(self.model.rvs_to_values[rv]) for rv in self.model.observed_RVs}
        self.dummies = [rv for rv in self.values if self._is_dummy(rv, filled)]
        self.observed = [rv for rv in self.values if rv not in self.dummies]
        self.potentials = [p for p in self.model.potentials if p.name not in (prior_potentials or ())]

    def _plain(self, value: GraphVariable) -> GraphVariable:
        """Return an observed value without the Ops of `pymc.dims`."""
        if not hasattr(value.type, "dims"):
            return value
        return graphs.cached(self.model, ("value", value), partial(graphs.make_graph, [], [value])).outputs[0]

    def term(self, variable: GraphVariable) -> LikelihoodTerm:
        """Return the term of an observed variable or a potential."""
        graph = graphs.term_graph(self.model, variable)
        return LikelihoodTerm(variable, graph, arrays_read(graph.outputs[0], graph.inputs))

    def is_custom(self, rv: TensorVariable) -> bool:
        """Tell whether an observed variable's `logp` is the user's own."""
        return has_own_logp(rv, self.model.basic_RVs)

    def _is_dummy(self, rv: TensorVariable, filled: Collection[GraphVariable]) -> bool:
        """Tell whether a variable observes only zeros or ones, as a way to add a term of other data."""
        value = self.values[rv]
        if default_formula(self.model):
            return False
        if any(root in filled for root in graph_inputs([value])) or not is_blank(current_values([value])[0]):
            return False
        term = self.term(rv)
        will_have_data = any(root in filled for root in graph_inputs(term.arrays.responses))
        has_data = any(map(is_informative, current_values(term.arrays.responses)))
        return will_have_data or has_data or term.graph.has_black_box or self.is_custom(rv)

    @cached_property
    def undeclared_terms(self) -> list[LikelihoodTerm]:
        """The terms that do not say which values they are a density of."""
        return [self.term(variable) for variable in (*self.dummies, *self.potentials)]

    def observed_values(self, data: DataSets) -> list[Array]:
        """Return the values of the observed variables, without those of the dummies."""
        return data.evaluate([self.values[rv] for rv in self.observed])

    def penalties(self, space: Space) -> list[str]:
        """Name the potentials that depend on parameters and on no data, beside another term that has data."""
        terms = [] if self.vouched else self.undeclared_terms[len(self.dummies) :]
        without = [term for term in terms if not term.graph.has_black_box and not _reads_data(term, space)]
        has_others = self.values or len(without) < len(terms)
        return [term.variable.name for term in without if term.arrays.parameters] if has_others else []


def _reads_data(term: LikelihoodTerm, space: Space) -> bool:
    """Tell whether a term reads an array of observations, and not only a penalty's weights or its matrix."""
    pairs = zip(term.graph.inputs, space.variables, strict=True)
    lengths = {n for value, variable in pairs if value in term.arrays.parameters for n in variable.shape}
    arrays = filter(is_informative, current_values(term.arrays.all))
    return any(max(values.shape) not in lengths for values in arrays)
