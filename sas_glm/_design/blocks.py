"""The unlabeled rows as blocks for the estimator: kept, or encoded again on each pass."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np

from .._base.arrays import Array, Sums, add_up
from .._base.errors import SASError
from .._base.progress import Progress
from .._base.rows import Block
from .._base.threads import WIDE, Value, map_in_threads
from .._sources.reader import CleanRows, Reader
from .._sources.source import RawRows, Source, Task, chunk_rows
from .encoding import Encoding
from .folds import FoldRule
from .roles import Roles
from .scaling import Scaling

_JOINED_CHUNKS = 16
_WORTH_A_THREAD = 2_000_000
"""Cells in all the rows, below which starting threads costs more than they save."""


@dataclass(frozen=True)
class BlockMaker:
    """Turns a partition's rows into blocks. It is all that a worker needs.

    Attributes:
        starts: As in `Tally`.
        sparse: Which columns to keep sparse.
        origin: Until there is a `scaling`, blocks hold W − `origin`.
        scattered: The clusters that are labeled, or have rows in several places.
        carry: Gives a block's `carried` columns.
    """

    reader: Reader
    source: str
    encoding: Encoding
    n_covariates: int
    folds: FoldRule
    roles: Roles
    starts: list[int]
    sparse: Array
    origin: Array
    scattered: Array
    carry: Callable[[CleanRows], Array] | None = None
    scaling: Scaling | None = None

    def blocks(self, number: int, chunks: Iterator[RawRows]) -> Iterator[Block]:
        position, end = self.starts[number : number + 2]
        for raw in chunks:
            rows = self.reader.read(raw, self.source)
            if rows.size:
                yield from map(self.finish, self._split(rows, position))
            position += rows.size
        if position != end:
            raise SASError(
                "unlabeled_df changed between passes over it. It must give the same rows each time."
            )

    def finish(self, block: Block) -> Block:
        """Standardise a block of W − `origin`, in place where possible."""
        if (scaling := self.scaling) is None:
            return block
        w = block.w.standardize(scaling.center - self.origin, scaling.scale, scaling.keep)
        return replace(block, w=w, n_covariates=int(scaling.keep[: self.n_covariates].sum()))

    def total(
        self, function: Callable[[Block], Sums], number: int, chunks: Iterator[RawRows]
    ) -> Sums:
        large = self.starts[-1] * len(self.origin) > _WORTH_A_THREAD
        return add_up(map_in_threads(function, self.blocks(number, chunks), large))

    def _split(self, rows: CleanRows, start: int) -> Iterator[Block]:
        fold = self.folds.of_unlabeled(rows, start)
        order = np.argsort(fold, kind="stable")
        w = self.encoding.matrix(rows, order, self.sparse)
        w.dense[...] -= self.origin[~self.sparse]
        fields = self.roles.read(rows) | {
            "offset": self.encoding.offset(rows),
            "position": np.arange(start, start + rows.size),
            "carried": self.carry(rows) if self.carry else None,
        }
        if rows.cluster is not None:
            fields["straddles"] = np.isin(
                rows.cluster, np.r_[self.scattered, rows.cluster[[0, -1]]]
            )
        ordered = {name: values[order] for name, values in fields.items() if values is not None}
        whole = Block(w=w, n_covariates=self.n_covariates, fold=0, **ordered)
        ends = np.cumsum(np.bincount(fold, minlength=self.folds.count))
        for k, (low, high) in enumerate(pairwise([0, *ends])):
            if low < high:
                yield replace(whole[low:high], fold=k)


class UnlabeledRows:
    """The estimator's `Rows`. With `keep`, they are encoded once and their blocks kept."""

    def __init__(
        self, source: Source | None, maker: BlockMaker, keep: bool, progress: Progress
    ) -> None:
        self._source, self._maker, self._progress = source, maker, progress
        self._kept: list[Block] = []
        if source is not None and keep:
            self._kept = self._read(source, partial(_kept_blocks, maker), "Encoding")["blocks"]
            self._source = None

    def standardize(self, scaling: Scaling) -> None:
        self._maker = replace(self._maker, scaling=scaling)
        for i, block in enumerate(self._over_kept(self._maker.finish)):
            self._kept[i] = block

    def total(self, function: Callable[[Block], Sums], stage: str) -> Sums:
        if self._source is not None:
            return self._read(self._source, partial(self._maker.total, function), stage)
        sums: Sums = {}
        if self._kept:
            self._progress.start(stage)
        for block, part in zip(self._kept, self._over_kept(function), strict=True):
            add_up([part], into=sums)
            self._progress.advance(len(block))
        return sums

    def _over_kept(self, function: Callable[[Block], Value]) -> Iterator[Value]:
        large = self._maker.starts[-1] * len(self._maker.origin) > _WORTH_A_THREAD
        return map_in_threads(function, self._kept, large)

    def _read(self, source: Source, task: Task, stage: str) -> Sums:
        maker, columns = self._maker, self._maker.reader.columns
        self._progress.start(stage, reads=True)
        size = chunk_rows(max(len(columns), 2 * int(np.sum(~maker.sparse))))
        return source.total(task, columns, size, self._progress)


def _kept_blocks(maker: BlockMaker, number: int, chunks: Iterator[RawRows]) -> Sums:
    """Blocks, joined where that pays.

    A sparse block must be long to outweigh its p × p sums. And with one block for each
    fold, the rows of a cluster meet wherever they were in the source.
    """
    blocks = list(maker.blocks(number, chunks))
    settled = maker.folds.settled
    if settled is None and not maker.sparse.any():
        return {"blocks": blocks}
    joined, pieces = [], 1 if len(maker.origin) >= WIDE else 2  # Two share out more evenly.
    for k in range(maker.folds.count):
        fold = [block for block in blocks if block.fold == k]
        blocks = [block for block in blocks if block.fold != k]
        step = max(len(fold) if settled else min(-(-len(fold) // pieces), _JOINED_CHUNKS), 1)
        joined += [Block.join(fold[i : i + step]) for i in range(0, len(fold), step)]
    if settled is not None:
        joined = [replace(b, straddles=np.isin(np.asarray(b.cluster), settled[0])) for b in joined]
    return {"blocks": joined}
