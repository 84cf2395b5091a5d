"""What a statistician should know of a design: what cannot be modelled, and what may not be as meant."""

from collections.abc import Iterator, Sequence
from itertools import combinations
from math import prod

import numpy as np
import pandas as pd

from pymc_evidence._core.arrays import Array
from pymc_evidence._core.text import listed, quoted
from pymc_evidence.models.default.predictors import Covariate, Factor
from pymc_evidence.models.default.terms import ParsedFormula, Term

_FEW_VALUES = 7  # as many as a rating scale has. With no more, a column of numbers may be meant as a factor.
_COLLINEAR = 1e-7  # the share of a column's length that the others leave unexplained, as in R's lm
_NAMED_CELLS = 3
_WIDE_OFFSET = 15.0  # exposures seldom differ by a factor of millions


def require_no_factors(formula: ParsedFormula) -> None:
    """Refuse factors in a formula without an intercept, since contrasts cannot stand in for one."""
    if factors := [term.name for term in formula.common if not term.has_covariate]:
        raise ValueError(
            f"The formula has no intercept, so the effects of {quoted(factors)}, which sum to zero, could "
            "not fit the mean. Keep the intercept. Each level's mean is `mean(...)` in a hypothesis."
        )


def collinear_terms(terms: Sequence[Term], has_intercept: bool) -> Iterator[tuple[Term, list[str]]]:
    """Yield each term that has a column within the span of those before it, and the terms that span it."""
    if not terms:
        return
    design = np.column_stack([term.design() for term in terms])
    owners = np.repeat(np.arange(len(terms)), [term.width for term in terms])
    lengths = np.linalg.norm(design, axis=0)
    design = (design - design.mean(axis=0) * has_intercept) / np.where(lengths > 0, lengths, 1)
    # Gram-Schmidt on R of the QR decomposition, which has the columns' inner products and far fewer rows.
    columns, independent, reported = np.linalg.qr(design, mode="r"), list[int](), set[int]()
    basis = np.zeros((len(columns), 0))
    for place, column in enumerate(columns.T):
        residual = column - basis @ (basis.T @ column)
        residual -= basis @ (basis.T @ residual)
        if (length := np.linalg.norm(residual)) > _COLLINEAR:
            independent.append(place)
            basis = np.c_[basis, residual / length]
        elif owners[place] not in reported:
            reported.add(owners[place])
            weights = np.linalg.lstsq(columns[:, independent], column)[0]
            others = set(owners[independent][np.abs(weights) > np.sqrt(_COLLINEAR)]) - {owners[place]}
            yield terms[owners[place]], [terms[other].name for other in sorted(others)]


def require_full_rank(terms: Sequence[Term], formula: ParsedFormula) -> None:
    """Refuse terms whose joint prior covariance, the inverse of X'X, does not exist."""
    if (count := sum(term.width for term in terms)) + formula.has_intercept > len(formula.data):
        raise ValueError(
            f"The terms {quoted(term.name for term in terms)} have {count} columns, which is too many for "
            f"{len(formula.data)} rows: their g-prior is not defined. Drop some."
        )
    for term, others in collinear_terms(terms, formula.has_intercept):
        cause = " It has empty cells." if _empty_cells(term) else ""
        raise ValueError(
            f"{term.name!r} is collinear with "
            f"{quoted(others) if others else 'its own columns or the intercept'}, so their g-prior is not "
            f"defined.{cause} Drop one of these terms."
        )


def require_residuals(formula: ParsedFormula, response: Array) -> None:
    """Refuse a response that the common terms fit exactly. Its marginal likelihood would be infinite."""
    ones = np.ones((len(response), int(formula.has_intercept)))
    design = np.column_stack([ones, *(term.design() for term in formula.common)])
    target = response - (0 if formula.offset is None else formula.offset)
    target = target - target.mean() * formula.has_intercept
    weights, _, rank, _ = np.linalg.lstsq(design, target)
    if rank < len(target) and np.linalg.norm(target - design @ weights) <= _COLLINEAR * np.linalg.norm(
        target
    ):
        raise ValueError(
            f"The formula fits {formula.response.name!r} exactly, so there is no noise to model, and the "
            "marginal likelihood is infinite. Remove any term that the response was computed from."
        )


def design_notes(formula: ParsedFormula) -> Iterator[str]:
    """Say what may not be as the user meant it."""
    for predictor in dict.fromkeys(
        one for term in (*formula.common, *formula.by_group) for one in term.components
    ):
        if isinstance(predictor, Covariate):
            yield from _on_covariate(predictor, formula)
        elif isinstance(predictor, Factor):
            yield from _on_labels(predictor.name, predictor.labels)
            yield from _on_numbers_as_text(predictor, formula)
    for grouping in dict.fromkeys(term.grouping for term in formula.by_group if term.grouping):
        yield from _on_labels(grouping.name, grouping.labels)
    yield from _on_cells(formula)
    yield from _on_lower_terms(formula)
    yield from _on_slopes(formula)


