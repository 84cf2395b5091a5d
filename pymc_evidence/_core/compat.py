"""All that differs between the two stacks, and every name of a library that is not public.

The stacks are PyMC 5 with ArviZ 0.23 and PyMC 6 with ArviZ 1.
"""

import copy
import inspect
import sys
from collections.abc import Callable, Collection
from functools import cache
from types import ModuleType
from typing import Any

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc import data
from pymc.distributions import (
    censored,
    continuous,
    custom,
    distribution,
    mixture,
    multivariate,
    shape_utils,
    simulator,
    timeseries,
    truncated,
)
from pymc.distributions import transforms as user_transforms
from pymc.logprob import abstract, transforms
from pymc.logprob.transforms import Transform
from pymc.model import core
from pymc.variational.minibatch_rv import MinibatchRandomVariable
from pytensor.compile.ops import FromFunctionOp
from pytensor.graph import rewrite_graph
from pytensor.graph.basic import Apply
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.op import Op
from pytensor.graph.rewriting.basic import in2out
from pytensor.scalar.basic import Clip
from pytensor.tensor import TensorVariable, subtensor
from pytensor.tensor.random import basic as random
from pytensor.tensor.rewriting.math import local_mul_specialize

from pymc_evidence._core.text import quoted
from pymc_evidence._core.types import BambiModel, GraphVariable, InferenceData

ARVIZ_1 = int(az.__version__.split(".")[0]) >= 1

if ARVIZ_1:
    from pytensor.tensor import linalg as nlinalg
    from pytensor.tensor import linalg as slinalg
    from pytensor.tensor.rewriting.linalg import solvers as solve_rewrites
else:
    from pytensor.tensor import nlinalg, slinalg
    from pytensor.tensor.rewriting import linalg as solve_rewrites


class Linalg:
    """The classes of the Ops for linear algebra."""

    Cholesky, CholeskySolve = slinalg.Cholesky, slinalg.CholeskySolve
    Solve, SolveTriangular = slinalg.Solve, slinalg.SolveTriangular
    Determinant, LogDeterminant, Inverse = nlinalg.Det, nlinalg.SLogDet, nlinalg.MatrixInverse


# An Op of its own only in newer releases.
LOG_SUM_EXP = getattr(pt.special, "LogSumExp", ())

# Unlike Numba's, this mode's code checks its indices. Without a compiler it runs Python.
C_MODE = "CVM" if ARVIZ_1 else "FAST_RUN"

# Each Op that writes entries, and the one that reads the same entries.
INDEXING = {
    subtensor.IncSubtensor: subtensor.Subtensor,
    subtensor.AdvancedIncSubtensor: subtensor.AdvancedSubtensor,
}
if not ARVIZ_1:
    INDEXING[subtensor.AdvancedIncSubtensor1] = subtensor.AdvancedSubtensor1


class RV:
    """The classes of the Ops behind PyMC's distributions."""

    CAR = multivariate.CARRV
    Censored = censored.CensoredRV
    Custom = custom.CustomDistRV
    CustomSymbolic = custom.CustomSymbolicDistRV
    DiracDelta = distribution.DiracDeltaRV
    Dirichlet = random.DirichletRV
    Flat = continuous.FlatRV
    HalfFlat = continuous.HalfFlatRV
    Hurdle = mixture._HurdleRV
    ICAR = multivariate.ICARRV
    LKJCholeskyCov = multivariate._LKJCholeskyCovRV
    LKJCorr = multivariate.LKJCorrRV
    Minibatch = data.MinibatchOp, data.MinibatchIndexRV, MinibatchRandomVariable
    Mixture = mixture.MixtureRV
    PartialObserved = distribution.PartialObservedRV
    MvStudentT = multivariate.MvStudentTRV
    RandomWalk = timeseries.RandomWalkRV
    Simulator = simulator.SimulatorRV
    StickBreaking = multivariate.StickBreakingWeightsRV
    StudentT = continuous.StudentT.rv_type
    Truncated = truncated.TruncatedRV
    VonMises = random.VonMisesRV
    Wishart = multivariate.WishartRV
    ZeroSumNormal = multivariate.ZeroSumNormalRV


