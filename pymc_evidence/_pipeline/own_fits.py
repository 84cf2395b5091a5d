"""The draws of a call: the user's fit, or else our own, which is kept for later calls on the same model.

An own fit is reused only while the model's density is the same. That is tested on its data, and on its log
density at some draws of the posterior and of the prior. A call with an integer seed reuses only what that
seed made, so its result does not depend on the calls before it.
"""

import hashlib
import weakref
import zlib
from dataclasses import dataclass, replace

import numpy as np

from pymc_evidence._core.arrays import Array
from pymc_evidence._core.budget import Budget, Ledger
from pymc_evidence._core.findings import Estimate, Findings
from pymc_evidence._core.types import ModelLike
from pymc_evidence._model.reading.data import constant_values, observed_values
from pymc_evidence._model.reparameterisation.posterior import Posterior
from pymc_evidence._pipeline.coverage_check import check_coverage
from pymc_evidence._pipeline.integral import own_reading
from pymc_evidence._pipeline.problem import Problem
from pymc_evidence._pipeline.routes import NO_FIT, sample_by_cheapest_route
from pymc_evidence._pipeline.stages import CheckedDraws, Plan, check_posterior, checked_draws, posterior_of

_PROBES = 16  # draws of the posterior, and as many of the prior
_ROUNDING = 1e-12  # of a log density, relative


@dataclass(frozen=True, kw_only=True)
class OwnFit:
    """Checked draws in PyMC's unconstrained coordinates.

    It must not refer to the model, and keep it alive.
    """

    x: Array
    logp: Array | None  # of a black box, which is then not called again
    chains: int
    on_boundary: Array | None
    sampler_steps: int
    failed_checks: bool
    is_fallback: bool
    symmetries: frozenset[str]  # of which the draws cover only a fundamental domain
    findings: Findings
    bridge: Estimate | None

    @classmethod
    def of(cls, draws: CheckedDraws) -> "OwnFit":
        """Keep what does not belong to one call."""
        sample, posterior = draws.posterior.sample, draws.posterior
        is_kept = posterior.density.black_box and sample.gradient is None and not posterior.domains
        return cls(
            logp=sample.logp - posterior.coordinates.log_jacobian(sample.x) if is_kept else None,
            x=draws.posterior.model_points(),
            chains=sample.chains,
            on_boundary=sample.on_boundary,
            sampler_steps=sample.sampler_steps,
            failed_checks=sample.failed_checks,
            is_fallback=draws.is_fallback,
            symmetries=_symmetries(draws.posterior),
            findings=draws.findings,
            bridge=draws.bridge,
        )

    @property
    def route_notes(self) -> tuple[str, ...]:
        """Say by which route the draws were made."""
        return tuple(note for note in self.findings.notes if note.startswith(NO_FIT))


@dataclass(frozen=True, kw_only=True)
class _Kept:
    """An own fit, and what it was made from."""

    fit: OwnFit
    seed: int | None
    signature: tuple
    probes: Array
    logp: Array  # at the probes

    def suits(self, problem: Problem) -> bool:
        if problem.seed not in (None, self.seed) or self.signature != _signature(problem):
            return False
        return bool(np.allclose(_logp(problem, self.probes), self.logp, rtol=_ROUNDING, atol=0))


_KEPT: "weakref.WeakKeyDictionary[ModelLike, _Kept]" = weakref.WeakKeyDictionary()


def covered_draws(problem: Problem, plan: Plan) -> CheckedDraws:
    """Return draws that reach all the mass that we can find, or findings that say why they do not."""
    if problem.idata is not None or plan.hint:
        return check_coverage(problem, checked_draws(problem, plan), plan)
    if not problem.search:
        raise ValueError("search=False applies to the draws of a fit. Pass `idata`, or remove it.")
    if problem.budget.max_evaluations:
        # A cap is on the whole call, so nothing is kept, and the draws are evaluated again only if they must
        # be.
        draws = sample_by_cheapest_route(problem)
        return draws if plan.reparameterise else restored(problem, OwnFit.of(draws), plan)
    return restored(problem, own_fit(problem), plan)


def own_fit(problem: Problem) -> OwnFit:
    """Return the model's own fit, and sample it if none that suits has been kept."""
    # Drawn whether or not it is used, so that the rest of the call has the same random numbers.
    entropy = int(problem.rng.integers(2**62))
    if (kept := _KEPT.get(problem.given)) and kept.suits(problem):
        return kept.fit
    starts = problem.prior.starts(np.empty((0, problem.space.dim)), np.random.default_rng(0))[:_PROBES]
    # Models that share a seed must not share random numbers, since their errors count as independent.
    identity = zlib.crc32(f"{problem.space.dim} {np.median(_logp(problem, starts)):.6g}".encode())
    rng = np.random.default_rng([entropy if problem.seed is None else problem.seed, identity])
    # Its evaluations are not the call's, as those of a user's fit are not.
    budget = replace(problem.budget, spent=Ledger())
    fit = OwnFit.of(sample_by_cheapest_route(replace(problem, budget=budget, rng=rng)))
    probes = np.r_[fit.x[:: 1 + len(fit.x) // _PROBES], starts]
    _KEPT[problem.given] = _Kept(
        fit=fit, seed=problem.seed, signature=_signature(problem), probes=probes, logp=_logp(problem, probes)
    )
    return fit


def _signature(problem: Problem) -> tuple:
    """Return the model's coordinates, a hash of its data, and the effort that was asked for."""
    model, digest = problem.space.model, hashlib.sha256()
    for values in [*observed_values(model).values(), *constant_values(model).values()]:
        digest.update(values.tobytes())
    effort = problem.budget.target_mcse, problem.budget.proposal_draws
    return tuple(problem.space.labels()), digest.digest(), effort


def _logp(problem: Problem, x: Array) -> Array:
    return problem.space.density(x[:2], Budget(), problem.options, gradient=False).logp(x)


def _symmetries(posterior: Posterior) -> frozenset[str]:
    return frozenset(map(str, posterior.symmetries))


def restored(problem: Problem, fit: OwnFit, plan: Plan) -> CheckedDraws:
    """Put an own fit in the coordinates of one plan."""
    density = problem.space.density(fit.x[[0, -1]], problem.budget, problem.options)
    reading = replace(
        own_reading(problem.space, density, fit.x, fit.chains), sampler_steps=fit.sampler_steps, logp=fit.logp
    )
    if fit.on_boundary is not None:
        reading = replace(reading, rounded=fit.on_boundary)
    posterior = posterior_of(problem, reading, plan)
    if fit.failed_checks or fit.symmetries == _symmetries(posterior):
        posterior = replace(posterior, sample=replace(posterior.sample, failed_checks=fit.failed_checks))
        return CheckedDraws(posterior, fit.findings, is_fallback=fit.is_fallback, bridge=fit.bridge)
    # This plan needs all the labellings, and the draws have one. So they are checked as a fit would be.
    draws = check_coverage(problem, check_posterior(posterior, plan), plan)
    return draws.with_findings(Findings(warnings=fit.findings.warnings, notes=fit.route_notes))
