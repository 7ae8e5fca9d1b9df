"""Rows in a Dask DataFrame."""

import copy
import zlib
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._base.arrays import Sums, add_up
from .._base.errors import SASError
from .._base.imports import import_extra
from .._base.progress import Progress
from .allocator import reusing_memory
from .columns import ColumnType, infer_type, read_ids
from .memory import Memory
from .parquet import Parquet
from .parquet_files import ParquetFile
from .source import ReorderedError, Task

Delayed = Any
"""A `dask.delayed` value. Dask is an extra, so its types are not imported."""

_FAN_IN = 8
_PLAIN = {
    "filters": None,
    "categories": None,
    "index": None,
    "engine": "pyarrow",
    "kwargs": {"dtype_backend": None},
    "_partitions": None,
}
"""The arguments with which Dask's reader gives just what the files hold."""


@dataclass(frozen=True)
class Part:
    """What a task gave on some partitions.

    `marks` has each one's number, with a checksum of a spread of its rows, in order.
    """

    sums: Sums
    marks: list[tuple[int, int]]

    def __sizeof__(self) -> int:
        """Dask goes by this to choose what to move between workers, and what to spill."""
        return int(import_extra("dask.sizeof", "dask").sizeof(list(self.sums.values())))


class Dask:
    """A Dask DataFrame. Tasks run on the active client's workers, and only sums return.

    The frame is never persisted here, since workers may spill what they hold to disk.

    A merge gives a partition's rows in another order each time. With `ordered`, that is
    checked, and the fit then starts again with each partition sorted by its content, and
    the rows of each `cluster` together.
    """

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
        return self.gather([self.plan(task, columns, chunk_rows)], columns, progress)

    def plan(self, task: Task, columns: list[str], chunk_rows: int) -> list[Delayed]:
        """Each partition's `Part`, not yet computed."""
        shared = delayed(task)
        partitions = self.frame[[self._labels[name] for name in columns]].to_delayed()
        if self._sorted:
            partitions = [delayed(_by_content)(part, self._cluster) for part in partitions]
        return [
            delayed(_run_partition)(shared, number, partition, chunk_rows, self.name)
            for number, partition in enumerate(partitions)
        ]

    def gather(self, groups: list[list[Delayed]], columns: list[str], progress: Progress) -> Sums:
        """Add up every partition's `Part`, first within the groups, and check the rows' order."""
        whole = _add_copies(_tree([_tree(group) for group in groups if group]).compute())
        marks = sorted(whole.marks)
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
        return whole.sums


def delayed(value: Any) -> Delayed:
    """A function or a value for Dask's graph. Dask need not search it for collections."""
    return import_extra("dask", "dask").delayed(value, traverse=False)


def _tree(parts: list[Delayed]) -> Delayed:
    while len(parts) > 1:
        starts = range(0, len(parts), _FAN_IN)
        parts = [delayed(_add_copies)(*parts[i : i + _FAN_IN]) for i in starts]
    return parts[0]


def _by_content(frame: pd.DataFrame, cluster: str | None) -> pd.DataFrame:
    keys = [pd.util.hash_pandas_object(frame, index=False).to_numpy()]
    if cluster is not None:
        keys.append(read_ids(Memory(frame, "").raw([cluster]).columns[cluster])[0])
    return frame.iloc[np.lexsort(keys)]


@reusing_memory()
def _run_partition(
    task: Task, number: int, frame: pd.DataFrame, chunk_rows: int, name: str
) -> Part:
    partition = Memory(frame, name)
    spread = repr(frame.iloc[:: 1 + len(frame) // 64].to_numpy().tolist())
    sums = task(number, partition.chunks(partition.columns, chunk_rows))
    return Part(sums, [(number, zlib.crc32(spread.encode()))])


@reusing_memory()
def _add_copies(*parts: Part) -> Part:
    """Add without touching the inputs, which Dask reuses when a worker dies."""
    total: Sums = {}
    for part in parts:
        for key, value in part.sums.items():
            only_read = key in total and isinstance(value, np.ndarray)
            add_up([{key: value if only_read else copy.deepcopy(value)}], into=total)
    return Part(total, [mark for part in parts for mark in part.marks])


class DaskParquet(Dask):
    """A frame that only reads Parquet files, whose workers can then do without pandas.

    Dask would decode each partition whole and copy it into a frame. Read as `Parquet`, it takes a
    fraction of the time and memory. `partitions` has each one's files, whose rows keep one order.
    """

    def __init__(self, frame: Any, name: str, partitions: list[list[ParquetFile]]) -> None:
        super().__init__(frame, name)
        self._partitions = partitions

    def is_whole(self, column: str) -> bool:
        return column in self._whole

    def plan(self, task: Task, columns: list[str], chunk_rows: int) -> list[Delayed]:
        shared, names = delayed(task), delayed(columns)
        return [
            delayed(_run_files)(shared, number, delayed(files), names, chunk_rows, self.name)
            for number, files in enumerate(self._partitions)
        ]

    @cached_property
    def _whole(self) -> set[str]:
        found = [delayed(_whole_columns)(delayed(files), self.name) for files in self._partitions]
        return set.intersection(*import_extra("dask", "dask").compute(*found))


def files_behind(frame: Any) -> list[list[ParquetFile]] | None:
    """Each partition's files, or None unless the frame is some columns of a plain `read_parquet`.

    Dask has no public way to ask this. If its plan is not laid out as we expect, the answer is
    None too, and the frame is read like any other.
    """
    try:
        read = frame.expr.simplify()
        if type(read).__name__ != "ReadParquetFSSpec" or read._plan["empty"]:
            return None
        if any(read.operand(name) != value for name, value in _PLAIN.items()):
            return None
        # Dask fetches remote files in a few long requests, where we would make many short ones.
        if type(read._dataset_info["fs"]).__name__ != "LocalFileSystem":
            return None
        parts = [part if isinstance(part, list) else [part] for part in read._plan["parts"]]
        keys = _folder_keys(read._dataset_info["ds"])
        return [[_file(piece["piece"], keys) for piece in pieces] for pieces in parts]
    except (AttributeError, LookupError, TypeError, ValueError):
        return None


def _folder_keys(dataset: Any) -> dict[str, dict[str, Any]]:
    """By each file's path, the columns that its folders' names give it, as Dask types them."""
    read_keys = import_extra("pyarrow.dataset", "parquet").get_partition_keys
    return {file.path: read_keys(file.partition_expression) for file in dataset.get_fragments()}


def _file(piece: tuple[str, Any, Any], keys: dict[str, dict[str, Any]]) -> ParquetFile:
    path, row_groups, _ = piece
    whole = row_groups is None or row_groups == [None]
    groups = None if whole else [int(group) for group in row_groups]
    local = import_extra("pyarrow.fs", "parquet").LocalFileSystem()
    return ParquetFile(local, path, keys[path], groups)


@reusing_memory()
def _run_files(
    task: Task,
    number: int,
    files: list[ParquetFile],
    columns: list[str],
    chunk_rows: int,
    name: str,
) -> Part:
    return Part(task(number, Parquet(files, name).chunks(columns, chunk_rows)), [])


def _whole_columns(files: list[ParquetFile], name: str) -> set[str]:
    source = Parquet(files, name)
    return set(filter(source.is_whole, source.columns))
