"""The argument `given` of `sample_posterior`: some terms that are in or out, or one model."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from pymc_evidence._core.arguments import names
from pymc_evidence._core.arrays import Array
from pymc_evidence._core.terms import find_term
from pymc_evidence._warnings import EvidenceWarning, emit


class Condition(NamedTuple):
    """Whether each of some terms, by their numbers, is in. Or the name of one `model`."""

    terms: Mapping[int, bool]
    model: Hashable | None = None

    def holds(self, masks: Array) -> Array:
        """Mark the models that have and lack the right terms."""
        return (masks[:, list(self.terms)] == np.array(list(self.terms.values()), bool)).all(axis=1)


def read_given(given: Any, only: bool, terms: Sequence[str], models: Mapping[Hashable, Any]) -> Condition:
    """Check the arguments `given` and `only`."""
    if given is None:
        if only:
            raise ValueError("only=True needs `given`: the terms that the model is to have.")
        return Condition({})
    is_term = isinstance(given, str) and given in terms
    if isinstance(given, str) and not is_term:  # a model's terms may be written in any order
        alike = (
            name for name in models if set(str(name).split(" + ")) == set(map(str.strip, given.split("+")))
        )
        given = given if given in models else next(alike, given)
    if isinstance(given, Hashable) and given in models:
        if only or not is_term:
            return Condition({}, given)
        emit(
            [
                EvidenceWarning(
                    f"{given!r} names both a term and a model, and was read as the term. To say so, pass "
                    f"given=[{given!r}]. For the model that has no other term, pass given={given!r}, "
                    "only=True."
                )
            ]
        )
    if not terms:
        raise ValueError(f"`given` must name a model of the family, not {given!r}. Its terms are not known.")
    wanted = dict(given) if isinstance(given, Mapping) else dict.fromkeys(names("given", given), True)
    if not all(isinstance(value, bool | np.bool_) for value in wanted.values()):
        raise TypeError(f"A dict for `given` must say True or False of each term, not {given!r}.")
    found = {terms.index(find_term("given", term, terms)): bool(value) for term, value in wanted.items()}
    return Condition((dict.fromkeys(range(len(terms)), False) if only else {}) | found)
