"""Chib's estimator of the marginal likelihood, from Gibbs output.

At any point t*, Bayes' theorem gives

    log Z = log p(y | t*) + log p(t*) - log p(t* | y)

With blocks t_1, ..., t_B the posterior ordinate factors as prod_b p(t_b* | y, t_1*, ..., t_(b-1)*). Each
factor is a Rao-Blackwell average of the block's full conditional: over the fit's draws for the first block,
and over a reduced Gibbs run, with the earlier blocks held at t*, for each later one. The runs are
independent, so the delta-method variances of their logs add.

In a mixture the ordinate is also averaged over the labellings of t*, which makes up for a chain that stays in
one.

References
----------
Chib (1995). Marginal likelihood from the Gibbs output. JASA 90.
Berkhof, van Mechelen and Gelman (2003). A Bayesian approach to the selection and testing of mixture models.
    Statistica Sinica 13.
"""

from dataclasses import replace

import numpy as np

from pymc_evidence._core.arrays import Array
from pymc_evidence._core.budget import Report
from pymc_evidence._core.findings import Estimate
from pymc_evidence._core.parallel import chunks, thread_map
from pymc_evidence._core.statistics import variance_of_mean
from pymc_evidence._core.weights import log_mean_exp, relative_weights
from pymc_evidence._inference.bridge.samples import TwoSamples
from pymc_evidence._inference.bridge.trace import make_trace, running_mean
from pymc_evidence._inference.proposals.choice import cross_fit
from pymc_evidence._model.reparameterisation.posterior import Posterior
from pymc_evidence._model.reparameterisation.symmetry import Symmetry
from pymc_evidence.gibbs.engine import Engine, States, block_names, repeat, size, take
from pymc_evidence.gibbs.verify import constrained_logp

REMEDY = 'Run longer chains, or use method="bridge", which copes with many more parameters.'
_MAX_LABELLINGS = 5040  # those of seven components
_BURN_IN = 100  # sweeps of a reduced run, which starts at a point of high density
_STATES_AT_ONCE = 256  # few enough for their latent variables to stay in the cache
_STATES_WITHOUT_LATENT = 1024  # which are smaller, though a conditional may still read every row for each


def central_point(posterior: Posterior) -> States:
    """Return the posterior mean if the density is high there, or else the best draw."""
    sample, space = posterior.sample, posterior.space
    mean = sample.x.mean(axis=0, keepdims=True)
    usable = not len(posterior.density.discrete) and posterior.density.logp(mean)[0] >= np.quantile(
        sample.logp, 0.9
    )
    return space.constrain(
        posterior.coordinates.to_model(mean if usable else sample.x[[sample.logp.argmax()]])
    )


def _labellings(symmetries: tuple[Symmetry, ...], point: States) -> list[States]:
    if sum(s.log_count for s in symmetries) > np.log(_MAX_LABELLINGS) + 1e-9:
        raise ValueError(
            f"Chib's estimator would have to average over more than {_MAX_LABELLINGS} labellings of this "
            'model\'s components. Use method="bridge".'
        )
    found = [point]
    for symmetry in symmetries:
        found = [image for earlier in found for image in symmetry.images(earlier)]
    return found


def chib(
    engine: Engine, posterior: Posterior, draws: States, chains: int, rng: np.random.Generator
) -> Estimate:
    """Estimate the log marginal likelihood, and cross-check it by bridge sampling.

    Bridge sampling uses only the model's logp, so it catches what the checks of the blocks let through.
    """
    estimate = _from_ordinates(engine, posterior, draws, chains, rng)
    density, sample = posterior.density, posterior.sample
    family = "moments" if density.gradient_fn is None and density.dim <= 10 else "auto"
    samples = TwoSamples(density, sample, cross_fit(density, sample, family, rng), rng)
    bridge = samples.extend(len(sample.x))
    if not bridge.has_overlap:
        return estimate
    return estimate.against(
        samples.estimate(bridge).shifted(posterior.log_symmetry_factor), f"Check the conditionals. {REMEDY}"
    )


