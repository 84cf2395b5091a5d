"""A plain function as a PyMC model, and its draws as a fit of that."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from numpy.typing import ArrayLike
from pytensor.tensor import TensorVariable
from scipy import stats

from pymc_evidence._core.arrays import Array
from pymc_evidence._core.budget import Budget
from pymc_evidence._core.compat import make_inferencedata
from pymc_evidence._core.stopping import reraise_if_stop
from pymc_evidence._core.types import InferenceData
from pymc_evidence._model.evaluation.plain import PlainFunction
from pymc_evidence._model.reading.space import Space

POINT = "x"  # the name of all the parameters together
_TRIED = 3  # points. A function that confuses its axes would pass with as many as it has parameters.
_STEP = 0.01  # in standard deviations of the draws: a difference that single precision still resolves
_GRADIENT_GAP = 0.1  # relative, between a gradient and such a difference


@dataclass(frozen=True)
class _Group:
    """The parameters that have the same kinds of bound. Each is `origin + sign * value`."""

    name: str
    columns: Array
    origin: Array | float = 0.0
    sign: float = 1.0


@dataclass(frozen=True)
class UserDensity:
    """A user's log density, the box that it is integrated over, and what messages call its columns.

    If it `has_normal_prior`, it is a log likelihood of standard normal parameters.
    """

    log_density: Callable[[Array], ArrayLike]
    gradient: Callable[[Array], ArrayLike] | None
    vectorized: bool
    lower: Array
    upper: Array
    labels: Array
    has_normal_prior: bool = False

    @property
    def groups(self) -> list[_Group]:
        """The variables of the model. Their names are what a warning calls the parameters."""
        if self.has_normal_prior:
            return [_Group("normal score of the prior", np.arange(len(self.lower)))]
        below, above = np.isfinite(self.lower), np.isfinite(self.upper)
        floored, capped = np.flatnonzero(below & ~above), np.flatnonzero(above & ~below)
        groups = [
            _Group("parameter", np.flatnonzero(~below & ~above)),
            _Group("bounded parameter", np.flatnonzero(below & above)),
            _Group("parameter above its bound", floored, self.lower[floored]),
            _Group("parameter below its bound", capped, self.upper[capped], -1.0),
        ]
        return [group for group in groups if len(group.columns)]

    def model(self) -> tuple[pm.Model, list[str]]:
        """Return a model whose logp is the log density, and the variables whose priors are flat."""
        dim, groups = len(self.lower), self.groups
        gradient = self.gradient and PlainFunction(self.gradient, (dim,), self.vectorized)
        widths = self.upper - self.lower
        with pm.Model(coords=self._coords, model=None) as model:
            values = pt.concatenate([group.origin + group.sign * self._declare(group) for group in groups])
            x = pm.Deterministic(
                POINT, values[np.argsort(np.concatenate([group.columns for group in groups]))]
            )
            log_volume = np.log(widths[np.isfinite(widths)]).sum()  # which the uniform priors divide by
            pm.Potential(
                "log_density", PlainFunction(self.log_density, (), self.vectorized, gradient)(x) + log_volume
            )
        flat = [group.name for group in groups if np.isinf(widths[group.columns[0]])]
        return model, [] if self.has_normal_prior else flat

    @property
    def _coords(self) -> dict[str, list]:
        return {f"{group.name}s": self.labels[group.columns].tolist() for group in self.groups}

    def log_weight(self, space: Space, x: Array) -> Array:
        """Return what the model's log density adds to the function's, at its unconstrained points."""
        if self.has_normal_prior:
            return stats.norm.logpdf(x).sum(axis=1)
        return np.sum(list(space.log_jacobians(x).values()), axis=0)

    def _declare(self, group: _Group) -> TensorVariable:
        low, high, dims = self.lower[group.columns], self.upper[group.columns], f"{group.name}s"
        if self.has_normal_prior:
            return pm.Normal(group.name, dims=dims)
        if np.isfinite(high - low).all():
            return pm.Uniform(group.name, low, high, dims=dims)
        return (pm.HalfFlat if np.isfinite([low, high]).any() else pm.Flat)(group.name, dims=dims)

    def fit(self, draws: Array) -> InferenceData:
        """Return (chain, draw, parameter) draws as a fit of that model."""
        variables = {POINT: (("chain", "draw", f"{POINT}_dim_0"), draws)}
        for group in self.groups:
            values = group.sign * (draws[..., group.columns] - group.origin)
            variables[group.name] = ("chain", "draw", f"{group.name}s"), values
        return make_inferencedata({"posterior": xr.Dataset(variables, self._coords)})

    def try_out(self, draws: Array | None) -> tuple[str, ...]:
        """Refuse functions that return the wrong thing at a few points, and note what else was seen."""
        dim = len(self.lower)
        count = _TRIED + (dim == _TRIED)
        if draws is None and self.has_normal_prior:
            x = np.random.default_rng(0).standard_normal((count, dim))
        elif draws is None:
            x = self.lower + (self.upper - self.lower) * np.random.default_rng(0).random((count, dim))
        else:
            rows = draws.reshape(-1, dim)
            x = rows[np.linspace(0, len(rows) - 1, count).astype(int)]
        try:
            values = self._call("log_density", x, ())
        except (IndexError, TypeError, ValueError, KeyError) as error:
            error.add_note(
                f"`log_density` was tried on {dim} parameters. Check `named`, `vectorized` and `args`, and "
                "that `draws` has no other columns."
            )
            raise
        if self.gradient is not None:
            gradients = self._call("gradient", x, (dim,))
            if draws is not None:
                self._check_gradient(x, gradients, draws.std(axis=(0, 1)))
        note = (
            "The log density is in single precision, which weakens the search for other modes. Use float64."
        )
        return (note,) if values.dtype == np.float32 else ()

    def charged(self, budget: Budget, x: Array) -> Array:
        """Evaluate the function at some rows, and charge that to a budget."""
        budget.spend(len(x), 0.0)
        try:
            return self._call("log_density", x, ())
        except Exception as error:  # as everywhere, such points have no density
            reraise_if_stop(error)
            return np.full(len(x), -np.inf)

    def unmoved_columns(self, point: Array) -> Array:
        """Return the columns that the function may ignore. A gradient rules most of them out at once."""
        return np.flatnonzero(
            (self._call("gradient", point[None], point.shape)[0] if self.gradient else 0 * point) == 0
        )

    def _call(self, name: str, x: Array, shape: tuple[int, ...]) -> Array:
        function = getattr(self, name)
        results = function(x.copy()) if self.vectorized else [copy(function(point)) for point in x.copy()]
        try:
            found = np.asarray(results)
        except ValueError:
            found = np.array(None)
        if (
            found.dtype.kind in "fiu"
            and found.shape[:1] == (len(x),)
            and found.size == len(x) * np.prod(shape)
        ):
            return found.reshape(len(x), *shape)
        wanted = f"{len(self.lower)} numbers" if shape else "one number"
        given = f"each row of an array of shape {x.shape}" if self.vectorized else "a vector of parameters"
        got = f"shape {found.shape[not self.vectorized :]}" if found.dtype.kind in "fiu" else "something else"
        raise ValueError(
            f"`{name}` must return {wanted} for {given}, but returned {got}. Check `vectorized`."
        )

    def _check_gradient(self, x: Array, gradients: Array, scale: Array) -> None:
        """Set the gradient against differences along random directions, which stay within the bounds."""
        room = np.minimum(scale, np.minimum(x - self.lower, self.upper - x))
        steps = _STEP * room * np.random.default_rng(0).choice([-1, 1], x.shape)
        ahead, behind = (self._call("log_density", x + sign * steps, ()).astype(float) for sign in (1, -1))
        seen, claimed = (ahead - behind) / (2 * _STEP), (gradients * steps).sum(axis=1) / _STEP
        # One point may lie at a kink.
        if np.median(np.abs(seen - claimed) / (1 + np.abs(seen))) > _GRADIENT_GAP:
            raise ValueError(
                "`gradient` is not the gradient of `log_density` at the draws. Correct it, or leave it out."
            )
