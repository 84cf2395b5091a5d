"""One density, confined to many slabs: each is where a linear function lies between two ends."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from pymc_evidence._arrays import Array, Density, Sample
from pymc_evidence.batches.batch import Batch
from pymc_evidence.batches.normals import Normals
from pymc_evidence.proposals.base import Training
from pymc_evidence.proposals.linear import matched_moments
from pymc_evidence.proposals.structure import rank_drivers
from pymc_evidence.search.climbing import with_slopes


@dataclass(frozen=True)
class Slabs:
    """Slabs of a density, whose points are `mean + scores @ axes.T` for nearly standard normal scores.

    Each member reflects the scores so that the last one runs across its slab.
    """

    density: Density
    mean: Array
    axes: Array

    @classmethod
    def of(cls, density: Density, sample: Sample) -> "Slabs":
        """Whiten a density by its draws. Coordinates that set the scale of others come first."""
        mean, covariance = matched_moments(sample.x, sample.gradient)
        drivers = rank_drivers(Training(sample.x, sample.gradient), density.hyper)
        order = np.array(list(dict.fromkeys([*drivers, *range(density.dim)])))
        scale = np.sqrt(np.diag(covariance))
        root = np.linalg.cholesky((covariance / np.outer(scale, scale))[np.ix_(order, order)])
        return cls(with_slopes(density, scale), mean, root[np.argsort(order)] * scale[:, None])

    def scores(self, y: Array) -> Array:
        """Return the scores of some points."""
        return np.linalg.solve(self.axes, (y - self.mean).T).T

    def batch(self, weights: Array, ends: Array) -> tuple[Batch, Normals]:
        """Return a member for each row of weights, and a first normal for it.

        Where its ends are equal, a member's integral is the density of its linear function there.
        """
        spreads = np.linalg.norm(across := weights @ self.axes, axis=1)
        signs, mirrors = _mirrors(across / spreads[:, None])
        low, high = ((ends - (weights @ self.mean)[:, None]) / spreads[:, None]).T
        thick = ends[:, 0] < ends[:, 1]
        constants = np.linalg.slogdet(self.axes)[1] + np.where(
            thick, np.log(-np.expm1(low - high)), -np.log(spreads)
        )

        def evaluate(points: Array, members: Array, slopes: bool) -> tuple[Array, Array | None]:
            above, below = points[:, -1] - low[members], high[members] - points[:, -1]
            # The last coordinate is squeezed between the ends, and left as it is far from both.
            last = points[:, -1] - special.log_expit(above) + special.log_expit(below)
            scores = _reflected(np.c_[points[:, :-1], signs[members] * last], mirrors[members])
            y, log_squeeze = self.mean + scores @ self.axes.T, special.log_expit([above, below]).sum(axis=0)
            log_jacobian = constants[members] + np.where(thick[members], log_squeeze, 0.0)
            if not slopes:
                return self.density.logp(y) + log_jacobian, None
            value, gradient = self.density.logp_and_gradient(y)
            gradient = _reflected(gradient @ self.axes, mirrors[members])
            gradient[:, -1] *= signs[members] * (special.expit(above) - special.expit(-below))
            gradient[:, -1] += special.expit(-above) - special.expit(-below)
            return value + log_jacobian, gradient

        def adopt(scores: Array, members: Array) -> Array:
            own = _reflected(scores, mirrors[members, None])
            # Far beyond an end the density is level, and a climb would not begin.
            own[..., -1] = (signs[members, None] * own[..., -1]).clip(low[members, None], high[members, None])
            return own

        used, centres = np.ones(weights.shape, bool), np.zeros(weights.shape)
        used[:, -1], centres[:, -1] = thick, np.clip(0, low, high) * thick
        batch = Batch(
            evaluate=evaluate, members=np.arange(len(ends)), used=used, rest=0 * self.mean, adopt=adopt
        )
        size = batch.columns.shape[1]
        return batch, Normals(centres[:, :size], np.tile(np.eye(size), (len(ends), 1, 1)))


def _mirrors(directions: Array) -> tuple[Array, Array]:
    """Return Householder's mirrors, which take the last axis times a sign to each unit direction."""
    signs, mirrors = np.where(directions[:, -1] > 0, -1.0, 1.0), directions.copy()
    mirrors[:, -1] -= signs
    return signs, mirrors / np.linalg.norm(mirrors, axis=1, keepdims=True)


def _reflected(x: Array, mirrors: Array) -> Array:
    return x - 2 * mirrors * (x * mirrors).sum(axis=-1, keepdims=True)
