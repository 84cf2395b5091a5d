"""Error and time of the default call over fresh fits, beside the time of the fit.

python -m tests.benchmarks.accuracy FITS [problem ...]
"""

import sys

import numpy as np
import pandas as pd

from tests.benchmarks.measure import default_fit, in_fresh_process, show, timed
from tests.helpers import evidence
from tests.reference.further import LARGE
from tests.reference.problems import PROBLEMS

LIMITS = {
    "pima_full": 0.0005,
    "eight_schools": 0.005,
    "turtles": 0.01,
    "regression_100": 0.01,
    "glmm_200": 0.02,
    "regression_500": 0.02,
    "local_level_1000": 0.05,
    "glmm_2000": 0.05,
    "glmm_2000_centred": 0.05,
    **dict.fromkeys(LARGE, 0.05),
}


def runs(name, fits):
    """Each model is built anew, so no graph is reused."""
    rows = []
    for seed in range(1, fits + 1):
        model, exact = (PROBLEMS | LARGE)[name]()
        idata, fit_seconds = default_fit(model, seed)
        result, seconds = timed(evidence, model, idata, random_seed=seed)
        row = {"error": result.log_evidence - exact, "mcse": result.mcse, "reliable": result.reliable}
        rows.append(
            row
            | {"fit": fit_seconds, "ours": seconds, "rescued": result.draws is not None, **result.diagnostics}
        )
    return pd.DataFrame(rows)


def summarise(name, fits):
    every = in_fresh_process(runs, name, fits)
    return {
        "problem": name,
        "parameters": every["parameters"].max(),
        "proposal": every["proposal"].mode()[0],
        "limit": LIMITS[name],
        "rmse": np.sqrt(np.mean(every["error"] ** 2)),
        "max_mcse": every["mcse"].max(),
        "reliable": every["reliable"].sum(),
        "rescued": every["rescued"].sum(),
        "first_ours": every["ours"][0],
        "first_fit": every["fit"][0],
        "warm_ours": every["ours"][1:].median(),
        "warm_fit": every["fit"][1:].median(),
    }


if __name__ == "__main__":
    show([summarise(name, int(sys.argv[1])) for name in sys.argv[2:] or LIMITS])
