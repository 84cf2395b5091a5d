"""The Gibbs sampler."""

from collections import defaultdict

import numpy as np
import pymc as pm

from pymc_evidence._core.arguments import RandomSeed, generator, whole_number
from pymc_evidence._core.arrays import Array
from pymc_evidence._core.budget import Report
from pymc_evidence._core.parallel import array_work, chunks
from pymc_evidence._core.progress import progress_bar
from pymc_evidence._core.types import InferenceData
from pymc_evidence._model.reading.export import to_inferencedata
from pymc_evidence._model.reading.fit import unwrap
from pymc_evidence._model.reading.space import Space
from pymc_evidence.gibbs.engine import Engine, States, repeat, take
from pymc_evidence.gibbs.protocol import CompiledConditionals, Conditionals, conditionals_for
from pymc_evidence.gibbs.verify import verify

_SWEEPS_AT_ONCE = 128  # between two reports of progress, each of which takes as long as a cheap sweep


def sample_gibbs(
    model: pm.Model,
    draws: int = 1000,
    *,
    tune: int = 500,
    chains: int = 4,
    conditionals: Conditionals | None = None,
    keep_latent: bool = False,
    random_seed: RandomSeed = None,
    progressbar: bool = True,
) -> InferenceData:
    """Sample a model by drawing from its full conditionals in turn.

    The conditionals are checked against the model's logp, and a wrong one raises an error.

    Parameters
    ----------
    model : pymc.Model
        A model with conditionals, such as one from `probit_model`.
    draws : int, default 1000
        Draws to keep from each chain.
    tune : int, default 500
        Draws to discard at the start of each chain.
    chains : int, default 4
        Number of chains.
    conditionals : Conditionals, optional
        Used in place of those attached to the model.
    keep_latent : bool, default False
        Also store the latent variables in the posterior, which can take much memory.
    random_seed : int or numpy.random.Generator, optional
        The same seed gives the same draws.
    progressbar : bool, default True
        Show a progress bar if the work is long.

    Returns
    -------
    xarray.DataTree or arviz.InferenceData
        The container that `pymc.sample` returns, with the posterior and the data.
    """
    draws, tune = whole_number("draws", draws, 1), whole_number("tune", tune, 0)
    chains, rng, model = whole_number("chains", chains, 1), generator(random_seed), unwrap(model)
    conditionals = conditionals_for(model, conditionals)
    with array_work(), progress_bar(progressbar) as report:
        space = Space(model)
        engine = Engine(conditionals, {v.name: v.shape for v in space.variables})
        if not space.dim:
            return to_inferencedata(space, {}, chains, draws)
        states = repeat(_start(space, conditionals, rng), chains)
        for part in chunks(tune, _SWEEPS_AT_ONCE) if tune else []:
            report("Tuning", part.start / tune)
            states = take(_sweeps(engine, states, part.stop - part.start, rng, checked=True), -1)
        verify(engine, space, states, rng)
        kept = _run(engine, states, draws, keep_latent, rng, report)
        return to_inferencedata(space, kept, chains, draws)


def _start(space: Space, conditionals: Conditionals, rng: np.random.Generator) -> States:
    given = dict(conditionals.start or {})
    shapes = {v.name: v.shape for v in space.variables}
    for name, value in given.items():
        if np.shape(value) != shapes.get(name):
            raise ValueError(
                f"`start` gives {name!r} shape {np.shape(value)}, but the free variables are {shapes}."
            )
    start = space.constrain(space.initial_point(rng)) if len(given) < len(shapes) else {}
    return {**start, **{name: np.asarray(value)[None] for name, value in given.items()}}


def _require_finite(engine: Engine, states: States) -> None:
    for name in engine.shapes:
        if not np.isfinite(states[name]).all():
            raise ValueError(
                f"The full conditional of block {name!r} drew NaN or infinite values. Check its `draw`."
            )


def _sweeps(
    engine: Engine,
    states: States,
    count: int,
    rng: np.random.Generator,
    *,
    keep_latent: bool = False,
    checked: bool = False,
) -> States:
    """Return the states after each sweep, as (sweep, chain, ...). Each draw is `checked` as it is made."""
    if isinstance(engine.conditionals, CompiledConditionals):
        return engine.conditionals.sweeps(states, count, rng)
    kept: dict[str, list[Array]] = defaultdict(list)
    for _ in range(count):
        states = engine.with_latent(states, rng)
        for block in engine.blocks:
            states = states | engine.draw(block, states, rng)
            if checked:
                _require_finite(engine, states)
        for name in states if keep_latent else engine.shapes:
            kept[name].append(np.array(states[name]))
    return {name: np.array(values) for name, values in kept.items()}


def _run(
    engine: Engine, states: States, draws: int, keep_latent: bool, rng: np.random.Generator, report: Report
) -> States:
    """Return the kept draws as (chain, draw, ...)."""
    kept = []
    for part in chunks(draws, _SWEEPS_AT_ONCE):
        report("Sampling", part.start / draws)
        kept.append(_sweeps(engine, states, part.stop - part.start, rng, keep_latent=keep_latent))
        states = take(kept[-1], -1)
    stacked = {name: np.concatenate([part[name].swapaxes(0, 1) for part in kept], axis=1) for name in states}
    _require_finite(engine, stacked)
    return stacked
