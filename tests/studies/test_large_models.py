import numpy as np
import pytest

from tests.helpers import assert_right, evidence, fit
from tests.reference.further import LARGE
from tests.reference.problems import PROBLEMS

pytestmark = pytest.mark.slow
LIMITS = {"regression_500": 0.02, "local_level_1000": 0.05, "glmm_2000": 0.05, "glmm_2000_centred": 0.05}


# Now and then a fit fails its checks. Our own draws are then held to the same limits.
@pytest.mark.filterwarnings("ignore::pymc_evidence.IncompleteDrawsWarning")
@pytest.mark.parametrize("name", [*LIMITS, *LARGE])
def test_default_call_over_five_fits(name):
    (model, exact), limit = (PROBLEMS | LARGE)[name](), LIMITS.get(name, 0.05)
    results = [evidence(model, fit(model, seed), random_seed=seed) for seed in range(1, 6)]
    for result in results:
        assert_right(result, exact, limit, exact_error=1e-3)
    assert np.sqrt(np.mean([(result.log_evidence - exact) ** 2 for result in results])) < limit
