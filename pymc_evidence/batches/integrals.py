"""Integrate each member of a batch to one precision, and say which values can be trusted."""

from dataclasses import dataclass

import numpy as np

from pymc_evidence._arrays import Array
from pymc_evidence.batches.batch import Batch
from pymc_evidence.batches.fitting import fit
from pymc_evidence.batches.modes import find_rivals
from pymc_evidence.batches.normals import Normals
from pymc_evidence.batches.shapes import shape
from pymc_evidence.batches.weighing import Sums, weigh

_PILOT = 256  # pairs of draws, which show a tail that holds a hundredth of the mass
_STARTS, _ALL_STARTS = (6, 64), 200  # of the search for other peaks: for each member, and for all together
_ROUNDS = 3  # of further draws, since the spread of the weights is an estimate too
_MARGIN = 1.2  # times the draws that the spread calls for, so that one round mostly does


@dataclass(frozen=True)
class Integrals:
    """Each member's log integral and its error, and whether its weights were even and its peak alone.

    Any other peak counts, however low.
    """

    value: Array
    mcse: Array
    sound: Array
    alone: Array


def integrate_each(
    batch: Batch,
    start: Normals,
    starts: tuple[Array, Array],
    target: float,
    most: int,
    rng: np.random.Generator,
) -> Integrals:
    """Draw at `most` so many pairs for each member. `starts` are those of `find_rivals`."""
    sums, alone = Sums.empty(len(batch)), np.ones(len(batch), bool)
    climbs = int(np.clip(_ALL_STARTS / len(batch), *_STARTS))
    for part in batch.parts(max(climbs, 2 * batch.columns.shape[1])):
        some, rows = batch.take(part), np.arange(len(batch))[part]
        normals, derivatives = fit(some, start.take(part))
        shapes, pairs = shape(some, normals, derivatives), np.full(len(some), _PILOT)
        alone[part] = find_rivals(some, normals, *starts, climbs, rng).heights == -np.inf
        for _ in range(1 + _ROUNDS):
            weigh(some, shapes, pairs, sums, rows, rng)
            wanted = np.minimum(_MARGIN * sums.count * (_errors(sums) / target) ** 2, most)
            lacking = np.where(sums.sound & alone & (_errors(sums) > target), wanted - sums.count, 0)[part]
            # Members that take equally many are drawn together.
            pairs = _PILOT * np.ceil(lacking.clip(0) / _PILOT).astype(int)
    return Integrals(sums.value, _errors(sums), sums.sound, alone)


def _errors(sums: Sums) -> Array:
    """Allow for a tail that the draws happened to miss."""
    return np.hypot(sums.mcse, sums.swing)
