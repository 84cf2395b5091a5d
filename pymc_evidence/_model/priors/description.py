"""Describe a model's priors in words, from their graphs."""

from collections.abc import Collection

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorType
from pytensor.tensor.elemwise import DimShuffle

from pymc_evidence._core.provenance import Provenance
from pymc_evidence._core.stopping import reraise_if_stop
from pymc_evidence._core.text import listed
from pymc_evidence._core.types import GraphVariable
from pymc_evidence._model.priors import catalogue
from pymc_evidence._model.reading.data import current_values
from pymc_evidence._model.reading.distributions import core, is_random, kind_label
from pymc_evidence._model.reading.formulas import default_formula
from pymc_evidence._model.reading.space import Space

# The names of each Op's parameters, which are not always those that its distribution takes. None is left out.
_PARAMETERS: dict[str, tuple[str | None, ...]] = {
    **dict.fromkeys(["Normal", "LogNormal"], ("mu", "sigma")),
    **dict.fromkeys(["Gamma", "InvGamma", "Weibull"], ("shape", "scale")),
    **dict.fromkeys(["Cauchy", "Laplace", "Logistic"], ("location", "scale")),
    "HalfNormal": (None, "sigma"),
    "HalfCauchy": ("scale",),
    "Exponential": ("mean",),
    "StudentT": ("nu", "mu", "sigma"),
    "HalfStudentT": ("nu", "sigma"),
    "TruncatedNormal": ("mu", "sigma", "lower", "upper"),
    "MvNormal": ("mu", "cov"),
    "MvStudentT": ("nu", "mu", "scale"),
    "ZeroSumNormal": ("sigma", None),
}
_MAX_LISTED = 8  # entries of a parameter


def describe_priors(space: Space, names: Collection[str] | None = None) -> Provenance:
    """Describe the priors of the free variables, or of those that are named."""
    model, formula = space.model, default_formula(space.model)
    known = formula.priors if formula else {}
    clauses = []
    for variable in (v for v in space.variables if names is None or v.name in names):
        if variable.name in known:
            clauses.append(known[variable.name])
        else:
            restricted = ", restricted by its transform" * bool(
                catalogue.extra_transforms(variable).transforms
            )
            clauses.append(f"{variable.name} ~ {_distribution(core(variable.rv), model)}{restricted}")
    return Provenance(priors=tuple(filter(None, clauses)), methods=formula.methods if formula else ())


def _distribution(rv: GraphVariable, model: pm.Model) -> str:
    kind = kind_label(rv).removeprefix("PyMC")
    try:
        parameters = [p for p in rv.owner.op.dist_params(rv.owner) if isinstance(p.type, TensorType)]
        names = _PARAMETERS.get(kind, ())
        names = names if len(names) == len(parameters) else ("",) * len(parameters)
        texts = [
            f"{name}{'=' * bool(name)}{_value(p, model)}"
            for name, p in zip(names, parameters, strict=True)
            if name is not None
        ]
    except Exception as error:  # a custom Op need not say what its parameters are
        reraise_if_stop(error)
        return kind
    return f"{kind}({', '.join(texts)})" if texts else kind


def _value(parameter: GraphVariable, model: pm.Model) -> str:
    while (
        parameter.owner
        and isinstance(parameter.owner.op, DimShuffle)
        and parameter not in model.deterministics
    ):
        parameter = parameter.owner.inputs[0]
    if parameter in model.basic_RVs:
        return parameter.name
    if is_random(parameter):
        return _distribution(parameter, model)
    used = set(ancestors([parameter], blockers=model.basic_RVs))
    if parents := [rv.name for rv in model.basic_RVs if rv in used]:
        return f"a function of {listed(parents)}"
    if any(map(is_random, used)):
        return "a distribution"
    (values,) = current_values([parameter])
    if values.size and (values == values.flat[0]).all():
        return f"{values.flat[0]:.4g}"
    if values.ndim == 1 and len(values) <= _MAX_LISTED:
        return f"[{', '.join(f'{value:.4g}' for value in values)}]"
    return f"a given {'vector' if np.ndim(values) == 1 else 'matrix'}"
