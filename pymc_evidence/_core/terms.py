"""The terms of a formula, where "a:b" is the interaction of "a" and "b", and its submodels."""

from collections.abc import Collection, Iterable, Sequence
from itertools import compress

import numpy as np

from pymc_evidence._core.arguments import one_of
from pymc_evidence._core.arrays import Array

NO_TERMS = "(none)"


def submodel_name(terms: Iterable[str]) -> str:
    """Name the submodel that has these terms."""
    return " + ".join(terms) or NO_TERMS


def _split(term: str) -> list[str]:
    """Cut a term at its colons, but not those in brackets, in quotes, or in a group term like `x|g:h`."""
    parts, depth, quoted = [""], 0, False
    for character in term:
        quoted ^= character in "`'\""
        depth += 0 if quoted else (character in "([{") - (character in ")]}")
        if character == "|" and not (depth or quoted):
            return [term]
        if character == ":" and not (depth or quoted):
            parts.append("")
        else:
            parts[-1] += character
    return [part.strip() for part in parts]


def factors(term: str) -> frozenset[str]:
    """Return what a term multiplies. A name such as "06:00", "chr1:4711" or "A:A" is no product."""
    parts = _split(term)
    is_product = len(set(parts)) == len(parts) and all(part and not part[0].isdigit() for part in parts)
    return frozenset(parts if is_product else [term])


def find_term(argument: str, term: str, terms: Sequence[str]) -> str:
    """Return the term that an argument names, in whatever order it writes the factors."""
    if term in terms:
        return term
    by_factors = {factors(known): known for known in terms}
    return by_factors.get(factors(str(term))) or one_of(argument, term, terms, "term")


def lower_terms(terms: Sequence[str], labels: bool = False) -> Array:
    """Mark, by (term, other), whether the other has to appear with the term.

    The `labels` of a variable's entries were not written as terms. One is an interaction only of other
    labels.
    """
    known = set(terms)
    parts = [
        own if not labels or own <= known else frozenset([term])
        for term, own in zip(terms, map(factors, terms), strict=True)
    ]
    return np.array([[other < own for other in parts] for own in parts], bool).reshape(len(parts), len(parts))


def closed_masks(lower: Array, kept: Array, most: int) -> Array | None:
    """Mark the terms of each subset that holds `kept`, and lower terms with theirs; None if over `most`."""
    masks = (kept | lower[kept].any(axis=0))[None]
    for term in np.argsort(lower.sum(axis=1), kind="stable"):
        grown = masks[masks[:, lower[term]].all(axis=1) & ~masks[:, term]]
        grown[:, term] = True
        if len(masks := np.r_[masks, grown]) > most:
            return None
    return masks


def hierarchies(terms: Sequence[str], keep: Collection[str], most: int) -> list[tuple[str, ...]] | None:
    """Return the same subsets by their terms' names, the smallest first."""
    masks = closed_masks(lower_terms(terms), np.array([term in keep for term in terms], bool), most)
    if masks is None:
        return None
    in_order = sorted(masks, key=lambda mask: (mask.sum(), np.flatnonzero(mask).tolist()))
    return [tuple(compress(terms, mask)) for mask in in_order]
