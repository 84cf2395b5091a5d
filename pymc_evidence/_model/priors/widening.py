"""Make a prior w times as wide, by changing the parameters of its distribution.

The widened variable is c + w (theta - c), for a centre c: the location of a prior on the line, and zero for a
positive variable. So a scale is multiplied by w, and a covariance by w^2. The bounds of a truncation stay
where they are, and a prior that is built from distributions has each of them widened.
"""

from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pytensor.graph.basic import Apply
from pytensor.graph.traversal import ancestors

from pymc_evidence._core.compat import RV, is_builtin
from pymc_evidence._core.types import GraphVariable
from pymc_evidence._model.reading.data import current_values
from pymc_evidence._model.reading.distributions import core, is_a, is_random, kind_label, label_of_op

LOCATION, LOG_SCALE, BOUND = "location", "log scale", "bound"
Role = int | str  # the power of w that multiplies a parameter, or one of those three

# The role of each parameter of an Op. Those are not always the parameters that its distribution takes.
ROLES: dict[str, tuple[Role, ...]] = {
    **dict.fromkeys(["Normal", "Cauchy", "Laplace", "Logistic", "Gumbel", "Moyal"], (LOCATION, 1)),
    **dict.fromkeys(["Gamma", "InvGamma", "Weibull", "HalfStudentT", "Pareto", "Rice"], (0, 1)),
    **dict.fromkeys(["HalfCauchy", "Exponential"], (1,)),
    "HalfNormal": (1, 1),
    "LogNormal": (LOG_SCALE, 0),
    "Wald": (1, 1, 1),
    "StudentT": (0, LOCATION, 1),
    "SkewNormal": (LOCATION, 1, 0),
    "SkewStudentT": (0, 0, LOCATION, 1),
    "AsymmetricLaplace": (-1, 0, LOCATION),
    "ExGaussian": (LOCATION, 1, 1),
    "TruncatedNormal": (LOCATION, 1),
    "Uniform": (BOUND, BOUND),
    "Triangular": (BOUND, BOUND, BOUND),
    "MvNormal": (LOCATION, 2),
    "MvStudentT": (0, LOCATION, 2),
    "ZeroSumNormal": (1, 0),
    "CAR": (LOCATION, 0, 0, -2),
    "ICAR": (0, 1),
}
_COMPOSITE = RV.Mixture, RV.LKJCholeskyCov, RV.RandomWalk
_TRUNCATED = "Truncated", "TruncatedNormal"
_FIRST_PARAMETER = 2  # of a truncated distribution's inputs, after the generator and the size
# Doubled about its middle, an interval would cross zero if one end were this many times the other.
_NEAR_ZERO = 3


def _distributions(rv: GraphVariable) -> Iterator[GraphVariable]:
    """Yield a variable, or else the distributions that it is built from."""
    if rv.owner is not None and isinstance(rv.owner.op, _COMPOSITE):
        # Any other input is a parameter, and may be a variable of the model.
        for part in (v for v in rv.owner.inputs if is_random(v) and v.name is None):
            yield from _distributions(part)
    elif not is_a(rv, RV.DiracDelta):
        yield rv


def _roles(rv: GraphVariable) -> dict[int, Role] | None:
    """Return the role of each input of a distribution's node that has one; None if it cannot be widened."""
    op = rv.owner.op
    if not (is_builtin(core(rv).owner.op) and hasattr(op, "dist_params")):
        return None
    if isinstance(op, RV.Truncated):
        roles = ROLES.get(label_of_op(op.base_rv_op), (BOUND,))
        return None if BOUND in roles else dict(enumerate(roles, _FIRST_PARAMETER))
    if (label := kind_label(rv)) not in ROLES or not (is_random(rv) or hasattr(op, "core_op")):
        return None
    places = op.dist_params(SimpleNamespace(inputs=range(len(rv.owner.inputs))))
    return dict(zip(places, ROLES[label], strict=False))


