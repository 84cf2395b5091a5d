"""Pickle a job for another worker.

Models and lambdas need cloudpickle. A Bambi model also holds every variable of the code that made it, in
case its formula should name one, and only those that it does name are sent.
"""

import io
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from concurrent.futures import Executor
from typing import Any, TypeVar

import cloudpickle

from pymc_evidence._compat import bambi_formulas, formula_namespace
from pymc_evidence._parallel import array_work, keeping_warning_filters
from pymc_evidence._stopping import reraise_if_stop
from pymc_evidence.evaluation.rewriting import GRAPH_LOCK

Result = TypeVar("Result")


class _Pickler(cloudpickle.Pickler):
    def __init__(self, file: io.BytesIO, names: Collection[str]) -> None:
        super().__init__(file)
        self._names = names
        self.words: set[str] = set()  # of the formulas that it has met

    def reducer_override(self, item: Any) -> Any:
        self.words.update(word for formula in bambi_formulas(item) for word in re.findall(r"\w+", formula))
        if (namespace := formula_namespace(item)) is None:
            return super().reducer_override(item)
        return type(item), ([{name: namespace[name] for name in self._names if name in namespace}],)


def packed(job: Any) -> bytes:
    """Return the pickle. A first pass finds the formulas, if there are any."""
    first = _Pickler(file := io.BytesIO(), ())
    first.dump(job)
    if first.words:
        _Pickler(file := io.BytesIO(), sorted(first.words)).dump(job)
    return file.getvalue()


def built_apart(build: Callable[[], Any]) -> Any:
    """Return a copy of what a build returns, which builds on other threads cannot then set new data on."""
    built = build()
    try:
        return cloudpickle.loads(packed(built))
    except Exception as error:  # a model may be built on its worker just because it cannot be pickled
        reraise_if_stop(error)
        return built


def run_each(jobs: Sequence[Callable[[], Result]], executor: Executor | None) -> Iterator[Result]:
    """Yield the results of some jobs in order, from here or from an executor."""
    if executor is None:
        yield from (job() for job in jobs)
        return
    futures = []
    try:
        with keeping_warning_filters():
            for job in jobs:
                with GRAPH_LOCK:
                    payload = packed(job)
                futures.append(executor.submit(_run_packed, payload))
            yield from (future.result() for future in futures)
    finally:
        for future in futures:
            future.cancel()


def _run_packed(payload: bytes) -> Any:
    with GRAPH_LOCK:
        job = cloudpickle.loads(payload)
    with array_work(threads=False):
        return job()
