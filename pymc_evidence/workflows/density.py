"""The marginal likelihood of a plain function."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pymc_evidence._core.arguments import RandomSeed, one_of, optional_names, whole_number
from pymc_evidence._core.arrays import Array, has_moved
from pymc_evidence._core.cache import opened_cache
from pymc_evidence._core.compat import is_bambi, is_model
from pymc_evidence._core.parallel import array_work
from pymc_evidence._core.progress import progress_bar
from pymc_evidence._inference.proposals.choice import FAMILIES
from pymc_evidence._model.reading.arrays import (
    GivenDraws,
    column_labels,
    read_bounds,
    read_columns,
    read_draws,
    require_within,
)
from pymc_evidence._model.reading.callables import Rotation, UserFunction
from pymc_evidence._model.reading.functions import UserDensity
from pymc_evidence._model.reading.prior_transforms import PriorTransform
from pymc_evidence._pipeline.functions import PlainProblem, integrate_function
from pymc_evidence._warnings import emit
from pymc_evidence.report.evidence import Evidence

_METHODS = "bridge", "tempering", "importance", "harmonic", "laplace"
_MAX_INVERTED = 4000  # draws, each of which takes several calls of a prior transform


def evidence_from_density(
    log_density: Callable[..., Any],
    draws: Any = None,
    *,
    weights: Any = None,
    log_density_values: Any = None,
    var_names: Sequence[str] | None = None,
    lower: Any = None,
    upper: Any = None,
    periodic: Sequence[int | str] | None = None,
    prior_transform: Callable[[np.ndarray], Any] | None = None,
    ndim: int | None = None,
    gradient: Callable[..., Any] | None = None,
    args: Sequence[Any] = (),
    named: bool = False,
    vectorized: bool = False,
    method: str | None = None,
    search: bool = True,
    proposal: str | None = None,
    target_mcse: float | None = None,
    max_evaluations: int | None = None,
    proposal_draws: int | None = None,
    hull_share: float | None = None,
    log_jacobian: float | None = None,
    executor: Executor | None = None,
    cache: str | os.PathLike | None = None,
    random_seed: RandomSeed = None,
    progressbar: bool = True,
) -> Evidence:
    """Estimate the log integral of a density that is a Python function, from any sampler's draws.

    Parameters
    ----------
    log_density : callable
        Takes a vector of parameters, and returns the log likelihood plus the log prior, with all their
        constants; with a `prior_transform`, the log likelihood alone. It may return minus infinity, and
        emcee's blobs after its value.
    draws : array, list of chains, dict, DataFrame, Dataset, fit or emcee sampler, optional
        Posterior draws, on the scale that `log_density` takes. An array is (chain, draw, parameter) or
        (draw, parameter). Without them, give finite bounds or a `prior_transform`.
    weights : array or str, optional
        For each draw, its multiplicity in a Metropolis chain or its weight in nested sampling; or the name of
        that column.
    log_density_values : array or str, optional
        The value of `log_density` at each draw, as the sampler stored it; or the name of that column. A few
        are checked, and the rest are not computed again.
    var_names : list of str, optional
        The variables of `draws` that are parameters, in the order of the vector. By default all, in their
        order.
    lower, upper : float, array or dict, optional
        The bounds of the parameters, with None or an infinity for one that has none. A dict is by name.
    periodic : list of int or str, optional
        The parameters whose two bounds are one point, as those of an angle are.
    prior_transform : callable, optional
        Maps a point of the unit cube to the parameters, as for a nested sampler.
    ndim : int, optional
        The dimension of that cube. With `draws` it can be left out.
    gradient : callable, optional
        Takes the same as `log_density`, and returns its gradient. It matters above some thirty parameters.
    args : tuple, optional
        Further arguments to `log_density` and `gradient`.
    named : bool, default False
        Give those functions a dict from the names in `draws` to values, in place of a vector.
    vectorized : bool, default False
        Whether all the functions take an array with one row a point, and return one row for each.
    method : {"bridge", "tempering", "importance", "harmonic", "laplace"}, optional
        By default "bridge", or "tempering" if there are neither draws nor a `prior_transform`.
    search, target_mcse, max_evaluations, proposal_draws, hull_share, log_jacobian
        As in `compute_evidence`.
    executor, cache, random_seed
        As in `compute_evidence`.
    progressbar : bool, default True
        Show a progress bar if the work is long.
    proposal : str, optional
        The name of a proposal, as in `compute_evidence`, but not "mle" or "prior".

    Returns
    -------
    Evidence
        It compares with any other. If it has `draws` of its own, they have the names of yours, or else one
        variable ``x``. Warnings name a parameter likewise, as in ``bounded parameter[2]``.

    Warns
    -----
    UnreliableEvidenceWarning, IncompleteDrawsWarning
        As in `compute_evidence`.

    Raises
    ------
    ValueError
        If the draws, their values, the bounds and the functions do not fit together.
    """
    _require_functions(log_density, gradient, prior_transform, args)
    has_prior = prior_transform is not None
    method = one_of(
        "method", method or ("bridge" if draws is not None or has_prior else "tempering"), _METHODS
    )
    if draws is None:
        if method not in ("tempering", *["bridge"] * has_prior):
            raise ValueError(f"method={method!r} needs `draws`. Give them, or leave `method` out.")
        unused = {"weights": weights, "log_density_values": log_density_values, "var_names": var_names}
        _refuse(unused | {"proposal": proposal, "search": None if search else False}, "needs `draws`")
    if proposal is not None:
        one_of("proposal", proposal, [*FAMILIES, "hull"])
    chosen = optional_names("var_names", var_names)
    given = None if draws is None else read_draws(draws, weights, log_density_values, chosen)
    names = given.names if given else None
    if named and names is None:
        raise ValueError(
            "named=True needs `draws` that have names, such as a dict, a DataFrame or a Dataset."
        )

    with array_work(), progress_bar(progressbar) as report, opened_cache(cache) as kept:
        if prior_transform is None:
            _refuse({"ndim": ndim}, "goes with a `prior_transform`")
            given, low, high, to_user = _in_box(given, *read_bounds(lower, upper, given), periodic)
        else:
            _refuse(
                {"lower": lower, "upper": upper, "gradient": gradient}, "cannot go with a `prior_transform`"
            )
            given, low, high, to_user = _in_cube(
                given, PriorTransform(prior_transform, vectorized), ndim, periodic
            )
        adapted = partial(
            UserFunction,
            args=tuple(args),
            vectorized=vectorized,
            names=names if named else None,
            to_user=to_user,
        )
        function = UserDensity(
            adapted(log_density),
            gradient and adapted(gradient, is_gradient=True),
            bool(vectorized),
            low,
            high,
            column_labels(names, len(low)),
            has_prior,
        )
        outcome = integrate_function(
            PlainProblem(function, given, to_user, has_angles=periodic is not None),
            method,
            search=search,
            proposal=proposal,
            target_mcse=target_mcse,
            max_evaluations=max_evaluations,
            proposal_draws=proposal_draws,
            hull_share=hull_share,
            log_jacobian=log_jacobian,
            executor=executor,
            cache=kept,
            random_seed=random_seed,
            report=report,
        )
    emit(outcome.warnings)
    return outcome.evidence


def _require_functions(log_density: Any, gradient: Any, prior_transform: Any, args: Any) -> None:
    if not callable(log_density):
        remedy = " For a model, use `compute_evidence`." * (is_model(log_density) or is_bambi(log_density))
        raise TypeError(f"`log_density` must be a function, not {type(log_density).__name__}.{remedy}")
    for name, function in ("gradient", gradient), ("prior_transform", prior_transform):
        if not (function is None or callable(function)):
            raise TypeError(f"`{name}` must be a function, not {type(function).__name__}.")
    if not isinstance(args, tuple | list):
        raise TypeError(f"`args` must be a tuple, such as (data,), not {type(args).__name__}.")


def _refuse(arguments: dict[str, Any], reason: str) -> None:
    for name, value in arguments.items():
        if value is not None:
            raise ValueError(f"`{name}` {reason}. Leave it out.")


Coordinates = tuple[GivenDraws | None, Array, Array, Callable[[Array], Array] | None]


def _in_box(draws: GivenDraws | None, low: Array, high: Array, periodic: Any) -> Coordinates:
    """Return the draws and their bounds, with each angle cut where no draw is; and the way back."""
    names = draws.names if draws else None
    labels, angles = column_labels(names, len(low)), read_columns("periodic", periodic, names, len(low))
    if np.isinf(periods := (high - low)[angles]).any():
        raise ValueError(
            f"The periodic parameters {labels[angles[np.isinf(periods)]].tolist()} need a finite `lower` "
            "and `upper`, such as 0 and 2 * np.pi."
        )
    if draws is None:
        return draws, low, high, None
    rotation = Rotation.away_from(draws.rows, angles, low[angles], periods)
    low, high, draws = low.copy(), high.copy(), replace(draws, x=rotation.from_user(draws.x))
    low[angles], high[angles] = rotation.cut, rotation.cut + periods
    require_within(draws.rows, low, high, labels)
    return draws, low, high, rotation.to_user if len(angles) else None


def _in_cube(draws: GivenDraws | None, transform: PriorTransform, ndim: Any, periodic: Any) -> Coordinates:
    """Return the draws as normal scores of the unit cube, and the way back."""
    if draws is None and ndim is None:
        raise ValueError("A `prior_transform` needs `ndim`, the number of parameters.")
    dim = draws.x.shape[-1] if draws and ndim is None else whole_number("ndim", ndim, 1)
    if draws and dim != draws.x.shape[-1]:
        raise ValueError(
            f"`ndim` is {dim}, but `draws` has {draws.x.shape[-1]} parameters. Leave out any others."
        )
    names = draws.names if draws else None
    angles = read_columns("periodic", periodic, names, dim)
    transform.try_out(dim, has_draws=draws is not None)
    if draws:
        kept = np.s_[:, :: 1 + has_moved(draws.rows).sum() // (_MAX_INVERTED + 1)]
        draws = replace(draws, x=draws.x[kept], values=None if draws.values is None else draws.values[kept])
        transform, z = transform.scores_of(draws.rows, angles, column_labels(names, dim))
        draws = replace(draws, x=z.reshape(draws.x.shape))
    return draws, np.full(dim, -np.inf), np.full(dim, np.inf), transform
