"""Curved ridges, from a default fit with `target_mcse=0.05`.

python -m tests.benchmarks.curved [problem ...]
"""

import sys

from tests.benchmarks.measure import default_fit, show, timed
from tests.helpers import evidence
from tests.reference.hard import CURVED


def measure(name):
    model, exact = CURVED[name]()
    result, seconds = timed(evidence, model, default_fit(model, 1)[0], target_mcse=0.05)
    return {
        "problem": name,
        "error": result.log_evidence - exact,
        "mcse": result.mcse,
        "reliable": result.reliable,
        "seconds": seconds,
    }


if __name__ == "__main__":
    show([measure(name) for name in sys.argv[1:] or CURVED])
