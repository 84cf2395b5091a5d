"""Errors against reported errors, over many fresh fits.

python -m tests.studies.calibration [fits] [problem ...]
"""

import logging
import sys
import warnings

import numpy as np
import nutpie
import pandas as pd
import pymc as pm

import pymc_evidence as pe
from tests.helpers import PIMA_LOG_EVIDENCE, evidence, fit
from tests.reference.further import HARD, LARGE, heavy_tailed, normal_sample
from tests.reference.problems import PROBLEMS


def pima():
    data = pe.load_pima()
    return pe.probit_model(data[["glu", "bp", "ped"]], data["type"]), PIMA_LOG_EVIDENCE[1]


ORDINARY = {
    "pima": pima,
    "eight_schools": PROBLEMS["eight_schools"],
    "mixture_ordered": PROBLEMS["mixture_ordered"],
    "heavy_tailed": heavy_tailed,
    "metropolis": normal_sample,
}


def replicate(name, fits):
    """Return the error, the reported error and the verdict for each of some fresh default fits."""
    model, exact = (PROBLEMS | LARGE | ORDINARY | HARD)[name]()
    compiled, rows = None if name == "metropolis" else nutpie.compile_pymc_model(model), []
    for seed in range(1, fits + 1):
        if compiled is None:
            with model:
                idata = fit(model, seed, step=pm.Metropolis())
        else:
            idata = nutpie.sample(compiled, chains=4, seed=seed, progress_bar=False, save_warmup=False)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pe.EvidenceWarning)
            result = evidence(model, idata, random_seed=seed)
        row = {"error": result.log_evidence - exact, "mcse": result.mcse, "reliable": result.reliable}
        rows.append(row | {"why": " ".join(result.warnings)[:60], **result.diagnostics})
    return pd.DataFrame(rows)


def describe(runs):
    """Summarise the results that were marked reliable."""
    kept = runs[runs["reliable"]]
    scores = (kept["error"] / kept["mcse"]).abs()
    return {
        "reliable": len(kept),
        "rmse": np.sqrt((kept["error"] ** 2).mean()),
        "median_mcse": kept["mcse"].median(),
        "coverage": (scores <= 1.96).mean(),
        "worst": scores.max(),
    }


if __name__ == "__main__":
    logging.getLogger("pymc").setLevel(logging.ERROR)
    fits = int(sys.argv[1]) if len(sys.argv) > 1 else 100
    for name in sys.argv[2:] or ORDINARY | HARD:
        print(
            name,
            *(f"{key}={value:.3g}" for key, value in describe(replicate(name, fits)).items()),
            flush=True,
        )