# The functions that PyMC looks up by the class of a distribution's Op.
DISPATCHERS = [
    abstract._logprob,
    abstract._logcdf,
    abstract._icdf,
    distribution._support_point,
    shape_utils._change_dist_size,
    user_transforms._default_transform,
]


def is_builtin(item: object) -> bool:
    """Tell whether an Op or a transform is PyMC's or PyTensor's own, and not a user's subclass."""
    return type(item).__module__.partition(".")[0] in ("pymc", "pytensor")


def is_black_box(op: Op) -> bool:
    """Tell whether an Op runs code of the user's, whose cost cannot be known."""
    core = getattr(op, "core_op", None) or getattr(op, "scalar_op", op)
    # These modules are imported only by those who use them.
    wrappers = [
        getattr(sys.modules.get(module), name, ())
        for module, name in (("pymc.ode.ode", "DifferentialEquation"), ("pytensor.link.jax.ops", "JAXOp"))
    ]
    return not is_builtin(core) or isinstance(core, (FromFunctionOp, *wrappers))


def transform_class(transform: Transform) -> type:
    """Return the class that says what a transform does; the same for a `pymc.dims` one as for its twin."""
    twins = [transforms.LogTransform, transforms.LogOddsTransform, transforms.IntervalTransform]
    twins += [transforms.CircularTransform, transforms.SimplexTransform, user_transforms.ZeroSumTransform]
    # PyTensor 2 warns when `pymc.dims` is imported, so that is left to the user.
    named = sys.modules.get("pymc.dims.distributions.transforms")
    found = (twin for twin in twins if isinstance(transform, (twin, getattr(named, twin.__name__, ()))))
    return next(found, type(transform))


def is_named_censoring(rv: TensorVariable) -> bool:
    """Tell whether a variable is a `pymc.dims.Censored`. Older releases make that a plain clip."""
    op = rv.owner.op
    if hasattr(rv.type, "dims") and isinstance(getattr(op, "scalar_op", None), Clip):
        return True
    # Only those who use the module import it.
    return isinstance(op, getattr(sys.modules.get("pymc.dims.distributions.censored"), "DimCensoredRV", ()))


def default_transform(rv: TensorVariable) -> Transform | None:
    """Return the transform that PyMC gives a distribution of its own accord."""
    return user_transforms._default_transform(rv.owner.op, rv)


def bounds_source(transform: Transform) -> tuple[Any, list[str]]:
    """Return the code that gives an interval transform its bounds, and the constants that it captured."""
    cells = [cell.cell_contents for cell in getattr(transform.args_fn, "__closure__", None) or ()]
    return getattr(transform.args_fn, "__code__", None), [repr(v) for v in cells if not callable(v)]


def is_model(candidate: object) -> bool:
    """Tell whether this is a PyMC model. PyMC 6's frozen models are not `pm.Model` instances."""
    return isinstance(candidate, getattr(core, "BaseModel", core.Model))


def is_inferencedata(candidate: object) -> bool:
    """Tell whether this is either stack's container of draws."""
    return isinstance(candidate, xr.DataTree) or (not ARVIZ_1 and isinstance(candidate, az.InferenceData))


def get_group(idata: InferenceData, name: str) -> xr.Dataset | None:
    """Return a group as a dataset, or None if it is absent."""
    if isinstance(idata, xr.DataTree):
        return idata[name].to_dataset() if name in idata.children else None
    return idata[name] if name in idata.groups() else None


def group_names(idata: InferenceData) -> list[str]:
    """Name the groups of either stack's container."""
    return list(idata.children if isinstance(idata, xr.DataTree) else idata.groups())


def set_group(idata: InferenceData, name: str, dataset: xr.Dataset) -> None:
    """Add or replace a group in place."""
    if isinstance(idata, xr.DataTree):
        idata[name] = dataset
        return
    if name in idata.groups():
        delattr(idata, name)
    idata.extend(az.InferenceData(**{name: dataset}))


def make_inferencedata(groups: dict[str, xr.Dataset]) -> InferenceData:
    """Build the container that `pm.sample` returns."""
    return xr.DataTree.from_dict(groups) if ARVIZ_1 else az.InferenceData(**groups)


