"""A Dask frame that only reads Parquet files, whose workers can then do without pandas.

Dask would decode each partition whole and copy it into a frame. Read as `Parquet`, it takes a
fraction of the time and memory, and its footers tell which columns have no gaps.
"""

from functools import cached_property
from typing import Any

from .._base.imports import import_extra
from .dask import Dask, Delayed, Part, delayed
from .parquet import Parquet
from .parquet_files import ParquetFile
from .source import Task

_PLAIN = {
    "filters": None,
    "categories": None,
    "index": None,
    "engine": "pyarrow",
    "kwargs": {"dtype_backend": None},
    "_partitions": None,
}
"""The arguments with which Dask's reader gives just what the files hold."""


class DaskParquet(Dask):
    """`partitions` has the files of each of the frame's partitions. Their rows keep one order."""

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
