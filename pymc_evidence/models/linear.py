"""Linear regression with independent normal and inverse gamma priors.

For y ~ N(X beta, v I), beta ~ N(m, S) with S diagonal, and v ~ InverseGamma(a, b), the full conditionals are

    beta | v ~ N(P^-1 (S^-1 m + X'y / v), P^-1),   P = S^-1 + X'X / v
    v | beta ~ InverseGamma(a + n / 2, b + |y - X beta|^2 / 2)
"""

from typing import Any

import numpy as np
import pymc as pm
from numpy.typing import ArrayLike

from pymc_evidence._core.arguments import positive_number
from pymc_evidence._core.arrays import Array
from pymc_evidence._core.kernels import kernel
from pymc_evidence.gibbs.protocol import Block, CompiledConditionals, Conditionals, State
from pymc_evidence.models.densities import inverse_gamma_logpdf, normal_logpdf
from pymc_evidence.models.inputs import read_numbers, read_predictors


def linear_model(
    X: ArrayLike,
    y: ArrayLike,
    *,
    beta_sd: ArrayLike,
    variance_shape: float,
    variance_scale: float,
    beta_mean: ArrayLike = 0.0,
) -> pm.Model:
    """Build a linear regression with independent priors on the coefficients and the noise variance.

    The priors' scales have no defaults, because the marginal likelihood depends on them. No intercept is
    added.

    Parameters
    ----------
    X : array or pandas.DataFrame
        The predictors, one row a case. It may have no columns.
    y : array or pandas.Series
        The responses.
    beta_sd : float or array
        The standard deviations of the coefficients' normal priors.
    variance_shape, variance_scale : float
        The parameters of the variance's inverse gamma prior.
    beta_mean : float or array, default 0
        The means of the coefficients' priors.

    Returns
    -------
    pymc.Model
        With the free variables ``beta`` and ``variance``, the observed ``y``, and full conditionals.
    """
    matrix, names = read_predictors(X, y, full_rank=False)
    response = read_numbers(y)
    mean, sd = _per_column("beta_mean", beta_mean, names), _per_column("beta_sd", beta_sd, names)
    if (sd <= 0).any():
        raise ValueError(f"`beta_sd` must be positive, not {beta_sd!r}.")
    shape, scale = (
        positive_number("variance_shape", variance_shape),
        positive_number("variance_scale", variance_scale),
    )
    with pm.Model(coords={"coefficient": names} if names else None, model=None) as model:
        fitted = pm.math.dot(matrix, pm.Normal("beta", mean, sd, dims="coefficient")) if names else 0.0
        pm.Normal("y", fitted, pm.math.sqrt(pm.InverseGamma("variance", shape, scale)), observed=response)
    _TwoBlocks(matrix, response, mean, sd, shape, scale).describe().attach(model)
    return model


def _per_column(name: str, value: ArrayLike, names: list[str]) -> Array:
    try:
        values = np.broadcast_to(np.asarray(value, float), len(names)).copy()
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if not np.isfinite(values).all():
        raise ValueError(
            f"`{name}` must be one finite number, or one for each of the {len(names)} columns of `X`."
        )
    return values


