"""The mass that a statement has under a prior or a posterior."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from pymc_evidence._arrays import Array, Density, Sample
from pymc_evidence._budget import Work
from pymc_evidence._findings import Estimate, Findings
from pymc_evidence._statistics import log_mean_exp, relative_terms, weight_size
from pymc_evidence.hypotheses.restriction import Reader, Restriction, restrict
from pymc_evidence.hypotheses.statement import Statement
from pymc_evidence.pipeline.integral import sample_and_bridge
from pymc_evidence.sampling.splitting import LEAST_SHARE, find_inside

_SEEDS = 512


@dataclass(frozen=True)
class Terrain:
    """A density, the quantities at its points, points near its mass, and points spread over the prior."""

    density: Density
    read: Reader
    points: Array
    starts: Array
    work: float  # that of a fit


@dataclass(frozen=True)
class Mass:
    """A log mass and what was found on the way. On a boundary, `rise` is the effect of a tenfold approach."""

    estimate: Estimate
    findings: Findings = field(default_factory=Findings)
    rise: float = 0.0


def impossible() -> ValueError:
    """Return the error for a statement that the prior rules out."""
    return ValueError(
        f"It is impossible under the prior, or has a prior probability below {LEAST_SHARE:.0e}. Check its "
        "numbers against the variables' supports."
    )


def _restrict(terrain: Terrain, statement: Statement, offsets: Array) -> Restriction | None:
    points = terrain.points[:: 1 + len(terrain.points) // 192]
    return restrict(terrain.density, statement, terrain.read, np.r_[points, terrain.starts[:64]], offsets)


def seeds(terrain: Terrain, statement: Statement, part: Restriction, rng: np.random.Generator) -> Array:
    """Return points of a restricted density, the nearer to its mass the better."""
    density, margin = part.density, lambda w: statement.margin(terrain.read(part.lift(w)))
    for points in terrain.points[:: 1 + len(terrain.points) // 2000], terrain.starts:
        x = part.project(points)
        if len(found := x[np.isfinite(density.logp(x))]) >= 16:
            break
    if len(found) < 16 and (statement.conditions or statement.excluded) and density.dim:
        x = part.project(np.r_[terrain.points[:_SEEDS], terrain.starts[:_SEEDS]])
        found = np.r_[found, find_inside(density.unbounded, margin, x, rng)]
    return density.folded(found)[:: 1 + len(found) // _SEEDS]


def restricted_mass(
    terrain: Terrain, statement: Statement, offsets: Array, rng: np.random.Generator
) -> Mass | None:
    """Integrate a density over where a statement holds; None if it has no mass there."""
    if (part := _restrict(terrain, statement, offsets)) is None or not len(
        x := seeds(terrain, statement, part, rng)
    ):
        return None
    density = part.density
    if density.dim:
        rough, starts = Sample.evaluate(density, x, 1), part.project(terrain.starts)
        starts = np.where(np.abs(starts) < 1e100, starts, np.resize(x, starts.shape))
        work = Work.HYPOTHESIS * terrain.work
        found = sample_and_bridge(density, rough, starts, work, rng, brief=True)
        mass, x = Mass(found.estimate, found.findings), found.points[:: 1 + len(found.points) // 200]
    else:
        mass = Mass(Estimate(value=float(density.logp(x[:1])[0]), mcse=0.0))
    if offsets.any() and (nearer := _restrict(terrain, statement, offsets / 10)):
        return replace(mass, rise=float(np.mean(nearer.density.logp(x) - density.logp(x))))
    return mass


def counted_mass(draw: Callable[[int], tuple[Array, Array]], cost: float, target: float) -> Mass | None:
    """Estimate a probability; None if it is too small. `draw` gives log weights, and which count."""
    most, weights, counted = (
        np.clip(Work.FIRST_DRAWS / (cost + 1), 4096, 2**20),
        np.empty(0),
        np.empty(0, bool),
    )
    while True:
        more = draw(max(4096, min(len(weights), 2**17)))
        weights, counted = np.r_[weights, more[0]], np.r_[counted, more[1]]
        inside = np.where(counted, weights, -np.inf)
        if (
            min(weight_size(inside), weight_size(np.where(counted, -np.inf, weights))) < 10
            and len(weights) >= most / 8
        ):
            return None
        mcse = float(np.std(relative_terms(inside) - relative_terms(weights)) / np.sqrt(len(weights)))
        if 0 < mcse <= target or len(weights) >= most:
            estimate = Estimate(value=log_mean_exp(inside) - log_mean_exp(weights), mcse=mcse)
            return Mass(estimate) if mcse <= 3 * target else None
