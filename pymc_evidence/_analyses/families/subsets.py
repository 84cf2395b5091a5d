"""Submodels that have subsets of some terms, and their prior probabilities.

A submodel with k of p terms has prior probability pi^k (1 - pi)^(p - k) under a fixed inclusion probability
pi. With pi ~ Beta(a, b) it has the beta-binomial probability B(k + a, p - k + b) / B(a, b), which corrects
for multiplicity. With a probability pi_j for each term it has the product of pi_j or 1 - pi_j. A
`model_prior` multiplies any of these.

References
----------
Scott and Berger (2010). Bayes and empirical-Bayes multiplicity adjustment in the variable-selection problem.
    Annals of Statistics 38.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from itertools import compress
from numbers import Real

import numpy as np
import pandas as pd
from scipy import special

from pymc_evidence._core.arguments import names, one_of, positive_number, probability
from pymc_evidence._core.arrays import Array
from pymc_evidence._core.compat import bambi_recoded, bambi_terms, bambi_without
from pymc_evidence._core.terms import find_term, submodel_name
from pymc_evidence._core.types import BambiModel

Inclusion = float | str | tuple[float, float] | Mapping[str, float]
ModelPrior = Callable[[frozenset[str]], float]


def bambi_submodel(model: BambiModel, terms: list[str]) -> BambiModel:
    """Return a copy of a Bambi model that has only some of its terms."""
    return bambi_without(model, [term for term in bambi_terms(model) if term not in terms])


def require_one_coding(model: BambiModel, subsets: list[tuple[str, ...]]) -> None:
    """Refuse submodels in which the full model's coding of a factor would pin one of its levels at zero."""
    for subset in subsets:
        if recoded := bambi_recoded(model, subset):
            raise ValueError(
                f"In the submodel {submodel_name(subset)!r}, {recoded[0]!r} would lack its first level, for "
                "which a term that is left out stands in. Name that term in `keep`, or give the model an "
                "intercept and the lower terms of its interactions."
            )


def kept_terms(keep: str | Sequence[str] | None, terms: Sequence[str]) -> Array:
    """Mark the terms that `keep` names, in whatever order it writes their factors."""
    kept = [find_term("keep", term, terms) for term in names("keep", keep)]
    return np.array([term in kept for term in terms])


def inclusion_shapes(inclusion: Inclusion) -> float | tuple[float, float]:
    """Check `prior_inclusion`, and return it as a probability or as the shapes of that one's beta prior."""
    if isinstance(inclusion, str):
        one_of("prior_inclusion", inclusion, ["beta-binomial"])
        return 1.0, 1.0
    if isinstance(inclusion, tuple | list) and len(inclusion) == 2:
        first, second = (positive_number("prior_inclusion", shape) for shape in inclusion)
        return first, second
    if isinstance(inclusion, bool) or not isinstance(inclusion, Real) or not 0 < float(inclusion) < 1:
        raise ValueError(
            '`prior_inclusion` must lie between 0 and 1, or be "beta-binomial", a pair of positive '
            f"shapes or a dict by term, not {inclusion!r}."
        )
    return float(inclusion)


def log_prior_by_size(terms: int, inclusion: Inclusion, counts: Array | None) -> Array:
    """Return, but for a constant, the log prior of a submodel with each number of the free `terms`.

    `counts` has the number of submodels of each size, or is None if every subset is one.
    """
    sizes, prior = np.arange(terms + 1), inclusion_shapes(inclusion)
    if not isinstance(prior, tuple):
        return sizes * special.logit(prior)
    each = special.betaln(sizes + prior[0], terms - sizes + prior[1])
    # A size keeps its beta-binomial share, however few submodels have it.
    log_subsets = -special.betaln(sizes + 1, terms - sizes + 1)
    return each if counts is None else each + log_subsets - np.log(counts)


class SubmodelPrior:
    """The prior over the submodels of some terms, of which some are `kept` in all.

    `counts` gives the number of submodels with each number of free terms, or None if every subset is one.
    """

    def __init__(
        self,
        terms: Sequence[str],
        kept: Array,
        inclusion: Inclusion,
        model_prior: ModelPrior | None,
        counts: Callable[[], Array | None],
    ) -> None:
        if not (model_prior is None or callable(model_prior)):
            raise TypeError(
                "`model_prior` must be a function from a submodel's set of terms to its weight, not "
                f"{model_prior!r}."
            )
        self._terms, self._free, self.function = list(terms), ~kept, model_prior
        self._known: dict[bytes, float] = {}
        self._by_term = np.zeros(len(terms))
        if isinstance(inclusion, Mapping | pd.Series):
            for name, value in inclusion.items():
                if kept[place := self._terms.index(find_term("prior_inclusion", name, terms))]:
                    raise ValueError(
                        f"`prior_inclusion` names {name!r}, which `keep` holds in every submodel. Remove it "
                        "from one."
                    )
                remedy = "For a term that is always in, use `keep`; for one that never is, `model_prior`."
                self._by_term[place] = special.logit(probability(f"prior_inclusion[{name!r}]", value, remedy))
            inclusion = 0.5
        shapes = inclusion_shapes(inclusion)
        is_beta = isinstance(shapes, tuple)
        self._by_size = log_prior_by_size(int(self._free.sum()), shapes, counts() if is_beta else None)
        common = np.log(shapes[0] / shapes[1]) if isinstance(shapes, tuple) else special.logit(shapes)
        # Of each term, if no term needs another and there is no function.
        self.log_odds = self._by_term + common

    def log_weights(self, masks: Array) -> Array:
        """Return the log prior probabilities, but for a constant."""
        return (
            self._by_size[masks[:, self._free].sum(axis=1)] + masks @ self._by_term + self.of_function(masks)
        )

    def of_function(self, masks: Array) -> Array:
        """Return the logs of the weights that `model_prior` gives."""
        if self.function is None:
            return np.zeros(len(masks))
        keys = [row.tobytes() for row in np.packbits(masks, axis=1)]
        for key, mask in zip(keys, masks, strict=True):
            if key not in self._known:
                self._known[key] = self._log_weight(self.function, list(compress(self._terms, mask)))
        return np.array([self._known[key] for key in keys], float)

    @staticmethod
    def _log_weight(function: ModelPrior, terms: list[str]) -> float:
        weight = function(frozenset(terms))
        if not (isinstance(weight, Real | np.bool_) and 0 <= float(weight) < math.inf):
            raise ValueError(
                f"`model_prior` gave {weight!r} for the submodel {submodel_name(terms)!r}. It must give a "
                f"weight of zero or more{', and not its log' * isinstance(weight, Real)}."
            )
        return math.log(weight) if weight else -math.inf


def require_two(count: int) -> None:
    """Refuse a `model_prior` that leaves nothing to compare."""
    if count < 2:
        raise ValueError(
            f"`model_prior` gives a positive weight to {count} of the submodels, and a comparison needs "
            "two. It takes the set of a submodel's terms: check the names that it looks for."
        )
