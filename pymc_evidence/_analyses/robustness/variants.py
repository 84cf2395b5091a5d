"""One copy of a model that can stand for any of its *variants*: with a prior widened, or a unit left out.

The widths and the unit are data of the copy, so its graphs are built once, and the batch integrator takes its
variants as it takes data sets.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pytensor
import pytensor.tensor as pt

from pymc_evidence._analyses.datasets.containers import Data, Holder
from pymc_evidence._analyses.datasets.filled_batches import FilledScorer
from pymc_evidence._analyses.datasets.scoring import Options
from pymc_evidence._core.arrays import Array
from pymc_evidence._core.budget import Budget, Ledger, Work
from pymc_evidence._core.stopping import reraise_if_stop
from pymc_evidence._inference.batched.from_the_prior import BatchEffort
from pymc_evidence._model.evaluation.pickling import copied
from pymc_evidence._model.evaluation.rewriting import building_graphs
from pymc_evidence._model.priors.widening import has_moving_bounds, widen_in_place
from pymc_evidence._model.reading import graphs
from pymc_evidence._model.reading.fit import unwrap
from pymc_evidence._model.reading.space import Space
from pymc_evidence._pipeline.options import prepare
from pymc_evidence._pipeline.problem import Problem

_NO_UNIT = -1
_BATCH_TARGET = 0.02  # about the error that PSIS leaves for an influential row
_SPARE = 0.1  # of the usual spare work, which takes a small model well below that
# The starts of all the searches for modes. The variants are alike, and the model itself has been searched.
_STARTS = 200
_NEAR_BOUND = 8.0  # a logit, which is within a three-thousandth of an interval's end


class Variant(NamedTuple):
    """A model with one variable's prior so many times as wide, or without one unit."""

    widened: str | None = None
    width: float = 1.0
    left_out: int = _NO_UNIT


class AdjustableModel:
    """The copy. `powers` has the variables that can be widened, each with the power of a width that it is.

    `units` has the unit of each term of the observed variables, in their shapes.
    """

    def __init__(
        self, base: Problem, powers: Mapping[str, int], units: Mapping[str, Array], options: Options
    ) -> None:
        self._base, self._powers, self._options = base, powers, options
        try:
            self._source = copied(base.source)
        except Exception as error:
            reraise_if_stop(error)
            raise TypeError(
                f"The model cannot be pickled, which is how a copy of it gets other priors ({error}). Keep "
                "open files, locks and the like out of its Ops."
            ) from error
        model = unwrap(self._source)
        with building_graphs():
            widths = [pytensor.shared(np.ones((), model[name].dtype)) for name in powers]
            for name, width in zip(powers, widths, strict=True):
                widen_in_place(model[name], width)
            left_out = pytensor.shared(np.array(_NO_UNIT))
            graphs.mask_observations(
                model, {model[name]: pt.neq(own, left_out) for name, own in units.items()}
            )
        self._holder = Holder(model, (), unnamed=[*widths, left_out])

    def data(self, variant: Variant) -> Data:
        """Return the values that make the copy a variant."""
        widths = [
            variant.width**power if name == variant.widened else 1 for name, power in self._powers.items()
        ]
        pairs = zip([*widths, variant.left_out], self._holder.containers, strict=True)
        return tuple(np.array(value, container.dtype) for value, container in pairs)

    def problem(self, variant: Variant) -> Problem:
        """Read a variant, as `compute_evidence` would. It holds until the next is asked for."""
        self._holder.load(self.data(variant))
        options: dict = dict(self._options)
        problem = prepare(self._source, None, random_seed=self._base.rng, **options)[0]
        # The fit only says what the names in a hypothesis mean.
        return replace(problem, idata=self._base.idata, budget=replace(self._base.budget, spent=Ledger()))

    def scorer(self, count: int) -> FilledScorer:
        """Return what hands so many variants to the batch integrator."""
        target = self._base.budget.target_mcse
        effort = BatchEffort(target or _BATCH_TARGET, _SPARE * Work.SPARE / count, bool(target), _STARTS)
        return FilledScorer(effort, self._options, set(), self._holder)

    def is_undefined(self, variant: Variant, at: Array) -> bool:
        """Tell whether a wider interval reaches values that the model does not allow. `at` is a draw."""
        model = self._holder.model
        if not has_moving_bounds(model[variant.widened]):
            return False
        (variable,) = (v for v in self._base.space.variables if v.name == variant.widened)
        ends = np.tile(at, (2, 1))
        ends[:, variable.indices] = [[-_NEAR_BOUND], [_NEAR_BOUND]]

        def is_allowed(own: Variant) -> Array:
            self._holder.load(self.data(own))
            return np.isfinite(Space(model).density(at[None], Budget(), gradient=False).logp(ends))

        return bool((is_allowed(Variant()) & ~is_allowed(variant)).any())
