"""A training sample that has seen nothing of some patients."""

from dataclasses import replace
from functools import partial

import numpy as np

from .._base.arrays import Array, Sums
from .._base.rows import AlteredRows, Block, Sample


def hold_out(sample: Sample, test: Array, y: Array, partly_labeled: bool) -> Sample:
    """The sample without the labeled rows marked, or the unlabeled rows of their clusters.

    `y` is the outcome of the labeled rows that stay, as a pseudo-value depends on the others.
    `partly_labeled` says whether there can be any such unlabeled rows.
    """
    thinned = sample.thinned and hold_out(sample.thinned, test, y, partly_labeled)
    training = replace(sample, labeled=replace(sample.labeled[~test], y=y), thinned=thinned)
    if sample.labeled.cluster is None or not partly_labeled:
        return training
    clusters = np.unique(sample.labeled.cluster[test])
    theirs = sample.unlabeled.total(partial(_their_sums, clusters), "Holding out")
    sizes = np.array([theirs.get(k, 0) for k in range(sample.n_folds)])
    return replace(
        training,
        unlabeled=AlteredRows(sample.unlabeled, partial(_unweighted, clusters)),
        gram=sample.gram - theirs.get("gram", 0),
        unlabeled_sizes=sample.unlabeled_sizes - sizes,
    )


def _unweighted(clusters: Array, block: Block) -> Block:
    """Taking the rows' weight away spares copying the block."""
    return replace(block, weight=block.weight * ~np.isin(np.asarray(block.cluster), clusters))


def _their_sums(clusters: Array, block: Block) -> Sums:
    theirs = block[np.flatnonzero(np.isin(np.asarray(block.cluster), clusters))]
    if not len(theirs):
        return {}
    return {block.fold: theirs.weight.sum(), "gram": theirs.x.gram(theirs.weight)}
