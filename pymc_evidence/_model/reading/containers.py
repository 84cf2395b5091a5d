"""Read the draws of any sampler, in whatever holds them, as rows of numbers."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import accumulate, pairwise, product
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_evidence._core.arguments import one_of
from pymc_evidence._core.arrays import Array
from pymc_evidence._core.compat import get_group, is_inferencedata
from pymc_evidence._core.text import quoted
from pymc_evidence._model.reading.draws import MIN_DRAWS_PER_CHAIN

_SAMPLE_DIMS = "chain", "draw"
# Columns that number the rows, as ArviZ, CmdStanPy and R's posterior call them. Stan's others end in "__".
_CHAIN_COLUMNS = "chain", "chain__", ".chain"
_COUNTERS = "draw", ".draw", ".iteration"


@dataclass(frozen=True)
class ParameterNames:
    """The variables that a flat vector holds, in order: each one's dimensions, with their labels."""

    variables: Mapping[str, Mapping[Hashable, Sequence]]

    @classmethod
    def of_shapes(cls, shapes: Mapping[str, tuple[int, ...]]) -> "ParameterNames":
        """Label the entries along each axis by their positions."""
        return cls(
            {
                name: {f"{name}_dim_{k}": range(n) for k, n in enumerate(shape)}
                for name, shape in shapes.items()
            }
        )

    @property
    def labels(self) -> list[str]:
        """The name of each column, as ArviZ writes it."""
        return [
            f"{name}[{', '.join(map(str, at))}]" if at else name
            for name, axes in self.variables.items()
            for at in product(*axes.values())
        ]

    def columns(self, name: str) -> Array:
        """Return the columns of a variable, or the one of an entry."""
        labels = self.labels
        if name in self.variables:
            return self.split(np.arange(len(labels)))[name].ravel()
        return np.array([labels.index(name)])

    def split(self, x: Array) -> dict[str, Array]:
        """Cut the last axis of an array into the variables."""
        shapes = [tuple(map(len, axes.values())) for axes in self.variables.values()]
        ends = pairwise(accumulate(map(math.prod, shapes), initial=0))
        return {
            name: x[..., start:stop].reshape((*x.shape[:-1], *shape))
            for name, shape, (start, stop) in zip(self.variables, shapes, ends, strict=True)
        }

    def dataset(self, x: Array) -> xr.Dataset:
        """Return (chain, draw, column) draws as a posterior group."""
        variables = {
            name: ((*_SAMPLE_DIMS, *self.variables[name]), own) for name, own in self.split(x).items()
        }
        coords = {dim: list(labels) for axes in self.variables.values() for dim, labels in axes.items()}
        return xr.Dataset(variables, coords | dict(zip(_SAMPLE_DIMS, map(np.arange, x.shape), strict=False)))


@dataclass(frozen=True)
class DrawTable:
    """Draws in the order that they came in, the rows of each chain, and any other columns."""

    rows: Array
    chains: list[Array]
    names: ParameterNames | None = None
    set_aside: Mapping[str, Array] = field(default_factory=dict)
    # What a sampler object knows beyond its draws.
    stored_values: Array | None = None
    sampler_calls: float = 0.0
    notes: tuple[str, ...] = ()

    def per_draw(self, argument: str, given: Any) -> Array | None:
        """Read an argument that has one number for each draw, or names the column that does."""
        if given is None or isinstance(given, str):
            return None if given is None else self.set_aside[given]
        if isinstance(given, xr.DataArray):
            given = given.transpose(*_SAMPLE_DIMS, ..., missing_dims="ignore")
        try:
            values = np.concatenate(given, dtype=float) if _is_ragged(given, 1) else np.asarray(given, float)
        except (TypeError, ValueError):
            values = np.empty(0)
        grid = len(self.chains), len(self.chains[0])
        if values.shape == grid[::-1] != grid:
            values = values.T
        if values.size != len(self.rows):
            raise ValueError(
                f"`{argument}` must hold one number for each of the {len(self.rows)} draws, in their order; "
                f"it has {values.size}. Discard and thin both alike."
            )
        return values.ravel()


