"""Fit and score all 128 subsets of Pima's covariates on two processes, start-up included.

python -m tests.benchmarks.subsets
"""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import pymc_evidence as pe
from examples.variable_selection import COVARIATES, with_intercept
from tests.benchmarks.measure import show, timed


def fit_all():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as executor:
        return pe.fit_subsets(with_intercept, COVARIATES, executor=executor, random_seed=1, progressbar=False)


if __name__ == "__main__":
    family, seconds = timed(fit_all)
    row = {"models": len(family.table), "unreliable": family.table["warning"].sum()}
    show([row | {"max_mcse": family.table["mcse"].max(), "seconds": seconds}])