def _from_ordinates(
    engine: Engine, posterior: Posterior, draws: States, chains: int, rng: np.random.Generator
) -> Estimate:
    """Estimate the posterior density at a central point, one block after another.

    The first block's ordinate is averaged over the given draws. Each later one needs a reduced run,
    with the blocks before it held at the point.
    """
    point, report = central_point(posterior), posterior.density.budget.report
    reduced = [domain.symmetry for domain in posterior.domains]
    labellings = _labellings(
        tuple(s for s in posterior.symmetries if len(s.members) > 1 or s in reduced), point
    )
    value = float(constrained_logp(posterior.space, posterior.plain, point)[0])
    series = []
    for place, block in enumerate(engine.blocks):
        # Only the labellings that leave the fixed blocks alone are still symmetries.
        fixed = [name for earlier in engine.blocks[:place] for name in block_names(earlier)]
        kept = [p for p in labellings if all(np.allclose(p[n], point[n], rtol=1e-12, atol=0) for n in fixed)]
        values = list({b"".join(p[n].tobytes() for n in block_names(block)): p for p in kept}.values())
        if place == len(engine.blocks) - 1 and not engine.has_latent:
            value -= float(engine.logpdf(block, point, point)[0])
            continue
        if place == 0:
            terms = _over_draws(engine, values, draws, rng, report).reshape(chains, -1)
        else:
            terms = _reduced_run(engine, place, values, point, size(draws), chains, rng, report)
        value -= log_mean_exp(terms)
        series.append((variance_of_mean(relative_weights(terms)), block, terms))
    estimate = Estimate(
        value=value,
        mcse=float(np.sqrt(sum(variance for variance, _, _ in series))),
        posterior_variance_share=1.0,
    ).with_measures(
        ordinate="rao_blackwell", blocks=len(engine.blocks), labellings=len(labellings), draws=size(draws)
    )
    if not series:
        return estimate
    _, block, terms = max(series, key=lambda entry: entry[0])
    running = -np.sum([running_mean(t) for _, _, t in series], axis=0)
    estimate = replace(estimate, trace=make_trace(terms - log_mean_exp(terms), None, running))
    return estimate.with_weights(terms, f"terms in the ordinate of block {block.name!r}", REMEDY)


def _ordinate(engine: Engine, place: int, values: list[States], states: States) -> Array:
    terms = [engine.logpdf(engine.blocks[place], repeat(value, size(states)), states) for value in values]
    return terms[0] if len(terms) == 1 else np.logaddexp.reduce(terms, axis=0) - np.log(len(terms))


def _over_draws(
    engine: Engine, values: list[States], draws: States, rng: np.random.Generator, report: Report
) -> Array:
    pieces = chunks(size(draws), _STATES_AT_ONCE if engine.has_latent else _STATES_WITHOUT_LATENT)

    def run(job: tuple[slice, np.random.Generator]) -> Array:
        return _ordinate(engine, 0, values, engine.with_latent(take(draws, job[0]), job[1]))

    jobs = list(zip(pieces, rng.spawn(len(pieces)), strict=True))
    terms: list[Array] = []
    for group in chunks(len(jobs), 16):
        terms += thread_map(run, jobs[group]) if engine.vectorized else map(run, jobs[group])
        report("Averaging the ordinate", group.stop / len(jobs))
    return np.concatenate(terms)


def _reduced_run(
    engine: Engine,
    place: int,
    values: list[States],
    point: States,
    draws: int,
    chains: int,
    rng: np.random.Generator,
    report: Report,
) -> Array:
    chains = max(chains, min(32, draws // 500)) if engine.vectorized else chains
    length = -(-draws // chains)
    states = repeat(point, chains)
    terms = np.empty((chains, length))
    for step in range(-_BURN_IN, length):
        states = engine.with_latent(states, rng)
        if step >= 0:
            terms[:, step] = _ordinate(engine, place, values, states)
            report(f"Reduced run {place}", step / length)
        states = engine.update(engine.blocks[place:], states, rng)
    return terms