def read_container(draws: Any, var_names: Sequence[str] | None, set_aside: Mapping[str, str]) -> DrawTable:
    """Read `draws`. `set_aside` has the columns that other arguments name, by those arguments."""
    if is_inferencedata(draws) and (draws := get_group(draws, "posterior")) is None:
        raise ValueError("`draws` has no posterior group. Pass the sampler's fit.")
    if hasattr(draws, "get_chain"):
        table = _of_ensemble(draws)
    elif isinstance(draws, xr.Dataset):
        return _of_variables(*_of_dataset(draws), var_names, set_aside)
    elif isinstance(draws, Mapping):
        return _of_variables(*_of_dict(draws, var_names, set_aside), var_names, set_aside)
    elif hasattr(type(draws), "columns"):
        return _of_variables(*_of_frame(draws), var_names, set_aside)
    elif isinstance(draws, list | tuple) and draws and all(hasattr(type(one), "columns") for one in draws):
        frames = [pd.DataFrame({name: np.asarray(one[name]) for name in one.columns}) for one in draws]
        whole = pd.concat([frame.assign(chain=number) for number, frame in enumerate(frames)])
        return _of_variables(*_of_frame(whole), var_names, set_aside)
    else:
        table = _of_arrays(draws)
    if named := [*set_aside, *["var_names"] * (var_names is not None)]:
        raise ValueError(
            f"`{named[0]}` gives a name, but the columns of these `draws` have none. Pass a dict or a "
            "DataFrame as `draws`" + ", or give the values as an array" * (named[0] != "var_names") + "."
        )
    return table


def _is_ragged(given: Any, ndim: int) -> bool:
    return (
        isinstance(given, list | tuple) and all(np.ndim(one) == ndim for one in given[:1]) and len(given) > 0
    )


def _consecutive(lengths: Sequence[int]) -> list[Array]:
    return np.split(np.arange(sum(lengths)), np.cumsum(lengths)[:-1])


def _of_arrays(draws: Any) -> DrawTable:
    if isinstance(draws, xr.DataArray):
        draws = draws.transpose(*_SAMPLE_DIMS, ..., missing_dims="ignore")
    try:
        if _is_ragged(draws, 2):
            return DrawTable(np.concatenate(draws, dtype=float), _consecutive(list(map(len, draws))))
        x = np.array(draws, float)
    except (TypeError, ValueError):
        x = np.empty(0)
    if x.ndim not in (2, 3) or not x.size:
        found = f"an array of shape {x.shape}" if x.size else f"this {type(draws).__name__}"
        remedy = (
            "For one parameter, add an axis with `draws[..., None]`."
            if x.size
            else "Of a nested sampler's results, give the samples, with `weights` and `prior_transform`."
        )
        raise ValueError(
            "`draws` must be an array of (chain, draw, parameter) or (draw, parameter), a list of chains, "
            f"a dict, a DataFrame, a fit or an emcee sampler; not {found}. {remedy}"
        )
    return DrawTable(x.reshape(-1, x.shape[-1]), _consecutive([x.shape[-2]] * math.prod(x.shape[:-2])))


def _of_ensemble(sampler: Any) -> DrawTable:
    """Read the second half of the run of an emcee sampler, or of its backend."""
    try:
        x, values = np.asarray(sampler.get_chain(), float), np.asarray(sampler.get_log_prob(), float)
    except AttributeError:
        raise ValueError("The sampler in `draws` has not been run. Call its `run_mcmc` first.") from None
    (steps, walkers, dim), first = x.shape, len(x) // 2
    places = getattr(sampler, "parameter_names", None) or {}
    shapes = {name: np.shape(places[name]) for name in sorted(places, key=lambda name: np.min(places[name]))}
    is_in_order = places and np.array_equal(np.hstack([places[name] for name in shapes]), np.arange(dim))
    return DrawTable(
        x[first:].swapaxes(0, 1).reshape(-1, dim),
        _consecutive([steps - first] * walkers),
        ParameterNames.of_shapes(shapes) if is_in_order else None,
        stored_values=values[first:].T.ravel(),
        sampler_calls=steps * walkers,
        notes=(f"The first {first} of the sampler's {steps} steps were discarded as burn-in.",),
    )


Variables = tuple[dict[str, Array], Mapping[str, Mapping[Hashable, Sequence]], list[Array]]


