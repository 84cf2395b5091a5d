"""Simulate data under a hypothesis: from a model's prior, conditioned on it.

Draws of the prior are kept where its inequalities hold. For an equality the pivot t is set to its root, and a
draw is kept with a probability in proportion to p(t | its parents) / |a|, which is what conditioning gives
the other parameters. `restrictions` defines those.
"""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import graph_replace
from pytensor.tensor import TensorVariable

from pymc_evidence._analyses.datasets.drawing import draw_from_prior, simulate
from pymc_evidence._analyses.datasets.restrictions import Pivot, RestrictedPiece, gap_graph, with_entry
from pymc_evidence._analyses.hypotheses.language.hypothesis import TRUE, Hypothesis
from pymc_evidence._analyses.hypotheses.language.quantities import Quantities
from pymc_evidence._core.arrays import Array
from pymc_evidence._model.reading import graphs
from pymc_evidence._model.reading.distributions import depends_on
from pymc_evidence._model.reading.space import flatten

_ROUND = 2000  # draws at least, which show the largest weight
_MIN_ACCEPTANCE = 0.005  # below it, drawing would take longer than all the Bayes factors


def simulate_under(
    hypothesis: Hypothesis,
    quantities: Quantities,
    points: Array,
    names: Sequence[str],
    count: int,
    what: str,
    rng: np.random.Generator,
) -> dict[str, Array]:
    """Return so many draws of some variables. `points` are spread over the prior."""
    model = quantities.space.model
    if not hypothesis.constraints:
        return simulate(model, names, count, what, rng)
    references = {r.text: r for constraint in hypothesis.constraints for r in constraint.references}
    outputs = [graphs.as_tensor(model[name]) for name in names]
    outputs += [quantities.graph(r.name).ravel()[r.places] for r in references.values()]
    pivot = _pivot(hypothesis, quantities, points, what) if hypothesis.equalities else None

    def with_log_weight(own: list[TensorVariable]) -> list[TensorVariable]:
        return (
            _at_the_root(pivot, gap_graph(hypothesis.equalities[0], quantities), own)
            if pivot
            else [*own, pt.zeros(())]
        )

    kept, tried, largest = list[list[Array]](), 0, -np.inf
    while (found := sum(len(part[0]) for part in kept)) < count:
        if found < _MIN_ACCEPTANCE * tried:
            raise _refusal(what, f"only {found} of {tried} draws of the prior were kept")
        *drawn, log_weights = draw_from_prior(
            model, outputs, size := max(count, _ROUND), what, rng, with_log_weight
        )
        values = {text: flatten([own]) for text, own in zip(references, drawn[len(names) :], strict=True)}
        largest, tried = max(largest, log_weights.max()), tried + size
        is_kept = (hypothesis.truth(values) == TRUE) & (log_weights - largest > -rng.exponential(size=size))
        kept.append([own[is_kept] for own in drawn[: len(names)]])
    return {
        name: np.concatenate(parts)[:count]
        for name, parts in zip(names, zip(*kept, strict=True), strict=True)
    }


def _refusal(what: str, reason: str) -> ValueError:
    return ValueError(
        f"Data cannot be simulated from {what}, since {reason}. Pass `truth`, a function of the setting that "
        "returns a model to make the data."
    )


def _pivot(hypothesis: Hypothesis, quantities: Quantities, points: Array, what: str) -> Pivot:
    pivot = RestrictedPiece(Hypothesis(hypothesis.equalities), quantities, points).pivot
    if pivot is None or not pivot.is_constrained:
        raise _refusal(what, "it is not one equality that is linear in a parameter")
    rv, others = pivot.variable.rv, quantities.behind(hypothesis.equalities, direct=True)
    is_independent = getattr(rv.owner.op, "ndim_supp", None) == 0 or len(pivot.variable.indices) == 1
    if not is_independent or any(v.rv is not rv and depends_on(v.rv, [rv]) for v in others):
        raise _refusal(what, f"the other parameters in it depend on {rv.name!r} under the prior")
    return pivot


def _at_the_root(pivot: Pivot, gap: TensorVariable, outputs: list[TensorVariable]) -> list[TensorVariable]:
    """Return some graphs with the pivot at the gap's root, and then the log weight of such a draw."""
    rv = pivot.variable.rv
    slope, root = pivot.line(lambda t: graph_replace(gap, {rv: with_entry(rv, pivot.place, t)}))
    moved = with_entry(rv, pivot.place, root)
    log_weight = pm.logp(rv, moved, warn_rvs=False).ravel()[pivot.place] - pt.log(pt.abs(slope))
    # A draw whose root is outside the support is not kept, but must still make valid data.
    valid = rv.type.filter_variable(pt.switch(log_weight > -np.inf, moved, rv))
    return [*graph_replace(outputs, {rv: valid}, strict=False), log_weight]
