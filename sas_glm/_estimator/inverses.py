"""The exact direction û⁽ᵏ⁾ = H⁽ᵏ⁾⁻¹x, applied to every x at once."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from .._base.arrays import Array, Sums
from .._base.errors import SASError
from .._base.rank import independent_columns, invert, null_vectors
from .._base.rows import Block, Sample
from .._base.threads import map_in_threads
from .inference import Exact

_STRANDED_ROWS = 10
"""The most rows that may have a column to themselves within one fold. A convention."""
_OFF_THE_SPAN = 1e-3
"""A row has such a column if it lies this far along a null vector. The columns are standardised,
so this is well above rounding and well below a real value."""


class ConfoundedFoldError(SASError):
    """A column varies only inside one fold, on too many rows to overlook."""

    def __init__(self, column: int) -> None:
        super().__init__(column)
        self.column = column


@dataclass(frozen=True)
class FoldSums:
    """What one fold gives to the correction.

    Attributes:
        hessian: H⁽ᵏ⁾, from the other folds.
        score, meat: The fold's sum of X·residual over N, and its variance.
        alone: Rows whose squares add up to n times the meat of a fit to n labels alone:
            for random labels and then, if they had unequal chances, for these.
        plain: The diagonal of the meat, before it was inflated or raised to any floor.
    """

    hessian: Array
    score: Array
    meat: Array
    alone: list[Array]
    plain: Array


def apply_inverses(sample: Sample, base: Array, folds: list[FoldSums]) -> tuple[Exact, Array]:
    """The inference, and the mean of the inverses."""

    def one_fold(fold: FoldSums) -> tuple[FoldSums, Array, Array, Array]:
        keep, inverse = informed_inverse(fold.hessian, known_regular=sample.precision is np.float32)
        rounded: Array = inverse.astype(sample.precision, copy=False)
        sandwich = rounded @ fold.meat.astype(rounded.dtype, copy=False) @ rounded
        return fold, keep, inverse, sandwich

    coef, with_mean, alone, nulls = base.copy(), np.zeros_like(base), [], []
    covariance, bread = np.zeros((2, len(base), len(base)))
    results = map_in_threads(one_fold, folds, worthwhile=len(base) > 100)
    for k, (fold, keep, inverse, sandwich) in enumerate(results):
        nulls.append(null_vectors(fold.hessian, keep))
        if nulls[-1].size:
            _check_stranded(sample, k, keep, nulls[-1])
        coef += inverse @ fold.score
        covariance += sandwich
        with_mean += inverse @ fold.meat[0]
        bread += inverse
        alone.append([rows @ inverse for rows in fold.alone])
    random, *reviewed = (rows.T @ rows for rows in map(np.concatenate, zip(*alone, strict=True)))
    covariance = (covariance + covariance.T) / 2
    exact = Exact(coef, covariance, random, np.hstack(nulls), with_mean, *reviewed)
    return exact, bread / len(folds)


def informed_inverse(hessian: Array, known_regular: bool) -> tuple[Array, Array]:
    """The columns that H⁽ᵏ⁾ informs, and its inverse, with zeros for the others."""
    keep = np.ones(len(hessian), dtype=bool) if known_regular else independent_columns(hessian)
    if keep.all():
        return keep, invert(hessian)
    inverse = np.zeros_like(hessian)
    inverse[np.ix_(keep, keep)] = invert(hessian[np.ix_(keep, keep)])
    return keep, inverse


def _check_stranded(sample: Sample, fold: int, keep: Array, null: Array) -> None:
    rows = sample.total(partial(_stranded_rows, null), "Checking the folds")[fold]
    if (rows > _STRANDED_ROWS).any():
        raise ConfoundedFoldError(int(np.flatnonzero(~keep)[np.argmax(rows > _STRANDED_ROWS)]))


def _stranded_rows(null: Array, block: Block) -> Sums:
    return {block.fold: (np.abs(block.x.times(null.T)) > _OFF_THE_SPAN).sum(axis=1)}