def psis(log_weights: np.ndarray) -> tuple[np.ndarray, float]:
    """Return finite log weights smoothed, up to a constant, and their Pareto k; NaN if their tail is flat."""
    with np.errstate(all="ignore"):
        if not ARVIZ_1:
            smoothed, k = az.psislw(log_weights.copy())
        else:
            try:
                smoothed, k = xr.DataArray(-log_weights, dims="draw").azstats.psislw(dim="draw")
            except ValueError:
                k = np.nan
    return (np.asarray(smoothed), float(k)) if np.isfinite(k) else (log_weights, np.nan)


def compile_options(backend: str | None, compile_kwargs: dict[str, Any] | None) -> dict[str, Any] | None:
    """Merge `backend` into `compile_kwargs` as PyMC 6 does; None if the user gave neither."""
    if backend is None:
        return None if compile_kwargs is None else dict(compile_kwargs)
    if "mode" in (compile_kwargs or {}):
        raise ValueError("Give either `backend` or `compile_kwargs['mode']`, not both.")
    modes = {"numba": "NUMBA", "jax": "JAX", "c": C_MODE}
    if str(backend).lower() not in modes:
        raise ValueError(
            f"Unknown backend {backend!r}. Choose from {quoted(sorted(modes))}, or leave it out."
        )
    return {**(compile_kwargs or {}), "mode": modes[backend.lower()]}


@cache
def _overlooks_negation() -> bool:
    """Tell whether PyTensor fails to stabilise log1p(-sigmoid(x)) once -s has become -1 * s."""
    graph = rewrite_graph(pt.log1p(-pt.sigmoid(pt.scalar())), include=("canonicalize", "stabilize"))
    return graph.owner.op == pt.log1p


def finish_stabilising(graph: FunctionGraph) -> None:
    """Rewrite what the older releases overlook."""
    if _overlooks_negation():
        in2out(local_mul_specialize).rewrite(graph)
        rewrite_graph(graph, include=("stabilize",))


def join_solves(graph: FunctionGraph) -> None:
    """Solve for all the rows of a multivariate normal at once, so that its gradient is a matrix product."""
    in2out(solve_rewrites.batched_vector_b_solve_to_matrix_b_solve).rewrite(graph)


def xtensor_ops() -> ModuleType:
    """Return the conversions for `pymc.dims`. PyTensor 2 warns on this import, so it waits until needed."""
    from pytensor.xtensor import basic

    return basic


def reading_op(op: Op) -> Op:
    """Return the indexing Op that reads the entries which an increment Op writes."""
    reader = INDEXING[type(op)]
    return reader(op.idx_list) if hasattr(op, "idx_list") else reader()


def axis_of(op: Op, values: list[Any], position: int) -> tuple[int, list[int]]:
    """Return the axis of a Join, Split or Sort, an input in older releases, and the other inputs' places."""
    places = list(range(len(values)))
    if hasattr(op, "axis"):
        return int(op.axis), places
    return int(values[places.pop(position)]), places


def inferred_shapes(node: Apply) -> list[GraphVariable]:
    """Return the graphs of the lengths of a node's outputs. Older releases take an unused graph too."""
    shapes = [tuple(v.shape) if isinstance(v.type, pt.TensorType) else None for v in node.inputs]
    unused = [None] * (len(inspect.signature(node.op.infer_shape).parameters) - 2)
    return [pt.as_tensor(n) for shape in node.op.infer_shape(*unused, node, shapes) for n in shape or ()]


def lkj_constant_in_logp(eta: float, n: int) -> TensorVariable | float:
    """Return the graph of the constant that PyMC adds to LKJ; before 6.4 its sign is wrong."""
    return multivariate._lkj_normalizing_constant(eta, n)


def is_bambi(candidate: object) -> bool:
    """Tell whether this is a Bambi model, without importing Bambi."""
    return isinstance(candidate, getattr(sys.modules.get("bambi"), "Model", ()))


def bambi_backend(spec: BambiModel) -> pm.Model:
    """Return the PyMC model inside a built Bambi model."""
    return spec.backend.model


