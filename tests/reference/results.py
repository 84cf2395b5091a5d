"""One small result of each kind, of y ~ N(b, 1) with b ~ N(0, 1), under names that hold markup."""

from functools import cache

import numpy as np
import pandas as pd
import pymc as pm

import pymc_evidence as pe

QUIET = {"random_seed": 0, "progressbar": False}
Y = np.array([0.9, 0.2, 1.4])
MARKUP = "*a_1* <b>$x$</b> `y`"


def effect(width=1.0, y=Y):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("b", 0, width), 1, observed=y)
    return model


def null(y=Y):
    with pm.Model() as model:
        pm.Normal("y", 0, 1, observed=y)
    return model


def levels():
    with pm.Model(coords={"day": pd.date_range("2024-01-01", periods=2)}) as model:
        pm.Normal("y", pm.Normal("b", dims="day"), 1, observed=Y[:2], dims="day")
    return model


def pair(size):
    return effect(y=np.zeros(size)), null(np.zeros(size))


def few_draws(model, seed):
    draws = pe.compute_evidence(model, random_seed=seed, progressbar=False).draws
    return draws.isel(draw=slice(None, None, 4))


def scores():
    datasets = {("site", 1): {"y": Y}, ("site", 2): {"y": -Y / 3}}
    return pe.score_datasets({MARKUP: effect(), "null": null()}, datasets, **QUIET)


MAKERS = {
    "evidence": lambda: pe.compute_evidence(effect(), **QUIET),
    "summary": lambda: pe.summary(made("evidence").draws, made("evidence")),
    "factor": lambda: pe.bayes_factor(made("evidence"), null(), names=(MARKUP, "null"), **QUIET),
    "hypothesis": lambda: pe.hypothesis(effect(), None, "b > 0", **QUIET),
    "comparison": lambda: pe.compare({MARKUP: made("evidence"), 0: null()}, **QUIET),
    "hypothesis_table": lambda: pe.hypothesis_table(effect(), None, ["b = 0", "b > -1"], **QUIET),
    "pairs": lambda: pe.pairwise(levels(), None, "b", **QUIET),
    "sensitivity": lambda: pe.prior_sensitivity(
        lambda width: (effect(width), null()), [0.5, 2], sample=few_draws, **QUIET
    ),
    "robustness": lambda: pe.robustness(effect(), reference=null(), names=(MARKUP, "null"), **QUIET),
    "selection": lambda: pe.select_terms(effect(), terms={MARKUP: "b"}, **QUIET),
    "inclusion": lambda: made("selection").inclusion,
    "averages": lambda: made("selection").summary(),
    "family": lambda: pe.fit_models(
        {"b": effect, "(none)": null}, terms={"b": ["b"], "(none)": []}, sample=few_draws, **QUIET
    ),
    "scores": scores,
    "group": lambda: pe.compare_group(made("scores"), random_seed=0),
    "design": lambda: pe.simulate_bayes_factors(
        pair, [3, 30], names=(MARKUP, "null"), simulations=20, **QUIET
    ),
    "sequential": lambda: pe.simulate_bayes_factors(
        pair, [3, 10, 30], threshold=(10, 3), sequential=True, simulations=20, **QUIET
    ),
}


@cache
def made(kind):
    return MAKERS[kind]()
