"""The calls that a numerical solver takes under DEMetropolisZ, beside those of its fit.

python -m tests.benchmarks.black_boxes
"""

import numpy as np

from tests.benchmarks.measure import show
from tests.helpers import evidence
from tests.reference.black_boxes import Solver, differential_evolution, growth_grid, growth_model, solved

FITS = 10


def measure(chains, draws):
    exact, model, runs = growth_grid()[0], growth_model(solver := Solver(solved)), []
    for seed in range(FITS):
        solver.calls = 0
        idata = differential_evolution(model, seed, draws, chains)
        theirs, solver.calls = solver.calls, 0
        result = evidence(model, idata, random_seed=seed)
        score = abs(result.log_evidence - exact) / result.mcse
        runs.append((solver.calls / theirs, result.mcse, score, result.reliable, result.draws is not None))
    shares, errors, scores, reliable, rescued = np.array(runs).T
    row = {"chains": chains, "draws": draws, "fit_calls": theirs, "share": np.median(shares)}
    row |= {"largest_share": shares.max(), "largest_mcse": errors.max(), "worst": scores.max()}
    return row | {"reliable": reliable.sum(), "rescued": rescued.sum()}


if __name__ == "__main__":
    show([measure(chains, draws) for chains, draws in ((2, 1000), (4, 1000), (4, 5000))])
