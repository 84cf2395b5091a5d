"""2,000 calls from 4,000 draws and their stored values, beside MorphZ. Install `morphZ` to run that."""

import contextlib
import importlib.util
import io
import tempfile
from functools import partial

import numpy as np
from scipy import special, stats

import pymc_evidence as pe
from tests.benchmarks.document import columns, pairs
from tests.benchmarks.measure import seeds_of, timed
from tests.reference import densities
from tests.reference.problems import pima

TIMED = True
RUNS, CALLS = 5, 2000


def exact_draws(make, dim, seed):
    log_density, draw = make(dim)
    return log_density, draw(np.random.default_rng(seed)), {}, 0.0


def thinned_metropolis(log_density, moments, seed):
    x, weights, _ = densities.run_metropolis(log_density, *moments, seed, steps=80_000)
    return x.repeat(weights, axis=0)[::20][:4000]


def puromycin(seed):
    curve, exact, *moments = densities.puromycin()
    bounds = {"lower": curve.lower, "upper": curve.upper}
    return curve.log_density, thinned_metropolis(curve.log_density, moments, seed), bounds, exact


def pima_probit(seed):
    data, terms = pe.load_pima(), ["glu", "bp", "ped"]
    X, signs = data[terms].to_numpy(float), np.where(data["type"] == "Yes", 1, -1)
    prior = stats.multivariate_normal(np.zeros(3), len(X) * np.linalg.inv(X.T @ X))
    exact = pima(terms)[1]
    fit = pe.sample_gibbs(pe.probit_model(data[terms], data["type"]), random_seed=seed, progressbar=False)
    draws = fit.posterior["beta"].values.reshape(-1, 3)[:4000]
    return lambda beta: special.log_ndtr(signs * (X @ beta)).sum() + prior.logpdf(beta), draws, {}, exact


CASES = {
    **{
        f"`{make.__name__}_{dim}`": partial(exact_draws, make, dim)
        for make in (densities.skewed, densities.bananas)
        for dim in (10, 30)
    },
    "`bananas_30`, columns shuffled": partial(exact_draws, partial(densities.bananas, shuffled=True), 30),
    "Puromycin": puromycin,
    "Pima": pima_probit,
}


def morphz(log_density, x, values, seed):
    if not importlib.util.find_spec("morphZ"):
        return np.nan
    from morphZ import evidence

    np.random.seed(seed)  # noqa: NPY002
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        settings = {"morph_type": "2_group", "kde_bw": "silverman", "output_path": folder}
        return evidence(x, values, log_density, n_resamples=CALLS, **settings)[0][0]


def measure(case, seed):
    runs = []
    for own in seeds_of(seed, RUNS):
        log_density, x, bounds, exact = CASES[case](own)
        values, counted = np.array([log_density(point) for point in x]), densities.Counted(log_density)
        options = {"max_evaluations": CALLS, "random_seed": own, "progressbar": False}
        ours, seconds = timed(
            pe.evidence_from_density, counted, x, log_density_values=values, **bounds, **options
        )
        theirs, their_seconds = timed(morphz, log_density, x, values, own)
        errors = ours.log_evidence - exact, theirs - exact
        runs.append((*errors, seconds, their_seconds, ours.mcse, ours.reliable, counted.calls))
    ours, theirs, seconds, their_seconds, mcse, is_reliable, calls = np.array(runs).T
    return [
        {
            "error": np.sqrt(np.mean(ours**2)),
            "their_error": np.sqrt(np.mean(theirs**2)),
            "seconds": np.median(seconds),
            "their_seconds": np.median(their_seconds),
            "mcse": mcse.max(),
            "reliable": int(is_reliable.sum()),
            "calls": int(calls.max()),
        }
    ]


def tables(rows):
    rows = rows.assign(
        errors=pairs(rows["error"], rows["their_error"]), times=pairs(rows["seconds"], rows["their_seconds"])
    )
    titles = {"case": "Problem", "errors": "RMS error", "times": "Seconds", "mcse": "Largest `mcse`"}
    return {"few_calls": columns(rows, **titles, reliable="Reliable", calls="Most calls")}
