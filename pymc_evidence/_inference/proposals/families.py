"""The flows that are offered as proposals, assembled from layers.

Each conditions the other coordinates on the drivers, which straightens funnels and curved ridges. They differ
in how they treat the correlations that remain:

    triangular   each coordinate is regressed on all earlier ones
    sparse       each is regressed on its neighbours in the Hessian, as in a sparse Cholesky factor
    learned      each is regressed on a few parents of its own, some nonlinearly; so it needs no common
    drivers dense        a full covariance matrix low_rank     a diagonal matrix plus one of low rank diagonal
    none
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_evidence._core.arrays import Array
from pymc_evidence._core.statistics import heavy_tailed
from pymc_evidence._inference.proposals.arcsinh import Arcsinh
from pymc_evidence._inference.proposals.base import Training
from pymc_evidence._inference.proposals.conditional import fit_conditional
from pymc_evidence._inference.proposals.features import Features, Regression
from pymc_evidence._inference.proposals.flow import Flow, FlowBuilder
from pymc_evidence._inference.proposals.linear import (
    Diagonal,
    fit_dense,
    fit_low_rank,
    gaussian,
    matched_moments,
)
from pymc_evidence._inference.proposals.parents import ParentGraph
from pymc_evidence._inference.proposals.spline import COARSE_KNOTS, FINE_KNOTS, NormalScores
from pymc_evidence._inference.proposals.structure import Structure

MAX_DENSE = 2000  # coordinates of a full matrix, whose eigendecomposition then takes seconds
MAX_TRIANGULAR = 16  # coordinates, each of which takes a layer of its own
_FEW_ROWS = 64  # up to so many, a rich flow can afford higher degrees and finer knots
_MAX_RANK = 150
_DRAWS_PER_RANK = 6
_DENSE_DIM_PER_DRAW = 0.8  # score matching needs hardly more draws than coordinates
# The most parents with interactions in the mean, and that all enter the scale; and the most neighbours whose
# coefficients vary with the drivers. More terms would be fitted to noise.
_MAX_INTERACTING, _MAX_SCALE_PARENTS, _MAX_MODULATED = 24, 16, 6


@dataclass(frozen=True)
class FlowRecipe:
    """How to assemble a flow. Rich flows have more terms, and need more effective draws."""

    structure: Structure
    rich: bool = False
    heavy: tuple[int, ...] = ()  # coordinates whose tails are pulled in first

    def _start(self, training: Training) -> FlowBuilder:
        builder = FlowBuilder(training)
        if self.heavy:
            builder.add(Arcsinh(np.array(self.heavy), builder.x))
        return builder

    def _condition(
        self,
        builder: FlowBuilder,
        rows: Array,
        parents: Sequence[int],
        drivers: Sequence[int],
        neighbours: Array | None = None,
    ) -> None:
        """Add an autoregressive layer for some `rows`."""
        no_neighbours = np.zeros((len(rows), 0), int)
        neighbours = no_neighbours if neighbours is None else neighbours
        parents = sorted({*parents, *drivers})
        has_fine_knots = self.rich and len(rows) <= _FEW_ROWS
        has_high_degree = has_fine_knots and len(builder.x) <= 4 * _FEW_ROWS
        mean_degree, scale_degree = (4, 3) if has_high_degree else (2, 1)
        mean = Regression(
            Features(parents, drivers, mean_degree, cross=self.rich and len(parents) <= _MAX_INTERACTING),
            neighbours,
            Features(drivers=drivers if neighbours.shape[1] <= _MAX_MODULATED else ()),
        )
        scale_parents = parents if self.rich and len(parents) <= _MAX_SCALE_PARENTS else drivers
        log_scale = Regression(
            Features(scale_parents, drivers, scale_degree),
            neighbours if self.rich else no_neighbours,
            Features(),
        )
        knots = FINE_KNOTS if has_fine_knots else COARSE_KNOTS
        builder.add(fit_conditional(builder.x, builder.gradient, rows, mean, log_scale, knots))

    def _one_by_one(self, builder: FlowBuilder, order: Sequence[int]) -> None:
        for place in reversed(range(len(order))):
            parents = order[:place]
            drivers = [d for d in self.structure.drivers if d in parents]
            self._condition(builder, np.array([order[place]]), parents, drivers)

    def _residuals(self, builder: FlowBuilder, rows: Array) -> tuple[Array, Array | None]:
        """Return the residuals of some coordinates and their gradients, given the drivers."""
        drivers = self.structure.drivers
        features = Features(drivers, drivers, 2).values(builder.x).T
        left_vectors, singular_values, _ = np.linalg.svd(features, full_matrices=False)
        basis = left_vectors[:, singular_values > 1e-8 * singular_values[0]]

        def residual(part: Array) -> Array:
            part -= (part @ basis) @ basis.T
            return part

        x = residual(builder.x[rows])
        return x, None if builder.gradient is None else residual(builder.gradient[rows])

    def _finish(self, builder: FlowBuilder, core: Array, family: str) -> Flow:
        drivers = self.structure.drivers
        rows = np.setdiff1d(core, drivers)
        if family == "triangular":
            self._one_by_one(builder, [*drivers, *rows.tolist()])
            return builder.flow
        if len(rows):
            if family == "dense":
                builder.add(fit_dense(rows, *self._residuals(builder, rows)))
            elif family == "low_rank":
                # The diagonal and the low-rank part each need the other out of the way.
                for _ in range(2):
                    self._rescale(builder, rows)
                    rank = max(1, min(_MAX_RANK, len(rows) // 2, builder.x.shape[1] // _DRAWS_PER_RANK))
                    builder.add(fit_low_rank(rows, *self._residuals(builder, rows), rank))
            self._condition(builder, rows, drivers, drivers)
        self._one_by_one(builder, drivers)
        return builder.flow

    def _rescale(self, builder: FlowBuilder, rows: Array) -> None:
        x, gradient = self._residuals(builder, rows)
        scale = x.std(axis=1) + 1e-12
        if gradient is not None:
            scale = np.sqrt(scale / np.maximum(gradient.std(axis=1), 0.01 / scale))
        builder.add(Diagonal(rows, scale))

    def whole(self, training: Training, family: str) -> Flow:
        """Fit a "triangular", "dense", "low_rank" or "diagonal" flow to all coordinates."""
        return self._finish(self._start(training), np.arange(training.x.shape[1]), family)

    def learned(self, training: Training, graph: ParentGraph, is_full: bool) -> Flow:
        """Fit each coordinate given its parents; if `is_full`, all the earlier ones also enter linearly."""
        builder = self._start(training)
        for place, row in reversed(list(enumerate(graph.order))):
            parents = graph.order[:place] if is_full else graph.parents[row]
            self._condition(builder, np.array([row]), parents, graph.drivers[row])
        return builder.flow

    def sparse(self, training: Training) -> Flow:
        """Fit each coordinate given its neighbours, as in a sparse Cholesky factor of the precision."""
        builder, core = self._start(training), self.structure.core
        for step in self.structure.rounds:
            self._condition(builder, step.rows, step.shared, self.structure.drivers, step.neighbours)
        if len(core) <= MAX_TRIANGULAR:
            return self._finish(builder, core, "triangular")
        return self._finish(
            builder, core, "dense" if dense_is_possible(len(core), len(training.x)) else "low_rank"
        )


def fit_marginals(training: Training, correlated: bool) -> Flow:
    """Fit each marginal in detail, and if `correlated` a Gaussian copula."""
    builder, rows = FlowBuilder(training.without_gradient()), np.arange(training.x.shape[1])
    if len(heavy := heavy_tailed(training.x)):
        builder.add(Arcsinh(heavy, builder.x))
    builder.add(Diagonal(rows, builder.x.std(axis=1) + 1e-12))
    builder.add(NormalScores(builder.x))
    if correlated:
        builder.add(fit_dense(rows, builder.x, builder.gradient))
    return builder.flow


def dense_is_possible(dim: int, draws: int) -> bool:
    """Tell whether a dense matrix can be fitted and held."""
    return dim <= min(MAX_DENSE, _DENSE_DIM_PER_DRAW * draws)


def fit_gaussian(training: Training) -> Flow:
    """Fit a plain Gaussian, by score matching if there are gradients."""
    return gaussian(*matched_moments(training.x, training.gradient))


def fit_independent(training: Training) -> Flow:
    """Fit independent normals to the draws' moments, the safest choice when draws are few."""
    return FlowBuilder(training.without_gradient()).flow