def offset_notes(formula: ParsedFormula, link: str) -> Iterator[str]:
    """Say if an offset looks like an exposure whose log was not taken."""
    if link != "identity" and formula.offset is not None and (span := np.ptp(formula.offset)) > _WIDE_OFFSET:
        yield f"The offset spans {span:.3g} on the {link} scale. For an exposure, write offset(log(time))."


def _on_covariate(covariate: Covariate, formula: ParsedFormula) -> Iterator[str]:
    count, name = len(np.unique(covariate.values)), covariate.name
    if name in formula.data and 1 < count <= min(_FEW_VALUES, len(formula.data) // 2):
        yield (
            f"{name!r} is numeric, so it is a covariate with one slope, though it has only {count} values. "
            f"Write C({name}) to make it a factor."
        )


def _on_labels(name: str, labels: list[str]) -> Iterator[str]:
    text = pd.Series(labels)
    if len(alike := text[text.str.strip().str.casefold().duplicated(keep=False)]):
        yield f"The levels {quoted(alike)} of {name!r} differ only in case or spaces, and count as different."


def _on_numbers_as_text(factor: Factor, formula: ParsedFormula) -> Iterator[str]:
    is_text = factor.name in formula.data and pd.api.types.is_string_dtype(formula.data[factor.name].dtype)
    numbers = pd.to_numeric(pd.Series(factor.labels).str.replace(",", "."), errors="coerce").notna()
    if is_text and numbers.sum() > max(_FEW_VALUES, len(numbers) / 2):
        yield (
            f"{factor.name!r} is text, so it is a factor with {len(numbers)} levels, though they look like "
            "numbers. Convert it with `pd.to_numeric` to make it a covariate."
        )


def _empty_cells(term: Term) -> tuple[int, list[str]] | None:
    """Count the combinations of a term's levels that have no rows, and name the first few."""
    factors = [one for one in term.components if isinstance(one, Factor)]
    if len(factors) < 2:
        return None
    shape = [len(one.levels) for one in factors]
    empty = np.setdiff1d(np.arange(prod(shape)), np.ravel_multi_index([one.values for one in factors], shape))
    names = [
        "("
        + ", ".join(f"{one.name}={one.levels[code]}" for one, code in zip(factors, cell, strict=True))
        + ")"
        for cell in np.transpose(np.unravel_index(empty[:_NAMED_CELLS], shape))
    ]
    return (len(empty), names) if len(empty) else None


def _on_cells(formula: ParsedFormula) -> Iterator[str]:
    empty = {term: cells for term in formula.common if (cells := _empty_cells(term))}
    for term, (count, names) in empty.items():
        which = (
            f"the empty cell {names[0]}" if count == 1 else f"{count} empty cells, such as {listed(names)}"
        )
        yield f"{term.name!r} has {which}, so its effects and the main effects rest partly on the prior."
    for term, others in collinear_terms(formula.common, formula.has_intercept):
        if term not in empty:
            yield (
                f"{term.name!r} is collinear with {quoted(others)}, so only the prior tells their "
                "effects apart."
            )


def _on_lower_terms(formula: ParsedFormula) -> Iterator[str]:
    present = {frozenset(term.components) for term in formula.common}
    for term in (term for term in formula.common if len(term.components) > 1):
        lower = combinations(term.components, len(term.components) - 1)
        if lacking := [":".join(one.name for one in own) for own in lower if frozenset(own) not in present]:
            yield (
                f"{term.name!r} is the interaction alone. It does not take in the effects of "
                f"{quoted(lacking)}, as it would in Bambi or in R's lm. Add those terms unless you mean "
                "them to be zero."
            )


def _on_slopes(formula: ParsedFormula) -> Iterator[str]:
    with_intercept = {term.grouping for term in formula.by_group if not term.components}
    for term in (term for term in formula.by_group if term.components):
        assert term.grouping is not None
        groups = term.grouping.name
        if term.grouping not in with_intercept and formula.has_intercept:
            yield (
                f"Without (1|{groups}), the groups of {term.name!r} all have the same mean: their slopes "
                "turn about the mean of a covariate, and their effects of a factor sum to zero."
            )
        if (pd.DataFrame(term.design()).groupby(term.grouping.codes).nunique() == 1).all(axis=None):
            yield (
                f"The predictor of {term.name!r} does not vary within any {groups!r}, so it has no "
                "slope there. Remove that term."
            )
