"""The stages from two nested problems to their Bayes factor, by a bridge between their posteriors."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from pymc_evidence._core.arguments import one_of
from pymc_evidence._core.arrays import Array
from pymc_evidence._core.findings import Estimate
from pymc_evidence._core.provenance import Provenance
from pymc_evidence._core.text import quoted
from pymc_evidence._inference.diagnostics.comparability import (
    FOR_A_PAIR,
    check_observations,
    require_same_improper,
)
from pymc_evidence._inference.diagnostics.verdict import judge
from pymc_evidence._inference.estimators.nested import (
    REMEDY,
    AffineMap,
    ConditionalGaussian,
    NestedSamples,
    PseudoPosterior,
    UserPseudoPosterior,
    thirds,
)
from pymc_evidence._inference.proposals.base import Proposal, Training
from pymc_evidence._inference.proposals.families import dense_is_possible
from pymc_evidence._inference.proposals.frozen import Frozen, FrozenDistribution, is_frozen
from pymc_evidence._inference.proposals.linear import matched_moments
from pymc_evidence._model.priors.description import describe_priors
from pymc_evidence._model.reading.matching import match_coordinates
from pymc_evidence._model.reparameterisation.posterior import Posterior
from pymc_evidence._pipeline.coverage_check import check_coverage
from pymc_evidence._pipeline.evidence import factor_of, findings_of
from pymc_evidence._pipeline.likelihood import ml_gaussian, ml_moments
from pymc_evidence._pipeline.methods import EXACT, METHODS, Settings
from pymc_evidence._pipeline.problem import Problem
from pymc_evidence._pipeline.stages import CheckedDraws, Plan, checked_draws
from pymc_evidence._warnings import EvidenceWarning
from pymc_evidence.report.factor import BayesFactor


@dataclass(frozen=True, kw_only=True)
class NestedSettings:
    """The options of `nested_bayes_factor` that say how the ratio is estimated."""

    method: str
    mapping: Mapping[str, str]
    pseudo_posterior: Any
    proposal: str | FrozenDistribution | None


class _FittedModel(NamedTuple):
    problem: Problem
    posterior: Posterior


def find_nested_factor(
    problems: Sequence[Problem], labels: tuple[str, str], settings: NestedSettings, check_data: bool
) -> tuple[BayesFactor, tuple[EvidenceWarning, ...]]:
    """Return the Bayes factor of the first problem against the second, and its warnings, not yet raised."""
    named = list(zip(labels, problems, strict=True))
    require_same_improper([(label, problem.improper) for label, problem in named])
    records = [(label, problem.observed.record) for label, problem in named]
    (above, below), findings = check_observations(records, check_data, FOR_A_PAIR)
    swapped, shared = match_coordinates(problems[0].space, problems[1].space, settings.mapping)
    order = slice(None, None, -1 if swapped else 1)
    small, large = problems[order]
    draws = _cover_both(small, large, settings)
    if draws[0] and draws[1]:
        ratio = _log_ratio(
            _FittedModel(small, draws[0].posterior), _FittedModel(large, draws[1].posterior), shared, settings
        )
    else:
        ratio = _against_exact(small, large, draws[1], settings.pseudo_posterior)
    for label, problem, own, sign in zip(labels, problems, draws[order], (1, -1), strict=True):
        findings += findings_of(problem, own).as_part(label, sign)
    signed = replace(ratio, value=-ratio.value if swapped else ratio.value, targeted=False)
    verdict = judge(signed.shifted(above - below), findings, large.budget, large.space.dim)
    sizes = {"shared": len(shared), "extra": large.space.dim - len(shared)}
    jacobian = {"log_jacobian": above - below} if above != below else {}
    measured = {**ratio.diagnostics, "error_budget": verdict.findings.diagnostics["error_budget"]}
    provenance = Provenance.of_comparison([describe_priors(problem.space) for problem in problems], labels)
    diagnostics = {"method": settings.method, **sizes, **jacobian, **measured}
    factor = factor_of(verdict, labels, diagnostics, provenance.with_methods(["nested"]))
    return factor, verdict.findings.warnings


def _cover_both(small: Problem, large: Problem, settings: NestedSettings) -> list[CheckedDraws | None]:
    """Check both fits before the long work on either. A model without parameters has no draws."""
    # The user's own distributions are over PyMC's coordinates.
    reparameterise = isinstance(settings.pseudo_posterior, str) and not is_frozen(settings.proposal)
    plan = Plan(reparameterise=reparameterise, search=True, replace=True)
    checked = [checked_draws(p, plan) if p.space.dim else None for p in (small, large)]
    return [
        draws and check_coverage(p, draws, plan) for p, draws in zip((small, large), checked, strict=True)
    ]


def _against_exact(small: Problem, large: Problem, draws: CheckedDraws | None, pseudo: Any) -> Estimate:
    """Estimate the log ratio where the smaller model has no parameters."""
    # The pseudo-posterior is then all there is of the smaller model: an ordinary proposal.
    settings = Settings(proposal=pseudo if is_frozen(pseudo) else None)
    estimate = (METHODS["bridge"] if draws else EXACT).estimate(large, draws, settings)
    return replace(estimate, value=EXACT.estimate(small, None, settings).value - estimate.value)


def _log_ratio(small: _FittedModel, large: _FittedModel, shared: Array, settings: NestedSettings) -> Estimate:
    """Estimate the log of the smaller model's integral over the larger one's."""
    first, second, rng = small.posterior, large.posterior, large.problem.rng
    if first.sample.on_boundary is not None or second.sample.on_boundary is not None:
        raise ValueError(
            f"Some draws were rounded onto a boundary, which a nested bridge cannot allow for. {REMEDY}"
        )
    method, pseudos = settings.method, _pseudo_posteriors(small, large, shared, settings.pseudo_posterior)
    pair = (first.density, first.sample), (second.density, second.sample)
    nested = NestedSamples(*pair, shared, pseudos, [], rng)
    bridge = nested.optimal()
    if method == "optimal" and (transports := _transports(small, large, shared)):
        # Moving the draws can hurt where a support has boundaries or a posterior has several modes.
        moved = NestedSamples(*pair, shared, pseudos, transports, rng).optimal()
        bridge = moved if moved.overlap > bridge.overlap else bridge
    estimate = reference = bridge.estimate(REMEDY)
    if method != "optimal":
        if method == "fixed":
            estimate = nested.fixed(ml_gaussian(*small), ml_gaussian(*large))
        elif method == "one_sample":
            estimate = nested.one_sample()
        else:
            estimate = nested.common_importance(_common_density(large, settings.proposal), rng)
        estimate = estimate.against(reference, REMEDY)
    return estimate.shifted(first.log_symmetry_factor - second.log_symmetry_factor)


def _moments(model: _FittedModel, rows: Array) -> tuple[Array, Array]:
    posterior = model.posterior
    if not dense_is_possible(2 * posterior.density.dim, len(rows)):
        raise ValueError(
            f"There are too few draws to fit a Gaussian to {posterior.density.dim} parameters. {REMEDY}"
        )
    training = Training(posterior.sample.x, posterior.sample.gradient).take(rows)
    return matched_moments(training.x, None if len(posterior.density.discrete) else training.gradient)


def _transports(small: _FittedModel, large: _FittedModel, shared: Array) -> list[AffineMap]:
    folds = [thirds(model.posterior.sample) for model in (small, large)]
    enough = dense_is_possible(2 * large.posterior.space.dim, min(len(rows) for own in folds for rows in own))
    if len(small.posterior.density.discrete) or not enough:
        return []
    found = []
    for here, there in zip(*(own[1:] + own[:1] for own in folds), strict=True):
        mean, covariance = _moments(large, there)
        found.append(AffineMap(_moments(small, here), (mean[shared], covariance[np.ix_(shared, shared)])))
    return found


def _pseudo_posteriors(
    small: _FittedModel, large: _FittedModel, shared: Array, choice: Any
) -> list[PseudoPosterior]:
    extra, labels = np.setdiff1d(np.arange(large.posterior.space.dim), shared), large.posterior.space.labels()
    if not (is_frozen(choice) or callable(choice)):
        one_of("pseudo_posterior", choice, ["gaussian", "mle"])
    if not len(extra):
        return []
    if discrete := [labels[i] for i in np.intersect1d(extra, large.posterior.density.discrete)]:
        raise ValueError(
            f"The extra parameters {quoted(discrete)} are discrete, which a pseudo-posterior cannot be. "
            f"{REMEDY}"
        )
    extra_labels, index = [labels[i] for i in extra], pd.Index(small.posterior.space.labels())

    def frozen(distribution: FrozenDistribution) -> Proposal:
        if not is_frozen(distribution):
            raise TypeError("`pseudo_posterior` must return a frozen distribution with `rvs` and `logpdf`.")
        return Frozen(distribution, extra_labels, "pseudo_posterior")

    if not isinstance(choice, str):
        return [
            UserPseudoPosterior(
                frozen(choice) if is_frozen(choice) else lambda row: frozen(choice(pd.Series(row, index)))
            )
        ] * 3
    if choice == "mle":
        return [ConditionalGaussian(*ml_moments(*large), shared, extra)] * 3
    folds = thirds(large.posterior.sample)
    return [ConditionalGaussian(*_moments(large, rows), shared, extra) for rows in folds[1:] + folds[:1]]


def _common_density(large: _FittedModel, choice: str | FrozenDistribution | None) -> Proposal:
    if any(v.discrete for v in large.posterior.space.variables):
        raise ValueError('method="importance" needs continuous parameters. Use method="optimal".')
    if choice is None:
        mean, covariance = _moments(large, np.arange(len(large.posterior.sample.x)))
        choice = stats.multivariate_t(mean, covariance, df=4, allow_singular=True)
    if not isinstance(choice, str) and is_frozen(choice):
        return Frozen(choice, large.posterior.space.labels())
    one_of("proposal", choice, ["mle"])
    return ml_gaussian(*large)
