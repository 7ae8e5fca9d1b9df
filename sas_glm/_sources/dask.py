"""Unlabeled rows in a Dask DataFrame."""

import copy
from typing import Any

import pandas as pd

from .._numerics.rows import Sums, add_up
from .._progress import Progress
from .columns import ColumnType, infer_type
from .source import Memory, Task, import_extra


class Dask:
    """A Dask DataFrame. Tasks run on the active client's workers, and only sums return."""

    _FAN_IN = 8

    def __init__(self, frame: Any, name: str) -> None:
        self.frame, self.name, self._dtypes = frame, name, frame.dtypes
        self.columns = [str(column) for column in frame.columns]
        self._labels = dict(zip(self.columns, frame.columns, strict=True))

    def category(self, column: str) -> ColumnType | None:
        label = self._labels[column]
        dtype = self._dtypes[label]
        if not isinstance(dtype, pd.CategoricalDtype):
            return None
        known = self.frame[label].cat.known
        return infer_type(pd.Categorical([], dtype=dtype)) if known else ColumnType("category")

    def total(self, task: Task, columns: list[str], chunk_rows: int, progress: Progress) -> Sums:
        delayed = import_extra("dask", "dask").delayed
        shared = delayed(task, traverse=False)
        partitions = self.frame[[self._labels[name] for name in columns]].to_delayed()
        parts = [
            delayed(_run_partition)(shared, number, partition, chunk_rows)
            for number, partition in enumerate(partitions)
        ]
        while len(parts) > 1:
            starts = range(0, len(parts), self._FAN_IN)
            parts = [delayed(_add_copies)(*parts[i : i + self._FAN_IN]) for i in starts]
        sums = _add_copies(parts[0].compute())
        progress.advance(progress.rows or 0)
        return sums


def _run_partition(task: Task, number: int, frame: pd.DataFrame, chunk_rows: int) -> Sums:
    partition = Memory(frame, "unlabeled_df")
    return task(number, partition.chunks(partition.columns, chunk_rows))


def _add_copies(*parts: Sums) -> Sums:
    """Add without touching the inputs, which Dask reuses when a worker dies."""
    return add_up(map(copy.deepcopy, parts))