def _parameters(rv: GraphVariable) -> Iterator[tuple[GraphVariable, Role]]:
    for part in _distributions(rv):
        yield from ((part.owner.inputs[place], role) for place, role in (_roles(part) or {}).items())


def can_widen(rv: GraphVariable) -> bool:
    """Tell whether a variable's prior has a scale."""
    parts = list(_distributions(rv))
    return bool(parts) and all(_roles(part) is not None for part in parts)


def scale_parameters(rv: GraphVariable) -> list[GraphVariable]:
    """Return the parameters that set how wide a prior is."""
    return [parameter for parameter, role in _parameters(rv) if role not in (0, LOCATION)]


def has_moving_bounds(rv: GraphVariable) -> bool:
    """Tell whether widening gives a prior a larger support."""
    return any(role == BOUND for _, role in _parameters(rv))


def is_centred_at_zero(rv: GraphVariable) -> bool:
    """Tell whether widening a prior is the same as multiplying its variable by w."""
    locations = [parameter for parameter, role in _parameters(rv) if role == LOCATION]
    bounds = [parameter for parameter, role in _parameters(rv) if role == BOUND]
    if any(map(is_random, ancestors([*locations, *bounds]))):
        return False
    centres = [*locations, *([_centre_of_interval(bounds[0], bounds[-1])] if bounds else [])]
    return not any(np.any(value) for value in current_values(centres))


def widen_in_place(rv: GraphVariable, width: GraphVariable) -> None:
    """Make a prior `width` times as wide. This changes the graph, so the model must be a private copy."""
    for part in _distributions(rv):
        node, roles = part.owner, _roles(part) or {}
        inputs = list(node.inputs)
        for place, role in roles.items():
            inputs[place] = _widened(part, node.inputs[place], role, width)
        _set_inputs(node, inputs)


def _widened(rv: GraphVariable, parameter: Any, role: Role, width: GraphVariable) -> GraphVariable:
    if role == LOG_SCALE:
        return parameter + pt.log(width)
    if role == BOUND:
        bounds = scale_parameters(rv)
        centre = _centre_of_interval(bounds[0], bounds[-1])
        return centre + width * (parameter - centre)
    if role == LOCATION:
        if kind_label(rv) not in _TRUNCATED:
            return parameter
        lower, upper = rv.owner.inputs[-2:]
        is_half_line = (pt.eq(lower, 0) & pt.isinf(upper)) | (pt.eq(upper, 0) & pt.isinf(lower))
        return pt.switch(is_half_line, width * parameter, parameter)
    return parameter * width**role if role else parameter


def _centre_of_interval(lower: Any, upper: Any) -> GraphVariable:
    """Return the middle; or zero, if the interval begins or ends near that."""
    is_positive = (lower >= 0) & (upper / _NEAR_ZERO > lower)
    is_negative = (upper <= 0) & (lower / _NEAR_ZERO < upper)
    return pt.switch(is_positive | is_negative, 0.0, lower / 2 + upper / 2)


def _set_inputs(node: Apply, inputs: list[GraphVariable]) -> None:
    """Give a node new inputs.

    A symbolic Op is made for its inputs' types, and they may have been integers.
    """
    op, is_retyped = node.op, any(old.type != new.type for old, new in zip(node.inputs, inputs, strict=True))
    node.inputs = inputs
    if not (is_retyped and isinstance(op, SymbolicRandomVariable)):
        return
    if isinstance(op, RV.Truncated):
        base = op.base_rv_op.make_node(*inputs[:-2]).outputs[-1]
        rebuilt = pm.Truncated.rv_op(base, *inputs[-2:], op.max_n_steps, size=inputs[1]).owner
    else:
        rebuilt = op.rv_op(*op.dist_params(node), size=op.size_param(node)).owner
    node.op, node.inputs = rebuilt.op, list(rebuilt.inputs)
