"""The terms of a formula, where "a:b" is the interaction of "a" and "b", and its submodels."""

from collections.abc import Collection, Iterable, Sequence
from itertools import compress

import numpy as np

from pymc_evidence._arrays import Array

NO_TERMS = "(none)"


def submodel_name(terms: Iterable[str]) -> str:
    """Name the submodel that has these terms."""
    return " + ".join(terms) or NO_TERMS


def factors(term: str) -> frozenset[str]:
    """Return what a term multiplies. A colon inside brackets or quotes belongs to a name."""
    parts, depth, quoted = [""], 0, False
    for character in term:
        quoted ^= character in "`'\""
        depth += 0 if quoted else (character in "([{") - (character in ")]}")
        if character == ":" and not (depth or quoted):
            parts.append("")
        else:
            parts[-1] += character
    return frozenset(part.strip() for part in parts)


def lower_terms(terms: Sequence[str]) -> Array:
    """Mark, by (term, other), whether the other has to appear with the term."""
    parts = [factors(term) for term in terms]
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
