"""What is known of PyMC's distributions and transforms: which lose mass, and how much.

A distribution of PyMC's own that is not named here is normalised. A test checks that of each one.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.distributions.transforms import _default_transform
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable
from scipy import special
from scipy.sparse import csgraph

from pymc_evidence._compat import lkj_constant_in_logp
from pymc_evidence.evaluation.function import simplify
from pymc_evidence.target.data import current_values
from pymc_evidence.target.graphs import as_tensor
from pymc_evidence.target.space import Variable, unchain

IMPROPER = {"FlatRV", "HalfFlatRV"}
LKJ = {"_LKJCholeskyCovRV", "LKJCorrRV"}
WRONG_CONSTANT = {*LKJ, "CARRV", "ICARRV"}
# With a transform missing, their support has no volume.
CONSTRAINED = {"DirichletRV", "StickBreakingWeightsRV", "ZeroSumNormalRV", "WishartRV"}
ATOMS = {"CensoredRV", "DiracDeltaRV", "_HurdleRV"}
# These map part of the support one to one, so their lost mass is a probability.
_CUTTING = {"log", "logodds", "log_exp_m1", "interval", "ordered", "circular"}


def _is_random(variable: Any) -> bool:
    return variable.owner is not None and isinstance(
        variable.owner.op, RandomVariable | SymbolicRandomVariable
    )


def core(rv: Any) -> Any:
    """Return the output of the Op that gives a model variable its distribution."""
    if hasattr(rv.type, "dims"):
        rv = simplify([as_tensor(rv)], ())[0]
    while not _is_random(rv) and rv.owner is not None:
        rv = rv.owner.inputs[0]
    return rv


def kind(rv: Any) -> str:
    """Return the class name of a variable's distribution."""
    owner = core(rv).owner
    return "" if owner is None else type(owner.op).__name__


def components(rv: Any, named: list[Any]) -> Iterator[Any]:
    """Yield the unnamed distributions that a variable is built from."""
    inner = getattr(rv.owner.op, "inner_outputs", [])
    for variable in ancestors([*rv.owner.inputs, *inner], blockers=named):
        if variable not in named and hasattr(variable.type, "dtype") and _is_random(variable):
            yield variable
            yield from filter(_is_random, ancestors(getattr(variable.owner.op, "inner_outputs", [])))


def has_own_logp(rv: Any) -> bool:
    """Tell whether the log density was written outside PyMC, so that its constant is unknown."""
    op = core(rv).owner.op
    bases = {cls.__name__ for cls in type(op).__mro__}
    if "CustomSymbolicDistRV" in bases:
        return not op.inline_logprob
    known = type(op).__module__.startswith(("pymc.", "pytensor.", "pymc_evidence."))
    return "CustomDistRV" in bases or not known


@dataclass(frozen=True)
class Extra:
    """The transforms that a variable has beyond its distribution's own."""

    transforms: list[Any]
    only_cut: bool  # whether they merely keep part of the support


def extra_transforms(variable: Variable) -> Extra:
    """Set a variable's transforms against those that match its support."""
    rv, given = core(variable.rv), variable.transforms
    default = unchain(_default_transform(rv.owner.op, rv)) if given else []
    if default and _same_transform(given[0], default[0]):
        given = given[len(default) :]
    known = all(type(t).__module__.startswith("pymc.") and t.name in _CUTTING for t in given)
    return Extra(
        given, known and (kind(variable.rv) not in CONSTRAINED or len(given) < len(variable.transforms))
    )


def _same_transform(given: Any, default: Any) -> bool:
    if not type(given).__module__.startswith("pymc.") or given.name != default.name:
        return False
    if given.name != "interval":
        return True
    # Default bounds are read from the distribution's inputs, by one and the same function.
    code = [getattr(getattr(t, "args_fn", None), "__code__", None) for t in (given, default)]
    return code[0] is code[1] and type(given) is type(default) and _captured(given) == _captured(default)


def _captured(transform: Any) -> list[Any]:
    """Return the plain constants that an interval transform's bounds function has captured."""
    cells = [cell.cell_contents for cell in transform.args_fn.__closure__ or ()]
    return [repr(value) for value in cells if not callable(value)]


