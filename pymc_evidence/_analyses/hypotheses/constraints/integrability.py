"""Check that a restricted density is integrable, by following it along lines parallel to the axes.

The mass is infinite if the log density levels off toward an end of a line, or if the density has a pole |y -
y0|^-a with a >= 1, as the co-area factor of a * b = 0 has. The density may also still have mass where
floating point ends, which no sampler would notice; that tail is extrapolated as an exponential.

This is a numerical check on a few lines, and not a proof.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from pymc_evidence._analyses.hypotheses.constraints.ambient import thinned
from pymc_evidence._analyses.hypotheses.constraints.regions import ConstraintRegion
from pymc_evidence._analyses.hypotheses.constraints.solvers import NonlinearSolver
from pymc_evidence._analyses.hypotheses.language.hypothesis import FALSE
from pymc_evidence._core.arrays import Array
from pymc_evidence._core.statistics import centre_and_scale

_LINES = 6  # for each coordinate, through as many points
_MAX_COLUMNS = 32
# Distances along a line, in units of one or of a third of the points' spread.
_DISTANCES = np.r_[np.arange(0.0, 37, 3), 48, 64, 96, 128, 192, 256, 384, 512, 700]
_WAY = 3  # of those places, at which the likelihood is compared
_NOISY = 2  # places before the end of what can be computed
_LEVEL, _STRAIGHT = 3e-4, 0.01  # the most that a log density may fall, and bend, in a unit
# A density that ends sooner has met a bound of the model's, and not the end of floating point.
_NEAR_BOUND = 20
_LOG_RANGE = 700.0  # of floating point. An infinite mass that adds nothing over it never shows.
_NEGLIGIBLE = 1e-3
_POLE_LINE, _ZOOM, _ZOOMS = np.sinh(np.linspace(-4, 4, 33)), np.linspace(-1, 1, 9), 14
_POLE_DISTANCES = np.array([1e-3, 1e-4, 1e-5])  # in spreads
_POLE_POWER = 0.98  # of the distance, from which on the integral is infinite


@dataclass(frozen=True)
class Singularity:
    """A place toward which the mass is infinite: its coordinate, points at it, and points before it."""

    column: int
    limit: Array
    before: Array
    way: Array  # (line, step, coordinate): points at which the hypothesis holds, on the way there
    power: float  # the mass further than d from the place grows as d ** -power; at zero, as log(1 / d)


class IntegrabilityCheck:
    """Lines through some points `x` of a region's density."""

    def __init__(self, region: ConstraintRegion, x: Array) -> None:
        self._region, self._surface = region, region.surface
        w = self._surface.project(region.restriction.lift(x))
        self._centre, self._scale = centre_and_scale(w)
        # The points nearest the centre are the least likely to overflow on the way.
        usual = np.argsort(np.abs((w - self._centre) / self._scale).max(axis=1, initial=0))[: 1 + len(w) // 2]
        self._w = thinned(w[usual], _LINES)
        solver, density = region.solver, self._surface.density
        self._kept = np.arange(density.dim) if solver is None else solver.kept
        self._moving = np.flatnonzero(
            np.isin(self._kept, solver.moving if isinstance(solver, NonlinearSolver) else [])
        )
        self._columns = list(dict.fromkeys([*self._moving, *density.hyper]))[:_MAX_COLUMNS]

    def _at(self, column: int, places: Array) -> Array:
        w = np.repeat(self._w[:, None], places.shape[-1], axis=1)
        w[..., column] = places
        return w.reshape(-1, w.shape[-1])

    def _log_density(self, column: int, places: Array) -> Array:
        """Return it as (line, place): minus infinity where the hypothesis fails, and NaN if unknown."""
        w, region = self._at(column, places), self._region
        values, y = self._surface.density.unrestricted.logp(w), self._surface.lift(w)
        fails = region.ambient.of_points(region.piece.truth)(y) == FALSE
        if region.solver is not None:
            fails |= np.isneginf(region.solver.solve(w)[1])
        return np.where(fails, -np.inf, np.where(np.isfinite(values), values, np.nan)).reshape(
            len(self._w), -1
        )

    def _rays(self, column: int) -> list[tuple[float, float, Array]]:
        """Return the sign, the unit and the log densities of the way out in each direction."""
        unit = max(1.0, self._scale[column] / 3)
        # No two lines meet the same rounding errors.
        start = self._centre[column] + np.linspace(-0.5, 0.5, len(self._w))[:, None] * min(
            1, self._scale[column]
        )
        return [(s, unit, self._log_density(column, start + s * unit * _DISTANCES)) for s in (-1.0, 1.0)]

    def _bulk(self, column: int) -> Array:
        """Return roughly the log integral along each line, near the points."""
        places = self._centre[column] + self._scale[column] * np.linspace(-3, 3, 12)
        values = np.nan_to_num(self._log_density(column, places), nan=-np.inf, neginf=-np.inf)
        return np.logaddexp.reduce(values, axis=1) + np.log(places[1] - places[0])

    def singularities(self) -> list[Singularity]:
        """Return the places toward which the mass is infinite, along the first coordinate that has any."""
        for column in self._columns:
            if found := self._level_ends(column) + (self._poles(column) if column in self._moving else []):
                return found
        return []

    def _level_ends(self, column: int) -> list[Singularity]:
        found = []
        for sign, unit, values in self._rays(column):
            trends = np.array([_trend(line) for line in values])
            seen = np.isfinite(trends).all(axis=1)
            if not seen.any():
                continue
            slope, bend, _ = np.median(trends[seen], axis=0)
            # The log mass that the trend would add over the range of floating point.
            log_added = trends[:, 2] + np.log(_LOG_RANGE * unit) + max(slope, 0) * _LOG_RANGE
            matters = np.median((log_added - self._bulk(column))[seen]) > np.log(_NEGLIGIBLE)
            if slope > -_LEVEL and abs(bend) < _STRAIGHT and matters:
                ends = self._centre[column], sign * np.inf if unit > 10 else sign * _LOG_RANGE
                before, limit = (np.full((len(self._w), 1), end) for end in ends)
                way = before + sign * unit * _DISTANCES[:_WAY]
                found.append(self._singularity(column, before, limit, way, slope))
        return found

    def _poles(self, column: int) -> list[Singularity]:
        """Close in on each line's highest co-area factor, and estimate the order of the pole there.

        A product needs this: on "a * b = 0" the factor is 1 / |a|, whose pole holds infinite mass.
        """
        scale, lines = self._scale[column], np.arange(len(self._w))
        places = np.tile(self._centre[column] + scale * _POLE_LINE, (len(lines), 1))
        weights = self._weights(column, places)
        maxima = (weights[:, 1:-1] > weights[:, :-2] + 1e-3) & (weights[:, 1:-1] >= weights[:, 2:])
        if maxima.any(axis=1).mean() < 0.5:
            return []
        at = 1 + np.where(maxima, weights[:, 1:-1], -np.inf).argmax(axis=1)
        pole, width = places[lines, at, None], (places[lines, at + 1] - places[lines, at - 1])[:, None]
        for _ in range(_ZOOMS):
            places, width = pole + width * _ZOOM, width / 4
            pole = places[lines, self._weights(column, places).argmax(axis=1), None]
        found = []
        for sign in -1.0, 1.0:
            values = self._log_density(column, pole + sign * scale * _POLE_DISTANCES)
            # A pole keeps rising, which a step or the edge of a branch does not.
            power = (np.diff(values) / -np.diff(np.log(_POLE_DISTANCES))).min(axis=1)
            beyond = values[:, -1] + np.log(scale * _POLE_DISTANCES[-1] * _LOG_RANGE) - self._bulk(column)
            beyond += np.maximum(power.round() - 1, 0) * _LOG_RANGE
            seen = np.isfinite(power)
            if ((power > _POLE_POWER) & (beyond > np.log(_NEGLIGIBLE)))[seen].sum() > seen.sum() / 2:
                way = pole + sign * scale * np.exp(-_DISTANCES[:_WAY])
                found.append(
                    self._singularity(column, pole + sign * scale, pole, way, np.median(power[seen]) - 1)
                )
        return found

    def _weights(self, column: int, places: Array) -> Array:
        assert self._region.solver is not None
        weights = self._region.solver.solve(self._at(column, places))[1].reshape(places.shape)
        return np.where(np.isnan(weights), -np.inf, weights)

    def _singularity(self, column: int, before: Array, limit: Array, way: Array, power: float) -> Singularity:
        def moved(places: Array) -> Array:
            y = self._surface.lift(self._w)
            y[:, self._kept[column]] = places[:, 0]
            return y

        on_the_way = self._surface.lift(self._at(column, way)).reshape(*way.shape, -1)
        return Singularity(int(self._kept[column]), moved(limit), moved(before), on_the_way, float(power))

    def mass_beyond_floats(self) -> float:
        """Return roughly the largest share of a line's mass that lies beyond what can be computed."""
        shares = [0.0]
        for column in self._columns:
            for _, unit, values in self._rays(column):
                tails = np.array([_lost_tail(line, unit) for line in values])
                if np.isfinite(tails).any():
                    shares.append(np.median(np.nan_to_num(special.expit(tails - self._bulk(column)))))
        return float(max(shares))


def _end(line: Array) -> int:
    """Return the first place from which on a line cannot be computed, or its length."""
    known = np.flatnonzero(np.isfinite(line))
    if not len(known):
        return 0
    unknown = np.flatnonzero(np.isnan(line[known[0] :]))
    return int(known[0] + unknown[0]) if len(unknown) else len(line)


def _trend(line: Array) -> tuple[float, float, float]:
    """Return the slope, the change of slope, and the value at the far end of a line; NaN if it has none."""
    last = _end(line) - 1 - _NOISY
    if last < 4 or np.isneginf(line[last : _end(line)]).any():
        return np.nan, np.nan, np.nan
    slopes = np.diff(line[last - 2 : last + 1]) / np.diff(_DISTANCES[last - 2 : last + 1])
    return slopes[1], slopes[1] - slopes[0], line[last]


def _lost_tail(line: Array, unit: float) -> float:
    """Extrapolate the log mass beyond the end of what can be computed."""
    last = _end(line) - 1
    if (
        last < 1
        or last == len(line) - 1
        or unit * _DISTANCES[last] < _NEAR_BOUND
        or not np.isfinite(line[last - 1 : last + 1]).all()
    ):
        return -np.inf
    rate = (line[last - 1] - line[last]) / (unit * (_DISTANCES[last] - _DISTANCES[last - 1]))
    return float(line[last] - np.log(max(rate, 1 / _LOG_RANGE)))
