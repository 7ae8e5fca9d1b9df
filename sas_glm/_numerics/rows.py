"""How the estimator reaches rows: apply a function to each block, add the results."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Sums = dict[Any, Any]
"""Values that support `+=`, under keys that need not occur in every block."""

_WIDE, _UNEXPLAINED = 200, 0.1


@dataclass(frozen=True)
class Block:
    """Rows of one fold.

    Attributes:
        w: W = (X, S), standardised, the intercept first; (rows, columns).
        n_covariates: How many leading columns are X, counting the intercept.
        fold: The rows' fold.
        label_prob: Each row's chance π of being labeled, or None if it is n/N.
    """

    w: Array
    n_covariates: int
    fold: int
    label_prob: Array | None = None

    @property
    def x(self) -> Array:
        return self.w[:, : self.n_covariates]


class Rows(Protocol):
    """The unlabeled rows, wherever they are kept."""

    def total(self, function: Callable[[Block], Sums], stage: str) -> Sums:
        """Make one pass over the blocks, and add up what `function` returns."""


@dataclass(frozen=True)
class Labeled:
    """The labeled rows, which always fit in memory. Fields are as in `Block`."""

    w: Array
    y: Array
    fold: Array
    label_prob: Array | None = None

    @property
    def weight(self) -> Array:
        """The imputation fit's weights: 1/π, or all one."""
        return np.ones(len(self.y)) if self.label_prob is None else 1 / self.label_prob

    def __getitem__(self, keep: Array) -> "Labeled":
        prob = None if self.label_prob is None else self.label_prob[keep]
        return Labeled(self.w[keep], self.y[keep], self.fold[keep], prob)

    def without(self, folds: tuple[int, ...]) -> "Labeled":
        return self[~np.isin(self.fold, folds)] if folds else self


@dataclass(frozen=True)
class Sample:
    """All N rows.

    Attributes:
        n_covariates: The number of columns of X, counting the intercept.
        penalized: Which columns of W the lassos shrink.
        gram: The sum of XXᵀ over each fold's unlabeled rows; (K, p + 1, p + 1).
    """

    labeled: Labeled
    unlabeled: Rows
    n_covariates: int
    penalized: Array
    gram: Array

    @property
    def n_folds(self) -> int:
        return len(self.gram)

    @property
    def fold_sizes(self) -> Array:
        """N_k, labeled and unlabeled rows together."""
        labeled = np.bincount(self.labeled.fold, minlength=self.n_folds)
        return labeled + np.rint(self.gram[:, 0, 0])

    @property
    def size(self) -> int:
        return int(self.fold_sizes.sum())

    @property
    def label_prob(self) -> Array:
        """π for each labeled row."""
        n, known = len(self.labeled.y), self.labeled.label_prob
        return np.full(n, n / self.size) if known is None else known

    @cached_property
    def labeled_blocks(self) -> list[Block]:
        folds = (self.labeled[self.labeled.fold == k] for k in range(self.n_folds))
        return [Block(f.w, self.n_covariates, k, f.label_prob) for k, f in enumerate(folds)]

    @cached_property
    def precision(self) -> type[np.floating[Any]]:
        """The type in which to form each block's weighted Gram matrices.

        Single precision halves the main cost of a wide fit. It is used only if, in every
        training set, no column is close to a combination of earlier ones. Its rounding
        then moves results by under a thousandth of a standard error.
        """
        if self.n_covariates < _WIDE or self.size < 10 * self.n_covariates:
            return np.float64
        total = self.gram.sum(axis=0)
        try:
            for gram in self.gram:
                pivots = np.linalg.cholesky(total - gram).diagonal()
                if pivots.min() ** 2 < _UNEXPLAINED * pivots[0] ** 2:
                    return np.float64
        except np.linalg.LinAlgError:
            return np.float64
        return np.float32

    def fold_gram(self, fold: int) -> Array:
        """The sum of XXᵀ over all of a fold's rows."""
        x = self.labeled_blocks[fold].x
        return self.gram[fold] + x.T @ x

    def total(self, function: Callable[[Block], Sums], stage: str) -> Sums:
        """As `Rows.total`, over labeled and unlabeled rows alike."""
        labeled = map(function, self.labeled_blocks)
        return add_up(labeled, into=self.unlabeled.total(function, stage))


def add_up(parts: Iterable[Sums], into: Sums | None = None) -> Sums:
    """Add sums key by key, in double precision, using up the parts and their values."""
    total = {} if into is None else into
    for part in parts:
        while part:
            key, value = part.popitem()
            if key in total:
                total[key] += value
            else:
                single = getattr(value, "dtype", None) == np.float32
                total[key] = value.astype(float) if single else value
    return total


def weighted_gram(x: Array, weight: Array) -> Array:
    """Σ weightᵢ xᵢxᵢᵀ, in the form that BLAS computes as a symmetric product."""
    scaled = x * np.sqrt(weight).astype(x.dtype, copy=False)[:, None]
    return scaled.T @ scaled
