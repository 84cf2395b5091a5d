"""Error and time of the default call over fresh fits, beside the time of the fit.

python -m tests.benchmarks.accuracy [problem ...]
"""

import itertools
import os
import sys
import tempfile

import numpy as np
import pandas as pd

from tests.benchmarks.measure import converged, in_fresh_process, nutpie_fit, show, timed
from tests.helpers import evidence
from tests.reference.further import LARGE
from tests.reference.problems import PROBLEMS

FITS = 5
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


def runs(name):
    """The first fit fills the empty compile cache. Each model is built anew, so no graph is reused."""
    rows = []
    for seed in itertools.count(1):
        model, exact = (PROBLEMS | LARGE)[name]()
        idata, fit_seconds = nutpie_fit(model, seed)
        result, seconds = timed(evidence, model, idata, random_seed=seed)
        row = {"error": result.log_evidence - exact, "mcse": result.mcse, "reliable": result.reliable}
        row |= {"fit": fit_seconds, "ours": seconds, "converged": converged(model, idata)}
        rows.append(row | result.diagnostics)
        if sum(row["converged"] for row in rows) == FITS:
            return pd.DataFrame(rows)


def summarise(name):
    with tempfile.TemporaryDirectory() as cache:
        os.environ.update(PYTENSOR_FLAGS=f"base_compiledir={cache}", NUMBA_CACHE_DIR=cache)
        every = in_fresh_process(runs, name)
    good = every[every["converged"]]
    warm = good[good.index > 0]
    return {
        "problem": name,
        "parameters": good["parameters"].max(),
        "proposal": good["proposal"].mode()[0],
        "limit": LIMITS[name],
        "rmse": np.sqrt(np.mean(good["error"] ** 2)),
        "max_mcse": good["mcse"].max(),
        "reliable": good["reliable"].sum(),
        "stuck_fits": len(every) - len(good),
        "stuck_but_reliable": every["reliable"].sum() - good["reliable"].sum(),
        "cold_ours": every["ours"][0],
        "cold_fit": every["fit"][0],
        "warm_ours": warm["ours"].median(),
        "warm_fit": warm["fit"].median(),
        "worst_ratio": (warm["ours"] / warm["fit"]).max(),
    }


if __name__ == "__main__":
    show([summarise(name) for name in sys.argv[1:] or LIMITS])
