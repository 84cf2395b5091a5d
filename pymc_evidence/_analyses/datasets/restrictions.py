"""A model's density under a hypothesis, as a graph that the batch integrator can take for many data sets.

It needs a *pivot*: one entry t, in which every gap is linear given the other parameters r,

    g(t, r) = a(r) (t - root(r)),    with a(r) of one sign.

t may be the entry itself, as in p[0] - p[1] > -0.1, or its unconstrained value, as in logit(p[0]) >
logit(p[1]). Inequalities then bound t between roots, and a log or a logit maps that interval to the whole
line. An equality fixes t at its root, with the Jacobian 1 / |a|, and its coordinate becomes a standard normal
that nothing reads.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import IntervalTransform, LogOddsTransform, LogTransform
from pytensor.graph import graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_evidence._analyses.datasets.densities import Template
from pymc_evidence._analyses.hypotheses.language.hypothesis import Constraint, Expression, Hypothesis
from pymc_evidence._analyses.hypotheses.language.names import Reference
from pymc_evidence._analyses.hypotheses.language.quantities import Quantities
from pymc_evidence._core.arrays import Array
from pymc_evidence._model.evaluation.function import BatchFunction
from pymc_evidence._model.reading import graphs
from pymc_evidence._model.reading.distributions import is_random
from pymc_evidence._model.reading.space import Variable, flatten

_OPERATIONS: dict[str, Callable[..., TensorVariable]] = {
    "+": pt.add,
    "-": pt.sub,
    "*": pt.mul,
    "/": pt.true_div,
    "**": pt.pow,
}
_FUNCTIONS: dict[str, Callable[..., TensorVariable]] = {
    "negate": pt.neg,
    "abs": pt.abs,
    "exp": pt.exp,
    "log": pt.log,
    "sqrt": pt.sqrt,
    "logit": lambda p: pt.log(p) - pt.log1p(-p),
    "invlogit": pt.sigmoid,
}
_MAX_TRIED = 50  # entries, as pivots
_PROBES, _LINEAR = 32, 1e-6  # points at which a gap has to be linear, and to what share of its size


def gap_graph(constraint: Constraint, quantities: Quantities) -> TensorVariable:
    """Return the gap of a constraint of one entry, in terms of the model's random variables."""

    def side(expression: Expression) -> TensorVariable:
        stack: list[TensorVariable] = []
        for step in expression.steps:
            if isinstance(step, Reference):
                stack.append(quantities.graph(step.name).ravel()[step.places[0]])
            elif not isinstance(step, str):
                stack.append(pt.constant(np.ravel(step)[0], dtype="float64"))
            elif step in _FUNCTIONS:
                stack[-1] = _FUNCTIONS[step](stack[-1])
            else:
                stack[-2:] = [_OPERATIONS[step](*stack[-2:])]
        return stack[0]

    return side(constraint.above) - side(constraint.below)


def with_entry(tensor: TensorVariable, place: int, value: TensorVariable) -> TensorVariable:
    """Return a tensor with one of its flattened entries replaced."""
    changed = pt.set_subtensor(tensor.ravel()[place], pt.cast(value, tensor.dtype)).reshape(
        tensor.shape, ndim=tensor.ndim
    )
    return tensor.type.filter_variable(changed)


@dataclass(frozen=True)
class Pivot:
    """An entry, taken as it is declared if it `is_constrained`. `anchors` are two usual values of t."""

    variable: Variable
    place: int
    is_constrained: bool
    anchors: tuple[float, float]
    support: tuple[float, float]
    signs: tuple[float, ...] = ()  # of each gap's a

    def line(
        self, gap_at: Callable[[TensorVariable], TensorVariable]
    ) -> tuple[TensorVariable, TensorVariable]:
        """Return a gap's a and its root, from its values at the anchors."""
        first, second = (gap_at(pt.constant(t, dtype="float64")) for t in self.anchors)
        slope = (second - first) / (self.anchors[1] - self.anchors[0])
        return slope, self.anchors[0] - first / slope


