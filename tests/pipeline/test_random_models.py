"""A short run of the study of random models: whatever way a model is written in, its evidence is the same."""

import pytest

from tests.helpers import assert_right, evidence, marked_long
from tests.reference.random_models import random_model


@pytest.mark.filterwarnings("ignore::pymc_evidence.IncompleteDrawsWarning")
@pytest.mark.parametrize("seed", marked_long(range(16), range(8, 16)))
def test_random_model(seed):
    model, idata, exact, exact_error = random_model(seed)
    assert_right(evidence(model, idata), exact, exact_error=exact_error)
