import pandas as pd
import pytest

import pymc_evidence as pe
from tests.helpers import assert_right, evidence
from tests.reference.problems import DATA

GALAXIES = pd.read_csv(DATA / "galaxies.csv")["velocity"].replace(26690, 26960) / 1000
PRIORS = {"mu_mean": 20, "mu_sd": 10, "variance_shape": 3, "variance_scale": 20}


@pytest.mark.parametrize(("components", "reference"), [(2, -239.74), (3, -226.80)])
def test_galaxies(components, reference):
    """The references come from tempered SMC, and are good to about 0.04."""
    model = pe.mixture_model(GALAXIES, components, **PRIORS)
    idata = pe.sample_gibbs(model, 4000, random_seed=0, progressbar=False)
    chib, bridge = evidence(model, idata, "chib"), evidence(model, idata)
    assert chib.diagnostics["labellings"] == [2, 6][components - 2]
    assert_right(bridge, reference, exact_error=0.04)
    assert_right(chib, bridge.log_evidence, exact_error=bridge.mcse)


@pytest.mark.parametrize("components", [1, 2])
def test_unequal_variances_against_crude_monte_carlo(components):
    model = pe.mixture_model([12.0, 14, 25, 27, 29], components, equal_variances=False, **PRIORS)
    crude = evidence(model, None, "prior")
    chib = evidence(model, pe.sample_gibbs(model, 2000, random_seed=0, progressbar=False), "chib")
    assert_right(chib, crude.log_evidence, exact_error=crude.mcse)
