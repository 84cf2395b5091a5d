"""The methods of `compute_evidence`: which options each takes, and what it hands to its estimator."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from pymc_evidence._arguments import one_of
from pymc_evidence._arrays import Array, Estimate
from pymc_evidence.estimators import harmonic
from pymc_evidence.estimators.averages import check_against
from pymc_evidence.estimators.bridge import TwoSamples, bridge_sampling
from pymc_evidence.estimators.effort import Effort
from pymc_evidence.estimators.importance import importance_sampling
from pymc_evidence.estimators.laplace import approximation, laplace
from pymc_evidence.estimators.prior import crude_monte_carlo
from pymc_evidence.gibbs import chib
from pymc_evidence.gibbs.engine import Engine
from pymc_evidence.gibbs.protocol import conditionals_for
from pymc_evidence.gibbs.verify import verify
from pymc_evidence.proposals.base import Training
from pymc_evidence.proposals.bounded import Hull
from pymc_evidence.proposals.frozen import Frozen, Kernel, is_frozen
from pymc_evidence.proposals.selection import FAMILIES, CrossFit, Selection, cross_fit
from pymc_evidence.target import catalogue
from pymc_evidence.target.draws import read_values
from pymc_evidence.target.posterior import model_posterior
from pymc_evidence.target.space import likelihood_density
from pymc_evidence.workflows.likelihood import ml_gaussian
from pymc_evidence.workflows.problem import Problem

PROPOSALS = [*FAMILIES, "mle"]
HARMONIC_PROPOSALS = [*PROPOSALS, "hull", "prior"]
ORDINATES = ["rao_blackwell", "mle", "kde"]


@dataclass(frozen=True)
class Settings:
    """The options that belong to some methods only; None where not given."""

    effort: Effort = field(default_factory=Effort)
    proposal: Any = None
    hull_share: float | None = None
    conditionals: Any = None
    ordinate: str | None = None


def _proposal(problem: Problem, choice: Any, names: list[str]) -> CrossFit:
    if not (choice is None or isinstance(choice, str) or is_frozen(choice)):
        raise TypeError(
            "`proposal` must be a name or a frozen distribution with `rvs` and `logpdf`, not "
            f"{type(choice).__name__}."
        )
    name = "custom" if is_frozen(choice) else one_of("proposal", choice or "auto", names)
    posterior = problem.posterior(straight=name in FAMILIES)
    if name != "auto":
        problem.repair_draws()
    if name in FAMILIES:
        fit = cross_fit(posterior.density, posterior.sample, name, problem.rng, problem.report)
        return (problem.repair_draws(fit) or fit) if name == "auto" else fit
    _require_continuous(problem, f"a {name} proposal")
    proposal = ml_gaussian(problem) if name == "mle" else Frozen(choice, problem.space.labels())
    return CrossFit.fixed(name, proposal, posterior.sample)


def _require_continuous(problem: Problem, what: str) -> None:
    if discrete := [v.name for v in problem.space.variables if v.discrete]:
        raise ValueError(
            f'The variables {discrete} are discrete, which {what} cannot be. Use method="bridge" as it is.'
        )


def _unfolded(problem: Problem, estimate: Estimate) -> Estimate:
    estimate.value += problem.posterior().log_factor
    return estimate


def _with_effort(estimator: Callable[..., Estimate], problem: Problem, settings: Settings) -> Estimate:
    fit, posterior = _proposal(problem, settings.proposal, PROPOSALS), problem.posterior()
    found = estimator(posterior.density, posterior.sample, fit, settings.effort, problem.rng, problem.report)
    return _unfolded(problem, found)


def _hulls(problem: Problem, share: float) -> CrossFit:
    _require_continuous(problem, "a convex hull")
    problem.repair_draws()
    posterior = problem.posterior()
    sample, folds = posterior.sample, Selection(posterior.density, posterior.sample, problem.rng).folds
    return CrossFit(
        "hull", [Hull(sample.x[rows], sample.logp[rows], share) for rows in folds[1:] + folds[:1]], folds
    )


def _harmonic(problem: Problem, settings: Settings) -> Estimate:
    name = settings.proposal if isinstance(settings.proposal, str) else None
    if settings.hull_share is not None and name != "hull":
        raise ValueError('`hull_share` applies only to proposal="hull". Remove it, or choose that proposal.')
    if name == "prior":
        _require_separable_prior(problem, 'proposal="prior"')
        x = problem.posterior().model_points()
        likelihood = likelihood_density(problem.space, x, problem.prior.potentials, problem.options)
        return harmonic.newton_raftery(problem.posterior().sample.by_chain(likelihood.logp(x)))
    if name == "hull":
        fit = _hulls(problem, settings.hull_share or 0.25)
    else:
        fit = _proposal(problem, settings.proposal, HARMONIC_PROPOSALS)
        fit = harmonic.bounded(fit) if len(fit.pilot) else fit
    posterior = problem.posterior()
    return _unfolded(
        problem, harmonic.gelfand_dey(posterior.density, posterior.sample, fit, problem.rng, problem.report)
    )


def _require_separable_prior(problem: Problem, what: str) -> None:
    tied = [v.name for v in problem.space.variables if catalogue.kind(v.rv) == "PartialObservedRV"]
    if names := [*problem.improper, *tied]:
        raise ValueError(
            f'{what} needs a proper prior apart from the likelihood, which {names} lack. Use method="bridge".'
        )


def _prior(problem: Problem, settings: Settings) -> Estimate:
    space, prior = problem.space, problem.prior
    _require_separable_prior(problem, 'method="prior"')
    if stuck := prior.undrawable(space.variables):
        raise ValueError(
            f'method="prior" cannot draw from the prior of {stuck} as its logp defines it. Use '
            'method="bridge".'
        )
    sampler, cost = prior.sampler(space.variables, problem.rng)

    def points(count: int) -> tuple[Array, Array]:
        weights, *values = sampler(count)
        return weights, space.unconstrain(
            {v.name: value for v, value in zip(space.variables, values, strict=True)}
        )

    likelihood = likelihood_density(
        space, np.nan_to_num(points(2)[1], posinf=0, neginf=0), prior.potentials, problem.options
    )

    def draw(count: int) -> tuple[Array, Array]:
        weights, x = points(count)
        return likelihood.logp(x), weights

    return crude_monte_carlo(draw, space.dim, likelihood.cost + cost, settings.effort, problem.report)


def _laplace(problem: Problem, settings: Settings) -> Estimate:
    _require_continuous(problem, "Laplace's method")
    posterior = problem.posterior()
    return _unfolded(problem, laplace(posterior.density, posterior.sample.x, posterior.sample.logp))


def _chib(problem: Problem, settings: Settings) -> Estimate:
    ordinate = one_of("ordinate", settings.ordinate or "rao_blackwell", ORDINATES)
    if ordinate != "rao_blackwell":
        return _approximate_chib(problem, ordinate, settings)
    space, rng = problem.space, problem.rng
    engine = Engine(
        conditionals_for(problem.model, settings.conditionals), {v.name: v.shape for v in space.variables}
    )
    posterior, group = problem.posterior(light=True), model_posterior(problem.source, problem.idata)
    draws = read_values(space, group)
    verify(engine, space, draws, rng)
    estimate = chib.chib(engine, posterior, draws, group.sizes["chain"], rng, problem.report)
    estimate.diagnostics["draws"] = group.sizes["chain"] * group.sizes["draw"]
    # A bridge uses only the model's logp, so it catches what the checks of the blocks let through.
    family = "moments" if posterior.density.gradient_fn is None and space.dim <= 10 else "auto"
    samples = TwoSamples(
        posterior.density, posterior.sample, cross_fit(posterior.density, posterior.sample, family, rng), rng
    )
    bridge = samples.extend(len(posterior.sample.x))
    if bridge.trusted:
        check_against(
            estimate, _unfolded(problem, samples.estimate(bridge)), f"Check the conditionals. {chib.REMEDY}"
        )
    return estimate


def _approximate_chib(problem: Problem, ordinate: str, settings: Settings) -> Estimate:
    if settings.conditionals is not None:
        raise ValueError(f"ordinate={ordinate!r} uses no `conditionals`. Remove one of the two.")
    _require_continuous(problem, f"the {ordinate} ordinate")
    posterior = problem.posterior()
    point = posterior.sample.x.mean(axis=0, keepdims=True)
    stand_in = (
        ml_gaussian(problem) if ordinate == "mle" else Kernel(Training(posterior.sample.x, None), thin=False)
    )
    value = float((posterior.density.logp(point) - stand_in.logpdf(point))[0])
    estimate = Estimate(value=value, mcse=np.nan, diagnostics={"ordinate": ordinate})
    estimate.warnings.append(approximation(f"Chib's estimator with the {ordinate} ordinate"))
    return _unfolded(problem, estimate)


_EFFORT = ("target_mcse", "proposal_draws", "max_evaluations")
METHODS: dict[str, tuple[Callable[[Problem, Settings], Estimate], tuple[str, ...]]] = {
    "bridge": (partial(_with_effort, bridge_sampling), ("proposal", *_EFFORT)),
    "importance": (partial(_with_effort, importance_sampling), ("proposal", *_EFFORT)),
    "harmonic": (_harmonic, ("proposal", "hull_share")),
    "chib": (_chib, ("conditionals", "ordinate")),
    "prior": (_prior, _EFFORT),
    "laplace": (_laplace, ()),
}
