"""A density and its sample, in the coordinates that the estimators work in."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pymc_evidence._core.arrays import Array, Density, Sample, SamplerRecord
from pymc_evidence._core.budget import Price
from pymc_evidence._model.reading import draws
from pymc_evidence._model.reading.fit import FlatFit
from pymc_evidence._model.reading.space import Space
from pymc_evidence._model.reparameterisation.approximate_symmetries import find_approximate_symmetries
from pymc_evidence._model.reparameterisation.coordinates import Reparameterisation
from pymc_evidence._model.reparameterisation.detection import find_symmetries
from pymc_evidence._model.reparameterisation.symmetry import (
    NearestLabelling,
    SortedLabelling,
    Symmetry,
    log_repeats,
    reduce_symmetries,
)
from pymc_evidence._model.reparameterisation.symmetry_group import symmetry_group_of

_MAX_UNUSABLE = 0.01  # share of the draws that rounding alone can leave without a density


@dataclass(frozen=True, kw_only=True)
class Posterior:
    """A density with its sample. The model's integral is exp(log_symmetry_factor) times the density's."""

    space: Space
    density: Density
    sample: Sample
    record: SamplerRecord
    coordinates: Reparameterisation
    plain: Density  # in the model's own coordinates, also where its values would round onto a boundary
    symmetries: tuple[Symmetry, ...]
    domains: tuple[NearestLabelling | SortedLabelling, ...]

    @property
    def log_symmetry_factor(self) -> float:
        """The log of the number of images of the fundamental domain."""
        return sum(reduce_symmetries.symmetry.log_count for reduce_symmetries in self.domains)

    @property
    def notes(self) -> tuple[str, ...]:
        """Say which symmetries were reduced."""
        texts = dict.fromkeys(str(reduce_symmetries.symmetry) for reduce_symmetries in self.domains)
        return tuple(
            f"The posterior is symmetric under {text}. The estimate covers every labelling and sign."
            for text in texts
        )

    def adopt(self, x: Array) -> Array:
        """Take starting points from the model's own unconstrained coordinates to the density's."""
        y = self.coordinates.from_model(x)
        return np.where(np.abs(y) < 1e100, y, np.resize(self.sample.x[: len(y)], y.shape))

    def thinned_points(self, most: int) -> Array:
        """Return at most so many evenly spaced draws, in the model's own unconstrained coordinates."""
        return self.model_points(slice(None, None, 1 + len(self.sample.x) // most))

    def with_sample(self, sample: Sample) -> "Posterior":
        """Put the fallback sampler's draws in place of the user's.

        The budget still follows the user's fit.
        """
        return replace(self, sample=replace(sample, sampler_steps=self.sample.sampler_steps))

    @property
    def fit_work(self) -> float:
        """The work that the fit took, of which each stage may spend a share."""
        return self.density.budget.fit_work(self.density.cost, self.sample.steps, self.density.overhead)

    def model_points(self, rows: Array | slice = slice(None)) -> Array:
        """Return draws in the model's own unconstrained coordinates."""
        return self.coordinates.to_model(self.sample.x[rows])


def choose_coordinates(
    reading: FlatFit,
    spread: Callable[[Array], Array],
    rng: np.random.Generator,
    reparameterise: bool,
    tested: tuple[str, ...] = (),
) -> Posterior:
    """Reduce the symmetries of a model's density and its draws, and choose their coordinates.

    `spread` gives points over the prior, from some draws. `reparameterise` is for a method that is free to
    choose the coordinates. A hypothesis about `tested` variables need share none of their symmetries.
    """
    space, density, x, rounded = reading.space, reading.density, reading.x, reading.rounded
    symmetries = find_symmetries(space, density, x[~rounded], spread, reparameterise)
    symmetries = tuple(
        s for s in symmetries if set(tested).isdisjoint(s.names) and (reparameterise or not s.is_integer)
    )
    domains: list[NearestLabelling | SortedLabelling] = []
    if symmetries:
        values, domains = reduce_symmetries(symmetries, space.constrain(x), rng)
        x = draws.unconstrain_draws(space, values)[0]
    if domains:
        density = replace(
            density,
            in_domain=partial(_in_domain, space, domains, False),
            to_domain=partial(_to_domain, space, domains),
            cost=density.cost + Price.RESTRICTION,
        )
    if sortings := [one for one in domains if isinstance(one, SortedLabelling)]:
        density = _with_ties_shared(space, sortings, density)
    plain = density
    if rounded.any():
        cost = density.cost + (0 if domains else Price.RESTRICTION)
        density = replace(density, in_domain=partial(_in_domain, space, domains, True), cost=cost)
    coordinates = Reparameterisation(space, x, density if reparameterise else None)
    density = coordinates.transform_density(density)
    y, chains = coordinates.from_model(x), len(reading.record.chain_names)
    if reading.logp is None or any(isinstance(one, SortedLabelling) for one in domains):
        sample = Sample.evaluate(density, y, chains)
    else:
        # A symmetry keeps the density of the variables' values, and may change that of their coordinates.
        moved = _log_jacobian(space, x) - _log_jacobian(space, reading.x) if domains else 0.0
        sample = Sample(
            x=y, chains=chains, logp=density.masked(y, reading.logp + moved + coordinates.log_jacobian(y))
        )
    sample = _mark_boundary_draws(replace(sample, sampler_steps=reading.sampler_steps), rounded)
    return Posterior(
        space=space,
        density=replace(
            density,
            symmetry_group=symmetry_group_of(space, coordinates, domains),
            approximate_symmetries=find_approximate_symmetries(space, coordinates, density, sample),
        ),
        sample=sample,
        record=reading.record,
        coordinates=coordinates,
        plain=plain,
        symmetries=symmetries,
        domains=tuple(domains),
    )


def _log_jacobian(space: Space, x: Array) -> Array:
    return np.sum(list(space.log_jacobians(x).values()), axis=0)


def _in_domain(
    space: Space, domains: list[NearestLabelling | SortedLabelling], representable: bool, x: Array
) -> Array:
    values = space.constrain(x)
    # Points that would round onto a boundary are accounted for by the share of draws that did.
    inside = np.isfinite(space.unconstrain(values)).all(axis=1) if representable else np.ones(len(x), bool)
    for one in domains:
        inside &= one.contains(values)
    return inside


def _to_domain(space: Space, domains: list[NearestLabelling | SortedLabelling], x: Array) -> Array:
    values = space.constrain(x)
    for one in domains:
        values = one(values)
    relabelled = space.unconstrain(values)
    return np.where(np.isfinite(relabelled), relabelled, x)


def _with_ties_shared(space: Space, sortings: list[SortedLabelling], density: Density) -> Density:
    """Divide the density of a point among those of its images that coincide with it."""

    def gradient_fn(x: Array) -> tuple[Array, Array]:
        assert density.gradient_fn is not None
        value, gradient = density.gradient_fn(x)
        return value - log_repeats(sortings, space.constrain(x)), gradient

    return replace(
        density,
        value_fn=lambda x: density.value_fn(x) - log_repeats(sortings, space.constrain(x)),
        gradient_fn=density.gradient_fn and gradient_fn,
    )


def _mark_boundary_draws(sample: Sample, rounded: Array) -> Sample:
    """Mark the draws that cannot be evaluated, and let a neighbour stand in for each in the checks."""
    unusable = rounded | ~np.isfinite(sample.logp)
    if (unusable & ~rounded).mean() > _MAX_UNUSABLE:
        raise ValueError(
            f"The model gives {(unusable & ~rounded).sum()} of the {len(unusable)} draws a density of zero "
            "or NaN, so they do not come from it. Check the log density there, as with "
            "`model.point_logps()`, and pass the fit of this model."
        )
    if not unusable.any():
        return sample
    good, rows = np.flatnonzero(~unusable), np.arange(len(unusable))
    rows[unusable] = good[np.searchsorted(good, rows[unusable]).clip(max=len(good) - 1)]
    return replace(sample, x=sample.x[rows], logp=sample.logp[rows], on_boundary=unusable)
