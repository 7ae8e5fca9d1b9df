"""The encoded unlabeled rows: the first are kept, as `cache=` allows, and the rest streamed."""

import copy
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain

import numpy as np

from ..._base.arrays import Array, Sums, add_up
from ..._base.errors import SASError
from ..._base.progress import Progress
from ..._base.rows import Block
from ..._base.threads import map_in_threads, read_ahead
from ..._sources.dask import Dask
from ..._sources.memory import Memory
from ..._sources.source import LocalSource, RawRows, chunk_rows, watched
from ..._sources.workers import Held, is_persisted, room_on_workers
from ..columns.scaling import Scaling
from ..limits import (
    KEEPING_SHARE,
    check_memory,
    free_memory,
    gathering_budget,
    keeping_budget,
    working_bytes,
)
from ..study.design import Design
from ..study.folds import FoldRule
from .making import START, BlockMaker, Place, bytes_of, deal, join_by_fold

_WHILE_COMPLETING = 2
"""The drawn charts' completions are always kept, and are held both as read and as encoded."""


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


class DaskRows:
    """The estimator's `Rows`, for a Dask frame.

    Functions go out to the workers, and sums come back. If a worker is lost, Dask makes its blocks
    again by the steps that made them: encoding, standardising and each dealing since.
    """

    def __init__(self, source: Dask, maker: BlockMaker, progress: Progress) -> None:
        self._source, self._maker, self._progress = source, maker, progress
        self._held = Held()

    def keep(self, budget: float, row_bytes: float) -> None:
        """Start to encode as many partitions as should fit in `budget`."""
        maker = self._maker
        count = sum(end * row_bytes <= budget for end in maker.starts[1:]) if budget else 0
        if count:
            self._progress.start("Encoding", reads=True)
            task = partial(_encode, maker)
            self._held.hold(self._source.plan(task, maker.reader.columns, maker.chunk_rows)[:count])
            self._held.wait()

    def standardize(self, scaling: Scaling) -> None:
        self._maker = replace(self._maker, scaling=scaling)
        self._held.update(partial(_standardize, self._maker))

    def deal(self, folds: FoldRule) -> None:
        self._maker = replace(self._maker, folds=folds)
        self._held.update(partial(_deal, folds))

    def total(self, function: Callable[[Block], Sums], stage: str) -> Sums:
        maker, columns, count = self._maker, self._maker.reader.columns, len(self._held)
        reads = count < len(maker.starts) - 1
        self._progress.start(stage, reads)
        groups = self._held.plan(partial(_total, function))
        if reads:
            task = partial(maker.total, function)
            groups.append(self._source.plan(task, columns, maker.chunk_rows)[count:])
        return self._source.gather(groups, columns, self._progress)

    def release(self) -> None:
        self._held.release()


@dataclass(frozen=True)
class _Blocks:
    """A partition's blocks, which can tell Dask their size."""

    batches: list[list[Block]]

    def __sizeof__(self) -> int:
        return sum(map(bytes_of, self.batches))


def _encode(maker: BlockMaker, number: int, chunks: Iterator[RawRows]) -> Sums:
    return {"kept": _Blocks([batch for batch, _ in maker.batches(number, chunks)])}


def _standardize(maker: BlockMaker, held: Sums) -> Sums:
    # `finish` works in place, and Dask may run a task again on the same input.
    copies = map(copy.deepcopy, held["kept"].batches)
    return {"kept": _Blocks([list(map(maker.finish, batch)) for batch in copies])}


def _deal(folds: FoldRule, held: Sums) -> Sums:
    # `deal` empties its list, which must likewise be a copy.
    return {"kept": _Blocks([deal(list(batch), folds) for batch in held["kept"].batches])}


def _total(function: Callable[[Block], Sums], held: Sums) -> Sums:
    return add_up(function(block) for batch in held["kept"].batches for block in batch)


@dataclass(frozen=True)
class UnlabeledRows:
    """The estimator's `Rows`: those of the source, and any unread charts."""

    parts: list[LocalRows | DaskRows]

    def standardize(self, scaling: Scaling) -> None:
        for part in self.parts:
            part.standardize(scaling)

    def deal(self, folds: FoldRule) -> None:
        """Put the rows in new folds, without reading again those that are kept."""
        for part in self.parts:
            part.deal(folds)

    def total(self, function: Callable[[Block], Sums], stage: str) -> Sums:
        return add_up(part.total(function, stage) for part in self.parts)

    def release(self) -> None:
        for part in self.parts:
            part.release()


