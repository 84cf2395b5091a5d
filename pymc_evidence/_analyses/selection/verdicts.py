"""From the posterior over submodels to a `ModelFamily`, with its verdicts."""

import numpy as np
import pandas as pd

from pymc_evidence._analyses.selection.enumeration import Enumeration
from pymc_evidence._analyses.selection.model_posterior import DEFAULT_TARGET, ModelPosterior, prior_odds
from pymc_evidence._analyses.selection.model_space import ModelSpace
from pymc_evidence._analyses.selection.set_masses import SetMasses
from pymc_evidence._core.arrays import Array
from pymc_evidence._core.findings import ErrorKind, ErrorPart, Findings
from pymc_evidence._core.provenance import Provenance
from pymc_evidence._core.text import quoted
from pymc_evidence._inference.diagnostics import limits
from pymc_evidence._inference.diagnostics.verdict import error_budget, is_reliable, total
from pymc_evidence._model.reading.export import data_groups
from pymc_evidence._pipeline.problem import Problem
from pymc_evidence._warnings import EvidenceWarning, PrecisionWarning, UnreliableEvidenceWarning
from pymc_evidence.report.averaged import Pool
from pymc_evidence.report.evidence import Evidence
from pymc_evidence.report.family import inclusion_row
from pymc_evidence.report.methods import methods_of
from pymc_evidence.report.selected import SelectedFamily
from pymc_evidence.report.table import Comparison, comparison_table

_SLACK = 1.15  # times the target, since errors are estimates too
_ROUGH = (
    "This value is only rough, so do not report it: {reason}. The submodel was not sampled by itself. Fit it "
    "with `fit_models` if it is wanted."
)


def make_family(
    problem: Problem,
    models: ModelSpace,
    posterior: ModelPosterior,
    pool: Pool | str,
    shared: Findings,
    log_symmetry_factor: float,
    target: float | None,
    provenance: Provenance,
) -> tuple[SelectedFamily, list[EvidenceWarning]]:
    """Return the family and its warnings. The findings that are `shared` hold for every submodel."""
    enumeration, sound, aim = posterior.enumeration, is_reliable(shared.warnings), target or DEFAULT_TARGET
    labels = [models.label(mask) for mask in enumeration.masks]
    evidence = dict(
        zip(labels, _evidences(problem, enumeration, shared, log_symmetry_factor, provenance), strict=True)
    )
    methods = [key for result in evidence.values() for key in methods_of(result.method, result.diagnostics)]
    weights = dict(zip(labels, np.exp(enumeration.log_prior - enumeration.log_prior.max()), strict=True))
    unlisted = float(np.exp(posterior.unlisted.log_total - posterior.masses.log_total))
    table = comparison_table(
        evidence, weights, False, (unlisted, posterior.unlisted.errors[-1] if unlisted else 0)
    )[0]
    inclusion, matched = _inclusion(
        models, posterior.masses, prior_odds(models, aim, problem.rng), aim, sound
    )

    found = shared + _precision(inclusion["probability_mcse"].max(), target)
    found += _doubts(table, inclusion, matched) if sound else Findings()
    held = (
        f"The submodels were sampled. The {len(table)} that are listed hold {100 * (1 - unlisted):.3g}% of "
        "the probability; inclusion and averaged draws count them all."
    )
    reasons = [str(warning) for warning in found.warnings if not is_reliable([warning])]
    table.attrs.update(
        notes=(*reasons, *[held] * bool(posterior.strata), *found.notes), probability_listed=1 - unlisted
    )
    family = SelectedFamily(
        table=table,
        evidence=evidence,
        posteriors=dict.fromkeys(labels),
        failures={},
        terms=dict(zip(labels, map(models.terms, enumeration.masks), strict=True)),
        _weights=weights,
        _inclusion=inclusion,
        # With a `model_prior`, a submodel's match may be excluded.
        _matched=None if models.prior.function and not posterior.strata else matched,
        _data=data_groups(problem.space.model),
        _provenance=provenance.with_methods([*methods, *["strata"] * bool(posterior.strata)]).to_json(),
        _pool=pool,
    )
    return family, list(found.warnings)


