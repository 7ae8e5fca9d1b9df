"""Unlabeled rows that this process reads: the first are kept, and the rest streamed."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import chain

import numpy as np

from ..._base.arrays import Sums, add_up
from ..._base.progress import Progress
from ..._base.rows import Block
from ..._base.threads import map_in_threads, read_ahead
from ..._sources.source import LocalSource, RawRows, watched
from ..columns.scaling import Scaling
from ..study.folds import FoldRule
from .making import START, BlockMaker, Place, bytes_of, deal, join_by_fold


class LocalRows:
    """The estimator's `Rows`, for a frame in memory or Parquet. `source` may be None."""

    def __init__(self, source: LocalSource | None, maker: BlockMaker, progress: Progress) -> None:
        self._source, self._maker, self._progress = source, maker, progress
        self._kept: list[list[Block]] = []  # By batch.
        # Where the rows that are not kept begin, if there are any.
        self._rest: Place | None = None if source is None else START

    def keep(self, budget: float, row_bytes: float) -> None:
        """Encode the rows from the first on, for as long as their blocks fit in `budget`."""
        maker = self._maker
        if self._source is None or budget < row_bytes * min(maker.starts[-1], maker.chunk_rows):
            return
        self._progress.start("Encoding", reads=True)
        room = budget
        for blocks, end in maker.batches(0, self._chunks(START)):
            room -= bytes_of(blocks)
            if room < 0:
                return
            self._kept.append(blocks)
            self._rest = end
        self._rest = None
        if maker.folds.settled is not None and math.isinf(budget):
            # With one block for each fold, only a cluster of labeled_df has rows outside its block.
            blocks, self._kept = list(chain.from_iterable(self._kept)), []
            joined = [
                replace(block, straddles=np.isin(np.asarray(block.cluster), maker.scattered))
                for block in join_by_fold(blocks)
            ]
            self._kept = [joined]

    def standardize(self, scaling: Scaling) -> None:
        self._maker = maker = replace(self._maker, scaling=scaling)
        for batch in self._kept:
            for i, block in enumerate(map_in_threads(maker.finish, batch, maker.large)):
                batch[i] = block

    def deal(self, folds: FoldRule) -> None:
        self._maker = maker = replace(self._maker, folds=folds)
        self._kept = list(map_in_threads(partial(deal, folds=folds), self._kept, maker.large))

    def total(self, function: Callable[[Block], Sums], stage: str) -> Sums:
        maker, rest, kept = self._maker, self._rest, list(chain.from_iterable(self._kept))
        sums: Sums = {}
        if kept or rest is not None:
            self._progress.start(stage, reads=rest is not None)
        parts = map_in_threads(function, kept, maker.large)
        for block, part in zip(kept, parts, strict=True):
            add_up([part], into=sums)
            self._progress.advance(len(block) // maker.completions)
        if rest is not None:
            add_up([maker.total(function, 0, self._chunks(rest), rest)], into=sums)
        return sums

    def release(self) -> None:
        self._kept, self._source, self._rest = [], None, START

    def _chunks(self, place: Place) -> Iterator[RawRows]:
        assert self._source is not None, "The rows were released."
        maker = self._maker
        chunks = self._source.chunks(maker.reader.columns, maker.chunk_rows, place.stored)
        return watched(read_ahead(chunks, maker.large), self._progress)
