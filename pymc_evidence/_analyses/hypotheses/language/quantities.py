"""The quantities that a model offers to hypotheses, and their values at points."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph import graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_evidence._analyses.hypotheses.language.formulas import LinearPredictor
from pymc_evidence._analyses.hypotheses.language.hypothesis import Constraint, Hypothesis, Step, Values
from pymc_evidence._analyses.hypotheses.language.invariance import is_invariant
from pymc_evidence._analyses.hypotheses.language.means import MEAN, read_mean
from pymc_evidence._analyses.hypotheses.language.names import AxisLabels, Names, Reference
from pymc_evidence._analyses.hypotheses.language.parser import parse
from pymc_evidence._core.arrays import Array
from pymc_evidence._core.compat import bambi_centring, bambi_reference_levels, is_bambi
from pymc_evidence._core.text import quoted
from pymc_evidence._model.evaluation.function import BatchFunction
from pymc_evidence._model.reading import graphs
from pymc_evidence._model.reading.distributions import depends_on, has_steps
from pymc_evidence._model.reading.draws import in_model_order, posterior_group
from pymc_evidence._model.reading.formulas import common_terms
from pymc_evidence._model.reading.space import Space, Variable, flatten
from pymc_evidence._pipeline.problem import Problem

Reader = Callable[[Array], Values]
# The work grows with the cube of the number of independent entries, and with the number of all.
_MAX_INDEPENDENT, _MAX_ENTRIES = 1000, 20_000
_PROBES, _INVARIANCE_PROBES = 256, 64


class Quantities:
    """A model's free variables and Deterministics, as its fit reports them."""

    def __init__(self, problem: Problem) -> None:
        self.space, source, model = problem.space, problem.source, problem.space.model
        self._points = problem.prior.starts(np.empty((0, self.space.dim)), problem.rng)[:_PROBES]
        self._fit = xr.Dataset() if problem.idata is None else posterior_group(problem.idata)
        self._omitted = bambi_reference_levels(source) if is_bambi(source) else {}
        self._graphs = {v.name: graphs.as_tensor(v) for v in [*model.free_RVs, *model.deterministics]}
        self._free = {rv.name for rv in model.free_RVs}
        for intercept, slopes, means in bambi_centring(source) if is_bambi(source) else []:
            if all(name in self._graphs for name in [intercept, *slopes]):
                level = self._graphs[intercept]
                rows = [self._graphs[name].reshape((-1, *level.shape)) for name in slopes]
                self._graphs[intercept] = level - pt.tensordot(means, pt.concatenate(rows), 1)
                self._free.discard(intercept)
        self.layout = cache(self._layout)
        self._layouts = {name: partial(self.layout, name) for name in self._graphs}
        self.names = Names(self._layouts, [rv.name for rv in model.observed_RVs], self._read_mean)
        common = common_terms(source)
        self.predictor = LinearPredictor(source, common, self._graphs, self.layout) if common else None
        self._improper = [v for v in self.space.variables if v.rv in problem.prior.improper]
        self._notes: dict[str, tuple[str, ...]] = {}  # on each quantity that was declared here

    def _read_mean(self, text: str, start: int) -> Reference | None:
        if not (opening := MEAN.match(text, start)) or self.predictor is None:
            return None
        mean = read_mean(text, opening.end(), self.predictor.margins)
        if (name := text[start : mean.end]) not in self._graphs:
            self._graphs[name], self._layouts[name] = self.predictor.mean(mean), partial(self.layout, name)
            self._notes[name] = self.predictor.margins.notes_on_empty_cells(list(mean.cell))
        return Reference(name, np.zeros(1, int), name)

    def notes(self, constraints: Sequence[Constraint]) -> tuple[str, ...]:
        """Say what a reader should know of the quantities in some constraints."""
        names = dict.fromkeys(reference.name for reference in _references(constraints))
        return tuple(dict.fromkeys(note for name in names for note in self._notes_on(name)))

    def _notes_on(self, name: str) -> tuple[str, ...]:
        return self._notes.get(name) or (self.predictor.notes_on(name) if self.predictor else ())

    def is_free(self, name: str) -> bool:
        """Tell whether a quantity is a free variable as it stands."""
        return name in self._free

    def graph(self, name: str) -> TensorVariable:
        """Return a quantity in terms of the model's random variables."""
        return self._graphs[name]

    def declare(self, name: str, graph: TensorVariable) -> str:
        """Add a quantity that no text can name, and return the name that references to it are to have."""
        while name in self._graphs:
            name += "'"
        self._graphs[name] = graph
        return name

    def dims(self, name: str) -> list[Hashable]:
        """Name a quantity's dimensions, in the order of its labels."""
        if name in self._fit.data_vars:
            return [dim for dim in self._fit[name].dims if dim not in ("chain", "draw")]
        return list(self.space.model.named_vars_to_dims.get(name, ()))

    def reference(self, text: str) -> Reference:
        """Read a text that is one name, with or without labels."""
        found = self.names.read(text := text.strip(), 0)
        if found is None or found.text != text:
            raise self.names.unknown(text)
        return found

    def _layout(self, name: str) -> AxisLabels:
        model = self.space.model
        function = BatchFunction(graphs.on_values(model, [self._graphs[name]]))
        shape = function(*self.space.split(self._points[:2]))[0].shape[1:]
        dims = model.named_vars_to_dims.get(name) or [None] * len(shape)
        labels = [model.coords.get(dim) or range(size) for dim, size in zip(dims, shape, strict=True)]
        places = np.arange(np.prod(shape, dtype=int)).reshape(shape)
        if name in self._fit.data_vars:
            labels, places = _as_printed(self._fit, name, model, labels, places)
        return AxisLabels([list(map(str, axis)) for axis in labels], places, self._omitted.get(name, ()))

    def behind(self, constraints: Sequence[Constraint], direct: bool = False) -> list[Variable]:
        """Return the free variables that some constraints use, with their ancestors unless `direct`."""
        model, used = self.space.model, [self._graphs[r.name] for r in _references(constraints)]
        reached = set(ancestors(used, blockers=model.basic_RVs if direct else model.observed_RVs))
        return [v for v in self.space.variables if v.rv in reached]

    def reader(self, constraints: Sequence[Constraint], space: Space) -> Reader:
        """Return the function from points of a space to the quantities that some constraints use."""
        references = _references(constraints)
        function = BatchFunction(graphs.on_values(space.model, self._entries(references), space.key))
        return lambda x: _by_text(references, function(*space.split(x)))

    def reader_of_draws(self, constraints: Sequence[Constraint], space: Space) -> Callable[..., Values]:
        """Return such a function of the variables' own values, which may lie on a boundary."""
        references = _references(constraints)
        graph = graphs.on_constrained(space.model, lambda _: self._entries(references), space.key)
        function = BatchFunction(graph)
        return lambda *values: _by_text(references, function(*values))

    def _entries(self, references: list[Reference]) -> list[TensorVariable]:
        return [self._graphs[reference.name].ravel()[reference.places] for reference in references]

    def hypothesis(self, text: str) -> Hypothesis:
        """Parse a hypothesis."""
        return self.joined(text, parse(text, self.names))

    def joined(self, text: str, constraints: list[Constraint]) -> Hypothesis:
        """Join some constraints, and sort their equalities by whether they hold on a set with volume."""
        equalities, conditions = [], []
        self._require_small(text, constraints)
        for constraint in constraints:
            if not self.behind([constraint], direct=True):
                raise ValueError(
                    f"'{constraint}' depends on no free variable, so it is always true or impossible."
                )
            constraint = self._without_improper(constraint)
            used = [self._graphs[reference.name] for reference in constraint.references]
            constraint = replace(constraint, stepped=has_steps(used, self.space.model.free_RVs))
            if constraint.relation != "=" or self._has_volume(constraint):
                conditions.append(constraint)
            else:
                equalities.append(constraint)
        return Hypothesis(tuple(equalities), tuple(conditions))

    def _without_improper(self, constraint: Constraint) -> Constraint:
        """Fix the improper variables of a constraint that does not depend on them; see `invariance`."""
        used = {v.rv for v in self.behind([constraint], direct=True)}
        improper = [v for v in self._improper if v.rv in used]
        proper = used - {v.rv for v in improper}
        if not (improper and proper) or any(depends_on(rv, [v.rv for v in self._improper]) for rv in proper):
            return constraint
        read, precision = self.reader([constraint], self.space), self.space.precision
        if not is_invariant(constraint, read, self._points[:_INVARIANCE_PROBES], improper, precision):
            return constraint
        origin = self.space.constrain(np.zeros((1, self.space.dim)))
        values = {v.rv: pt.constant(origin[v.name][0], dtype=v.rv.dtype) for v in improper}

        def fixed(step: Step) -> Step:
            if not isinstance(step, Reference):
                return step
            if (name := f"{step.name}, with {quoted(v.name for v in improper)} fixed") not in self._graphs:
                self._graphs[name] = graph_replace(self._graphs[step.name], values, strict=False)
                self._notes[name] = self._notes_on(step.name)
            return Reference(name, step.places, f"{step.text} ")

        above, below = (
            replace(side, steps=tuple(map(fixed, side.steps)))
            for side in (constraint.above, constraint.below)
        )
        return replace(constraint, above=above, below=below)

    def _require_small(self, text: str, constraints: list[Constraint]) -> None:
        entries = sum(constraint.size for constraint in constraints)
        parameters = sum(len(v.indices) for v in self.behind(constraints, direct=True))
        if entries > (most := _MAX_ENTRIES if parameters <= _MAX_INDEPENDENT else _MAX_INDEPENDENT):
            raise ValueError(
                f"{text[:80]!r} compares {entries} entries, and at most {most} can be. State it of a scale "
                "or a summary that they share, or fit the restricted model and use `bayes_factor`."
            )

    def _has_volume(self, equality: Constraint) -> bool:
        """Tell whether an equality has a probability, as those of whole numbers and of a spike do."""
        if not equality.stepped:
            return False
        whole = all(not self._graphs[r.name].dtype.startswith("float") for r in equality.references)
        if whole or all(v.discrete for v in self.behind([equality], direct=True)):
            return True
        # An indicator may be off too seldom for any of the points to show it.
        switched_off = self._points * np.concatenate(
            [[not v.discrete] * len(v.indices) for v in self.space.variables]
        )
        ties = (
            equality.gaps(self.reader([equality], self.space)(np.r_[self._points, switched_off])) == 0
        ).any(axis=0)
        if ties.any() and not ties.all():
            raise ValueError(
                f"Some entries of '{equality}' hold with a probability, and others have a density. State the "
                "two kinds apart, joined by &."
            )
        return bool(ties.all())