def _of_variables(
    values: dict[str, Array],
    axes: Mapping[str, Mapping[Hashable, Sequence]],
    chains: list[Array],
    var_names: Sequence[str] | None,
    set_aside: Mapping[str, str],
) -> DrawTable:
    """Join variables, which have a row for each draw, into columns."""
    others = [one_of(argument, name, values, "column") for argument, name in set_aside.items()]
    chosen = [name for name in values if name not in others and not name.endswith("__")]
    if var_names is not None:
        chosen = [one_of("var_names", name, values, "variable") for name in var_names]
    if not chosen:
        raise ValueError("`draws` holds no parameters.")
    try:
        columns = {name: np.asarray(values[name], float) for name in (*chosen, *others)}
    except (TypeError, ValueError):
        texts = [name for name in (*chosen, *others) if np.asarray(values[name]).dtype.kind not in "biuf"]
        raise ValueError(
            f"The draws of {quoted(texts)} are not numbers. Name the parameters in `var_names`."
        ) from None
    rows = np.column_stack([columns[name].reshape(len(columns[name]), -1) for name in chosen])
    names = ParameterNames({name: axes[name] for name in chosen})
    return DrawTable(rows, chains, names, {name: columns[name].ravel() for name in others})


def _of_dataset(dataset: xr.Dataset) -> Variables:
    if "draw" not in dataset.dims:
        raise ValueError("`draws` has no 'draw' dimension. Unstack it, or rename that dimension.")
    dataset = (
        dataset
        if "chain" in dataset.dims
        else dataset.drop_vars("chain", errors="ignore").expand_dims("chain")
    )
    arrays = {
        str(n): v.transpose(*_SAMPLE_DIMS, ...) for n, v in dataset.data_vars.items() if "draw" in v.dims
    }
    return (
        {name: array.values.reshape(-1, *array.shape[2:]) for name, array in arrays.items()},
        {name: {dim: array[dim].values.tolist() for dim in array.dims[2:]} for name, array in arrays.items()},
        _consecutive([dataset.sizes["draw"]] * dataset.sizes["chain"]),
    )


def _of_dict(draws: Mapping, var_names: Sequence[str] | None, set_aside: Mapping[str, str]) -> Variables:
    """Read arrays that all begin with (chain, draw), or all with (draw,)."""
    wanted = {*(map(str, draws) if var_names is None else var_names), *set_aside.values()}
    for name in wanted:
        one_of("var_names", name, map(str, draws), "variable")
    arrays = {str(name): np.asarray(values) for name, values in draws.items() if str(name) in wanted}
    shapes = {name: array.shape for name, array in arrays.items()}
    if len({shape[:1] for shape in shapes.values()} - {()}) != 1 or () in shapes.values():
        raise ValueError(
            f"The arrays in `draws` must all have the same number of draws; their shapes are {shapes}."
        )
    first, *others = {shape[:2] for shape in shapes.values()}
    has_chains = not others and len(first) == 2 and first[1] >= MIN_DRAWS_PER_CHAIN
    if has_chains and first[0] > first[1]:
        raise ValueError(
            f"The arrays in `draws` begin with the shape {first}. That could be {first[0]} draws of "
            f"vectors, or {first[0]} chains of {first[1]}. For the first, add an axis of chains with "
            "`values[None]`. For the second, pass an `xarray.Dataset` with the dimensions 'chain' and "
            "'draw'."
        )
    leading = 1 + has_chains
    names = ParameterNames.of_shapes({name: shape[leading:] for name, shape in shapes.items()})
    values = {name: array.reshape(-1, *array.shape[leading:]) for name, array in arrays.items()}
    return values, names.variables, _consecutive([first[1]] * first[0] if has_chains else [first[0]])


def _of_frame(frame: Any) -> Variables:
    """Read a pandas or polars DataFrame, with any chains in a column or in its index."""
    if len(set(map(str, frame.columns))) < len(frame.columns):
        raise ValueError("`draws` has two columns of one name. Drop or rename one.")
    values = {str(name): np.asarray(frame[name]) for name in frame.columns}
    if isinstance(frame, pd.DataFrame) and "chain" in frame.index.names:
        values["chain"] = frame.index.get_level_values("chain").to_numpy()
    numbers = next((values[name] for name in _CHAIN_COLUMNS if name in values), np.zeros(len(frame)))
    chains = [np.flatnonzero(numbers == number) for number in pd.unique(numbers)]
    kept = {name: own for name, own in values.items() if name not in (*_CHAIN_COLUMNS, *_COUNTERS)}
    return kept, {name: {} for name in kept}, chains
