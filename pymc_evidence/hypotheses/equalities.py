"""Solve equalities for some of the coordinates, given the others."""

import numpy as np

from pymc_evidence._arrays import Array
from pymc_evidence._budget import Price
from pymc_evidence.hypotheses.pivots import NUDGE, Function, Residual, choose_pivots, slopes

_ITERATIONS = 60
_NEWTON_CALLS = 15  # of the residual, in a usual solution
_FAR = 700.0  # where a log or a logit has reached its limit
# A point on a boundary is approached to within this share of the usual distance from it.
NEAR = 1e-4


def boundary_offsets(residual: Function, probes: Array, columns: Array) -> Array:
    """Return a small value to aim for in place of each zero that is reached only at infinity, and else 0."""
    usual, base = residual(probes), probes[:1]
    offsets, one_sided = np.zeros(usual.shape[1]), (usual >= 0).all(axis=0) | (usual <= 0).all(axis=0)
    moving = slopes(residual, base, columns, probes.std(axis=0) * 1e-3 + 1e-9)[0] != 0
    for entry in np.flatnonzero(one_sided):
        typical, along = np.median(usual[:, entry]), np.flatnonzero(moving[entry])
        ends = np.tile(base, (2, len(along), 1))
        ends[:, np.arange(len(along)), along] = [[-_FAR], [_FAR]]
        limits = residual(ends.reshape(-1, base.shape[1]))[:, entry] / typical if len(along) else np.ones(1)
        if (np.abs(limits) < 1e-9).any() and not (limits < -1e-9).any():
            offsets[entry] = NEAR * typical
    return offsets


class Solver:
    """Finds the `pivots` at which a residual is zero. `probes` show how it varies along `columns`."""

    def __init__(self, function: Function, probes: Array, columns: Array) -> None:
        self._residual = Residual.measure(function, probes, columns)
        self._entries, self.pivots = choose_pivots(self._residual)
        self.kept = np.setdiff1d(np.arange(probes.shape[1]), self.pivots)
        self._affine = self._closed_form() if self._residual.is_affine(len(self.pivots)) else None

    @property
    def overhead(self) -> float:
        """The work of one call, however few its points."""
        return 0.0 if self._affine else _NEWTON_CALLS * Price.CALL

    def _closed_form(self) -> tuple[Array, Array, float]:
        """Return the pivots' slopes by the other coordinates, their values at zero, and the log weight."""
        residual = self._residual
        if residual.constants is None:
            y, log_weight = self._newton(residual.base[None].copy())
            return np.zeros((len(self.pivots), len(self.kept))), y[0, self.pivots], float(log_weight[0])
        matrix, y = residual.local[0, self._entries], np.zeros((1, len(residual.base)))
        inverse = np.linalg.inv(matrix[:, self.pivots])
        y[0, self.pivots] = start = -inverse @ residual.constants[self._entries]
        consistent = (np.abs(residual.function(y)) < 1e-5 * residual.size).all()
        log_volume = float(np.linalg.slogdet(inverse)[1]) if consistent else -np.inf
        return -inverse @ matrix[:, self.kept], start, log_volume

    def solve(self, kept: Array) -> tuple[Array, Array]:
        """Return the whole points, and the log weight that makes their density one of the residual."""
        y = np.tile(self._residual.base, (len(kept), 1))
        y[:, self.kept] = kept
        if self._affine is None:
            return self._newton(y)
        y[:, self.pivots] = kept @ self._affine[0].T + self._affine[1]
        return y, np.full(len(y), self._affine[2])

    def _local(self, y: Array, columns: Array) -> Array:
        return slopes(self._residual.function, y, columns, self._residual.steps)[:, self._entries]

    def _newton(self, y: Array) -> tuple[Array, Array]:
        log_weight, rows, reach = np.full(len(y), -np.inf), np.arange(len(y)), np.ones(len(y))
        function, size, steps = (
            self._residual.function,
            self._residual.size,
            self._residual.steps[self.pivots],
        )
        residual = function(y)
        for _ in range(_ITERATIONS):
            matrix = self._local(y[rows], self.pivots)[..., self.pivots]
            log_slope = np.linalg.slogdet(matrix)[1]
            usable = np.isfinite(log_slope) & np.isfinite(residual).all(axis=1)
            rows, matrix, residual, log_slope = (
                rows[usable],
                matrix[usable],
                residual[usable],
                log_slope[usable],
            )
            step = np.linalg.solve(matrix, residual[:, self._entries, None])[..., 0]
            done = (np.abs(step) < 0.1 * steps).all(axis=1)
            log_weight[rows[done]] = np.where(
                (np.abs(residual[done]) < 1e-3 * size).all(axis=1), -log_slope[done], -np.inf
            )
            # The reach grows while the residual falls, which keeps a step from leaping a flat stretch.
            length = np.abs(NUDGE * step / steps).max(axis=1, initial=0)
            trial = y[rows]
            trial[:, self.pivots] -= step * np.minimum(1, reach[rows] / (length + 1e-300))[:, None]
            y[rows[done]] = trial[done]
            rows, trial, residual, length = rows[~done], trial[~done], residual[~done], length[~done]
            if not len(rows):
                break
            new = function(trial)
            better = ((new / size) ** 2).sum(axis=1) < ((residual / size) ** 2).sum(axis=1)
            y[rows[better]], residual[better] = trial[better], new[better]
            reach[rows] = np.minimum(reach[rows], length) * np.where(better, 3.0, 0.25)
        return y, log_weight

    def pull(self, y: Array, gradient: Array) -> Array:
        """Return the gradient by the other coordinates. It only guides moves, so the weight's is left out."""
        if self._affine is not None:
            return gradient[:, self.kept] + gradient[:, self.pivots] @ self._affine[0]
        matrix = self._local(y, self._residual.involved)
        moves = np.linalg.pinv(matrix[..., self.pivots]) @ matrix[..., self.kept]
        return gradient[:, self.kept] - np.einsum("np,npk->nk", gradient[:, self.pivots], moves)
