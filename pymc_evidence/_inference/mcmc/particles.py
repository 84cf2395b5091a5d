"""Many Markov chains on one density, and the Metropolis-Hastings rule that all their moves obey.

Each chain's state is a *particle*. A move proposes a new state for every particle, so that the density is
evaluated once for all of them.
"""

import numpy as np

from pymc_evidence._core.arrays import Array, Density


class Particles:
    """Points, a row each, with the log density at them."""

    def __init__(self, density: Density, x: Array, logp: Array | None = None) -> None:
        self.density, self.x = density, x.copy()
        self.logp = density.logp(x) if logp is None else logp
        self._gradient, self._stale = np.zeros(x.shape), np.ones(len(x), bool)

    def __len__(self) -> int:
        return len(self.x)

    @property
    def gradient(self) -> Array | None:
        """The gradient at the particles, if the density has one."""
        if self.density.gradient_fn is None:
            return None
        if self._stale.any():
            self._gradient = self._gradient.copy()
            self._gradient[self._stale] = self.density.unrestricted.logp_and_gradient(self.x[self._stale])[1]
            self._stale[:] = False
        return self._gradient

    def metropolis_hastings(
        self,
        x: Array,
        logp: Array,
        log_hastings: Array | float,
        rng: np.random.Generator,
        gradient: Array | None = None,
    ) -> Array:
        """Accept each proposed point with probability min(1, p(new) q(old | new) / (p(old) q(new | old))).

        `log_hastings` is log q(old | new) - log q(new | old), with any log Jacobian of the move. Return which
        particles accepted.
        """
        accepted = np.log(rng.random(len(x))) < logp - self.logp + log_hastings
        self.x[accepted], self.logp[accepted] = x[accepted], logp[accepted]
        self._stale[accepted] = gradient is None
        if gradient is not None:
            self._gradient = np.where(accepted[:, None], gradient, self._gradient)
        return accepted
