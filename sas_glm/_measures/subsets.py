"""Gathering one score's sums for several subsets of the rows at once, such as each sex."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from .._base.arrays import Array, Sums
from .._base.matrix import Matrix
from .._base.rows import Block, Labeled, Sample
from .bins import ScoreBinner, ScoreSums


@dataclass(frozen=True)
class Scored:
    """A block's rows, with what their accuracy is measured from.

    Attributes:
        imputed: m, from an imputer that did not see the row's label.
        score, linear: The score and its link, both with any offset.
        by_model: If the score is from the fit without the row's fold, that from the whole fit.
    """

    imputed: Array
    score: Array
    linear: Array
    by_model: Array | None = None

    def by_subset(self, block: Block) -> Iterator[tuple[int, Block, "Scored"]]:
        """Subset 0 is all the rows, and the others are the block's subgroups."""
        bare = replace(block, w=Matrix(np.empty((len(block), 0))))  # The design is not needed.
        yield 0, bare, self
        for column in () if block.subgroups is None else block.subgroups.T:
            for number in np.flatnonzero(np.bincount(column + 1)[1:]).tolist():
                rows = column == number
                parts = (part[rows] for part in vars(self).values() if part is not None)
                yield number, bare[rows], Scored(*parts)


Scorer = Callable[[Block], Scored]


def labeled_subsets(sample: Sample) -> Iterator[Labeled]:
    """The labeled rows of each subset in turn."""
    yield sample.labeled
    for number in range(1, 1 + sample.n_subgroups):
        yield sample.labeled[np.equal(np.asarray(sample.labeled.subgroups), number).any(axis=1)]


def subset_sums(binners: list[ScoreBinner], block: Block, scored: Scored) -> Sums:
    """A block's share of the sums of each subset, whose binner is at its number."""
    sums: Sums = {}
    for number, rows, own in scored.by_subset(block):
        with np.errstate(invalid="ignore"):  # A given score of 0 or 1 has no finite link.
            found = binners[number].sums(rows, own.imputed, own.score, own.linear)
        if own.by_model is not None:
            edges = np.r_[binners[number].edges, 1]
            found["by model"] = np.histogram(own.by_model, edges, weights=rows.weight)[0]
        sums |= {("subset", number, name): value for name, value in found.items()}
    return sums


def finish_subsets(binners: list[ScoreBinner], sums: Sums) -> list[ScoreSums]:
    own: list[Sums] = [{} for _ in binners]
    for key, value in sums.items():
        if isinstance(key, tuple) and key[0] == "subset":
            own[key[1]][key[2]] = value
    return [binner.finish(found) for binner, found in zip(binners, own, strict=True)]
