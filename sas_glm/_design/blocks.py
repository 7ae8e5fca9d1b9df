"""The unlabeled rows as blocks for the estimator: kept, or encoded again each pass."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._errors import SASError
from .._numerics.rows import Array, Block, Sums, add_up
from .._progress import Progress
from .._sources.source import Memory, RawRows, Source
from .encoding import Encoding
from .folds import Folds, read_label_prob
from .scaling import Scaling
from .tally import Tally

_CHUNK_CELLS, _CHUNK_ROWS = 4_000_000, 32_768


def chunk_rows(width: int) -> int:
    """Rows in a chunk: few enough for the cache, and enough to outweigh p × p sums."""
    return max(min(_CHUNK_CELLS // width, _CHUNK_ROWS), 4 * width)


@dataclass(frozen=True)
class BlockMaker:
    """Turns a partition's chunks into blocks. It is all that a worker needs.

    Until there is a `scaling`, blocks hold W − `origin`.
    """

    encoding: Encoding
    n_covariates: int
    folds: Folds
    label_prob: str | None
    tally: Tally
    origin: Array
    scaling: Scaling | None = None

    def blocks(self, number: int, chunks: Iterator[RawRows]) -> Iterator[Block]:
        position, end = self.tally.offsets[number : number + 2]
        for chunk in chunks:
            table, _, _ = self.encoding.reader.read(chunk, self.tally.name)
            fold = self.folds.of_unlabeled(table, position)
            position += table.size
            order = np.argsort(fold, kind="stable")
            w, prob = self.encoding.matrix(table, order), read_label_prob(table, self.label_prob)
            w -= self.origin
            ends = np.cumsum(np.bincount(fold, minlength=self.folds.count))
            for k, rows in enumerate(map(slice, [0, *ends], ends)):
                if rows.start < rows.stop:
                    yield self.finish(
                        Block(
                            w[rows],
                            self.n_covariates,
                            k,
                            None if prob is None else prob[order[rows]],
                        )
                    )
        if position != end:
            raise SASError(
                "unlabeled_df changed between passes over it. It must give the same rows each time."
            )

    def finish(self, block: Block) -> Block:
        """Standardise a block of W − `origin`, in place where possible."""
        if self.scaling is None:
            return block
        scaling = replace(self.scaling, center=self.scaling.center - self.origin)
        kept = int(scaling.keep[: self.n_covariates].sum())
        return replace(block, w=scaling.select(scaling.standardize(block.w)), n_covariates=kept)

    def total(
        self, function: Callable[[Block], Sums], number: int, chunks: Iterator[RawRows]
    ) -> Sums:
        return add_up(map(function, self.blocks(number, chunks)))


class UnlabeledRows:
    """The estimator's `Rows`. A frame in memory is encoded once, and its blocks kept."""

    def __init__(self, source: Source | None, maker: BlockMaker, progress: Progress) -> None:
        self._source, self._maker, self._progress = source, maker, progress
        self._columns = list(maker.encoding.reader.types)
        self._chunk_rows = chunk_rows(maker.encoding.width)
        self._kept: list[Block] = []
        if isinstance(source, Memory):
            self._kept = self._run(source, _keep_blocks(maker), "Encoding")["blocks"]
            self._source = None

    def standardize(self, scaling: Scaling) -> None:
        self._maker = replace(self._maker, scaling=scaling)
        for i, block in enumerate(self._kept):
            self._kept[i] = self._maker.finish(block)

    def total(self, function: Callable[[Block], Sums], stage: str) -> Sums:
        if self._source is not None:
            return self._run(self._source, partial(self._maker.total, function), stage)
        sums: Sums = {}
        if self._kept:
            self._progress.start(stage)
        for block in self._kept:
            add_up([function(block)], into=sums)
            self._progress.advance(len(block.w))
        return sums

    def _run(
        self, source: Source, task: Callable[[int, Iterator[RawRows]], Sums], stage: str
    ) -> Sums:
        self._progress.start(stage)
        return source.total(task, self._columns, self._chunk_rows, self._progress)


def _keep_blocks(maker: BlockMaker) -> Callable[[int, Iterator[RawRows]], Sums]:
    return lambda number, chunks: {"blocks": list(maker.blocks(number, chunks))}
