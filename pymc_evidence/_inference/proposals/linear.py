"""Linear layers that remove correlation, and Gaussians that are fitted by score matching.

With A the covariance of the draws and B that of the gradients of the log density at them, we use the
covariance C that solves

    C B C = A.

That minimises the Fisher divergence in the base space. It is exact for a Gaussian posterior as soon as there
are more draws than coordinates, where A alone is very noisy.

References
----------
Micaletto and Vehtari (2025). Bridge sampling diagnostics. arXiv 2508.14487.
"""

from functools import cached_property

import numpy as np
from scipy import linalg

from pymc_evidence._core.arrays import Array
from pymc_evidence._core.budget import Price
from pymc_evidence._inference.proposals.flow import Flow


class Linear:
    """Rescale some coordinates along orthonormal directions, and leave the other directions alone."""

    def __init__(self, rows: Array, directions: Array, variances: Array) -> None:
        self._rows, self._directions = rows, directions
        self._in_order = bool((rows == np.arange(len(rows))).all())
        self._scales = np.sqrt(variances)[:, None]
        self._log_jacobian = -float(np.log(self._scales).sum())
        self.cost = Price.MATRIX_ENTRY * directions.size + Price.TERM * len(rows)

    @cached_property
    def _matrices(self) -> dict[int, Array]:
        """The matrix of `_stretch` for each power, where the directions span all the coordinates."""
        return {power: self._directions @ (self._scales**power * self._directions.T) for power in (1, -1)}

    def _stretch(self, x: Array, power: int) -> None:
        """Multiply by I + D (S^power - I) D', for the directions D and their scales S."""
        # Where it takes all the coordinates, nothing needs copying.
        rows = slice(None) if self._in_order and len(self._rows) == len(x) else self._rows
        if len(self._scales) == len(self._rows):
            x[rows] = self._matrices[power] @ x[rows]
        else:
            along = self._directions.T @ x[rows]
            along *= self._scales**power - 1
            x[rows] += self._directions @ along

    def forward(self, x: Array, gradient: Array | None) -> float:
        """Move points toward the standard normal, and the gradient with them."""
        self._stretch(x, -1)
        if gradient is not None:
            self._stretch(gradient, 1)
        return self._log_jacobian

    def inverse(self, z: Array) -> float:
        """Undo `forward`."""
        self._stretch(z, 1)
        return self._log_jacobian


class Diagonal(Linear):
    """Rescale some coordinates, each by itself."""

    def __init__(self, rows: Array, scales: Array) -> None:
        super().__init__(rows, np.zeros(0), scales**2)

    def _stretch(self, x: Array, power: int) -> None:
        x[self._rows] *= self._scales**power


def matched_covariance(x: Array, gradient: Array | None) -> Array:
    """Return the C with C B C = A, or A without gradients. Arrays are centred, with one row a coordinate.

    With A = L L', the solution is C = L (L' B L)^(-1/2) L'.
    """
    dim, count = x.shape
    covariance = x @ x.T / count
    # With hardly more draws than coordinates, A is nearly singular.
    ridge = 1e-12 if count > 1.2 * dim else 1e-3
    covariance[np.diag_indices(dim)] = np.diag(covariance) * (1 + ridge) + 1e-100
    if gradient is None:
        return covariance
    root = np.linalg.cholesky(covariance)
    whitened = root.T @ gradient
    eigenvalues, eigenvectors = np.linalg.eigh(whitened @ whitened.T / count)
    # Stein's identity puts these at one or more; far less means that the gradient says nothing.
    eigenvalues = np.where(eigenvalues > 1e-9, eigenvalues, 1.0)
    half = root @ eigenvectors * eigenvalues**-0.25
    return half @ half.T


def fit_dense(rows: Array, x: Array, gradient: Array | None) -> Linear:
    """Whiten symmetrically, which keeps each coordinate as near to itself as can be."""
    variances, directions = np.linalg.eigh(matched_covariance(x, gradient))
    return Linear(rows, directions, np.maximum(variances, 1e-15 * variances.max()))


def fit_low_rank(rows: Array, x: Array, gradient: Array | None, rank: int) -> Linear:
    """Whiten the directions in which the draws are furthest from a standard normal."""
    # For a Gaussian whose covariance is I plus low rank, x + gradient lies in that low-rank space.
    residual = x if gradient is None else x + gradient
    basis = residual[:, np.linspace(0, x.shape[1] - 1, rank).astype(int)]
    for _ in range(2):  # subspace iteration, toward the leading eigenvectors
        basis = linalg.qr(residual @ (residual.T @ basis), mode="economic", check_finite=False)[0]
    inner = fit_dense(rows, basis.T @ x, None if gradient is None else basis.T @ gradient)
    return Linear(rows, basis @ inner._directions, inner._scales[:, 0] ** 2)


def matched_moments(x: Array, gradient: Array | None) -> tuple[Array, Array]:
    """Return the mean and covariance of the gradient-matched Gaussian, for one point a row."""
    mean = x.mean(axis=0)
    if gradient is None:
        return mean, matched_covariance((x - mean).T, None)
    mean_gradient = gradient.mean(axis=0, dtype=float)
    covariance = matched_covariance((x - mean).T, (gradient - mean_gradient).T)
    return mean + covariance @ mean_gradient, covariance


def gaussian(mean: Array, covariance: Array) -> Flow:
    """Return a multivariate normal as a flow."""
    scale = np.sqrt(np.diag(covariance))
    variances, directions = np.linalg.eigh(covariance / np.outer(scale, scale))
    return Flow(mean, scale, [Linear(np.arange(len(mean)), directions, np.maximum(variances, 1e-15))])