class RestrictedPiece:
    """One piece of a hypothesis.

    It has a `pivot` if it is of the form above. `points` are spread over the prior.
    """

    def __init__(self, piece: Hypothesis, quantities: Quantities, points: Array) -> None:
        self._piece, self._quantities, self._space = piece, quantities, quantities.space
        self._points, self.pivot = points[:_PROBES], None
        constraints = piece.constraints
        is_simple = all(c.size == 1 and not c.stepped for c in constraints) and not piece.excluded
        if constraints and is_simple and (not piece.equalities or len(constraints) == 1):
            self._gaps = self._space.model.replace_rvs_by_values(
                [gap_graph(c, quantities) for c in constraints]
            )
            self.pivot = next(filter(None, map(self._if_linear, self._candidates())), None)

    @property
    def has_template(self) -> bool:
        """Whether the batch integrator can take it."""
        return self.pivot is not None or not self._piece.constraints

    def _candidates(self) -> Iterator[Pivot]:
        space, ends = self._space, np.outer([-np.inf, np.inf], np.ones(self._space.dim))
        values, supports, tried = space.constrain(self._points), space.constrain(ends), 0
        read = self._quantities.reader(self._piece.constraints, space)
        before = [c.gaps(read(self._points)) for c in self._piece.constraints]
        for variable in filter(
            _has_fixed_bounds, self._quantities.behind(self._piece.constraints, direct=True)
        ):
            for place, column in enumerate(variable.indices):
                moved = self._points.copy()
                moved[:, column] += 1
                after = [c.gaps(read(moved)) for c in self._piece.constraints]
                if any(map(np.array_equal, before, after)) or (tried := tried + 1) > _MAX_TRIED:
                    continue
                own, support = (flatten([found[variable.name]])[:, place] for found in (values, supports))
                yield Pivot(
                    variable, place, True, tuple(np.quantile(own, [0.25, 0.75])), tuple(np.sort(support))
                )
                if variable.transform is not None:
                    yield Pivot(variable, place, False, (-0.5, 0.5), (-np.inf, np.inf))

    def _value_at(self, pivot: Pivot, t: TensorVariable) -> TensorVariable:
        """Return the pivot's unconstrained variable, with t in its place."""
        variable, value = pivot.variable, self._space.model.rvs_to_values[pivot.variable.rv]
        if pivot.is_constrained and variable.transform is not None:
            t = variable.transform.forward(pt.full_like(value, t), *variable.rv.owner.inputs).ravel()[
                pivot.place
            ]
        return with_entry(value, pivot.place, t)

    def _gap_at(self, pivot: Pivot, gap: TensorVariable, t: TensorVariable) -> TensorVariable:
        value = self._space.model.rvs_to_values[pivot.variable.rv]
        return graph_replace(gap, {value: self._value_at(pivot, t)}, strict=False)

    def _lines(self, pivot: Pivot) -> list[tuple[TensorVariable, TensorVariable]]:
        return [pivot.line(partial(self._gap_at, pivot, gap)) for gap in self._gaps]

    def _if_linear(self, pivot: Pivot) -> Pivot | None:
        """Return the pivot with its signs, if its lines give the gaps at the points."""
        space, lines = self._space, self._lines(pivot)
        outputs = [part for gap, line in zip(self._gaps, lines, strict=True) for part in (gap, *line)]
        found = BatchFunction(graphs.make_graph(graphs.value_variables(space.model), outputs))(
            *space.split(self._points)
        )
        gaps, slopes, roots = np.reshape(found, (len(lines), 3, -1)).transpose(1, 0, 2)
        t = self._points[:, pivot.variable.indices[pivot.place]]
        if pivot.is_constrained:
            t = flatten([space.constrain(self._points)[pivot.variable.name]])[:, pivot.place]
        is_linear = np.abs(slopes * (t - roots) - gaps) <= _LINEAR * np.abs(slopes) * (
            np.abs(t) + np.abs(roots)
        )
        signs = np.sign(slopes)
        return (
            replace(pivot, signs=tuple(signs[:, 0]))
            if is_linear.all() and (signs == signs[:, :1]).all()
            else None
        )

    def template(self, containers: Sequence[TensorVariable]) -> Template:
        """Return the density whose integral is the posterior mass of the piece."""
        model, pivot = self._space.model, self.pivot
        if pivot is None:
            return Template.of_model(model, containers)
        variable, value = pivot.variable, model.rvs_to_values[pivot.variable.rv]
        t, log_jacobian = self._pivot_from(value.ravel()[pivot.place], pivot)
        moved = self._value_at(pivot, t)
        if pivot.is_constrained and variable.transform is not None:
            # PyMC's logp is a density of the unconstrained value, and this makes it one of t.
            own = variable.transform.log_jac_det(moved, *variable.rv.owner.inputs)
            log_jacobian -= pt.broadcast_to(own, moved.shape).ravel()[pivot.place]
        prior, likelihood = graph_replace(graphs.prior_and_likelihood(model), {value: moved}, strict=False)
        return Template.of_graphs(graphs.value_variables(model), prior + log_jacobian, likelihood, containers)

    def _pivot_from(self, w: TensorVariable, pivot: Pivot) -> tuple[TensorVariable, TensorVariable]:
        """Return t as a function of a free coordinate, and the log factor that the density takes on."""
        lines = self._lines(pivot)
        if self._piece.equalities:
            ((slope, root),) = lines
            return root, -pt.log(pt.abs(slope)) - (w**2 + np.log(2 * np.pi)) / 2
        lower, upper = (
            [root for (_, root), sign in zip(lines, pivot.signs, strict=True) if sign == side]
            + [end] * bool(np.isfinite(end))
            for side, end in zip((1, -1), pivot.support, strict=True)
        )
        if not upper:
            return reduce(pt.maximum, lower) + pt.exp(w), w
        if not lower:
            return reduce(pt.minimum, upper) - pt.exp(w), w
        low, high = reduce(pt.maximum, lower), reduce(pt.minimum, upper)
        return low + (high - low) * pt.sigmoid(w), pt.log(high - low) - pt.softplus(w) - pt.softplus(-w)


def _has_fixed_bounds(variable: Variable) -> bool:
    """Tell whether a variable is continuous, with entries whose supports do not depend on anything random."""
    transform = variable.transform
    if variable.discrete or hasattr(variable.rv.type, "dims"):
        return False
    if not isinstance(transform, IntervalTransform):
        return transform is None or isinstance(transform, LogTransform | LogOddsTransform)
    bounds = [
        bound for bound in transform.args_fn(*variable.rv.owner.inputs) if isinstance(bound, TensorVariable)
    ]
    return not any(map(is_random, ancestors(bounds)))
