"""The densities of all the submodels, as one graph with the entries' states among its inputs.

A submodel is the full model with some terms at zero, and with the prior of the others given that. Zero is
represented by a *pin*: a value too small to matter, so that no gradient is NaN.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import graph_replace

from pymc_evidence._analyses.selection import priors
from pymc_evidence._analyses.selection.collapse import limit_formulas
from pymc_evidence._analyses.selection.priors import COLLAPSED, COUNTED, DROPPED, Proportional
from pymc_evidence._analyses.selection.terms import SelectableTerm
from pymc_evidence._analyses.selection.zeros import Zeros, tiny, unnormalised
from pymc_evidence._core.arrays import Array, Density
from pymc_evidence._core.budget import GRADIENT, Budget
from pymc_evidence._inference.optimisation.lbfgs import with_gradient
from pymc_evidence._model.evaluation.function import Graph
from pymc_evidence._model.reading import graphs
from pymc_evidence._model.reading.space import Space, Variable, make_density
from pymc_evidence._model.reparameterisation.posterior import Posterior
from pymc_evidence._pipeline.problem import Problem

_LOW = 0.02  # the quantile of a scale that stands for zero in a proposal
_LEVEL = 0.01  # the change of a log density between the two largest pins, below which it has levelled off
_SAME = 1e-5  # a difference of log densities that matters to nothing


class SubmodelDensities:
    """Evaluates any submodel at points in the coordinates of the full model's coordinates.

    A submodel lacks the coordinates that its missing terms zero or collapse, and those that are *idle*
    without them, such as the offsets under a scale. Those it leaves at `rest`.
    """

    def __init__(
        self,
        problem: Problem,
        posterior: Posterior,
        terms: Sequence[SelectableTerm],
        zeros: Zeros,
        points: Array,
    ) -> None:
        space, self.coordinates, self.zeros = problem.space, posterior.coordinates, zeros
        self.idle = np.zeros_like(zeros.zeroed)
        self._inside = posterior.plain.in_domain if posterior.domains else None
        self._discrete, self._hyper = posterior.density.discrete, posterior.density.hyper

        symmetric = [name for symmetry in posterior.symmetries for name in symmetry.names]
        fixed = {*unnormalised(problem.prior), *symmetric}
        self._masked = [v for v in space.variables if v.name not in fixed and len(v.indices)]
        self._columns = np.concatenate([v.indices for v in self._masked])
        divided = [v for v in self._masked if priors.is_elliptical(v) and _is_divided(v, zeros)]
        whole = [v for v in divided if not (zeros.collapsed[:, v.place].any() or zeros.null[v.name].any())]
        self._proportional = [found for v in whole if (found := Proportional.find(space, v, points))]
        density = self._density(problem, divided, points)
        self.has_gradient = density.gradient_fn is not None
        scale = np.r_[posterior.thinned_points(500).std(axis=0), np.zeros(density.dim - space.dim)]
        self._exact, self._differentiable = density, with_gradient(density, scale)
        self.cost = self._differentiable.cost + posterior.density.cost - posterior.plain.cost

        self.zeros = zeros = replace(zeros, pins=self._pins_at_limits(terms, points))
        self._find_idle(space, points, problem.prior.starts(points, problem.rng)[: len(points)])
        self.absent = zeros.zeroed | zeros.collapsed | self.idle
        self.rest = self._rest(posterior)
        # Those that may set the scale of others: scalars and bounded ones, but for terms that pass zero.
        likely = np.concatenate(
            [[bool(v.transform) or len(v.indices) == 1] * len(v.indices) for v in space.variables]
        )
        small = np.isin(np.arange(space.dim), self._hyper) & ~zeros.zeroed.any(axis=0)
        self.scales = np.flatnonzero(zeros.bounded | small & (likely > 0))

    def _density(self, problem: Problem, divided: list[Variable], points: Array) -> Density:
        space = problem.space
        limits = self.zeros.limits
        names = (tuple((v.name, v.shape) for v in group) for group in (self._masked, divided))
        key = (
            "slices",
            *names,
            *limits.items(),
            *(p.precision.tobytes() + p.mean.tobytes() for p in self._proportional),
        )

        def build() -> tuple[Graph, Graph | None, list[Variable]]:
            graph, extras = _masked_graph(space, self._masked, divided, self._proportional, limits)
            return graph, graphs.differentiated(graph), extras

        graph, gradient_graph, extras = graphs.cached(space.model, key, build)
        everything = np.ones((len(points), len(self.idle)), bool)
        at = np.c_[points, self.states(everything)]
        return make_density(
            [*space.variables, *extras], graph, gradient_graph, at, problem.budget, problem.options
        )

    def active(self, masks: Array) -> Array:
        """Mark the coordinates that each submodel has."""
        return ~_any_of(~masks, self.absent)

    def zeroed(self, masks: Array) -> Array:
        """Mark the coordinates of the terms that each submodel lacks."""
        return _any_of(~masks, self.zeros.zeroed)

    def states(self, masks: Array) -> Array:
        """Return each submodel's further inputs to the graph."""
        states = np.where(_any_of(~masks, self.idle), DROPPED, COUNTED)
        states[_any_of(~masks, self.zeros.collapsed)] = COLLAPSED
        states[self.zeroed(masks)] = DROPPED
        constants = [p.constants(states[:, p.variable.place] == COUNTED) for p in self._proportional]
        return np.concatenate([states[:, self._columns], *constants], axis=1, dtype=float)

    def evaluate(
        self, y: Array, active: Array, states: Array, need_gradient: bool
    ) -> tuple[Array, Array | None]:
        """Return the log density at each point under its own submodel, and perhaps the gradient."""
        x, log_jacobian, chain_rule = self.coordinates.to_model_with_jacobian(y, active)
        x = np.where(active, x, self.zeros.pins)
        inputs, gradient = np.concatenate([x, states], axis=1), None
        if need_gradient:
            assert self._differentiable.gradient_fn is not None
            value, gradient = self._differentiable.gradient_fn(inputs)
            gradient = chain_rule(np.where(active, gradient[:, : x.shape[1]], 0.0))
        else:
            value = self._exact.value_fn(inputs)
        return np.where(self._inside(x) if self._inside else True, value + log_jacobian, -np.inf), gradient

    def charge(self, points: int, need_gradient: bool) -> None:
        """Charge an evaluation to the call's budget."""
        self._exact.budget.spend(
            points, (self._exact.overhead + points * self.cost) * GRADIENT**need_gradient
        )

    def density(self, mask: Array, budget: Budget) -> Density:
        """Return one submodel's density, of its own coordinates."""
        active, states = self.active(mask[None]), self.states(mask[None])
        own = np.flatnonzero(active)

        def both(x: Array, need_gradient: bool = True) -> tuple[Array, Any]:
            y = np.tile(self.rest, (len(x), 1))
            y[:, own] = x
            rows = np.zeros(len(x), int)
            value, gradient = self.evaluate(y, active[rows], states[rows], need_gradient)
            return value, None if gradient is None else gradient[:, own]

        return replace(
            self._exact,
            dim=len(own),
            value_fn=lambda x: both(x, False)[0],
            gradient_fn=both if self.has_gradient else None,
            discrete=np.flatnonzero(np.isin(own, self._discrete)),
            hyper=np.flatnonzero(np.isin(own, self._hyper)),
            cost=self.cost if self.has_gradient else self._exact.cost,
            budget=budget,
        )

    def _without(self, masks: Array, points: Array, pins: Array) -> Array:
        """Return the graph's inputs, by (submodel, point), with the missing terms at some `pins`."""
        x = np.where(self.zeroed(masks)[:, None], pins, points)
        return np.concatenate([x, np.repeat(self.states(masks)[:, None], len(points), axis=1)], axis=2)

    def _logp(self, inputs: Array) -> Array:
        return self._exact.logp(inputs.reshape(-1, inputs.shape[2])).reshape(inputs.shape[:2])

    def _pins_at_limits(self, terms: Sequence[SelectableTerm], points: Array) -> Array:
        """Return where each term is at its limit, or refuse one whose density does not settle.

        A term in a denominator, as in (x^k - 1) / k, settles long before zero. Nearer to it rounding takes
        over, and may give a false limit. So the least pin stands for zero only if moderate ones lead up
        to it.
        """
        masks, zeros = ~np.eye(len(terms), dtype=bool), self.zeros
        least_pins, nearly, moderate, larger = zeros.pins, *zeros.approach
        path = least_pins, nearly, moderate, larger, points
        at_least, at_nearly, at_moderate, at_larger, at_usual = (
            self._logp(self._without(masks, points, x)) for x in path
        )
        last_step, whole_way = np.abs(at_moderate - at_larger), np.abs(at_usual - at_least)
        # The steps shrink on the way to a limit, and the last of them is a small part of the whole way.
        shrinks = np.abs(at_least - at_moderate) <= last_step + _SAME * (1 + np.abs(at_least))
        converges = shrinks & (last_step < _LEVEL * (1 + whole_way))
        settled = _agree(at_least, at_nearly)
        reached = 2 * (settled & converges).sum(axis=1) > settled.sum(axis=1)
        early = ~reached & (np.median(last_step, axis=1) < _LEVEL)
        is_early = _any_of(early[None], zeros.zeroed)[0]
        pins, near = np.where(is_early, moderate, least_pins), np.where(is_early, moderate, nearly)
        together = (self._logp(self._without(np.zeros_like(masks[:1]), points, x)) for x in (pins, near))
        reason = (
            "the model's density is zero, or has no limit that we can take, as when the scale of the "
            "observations themselves goes to zero."
        )
        for term in (term for term, fine in zip(terms, reached | early, strict=True) if not fine):
            raise term.refusal(
                f"At zero, {reason} If it is the scale of centred effects, write them as a location plus the "
                "scale times standardised effects. Otherwise name it in `keep`, or use `fit_models`."
            )
        if not _agree(*together).any():
            raise ValueError(f"With all the terms at zero, {reason} Name one of them in `keep`.")
        return pins

    def _find_idle(self, space: Space, points: Array, elsewhere: Array) -> None:
        """Mark the coordinates that nothing but their own prior depends on without a term, children first."""
        masks = np.r_[~np.eye(len(self.idle), dtype=bool), np.ones((1, len(self.idle)), bool)]
        logps = dict(zip(space.key, graphs.logp_terms(space.model), strict=False))
        known, inputs = (
            self.zeros.zeroed | self.zeros.collapsed,
            self._without(masks, points, self.zeros.pins),
        )
        for variable in (v for v in reversed(self._masked) if self.has_gradient and not v.discrete):
            own, trial = space.dim + np.searchsorted(self._columns, variable.indices), inputs.copy()
            trial[..., own] = np.minimum(trial[..., own], DROPPED)
            gradients = self._exact.logp_and_gradient(trial.reshape(-1, trial.shape[2]))[1][:, variable.place]
            gradients = np.abs(gradients).reshape(len(masks), len(points), -1).max(axis=1)
            idle = (gradients[:-1] < np.sqrt(tiny(space)) * gradients[-1]) & ~known[:, variable.place]
            idle &= priors.is_entrywise(variable, logps[variable.rv]) or idle.all(axis=1, keepdims=True)
            if idle.any():
                self.idle[:, variable.place] = idle
                inputs = self._without(masks, points, self.zeros.pins)
        # A gradient of zero may be only a plateau.
        if self.idle.any():
            moved = inputs[:-1].copy()
            moved[..., : space.dim] = np.where(self.idle[:, None], elsewhere, moved[..., : space.dim])
            before, after = self._logp(inputs[:-1]), self._logp(moved)
            self.idle &= (_agree(before, after) | ~np.isfinite(after)).all(axis=1, keepdims=True)

    def _rest(self, posterior: Posterior) -> Array:
        """Return the point at which a submodel's proposal takes its missing coordinates to be."""
        y, zeroed, bounded = posterior.sample.x, self.zeros.zeroed.any(axis=0), self.zeros.bounded
        low, middle, high = np.quantile(y[:: 1 + len(y) // 1000], [_LOW, 0.5, 1 - _LOW], axis=0)
        at_zero = np.where(zeroed & ~bounded, self.zeros.pins, self.coordinates.to_model(middle[None]))
        rest = np.where(zeroed, self.coordinates.from_model(at_zero)[0], middle)
        return np.where(bounded | ~np.isfinite(rest), np.where(self.zeros.pins < middle, low, high), rest)


def _any_of(chosen: Array, marks: Array) -> Array:
    """Join the rows of `marks` that each row of `chosen` picks."""
    return chosen.astype(np.float32) @ marks.astype(np.float32) > 0


def _agree(first: Array, second: Array) -> Array:
    return np.abs(first - second) < _SAME * (1 + np.minimum(np.abs(first), np.abs(second)))


def _is_divided(variable: Variable, zeros: Zeros) -> bool:
    own = (zeros.zeroed | zeros.collapsed)[:, variable.place]
    return bool((own.any(axis=1) & ~own.all(axis=1)).any())


def _masked_graph(
    space: Space,
    masked: list[Variable],
    divided: list[Variable],
    proportional: list[Proportional],
    limits: dict[str, int],
) -> tuple[Graph, list[Variable]]:
    """Return the logp in which only the entries that count have a prior, and its further inputs."""
    model, terms = space.model, list(graphs.logp_terms(space.model))
    states = {v.name: pt.tensor(f"state of {v.name}", dtype="int8", shape=v.free_shape) for v in masked}
    constants = {p.variable.name: pt.tensor(dtype="float64", shape=(2,)) for p in proportional}
    joint = {
        p.variable.name: p.logp(states[p.variable.name], constants[p.variable.name]) for p in proportional
    }
    joint |= {v.name: priors.conditional_logp(v, states[v.name]) for v in divided if v.name not in joint}
    for place, variable in ((place, v) for place, v in enumerate(space.variables) if v.name in states):
        counts = pt.eq(states[variable.name], COUNTED)
        if variable.name in joint:
            (terms[place],) = model.replace_rvs_by_values([joint[variable.name]])
        else:
            entrywise = priors.is_entrywise(variable, terms[place])
            terms[place] = pt.switch(counts if entrywise else counts.any(), terms[place], 0)
    # Children come first, since a replacement makes copies of all that follows from it.
    for variable in (v for v in reversed(space.variables) if v.name in limits):
        value = model.rvs_to_values[variable.rv]
        limit = limit_formulas(variable, model.basic_RVs)[limits[variable.name]]()
        (location,) = model.replace_rvs_by_values([graphs.forward(model, variable.rv, limit)])
        located = pt.switch(pt.eq(states[variable.name], COLLAPSED), location.astype(value.dtype), value)
        terms = graph_replace(terms, {value: value.type.filter_variable(located)}, strict=False)
    extras = [*states.values(), *constants.values()]
    further = [
        Variable(v, None, v.type.shape, v.type.shape, slice(0, np.prod(v.type.shape, dtype=int)), ())
        for v in extras
    ]
    return graphs.total_graph([*graphs.value_variables(model), *extras], terms), further