def ordered_log_mass(variable: Variable, extra: Extra, named: list[Any]) -> float | None:
    """Return -log(K!) for each vector of K exchangeable values that is kept in order, else None."""
    node = variable.rv.owner
    if [t.name for t in extra.transforms] != ["ordered"] or getattr(extra.transforms[0], "positive", False):
        return None
    if not isinstance(node.op, RandomVariable) or node.op.ndim_supp or has_own_logp(variable.rv):
        return None
    for parameter in node.op.dist_params(node):
        if parameter.type.ndim and not parameter.type.broadcastable[-1]:
            if depends_on(parameter, named):
                return None
            (value,) = current_values([parameter])
            if (value != value[..., :1]).any():
                return None
    return -float(np.prod(variable.shape[:-1]) * special.gammaln(variable.shape[-1] + 1))


def depends_on(graph: Any, variables: list[Any]) -> bool:
    """Tell whether a graph involves any of these variables."""
    return not set(variables).isdisjoint(ancestors([graph]))


def _parameters(rv: Any) -> list[Any]:
    node = rv.owner
    return list(node.inputs[1:] if kind(rv) == "_LKJCholeskyCovRV" else node.inputs[2:])


def lkj_scales(rv: Any) -> Any | None:
    """Return an LKJCholeskyCov's `sd_dist` if it might be negative."""
    if kind(rv) != "_LKJCholeskyCovRV":
        return None
    scales = core(_parameters(rv)[2])
    positive = getattr(_default_transform(scales.owner.op, scales), "name", "") in ("log", "logodds")
    return None if positive else _parameters(rv)[2]


def icar_scale_term(rv: Any, size: int) -> Any:
    """Return the part of an ICAR's log mass that depends on its sigma."""
    return (size - 1) * pt.log(_parameters(rv)[1]).sum()


def constant_log_mass(rv: Any, shape: tuple[int, ...], named: list[Any]) -> float:
    """Return the log mass of an LKJ, CAR or ICAR density; for ICAR, without `icar_scale_term`."""
    name, parameters = kind(rv), _parameters(rv)
    if name in LKJ:
        if depends_on(parameters[1], named):
            return 0.0  # only PyMC 6 allows that, and its constant is right
        n, eta = (v.item() for v in current_values(parameters[:2]))
        k = np.arange(1, n)
        exact = np.sum(
            k / 2 * np.log(np.pi)
            + special.gammaln(eta + (n - 1 - k) / 2)
            - special.gammaln(eta + (n - 1) / 2)
        )
        mass = float(exact + current_values([pt.as_tensor(lkj_constant_in_logp(float(eta), int(n)))])[0])
        return 0.0 if abs(mass) < 1e-5 else mass * int(np.prod(shape[:-1]))
    size, copies = shape[-1], int(np.prod(shape[:-1]))
    adjacency = parameters[1 if name == "CARRV" else 0]
    if depends_on(adjacency, named) or (
        copies > 1 and (name == "ICARRV" or not all(parameters[2].broadcastable))
    ):
        raise ValueError(
            f"The normalising constant of {rv.name!r} is known only for one fixed adjacency matrix and one "
            "field. Declare each field as a variable of its own."
        )
    weights = current_values([adjacency])[0].reshape(size, size).astype(float)
    if name == "CARRV":
        return copies * 0.5 * float(size * np.log(2 * np.pi) - np.log(weights.sum(axis=0)).sum())
    if csgraph.connected_components(weights)[0] > 1:
        raise ValueError(
            f"The ICAR prior on {rv.name!r} is improper, because its graph is not connected. Give each "
            "connected part a variable of its own."
        )
    # By Kirchhoff's theorem, the Laplacian's pseudo-determinant is n times any principal minor.
    log_minor = np.linalg.slogdet(csgraph.laplacian(weights)[1:, 1:])[1]
    return float(0.5 * (size - 1) * np.log(2 * np.pi) - 0.5 * log_minor - np.log(size))
