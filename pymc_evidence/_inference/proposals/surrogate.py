"""Gradients at the draws, from the log density's values there.

A polynomial is fitted to the values by least squares, and differentiated. Its terms are all those up to the
highest degree that the draws can afford, and then more by forward selection. The flows then take its
gradients as they would take true ones. They only shape a proposal, so an error in them costs precision, and
gives no bias.

References
----------
Blatman and Sudret (2011). Adaptive sparse polynomial chaos expansion based on least angle regression. Journal
    of Computational Physics 230.
"""

import math
from collections.abc import Collection
from itertools import combinations, combinations_with_replacement

import numpy as np
from scipy import linalg

from pymc_evidence._core.arrays import Array, has_moved
from pymc_evidence._inference.proposals.base import Training

Term = tuple[int, ...]  # the coordinates that it multiplies

_DEGREE = 4  # which a banana has
_DRAWS_PER_TERM = 2  # at least. Values have no noise, so few suffice.
_MAX_DRAWS, _MAX_TERMS, _MAX_CANDIDATES = 2000, 700, 5000  # that keep a fit to about a tenth of a second
_PER_ROUND, _ROUNDS = 40, 8  # of forward selection
_EXACT = 1e-8  # a variance of the residuals, which is only rounding


def with_fitted_gradient(training: Training, pairs: Collection[tuple[int, int]]) -> Training:
    """Give draws the surrogate's gradient. If the coordinates are many, only some `pairs` may interact."""
    if training.logp is None:
        return training
    centre, scale = training.x.mean(axis=0), training.x.std(axis=0) + 1e-300
    x, rows = (training.x - centre) / scale, np.flatnonzero(has_moved(training.x))
    rows = rows[:: 1 + len(rows) // _MAX_DRAWS]
    terms, coefficients = _fit(x[rows], training.logp[rows] - training.logp[rows].mean(), pairs)
    gradient = np.zeros(x.shape)
    for term, coefficient in zip(terms, coefficients, strict=True):
        for place, column in enumerate(term):
            gradient[:, column] += coefficient * x[:, term[:place] + term[place + 1 :]].prod(axis=1)
    return Training(training.x, gradient / scale)


def _columns(x: Array, terms: list[Term]) -> Array:
    padded = np.array([term + (-1,) * (_DEGREE - len(term)) for term in terms], int).reshape(-1, _DEGREE)
    table = np.r_[x.T, np.ones((1, len(x)))]
    product = table[padded[:, 0]]
    for factor in padded.T[1:]:
        product *= table[factor]
    return product.T


def _of_degree(dim: int, degree: int) -> list[Term]:
    return list(combinations_with_replacement(range(dim), degree))


def _terms(dim: int, most: int, pairs: Collection[tuple[int, int]]) -> tuple[list[Term], list[Term]]:
    """Return the terms that are always in, and the candidates."""
    full = max(degree for degree in range(_DEGREE + 1) if math.comb(dim + degree, degree) <= most)
    given = [term for degree in range(full + 1) for term in _of_degree(dim, degree)]
    powers = [(column,) * degree for degree in range(full + 1, _DEGREE + 1) for column in range(dim)]
    if math.comb(dim + _DEGREE, _DEGREE) <= _MAX_CANDIDATES:
        mixed = [term for degree in range(full + 1, _DEGREE + 1) for term in _of_degree(dim, degree)]
    else:
        exponents = [(a, b) for a in range(1, _DEGREE) for b in range(1, _DEGREE + 1 - a) if a + b > full]
        if len(exponents) * math.comb(dim, 2) <= _MAX_CANDIDATES:
            pairs = list(combinations(range(dim), 2))
        mixed = [(i,) * a + (j,) * b for i, j in sorted(pairs) for a, b in exponents]
    if len(given) + len(powers) <= most:
        return given + powers, [term for term in mixed if len(set(term)) > 1]
    return given, list(dict.fromkeys(powers + mixed))


def _fit(x: Array, values: Array, pairs: Collection[tuple[int, int]]) -> tuple[list[Term], Array]:
    """Select terms by their partial correlations with the values, and return them with their coefficients."""
    most = max(1, min(len(x) // _DRAWS_PER_TERM, _MAX_TERMS))
    terms, candidates = _terms(x.shape[1], most, pairs)
    basis, residual, others = np.linalg.qr(_columns(x, terms))[0], values, _columns(x, candidates)
    lengths = np.linalg.norm(others, axis=0)
    for _ in range(_ROUNDS):
        residual = residual - basis @ (basis.T @ residual)
        if not candidates or residual.var() < _EXACT:
            break
        others -= basis @ (basis.T @ others)
        squares = np.einsum("ij,ij->j", others, others)
        is_new = squares > _EXACT * lengths**2
        t_squared = is_new * (residual @ others) ** 2 / (squares + 1e-300) / np.mean(residual**2)
        t_squared *= 1 - len(terms) / len(x)
        best = np.argsort(-t_squared)[: min(_PER_ROUND, most - len(terms))]
        # The risk inflation criterion: more than chance would give the best candidate.
        if not len(best := best[t_squared[best] > 2 * np.log(len(candidates) + 1)]):
            break
        terms, basis = terms + [candidates[k] for k in best], np.linalg.qr(others[:, best])[0]
    return terms, linalg.lstsq(_columns(x, terms), values, lapack_driver="gelsy", check_finite=False)[0]
