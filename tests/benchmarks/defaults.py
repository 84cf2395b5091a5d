"""From a formula to the table of all its submodels, in a fresh process, beside R's BayesFactor."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import pymc_evidence as pe
from tests.benchmarks.document import columns, pairs
from tests.benchmarks.measure import has_r_package, run_r, seeds_of, timed
from tests.reference import default_priors as exact

TIMED = True
_, *_REPEATED = exact.PROBLEMS["repeated_measures"]
CASES = exact.PROBLEMS | {"repeated_measures_30": (partial(exact.repeated_measures, 30), *_REPEATED)}
SEEDS = 5


def ours(formula, data, seed):
    return pe.select_terms(pe.default_model(formula, data), random_seed=seed, progressbar=False)


def theirs(data, response, groups, submodels):
    """Return R's seconds and log Bayes factors."""
    if not has_r_package("BayesFactor"):
        return np.nan, np.nan
    in_r = [":".join(reversed(term.split("|"))).removesuffix(":1") for term in groups]
    factors = {name: "level " + data[name] for name in data if not exact.is_covariate(data[name])}
    with tempfile.TemporaryDirectory() as folder:
        data.assign(**factors).to_csv(path := Path(folder) / "data.csv", index=False)
        seconds, *values = run_r("defaults.R", path, response, " + ".join(in_r), *submodels)
    return seconds, np.array(values)


def measure(case, seed):
    load, formula, groups = CASES[case]
    data, response = load(), formula.split()[0]
    families, seconds = zip(*(timed(ours, formula, data, own) for own in seeds_of(seed, SEEDS)), strict=True)
    wanted = exact.exact_log_bfs(data, response, families[0].terms, groups).drop("(none)")
    found = [exact.log_bfs(family) for family in families]
    errors = np.array([(values - wanted).dropna().abs() for values, _ in found])
    scores = [((values - wanted) / np.hypot(mcse, exact.ERROR)).abs().max() for values, mcse in found]
    r_seconds, r_values = theirs(data, response, groups, wanted.index)
    return [
        {
            "formula": f"`{formula}`".replace("|", r"\|"),
            "size": len(data),
            "seconds": seconds[0],
            "r_seconds": r_seconds,
            "error": np.median(errors.max(axis=1)),
            "r_error": np.abs(r_values - wanted.to_numpy()).max(),
            "worst": max(scores),
        }
    ]


def tables(rows):
    rows = rows.assign(
        times=pairs(rows["seconds"], rows["r_seconds"]), errors=pairs(rows["error"], rows["r_error"])
    )
    titles = {"formula": "Formula", "size": "Rows", "times": "Seconds", "errors": "Error", "worst": "Worst"}
    return {"defaults": columns(rows, **titles)}
