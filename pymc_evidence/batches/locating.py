"""Find each member's peak and its width from afar, where there is no fit to start from."""

import numpy as np

from pymc_evidence._arrays import Array
from pymc_evidence.batches.batch import Batch
from pymc_evidence.batches.fitting import climb_from, measure
from pymc_evidence.batches.normals import Normals, at_least, inverse_root

_ROUNDS = 6
# Shares of an axis over which the curvature is measured. A nest's slopes are too rough for a short distance.
_NEAR, _NEAR_IN_NEST = 1e-3, 0.1
_LEAST_CURVATURE = 0.01  # so an axis grows at most tenfold in a round
_ARRIVED = 0.5  # deviations, from where `fit` needs only a step


def best_of(batch: Batch, starts: Array) -> Array:
    """Return the highest of some points for each member."""
    return starts[batch.heights(np.tile(starts, (len(batch), 1, 1))).argmax(axis=1)]


def locate(batch: Batch, start: Normals) -> Normals:
    """Climb, and rescale the axes by the curvature, in turn. The first axes may be far too long or short."""
    centre, root, rows = start.centre.copy(), start.root.copy(), np.arange(len(batch))
    near = _NEAR if batch.nest is None else _NEAR_IN_NEST
    for _ in range(_ROUNDS):
        some, normals = batch.take(rows), Normals(centre[rows], root[rows])
        centre[rows] = normals.moved(climb_from(some, normals, 0 * centre[rows, None])[0][:, 0]).centre
        found = measure(some, Normals(centre[rows], near * root[rows]))
        curvature = found.curvature / near**2
        change = inverse_root(at_least(curvature, _LEAST_CURVATURE))
        root[rows] = root[rows] @ change
        pull = np.linalg.norm((found.slope[:, None] / near @ change)[:, 0], axis=1)
        # A probe that spanned more than the peak has not measured it.
        lengths = np.linalg.eigvalsh(curvature)
        unmeasured = (lengths[:, 0] < _LEAST_CURVATURE) | (lengths[:, -1] * near**2 > 1)
        if not len(rows := rows[np.isfinite(found.height) & ((pull > _ARRIVED) | unmeasured)]):
            break
    return Normals(centre, root)
