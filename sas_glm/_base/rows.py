"""How the estimator reaches rows: apply a function to each block, add the results."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Protocol, Self, TypeVar

import numpy as np

from .arrays import Array, Sums, add_up
from .matrix import Matrix
from .threads import map_in_threads

Folds = tuple[int, ...]
"""The folds that a fit leaves out: (), (k,) or (k, k′) with k < k′."""

_WORTH_A_THREAD = 100_000
"""Cells in a block, below which starting threads costs more than they save."""


@dataclass(frozen=True, kw_only=True)
class PerRow:
    """What each row has besides its predictors. Indexing picks rows from every field.

    Attributes:
        weight: The sampling weight. Its mean over all N rows is one.
        offset: The known part of every linear predictor.
        label_prob: The chance π of being labeled; n/N unless the user gave it.
        fpc: The finite population correction, where it is not 1 − π. In a fit to the labels
            alone, 1/π has been moved into the weight, and `label_prob` is one.
        cluster: A hash of the row's cluster, or None if rows are independent.
        subgroups: The row's subgroup in each column that makes any, from 1, or −1 for none.
        score: A score that is being evaluated, and its link; (rows, 2).
        time: For a model of the hazard, when follow-up ended, if the row has the outcome.
    """

    weight: Array
    offset: Array
    label_prob: Array
    fpc: Array | None = None
    cluster: Array | None = None
    subgroups: Array | None = None
    score: Array | None = None
    time: Array | None = None

    def __len__(self) -> int:
        return len(self.weight)

    def __getitem__(self, rows: Any) -> Self:
        return replace(self, **{name: values[rows] for name, values in self.arrays().items()})

    @property
    def unreviewed(self) -> Array:
        """The share of the rows like this one that were not reviewed."""
        return 1 - self.label_prob if self.fpc is None else self.fpc

    @property
    def label_se(self) -> Array:
        """The standard error that the row's label gives a total, for each unit of Y − m."""
        return self.weight / self.label_prob * np.sqrt(self.unreviewed)

    def arrays(self) -> dict[str, Any]:
        values = {name: getattr(self, name) for name in self.__dataclass_fields__}
        return {k: v for k, v in values.items() if isinstance(v, np.ndarray | Matrix)}


@dataclass(frozen=True, kw_only=True)
class Block(PerRow):
    """Rows of one fold.

    Attributes:
        w: W = (X, S), standardised.
        n_covariates: How many leading columns are X, counting the intercept.
        y: The outcome, or None if the rows lack it.
        position: An unlabeled row's place among the complete ones.
        straddles: Whether the row's cluster may have rows in other blocks too.
    """

    w: Matrix
    n_covariates: int
    fold: int
    y: Array | None = None
    position: Array | None = None
    straddles: Array | None = None

    @cached_property
    def x(self) -> Matrix:
        return self.w.leading(self.n_covariates)

    def linear(self, coefs: Array) -> Array:
        """The risk model's linear predictors; from (..., p + 1) to (..., rows)."""
        eta = self.x.times(coefs)
        eta += self.offset
        return eta

    def corrected(self, imputed: Array) -> Array:
        """Ỹ = m + R(Y − m)/π, which has the mean of Y whatever m is."""
        return imputed if self.y is None else imputed + (self.y - imputed) / self.label_prob

    @staticmethod
    def join(blocks: Sequence["Block"]) -> "Block":
        parts = {name: [getattr(block, name) for block in blocks] for name in blocks[0].arrays()}
        w = Matrix.stack(parts.pop("w"))
        joined: dict[str, Any] = {name: np.concatenate(values) for name, values in parts.items()}
        return replace(blocks[0], w=w, **joined)


@dataclass(frozen=True, kw_only=True)
class Labeled(PerRow):
    """The labeled rows, which always fit in memory. `w` is W, standardised."""

    w: Array
    y: Array
    fold: Array

    @cached_property
    def share(self) -> Array:
        """The share of the population that each row stands for."""
        inverse = self.weight / self.label_prob
        return inverse / inverse.sum()

    @cached_property
    def variances(self) -> tuple[float, float]:
        """Of Y among these rows, and in the population that they stand for."""
        if not np.ptp(self.y):  # Rounding in the mean would give a constant some variance.
            return 0.0, 0.0
        return float(self.y.var()), float(self.share @ (self.y - self.share @ self.y) ** 2)

    @cached_property
    def variance_beyond_offset(self) -> float:
        return float(np.var(self.y - self.offset))

    def without(self, folds: Folds) -> "Labeled":
        if not folds:
            return self
        return self[np.flatnonzero(np.not_equal.outer(folds, self.fold).all(axis=0))]

    def block(self, n_covariates: int) -> Block:
        """These rows, which count as being of the first one's fold."""
        arrays: dict[str, Any] = self.arrays() | {"w": Matrix(self.w), "fold": int(self.fold[0])}
        return Block(**arrays, n_covariates=n_covariates, straddles=np.ones(len(self), bool))

    @property
    def count_error(self) -> Array:
        """Each row's part in the standard error of a Horvitz–Thompson count; (rows, 1)."""
        stands_for = 1 / self.label_prob
        return np.sqrt(stands_for * (stands_for - 1))[:, None]

    def by_cluster(self, values: Array) -> Array:
        """The sums of (rows, columns) values within clusters."""
        if self.cluster is None:
            return values
        group = np.unique(self.cluster, return_inverse=True)[1]
        return Matrix(values).by_group(group, np.ones(len(self))).dense


