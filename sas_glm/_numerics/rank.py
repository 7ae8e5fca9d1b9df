"""Finding columns that earlier columns already explain."""

import numpy as np
from scipy import linalg

from .rows import Array

_TOLERANCE = 1e-11
"""A column is redundant if earlier ones leave this share of it unexplained."""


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


def square_root(gram: Array) -> Array:
    """R with RᵀR = `gram`, and only as many rows as its rank."""
    upper, pivots, rank, _ = linalg.lapack.dpstrf(gram, tol=1e-12 * gram.diagonal().max())
    return np.asfortranarray(np.triu(upper)[:rank, np.argsort(pivots)])
