"""Pickle work for another process, with what a fresh one lacks.

Models and lambdas need cloudpickle. Beyond that:

- the `logp` of a `CustomDist` is not in its class, but in a table of PyMC's that each process has its own of;
- PyTensor and JAX each have a global precision;
- a Bambi model holds every variable of the code that made it, in case its formula should name one, and only
  those that it does name are sent.
"""

import importlib
import io
import pickle
import re
import sys
from collections.abc import Callable, Collection
from typing import Any

import cloudpickle
import numpy as np
import pytensor
from pytensor.graph.op import Op

from pymc_evidence._core.arrays import Array
from pymc_evidence._core.compat import DISPATCHERS, bambi_formulas, formula_namespace
from pymc_evidence._model.evaluation.rewriting import GRAPH_LOCK

_SAME = {"rtol": 1e-7, "atol": 1e-4}  # log densities, as two processors may give them


class _Pickler(cloudpickle.Pickler):
    def __init__(self, file: io.BytesIO, names: Collection[str]) -> None:
        super().__init__(file)
        self._names = names
        self.words: set[str] = set()  # of the formulas that it has met
        self._methods: list[tuple[int, type, Any]] = []  # that are registered for the Ops that it has met

    def reducer_override(self, item: Any) -> Any:
        self.words.update(word for formula in bambi_formulas(item) for word in re.findall(r"\w+", formula))
        if isinstance(item, type) and issubclass(item, Op) and not _is_importable(item):
            tables = enumerate(function.registry for function in DISPATCHERS)
            self._methods += [(place, item, table[item]) for place, table in tables if item in table]
        if (namespace := formula_namespace(item)) is None:
            return super().reducer_override(item)
        return type(item), ([{name: namespace[name] for name in self._names if name in namespace}],)

    def dump_whole(self, work: Any) -> None:
        """Write the precisions, the work, and then lists of methods, which may hold more Ops."""
        jax = sys.modules.get("jax")
        self.dump((pytensor.config.floatX, bool(jax and jax.config.jax_enable_x64)))
        self.dump(work)
        while methods := self._methods:
            self._methods = []
            self.dump(methods)
        self.dump([])


def _is_importable(kind: type) -> bool:
    return (
        kind.__module__ != "__main__"
        and getattr(sys.modules.get(kind.__module__), kind.__name__, None) is kind
    )


def _pickled(work: Any, dump: Callable[[_Pickler, Any], None]) -> bytes:
    """Return a pickle. A first pass finds the formulas, if there are any."""
    with GRAPH_LOCK:
        dump(first := _Pickler(file := io.BytesIO(), ()), work)
        if first.words:
            dump(_Pickler(file := io.BytesIO(), sorted(first.words)), work)
    return file.getvalue()


def packed(work: Any) -> bytes:
    """Return the pickle for another process."""
    return _pickled(work, _Pickler.dump_whole)


def copied(model: Any) -> Any:
    """Return a copy of a PyMC or Bambi model for this process, which has the rest already."""
    return pickle.loads(_pickled(model, _Pickler.dump))


def unpacked(payload: bytes) -> Any:
    """Return the work, after giving this process the sender's precisions and methods."""
    reader = pickle.Unpickler(io.BytesIO(payload))
    with GRAPH_LOCK:
        pytensor.config.floatX, jax_is_double = reader.load()
        if jax_is_double or "jax" in sys.modules:
            importlib.import_module("jax").config.update("jax_enable_x64", jax_is_double)
        work = reader.load()
        while methods := reader.load():
            for place, kind, method in methods:
                if kind not in DISPATCHERS[place].registry:
                    DISPATCHERS[place].register(kind, method)
    return work


class OtherDensityError(ValueError):
    """A worker's log density is not the caller's."""


def require_same_density(expected: Array, found: Array) -> None:
    """On a worker, refuse to go on unless the log density at a few points is the sender's."""
    if not np.allclose(found, expected, equal_nan=True, **_SAME):
        raise OtherDensityError(
            f"On a worker of `executor` the log density is {np.ravel(found)[:3]}, and here it is "
            f"{np.ravel(expected)[:3]}. It depends on something that a fresh process lacks, such as a global "
            "that was set after import. Set that in the pool's initializer, or leave `executor` out."
        )
