"""Every shortcut against the plain route, on random models."""

import pandas as pd

from tests.benchmarks.measure import in_batches, problem_seeds
from tests.reference.random_shortcuts import KINDS, OUTCOMES, trial

TIMED = False
CASES = in_batches(600, 10)


def row(seed):
    outcome, description = trial(seed)
    found = {"seed": seed, "Shortcut": KINDS[seed % len(KINDS)].__name__, "details": [outcome, description]}
    return found | {"outcome": outcome if outcome in OUTCOMES else "wrong"}


def measure(case, seed):
    return [row(own) for own in problem_seeds(CASES, case, seed)]


def tables(rows):
    counts = pd.crosstab(rows["Shortcut"], rows["outcome"]).reindex(
        columns=[*OUTCOMES, "wrong"], fill_value=0
    )
    return {"random_shortcuts": counts.rename(columns=str.capitalize).reset_index()}
