"""The posterior masses of many contrasts, in one batch. What fails a check here is left to the sampler."""

from collections.abc import Mapping

import numpy as np
from scipy import special

from pymc_evidence._arrays import Array
from pymc_evidence._budget import Work
from pymc_evidence._findings import Estimate
from pymc_evidence.batches.integrals import Integrals, integrate_each
from pymc_evidence.batches.modes import remote_points
from pymc_evidence.batches.slabs import Slabs
from pymc_evidence.checks import limits
from pymc_evidence.coordinates.posterior import Posterior
from pymc_evidence.hypotheses.contrasts import Contrast
from pymc_evidence.hypotheses.statement import Statement
from pymc_evidence.hypotheses.terrain import thinned

_TARGET = 0.01  # a factor to within about two per cent, at a tenth of the work that `hypothesis` takes
_SLACK = 2.0  # times that target, beyond which the sampler does better
_MAX_DIM = 150  # beyond it, a full matrix for each contrast costs as much as the sampler
_COMPARED = 64  # draws, at which the chart is seen to leave a coordinate alone


def masses_together(
    posterior: Posterior,
    whole: Estimate,
    starts: Array,
    contrasts: Mapping[Statement, Contrast],
    rng: np.random.Generator,
) -> dict[Statement, Estimate]:
    """Return the log masses that pass. `whole` is the bridge's, and `starts` are spread over the prior."""
    density, sample = posterior.density, posterior.sample
    y = thinned(sample.x, _COMPARED)
    moved = (posterior.chart.close_points(y) != y).any(axis=0)
    contrasts = {statement: c for statement, c in contrasts.items() if not c.weights[moved].any()}
    if not contrasts or density.dim > _MAX_DIM or len(density.discrete) or sample.suspect:
        return {}
    if sample.lost is not None:
        return {}
    slabs, asked = Slabs.of(density, sample), density.budget.target_mcse
    searched = slabs.scores(posterior.adopt(starts)), slabs.scores(remote_points(sample.x))
    most = int(Work.HYPOTHESIS * (Work.ASKED if asked else 1) * posterior.fit_work / (2 * density.cost))

    def integrate(weights: Array, ends: Array, target: float) -> Integrals:
        return integrate_each(*slabs.batch(weights, ends), searched, target, most, rng)

    # The whole comes first. This route has to give it the value that the draws give, and a deep search has to
    # find no other peak: one that is nothing beside the whole may be all that a row has.
    if not _agrees(integrate(np.eye(density.dim)[-1:], np.array([[-np.inf, np.inf]]), _TARGET), whole):
        return {}
    owners = np.repeat(np.arange(len(contrasts)), [len(c.spans) for c in contrasts.values()])
    weights = np.array([contrast.weights for contrast in contrasts.values()])[owners]
    found = integrate(weights, np.concatenate([c.spans for c in contrasts.values()]), asked or _TARGET)
    # Where one slab has a second peak, the light search of the others proves little.
    if not found.alone.all():
        return {}
    masses = {statement: _summed(found, owners == place) for place, statement in enumerate(contrasts)}
    largest = _SLACK * max(_TARGET, asked or 0)
    return {statement: mass for statement, mass in masses.items() if mass.mcse <= largest}


def _agrees(found: Integrals, whole: Estimate) -> bool:
    gap, error = abs(found.value[0] - whole.value), np.hypot(found.mcse[0], whole.mcse)
    return bool(found.sound[0] and found.alone[0] and gap <= limits.MAX_BRIDGE_GAP * error)


def _summed(found: Integrals, own: Array) -> Estimate:
    values = found.value[own]
    mcse = np.linalg.norm(special.softmax(values) * found.mcse[own]) if found.sound[own].all() else np.inf
    return Estimate(value=float(np.logaddexp.reduce(values)), mcse=float(mcse))