class _TwoBlocks:
    """In the basis where both the prior and X'X are diagonal, the coefficients are independent."""

    def __init__(
        self, matrix: Array, response: Array, mean: Array, sd: Array, shape: float, scale: float
    ) -> None:
        self._response, self._mean, self._sd = response, mean, sd
        self._shape, self._scale = shape + len(response) / 2, scale
        scaled = matrix * sd
        self._eigenvalues, self._basis = np.linalg.eigh(scaled.T @ scaled)
        self._eigenvalues = self._eigenvalues.clip(0)
        self._projection = (response - matrix @ mean) @ scaled @ self._basis
        self._to_beta = self._basis.T * sd
        # The triangle of (X, y) has the same sums of squares, in no more rows than it has columns.
        triangle = np.linalg.qr(np.c_[matrix, response], mode="r") / np.sqrt(2)
        self._short_matrix, self._short_response = triangle[:, :-1].T.copy(), triangle[:, -1].copy()

    def describe(self) -> Conditionals:
        blocks = [Block("variance", self._draw_variance, self._variance_logpdf)]
        start: dict[str, Any] = {
            "variance": (self._scale + 0.5 * len(self._response) * self._response.var()) / self._shape
        }
        if not len(self._mean):
            return Conditionals(blocks, start=start, vectorized=True)
        blocks.append(Block("beta", self._draw_beta, self._beta_logpdf))
        start["beta"] = self._mean
        return CompiledConditionals(blocks, start=start, vectorized=True, sweeps=self._sweeps)

    def _sweeps(self, state: State, count: int, rng: np.random.Generator) -> dict[str, Array]:
        variances, betas = _gibbs_sweeps(
            np.array(state["beta"], order="C"),
            count,
            rng,
            (self._shape, self._scale, self._short_matrix, self._short_response),
            (self._mean, self._eigenvalues, self._projection, np.ascontiguousarray(self._to_beta)),
        )
        return {"variance": variances, "beta": betas}

    def _beta_moments(self, state: State) -> tuple[Array, Array]:
        variance = state["variance"][:, None]
        precision = 1 + self._eigenvalues / variance
        return self._projection / (variance * precision), precision

    def _draw_beta(self, state: State, rng: np.random.Generator) -> Array:
        variance = state["variance"][:, None]
        total = variance + self._eigenvalues
        rotated = rng.standard_normal(total.shape) * np.sqrt(variance * total)
        rotated += self._projection
        rotated /= total
        return self._mean + rotated.dot(self._to_beta)

    def _beta_logpdf(self, value: Array, state: State) -> Array:
        return normal_logpdf(
            (value - self._mean) / self._sd @ self._basis, *self._beta_moments(state)
        ) - np.log(self._sd)

    def _variance_scale(self, state: State) -> Array:
        beta = state["beta"] if len(self._mean) else np.zeros((len(state["variance"]), 0))
        residual = self._short_response - beta.dot(self._short_matrix)
        return self._scale + np.vecdot(residual, residual)

    def _draw_variance(self, state: State, rng: np.random.Generator) -> Array:
        scale = self._variance_scale(state)
        return scale / rng.standard_gamma(self._shape, len(scale))

    def _variance_logpdf(self, value: Array, state: State) -> Array:
        return inverse_gamma_logpdf(value, self._shape, self._variance_scale(state))


@kernel
def _gibbs_sweeps(
    beta: Array,
    count: int,
    rng: np.random.Generator,
    of_variance: tuple[float, float, Array, Array],
    of_beta: tuple[Array, Array, Array, Array],
) -> tuple[Array, Array]:
    """Do as `_draw_variance` and `_draw_beta` do, in turn, from each chain's `beta` on."""
    shape, scale, short_matrix, short_response = of_variance
    mean, eigenvalues, projection, to_beta = of_beta
    chains, size = beta.shape
    variances, betas = np.empty((count, chains)), np.empty((count, chains, size))
    rotated = np.empty(beta.shape)
    for sweep in range(count):
        fitted = beta @ short_matrix
        for chain in range(chains):
            posterior_scale = scale
            for row, response in enumerate(short_response):
                posterior_scale += (response - fitted[chain, row]) ** 2
            variances[sweep, chain] = posterior_scale / rng.standard_gamma(shape)
        for chain, variance in enumerate(variances[sweep]):
            for j in range(size):
                total = variance + eigenvalues[j]
                rotated[chain, j] = (
                    rng.standard_normal() * np.sqrt(variance * total) + projection[j]
                ) / total
        beta = rotated @ to_beta
        for chain in range(chains):
            for j in range(size):
                beta[chain, j] += mean[j]
                betas[sweep, chain, j] = beta[chain, j]
    return variances, betas
