"""Check the draws and the bounds that come with a plain function."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from pymc_evidence._core.arguments import one_of
from pymc_evidence._core.arrays import Array
from pymc_evidence._model.reading.chains import arrange_chains
from pymc_evidence._model.reading.containers import ParameterNames, read_container
from pymc_evidence._model.reading.draws import MIN_DRAWS

_FURTHEST = 1e11  # in widths of the draws: a distance that leaves them five digits


@dataclass(frozen=True, kw_only=True)
class GivenDraws:
    """Draws as (chain, draw, parameter), with any `values` of the user's function by (chain, draw)."""

    x: Array
    values: Array | None
    values_were_given: bool  # and not found in a sampler
    names: ParameterNames | None
    sampler_calls: float
    has_fractional_weights: bool
    notes: tuple[str, ...]

    @property
    def rows(self) -> Array:
        """The draws, chain after chain."""
        return self.x.reshape(-1, self.x.shape[-1])


def column_labels(names: ParameterNames | None, dim: int) -> Array:
    """Return what a message calls each parameter: its name, or else its number."""
    return np.arange(dim) if names is None else np.array(names.labels, object)


def read_draws(
    draws: Any, weights: Any = None, values: Any = None, var_names: Sequence[str] | None = None
) -> GivenDraws:
    """Read the arguments `draws`, `weights`, `log_density_values` and `var_names`."""
    arguments = {"weights": weights, "log_density_values": values}
    table = read_container(
        draws, var_names, {key: one for key, one in arguments.items() if isinstance(one, str)}
    )
    weights, values = (table.per_draw(key, one) for key, one in arguments.items())
    stored = table.stored_values if values is None else values
    x, labels = table.rows, column_labels(table.names, table.rows.shape[1])
    counted = x if weights is None else x[weights != 0]
    if count := int((~np.isfinite(counted)).sum()):
        raise ValueError(f"`draws` holds {count} NaN or infinite values. Drop the draws that hold them.")
    if len(x) < min(x.shape[1], MIN_DRAWS):
        raise ValueError(
            f"`draws` are {len(x)} draws of {x.shape[1]} parameters. Put the parameters last, or for a "
            "single one add an axis with `draws[..., None]`."
        )
    if len(x) > 1 and (still := np.ptp(x, axis=0) == 0).any():
        raise ValueError(
            f"Parameters {labels[still].tolist()} are constant in `draws`. Leave them out of the density."
        )
    chains = arrange_chains(x, table.chains, weights, stored)
    return GivenDraws(
        x=x[chains.rows],
        values=None if stored is None else stored[chains.rows],
        values_were_given=values is not None,
        names=table.names,
        sampler_calls=table.sampler_calls or chains.sampler_calls,
        notes=table.notes + chains.notes,
        has_fractional_weights=weights is not None and bool((weights % 1).any()),
    )


def read_columns(argument: str, given: Any, names: ParameterNames | None, dim: int) -> Array:
    """Return the columns that an argument lists, by their numbers or their names."""
    found = [np.zeros(0, int)]
    for one in [] if given is None else [given] if isinstance(given, str | Integral) else given:
        if isinstance(one, str) and names:
            choices = list(dict.fromkeys([*names.variables, *names.labels]))
            found.append(names.columns(one_of(argument, one, choices, "parameter")))
        elif isinstance(one, Integral) and not isinstance(one, bool) and 0 <= int(one) < dim:
            found.append(np.array([one]))
        else:
            choice = "their names, or " * bool(names) + f"their numbers from 0 to {dim - 1}"
            raise ValueError(f"`{argument}` must give parameters by {choice}, not {one!r}.")
    return np.unique(np.concatenate(found))


def read_bounds(lower: Any, upper: Any, draws: GivenDraws | None) -> tuple[Array, Array]:
    """Return a lower and an upper bound for each parameter, infinite where it has none."""
    low, high = _bound("lower", lower, -np.inf, draws), _bound("upper", upper, np.inf, draws)
    if draws is None and not (np.isfinite(low).all() and np.isfinite(high).all()):
        raise ValueError(
            "Without `draws`, every parameter needs a finite `lower` and `upper`. Give either, or a "
            "`prior_transform`."
        )
    if draws is None and not (low.ndim or high.ndim):
        raise ValueError(
            "Without `draws`, the bounds have to show how many parameters there are. Give `lower` or `upper` "
            f"as a list, such as lower=[{low:g}] for one."
        )
    dim = (low if low.ndim else high).size if draws is None else draws.x.shape[-1]
    for name, bound in ("lower", low), ("upper", high):
        if bound.shape not in ((), (dim,)) or not dim:
            raise ValueError(
                f"`{name}` has {bound.size} entries, but there are {dim} parameters. Give one for each."
            )
    low, high = np.broadcast_to(low, dim), np.broadcast_to(high, dim)
    if (empty := low >= high).any():
        labels = column_labels(draws.names if draws else None, dim)
        raise ValueError(
            f"`lower` must be below `upper`, which it is not for parameters {labels[empty].tolist()}."
        )
    return low, high


def require_within(rows: Array, low: Array, high: Array, labels: Array) -> None:
    """Refuse draws beyond their bounds, and bounds so far off that digits would be lost."""
    if (outside := ((rows < low) | (rows > high)).any(axis=0)).any():
        raise ValueError(
            f"Draws of parameters {labels[outside].tolist()} lie outside `lower` and `upper`. Give the "
            "bounds of the density's support, in the order of the columns."
        )
    first, middle, last = np.quantile(rows, [0.05, 0.5, 0.95], axis=0)
    distance = np.minimum(middle - low, high - middle)
    if (is_far := np.isfinite(distance) & (distance > _FURTHEST * (last - first)) & (last > first)).any():
        raise ValueError(
            f"The bounds of parameters {labels[is_far].tolist()} are so far from their draws that digits "
            "would be lost. Give None for them in `lower` and `upper`."
        )


def _bound(name: str, given: Any, absent: float, draws: GivenDraws | None) -> Array:
    if isinstance(given, Mapping):
        if draws is None:
            raise ValueError(f"`{name}` can be a dict only where `draws` names the parameters. Give a list.")
        bound = np.full(draws.x.shape[-1], absent)
        for key, own in given.items():
            columns, values = (
                read_columns(name, key, draws.names, len(bound)),
                _bound(name, own, absent, None),
            )
            if values.size not in (1, len(columns)):
                raise ValueError(f"`{name}` has {values.size} entries for {key!r}, which has {len(columns)}.")
            bound[columns] = values
        return bound
    try:
        entries = np.array(given, object)
        bound = np.where(np.equal(entries, None), absent, entries).astype(float)  # type: ignore[call-overload]
    except (TypeError, ValueError):
        bound = np.array(np.nan)
    if bound.ndim > 1 or np.isnan(bound).any():
        raise ValueError(f"`{name}` must be a number, or a list with a number or None for each parameter.")
    return bound
