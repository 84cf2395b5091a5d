"""The methods of `compute_evidence`: which options each takes, and what it hands to its estimator."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from pymc_evidence._core.arguments import one_of
from pymc_evidence._core.arrays import Array
from pymc_evidence._core.budget import Calls
from pymc_evidence._core.findings import Estimate
from pymc_evidence._core.text import quoted
from pymc_evidence._inference.estimators import harmonic
from pymc_evidence._inference.estimators.bridge import bridge_sampling
from pymc_evidence._inference.estimators.crude import crude_monte_carlo
from pymc_evidence._inference.estimators.importance import importance_sampling
from pymc_evidence._inference.estimators.laplace import laplace
from pymc_evidence._inference.estimators.ordinate import approximate_chib
from pymc_evidence._inference.proposals.base import Training
from pymc_evidence._inference.proposals.choice import FAMILIES
from pymc_evidence._inference.proposals.frozen import FrozenDistribution, KernelDensity, is_frozen
from pymc_evidence._model.evaluation.function import BatchFunction
from pymc_evidence._model.reading import graphs
from pymc_evidence._model.reading.data import check_same_data
from pymc_evidence._model.reading.draws import read_values
from pymc_evidence._model.reading.fit import model_posterior
from pymc_evidence._model.reading.space import likelihood_density
from pymc_evidence._pipeline.likelihood import ml_gaussian
from pymc_evidence._pipeline.problem import Problem
from pymc_evidence._pipeline.stages import CheckedDraws, Plan, propose
from pymc_evidence._pipeline.thinning import require_evaluations
from pymc_evidence.gibbs.chib import chib
from pymc_evidence.gibbs.engine import Engine
from pymc_evidence.gibbs.protocol import Conditionals, conditionals_for
from pymc_evidence.gibbs.verify import verify

PROPOSALS = [*FAMILIES, "mle"]
HARMONIC_PROPOSALS = [*PROPOSALS, "hull", "prior"]
ORDINATES = ["rao_blackwell", "mle", "kde"]
_HULL_SHARE = 0.25  # Marin and Robert's
EFFORT = ("target_mcse", "proposal_draws", "max_evaluations")


@dataclass(frozen=True)
class Settings:
    """The options that belong to some methods only; None where not given."""

    proposal: str | FrozenDistribution | None = None
    search: bool | None = None
    hull_share: float | None = None
    conditionals: Conditionals | None = None
    ordinate: str | None = None


@dataclass(frozen=True)
class Method:
    """A method's options, what it needs of the draws (None if it takes none), and its estimate."""

    options: tuple[str, ...]
    plan: Callable[[Problem, Settings], Plan | None]
    estimate: Callable[[Problem, Any, Settings], Estimate]


def _plan_proposal(problem: Problem, settings: Settings, names: list[str] = PROPOSALS) -> Plan:
    choice = settings.proposal
    if not (choice is None or isinstance(choice, str) or is_frozen(choice)):
        raise TypeError(
            "`proposal` must be a name or a frozen distribution with `rvs` and `logpdf`, not "
            f"{type(choice).__name__}."
        )
    if isinstance(choice, str) and choice in HARMONIC_PROPOSALS and choice not in names:
        raise ValueError(
            f'proposal={choice!r} needs method="harmonic". Choose that, or leave `proposal` out.'
        )
    name = "custom" if is_frozen(choice) else one_of("proposal", choice or "auto", names)
    if settings.hull_share is not None and name != "hull":
        raise ValueError('`hull_share` applies only to proposal="hull". Remove it, or choose that proposal.')
    if name == "prior":
        problem.prior.require_separable('proposal="prior"')
    if name == "hull":
        problem.space.require_continuous("a convex hull")
    return Plan(
        reparameterise=name in FAMILIES,
        search=name != "prior",
        replace=name != "prior",
        retry=name == "auto",
        may_thin=name != "prior",
    )


def _by_proposal(
    estimator: Callable[..., Estimate], problem: Problem, draws: CheckedDraws, settings: Settings
) -> Estimate:
    posterior, fit = draws.posterior, propose(problem, draws, settings.proposal)
    return estimator(posterior.density, posterior.sample, fit, problem.rng).shifted(
        posterior.log_symmetry_factor
    )


def _harmonic(problem: Problem, draws: CheckedDraws, settings: Settings) -> Estimate:
    name, posterior = settings.proposal if isinstance(settings.proposal, str) else None, draws.posterior
    density, sample = posterior.density, posterior.sample
    if name == "prior":
        x = posterior.model_points()
        likelihood = likelihood_density(
            problem.space, x, problem.budget, problem.prior.potentials, problem.options
        )
        return harmonic.newton_raftery(sample.by_chain(likelihood.logp(x)))
    if name == "hull":
        fit = harmonic.hulls(density, sample, settings.hull_share or _HULL_SHARE, problem.rng)
    else:
        fit = propose(problem, draws, settings.proposal)
        fit = harmonic.bounded(fit) if len(fit.pilot) else fit
    return harmonic.gelfand_dey(density, sample, fit, problem.rng).shifted(posterior.log_symmetry_factor)


