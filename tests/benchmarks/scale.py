"""Ten times the size: 20,002 parameters, and a million rows.

python -m tests.benchmarks.scale
"""

import tempfile
from pathlib import Path

import numpy as np

from pymc_evidence._compat import get_group, set_group
from tests.benchmarks.measure import default_fit, in_fresh_process, peak_megabytes, show, timed
from tests.helpers import as_fit, evidence
from tests.reference.further import long_regression
from tests.reference.problems import logit_glmm


def score(name, model, exact, idata):
    draws = get_group(idata, "posterior").nbytes / 2**20
    result, seconds = timed(evidence, model, idata)
    row = {"problem": name, "error": result.log_evidence - exact, "mcse": result.mcse}
    row |= {"reliable": result.reliable, "seconds": seconds}
    return row | {"peak_mb": round(peak_megabytes()), "limit_mb": round(1024 + 4 * draws)}


def fit_wide(path):
    idata, seconds = default_fit(logit_glmm(20_000)[0], 1)
    draws = {name: idata.posterior[name].values for name in ("mu", "tau", "z")}
    np.savez(path, **{name: v.reshape(4000, *v.shape[2:]) for name, v in draws.items()})
    return get_group(idata, "sample_stats"), seconds


def wide(path, sample_stats):
    idata = as_fit(**np.load(path))
    set_group(idata, "sample_stats", sample_stats)
    return score("logit_glmm(20000)", *logit_glmm(20_000), idata)


def long():
    model, exact, draws = long_regression()
    return score("a million rows, exact draws", model, exact, as_fit(**draws))


if __name__ == "__main__":
    # The fit has a process of its own, so that the sampler's memory is not counted.
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "draws.npz"
        sample_stats, seconds = in_fresh_process(fit_wide, path)
        show([in_fresh_process(wide, path, sample_stats) | {"fit_seconds": seconds}, in_fresh_process(long)])
