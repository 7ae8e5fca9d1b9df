"""Rows in a Dask DataFrame."""

import copy
import zlib
from typing import Any

import numpy as np
import pandas as pd

from .._errors import SASError
from .._imports import extra
from .._numerics.rows import Sums, add_up
from .._progress import Progress
from .columns import ColumnType, infer_type, read_ids
from .memory import Memory
from .source import Task


class Dask:
    """A Dask DataFrame. Tasks run on the active client's workers, and only sums return.

    It is never persisted here, since workers may spill what they hold to disk.

    A merge gives a partition's rows in another order each time. With `ordered`, that is
    checked. If the second pass shows it, partitions are sorted by their content from then
    on, with the rows of each `cluster` together. The first pass only counts, so it stands.
    """

    _FAN_IN = 8

    def __init__(
        self, frame: Any, name: str, ordered: bool = False, cluster: str | None = None
    ) -> None:
        self.frame, self.name, self._dtypes = frame, name, frame.dtypes
        self.columns = [str(column) for column in frame.columns]
        self._labels = dict(zip(self.columns, frame.columns, strict=True))
        self._ordered, self._cluster, self._sorted = ordered, cluster, False
        self._marks: list[Any] = []

    def category(self, column: str) -> ColumnType | None:
        label = self._labels[column]
        dtype = self._dtypes[label]
        if not isinstance(dtype, pd.CategoricalDtype):
            return None
        known = self.frame[label].cat.known
        return infer_type(pd.Categorical([], dtype=dtype)) if known else ColumnType("category")

    def is_whole(self, column: str) -> bool:
        return False

    def total(self, task: Task, columns: list[str], chunk_rows: int, progress: Progress) -> Sums:
        sums = self._compute(task, columns, chunk_rows)
        if self._ordered and len(self._marks) == 1 and sums["marks"] != self._marks[0]:
            self._sorted, self._marks = True, []
            sums = self._compute(task, columns, chunk_rows)
            self._marks.append(sums["marks"])
        self._marks.append(sums.pop("marks"))
        if self._ordered and self._marks[-1] != self._marks[0]:
            raise SASError(
                f"{self.name} gave other rows, or its rows in another order, on a later pass, and "
                "a row's fold depends on its position. Fix the order with .sort_values() on a "
                "unique key, or give each row a fold with folds=."
            )
        progress.advance(progress.rows or 0)
        return sums

    def _compute(self, task: Task, columns: list[str], chunk_rows: int) -> Sums:
        delayed = extra("dask", "dask").delayed
        shared = delayed(task, traverse=False)
        partitions = self.frame[[self._labels[name] for name in columns]].to_delayed()
        if self._sorted:
            partitions = [delayed(_by_content)(part, self._cluster) for part in partitions]
        parts = [
            delayed(_run_partition)(shared, number, partition, chunk_rows, self.name)
            for number, partition in enumerate(partitions)
        ]
        while len(parts) > 1:
            starts = range(0, len(parts), self._FAN_IN)
            parts = [delayed(_add_copies)(*parts[i : i + self._FAN_IN]) for i in starts]
        sums = _add_copies(parts[0].compute())
        return sums | {"marks": sorted(sums["marks"])}


def _by_content(frame: pd.DataFrame, cluster: str | None) -> pd.DataFrame:
    keys = [pd.util.hash_pandas_object(frame, index=False).to_numpy()]
    if cluster is not None:
        keys.append(read_ids(Memory(frame, "").raw([cluster]).columns[cluster])[0])
    return frame.iloc[np.lexsort(keys)]


def _run_partition(
    task: Task, number: int, frame: pd.DataFrame, chunk_rows: int, name: str
) -> Sums:
    """The task's sums, with a checksum of a spread of the partition's rows, in order."""
    partition = Memory(frame, name)
    spread = repr(frame.iloc[:: 1 + len(frame) // 64].to_numpy().tolist())
    marks = {"marks": [(number, zlib.crc32(spread.encode()))]}
    return task(number, partition.chunks(partition.columns, chunk_rows)) | marks


def _add_copies(*parts: Sums) -> Sums:
    """Add without touching the inputs, which Dask reuses when a worker dies."""
    return add_up(map(copy.deepcopy, parts))
