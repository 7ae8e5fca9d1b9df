"""Rows in a Dask DataFrame."""

import copy
import zlib
from typing import Any

import numpy as np
import pandas as pd

from .._base.arrays import Sums, add_up
from .._base.errors import SASError
from .._base.imports import import_extra
from .._base.progress import Progress
from .columns import ColumnType, infer_type, read_ids
from .memory import Memory
from .source import ReorderedError, Task


class Dask:
    """A Dask DataFrame. Tasks run on the active client's workers, and only sums return.

    It is never persisted here, since workers may spill what they hold to disk.

    A merge gives a partition's rows in another order each time. With `ordered`, that is
    checked, and the fit then starts again with each partition sorted by its content, and
    the rows of each `cluster` together.
    """

    _FAN_IN = 8

    def __init__(
        self, frame: Any, name: str, ordered: bool = False, cluster: str | None = None
    ) -> None:
        self.frame, self.name, self._dtypes = frame, name, frame.dtypes
        self.columns = [str(column) for column in frame.columns]
        self._labels = dict(zip(self.columns, frame.columns, strict=True))
        self._ordered, self._cluster, self._sorted = ordered, cluster, False
        self._marks: dict[tuple[str, ...], Any] = {}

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
        marks = sums.pop("marks")
        if self._ordered and self._marks.setdefault(tuple(columns), marks) != marks:
            if self._sorted:
                raise SASError(
                    f"{self.name} gave other rows on a later pass, or moved them between "
                    "partitions. It must give the same rows each time: persist() it, or write it "
                    "to Parquet."
                )
            self._sorted, self._marks = True, {}
            raise ReorderedError(self)
        progress.advance(progress.rows or 0)
        return sums

    def _compute(self, task: Task, columns: list[str], chunk_rows: int) -> Sums:
        delayed = import_extra("dask", "dask").delayed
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
