"""Work out what the mass of a model's joint prior is made of.

The marginal likelihood is defined for a normalised prior, and PyMC's logp need not be one. So

    log Z = log integral of exp(logp) - log integral of exp(the prior's terms of logp)

Most variables integrate to one whatever their parents are, and some to a known constant, such as 1 / K! for K
ordered exchangeable values. The rest, with all their ancestors, form a smaller prior whose mass has to be
estimated. A prior Potential multiplies it, and so does the indicator that a child's parameters are valid,
here called a *guard*.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import CircularTransform
from pymc.logprob.utils import replace_rvs_by_values
from pytensor.graph import graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_evidence._core.arrays import Array, Density
from pymc_evidence._core.budget import Budget
from pymc_evidence._core.compat import RV, transform_class
from pymc_evidence._core.text import quoted
from pymc_evidence._core.types import GraphVariable
from pymc_evidence._model.evaluation.function import BatchFunction
from pymc_evidence._model.priors import catalogue, constants
from pymc_evidence._model.priors.overflow import refuse_overflow
from pymc_evidence._model.priors.refusals import improper_variables, refuse_unknown_measures
from pymc_evidence._model.priors.starts import not_drawn, prior_starts
from pymc_evidence._model.priors.validity import log_indicator, validity_masses
from pymc_evidence._model.reading import graphs
from pymc_evidence._model.reading.data import current_values, observed_values
from pymc_evidence._model.reading.distributions import components, depends_on, is_a, kind_label
from pymc_evidence._model.reading.formulas import default_formula
from pymc_evidence._model.reading.space import Space, Variable, make_density


class Prior:
    """A model's prior: its known constants, and the part of its mass that is left to estimate."""

    def __init__(
        self,
        space: Space,
        allow_improper: Sequence[str] = (),
        prior_potentials: Sequence[str] | None = None,
        normalized: Sequence[str] = (),
    ) -> None:
        self.space, self.model = space, space.model
        self.improper = improper_variables(self.model, allow_improper)
        refuse_unknown_measures(space)
        names = [p.name for p in self.model.potentials]
        free = [v.name for v in space.variables if v.rv not in self.improper]
        if unknown := [name for name in prior_potentials or () if name not in names]:
            raise ValueError(
                f"`prior_potentials` names {quoted(unknown)}, but the model's potentials are {quoted(names)}."
            )
        observed = [rv.name for rv in self.model.observed_RVs]
        if unknown := [name for name in normalized if name not in free + observed]:
            raise ValueError(
                f"`normalized` names {quoted(unknown)}, but the free variables with proper priors are "
                f"{quoted(free)}, and the observed ones {quoted(observed)}."
            )
        normalized = [name for name in normalized if name in free]
        self.potentials = [p for p in self.model.potentials if p.name in (prior_potentials or ())]
        self.undeclared = [] if prior_potentials is not None else list(self.model.potentials)
        self._declared = list(normalized)

        # The log mass that drawing from a variable does not show.
        self._constants: dict[GraphVariable, float] = {}
        self._orderings: dict[GraphVariable, float] = {}
        # The log indicators of the part of a variable that is kept.
        self._cuts: dict[GraphVariable, list[GraphVariable]] = {}
        self._undrawable: set[GraphVariable] = set()
        self._scale_terms: dict[GraphVariable, GraphVariable] = {}
        self._belied: list[str] = []  # variables whose logp is not the density that their name stands for
        unknown_mass = [v for v in space.variables if v.rv not in self.improper and self._classify(v)]
        self.open = [v for v in unknown_mass if v.name not in normalized]
        undrawable = [v for v in space.variables if v.rv in self._undrawable or v.rv in self.improper]
        self.starts = partial(prior_starts, space, undrawable)
        self.not_drawn = partial(not_drawn, space, undrawable)
        doubted = [v.rv for v in undrawable]
        guards = {}
        if space.dim:
            refuse_overflow(space, probes := self._probes())
            guards = validity_masses(space, probes, doubted)
        self.guards = {rv: guard for rv, guard in guards.items() if rv.name not in normalized}
        # An improper prior has no constant, so a potential on it alone only changes its shape.
        self._weighing = [p for p in self.potentials if not self._on_improper_alone(p)]

    def _probes(self) -> Array:
        """Return points spread over the prior. What cannot be drawn is tried in units of every size."""
        rng, ends = np.random.default_rng(0), np.outer([-1.0, 1.0], np.ones(self.space.dim))
        units = (1.0, 1e-4, 1e4, 1e8, 1e12) if self._undrawable else (1.0,)
        return rng.permutation(np.concatenate([self.starts(unit * ends, rng) for unit in units]))

    def _on_improper_alone(self, potential: GraphVariable) -> bool:
        used = set(ancestors([potential], blockers=self.model.basic_RVs)).intersection(self.model.free_RVs)
        return bool(used) and used <= set(self.improper)

    def weighed(self) -> list[GraphVariable]:
        """Return the variables whose joint prior a potential, a guard or a child of unknown mass may tilt."""
        children = [
            v.rv for v in self.open if depends_on(v.rv, [rv for rv in self.model.free_RVs if rv is not v.rv])
        ]
        factors = [*children, *self._weighing, *self.guards.values(), *self._scale_terms.values()]
        reached = set(ancestors(factors, blockers=self.model.observed_RVs))
        return [rv for rv in self.model.free_RVs if rv in reached and rv not in self.improper]

    def remainder(
        self, settled: Collection[GraphVariable] = (), weighted: bool = True
    ) -> tuple[list[Variable], list[str]]:
        """Return the variables whose joint mass is unknown once some are `settled`, and the causes."""
        open_rvs = [v.rv for v in self.open if v.rv not in settled]
        factors = [*self._weighing, *self.guards.values(), *self._scale_terms.values()] if weighted else []
        reached = set(ancestors([*open_rvs, *factors], blockers=self.model.observed_RVs))
        tilting = [*self._weighing, *self.guards, *self._scale_terms] if weighted else []
        causes = list(dict.fromkeys(cause.name for cause in [*open_rvs, *tilting]))
        if tied := [rv.name for rv in self.improper if rv in reached]:
            raise ValueError(
                f"The prior mass of {quoted(causes)} has to be estimated, but depends on {quoted(tied)}, "
                "whose prior is improper. Give that a proper prior."
            )
        return [v for v in self.space.variables if v.rv in reached], causes

    def _classify(self, variable: Variable) -> bool:
        """Record what is known of a variable's mass, and tell whether some of it is not."""
        rv, named = variable.rv, self.model.basic_RVs
        extra = catalogue.extra_transforms(variable)
        parts = [rv, *components(rv, named)]
        unknown = any(map(catalogue.has_own_logp, parts)) or not extra.only_cut
        if is_a(rv, catalogue.WRONG_CONSTANT):
            unknown |= not self._record_constant(variable)
        if unknown or is_a(rv, (RV.ICAR, RV.PartialObserved)):
            self._undrawable.add(rv)
        cuts = self._cuts[rv] = []
        if (scales := constants.lkj_scales(rv)) is not None:
            cuts.append(log_indicator(scales > 0))
        if extra.transforms and extra.only_cut:
            free = graphs.as_tensor(graphs.forward(self.model, rv, rv))
            circular = transform_class(extra.transforms[-1]) is CircularTransform
            cuts.append(log_indicator(pt.abs(free) < (np.pi if circular else np.inf)))
            if (mass := catalogue.ordered_log_mass(variable, extra, named)) is not None:
                self._orderings[rv] = mass
                return False
        return unknown or bool(cuts)

    def _record_constant(self, variable: Variable) -> bool:
        """Record the mass that PyMC leaves out of a variable, and tell whether that is known."""
        rv, named = variable.rv, self.model.basic_RVs
        if (mass := constants.constant_log_mass(rv, variable.shape, named)) is None:
            self._belied.append(variable.name)
            return False
        if is_a(rv, RV.ICAR):
            if depends_on(term := constants.icar_scale_term(rv, variable.shape[-1]), named):
                self._scale_terms[rv] = term
            else:
                mass += float(current_values([term])[0])
        self._constants[rv] = mass
        return True

    def known_masses(self) -> dict[GraphVariable, float]:
        """Return the log masses that have a closed form, by variable."""
        known = {**self._constants, **self._orderings}
        return {rv: mass for rv, mass in known.items() if mass and rv.name not in self._declared}

    def likelihood_masses(self) -> dict[str, float]:
        """Return the log masses of the observed variables whose constant PyMC has wrong."""
        masses, named = {}, self.model.basic_RVs
        for rv in self.model.observed_RVs:
            if is_a(rv, catalogue.WRONG_CONSTANT):
                shape = observed_values(self.model)[rv.name].shape
                mass = constants.constant_log_mass(rv, shape, named)
                term = constants.icar_scale_term(rv, shape[-1]) if is_a(rv, RV.ICAR) else pt.constant(0.0)
                if depends_on(term, named) or constants.lkj_scales(rv) is not None:
                    raise ValueError(
                        f"PyMC leaves a term out of the likelihood of {rv.name!r} that is not a known "
                        "constant. Fix an observed ICAR's sigma, and give an observed LKJCholeskyCov a "
                        "positive `sd_dist`."
                    )
                if mass is None:
                    raise ValueError(
                        f"This release of PyMC gives {rv.name!r} a likelihood whose constant is unknown. "
                        "Use another release, or write it as a normalised `pm.CustomDist`."
                    )
                masses[rv.name] = mass + float(current_values([term])[0])
        return {name: mass for name, mass in masses.items() if mass}

    def notes(self) -> list[str]:
        """Say what has been taken on trust, and what `default_model` found."""
        notes = list(formula.notes) if (formula := default_formula(self.model)) else []
        if trusted := [p.name for p in self.model.potentials if p not in self.potentials]:
            notes.append(
                f"Potentials {quoted(trusted)} count as likelihood and are taken as normalised. If they "
                "belong to the prior, name them in `prior_potentials`."
            )
        if self._belied:
            notes.append(
                f"In this release of PyMC the logp of {quoted(self._belied)} is not the density that its "
                "name stands for. The result is for the prior that you sampled under. Upgrade PyMC for the "
                "one you meant."
            )
        if self._declared:
            notes.append(f"The prior of {quoted(self._declared)} is taken as normalised, as you declared.")
        if improper := [rv.name for rv in self.improper if not (formula and rv.name in formula.improper)]:
            notes.append(
                f"Improper priors on {quoted(improper)}: the value means something "
                "only in a Bayes factor against a model that shares them."
            )
        return notes

    def improper_kinds(self) -> dict[str, str]:
        """Return each improper variable's kind and shape, which compared models must have in common."""
        found = [v for v in self.space.variables if v.rv in self.improper]
        kinds = {v.name: f"{kind_label(v.rv)}{list(v.shape) or ''}" for v in found}
        return kinds | dict(formula.improper if (formula := default_formula(self.model)) else {})

    def require_separable(self, what: str) -> None:
        """Refuse a method that needs the prior apart from the likelihood, if it cannot be had."""
        tied = [v.name for v in self.space.variables if is_a(v.rv, RV.PartialObserved)]
        if names := [*self.improper_kinds(), *tied]:
            raise ValueError(
                f"{what} needs a proper prior apart from the likelihood, which {quoted(names)} lack. Use "
                'method="bridge".'
            )

    def undrawable(self, variables: Sequence[Variable]) -> list[str]:
        """Name those of the variables that cannot be drawn from their prior."""
        return [v.name for v in variables if v.rv in self._undrawable or v.rv in self.improper]

    def sampler(
        self,
        variables: Sequence[Variable],
        rng: np.random.Generator,
        values: bool = True,
        weighted: bool = True,
        floors: Mapping[GraphVariable, Array] | None = None,
    ) -> tuple[Callable[[int], list[Array]], float]:
        """Return a function that draws log weights, then the variables if `values`; and its cost a point.

        Draws of the variables that have `floors` stay between those and their reciprocals.
        """
        rvs = [v.rv for v in variables]
        terms = [*(cut for rv in rvs for cut in self._cuts[rv]), *(self._factors(rvs) if weighted else [])]
        weight = pt.add(pt.constant(0.0, dtype="float64"), *terms)
        observed = {rv: self.model.rvs_to_values[rv] for rv in self.model.observed_RVs}
        outputs = [weight, *(rvs if values else [])]
        # Children come first, since a replacement makes copies of all that follows from it.
        for rv in (rv for rv in reversed(rvs) if floors and rv in floors):
            outputs = graph_replace(outputs, {rv: _kept_within(rv, (floors or {})[rv])}, strict=False)
        outputs = replace_rvs_by_values(catalogue.with_true_draws(outputs), rvs_to_values=observed)
        function = BatchFunction(graphs.make_graph([], outputs), rng=rng)
        offset = sum(self._constants.get(rv, 0.0) for rv in rvs)

        def draw(count: int) -> list[Array]:
            weights, *drawn = function(rows=count)
            return [np.where(np.isnan(weights), -np.inf, weights + offset), *drawn]

        draw(2)
        return draw, function.cost

    def _factors(
        self, rvs: list[GraphVariable], guarded: Collection[GraphVariable] = ()
    ) -> list[GraphVariable]:
        scale_terms = [term for rv, term in self._scale_terms.items() if rv not in rvs]
        guards = [guard for rv, guard in self.guards.items() if rv not in guarded]
        return [*(graphs.as_tensor(p).sum() for p in self._weighing), *guards, *scale_terms]

    def density(self, part: Space, at: Array, budget: Budget, weighted: bool = True) -> Density:
        """Return the density of some variables; if `weighted`, times all that tilts the prior."""
        rvs = list(part.key)
        terms = dict(zip(self.model.free_RVs, graphs.logp_terms(self.model), strict=False))
        # Within a density, a prior's own logp already rejects its invalid parents.
        factors = self.model.replace_rvs_by_values(self._factors(rvs, rvs) if weighted else [])
        graph = graphs.total_graph(
            graphs.value_variables(self.model, rvs), [*(terms[rv] for rv in rvs), *factors]
        )
        return make_density(part.variables, graph, graphs.differentiated(graph), at, budget)


def _kept_within(rv: TensorVariable, floor: Array) -> GraphVariable:
    return pt.specify_shape(pt.clip(rv, floor, 1 / floor).astype(rv.dtype), rv.type.shape)
