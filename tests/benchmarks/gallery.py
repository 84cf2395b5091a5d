"""The time of the default call beside that of the fit, on everyday and applied models.

python -m tests.benchmarks.gallery [model ...]
"""

import sys
from importlib.util import find_spec

import numpy as np

from tests.benchmarks.measure import default_fit, in_fresh_process, show, timed
from tests.helpers import evidence
from tests.reference.applied import APPLIED, NEED_EXTRAS
from tests.reference.gallery import GALLERY

MODELS = {name: (build, np.nan, 0.0) for name, build in GALLERY.items()} | APPLIED


def two_fits(name):
    """The first fit and call of a process, and then warm ones. The model is built anew for each."""
    (build, exact, exact_error), row = MODELS[name], {"model": name}
    for seed, label in (1, "first_"), (2, ""):
        idata, fit = default_fit(model := build(), seed)
        result, ours = timed(evidence, model, idata, random_seed=seed)
        score = (result.log_evidence - exact) / np.hypot(result.mcse, exact_error)
        row |= {
            f"{label}ours": ours,
            f"{label}fit": fit,
            f"{label}score": score,
            f"{label}reliable": result.reliable,
        }
    row |= {"ratio": ours / fit, "mcse": result.mcse, "rescued": result.draws is not None}
    print(f"{name}: {ours:.2f} s against {fit:.2f}", file=sys.stderr)  # the whole run takes many minutes
    return row | {"parameters": result.diagnostics["parameters"]}


if __name__ == "__main__":
    names = sys.argv[1:] or [name for name in MODELS if name not in NEED_EXTRAS or find_spec("pymc_extras")]
    show(rows := [in_fresh_process(two_fits, name) for name in names])
    for rescued, kind in (False, "sound fits"), (True, "rescues"):
        if ratios := [row["ratio"] for row in rows if row["rescued"] == rescued]:
            print(f"{len(ratios)} {kind}: median ratio {np.median(ratios):.2f}, largest {max(ratios):.2f}")
