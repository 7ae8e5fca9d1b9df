"""Gram matrices: their rank, conditioning, inverse and root."""

import numpy as np
from scipy import linalg

from .arrays import Array

_TOLERANCE = 1e-11
"""A column is redundant if earlier ones leave this share of it unexplained."""
_WIDE, _UNEXPLAINED = 200, 0.1


def independent_columns(gram: Array) -> Array:
    """A mask of the columns to keep, preferring earlier ones as R's `glm` does."""
    floor = _TOLERANCE * gram.diagonal()
    try:
        if (np.linalg.cholesky(gram).diagonal() ** 2 > floor).all():
            return np.ones(len(gram), dtype=bool)
    except np.linalg.LinAlgError:
        pass
    lower = np.zeros_like(gram)
    for j in range(len(gram)):
        rest = gram[j:, j] - lower[j:, :j] @ lower[j, :j]
        if rest[0] > floor[j]:
            lower[j:, j] = rest / np.sqrt(rest[0])
    return lower.diagonal() > 0


def distinct_columns(correlation: Array) -> Array:
    """A mask of the columns that are no multiple of an earlier one."""
    twins = np.tril(np.abs(correlation) > 1 - _TOLERANCE, -1)
    return ~twins.any(axis=1) & (correlation.diagonal() > 0)


def null_vectors(gram: Array, keep: Array) -> Array:
    """For each column not kept, the z with zᵀx = 0 on every row; (columns, dropped)."""
    null = np.eye(len(gram))[:, ~keep]
    if null.size:
        null[keep] = -np.linalg.solve(gram[np.ix_(keep, keep)], gram[np.ix_(keep, ~keep)])
    return null


def invert(gram: Array) -> Array:
    """The inverse of a positive definite matrix, in a third of the general routine's time."""
    if len(gram) > 100:
        lower, failed = linalg.lapack.dpotrf(gram.T, lower=True)
        if not failed:
            half = linalg.lapack.dpotri(lower, lower=True, overwrite_c=True)[0]
            return half + np.tril(half, -1).T
    return np.linalg.inv(gram)


def choose_precision(by_fold: list[Array], rows: int) -> type:
    """The type in which to form weighted Gram matrices, given each fold's plain one.

    Single precision halves the main cost of a wide fit. It is used only if, in every
    training set, no column is close to a combination of earlier ones. Its rounding
    then moves results by under a thousandth of a standard error.
    """
    if not _WIDE <= len(by_fold[0]) <= rows / 10:
        return np.float64
    total = sum(by_fold[1:], by_fold[0])
    for gram in by_fold:
        lower, failed = linalg.lapack.spotrf((total - gram).astype(np.float32).T, overwrite_a=True)
        if failed or lower.diagonal().min() ** 2 < _UNEXPLAINED * lower[0, 0] ** 2:
            return np.float64
    return np.float32


def square_root(gram: Array) -> Array:
    """R with RᵀR = `gram`, and only as many rows as its rank."""
    upper, pivots, rank, _ = linalg.lapack.dpstrf(gram, tol=1e-12 * gram.diagonal().max())
    return np.asfortranarray(np.triu(upper)[:rank, np.argsort(pivots)])
