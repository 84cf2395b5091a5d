"""Every cell of `robustness` against a closed form, or against the model rebuilt and fitted again."""

from functools import partial

import numpy as np
import pandas as pd

import pymc_evidence as pe
from tests.benchmarks.document import columns
from tests.benchmarks.measure import seeds_of
from tests.helpers import fit
from tests.reference import robustness as exact

TIMED = False
SEEDS, REFITTED_ROWS = 5, 4


def of_normal_model(make, options, seed):
    case, quiet = make(seed=seed), {"random_seed": seed, "progressbar": False}
    model, null = case.model(), case.without("slope").model()
    other = {} if "statement" in options else {"reference": (null, fit(null, seed + 1))}
    check = pe.robustness(model, fit(model, seed), **other, **options, **quiet)
    truth = exact.against_no_slope(case, 1 if other else -1)
    return exact.cells(check, truth, case.group if "by" in options else None)


def bambi_pair(data, is_mixed, widths, seed):
    """Return the models with and without the slope, and their fits."""
    import bambi as bmb

    def prior(kind, name, sigma):
        return bmb.Prior(kind, sigma=sigma * widths.get(name, 1), **({"mu": 0} if kind == "Normal" else {}))

    priors = {"Intercept": prior("Normal", "Intercept", 2), "x": prior("Normal", "x", 1)}
    if is_mixed:
        priors["1|g"] = bmb.Prior("Normal", mu=0, sigma=prior("HalfNormal", "1|g_sigma", 1))
        priors["sigma"] = prior("HalfNormal", "sigma", 2)
    pairs = []
    for terms in "x", "1":
        formula, family = f"y ~ {terms}{' + (1|g)' * is_mixed}", "gaussian" if is_mixed else "bernoulli"
        model = bmb.Model(formula, data, family=family, priors=priors, center_predictors=False)
        pairs.append((model, model.fit(chains=4, cores=1, random_seed=seed, progressbar=False)))
    return pairs


def of_bambi_model(is_mixed, seed):
    """Refit for one width of each prior, and without the most influential rows."""
    rng, quiet = np.random.default_rng(seed), {"random_seed": seed, "progressbar": False}
    data = pd.DataFrame({"x": np.r_[5, rng.normal(size=39)], "g": np.arange(40) % 8})
    mean = 0.7 * np.r_[-3, data["x"][1:]] + is_mixed * rng.normal(size=8)[data["g"]]
    data["y"] = mean + rng.normal(size=40) if is_mixed else (mean + rng.logistic(size=40) > 0).astype(int)
    first, second = bambi_pair(data, is_mixed, {}, seed)
    check = pe.robustness(*first, reference=second, **quiet)
    largest = (check.observations["log_bf_without"] - check.log_bf).abs().nlargest(REFITTED_ROWS).index
    variants = [(check.observations.loc[row], data.drop(row), {}) for row in largest]
    for name, width in zip(check.priors.index, [2, 0.5, 0.5, 2], strict=False):
        variants.append((check.curve.loc[(name, width)], data, {name: width}))
    rows = []
    for ours, own, widths in variants:
        plain = pe.bayes_factor(*bambi_pair(own, is_mixed, widths, seed + 1), **quiet)
        z = (ours.iloc[0] - plain.log_bf) / np.hypot(ours.iloc[1], plain.mcse)
        rows.append({"z": z, "mcse": ours.iloc[1], "reliable": ours["reliable"], "method": ours["method"]})
    return pd.DataFrame(rows)


def normal(make, faults, **options):
    return partial(of_normal_model, partial(make, **dict.fromkeys(faults.split(), True)), options), SEEDS


CASES = {
    "Regression with an outlier of high leverage": normal(exact.regression, "outlier"),
    "Regression whose prior conflicts with the data": normal(exact.regression, "conflict"),
    "The first as a point null": normal(exact.regression, "outlier", statement="slope = 0"),
    "Hierarchy with an outlier of high leverage": normal(exact.groups, "outlier"),
    "Centred hierarchy whose prior conflicts": normal(exact.groups, "conflict is_centred"),
    "Hierarchy by group": normal(exact.groups, "outlier", by="group"),
    "Logistic model in Bambi": (partial(of_bambi_model, False), 1),
    "Mixed model in Bambi": (partial(of_bambi_model, True), 1),
}


def measure(case, seed):
    run, count = CASES[case]
    cells = pd.concat(run(own) for own in seeds_of(seed, count))
    z = cells.loc[cells["reliable"], "z"]
    return [
        {
            "cells": len(cells),
            "unreliable": len(cells) - len(z),
            "mcse": cells["mcse"].max(),
            "rms": np.sqrt(np.mean(z**2)),
            "worst": z.abs().max(),
        }
    ]


def tables(rows):
    titles = {"case": "Model", "cells": "Cells", "unreliable": "Unreliable", "mcse": "Largest `mcse`"}
    return {"robustness_cells": columns(rows, **titles, rms="RMS", worst="Worst")}
