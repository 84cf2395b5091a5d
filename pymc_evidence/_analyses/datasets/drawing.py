"""Simulate data sets from a model's prior, or say why that cannot be done."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors
from pytensor.scan.op import Scan
from pytensor.tensor import TensorVariable

from pymc_evidence._analyses.datasets.containers import settable_names
from pymc_evidence._analyses.datasets.placeholders import sources_of
from pymc_evidence._core.arrays import Array
from pymc_evidence._core.text import quoted
from pymc_evidence._core.types import ModelLike
from pymc_evidence._model.evaluation.rewriting import GRAPH_LOCK
from pymc_evidence._model.priors import catalogue
from pymc_evidence._model.reading import graphs
from pymc_evidence._model.reading.data import current_values
from pymc_evidence._model.reading.distributions import components, is_a, read_by_value
from pymc_evidence._model.reading.space import Space

_ASK = "Pass `truth`, a function of the setting that returns a model to make the data"


def simulated_names(source: ModelLike, pair: Sequence[pm.Model], what: str) -> list[str]:
    """Name the source's variables that the pair takes as data. They have to include all that it observes."""
    random = [v.name for v in (*source.basic_RVs, *source.deterministics)]
    names = [name for name in random if any(name in settable_names(model) for model in pair)]
    for model in pair:
        if not model.observed_RVs:
            raise ValueError(
                "Each model of the pair needs an observed variable, whose data are then simulated."
            )
        made = [rv for rv in model.observed_RVs if any(v.name in names for v in (rv, *sources_of(model, rv)))]
        if lacking := [rv.name for rv in model.observed_RVs if rv not in made]:
            raise ValueError(
                f"The pair observes {quoted(lacking)}, which {what} does not make. Name them alike in all "
                "the models."
            )
    return names


def require_same_covariates(truth: pm.Model, pair: Sequence[pm.Model], names: Sequence[str]) -> None:
    """Refuse fixed data of the truth's that neither model has, as two draws of random covariates give."""
    read = read_by_value(truth[name] for name in names)
    for data in (v for v in truth.data_vars if v in read):
        theirs = current_values([model[data.name] for model in pair if data.name in settable_names(model)])
        if theirs and not any(np.array_equal(current_values([data])[0], values) for values in theirs):
            raise ValueError(
                f"`truth` and `build` give {data.name!r} different values. Give both the same, or make "
                "it a random variable of `truth`."
            )


def simulate(
    model: pm.Model, names: Sequence[str], count: int, what: str, rng: np.random.Generator
) -> dict[str, Array]:
    """Return so many draws of some variables. The model must be a copy, since drawing seeds it."""
    outputs = [graphs.as_tensor(model[name]) for name in names]
    return dict(zip(names, draw_from_prior(model, outputs, count, what, rng), strict=True))


def draw_from_prior(
    model: pm.Model,
    outputs: list[TensorVariable],
    count: int,
    what: str,
    rng: np.random.Generator,
    change: Callable[[list[TensorVariable]], list[TensorVariable]] = list,
) -> list[Array]:
    """Return so many draws of some graphs of a model, or of what `change` makes of them."""
    if reason := _obstacle(model, outputs):
        raise ValueError(f"Data cannot be simulated from {what}, since {reason}. {_ASK}.")
    cuts = _cuts(model, outputs)
    try:
        drawn = _draw([*cuts.values(), *change(outputs)], count, rng)
    except Exception as error:
        reason = str(error).partition("\n")[0]
        raise ValueError(f"Data cannot be simulated from {what}: {reason}. {_ASK}.") from error
    if cut := [name for name, kept in zip(cuts, drawn, strict=False) if not kept.all()]:
        raise ValueError(
            f"Data cannot be simulated from {what}, since a transform cuts the prior of {quoted(cut)}. "
            f"{_ASK}."
        )
    return drawn[len(cuts) :]


def _obstacle(model: pm.Model, outputs: Sequence[TensorVariable]) -> str | None:
    """Say why the model's forward draws would not follow its logp, if its graph shows that."""
    read = read_by_value(outputs)
    used = [rv for rv in model.free_RVs if rv in read]
    if improper := [
        rv.name
        for rv in used
        if any(is_a(part, catalogue.IMPROPER) for part in (rv, *components(rv, model.basic_RVs)))
    ]:
        return f"the prior of {quoted(improper)} is improper"
    if tilting := [p.name for p in model.potentials if not read_by_value([p]).isdisjoint(model.free_RVs)]:
        return f"draws take no account of the potentials {quoted(tilting)}"
    if echoed := [rv.name for rv in model.observed_RVs if not read.isdisjoint(sources_of(model, rv))]:
        return f"the observations of {quoted(echoed)} are also an input, as a learner's past choices are"
    return None


def _cuts(model: pm.Model, outputs: Sequence[TensorVariable]) -> dict[str, Any]:
    """Return, for each variable with a transform of the user's, whether a draw lies within it."""
    read = read_by_value(outputs)
    changed = [
        v.rv for v in Space(model).variables if v.rv in read and catalogue.extra_transforms(v).transforms
    ]
    return {rv.name: ~pt.isnan(graphs.as_tensor(graphs.forward(model, rv, rv))).any() for rv in changed}


def _draw(outputs: list[TensorVariable], count: int, rng: np.random.Generator) -> list[Array]:
    # Compiling pays only for a loop. NumPy also refuses invalid parameters, which compiled code may not.
    loops = any(v.owner and isinstance(v.owner.op, Scan) for v in ancestors(outputs))
    with GRAPH_LOCK, pm.Model(model=None):
        seed, mode = int(rng.integers(2**30)), None if loops else "FAST_COMPILE"
        return pm.draw(catalogue.with_true_draws(outputs), count, random_seed=seed, mode=mode)
