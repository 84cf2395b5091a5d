"""Errors against reported errors, over many fresh fits.

python -m tests.studies.calibration [--tempering] [fits] [problem ...]
"""

import argparse
import logging
import time
import warnings
from functools import partial

import numpy as np
import nutpie
import pandas as pd
import pymc as pm

import pymc_evidence as pe
from tests.helpers import PIMA_LOG_EVIDENCE, evidence, fit
from tests.reference.applied import APPLIED
from tests.reference.further import HARD, LARGE, heavy_tailed, normal_sample
from tests.reference.hard import HARDER, MODES
from tests.reference.hypotheses import KNOWN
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


def applied(name):
    build, exact, _ = APPLIED[name]
    return build(), exact


EVERY = (
    {name: partial(applied, name) for name in APPLIED} | PROBLEMS | LARGE | ORDINARY | HARD | MODES | HARDER
)
# Of the references that are themselves estimates.
REFERENCE_ERROR = {"galaxies": 0.0008} | {name: error for name, (*_, error) in APPLIED.items()}
HYPOTHESES = {"point": KNOWN[0], "one_sided": KNOWN[1], "order": KNOWN[7]}


def fresh_fits(name, model, count):
    compiled = None if name == "metropolis" else nutpie.compile_pymc_model(model)
    for seed in range(1, count + 1):
        if compiled is None:
            with model:
                idata = fit(model, seed, step=pm.Metropolis())
        else:
            idata = nutpie.sample(compiled, chains=4, seed=seed, progress_bar=False, save_warmup=False)
        yield idata


def replicate(name, fits, method="bridge"):
    """Return the error, the reported error and the verdict for each of some fresh default fits."""
    if name in HYPOTHESES:
        build, statement, against, exact = HYPOTHESES[name]
        model, _, options = build(np.random.default_rng(0))
        run = partial(
            pe.hypothesis, model, statement=statement, against=against, progressbar=False, **options
        )
    else:
        model, exact = EVERY[name]()
        run = partial(evidence, model, method=method)
    rows = []
    for seed, idata in enumerate(
        [None] * fits if method == "tempering" else fresh_fits(name, model, fits), start=1
    ):
        start = time.perf_counter()
        with warnings.catch_warnings(action="ignore", category=pe.EvidenceWarning):
            result = run(idata, random_seed=seed)
        error = (result.log_bf if name in HYPOTHESES else result.log_evidence) - exact
        row = {
            "error": error,
            "mcse": result.mcse,
            "reliable": result.reliable,
            "seconds": time.perf_counter() - start,
        }
        rows.append(row | {"score": abs(error) / np.hypot(result.mcse, REFERENCE_ERROR.get(name, 0))})
    return pd.DataFrame(rows)


def describe(runs):
    """Summarise the results that were marked reliable."""
    kept = runs[runs["reliable"]]
    scores = kept["score"]
    return {
        "reliable": len(kept),
        "rmse": np.sqrt((kept["error"] ** 2).mean()),
        "largest_mcse": kept["mcse"].max(),
        "coverage": (scores <= 1.96).mean(),
        "rms_score": np.sqrt((scores**2).mean()),
        "worst": scores.max(),
        "seconds": runs["seconds"].median(),
        "longest": runs["seconds"].max(),
    }


if __name__ == "__main__":
    logging.getLogger("pymc").setLevel(logging.ERROR)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("fits", nargs="?", type=int, default=100)
    parser.add_argument("problems", nargs="*", default=list(ORDINARY | HARD))
    parser.add_argument(
        "--tempering", action="store_const", const="tempering", default="bridge", help="use no fit"
    )
    args = parser.parse_args()
    for name in args.problems:
        found = describe(replicate(name, args.fits, args.tempering))
        print(name, *(f"{key}={value:.3g}" for key, value in found.items()), flush=True)
