"""Sums of squares in which each cluster's rows are added up first."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from .arrays import Array
from .matrix import Matrix
from .rows import Block


@dataclass
class Squares:
    """Σ ssᵀ over the clusters' sums s, which can be gathered block by block.

    Attributes:
        settled: The part from clusters that lie within one block.
        pieces: For the other clusters, their hashes and their sums so far.
    """

    settled: Array
    pieces: list[tuple[Array, Array]]

    def __iadd__(self, other: "Squares") -> Self:
        self.settled += other.settled
        self.pieces += other.pieces
        return self

    def total(self) -> Array:
        if not self.pieces:
            return self.settled
        clusters, sums = map(np.concatenate, zip(*self.pieces, strict=True))
        group = np.unique(clusters, return_inverse=True)[1]
        whole = Matrix(sums).by_group(group, np.ones(len(group))).dense
        return self.settled + whole.T @ whole


def squares(block: Block, x: Matrix, values: Array) -> Squares:
    """A block's share of Σ ssᵀ, where s is a cluster's sum of valueᵢ·xᵢ."""
    if block.cluster is None or block.straddles is None:
        return Squares(x.gram(values**2), [])
    clusters, first, group = np.unique(block.cluster, return_index=True, return_inverse=True)
    sums, unsettled = x.by_group(group, values), block.straddles[first]
    pieces = [(clusters[unsettled], sums[unsettled].to_array())] if unsettled.any() else []
    return Squares(sums.gram(1.0 - unsettled), pieces)
