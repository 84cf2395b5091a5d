"""A copy of a user's model that can hold any of the data sets, so that theirs keeps its own."""

from collections.abc import Collection, Hashable, Mapping, Sequence

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pymc.distributions.shape_utils import change_dist_size
from pytensor.compile.ops import ViewOp
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.traversal import ancestors, toposort
from pytensor.scalar.basic import Cast
from pytensor.tensor import TensorVariable

from pymc_evidence._analyses.datasets.values import checked
from pymc_evidence._core.arrays import Array
from pymc_evidence._core.compat import RV, is_model, xtensor_ops
from pymc_evidence._model.evaluation.rewriting import GRAPH_LOCK
from pymc_evidence._model.reading.data import current_values

Data = tuple[Array, ...]  # a value for each container


def copy_of(model: pm.Model, what: str) -> pm.Model:
    """Return a model that shares nothing with the user's, which `what` names."""
    if not is_model(model):
        raise TypeError(f"{what} must be a PyMC model, not {type(model).__name__}.")
    try:
        with GRAPH_LOCK:
            return cloudpickle.loads(cloudpickle.dumps(model))
    except Exception as error:
        raise TypeError(
            f"{what} cannot be pickled, which is how a copy of it gets other data ({error}). Keep open "
            "files, locks and the like out of its Ops."
        ) from error


def settable_names(model: pm.Model) -> list[str]:
    """Name what a data set can give a model."""
    return [variable.name for variable in (*model.data_vars, *model.observed_RVs)]


def container_of(value: TensorVariable) -> SharedVariable | None:
    """Return the shared variable that a value is, but for its type."""
    while value.owner and len(value.owner.inputs) == 1:
        op = value.owner.op
        if not (isinstance(getattr(op, "scalar_op", op), Cast | ViewOp) or hasattr(value.type, "dims")):
            return None
        value = value.owner.inputs[0]
    return value if isinstance(value, SharedVariable) else None


def shapes_of(data: Data) -> Hashable:
    """Return the shapes of a data set's arrays."""
    return tuple(value.shape for value in data)


def stacked(data: Sequence[Data] | Mapping[int, Data], rows: Array) -> list[Array]:
    """Return a table for each container, with a row for each of some data sets of the same shapes."""
    return [np.array(column) for column in zip(*(data[row] for row in rows), strict=True)]


def rebuilt(
    outputs: Sequence[TensorVariable], replacements: Mapping[TensorVariable, TensorVariable]
) -> dict[TensorVariable, TensorVariable]:
    """Return the new variable for each that depends on the replaced ones, whose static shapes may differ."""
    new = dict(replacements)
    for node in toposort(outputs, blockers=list(replacements)):
        if not new.keys().isdisjoint(node.inputs):
            made = node.clone_with_new_inputs([new.get(v, v) for v in node.inputs], strict=False)
            new.update(zip(node.outputs, made.outputs, strict=True))
    return new


def grouped(keys: Sequence[Hashable]) -> list[Array]:
    """Return the places of each distinct key."""
    groups: dict[Hashable, list[int]] = {}
    for row, key in enumerate(keys):
        groups.setdefault(key, []).append(row)
    return [np.array(rows) for rows in groups.values()]


