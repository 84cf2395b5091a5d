"""The call without a fit, beside a first `pm.sample` with the call after it, on the gallery's models."""

import numpy as np
import pandas as pd

from tests.benchmarks import gallery
from tests.benchmarks.document import columns, pairs
from tests.benchmarks.measure import default_fit, in_fresh_process, seeds_of, timed
from tests.helpers import evidence

TIMED = True
CASES = gallery.CASES
SEEDS = 5  # for a model whose fit is sound


def with_a_fit(case, seed):
    idata, fit_seconds = default_fit(model := gallery.MODELS[case][0](), seed)
    result, seconds = timed(evidence, model, idata, random_seed=seed)
    return result.log_evidence, result.mcse, result.draws is None, fit_seconds + seconds


def measure(case, seed):
    (build, exact, error), seeds = gallery.MODELS[case], seeds_of(seed, SEEDS)
    value, mcse, is_sound, fit_seconds = in_fresh_process(with_a_fit, case, seeds[0])
    if np.isnan(exact):
        exact, error = value, mcse
    rows = []
    for own in seeds if is_sound else seeds[:1]:
        result, seconds = timed(evidence, build(), random_seed=own)
        rows.append(
            {
                "sound": is_sound,
                "route": result.diagnostics["route"].removeprefix("the "),
                "ours": seconds,
                "fit": fit_seconds,
                "mcse": result.mcse,
                "fit_mcse": mcse,
                "score": (result.log_evidence - exact) / np.hypot(result.mcse, error),
                "reliable": result.reliable,
            }
        )
    return rows


def summary(rows):
    first, scores = rows.groupby("case").first(), rows.loc[rows["reliable"], "score"]
    return {
        "Models": len(first),
        "Median ratio": (first["ours"] / first["fit"]).median(),
        "Runs": len(rows),
        "Answered": f"{rows['reliable'].mean():.0%}",
        "Mean": scores.mean(),
        "RMS": np.sqrt((scores**2).mean()),
        "Coverage": f"{(scores.abs() < 1.96).mean():.0%}",
        "Worst": scores.abs().max(),
    }


def tables(rows):
    first = rows.groupby("case", as_index=False).first()
    first = first.assign(
        ratio=first["ours"] / first["fit"],
        times=pairs(first["ours"], first["fit"]),
        errors=pairs(first["mcse"], first["fit_mcse"]),
    ).sort_values(["sound", "ratio"], ascending=[False, True])
    kinds = {"Passed its checks": rows[rows["sound"]], "Fell short": rows[~rows["sound"]]}
    return {
        "no_fit": pd.DataFrame([{"The fit": kind} | summary(own) for kind, own in kinds.items() if len(own)]),
        "no_fit_models": columns(
            first,
            case="Model",
            sound="Sound fit",
            route="Route",
            errors="`mcse`",
            times="Seconds",
            ratio="Ratio",
        ),
    }
