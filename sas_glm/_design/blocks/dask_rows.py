"""Unlabeled rows in Dask: the first partitions' blocks are kept, and the rest streamed."""

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

from ..._base.arrays import Sums, add_up
from ..._base.progress import Progress
from ..._base.rows import Block
from ..._sources.dask import Dask
from ..._sources.source import RawRows
from ..._sources.workers import Held
from ..columns.scaling import Scaling
from ..study.folds import FoldRule
from .making import BlockMaker, bytes_of, deal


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
