"""When a population may stop."""

import numpy as np

from pymc_evidence.sampling.atlas import Atlas
from pymc_evidence.sampling.effort import APART, PopulationEffort
from pymc_evidence.sampling.population import populate
from pymc_evidence.sampling.regions import region_of
from tests.helpers import log_gamma_target


def test_walkers_that_are_right_already_do_not_stop_under_a_poor_proposal():
    density, sample = log_gamma_target(150, count=400, mixing=0.5)
    atlas = Atlas.of(density, [region_of(density, sample.take(rows)) for rows in np.split(np.arange(400), 2)])
    effort = PopulationEffort.share_out(density, 2, usual=1.0, most=np.inf, schedule=APART)
    ours = populate(density, atlas, sample.x[: effort.walkers], sample.x, effort, np.random.default_rng(0))
    assert not ours.atlas.is_plain
    assert abs(ours.bridge.value - 3.0) < 4 * ours.bridge.mcse
