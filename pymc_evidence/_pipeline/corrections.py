"""The stage that turns the log integral of PyMC's logp into a log marginal likelihood.

    log marginal likelihood = log integral - log mass of the prior - log mass of the likelihood

Both masses are one for normalised distributions. PyMC leaves some unnormalised, such as ordered ones.
"""

import numpy as np

from pymc_evidence._core.compat import is_bambi
from pymc_evidence._core.findings import Findings
from pymc_evidence._inference.diagnostics.priors import (
    check_constraints,
    check_penalties,
    check_scaled_priors,
)
from pymc_evidence._model.priors.constraints import likely_constraints
from pymc_evidence._model.reading import bambi
from pymc_evidence._model.reparameterisation.posterior import Posterior
from pymc_evidence._pipeline.prior_mass import prior_masses
from pymc_evidence._pipeline.problem import Problem

_HINTS = 500  # draws, which help to find the prior's mass
_PROBES = 8  # of those, at which a potential is seen to be a constraint


def correct(
    problem: Problem,
    posterior: Posterior | None,
    prior_is_normalised: bool = False,
    constants_cancel: bool = False,
) -> Findings:
    """Find the masses that PyMC leaves out, and say what is taken on trust.

    In a ratio within one model the likelihood's `constants_cancel`, so they need not be right.
    """
    prior, masses = problem.prior, problem.likelihood_masses
    found = Findings(
        corrections={f"the likelihood of {name}": -mass for name, mass in masses.items()},
        notes=problem.notes,
    )
    found += problem.findings + problem.observed.findings(constants_cancel)
    if problem.space.dim:
        hints = np.empty((0, problem.space.dim))
        if posterior is not None:
            hints = posterior.thinned_points(_HINTS)
        constraints = likely_constraints(prior, hints[:_PROBES], problem.rng)
        found += check_constraints(constraints)
        found += check_penalties([name for name in problem.observed.penalties if name not in constraints])
        found += Findings() if prior_is_normalised else prior_masses(problem, hints)
    scaled = bambi.scaled_priors(problem.source) if is_bambi(problem.source) else []
    return found + check_scaled_priors(scaled)