class Rows(Protocol):
    """The unlabeled rows, wherever they are kept."""

    def total(self, function: Callable[[Block], Sums], stage: str) -> Sums:
        """Make one pass over the blocks, and add up what `function` returns."""


@dataclass(frozen=True)
class HeldRows:
    """`Rows` that are a list of blocks."""

    blocks: list[Block]

    def total(self, function: Callable[[Block], Sums], stage: str = "") -> Sums:
        large = any(len(block) * block.w.width > _WORTH_A_THREAD for block in self.blocks)
        return add_up(map_in_threads(function, self.blocks, large))


@dataclass(frozen=True)
class AlteredRows:
    """`Rows` whose blocks go through `alter` on their way to each function."""

    rows: Rows
    alter: Callable[[Block], Block]

    def total(self, function: Callable[[Block], Sums], stage: str) -> Sums:
        return self.rows.total(partial(_after, self.alter, function), stage)


def _after(
    alter: Callable[[Block], Block], function: Callable[[Block], Sums], block: Block
) -> Sums:
    return function(alter(block))


@dataclass(frozen=True)
class Sample:
    """All N rows. Sums over rows are weighted.

    Attributes:
        n_covariates: The number of columns of X, counting the intercept.
        is_shrunk: Which columns of W the lassos shrink.
        gram: The sum of XXᵀ over the unlabeled rows.
        unlabeled_sizes: The number of unlabeled rows in each fold.
        precision: The type in which to form each block's Gram matrices.
        thinned: If the rows are very many, a part of them, to find starting points on.
        n_subgroups: How many the rows' `subgroups` number.
        n_completions: With reviewed covariates, a block has each unlabeled row so many times in a
            run, whose weights add up to the row's.
        completed: The `labeled_blocks`, completed in the same way.
    """

    labeled: Labeled
    unlabeled: Rows
    n_covariates: int
    is_shrunk: Array
    gram: Array
    unlabeled_sizes: Array
    precision: type = np.float64
    thinned: "Sample | None" = None
    n_subgroups: int = 0
    n_completions: int = 1
    completed: list[Block] | None = None

    @property
    def outcome_known(self) -> bool:
        """Whether the unlabeled rows have the outcome, and lack only some covariates."""
        return self.completed is not None and self.completed[0].y is not None

    @property
    def n_folds(self) -> int:
        return len(self.unlabeled_sizes)

    @cached_property
    def fold_sizes(self) -> Array:
        """N_k, labeled and unlabeled rows together."""
        labeled = np.bincount(self.labeled.fold, self.labeled.weight, self.n_folds)
        return labeled + self.unlabeled_sizes

    @property
    def size(self) -> float:
        return float(self.fold_sizes.sum())

    @cached_property
    def labeled_blocks(self) -> list[Block]:
        folds = (self.labeled[self.labeled.fold == k] for k in np.unique(self.labeled.fold))
        return [rows.block(self.n_covariates) for rows in folds]

    @cached_property
    def as_if_unlabeled(self) -> list[Block]:
        """The `labeled_blocks`, as they would be if their charts had not been read."""
        return self.completed or [replace(block, y=None) for block in self.labeled_blocks]

    def in_order(self, by_block: Sequence[Array]) -> Array:
        """Values for each of the `labeled_blocks`, in the order of the labeled rows."""
        return np.concatenate(by_block)[np.argsort(self.labeled.fold, kind="stable").argsort()]

    def total(self, function: Callable[[Block], Sums], stage: str) -> Sums:
        """As `Rows.total`, over labeled and unlabeled rows alike."""
        labeled = map(function, self.labeled_blocks)
        return add_up(labeled, into=self.unlabeled.total(function, stage))

    def labels_alone(self) -> "Sample":
        """The labeled rows' X, with each row weighted by the number that it stands for."""
        labeled, p, ones = self.labeled, self.n_covariates, np.ones(len(self.labeled))
        rows = replace(
            labeled, w=labeled.w[:, :p], weight=labeled.share * len(ones), label_prob=ones
        )
        sizes = np.zeros(self.n_folds)
        alone = Sample(rows, HeldRows([]), p, self.is_shrunk[:p], np.zeros((p, p)), sizes)
        return replace(alone, n_subgroups=self.n_subgroups)

    def without_offset(self) -> "Sample":
        return replace(
            self,
            labeled=_without_offset(self.labeled),
            unlabeled=AlteredRows(self.unlabeled, _without_offset),
            thinned=self.thinned and self.thinned.without_offset(),
        )


_SomeRows = TypeVar("_SomeRows", bound=PerRow)


def _without_offset(rows: _SomeRows) -> _SomeRows:
    return replace(rows, offset=np.zeros(len(rows)))
