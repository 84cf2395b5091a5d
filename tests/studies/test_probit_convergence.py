import arviz as az
import pytest

import pymc_evidence as pe
from tests.helpers import fit

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("sampler", ["pymc", "nutpie"])
@pytest.mark.parametrize("scales", [(1, 1, 1), (1e3, 1, 1e-3)], ids=["unscaled", "extreme"])
def test_every_seed_converges(sampler, scales):
    data = pe.load_pima()
    model = pe.probit_model(data[["glu", "bp", "ped"]] * scales, data["type"])
    r_hats = [az.rhat(fit(model, seed, nuts_sampler=sampler))["beta"].max().item() for seed in range(20)]
    assert max(r_hats) < 1.02, r_hats
