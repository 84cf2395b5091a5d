"""The path from a plain function to a verdict, by way of a model."""

from dataclasses import replace
from typing import Any

from pymc_evidence._core.arrays import Array
from pymc_evidence._core.compat import get_group, make_inferencedata
from pymc_evidence._core.observations import Potential
from pymc_evidence._core.provenance import Provenance
from pymc_evidence._inference.diagnostics.coverage import GUESSED_STARTS
from pymc_evidence._model.reading.functions import POINT, UserDensity
from pymc_evidence._pipeline.evidence import Outcome, find_evidence
from pymc_evidence._pipeline.options import prepare
from pymc_evidence.report.evidence import Evidence

_ON_TRUST = (
    "The constants of the log density are taken on trust. This is a marginal likelihood only if it holds "
    "all those of the likelihood and of the prior."
)


def integrate_function(
    function: UserDensity, draws: Array | None, notes: tuple[str, ...], method: str, **options: Any
) -> Outcome:
    """Integrate a log density over its box."""
    notes = (_ON_TRUST, *notes, *function.try_out(draws))
    model, flat = function.model()
    idata = None if draws is None else function.fit(draws)
    problem, name, settings = prepare(
        model, idata, method, allow_improper=flat, prior_potentials=[], **options
    )
    if draws is not None:
        function.refuse_degenerate(draws, problem.budget.for_side_calculation())
    # The model's arrays are only the bounds. Any data are inside the function.
    record = problem.observed.record._replace(potentials=(Potential("log_density", opaque=True),))
    problem = replace(problem, observed=replace(problem.observed, record=record))
    # The flat priors only carry the function, which holds the true one.
    outcome = find_evidence(replace(problem, improper={}, notes=notes), name, settings)
    return replace(outcome, evidence=_without_the_model(outcome.evidence))


def _without_the_model(evidence: Evidence) -> Evidence:
    """Take out what speaks of variables that the user never declared."""
    evidence = replace(evidence, _provenance=Provenance().to_json())
    unbounded = f"Some parameters have no finite bounds, so {GUESSED_STARTS}"
    notes = tuple(unbounded if note.endswith(GUESSED_STARTS) else note for note in evidence.notes)
    if failures := evidence.diagnostics.get("failed_evaluations"):
        notes += (f"The log density raised an error at {failures} points, which count as having no density.",)
    if evidence.draws is None or (posterior := get_group(evidence.draws, "posterior")) is None:
        return replace(evidence, notes=notes)
    points = posterior[[POINT]].rename({f"{POINT}_dim_0": "parameter"})
    return replace(evidence, notes=notes, draws=make_inferencedata({"posterior": points}))
