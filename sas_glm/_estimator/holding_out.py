"""A training sample that has seen nothing of some patients."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._base.arrays import Array, Sums
from .._base.rows import Block, Rows, Sample


def hold_out(sample: Sample, test: Array, partly_labeled: bool) -> Sample:
    """The sample without the labeled rows marked, or the unlabeled rows of their clusters.

    `partly_labeled` says whether there can be any such unlabeled rows.
    """
    thinned = sample.thinned and hold_out(sample.thinned, test, partly_labeled)
    training = replace(sample, labeled=sample.labeled[~test], thinned=thinned)
    if sample.labeled.cluster is None or not partly_labeled:
        return training
    clusters = np.unique(sample.labeled.cluster[test])
    theirs = sample.unlabeled.total(partial(_their_sums, clusters), "Holding out")
    sizes = np.array([theirs.get(k, 0) for k in range(sample.n_folds)])
    return replace(
        training,
        unlabeled=_WithoutClusters(sample.unlabeled, clusters),
        gram=sample.gram - theirs.get("gram", 0),
        unlabeled_sizes=sample.unlabeled_sizes - sizes,
    )


@dataclass(frozen=True)
class _WithoutClusters:
    """`Rows` in which some clusters have no weight, which spares copying the blocks."""

    rows: Rows
    clusters: Array

    def total(self, function: Callable[[Block], Sums], stage: str) -> Sums:
        return self.rows.total(partial(_unweighted, self.clusters, function), stage)


def _unweighted(clusters: Array, function: Callable[[Block], Sums], block: Block) -> Sums:
    others = ~np.isin(np.asarray(block.cluster), clusters)
    return function(replace(block, weight=block.weight * others))


def _their_sums(clusters: Array, block: Block) -> Sums:
    theirs = block[np.flatnonzero(np.isin(np.asarray(block.cluster), clusters))]
    if not len(theirs):
        return {}
    return {block.fold: theirs.weight.sum(), "gram": theirs.x.gram(theirs.weight)}
