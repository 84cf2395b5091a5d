"""`select_terms` on problems with exact answers, beside R's BMS and BayesFactor.

python -m tests.benchmarks.selection [FITS [PROBLEM ...]]
"""

import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import pymc_evidence as pe
from tests.benchmarks.measure import (
    default_fit,
    has_r_package,
    in_fresh_process,
    peak_megabytes,
    run_r,
    show,
    timed,
)
from tests.reference.selection import (
    FLAT,
    OPTIONS,
    SELECTION,
    crime_table,
    factorial,
    factorial_table,
    linear,
)

PROBLEMS = SELECTION | {"four_factors": partial(factorial, "abcd")}
ON_REQUEST = {"linear_250": partial(linear, 250)}  # too slow for ten fits
SETTINGS = OPTIONS | {"four_factors": FLAT, "linear_250": OPTIONS["linear_100"]}
PEERS = {
    "crime": ("BMS", "bms", crime_table),
    "four_factors": ("BayesFactor", "anova", partial(factorial_table, "abcd")),
}
CERTAIN = 1e-9  # nearer to one, an exact probability has no digits left to compare


def ours(name, fits):
    (model, terms, exact), runs, scores = (PROBLEMS | ON_REQUEST)[name](), [], []
    options = SETTINGS.get(name, {})
    for seed in range(1, fits + 1):
        idata, fit_seconds = default_fit(model, seed)
        family, seconds = timed(
            pe.select_terms, model, idata, terms, random_seed=seed, progressbar=False, **options
        )
        errors = family.inclusion["probability"] - exact
        scores += list((errors / family.inclusion["probability_mcse"]).abs()[exact < 1 - CERTAIN])
        runs.append((fit_seconds, seconds, errors.abs().max(), family.inclusion["warning"].sum()))
    fit_seconds, seconds, errors, warnings = np.transpose(runs)
    return exact, {
        "fit": np.median(fit_seconds),
        "first": seconds[0],
        "seconds": np.median(seconds),
        "longest": seconds.max(),
        "error": errors.max(),
        "worst": max(scores),
        "coverage": np.mean(np.array(scores) < 1.96),
        "warnings": warnings.sum(),
        "megabytes": peak_megabytes(),
    }


def theirs(name, exact):
    package, mode, table = PEERS[name]
    with tempfile.TemporaryDirectory() as folder:
        table().to_csv(path := Path(folder) / "data.csv", index=False)
        found = run_r("selection.R", mode, path) if has_r_package(package) else None
    return (
        {"problem": f"{name}, {package}", "seconds": found[0], "error": np.abs(found[1:] - exact).max()}
        if found
        else {}
    )


if __name__ == "__main__":
    rows = []
    for name in sys.argv[2:] or PROBLEMS:
        exact, row = in_fresh_process(ours, name, int(sys.argv[1]) if sys.argv[1:] else 10)
        rows += [{"problem": name} | row] + ([theirs(name, exact)] if name in PEERS else [])
    show(rows)
