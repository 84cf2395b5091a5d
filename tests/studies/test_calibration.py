import pytest

from tests.reference.further import HARD
from tests.studies.calibration import ORDINARY, describe, replicate

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("name", ORDINARY)
def test_intervals_cover_the_truth(name):
    found = describe(replicate(name, 100))
    assert found["reliable"] >= 90
    assert 0.9 <= found["coverage"] <= 0.99
    assert found["worst"] <= 5


@pytest.mark.parametrize("name", HARD)
def test_never_confidently_wrong(name):
    runs = replicate(name, 40)
    assert not (runs["reliable"] & (runs["error"].abs() > 5 * runs["mcse"])).any()