def cache_budget(design: Design, row_bytes: float, completions: int) -> float:
    """The bytes of blocks to keep. It is infinite where all must be kept, whatever they take.

    `row_bytes` is for a row with all its `completions`.
    """
    source, width, total = design.inputs.unlabeled, design.w.shape[1], design.tallies[1].kept
    reserved = working_bytes(width, design.rows.size, design.folds.count)
    if completions > 1:
        reserved += _WHILE_COMPLETING * row_bytes * sum(rows.size for rows in design.drawn)
    if design.options.cache != "auto":
        budget = math.inf if design.options.cache else 0.0
    elif isinstance(source, Dask):
        budget = _dask_budget(source)
    else:
        budget = _local_budget(design, total * row_bytes, reserved)
    # A chunk is as long after its rows are completed as it would be with no completions.
    streamed = reserved + row_bytes * min(total, chunk_rows(width) / completions)
    all_here = math.isinf(budget) and not isinstance(source, Dask)
    needed = reserved + row_bytes * total if all_here else streamed
    check_memory(width, needed, streamed, completions)
    return budget


def _local_budget(design: Design, needed: float, reserved: float) -> float:
    budget = keeping_budget(reserved)
    if design.options.cluster is None:
        return budget
    # When all rows are kept, those of a cluster meet wherever they were in the source.
    if needed <= max(budget, gathering_budget()):
        return math.inf
    must_meet = isinstance(design.inputs.unlabeled, Memory) and _too_scattered(design)
    return math.inf if must_meet else budget


def _dask_budget(source: Dask) -> float:
    """Workers may spill rows to disk, which only a user who persisted them has accepted."""
    if not is_persisted(source.frame):
        return 0.0
    room = room_on_workers(source.frame, free_memory)
    return keeping_budget() if room is None else KEEPING_SHARE * room


def scattered_clusters(design: Design, budget: float) -> Array:
    """The clusters whose sums must be held to the end of each pass."""
    labeled, unlabeled = design.tallies
    on_dask = isinstance(design.inputs.unlabeled, Dask)
    if design.options.cluster is None or (math.isinf(budget) and not on_dask):
        return np.unique(labeled.runs)
    if _too_scattered(design):
        name = design.options.cluster
        raise SASError(
            f"The rows of each cluster of {name!r} must be adjacent in {unlabeled.source}, which "
            f"is too large to gather them in memory. Sort it first: .sort_values({name!r}) in "
            f"pandas or Dask, or ORDER BY {name} when writing the Parquet."
        )
    clusters, runs = np.unique(unlabeled.runs, return_counts=True)
    return np.union1d(clusters[runs > 1], labeled.runs)


def _too_scattered(design: Design) -> bool:
    runs = np.unique(design.tallies[1].runs, return_counts=True)[1]
    # Each run leaves three sums, which are then copied once.
    return bool(6 * 8 * design.covariates.width * runs[runs > 1].sum() > gathering_budget())


@contextmanager
def open_rows(
    design: Design, maker: BlockMaker, budget: float, row_bytes: float, progress: Progress
) -> Iterator[UnlabeledRows]:
    """The estimator's `Rows`. What they keep is released however the context ends."""
    source = design.inputs.unlabeled
    rows: LocalRows | DaskRows
    if isinstance(source, Dask):
        rows = DaskRows(source, maker, progress)
    else:
        assert source is None or isinstance(source, LocalSource)
        rows = LocalRows(source, maker, progress)
    try:
        rows.keep(budget, row_bytes)
        yield UnlabeledRows([rows, *_unread_rows(design, maker)])
    finally:
        rows.release()


def _unread_rows(design: Design, maker: BlockMaker) -> list[LocalRows]:
    if design.unread is None or design.inputs.unlabeled is None:
        return []
    maker = replace(maker, source=design.unread.source, starts=[0, design.unread.size])
    rows = LocalRows(design.inputs.unread, maker, Progress(False))
    rows.keep(math.inf, 0)
    return [rows]