def _plan_prior(problem: Problem, settings: Settings) -> None:
    problem.prior.require_separable('method="prior"')
    if stuck := problem.prior.undrawable(problem.space.variables):
        raise ValueError(
            f'method="prior" cannot draw from the prior of {quoted(stuck)} as its logp defines it. Use '
            'method="bridge".'
        )


def _prior(problem: Problem, draws: None, settings: Settings) -> Estimate:
    space, prior = problem.space, problem.prior
    require_evaluations(problem.budget, Calls.SET_UP + Calls.MIN_ESTIMATE)
    sampler, cost = prior.sampler(space.variables, problem.rng)

    def points(count: int) -> tuple[Array, Array]:
        weights, *values = sampler(count)
        return weights, space.unconstrain(
            {v.name: value for v, value in zip(space.variables, values, strict=True)}
        )

    at = np.nan_to_num(points(2)[1], posinf=0, neginf=0)
    likelihood = likelihood_density(space, at, problem.budget, prior.potentials, problem.options)

    def draw(count: int) -> tuple[Array, Array]:
        weights, x = points(count)
        return likelihood.logp(x), weights

    return crude_monte_carlo(draw, space.dim, likelihood.cost + cost, problem.budget)


def _plan_laplace(problem: Problem, settings: Settings) -> Plan:
    problem.space.require_continuous("Laplace's method")
    return Plan()


def _laplace(problem: Problem, draws: CheckedDraws, settings: Settings) -> Estimate:
    posterior = draws.posterior
    return laplace(posterior.density, posterior.sample.x, posterior.sample.logp).shifted(
        posterior.log_symmetry_factor
    )


def _plan_chib(problem: Problem, settings: Settings) -> Plan:
    ordinate = one_of("ordinate", settings.ordinate or "rao_blackwell", ORDINATES)
    if ordinate == "rao_blackwell":
        conditionals_for(problem.space.model, settings.conditionals)
        return Plan(checks_only=True, search=True)
    if settings.conditionals is not None:
        raise ValueError(f"ordinate={ordinate!r} uses no `conditionals`. Remove one of the two.")
    problem.space.require_continuous(f"the {ordinate} ordinate")
    return Plan()


def _chib(problem: Problem, draws: CheckedDraws, settings: Settings) -> Estimate:
    space, posterior, name = problem.space, draws.posterior, settings.ordinate
    if name in ("mle", "kde"):
        training = Training(posterior.sample.x, None)
        stand_in = ml_gaussian(problem, posterior) if name == "mle" else KernelDensity(training, thin=False)
        return approximate_chib(posterior.density, posterior.sample, stand_in, name).shifted(
            posterior.log_symmetry_factor
        )
    engine = Engine(
        conditionals_for(space.model, settings.conditionals), {v.name: v.shape for v in space.variables}
    )
    if problem.idata is None:
        values = space.constrain(posterior.model_points())
    else:
        values = read_values(space, model_posterior(problem.source, problem.idata))
    verify(engine, space, values, problem.rng)
    return chib(engine, posterior, values, posterior.sample.chains, problem.rng)


def _exact(problem: Problem, draws: None, settings: Settings) -> Estimate:
    """Return the marginal likelihood of a model with no free parameters."""
    model = problem.space.model
    if problem.idata is not None:
        check_same_data(model, problem.idata)
    if not (model.basic_RVs or model.potentials):
        raise ValueError("The model is empty. Declare its variables inside `with model:`.")
    empty = [np.zeros((1, *v.free_shape)) for v in problem.space.variables]
    function = BatchFunction(graphs.logp_graph(model), problem.options)
    function.verify(*empty, rows=1)
    value = float(function(*empty, rows=1)[0][0])
    if np.isnan(value):
        raise ValueError("The model's log likelihood is NaN. Look for missing values in its data.")
    return Estimate(
        value=value, mcse=0.0, notes=("There are no free parameters, so this is the exact log likelihood.",)
    )


METHODS = {
    "bridge": Method(("proposal", "search", *EFFORT), _plan_proposal, partial(_by_proposal, bridge_sampling)),
    "importance": Method(
        ("proposal", "search", *EFFORT), _plan_proposal, partial(_by_proposal, importance_sampling)
    ),
    "harmonic": Method(
        ("proposal", "search", "hull_share"), partial(_plan_proposal, names=HARMONIC_PROPOSALS), _harmonic
    ),
    "chib": Method(("conditionals", "search", "ordinate"), _plan_chib, _chib),
    "tempering": Method(
        ("target_mcse", "max_evaluations"),
        lambda problem, settings: Plan(hint=True, retry=True),
        partial(_by_proposal, bridge_sampling),
    ),
    "prior": Method(EFFORT, _plan_prior, _prior),
    "laplace": Method((), _plan_laplace, _laplace),
}
EXACT = Method((), lambda problem, settings: None, _exact)