def _references(constraints: Sequence[Constraint]) -> list[Reference]:
    return list({reference.text: reference for c in constraints for reference in c.references}.values())


def _by_text(references: list[Reference], found: list[Array]) -> Values:
    return {reference.text: flatten([v]) for reference, v in zip(references, found, strict=True)}


def _as_printed(
    fit: xr.Dataset, name: str, model: pm.Model, labels: list[Any], places: Array
) -> tuple[list[Any], Array]:
    """Put the model's labels and places in the order that the fit has, which is what a summary prints."""
    dims = [dim for dim in fit[name].dims if dim not in ("chain", "draw")]
    shape = [fit.sizes[dim] for dim in dims]
    if len(set(dims)) < len(dims) or sorted(shape) != sorted(places.shape):
        return labels, places
    indexes = {dim: fit.indexes[dim] for dim in dims if dim in fit.indexes}
    numbered = xr.DataArray(np.arange(places.size).reshape(shape), dims=dims, name=name).assign_coords(
        {dim: index.to_numpy() for dim, index in indexes.items()}
    )
    if (order := in_model_order(numbered, model)).shape != places.shape:
        return labels, places
    printed = []
    for dim, size, own in zip(dims, shape, labels, strict=True):
        declared = model.coords.get(dim) or (own if len(own) == size else range(size))
        has_labels = dim in indexes and list(indexes[dim]) != list(range(size))
        printed.append(indexes[dim].to_numpy() if has_labels else declared)
    return printed, np.argsort(order.ravel()).reshape(shape)
