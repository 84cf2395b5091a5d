"""Find the priors whose width the user chose: those at the top of a model's hierarchy.

A prior is lower down if another variable sets its width, so that widening that one does the same:

- centred, theta ~ N(mu, tau), where tau reaches the likelihood only through priors. That is read from the
  graph.
- non-centred, theta = mu + tau z, where (k z, tau / k) leaves the rest of the log density as it is. That is
  tested at some draws.
"""

from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from pymc_evidence._core.arrays import Array
from pymc_evidence._model.evaluation.function import BatchFunction, Graph
from pymc_evidence._model.priors.prior import Prior
from pymc_evidence._model.priors.widening import can_widen, is_centred_at_zero, scale_parameters
from pymc_evidence._model.reading import graphs
from pymc_evidence._model.reading.distributions import depends_on, kind_label
from pymc_evidence._model.reading.space import Space, Variable

_STRETCH = 2.0  # the k of the test
_POWERS = 1, 2, -2  # of the width that tau may be: a standard deviation, a variance or a precision
# Of the change that k z makes alone. It leaves room for the jitter of a Gaussian process.
_TOLERANCE = 1e-3


class TopPriors(NamedTuple):
    """The names of the variables whose priors can be widened, and why each other top prior cannot."""

    widenable: list[str]
    fixed: dict[str, str]


def top_priors(prior: Prior, points: Array) -> TopPriors:
    """Sort the priors at the top of the hierarchy. `points` are a few posterior draws."""
    model = prior.model
    likelihood = [*model.observed_RVs, *(p for p in model.potentials if p not in prior.potentials)]
    direct = set(ancestors(likelihood, blockers=model.free_RVs))
    hyperparameters = [rv for rv in model.free_RVs if rv not in direct]
    widenable, fixed = [], {}
    for variable in prior.space.variables:
        rv = variable.rv
        if variable.name.endswith("_unobserved"):  # missing values, which PyMC imputes
            continue
        if can_widen(rv):
            if not any(depends_on(scale, hyperparameters) for scale in scale_parameters(rv)):
                widenable.append(variable)
        elif rv in prior.improper:
            fixed[variable.name] = "its prior is improper"
        elif not any(depends_on(parameter, model.free_RVs) for parameter in rv.owner.inputs):
            fixed[variable.name] = f"its {kind_label(rv).partition('_')[0]} prior has no scale"
    about_zero = [variable for variable in widenable if is_centred_at_zero(variable.rv)]
    offsets = _non_centred(prior.space, about_zero, points)
    return TopPriors([variable.name for variable in widenable if variable.name not in offsets], fixed)


def _non_centred(space: Space, variables: list[Variable], points: Array) -> set[str]:
    """Name the variables z that have a smaller one tau, such that only their product matters."""
    pairs = [(z, tau) for z, tau in product(variables, repeat=2) if len(tau.indices) < len(z.indices)]
    if not pairs:
        return set()
    terms = BatchFunction(graphs.cached(space.model, "term sums", partial(_term_sums, space.model)))
    values, places = space.constrain(points), {v.name: place for place, v in enumerate(space.variables)}

    def rest(z: Variable, tau: Variable, z_factor: float, tau_factor: float) -> Array:
        """Return the log density without the pair's own priors and any Jacobian, once they are scaled."""
        scaled = values | {z.name: z_factor * values[z.name], tau.name: tau_factor * values[tau.name]}
        (found,) = terms(*space.split(space.unconstrain(scaled)))
        return np.delete(found, [places[z.name], places[tau.name]], axis=1).sum(axis=1)

    offsets = set()
    for z, tau in pairs:
        if z.name in offsets:
            continue
        before = rest(z, tau, 1, 1)
        alone = np.abs(rest(z, tau, 1 / _STRETCH, 1) - before)
        together = (np.abs(rest(z, tau, _STRETCH, _STRETCH**-power) - before) for power in _POWERS)
        if np.isfinite(alone).all() and any(change.max() < _TOLERANCE * alone.max() for change in together):
            offsets.add(z.name)
    return offsets


def _term_sums(model: pm.Model) -> Graph:
    sums = pt.stack([term.sum().astype("float64") for term in graphs.logp_terms(model)])
    return graphs.make_graph(graphs.value_variables(model), [sums])