def bambi_scaled(spec: BambiModel) -> list[str]:
    """Name the priors whose scale Bambi's `PriorScaler` takes from the response or the predictors."""
    from bambi.families import univariate

    family, components = (
        spec.family,
        {name: built.component for name, built in spec.backend.components.items()},
    )
    parent = components[family.likelihood.parent]
    by_response = isinstance(family, univariate.Gaussian | univariate.StudentT)
    binary = isinstance(family, univariate.Bernoulli | univariate.Binomial) and family.link["p"].name in (
        "logit",
        "probit",
    )

    def automatic(term: Any) -> bool:
        return bool(getattr(getattr(term, "prior", None), "auto_scale", False))

    def by_predictors(term: Any) -> bool:
        # In a logit or probit model, contrasts get a fixed scale.
        categorical = term.kind != "numeric" and all(c.kind == "categoric" for c in term.term.components)
        return automatic(term) and term.prior.name == "Normal" and not (binary and categorical)

    slopes = [name for name, term in parent.common_terms.items() if by_predictors(term)]
    level = by_response or bool(slopes)
    intercept = parent.intercept_term
    found = (
        [intercept.name]
        if automatic(intercept) and intercept.prior.name == "Normal" and level and not binary
        else []
    )
    groups = parent.group_specific_terms.items()
    found += slopes + [
        name for name, term in groups if automatic(term) and (level or term.kind != "intercept")
    ]
    return found + ["sigma"] * (by_response and automatic(components["sigma"]))


def bambi_centring(spec: BambiModel) -> list[tuple[str, list[str], np.ndarray]]:
    """Return each centred intercept's name, with its slopes' names and the means of their columns."""
    found = []
    for built in spec.backend.distributional_components.values():
        design, component = built.design_matrix_without_intercept, built.component
        if design is not None:
            intercept, *slopes = (
                term.alias or term.name
                for term in [component.intercept_term, *component.common_terms.values()]
            )
            found.append((intercept, slopes, np.asarray(design).mean(axis=0)))
    return found


def _bambi_response_component(spec: BambiModel) -> Any:
    return vars(spec).get("_response_component") or spec.response_component


def bambi_response(spec: BambiModel) -> tuple[dict[str, np.ndarray], Callable[[str, np.ndarray], Any]]:
    """Return the numeric columns of a call on the left of a formula, and that call with one changed."""
    component = _bambi_response_component(spec)
    rows, (part,) = component.response.data, component.term.term.components
    named = {name: rows[name] for name in part.var_names if name in rows and hasattr(part, "call")}

    def evaluate(name: str, values: np.ndarray) -> Any:
        return part.call.eval(named | {name: pd.Series(values, rows.index)}, part.env)

    numeric = [name for name in sorted(named) if pd.api.types.is_numeric_dtype(named[name])]
    return {name: named[name].to_numpy(float) for name in numeric}, evaluate


def bambi_rows(spec: BambiModel) -> pd.DataFrame:
    """Return the rows of its data frame that a Bambi model observes."""
    index = _bambi_response_component(spec).response.data.index
    return spec.data if len(index) == len(spec.data) else spec.data[spec.data.index.isin(index)]


def bambi_reference_levels(spec: BambiModel) -> dict[str, list[str]]:
    """Return, for each term's variable, the levels of its factors and outcome that its coding leaves out."""
    from bambi.families.univariate import Categorical

    response, found = _bambi_response_component(spec).term, {}
    outcome = [str(response.levels[0])] if isinstance(spec.family, Categorical) else []
    for built in spec.backend.distributional_components.values():
        for term in built.component.common_terms.values():
            coded = [c for c in term.term.components if getattr(c, "contrast_matrix", None) is not None]
            found[term.alias or term.name] = [
                str(level) for c in coded for level in c.levels if str(level) not in c.contrast_matrix.labels
            ] + outcome
    return found


def bambi_terms(spec: BambiModel) -> list[str]:
    """Name the common terms of a Bambi model's main formula, without its intercept and offsets."""
    return list(_bambi_components(spec)[spec.family.likelihood.parent].common_terms)


def bambi_design(spec: BambiModel) -> tuple[Any, dict[str, Any], set[str]]:
    """Return the main formula's rows, its common terms by their variables, and the columns of its HSGPs."""
    parent = _bambi_components(spec)[spec.family.likelihood.parent]
    terms = {term.alias or name: term.term for name, term in parent.common_terms.items()}
    smoothed = {column for term in parent.hsgp_terms.values() for column in term.term.var_names}
    return (parent.design.common.data if terms else spec.data), terms, smoothed


def _bambi_components(spec: BambiModel) -> dict[str, Any]:
    return vars(spec).get("_components") or spec.components


