"""Make a batch of a density whose last coordinate says whose point it is, with its effects perhaps nested."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymc_evidence._arrays import Array, Density
from pymc_evidence._budget import GRADIENT, Price
from pymc_evidence.batches.batch import Batch
from pymc_evidence.batches.nesting import Nest, find_blocks
from pymc_evidence.proposals.structure import hessian_pattern
from pymc_evidence.search.climbing import climb

_BLOCK_SIZES = (
    1,
    2,
    3,
    6,
)  # of effects, tried in turn: the smaller the blocks, the fewer slopes each point takes
_LEAST_BLOCKS = 3
_CLIMBS = 60
_NUDGE = 1e-3  # of a scale, over which an effect's curvature is measured
_NEST_ROUNDS = 2  # that the effects usually take to settle


def effect_blocks(
    density: Density, member: int, centre: Array, scale: Array, rng: np.random.Generator
) -> Array:
    """Return the blocks of effects that are independent given the other coordinates; perhaps none."""

    def slopes(x: Array) -> Array:
        return density.logp_and_gradient(np.c_[x, np.full(len(x), member)])[1][:, :-1]

    # Far out in a vague prior a likelihood is level, and shows no structure.
    near = centre + scale.clip(max=1) * rng.standard_normal((8, len(centre))) / 2
    edges = hessian_pattern(slopes, near, rng)
    for most in _BLOCK_SIZES if edges else []:
        blocks = find_blocks(edges or [], np.arange(len(centre)), most)
        if blocks.shape[1] >= _LEAST_BLOCKS and (blocks >= 0).sum() < len(centre):
            return blocks
    return np.zeros((0, 0), int)


@dataclass(frozen=True)
class Framing:
    """Some members, with a `centre` and a `scale` for each one's coordinates. Only effects are standardised."""

    density: Density
    members: Array
    blocks: Array  # (place, block), padded with -1
    centre: Array
    scale: Array

    @cached_property
    def core(self) -> Array:
        """The coordinates that proposals are fitted to."""
        return np.setdiff1d(np.arange(self.density.dim - 1), self.blocks)

    @property
    def cost(self) -> float:
        """The work of one point."""
        each = self.density.cost + Price.FLOW_COORDINATE * (self.density.dim + self.blocks.size)
        return each * (1 + bool(self.blocks.size) * _NEST_ROUNDS * (1 + 4 * len(self.blocks)) * GRADIENT)

    def _evaluate(self, points: Array, rows: Array, slopes: bool) -> tuple[Array, Array | None]:
        size, real = len(self.core), self.blocks.ravel() >= 0
        effects, x = self.blocks.ravel()[real], np.empty((len(points), self.density.dim))
        scale = self.scale[:, effects][rows]
        x[:, self.core], x[:, -1] = points[:, :size], self.members[rows]
        x[:, effects] = self.centre[:, effects][rows] + scale * points[:, size:][:, real]
        log_jacobian = np.log(self.scale[:, effects]).sum(axis=1)[rows]
        if not slopes:
            return self.density.logp(x) + log_jacobian, None
        value, gradient = self.density.logp_and_gradient(x)
        gradient[:, effects] *= scale
        return value + log_jacobian, gradient[:, np.r_[self.core, self.blocks.ravel()]]

    def batch(self) -> Batch:
        """Return the members' densities."""
        count, size = len(self.members), len(self.core)
        nest = Nest(
            used=np.broadcast_to(self.blocks >= 0, (count, *self.blocks.shape)),
            guess=np.zeros((1 + size, *self.blocks.shape)),
            scale=np.ones(self.blocks.shape),
        )
        return Batch(
            evaluate=self._evaluate,
            members=np.arange(count),
            used=np.ones((count, size), bool),
            rest=np.zeros(size),
            nest=nest if self.blocks.size else None,
        )

    def given(self, core: Array) -> "Framing":
        """Standardise each member's effects by their peak and their curvature at a point of its core."""
        x, scale = np.c_[self.centre, self.members], self.scale.copy()
        x[:, self.core] = core
        held = replace(self.density, discrete=np.r_[self.core, self.density.dim - 1])
        x = climb(held, x, np.r_[np.median(scale, axis=0), 1.0], _CLIMBS)[0]
        slope = self.density.logp_and_gradient(x)[1]
        for own in (place[place >= 0] for place in self.blocks):
            nudged, step = x.copy(), _NUDGE * scale[:, own]
            nudged[:, own] += step
            curvature = (slope - self.density.logp_and_gradient(nudged)[1])[:, own] / step
            scale[:, own] = np.where(curvature > 0, curvature**-0.5, scale[:, own])
        return replace(self, centre=x[:, :-1], scale=scale)
