"""One call's model and fit, read and found to have a marginal likelihood."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pymc_evidence._core.arguments import RandomSeed
from pymc_evidence._core.budget import Budget
from pymc_evidence._core.compat import is_bambi
from pymc_evidence._core.findings import Findings
from pymc_evidence._core.observations import with_log_jacobian
from pymc_evidence._core.types import InferenceData, ModelLike
from pymc_evidence._model.priors.prior import Prior
from pymc_evidence._model.priors.refusals import refuse_random_logp
from pymc_evidence._model.reading import bambi
from pymc_evidence._model.reading.fit import FlatFit, unwrap
from pymc_evidence._model.reading.formulas import default_formula
from pymc_evidence._model.reading.space import Space
from pymc_evidence._pipeline.observed import ObservedData, read_observed


@dataclass(frozen=True, kw_only=True)
class Problem:
    """A model whose marginal likelihood exists, any fit of it, and what the call may draw on."""

    source: ModelLike  # the PyMC or Bambi model
    given: ModelLike  # the same, unless that was a Bambi model that had yet to be built
    idata: "InferenceData | None"
    space: Space
    prior: Prior
    likelihood_masses: dict[str, float]
    improper: dict[str, str]
    notes: tuple[str, ...]  # on what is taken on trust
    observed: ObservedData
    diagnostics: dict[str, Any]
    options: dict[str, Any] | None  # for compiling
    search: bool
    budget: Budget
    rng: np.random.Generator
    seed: int | None  # the user's, if it is an integer
    # A plain function's draws are read beforehand, and some things are found of them on the way.
    reading: FlatFit | None = None
    findings: Findings = field(default_factory=Findings)


def read_problem(
    given: ModelLike,
    idata: "InferenceData | None",
    budget: Budget,
    rng: np.random.Generator,
    *,
    seed: RandomSeed = None,
    options: dict[str, Any] | None = None,
    search: bool = True,
    allow_improper: Sequence[str] = (),
    prior_potentials: Sequence[str] | None = None,
    normalized: Sequence[str] = (),
    log_jacobian: float | None = None,
) -> Problem:
    """Read a model, or refuse it."""
    source = bambi.built(given) if idata is None and is_bambi(given) else given
    model = unwrap(source, idata)
    refuse_random_logp(model)
    if formula := default_formula(model):
        formula.require_own_data(model)
    space = Space(model)
    prior = Prior(space, allow_improper, prior_potentials, normalized)
    likelihood_masses = prior.likelihood_masses()
    observed = read_observed(source, idata, prior, prior_potentials, normalized)
    record = with_log_jacobian(observed.record, log_jacobian)
    measured = {
        "discrete_observations": record.point_masses,
        "log_jacobian": record.declared or record.log_jacobian or None,
    }
    return Problem(
        source=source,
        given=given,
        idata=idata,
        space=space,
        prior=prior,
        likelihood_masses=likelihood_masses,
        improper=prior.improper_kinds(),
        notes=tuple(prior.notes()),
        observed=replace(observed, record=record),
        diagnostics={"parameters": space.dim}
        | {key: value for key, value in measured.items() if value is not None},
        options=options,
        search=search,
        budget=budget,
        rng=rng,
        seed=int(seed) if isinstance(seed, int | np.integer) else None,
    )
