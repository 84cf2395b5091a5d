"""Reproduce the tables and box plots of Marin and Robert's survey of importance sampling methods.

Each replication estimates B01 for the two Pima probit models from 20,000 draws a model.
Needs the `plot` extra.
"""

import argparse
import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import stats

import pymc_evidence as pe

EXACT = 3.107406
PAPER = pd.DataFrame(
    {
        "paper_median": [3.277, 3.108, 3.087, 3.107, 3.104],
        "paper_sd": [0.7987, 0.0017, 0.1357, 0.0025, 0.0195],
    },
    index=["Monte Carlo", "Importance", "Bridge", "Harmonic", "Chib"],
)


@cache
def models():
    """Return both models, each with its maximum likelihood fit."""
    data = pe.load_pima()
    pair = [pe.probit_model(data[c], data["type"]) for c in (["glu", "bp"], ["glu", "bp", "ped"])]
    return [(model, pe.maximum_likelihood(model)) for model in pair]


def replicate(seed, draws=20_000):
    """Return each method's B01, with its reported standard error."""
    common = {"random_seed": np.random.default_rng(seed), "progressbar": False}
    fits = [(model, pe.sample_gibbs(model, draws // 4, **common)) for model, _ in models()]
    gaussians = [stats.multivariate_normal(ml.estimate, ml.covariance) for _, ml in models()]

    def separately(method, proposals=(None, None), **options):
        pairs = zip(fits, proposals, strict=True)
        return pe.bayes_factor(
            *(pe.compute_evidence(*fit, method, proposal=p, **options, **common) for fit, p in pairs)
        )

    together = partial(pe.nested_bayes_factor, *fits[0], *fits[1], **common)
    with warnings.catch_warnings():
        # Crude Monte Carlo is unreliable here, as the paper shows. The table counts the verdicts.
        warnings.simplefilter("ignore", pe.UnreliableEvidenceWarning)
        factors = {
            "Monte Carlo": separately("prior", proposal_draws=draws),
            "Importance": separately("importance", gaussians, proposal_draws=draws),
            "Bridge": together(method="fixed", pseudo_posterior="mle"),
            "Harmonic": separately("harmonic", gaussians),
            "Chib": separately("chib"),
            "Default nested": together(),
            "Default bridge": separately("bridge"),
        }
    return [
        {"method": name, "b01": f.bf, "error": f.bf * f.mcse, "reliable": f.reliable}
        for name, f in factors.items()
    ]


def run(replications, draws=20_000):
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as executor:
        found = executor.map(partial(replicate, draws=draws), range(replications))
        return pd.DataFrame([row for rows in found for row in rows])


def results_table(runs):
    table = runs.groupby("method", sort=False).agg(
        median=("b01", "median"),
        sd=("b01", "std"),
        reported=("error", lambda errors: np.sqrt(np.mean(errors**2))),
        reliable=("reliable", "sum"),
    )
    return table.join(PAPER)


def box_plots(runs):
    panels = [
        ["Monte Carlo", "Bridge"],
        ["Bridge", "Chib"],
        ["Chib", "Harmonic", "Importance"],
        ["Importance", "Default nested", "Default bridge"],
    ]
    figure, axes = plt.subplots(1, 4, figsize=(12, 4), layout="constrained", width_ratios=[2, 2, 3, 3])
    for ax, names in zip(axes, panels, strict=True):
        places = np.arange(len(names))
        ax.boxplot([runs.loc[runs["method"] == name, "b01"] for name in names], positions=places, widths=0.4)
        paper = PAPER.reindex(names)
        label = "the paper: median ± 1 sd"
        ax.errorbar(places + 0.33, paper["paper_median"], paper["paper_sd"], fmt="o", capsize=3, label=label)
        ax.axhline(EXACT, color="0.6", linestyle="--", linewidth=1, label="exact")
        ax.set_xticks(places, [name.replace(" ", "\n") for name in names])
    axes[0].set_ylabel("B01")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
    return figure


def main(quick, output):
    print("Maximum likelihood for model 1:", models()[1][1], sep="\n", end="\n\n")
    runs = run(2, 2000) if quick else run(100)
    print(results_table(runs).to_string(float_format="{:.5f}".format, na_rep=""))
    output.mkdir(parents=True, exist_ok=True)
    box_plots(runs).savefig(output / "marin_robert.png", dpi=90)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="2 replications of 2,000 draws, in place of 100")
    parser.add_argument("--output", type=Path, default=Path(), help="the folder for the plot")
    main(**vars(parser.parse_args()))
