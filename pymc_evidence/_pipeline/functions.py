"""The path from a plain function to a verdict, by way of a model."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from pymc_evidence._core.arrays import Array
from pymc_evidence._core.budget import OutOfEvaluationsError
from pymc_evidence._core.compat import get_group, make_inferencedata
from pymc_evidence._core.findings import Findings
from pymc_evidence._core.observations import Potential
from pymc_evidence._core.provenance import Provenance
from pymc_evidence._inference.diagnostics.coverage import GUESSED_STARTS
from pymc_evidence._inference.diagnostics.stored_values import fault_of_values
from pymc_evidence._inference.diagnostics.walls import check_walls
from pymc_evidence._model.reading.arrays import GivenDraws
from pymc_evidence._model.reading.containers import ParameterNames
from pymc_evidence._model.reading.degeneracy import require_every_column, require_volume
from pymc_evidence._model.reading.fit import read_fit
from pymc_evidence._model.reading.functions import POINT, UserDensity
from pymc_evidence._pipeline.evidence import Outcome, conclude, find_evidence
from pymc_evidence._pipeline.options import prepare
from pymc_evidence._pipeline.problem import Problem
from pymc_evidence._pipeline.routes import sample_by_cheapest_route
from pymc_evidence._pipeline.thinning import too_few_evaluations
from pymc_evidence._warnings import MismatchWarning
from pymc_evidence.report.evidence import Evidence

_ON_TRUST = (
    "The constants of the log density are taken on trust. This is a marginal likelihood only if it holds "
    "all those of the likelihood and of the prior."
)
_LIKELIHOOD_ON_TRUST = "The constants of the log likelihood are taken on trust. It must not hold the prior."
_NESTED_WITHOUT_PRIOR = (
    "These weights look like those of nested sampling, but there is no `prior_transform`. If the function is "
    "the log likelihood alone, this is not a marginal likelihood: give the transform too."
)
_OTHER_DRAWS = (
    "If the draws are meant to be of this function, check the order of their columns, the function's sign, "
    "and `lower` and `upper`."
)


@dataclass(frozen=True)
class PlainProblem:
    """A function and any draws, both in our coordinates, and the way back to the user's."""

    function: UserDensity
    draws: GivenDraws | None
    to_user: Callable[[Array], Array] | None
    has_angles: bool


def integrate_function(plain: PlainProblem, method: str, **options: Any) -> Outcome:
    """Integrate a log density over its box, or a likelihood over its prior."""
    function, draws = plain.function, plain.draws
    may_lack_prior = bool(draws and draws.has_fractional_weights) and not function.has_normal_prior
    notes = (
        _LIKELIHOOD_ON_TRUST if function.has_normal_prior else _ON_TRUST,
        *(draws.notes if draws else ()),
        *[_NESTED_WITHOUT_PRIOR] * may_lack_prior,
        *function.try_out(draws.x if draws else None),
    )
    model, flat = function.model()
    idata = function.fit(draws.x) if draws else None
    problem, name, settings = prepare(
        model, idata, method, allow_improper=flat, prior_potentials=[], **options
    )
    # The model's arrays are only the bounds. Any data are inside the function.
    record = problem.observed.record._replace(potentials=(Potential("log_density", opaque=True),))
    # The flat priors only carry the function, which holds the true one.
    problem = replace(problem, observed=replace(problem.observed, record=record), improper={}, notes=notes)
    try:
        problem = _with_draws_read(problem, plain, draws, name) if draws else problem
        if draws is None and name == "bridge":
            own = sample_by_cheapest_route(problem, may_use_pymc=False)
            assert own.bridge is not None
            outcome = conclude(problem, name, own.bridge, own)
        else:
            outcome = find_evidence(problem, name, settings)
    except OutOfEvaluationsError as error:
        raise too_few_evaluations(problem.budget, problem.space.dim) from error
    evidence = _without_the_model(outcome.evidence, plain)
    if any(isinstance(warning, MismatchWarning) for warning in outcome.warnings):
        evidence = replace(evidence, notes=(_OTHER_DRAWS, *evidence.notes))
    return replace(outcome, evidence=evidence)


def _with_draws_read(problem: Problem, plain: PlainProblem, draws: GivenDraws, method: str) -> Problem:
    """Check the draws and their stored values against the function, and read them as a fit."""
    function = plain.function
    log_density, rows = partial(function.charged, problem.budget.for_side_calculation()), draws.rows
    lower, upper, labels, findings = function.lower, function.upper, function.labels, Findings()
    if not function.has_normal_prior:
        require_every_column(log_density, rows, function.unmoved_columns(rows[0]), lower, upper, labels)
        require_volume(log_density, rows, lower, upper, labels)
    values = None if draws.values is None else draws.values.ravel()
    if values is not None and (
        fault := fault_of_values(log_density, rows, values, function.has_normal_prior)
    ):
        if draws.values_were_given:
            raise ValueError(f"`log_density_values` are not those of `log_density` at the draws. {fault}")
        values = None
        findings += Findings(
            notes=(f"The sampler's stored values were not used. {fault.partition('. ')[0]}.",)
        )
    if method == "tempering":
        return replace(problem, findings=findings)
    if not function.has_normal_prior:
        findings += check_walls(log_density, rows, lower, upper, labels)

    reading = read_fit(problem.source, problem.space, problem.idata, problem.options, problem.budget)
    logp = None if values is None else values + function.log_weight(problem.space, reading.x)
    # A sampler that did not know an angle to wrap around may have seen only half of a peak.
    record = replace(reading.record, is_of_this_density=values is not None or plain.has_angles)
    reading = replace(reading, sampler_calls=draws.sampler_calls, logp=logp, record=record)
    return replace(problem, reading=reading, findings=findings)


def _without_the_model(evidence: Evidence, plain: PlainProblem) -> Evidence:
    """Take out what speaks of variables that the user never declared."""
    evidence = replace(evidence, _provenance=Provenance().to_json())
    unbounded = f"Some parameters have no finite bounds, so {GUESSED_STARTS}"
    notes = tuple(unbounded if note.endswith(GUESSED_STARTS) else note for note in evidence.notes)
    if failures := evidence.diagnostics.get("failed_evaluations"):
        notes += (f"The log density raised an error at {failures} points, which count as having no density.",)
    if evidence.draws is None or (posterior := get_group(evidence.draws, "posterior")) is None:
        return replace(evidence, notes=notes)
    x = posterior[POINT].values
    if plain.to_user is not None:
        x = plain.to_user(x.reshape(-1, x.shape[-1])).reshape(*x.shape[:2], -1)
    names = (plain.draws and plain.draws.names) or ParameterNames({POINT: {"parameter": range(x.shape[-1])}})
    return replace(evidence, notes=notes, draws=make_inferencedata({"posterior": names.dataset(x)}))
