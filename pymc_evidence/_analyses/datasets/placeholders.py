"""Make sure that no model is scored on placeholders, or on observations that a data set did not give."""

from collections.abc import Collection, Hashable, Iterable, Mapping

import numpy as np
import pymc as pm
from pytensor.graph.basic import equal_computations
from pytensor.graph.traversal import ancestors
from pytensor.scalar.basic import Cast
from pytensor.sparse import SparseTensorType
from pytensor.tensor import TensorVariable

from pymc_evidence._analyses.datasets.containers import Data, Holder, container_of
from pymc_evidence._analyses.datasets.derived import derived_containers
from pymc_evidence._core.text import quoted
from pymc_evidence._model.evaluation.reference import interpret
from pymc_evidence._model.observations.arrays import is_blank
from pymc_evidence._model.observations.likelihood import Likelihood
from pymc_evidence._model.reading.data import current_values
from pymc_evidence._model.reading.distributions import read_by_value


def sources_of(model: pm.Model, rv: TensorVariable) -> list[TensorVariable]:
    """Return the `pm.Data` that an observed value is, or is computed from."""
    read = read_by_value([model.rvs_to_values[rv]])
    return [data for data in model.data_vars if data in read]


def require_one_reading(models: Mapping[Hashable, pm.Model], given: Collection[str], simulated: bool) -> None:
    """Refuse values under the name of an observed variable that is computed from `pm.Data`, as log(y) is.

    They could be meant as y or as log(y). Values that the models `simulated` themselves are the latter, and
    serve if all the models compute theirs alike.
    """
    for label, model in models.items():
        for rv in (rv for rv in model.observed_RVs if rv.name in given):
            value, sources = model.rvs_to_values[rv], sources_of(model, rv)
            if not sources or container_of(value) is not None:
                continue
            alone = read_by_value([*model.basic_RVs, *model.potentials]).isdisjoint(sources)
            alike = all(_computes_alike(other, rv.name, value, sources) for other in models.values())
            if simulated and alone and alike:
                continue
            names = [data.name for data in sources]
            where = (
                f"Pass a `truth` that makes {quoted(names)}"
                if simulated
                else f"Give {quoted(names)} in each data set"
            )
            raise ValueError(
                f"The model {label!r} computes what {rv.name!r} observes from {quoted(names)}, so values for "
                f"{rv.name!r} could be meant before that step or after it. {where} instead, and let every "
                "model read its response from there."
            )


def _computes_alike(model: pm.Model, name: str, value: TensorVariable, sources: list[TensorVariable]) -> bool:
    if name not in model.named_vars or model[name] not in model.observed_RVs:
        return False
    theirs = sources_of(model, model[name])
    return len(theirs) == len(sources) and equal_computations(
        [model.rvs_to_values[model[name]]], [value], theirs, sources
    )


def paired_names(holder: Holder) -> list[set[str]]:
    """Return, for each term of the likelihood, the names of the data that it reads."""
    model, found = holder.model, []
    terms = [[model.rvs_to_values[rv], *rv.owner.inputs] for rv in model.observed_RVs]
    for graphs in (*terms, *([potential] for potential in model.potentials)):
        read = _read_given_parameters(model, graphs)
        read.update(*(ancestors([model.rvs_to_values[rv]]) for rv in model.observed_RVs if rv in read))
        containers = read.intersection(holder.containers)
        found.append({name for container in containers for name in holder.names_of(container)})
    return found


def _read_given_parameters(model: pm.Model, graphs: list[TensorVariable]) -> set[TensorVariable]:
    return read_by_value(graphs).intersection(ancestors(graphs, blockers=model.free_RVs))


class Requirements:
    """What each data set has to give one model. Making them refuses a model that no data set can serve."""

    def __init__(self, label: Hashable, holder: Holder, likelihood: Likelihood, check_data: bool) -> None:
        self._label, self._holder = label, holder
        model, filled = holder.model, holder.containers
        # Many zeros that stand for residuals cannot be told from a placeholder, so they have to be given too.
        observed = [*likelihood.observed, *(rv for rv in likelihood.dummies if _may_be_data(likelihood, rv))]
        values = [model.rvs_to_values[rv] for rv in observed]
        responses = [array for term in likelihood.undeclared_terms for array in term.arrays.responses]
        observations = read_by_value([*values, *responses])
        terms = [*(v for rv in model.observed_RVs for v in rv.owner.inputs), *likelihood.potentials]
        read = observations | _read_given_parameters(model, terms)
        blank = set(_blank(v for v in model.data_vars if v in read))
        pairs = zip(observed, values, strict=True)
        self._uncast = {rv.name: value.owner.inputs[0] for rv, value in pairs if _is_rounded(value)}

        # For each array, the names under which a data set can give it.
        derived = derived_containers(label, holder, likelihood, [v for v in filled if v in observations])
        self._needed = [holder.names_of(container) for container in derived]
        if not check_data:
            return
        unfilled = blank.difference(filled, read_by_value(values))
        self._require_filled([v.name for v in model.data_vars if v in unfilled])
        self._needed += [holder.names_of(v) for v in filled if v in observations or v in blank]
        for rv, value in zip(observed, values, strict=True):
            if left := [v.name for v in sources_of(model, rv) if v in blank and v not in filled]:
                self._needed.append(left)
            elif read_by_value([value]).isdisjoint(filled) and is_blank(current_values([value])[0]):
                self._needed.append([rv.name])

    def _require_filled(self, unfilled: list[str]) -> None:
        if unfilled:
            raise ValueError(
                f"The likelihood of the model {self._label!r} reads {quoted(unfilled)}, which are all 0 or "
                "all 1 and which no data set gives, so it would be evaluated on placeholders. Give them in "
                "each data set. If those values are meant, use a plain array in place of the `pm.Data`."
            )

    def lacking(self, dataset: Collection[str]) -> str | None:
        """Say what a data set does not give, if anything."""
        missing = [names[0] for names in self._needed if not any(name in dataset for name in names)]
        if not missing:
            return None
        return (
            f"This data set does not give {quoted(dict.fromkeys(missing))}, so the model {self._label!r} "
            "would be evaluated on the values that it was built with. Add them to the data set."
        )

    def rounded(self, data: Data) -> str | None:
        """Say which counts the model would compute from a data set and then round, if any."""
        for name, graph in self._uncast.items():
            (values,) = interpret(self._holder.containers, [graph], data)
            if not np.array_equal(values, np.round(values)):
                return f"The discrete variable {name!r} would observe fractions. Give whole numbers."
        return None


def _is_rounded(value: TensorVariable) -> bool:
    """Tell whether an observed value is computed in floating point, and then cast to whole numbers."""
    is_cast = value.owner and isinstance(getattr(value.owner.op, "scalar_op", None), Cast)
    return bool(is_cast) and not value.type.dtype.startswith("float") and container_of(value) is None


def _may_be_data(likelihood: Likelihood, dummy: TensorVariable) -> bool:
    (values,) = current_values([likelihood.values[dummy]])
    return values.size > 1 and not likelihood.is_custom(dummy)


def _blank(containers: Iterable[TensorVariable]) -> list[TensorVariable]:
    """Return the containers whose several values are all 0 or all 1. A single such value is often meant."""
    dense = [v for v in containers if not isinstance(v.type, SparseTensorType)]
    held = zip(dense, current_values(dense), strict=True)
    return [container for container, values in held if values.size > 1 and is_blank(values)]
