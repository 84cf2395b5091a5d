"""All that differs between PyMC 5 with ArviZ 0.23 and PyMC 6 with ArviZ 1.

PyMC is imported inside the functions, so that the array layers can use this module without it.
"""

from typing import Any

import arviz as az
import numpy as np
import xarray as xr

ARVIZ_1 = int(az.__version__.split(".")[0]) >= 1


def is_model(candidate: Any) -> bool:
    """Tell whether this is a PyMC model. PyMC 6's frozen models are not `pm.Model` instances."""
    from pymc.model import core

    return isinstance(candidate, getattr(core, "BaseModel", core.Model))


def is_inferencedata(candidate: Any) -> bool:
    """Tell whether this is either stack's container of draws."""
    return isinstance(candidate, xr.DataTree) or (not ARVIZ_1 and isinstance(candidate, az.InferenceData))


def get_group(idata: Any, name: str) -> xr.Dataset | None:
    """Return a group as a dataset, or None if it is absent."""
    if isinstance(idata, xr.DataTree):
        return idata[name].to_dataset() if name in idata.children else None
    return idata[name] if name in idata.groups() else None


def set_group(idata: Any, name: str, dataset: xr.Dataset) -> None:
    """Add or replace a group in place."""
    if isinstance(idata, xr.DataTree):
        idata[name] = dataset
        return
    if name in idata.groups():
        delattr(idata, name)
    idata.extend(az.InferenceData(**{name: dataset}))


def make_inferencedata(groups: dict[str, xr.Dataset]) -> Any:
    """Build the container that `pm.sample` returns."""
    return xr.DataTree.from_dict(groups) if ARVIZ_1 else az.InferenceData(**groups)


def psis_shape(log_weights: np.ndarray) -> float:
    """Return the Pareto k of finite log weights, or NaN if their tail is constant."""
    with np.errstate(all="ignore"):
        if not ARVIZ_1:
            k = az.psislw(log_weights.copy())[1]
        else:
            from arviz_stats.base import array_stats

            try:
                k = array_stats.psislw(-log_weights)[1]
            except ValueError:
                k = np.nan
    return float(k) if np.isfinite(k) else np.nan


def compile_options(backend: str | None, compile_kwargs: dict[str, Any] | None) -> dict[str, Any] | None:
    """Merge `backend` into `compile_kwargs` as PyMC 6 does; None if the user gave neither."""
    if backend is None:
        return None if compile_kwargs is None else dict(compile_kwargs)
    if "mode" in (compile_kwargs or {}):
        raise ValueError("Give either `backend` or `compile_kwargs['mode']`, not both.")
    modes = {"numba": "NUMBA", "jax": "JAX", "c": "CVM" if ARVIZ_1 else "FAST_RUN"}
    if str(backend).lower() not in modes:
        raise ValueError(f"Unknown backend {backend!r}. Choose from {sorted(modes)}, or leave it out.")
    return {**(compile_kwargs or {}), "mode": modes[backend.lower()]}


def finish_stabilising(graph: Any) -> None:
    """Rewrite log1p(-sigmoid(x)) and its like, which PyTensor 2 overlooks once -x has become -1 * x."""
    if not ARVIZ_1:
        from pytensor.graph import rewrite_graph
        from pytensor.graph.rewriting.basic import in2out
        from pytensor.tensor.rewriting.math import local_mul_specialize

        in2out(local_mul_specialize).rewrite(graph)
        rewrite_graph(graph, include=("stabilize",))


def xtensor_ops() -> Any:
    """Return the conversions for `pymc.dims`. PyTensor 2 warns on this import, so it waits until needed."""
    from pytensor.xtensor import basic

    return basic


def reading_op(op: Any) -> Any:
    """Return the indexing Op that reads the entries which an increment Op writes."""
    from pytensor.tensor import subtensor

    reader = getattr(subtensor, type(op).__name__.replace("Inc", ""))
    return reader(op.idx_list) if hasattr(op, "idx_list") else reader()


def joining_axis(op: Any, values: list[Any], position: int) -> tuple[int, list[int]]:
    """Return the axis of a Join or Split, an input under PyMC 5, and the other inputs' places."""
    places = list(range(len(values)))
    if hasattr(op, "axis"):
        return int(op.axis), places
    return int(values[places.pop(position)]), places


def lkj_constant_in_logp(eta: float, n: int) -> Any:
    """Return the graph of the constant that PyMC adds to LKJ; PyMC 5 has its sign wrong."""
    from pymc.distributions.multivariate import _lkj_normalizing_constant

    return _lkj_normalizing_constant(eta, n)
