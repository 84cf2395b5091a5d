"""The prior mass of a linear contrast of independent normal and Student t vectors.

A multivariate t with nu degrees of freedom and scale matrix S is N(m, g S), with g = nu / chi^2_nu. Given
each vector's g, a contrast c'x is normal with variance the sum of g c'S c. Its density and its probabilities
are then averages of normal ones over draws of the g's, which is Rao-Blackwellisation.

References
----------
Andrews and Mallows (1974). Scale mixtures of normal distributions. Journal of the Royal Statistical Society B
36.
"""

from dataclasses import dataclass

import numpy as np
from pytensor.tensor.random.basic import MvNormalRV, NormalRV
from scipy import special

from pymc_evidence._analyses.hypotheses.tables.contrasts import Contrast
from pymc_evidence._core.arrays import Array
from pymc_evidence._core.compat import RV
from pymc_evidence._core.findings import Estimate
from pymc_evidence._model.reading.data import current_values
from pymc_evidence._model.reading.distributions import depends_on
from pymc_evidence._model.reading.space import Space, Variable

_DRAWS = 100_000  # which give a Cauchy's density at zero an error of 0.0024
_MAX_ERROR = 0.005
_ROUNDING = 1e-10  # of a weight, beside the largest


@dataclass(frozen=True)
class _Mixture:
    """One variable's location and scale matrix, and draws of its g."""

    location: Array
    matrix: Array
    g: Array


class ScaleMixtures:
    """The contrasts of one prior. Their weights are by the coordinates of its `space`."""

    def __init__(self, space: Space, rng: np.random.Generator) -> None:
        self._space, self._rng = space, rng
        self._mixtures: dict[str, _Mixture | None] = {}

    def mass(self, contrast: Contrast) -> Estimate | None:
        """Return the log probability or density; None for other variables, or if the error is large."""
        weights, mean, variance = contrast.weights, 0.0, np.zeros(_DRAWS)
        for variable in self._space.variables:
            if not (np.abs(own := weights[variable.place]) > _ROUNDING * np.abs(weights).max()).any():
                continue
            if variable.name not in self._mixtures:
                self._mixtures[variable.name] = self._mixture(variable)
            if (mixture := self._mixtures[variable.name]) is None:
                return None
            mean += own @ mixture.location
            variance += mixture.g * (own @ mixture.matrix @ own)
        low, high = (contrast.spans.T[..., None] - mean) / np.sqrt(variance)
        if contrast.is_point:
            terms = np.exp(-(low[0] ** 2) / 2) / np.sqrt(2 * np.pi * variance)
        else:
            # From the nearer tail, so that a small probability keeps its digits.
            terms = np.abs(special.ndtr(np.where(low > 0, -high, high)) - special.ndtr(-np.abs(low))).sum(
                axis=0
            )
        error = float(terms.std() / terms.mean() / np.sqrt(_DRAWS))
        return Estimate(value=float(np.log(terms.mean())), mcse=error) if error < _MAX_ERROR else None

    def _mixture(self, variable: Variable) -> _Mixture | None:
        node = variable.rv.owner
        is_scalar = type(node.op) is NormalRV and not variable.shape
        is_vector = type(node.op) in (MvNormalRV, RV.MvStudentT) and len(variable.shape) == 1
        if variable.transform is not None or not (is_scalar or is_vector):
            return None
        parameters = list(node.op.dist_params(node))
        if any(depends_on(parameter, self._space.model.basic_RVs) for parameter in parameters):
            return None
        *nu, location, scale = current_values(parameters)
        g = nu[0] / self._rng.chisquare(nu[0], _DRAWS) if nu else np.ones(1)
        matrix = np.reshape(scale**2, (1, 1)) if is_scalar else scale
        return _Mixture(np.broadcast_to(location, len(matrix)), matrix, g)