class Holder:
    """A private copy of a model, with a container for each of some names and for each of their dimensions.

    An observed variable that took its size from a constant follows its container if it is to be `resized`.
    Any `unnamed` containers are in its graphs already.
    """

    def __init__(
        self,
        model: pm.Model,
        names: Collection[str],
        resized: Collection[str] = (),
        unnamed: Sequence[SharedVariable] = (),
    ) -> None:
        self.model, self._resized = model, resized
        self._named = {name: self._container(name) for name in settable_names(model) if name in names}
        self._dims = {name: model.named_vars_to_dims.get(name) or () for name in self._named}
        lengths = {dim: model.dim_lengths.get(dim) for dims in self._dims.values() for dim in dims}
        self._lengths = {dim: length for dim, length in lengths.items() if isinstance(length, SharedVariable)}
        self.containers = list(dict.fromkeys([*self._named.values(), *self._lengths.values(), *unnamed]))
        self._own = [np.asarray(container.get_value()) for container in self.containers]
        self._whole = {container: _whole_types(model, container) for container in self._named.values()}

    def _container(self, name: str) -> SharedVariable:
        model, variable = self.model, self.model[name]
        value = model.rvs_to_values[variable] if variable in model.observed_RVs else variable
        if (container := container_of(value)) is not None:
            return container
        if variable not in model.observed_RVs:
            raise ValueError(f"The data {name!r} are a constant of the model. Make them with `pm.Data`.")
        (present,) = current_values([value])
        new = container = pytensor.shared(np.array(present), name=name)
        if hasattr(value.type, "dims"):
            new = xtensor_ops().xtensor_from_tensor(container, dims=value.type.dims)
        elif name in self._resized:
            variable = _resize(model, variable, container.shape)
        model.rvs_to_values[variable], model.values_to_rvs[new] = new, variable
        model.values_to_rvs.pop(value, None)
        variable.tag.observations = new
        return container

    def read(self, dataset: Mapping[str, ArrayLike]) -> Data:
        """Check a data set. What it does not give keeps the model's own value."""
        values, lengths = dict[SharedVariable, Array](), dict[str, tuple[int, str]]()
        for name in (name for name in self._named if name in dataset):
            container = self._named[name]
            value = checked(name, dataset[name], container, self._whole[container])
            if values.setdefault(container, value) is not value and not np.array_equal(
                values[container], value
            ):
                raise ValueError(
                    f"{name!r} is given twice, as an observed variable and as its data. Give one."
                )
            for dim, length in zip(self._dims[name], value.shape, strict=False):
                if dim in self._lengths:
                    first, other = lengths.setdefault(dim, (length, name))
                    if first != length:
                        raise ValueError(
                            f"{name!r} has {length} values along {dim!r}, and {other!r} has {first}."
                        )
                    values[self._lengths[dim]] = np.array(length, self._lengths[dim].type.dtype)
        return tuple(
            values.get(container, own) for container, own in zip(self.containers, self._own, strict=True)
        )

    def load(self, data: Data) -> None:
        """Give the model some data."""
        values = dict(zip(self.containers, data, strict=True))
        for dim, length in self._lengths.items():
            if (new := int(values[length])) != length.get_value():
                self.model.set_dim(dim, new, coord_values=range(new))
        for container, value in values.items():
            container.set_value(value)

    def names_of(self, container: TensorVariable) -> list[str]:
        """Return the names under which data sets fill a container."""
        return [name for name, own in self._named.items() if own is container]

    def shapes(self, data: Data) -> str:
        """Say what shapes some data have."""
        values = dict(zip(self.containers, data, strict=True))
        return ", ".join(f"{name!r} {values[container].shape}" for name, container in self._named.items())


def _whole_types(model: pm.Model, container: TensorVariable) -> set[np.dtype]:
    """Return the types of whole numbers that a container has, or that the model casts it to."""
    graphs = [*model.basic_RVs, *model.potentials, *(model.rvs_to_values[rv] for rv in model.observed_RVs)]
    casts = [v for v in ancestors(graphs) if container_of(v) is container]
    return {np.dtype(v.type.dtype) for v in (container, *casts) if not v.type.dtype.startswith("float")}


def _resize(model: pm.Model, old: TensorVariable, shape: TensorVariable) -> TensorVariable:
    """Let an observed variable follow a shape, and rebuild what depends on it; unless a prior does."""
    if not old.ndim or old in ancestors(model.free_RVs):
        return old
    op, inputs = old.owner.op, old.owner.inputs
    size = tuple(shape)[: old.ndim - op.ndim_supp]
    if isinstance(op, RV.RandomWalk):
        resized = op.rv_op(*inputs[:2], steps=shape[len(size)] - 1, size=size)
    elif isinstance(op, RV.CustomSymbolic):  # PyMC's own way brings back the parameters of the user's model
        resized = op.make_node(pt.stack(size), *inputs[1:]).outputs[old.index]
    else:
        resized = change_dist_size(old, size)
    new = rebuilt(list(model.named_vars.values()), {old: resized})
    for name, variable in list(model.named_vars.items()):
        if variable in new:
            new[variable].name, model.named_vars[name] = name, new[variable]
    for group in "observed_RVs", "deterministics", "potentials":
        setattr(model, group, [new.get(variable, variable) for variable in getattr(model, group)])
    for rv in [rv for rv in model.rvs_to_values if rv in new]:
        model.rvs_to_transforms[new[rv]] = model.rvs_to_transforms.pop(rv)
        value = model.rvs_to_values[new[rv]] = model.rvs_to_values.pop(rv)
        model.values_to_rvs[value] = new[rv]
    return resized
