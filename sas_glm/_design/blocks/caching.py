"""What `cache=` means: how many of the encoded rows to keep between passes, and where."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from ..._base.arrays import Array, Sums, add_up
from ..._base.errors import SASError
from ..._base.progress import Progress
from ..._base.rows import Block
from ..._sources.dask import Dask
from ..._sources.memory import Memory
from ..._sources.source import LocalSource, chunk_rows
from ..._sources.workers import is_persisted, room_on_workers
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
from .dask_rows import DaskRows
from .local_rows import LocalRows
from .making import BlockMaker

_WHILE_COMPLETING = 2
"""The drawn charts' completions are always kept, and are held both as read and as encoded."""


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
