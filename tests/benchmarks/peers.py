"""The default call beside R's bridgesampling, on the same draws, and beside `pm.sample_smc`.

python -m tests.benchmarks.peers [--plot FILE] [--timeout SECONDS] [problem ...]

Every tool runs in a process of its own, so peak memory includes its interpreter and libraries.
"""

import argparse
import itertools
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
from scipy import special

import pymc_evidence as pe
from tests.benchmarks import measure
from tests.helpers import evidence
from tests.reference.problems import DATA, PROBLEMS, regression_data

DESIGNS = {
    "pima_full": lambda: pe.load_pima()[["glu", "bp", "ped"]],
    "eight_schools": list,
    "turtles": lambda: pd.read_csv(DATA / "turtles.csv")[["x", "clutch"]],
    "regression_100": lambda: regression_data(100)[0],
    "glmm_200": list,
    "regression_500": lambda: regression_data(500)[0],
    "local_level_1000": list,
    "glmm_2000": list,
}


def ours(name, idata):
    result, seconds = measure.timed(evidence, PROBLEMS[name]()[0], idata)
    return result.log_evidence, seconds, result.diagnostics["evaluations"], measure.peak_megabytes()


class CountingKernel(pm.smc.IMH):
    """The default kernel, which also reports its calls and its memory at each stage."""

    stats_dtypes_shapes = pm.smc.IMH.stats_dtypes_shapes | {"calls": (float, []), "peak": (float, [])}

    def sample_stats(self):
        return super().sample_stats() | {
            "calls": self.draws * (self.n_steps - 1),
            "peak": measure.peak_megabytes(),
        }


def smc(name):
    idata, seconds = measure.timed(
        pm.sample_smc,
        kernel=CountingKernel,
        model=PROBLEMS[name]()[0],
        chains=2,
        cores=2,
        random_seed=1,
        progressbar=False,
        compute_convergence_checks=False,
    )
    found = {
        key: np.concatenate([np.ravel(v) for v in idata.sample_stats[key].values.ravel()]).astype(float)
        for key in ("log_marginal_likelihood", "calls", "peak")
    }
    values = found["log_marginal_likelihood"][np.isfinite(found["log_marginal_likelihood"])]
    peak = max(measure.peak_megabytes(), np.nanmax(found["peak"]))
    return special.logsumexp(values) - np.log(len(values)), seconds, np.nansum(found["calls"]), peak


def compare(name, with_r, timeout):
    model, exact = PROBLEMS[name]()
    fits = (measure.default_fit(model, seed)[0] for seed in itertools.count(1))
    idata = next(fit for fit in fits if measure.converged(model, fit))
    draws = np.hstack([idata.posterior[v.name].values.reshape(4000, -1) for v in model.free_RVs])
    found = {"pymc-evidence": measure.in_fresh_process(ours, name, idata, timeout=timeout)}
    with tempfile.TemporaryDirectory() as folder:
        for file, values in (("draws", draws), ("y", idata.observed_data["y"]), ("X", DESIGNS[name]())):
            np.ascontiguousarray(values, float).tofile(Path(folder) / file)
        for tool, method in {"R normal": "normal", "R Warp-III": "warp3"}.items() if with_r else ():
            found[tool] = measure.run_r("peers.R", name, folder, method, draws.shape[1], timeout=timeout)
    found["sample_smc"] = measure.in_fresh_process(smc, name, timeout=timeout)
    for tool, numbers in found.items():
        value, seconds, calls, peak = numbers or [np.nan] * 4
        row = {"problem": name, "parameters": draws.shape[1], "tool": tool, "error": value - exact}
        yield row | {"seconds": seconds, "calls": f"{calls:,.0f}", "peak_mb": f"{peak:.0f}"}


def plot(table, path):
    import matplotlib.pyplot as plt

    figure, ax = plt.subplots(figsize=(7, 4.2), layout="constrained")
    for (tool, rows), marker in zip(table.groupby("tool", sort=False), "os^D", strict=False):
        ax.loglog(rows["parameters"], rows["error"].abs(), marker=marker, label=tool)
    ax.set(xlabel="parameters", ylabel="absolute error of the log evidence")
    ax.grid(alpha=0.3)
    ax.legend()
    figure.savefig(path, dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=list(DESIGNS))
    parser.add_argument("--plot", help="where to save the plot of error against dimension")
    parser.add_argument("--timeout", type=float, default=120, help="seconds allowed for each answer")
    args, with_r = parser.parse_args(), measure.has_r_package("bridgesampling")
    table = pd.DataFrame([row for name in args.problems for row in compare(name, with_r, args.timeout)])
    measure.show(table)
    if args.plot:
        plot(table, args.plot)


if __name__ == "__main__":
    main()
