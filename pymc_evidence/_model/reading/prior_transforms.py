"""A prior that is given as a map T from the unit cube, as nested samplers take it.

With u = Phi(z), the marginal likelihood is the integral of L(T(u)) against a standard normal in z. So neither
the prior's density nor the Jacobian of T is needed. Draws of the parameters are taken to z by inverting T
numerically, with Broyden's method. That calls only T, and never the likelihood.

References
----------
Skilling (2006). Nested sampling for general Bayesian computation. Bayesian Analysis 1.
Broyden (1965). A class of methods for solving nonlinear simultaneous equations. Mathematics of Computation
    19.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from pymc_evidence._core.arrays import Array, has_moved
from pymc_evidence._model.reading.callables import Rotation

_MAX_SCORE = 8.0  # beyond it Phi rounds to one
_DIFFERENCE, _CONVERGED, _MAX_STEP, _ITERATIONS = 1e-5, 1e-8, 1.0, 100  # in z
_TRIED = 16  # points of the prior, at which T has to be one to one
_SAME_SCORE = 1e-3
_REACHED = 1e-4  # of the draws' standard deviation, which leaves room for a file's rounding at a bound


@dataclass(frozen=True)
class PriorTransform:
    """The user's map, as one from rows of normal scores.

    A `rotation` moves the cuts of periodic coordinates.
    """

    function: Callable[[Array], Any]
    vectorized: bool
    rotation: Rotation | None = None

    def __call__(self, z: Array) -> Array:
        """Return the parameters."""
        u = special.ndtr(z.clip(-_MAX_SCORE, _MAX_SCORE))
        if self.rotation is not None:
            u[:, self.rotation.columns] += self.rotation.cut
            u = self.rotation.to_user(u)
        # The function may write into its argument, or return one buffer every time.
        found = self.function(u) if self.vectorized else [np.array(self.function(row), float) for row in u]
        return np.array(found, float).reshape(len(z), -1)

    def try_out(self, dim: int, has_draws: bool) -> None:
        """Refuse a map that gives no parameters; and with draws, one that cannot be inverted."""
        z = np.random.default_rng(0).standard_normal((_TRIED, dim))
        x = self(z)
        if x.shape[1] < dim or (has_draws and x.shape[1] != dim) or not np.isfinite(x).all():
            raise ValueError(
                f"`prior_transform` must return {dim} finite numbers for a point of the unit cube, but "
                f"returned {x[np.isfinite(x).sum(axis=1).argmin()].tolist()}. Check `ndim`, and that "
                "it returns its result."
            )
        if has_draws and not np.allclose(self._solved(x, np.zeros(dim)), z, rtol=0, atol=_SAME_SCORE):
            raise ValueError(
                "`prior_transform` is not smooth and one to one, as when it sorts or rounds, so `draws` "
                "cannot be taken back to the unit cube. Leave `draws` out."
            )

    def scores_of(self, x: Array, periodic: Array, labels: Array) -> tuple["PriorTransform", Array]:
        """Return the normal scores of some draws, and the map from those, with its cuts where no draw is."""
        moved = has_moved(x)
        distinct = x[moved]
        start = self._solved(distinct[[len(distinct) // 2]], np.zeros(x.shape[1]))[0]
        z = self._solved(distinct, start)
        if (is_missed := ~(np.abs(self(z) - distinct) <= _REACHED * x.std(axis=0)).all(axis=0)).any():
            raise ValueError(
                f"Some draws of parameters {labels[is_missed].tolist()} are beyond what `prior_transform` "
                "gives. Pass the draws of the parameters, in its order, and not those of the unit cube."
            )
        z = z[moved.cumsum() - 1]
        if not len(periodic):
            return self, z
        u = special.ndtr(z)
        rotation = Rotation.away_from(u, periodic, np.zeros(len(periodic)), np.ones(len(periodic)))
        z[:, periodic] = special.ndtri(rotation.from_user(u)[:, periodic] - rotation.cut)
        return replace(self, rotation=rotation), z

    def _jacobians(self, z: Array, x: Array) -> Array:
        # Toward the centre, since the map is constant beyond the largest score.
        count, dim = z.shape
        steps = np.where(z > 0, -_DIFFERENCE, _DIFFERENCE)
        beside = self((z[:, None] + steps[:, None] * np.eye(dim)).reshape(-1, dim)).reshape(count, dim, dim)
        return ((beside - x[:, None]) / steps[..., None]).mT

    def _solved(self, wanted: Array, start: Array) -> Array:
        """Solve T(z) = wanted for each row.

        A Jacobian is measured anew only where the steps stop shrinking.
        """
        count, at_start = len(wanted), self(start[None])
        z, x = np.tile(start, (count, 1)), np.tile(at_start, (count, 1))
        jacobians = np.tile(self._jacobians(start[None], at_start), (count, 1, 1))
        rows, last = np.arange(count), np.full(count, np.inf)
        for _ in range(_ITERATIONS):
            sizes = np.abs(jacobians[rows]).max(axis=2, keepdims=True) + 1e-300
            step = (np.linalg.pinv(jacobians[rows] / sizes) @ ((wanted - x)[rows, :, None] / sizes))[..., 0]
            step = (z[rows] + step.clip(-_MAX_STEP, _MAX_STEP)).clip(-_MAX_SCORE, _MAX_SCORE) - z[rows]
            length = np.abs(step).max(axis=1)
            z[rows] += step
            rows, step, length = (own[length > _CONVERGED] for own in (rows, step, length))
            if not len(rows):
                break
            change = np.nan_to_num(self(z[rows]) - x[rows])
            x[rows] += change
            surprise = change - (jacobians[rows] @ step[..., None])[..., 0]
            jacobians[rows] += surprise[..., None] * (step / (step**2).sum(axis=1, keepdims=True))[:, None]
            if len(slow := rows[length > last[rows] / 2]):
                jacobians[slow] = np.nan_to_num(self._jacobians(z[slow], x[slow]))
            last[rows] = length
        return z
