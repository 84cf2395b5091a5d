"""The table of all pairs: each one's Bayes factor, mean difference, and probability of being equal.

With m levels, each pair is equal with prior probability 0.5^(2 / m). That is the multiplicity correction of
Westfall, Johnson and Utts, under which all the levels are equal with probability a half. The posterior odds
are the prior odds times the Bayes factor.

References
----------
Westfall, Johnson and Utts (1997). A Bayesian perspective on the Bonferroni adjustment. Biometrika 84.
"""

from collections.abc import Hashable

import numpy as np
import pandas as pd
from scipy import special

from pymc_evidence._analyses.hypotheses.factors.verdicts import ALTERNATIVE_NAMES
from pymc_evidence._analyses.hypotheses.language.hypothesis import Hypothesis
from pymc_evidence._analyses.hypotheses.language.quantities import Quantities
from pymc_evidence._analyses.hypotheses.language.splitting import Single
from pymc_evidence._analyses.hypotheses.tables.pairs import find_pairs
from pymc_evidence._analyses.hypotheses.tables.rows import alternative_for, single_row
from pymc_evidence._analyses.hypotheses.tables.tables import Tabulation
from pymc_evidence._core.arrays import Array
from pymc_evidence._pipeline.problem import Problem
from pymc_evidence._warnings import EvidenceWarning
from pymc_evidence.report.table import with_directions

_SIGNIFICANT = 4.0  # standard errors, by which two prior densities must differ for a note
_UNEQUAL = np.log(1.05)  # between two pairs' prior densities. Less changes no conclusion.


def pairwise_table(
    problem: Problem, variable: str, by: list[str], against: str, target: float | None, ci_prob: float
) -> tuple[pd.DataFrame, list[EvidenceWarning]]:
    """Return the table, and its warnings, not yet raised."""
    quantities = Quantities(problem)
    pairs, other = find_pairs(quantities, variable, by), alternative_for(quantities, against)
    rows = {name: single_row(quantities, single, other) for name, single in pairs.equalities.items()}
    tabulation = Tabulation(problem, quantities, rows)
    table, warnings = tabulation.table(target)

    differences = np.array([_difference(tabulation, single, ci_prob) for single in pairs.equalities.values()])
    # The correction says nothing of any other alternative.
    prior = 0.5 ** (2 / np.array(pairs.levels)) if against in ALTERNATIVE_NAMES else np.nan
    probability = special.expit(table["log_bf"] + special.logit(prior))
    table.insert(2, "prior_probability", prior)
    table.insert(3, "probability", probability)
    table.insert(4, "probability_mcse", probability * (1 - probability) * table["log_bf_mcse"])
    for place, column in enumerate(["difference", "lower", "upper"]):
        table.insert(place, column, differences[:, place])
    table = with_directions(
        table, "equality", "a difference" if against in ALTERNATIVE_NAMES else repr(against)
    )
    table.attrs["direction"] += f" The interval holds {100 * ci_prob:g}% of the posterior."
    table.attrs["notes"] += pairs.notes + _unequal_priors(tabulation, table["log_bf_mcse"].max())
    return table, warnings


def _difference(tabulation: Tabulation, single: Single, ci_prob: float) -> Array:
    """Return a difference's posterior mean, and its equal-tailed interval."""
    (equality,) = single.constraints
    gaps = equality.gaps(tabulation.tester.values(Hypothesis((equality,))))
    return np.r_[gaps.mean(), np.quantile(gaps, [(1 - ci_prob) / 2, (1 + ci_prob) / 2])]


def _unequal_priors(tabulation: Tabulation, error: float) -> tuple[str, ...]:
    """Say so if the prior favours the equality of some pairs over that of others."""
    masses: dict[Hashable, float] = {
        name: parts[0].findings.diagnostics["log_prior_mass"]
        for name, parts in tabulation.parts.items()
        if not isinstance(parts, ValueError)
    }
    low, high = (pick(masses, key=masses.__getitem__) for pick in (min, max))
    if not (gap := masses[high] - masses[low]) > max(_UNEQUAL, _SIGNIFICANT * error):
        return ()
    return (
        f"The prior treats the pairs unequally: its density at {high!r} is {np.exp(gap):.3g} times that at "
        f"{low!r}. To treat them alike, give every level's own mean the same independent prior, as a formula "
        "without an intercept can, or use orthonormal contrasts.",
    )
