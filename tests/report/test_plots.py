import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest

import pymc_evidence as pe
from tests.helpers import evidence


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def table():
    names = [r"$\broken$", "a model with a very long name " * 3, *map(str, range(18))]
    return pe.compare(
        {
            name: pe.Evidence(log_evidence=-i, mcse=0.1, reliable=True, method="bridge")
            for i, name in enumerate(names)
        }
    )


def test_comparison_shows_the_table_and_keeps_names_as_text():
    ax = pe.plot_compare(table())
    ax.figure.canvas.draw()
    assert ax.get_yticklabels()[0].get_text() == r"$\broken$"
    points, _, (bars,) = ax.containers[0]
    np.testing.assert_allclose(points.get_xdata().astype(float), -np.arange(20))
    np.testing.assert_allclose(np.ptp(bars.get_segments()[1][:, 0]), 2 * 1.96 * 0.1 * 2**0.5)
    boxes = [label.get_window_extent() for label in ax.get_yticklabels()]
    assert all(box.x0 >= 0 and box.count_overlaps(boxes) == 1 for box in boxes)


@pytest.mark.parametrize("method", ["bridge", "importance", "harmonic", "prior"])
def test_running_estimate_ends_at_the_result(conjugate, method):
    result = evidence(*conjugate[:2], method)
    overlap, running = pe.plot_evidence(result)
    assert len(overlap.patches) == (1 if method == "prior" else 2)
    assert running.lines[0].get_ydata()[-1] == pytest.approx(result.log_evidence)


def test_nothing_to_plot():
    with pytest.raises(ValueError, match="no Monte Carlo sample"):
        pe.plot_evidence(pe.Evidence(log_evidence=0, mcse=0, reliable=True, method="laplace"))


def test_matplotlib_is_optional(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="`plot` extra"):
        pe.plot_compare(table())
