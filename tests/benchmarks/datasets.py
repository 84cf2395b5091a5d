"""`score_datasets` and `simulate_bayes_factors`, on problems with exact answers.

python -m tests.benchmarks.datasets [PROBLEM ...]
"""

import sys
from functools import partial

import numpy as np
import pymc as pm

import pymc_evidence as pe
from tests.benchmarks.measure import in_fresh_process, peak_megabytes, show, timed
from tests.reference import datasets as reference

QUIET = {"random_seed": 1, "progressbar": False}
CHECKED = 2000  # data sets, since the quadrature takes longer than we do
SIZES, LOOKS = np.array([20, 50, 100]), range(10, 201, 10)
SCORED = {
    "subjects": reference.subjects,
    "logistic": partial(reference.logistic, 2000),
    "logistic_tenfold": partial(reference.logistic, 20_000),
    "hierarchies": partial(reference.hierarchies, 500),
    "hierarchies_centred": partial(reference.hierarchies, 500, centred=True),
    "gamma_effects": partial(reference.gamma_effects, 30, shape=0.5),
    "learners": partial(reference.learners, 100),
    "learners_uneven": partial(reference.learners, 100, trials=(100, 200)),
    "two_modes": partial(reference.two_modes, 500),
}


def fixed(distribution, value, n):
    with pm.Model() as model:
        distribution("y", value, shape=n)
    return model


def power():
    table = pe.simulate_bayes_factors(
        reference.normal_pair, SIZES, truth=partial(fixed, pm.Normal, 0.5), **QUIET
    ).table
    return (table["compelling"] - reference.normal_power(SIZES, 0.5)) / table["compelling_mcse"]


def sequential(p):
    truth = partial(fixed, pm.Bernoulli, p)
    row = pe.simulate_bayes_factors(
        reference.binomial_pair, LOOKS, truth=truth, sequential=True, **QUIET
    ).table.iloc[0]
    exact = zip(
        ["compelling", "misleading", "mean_size"], reference.sequential_binomial(p, LOOKS), strict=True
    )
    return [(row[name] - value) / row[f"{name}_mcse"] for name, value in exact]


def t_test():
    """Schoenbrodt and Wagenmakers's (2018) example, whose power at 144 is 0.951."""
    options = {"threshold": 6, "allow_improper": ["mu", "log_sigma"], **QUIET}
    truth = partial(reference.t_test, effect=0.5)
    row = pe.simulate_bayes_factors(
        reference.t_test, [20, 50, 80, 110, 144], truth=truth, **options
    ).table.iloc[-1]
    return [(row["compelling"] - 0.951) / row["compelling_mcse"]]


SIMULATED = {
    "power": power,
    "sequential_0.7": partial(sequential, 0.7),
    "sequential_0.5": partial(sequential, 0.5),
    "t_test": t_test,
}


def score(name):
    models, datasets, exact = SCORED[name]()
    table, seconds = timed(pe.score_datasets, models, datasets, **QUIET)
    megabytes, listed = peak_megabytes(), list(datasets.values()) if isinstance(datasets, dict) else datasets
    values = np.ravel([exact(one) for one in listed[:CHECKED]])
    some = table[: len(values)]
    scores = ((some["log_evidence"] - values) / some["mcse"]).abs()[some["reliable"]]
    return {
        "seconds": seconds,
        "worst": scores.max(),
        "coverage": (scores < 1.96).mean(),
        "mcse": table["mcse"].median(),
        "sampled": (table["method"] == "tempering").sum(),
        "unreliable": (~table["reliable"]).sum(),
        "megabytes": megabytes,
    }


def simulate(name):
    scores, seconds = timed(SIMULATED[name])
    return {"seconds": seconds, "worst": np.abs(scores).max()}


if __name__ == "__main__":
    names = sys.argv[1:] or [*SCORED, *SIMULATED]
    show(
        [{"problem": name} | in_fresh_process(score if name in SCORED else simulate, name) for name in names]
    )
