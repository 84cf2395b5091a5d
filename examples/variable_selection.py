"""Which of Pima's seven covariates predict diabetes, and how much does the prior's scale g matter?

Needs the `plot` extra.
"""

import argparse
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import arviz as az

import pymc_evidence as pe

DATA = pe.load_pima().assign(intercept=1.0)
COVARIATES = ["npreg", "glu", "bp", "skin", "bmi", "ped", "age"]


def with_intercept(columns):
    return pe.probit_model(DATA[["intercept", *columns]], DATA["type"])


def papers_pair(g):
    return [pe.probit_model(DATA[c], DATA["type"], g) for c in (["glu", "bp"], ["glu", "bp", "ped"])]


def main(quick, output):
    terms = ["glu", "ped"] if quick else COVARIATES
    grid = [10, 332] if quick else [1, 3, 10, 33, 100, 332, 1000, 3320, 10_000]
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as executor:
        family = pe.fit_subsets(with_intercept, terms, executor=executor, random_seed=1)
        sensitivity = pe.prior_sensitivity(papers_pair, grid, name="g", executor=executor, random_seed=1)

    print(family, end="\n\nModel-averaged coefficients:\n")
    print(az.summary(family.sample_posterior(random_seed=1), kind="stats"), end="\n\n")
    print("glu + bp against glu + bp + ped, without an intercept:")
    print(sensitivity[["log_bf", "log_bf_mcse"]].round(5))
    output.mkdir(parents=True, exist_ok=True)
    pe.plot_compare(family.table.head(10)).figure.savefig(output / "subsets.png", dpi=90)
    pe.plot_sensitivity(sensitivity).figure.savefig(output / "sensitivity.png", dpi=90)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="use two covariates and two values of g")
    parser.add_argument("--output", type=Path, default=Path(), help="the folder for the plots")
    main(**vars(parser.parse_args()))
