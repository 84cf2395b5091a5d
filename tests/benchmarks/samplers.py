"""The calibration and the calls of `evidence_from_density`, on real runs of other samplers."""

import numpy as np

import pymc_evidence as pe
from tests.benchmarks.document import columns
from tests.benchmarks.measure import seeds_of
from tests.reference import densities

TIMED = False
RUNS = 40


def after_emcee(curve, moments, seed):
    theirs = densities.Counted(curve.log_density)
    sampler = densities.run_emcee(theirs, moments[0], seed)
    return (
        curve.log_density,
        {"draws": sampler, "lower": curve.lower, "upper": curve.upper},
        theirs.calls,
        None,
    )


def after_metropolis(curve, moments, seed):
    x, weights, values = densities.run_metropolis(curve.log_density, *moments, seed)
    given = {"draws": x, "weights": weights, "log_density_values": values}
    return curve.log_density, given | {"lower": curve.lower, "upper": curve.upper}, weights.sum(), None


def after_dynesty(curve, moments, seed):
    theirs = densities.Counted(curve.log_likelihood)
    run = densities.run_dynesty(theirs, curve.prior_transform, 3, seed)
    given = {"draws": run.samples, "weights": run.importance_weights(), "log_density_values": run.logl}
    return (
        curve.log_likelihood,
        given | {"prior_transform": curve.prior_transform},
        theirs.calls,
        run.logz[-1],
    )


def instead_of_dynesty(curve, moments, seed):
    function, _, calls, value = after_dynesty(curve, moments, seed)
    return function, {"prior_transform": curve.prior_transform, "ndim": 3}, calls, value


SAMPLERS = {
    "emcee": after_emcee,
    "Weighted Metropolis": after_metropolis,
    "dynesty": after_dynesty,
    "No draws, beside dynesty": instead_of_dynesty,
}
CASES = {
    f"{name}, {problem.__name__.replace('_', ' ')}": (run, problem)
    for problem in (densities.puromycin, densities.oxygen_demand)
    for name, run in SAMPLERS.items()
}


def measure(case, seed):
    run, problem = CASES[case]
    (curve, exact, *moments), runs = problem(), []
    for own in seeds_of(seed, RUNS):
        function, given, calls, value = run(curve, moments, own)
        ours = densities.Counted(function)
        result = pe.evidence_from_density(ours, **given, random_seed=own, progressbar=False)
        theirs = np.nan if value is None else value - exact
        runs.append((result.log_evidence - exact, result.mcse, result.reliable, ours.calls, calls, theirs))
    errors, mcse, is_reliable, ours, calls, theirs = np.array(runs).T
    z = (errors / mcse)[is_reliable > 0]
    return [
        {
            "reliable": len(z),
            "coverage": f"{np.mean(np.abs(z) < 1.96):.0%}",
            "worst": np.abs(z).max(),
            "error": np.sqrt(np.mean(errors**2)),
            "their_error": np.sqrt(np.mean(theirs**2)),
            "calls": np.median(calls),
            "share": np.median(ours / calls),
            "most": (ours / calls).max(),
        }
    ]


def tables(rows):
    titles = {
        "case": "Runs",
        "reliable": "Reliable",
        "coverage": "Coverage",
        "worst": "Worst",
        "error": "RMS error",
    }
    calls = {"calls": "Its calls", "share": "Ours over those", "most": "At most"}
    return {"samplers": columns(rows, **titles, their_error="dynesty's", **calls)}
