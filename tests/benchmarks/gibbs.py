"""Gibbs sampling plus Chib's estimator, beside MCMCpack's `marginal.likelihood="Chib95"`.

python -m tests.benchmarks.gibbs
"""

import tempfile
from pathlib import Path

import numpy as np
from scipy import stats

import pymc_evidence as pe
from tests.benchmarks.measure import has_r_package, run_r, show, timed
from tests.helpers import PIMA_LOG_EVIDENCE, evidence
from tests.reference.further import on_grid

REPEATS = 10
DATA = pe.load_pima()


def probit():
    X, y = DATA[["glu", "bp", "ped"]].to_numpy(), (DATA["type"] == "Yes").to_numpy(float)
    return X, y, lambda: pe.probit_model(X, y), PIMA_LOG_EVIDENCE[1]


def linear():
    X, y = np.c_[np.ones(len(DATA)), DATA[["skin", "bp"]]], DATA["bmi"].to_numpy()
    spread, basis = np.linalg.eigh(100 * X @ X.T)

    def log_f(t):
        fit = stats.norm.logpdf(y @ basis, 0, np.sqrt(spread + np.exp(t)[:, None])).sum(axis=1)
        return fit + stats.invgamma.logpdf(np.exp(t), 3, scale=20) + t

    priors = {"beta_sd": 10, "variance_shape": 3, "variance_scale": 20}
    return X, y, lambda: pe.linear_model(X, y, **priors), on_grid(log_f, 2, 5)


def ours(model, draws, seed):
    idata = pe.sample_gibbs(model, draws // 4, random_seed=seed, progressbar=False)
    return evidence(model, idata, "chib", random_seed=seed).log_evidence


def summarise(runs, exact):
    values, seconds = np.array(runs).T
    return {"rmse": np.sqrt(np.mean((values - exact) ** 2)), "seconds": np.median(seconds)}


def main():
    with_r, rows = has_r_package("MCMCpack"), []
    for problem, draws in ((probit, 20_000), (probit, 100_000), (linear, 20_000)):
        X, y, build, exact = problem()
        model, runs = build(), {"ours, new model": [], "ours, model seen before": []}
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "data.txt"
            np.savetxt(path, np.c_[y, X])
            for seed in range(1, REPEATS + 1):
                runs["ours, new model"].append(timed(ours, build(), draws, seed))
                runs["ours, model seen before"].append(timed(ours, model, draws, seed))
                if with_r:
                    runs.setdefault("MCMCpack", []).append(
                        run_r("gibbs.R", problem.__name__, path, draws, seed)
                    )
        head = {"model": problem.__name__, "draws": draws}
        rows += [head | {"tool": tool} | summarise(found, exact) for tool, found in runs.items()]
    show(rows)


if __name__ == "__main__":
    main()