def _evidences(
    problem: Problem,
    enumeration: Enumeration,
    shared: Findings,
    log_symmetry_factor: float,
    provenance: Provenance,
) -> list[Evidence]:
    """Return each enumerated submodel's `Evidence`, with the corrections that all share."""
    values, found = enumeration.value + log_symmetry_factor + sum(shared.corrections.values()), []
    common = {name: value for name, value in problem.diagnostics.items() if name != "parameters"}
    observations, in_batch = problem.observed.record.to_json(), enumeration.integrator.result()
    priors = provenance._replace(priors=provenance.priors + provenance.shared, shared=()).to_json()
    for row, (reliable, error) in enumerate(zip(enumeration.reliable, enumeration.errors, strict=True)):
        sampled = enumeration.sampled.get(row)
        errors = ErrorPart(ErrorKind.PROPOSAL_DRAWS, float(error)), *shared.errors
        rough = () if reliable else (_ROUGH.format(reason=in_batch.reason(row)),)
        own = sampled.warnings if sampled else rough
        found.append(
            Evidence(
                log_evidence=values[row],
                mcse=total(errors),
                reliable=bool(reliable and is_reliable(shared.warnings)),
                method="bridge" if sampled else "importance",
                diagnostics=common
                | {"error_budget": error_budget(errors)}
                | ({} if sampled else {"proposal_draws": 2 * int(enumeration.integrator.sums.count[row])}),
                corrections={name: amount for name, amount in shared.corrections.items() if amount},
                warnings=tuple(dict.fromkeys(map(str, (*shared.warnings, *own)))),
                improper=problem.improper,
                fingerprint=problem.observed.record.fingerprint,
                _observations=observations,
                _provenance=priors,
            )
        )
    return found


def _inclusion(
    models: ModelSpace, masses: SetMasses, prior: tuple[Array, Array], target: float, sound: bool
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the tables of inclusion among all the submodels, and among the matched ones."""
    doubtful = (masses.doubts(target)[:-1].reshape(-1, 2) > 1).any(axis=1)
    # A `model_prior` may leave a term in all the submodels, or in none.
    errors = np.where(~np.isfinite(prior[0]) & (prior[1] == 0), 0.0, masses.log_odds_errors)
    doubtful |= ~(np.hypot(errors, prior[1]) <= limits.MAX_MCSE) | (not sound)
    rows = [inclusion_row(*row) for row in zip(masses.log_odds, errors, *prior, doubtful, strict=True)]
    free, tables = [models.names[term] for term in models.free], []
    for found, odds in (rows[: len(free)], np.inf), (rows[-len(free) :], np.nan):
        kept = inclusion_row(odds, 0.0, odds, 0.0, not sound)
        table = dict.fromkeys(models.names, kept) | dict(zip(free, found, strict=True))
        tables.append(Comparison(pd.DataFrame.from_dict(table, orient="index")))
    return tables[0], tables[1]


def _precision(largest: float, target: float | None) -> Findings:
    if not largest > _SLACK * (aim := target or DEFAULT_TARGET):
        return Findings()
    shortfall = f"Stopped at mcse {largest:.2g} for a probability, short of the target {aim:.2g}."
    if target:
        return Findings(warnings=(PrecisionWarning(f"{shortfall} The budget ended first."),))
    return Findings(notes=(f"{shortfall} To work for longer, set `target_mcse`.",))


def _doubts(table: pd.DataFrame, inclusion: pd.DataFrame, matched: pd.DataFrame) -> Findings:
    rough, names = (
        int(table["warning"].sum()),
        list(inclusion.index[inclusion["warning"] | matched["warning"]]),
    )
    note = f"{rough} of the estimates {'is' if rough == 1 else 'are'} only rough, and not `reliable`."
    warning = UnreliableEvidenceWarning(
        f"The inclusion of {quoted(names)} is unreliable: submodels "
        "that may matter to it could not be integrated from this fit, nor all be sampled. Do not use those "
        "rows. Set `target_mcse`, name more terms in `keep`, or fit the submodels with `fit_models`."
    )
    return Findings(warnings=(warning,) * bool(names), notes=(note,) * bool(rough))