def bambi_without(spec: BambiModel, dropped: Collection[str]) -> BambiModel:
    """Return an unbuilt copy of a Bambi model without some terms, and with its rows, coding and priors.

    A new model from a shorter formula would choose all three afresh.
    """
    model, components = copy.copy(spec), {name: copy.copy(c) for name, c in _bambi_components(spec).items()}
    vars(model)["_components" if "_components" in vars(spec) else "components"] = components
    model.built, model.backend, model.formula = False, None, copy.copy(spec.formula)
    model.formula.main = " - ".join([spec.formula.main, *dropped])
    for component in components.values():
        component.spec = model
    parent = components[spec.family.likelihood.parent]
    parent.terms = {name: term for name, term in parent.terms.items() if name not in dropped}
    parent.design, whole = copy.copy(parent.design), parent.design.common
    kept = [term for name, term in whole.terms.items() if name not in dropped]
    parent.design.common = type(whole)(kept) if kept else None
    if kept:
        parent.design.common.evaluate(whole.data, whole.env)
    elif not parent.terms:
        _add_zero_offset(parent, whole.data)
    return model


def _add_zero_offset(component: Any, data: Any) -> None:
    """Give a component without terms a predictor of zero, since Bambi cannot build an empty one."""
    from bambi.terms import OffsetTerm
    from formulae import design_matrices

    component.design.common = design_matrices("0 + offset(zero)", data.assign(zero=0.0)).common
    ((name, term),) = component.design.common.terms.items()
    term.data = pt.as_tensor(term.data)
    component.terms = {name: OffsetTerm(term, "")}


def bambi_recoded(spec: BambiModel, kept: Collection[str]) -> list[str]:
    """Name the terms, of those that are kept, that a formula of these alone would give other columns."""
    from formulae import design_matrices

    parent = _bambi_components(spec)[spec.family.likelihood.parent]
    whole = parent.design.common
    parts = [part for name in parent.common_terms for part in whole.terms[name].components]
    if not kept or not any(
        getattr(part, "spans_intercept", False) and part.kind == "categoric" for part in parts
    ):
        return []
    formula = " + ".join(["1" if parent.intercept_term else "0", *kept])
    fresh = design_matrices(formula, whole.data, env=whole.env).common.terms
    return [name for name in kept if name in fresh and fresh[name].labels != whole.terms[name].labels]


def bambi_variables(spec: BambiModel) -> dict[str, str]:
    """Return the name of the variable of each term of the main formula, which an alias changes."""
    terms = _bambi_components(spec)[spec.family.likelihood.parent].terms
    return {name: term.alias or name for name, term in terms.items()}


def bambi_parameters(spec: BambiModel) -> list[str]:
    """Name the parameters of the likelihood that a formula gives for each row, which a fit leaves out."""
    return [built.component.alias or name for name, built in spec.backend.distributional_components.items()]


def as_bambi_fit(spec: BambiModel, idata: InferenceData, omit_offsets: bool) -> InferenceData:
    """Do to draws of the PyMC model what Bambi's `fit` does after sampling."""
    return spec.backend._clean_results(idata, omit_offsets, include_response_params=False)


def bambi_formulas(item: Any) -> list[str]:
    """Return the formulas of a Bambi model, and none for anything else."""
    return item.formula.get_all_formulas() if is_bambi(item) else []


def formula_namespace(item: object) -> Any | None:
    """Return the variables that a formula may name, if this is what holds them."""
    holder = getattr(sys.modules.get("formulae.environment"), "Environment", ())
    return item.namespace if isinstance(item, holder) else None


def formula_part(part: Any, data: pd.DataFrame, names: dict[str, Any]) -> Any:
    """Evaluate a column or a call of a parsed formula. A call may also use `formulae`'s own functions."""
    from formulae.categorical import ENCODINGS, CategoricalBox
    from formulae.environment import Environment
    from formulae.transforms import TRANSFORMS

    if not hasattr(part, "call"):
        return data[part.name]
    value = part.call.eval(data, Environment([{**TRANSFORMS, **ENCODINGS, "factor": TRANSFORMS["C"]}, names]))
    return pd.Categorical(value.data, value.levels) if isinstance(value, CategoricalBox) else value
