"""What a model's formula adds to its quantities: marginal means, and the meaning of a coefficient."""

from collections.abc import Callable, Mapping
from functools import cached_property

import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_evidence._analyses.hypotheses.language.means import Mean
from pymc_evidence._analyses.hypotheses.language.names import AxisLabels
from pymc_evidence._core.arrays import Array
from pymc_evidence._core.compat import bambi_variables, is_bambi
from pymc_evidence._core.text import listed
from pymc_evidence._core.types import ModelLike
from pymc_evidence._model.reading.formulas import CommonTerms, default_formula
from pymc_evidence._model.reading.margins import Margins, where_coefficient_holds


class LinearPredictor:
    """The common part of a formula's. `graphs` and `layout` give the model's quantities by name."""

    def __init__(
        self,
        source: ModelLike,
        common: CommonTerms,
        graphs: Mapping[str, TensorVariable],
        layout: Callable[[str], AxisLabels],
    ) -> None:
        self._common, self._graphs, self._layout = common, graphs, layout
        self._default = default_formula(source)
        self._intercept = bambi_variables(source).get("Intercept", "") if is_bambi(source) else "Intercept"
        self.columns = list((source if is_bambi(source) else common).data.columns)

    @cached_property
    def margins(self) -> Margins:
        """The weights of its marginal means."""
        return Margins(self._common)

    def weighted_sum(self, weights: Mapping[str, Array]) -> TensorVariable:
        """Return the sum of some terms' coefficients, each with weights along their last axis."""
        total = pt.zeros(())
        for name, own in weights.items():
            if not self._default and self._layout(name).places.size != own.shape[-1]:
                raise ValueError(
                    f"{name!r} has coefficients for each of several outcomes, so a level has no one mean. "
                    "State the differences for one outcome in `hypothesis_table`."
                )
            if own.any():
                total += pt.dot(
                    own, self._default.coefficients[name] if self._default else self._graphs[name].ravel()
                )
        return total

    def mean(self, mean: Mean) -> TensorVariable:
        """Return a marginal mean, on the scale of the link."""
        return self.weighted_sum(self.margins.weights_at(mean.cell, mean.covariates)) + self._graphs.get(
            self._intercept, 0.0
        )

    def notes_on(self, name: str) -> tuple[str, ...]:
        """Say where a variable's effect holds, if it is that of a term in an interaction."""
        if not (name in self._common.terms and (where := where_coefficient_holds(self._common, name))):
            return ()
        return (
            f"{name!r} takes part in an interaction, so this is its effect {listed(where)}. For another, "
            'compare marginal means, as in "mean(a=low, b=x) = mean(a=high, b=x)".',
        )
