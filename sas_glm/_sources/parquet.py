"""Rows in Parquet, read a chunk at a time."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._base.arrays import Sums
from .._base.errors import SASError, missing_column
from .._base.imports import import_extra
from .._base.progress import Progress
from .columns import ColumnType, infer_type
from .memory import stored_values
from .parquet_files import ParquetFile, find_files
from .source import RawRows, Task, watched
from .stored import R_MISSING_INTEGER


class Parquet:
    """One or more Parquet files. With `indexed`, rows come with the index that pandas saved."""

    def __init__(self, where: Any, name: str, indexed: bool = False) -> None:
        self.name, self._files = name, find_files(where, name)
        with self._open(self._files[0]) as first:
            schema = first.schema_arrow
        self.columns = list(dict.fromkeys([*schema.names, *self._files[0].keys]))
        # Parquet keeps a category of numbers as plain numbers, and says so only here.
        noted = schema.pandas_metadata or {}
        described = noted.get("columns", ())
        self._categories = {c["name"] for c in described if c["pandas_type"] == "categorical"}
        self._categories |= {field.name for field in schema if hasattr(field.type, "index_type")}
        self._index = noted.get("index_columns", []) if indexed else []

    def category(self, column: str) -> ColumnType | None:
        if column not in self._categories:
            return None
        first = next(self.chunks([column], 1), None)
        values = None if first is None else first.columns[column]
        return infer_type(values) if isinstance(values, pd.Categorical) else ColumnType("category")

    def is_whole(self, column: str) -> bool:
        return column in self._whole

    def total(self, task: Task, columns: list[str], chunk_rows: int, progress: Progress) -> Sums:
        return task(0, watched(self.chunks(columns, chunk_rows), progress))

    def chunks(self, columns: list[str], chunk_rows: int, skip: int = 0) -> Iterator[RawRows]:
        labels = [name for name in self._index if isinstance(name, str)]
        needed = list(dict.fromkeys(columns + labels))
        for file in self._files:
            with self._open(file) as opened:
                stored, size = set(opened.schema_arrow.names), opened.metadata.num_rows
                for name in set(needed) - stored - file.keys.keys():
                    raise missing_column(name, f"{self.name} ({file.path})", sorted(stored))
                wanted, start = [name for name in needed if name in stored], min(skip, size)
                skip -= start
                for batch in _batches(opened, wanted, chunk_rows, start):
                    found = dict(zip(batch.schema.names, map(_stored, batch.columns), strict=True))
                    for name in set(needed) - stored:
                        found[name] = np.empty(batch.num_rows, object)
                        found[name].fill(file.keys[name])
                    yield RawRows(found, batch.num_rows, self._labels(found, start, batch.num_rows))
                    start += batch.num_rows

    @cached_property
    def _whole(self) -> set[str]:
        """The integer and boolean columns for which every footer counts no gaps."""
        whole = set(self.columns)
        for file in self._files:
            with self._open(file) as opened:
                kinds = {field.name: str(field.type) for field in opened.schema_arrow}
                whole &= {
                    k for k, kind in kinds.items() if kind.startswith(("int", "uint", "bool"))
                }
                footer, paths = opened.metadata, [column.path for column in opened.schema]
                for group in map(footer.row_group, range(footer.num_row_groups)):
                    for i in (i for i, path in enumerate(paths) if path in whole):
                        counts = group.column(i).statistics
                        if (
                            counts is None
                            or not counts.has_null_count
                            or counts.null_count
                            or (counts.has_min_max and counts.min == R_MISSING_INTEGER)
                        ):
                            whole.remove(paths[i])
            if not whole:
                break
        return whole

    def _labels(self, found: dict[str, Any], start: int, size: int) -> Any:
        if not self._index:
            return None
        if isinstance(steps := self._index[0], dict):
            if len(self._files) > 1:
                return None
            whole = pd.RangeIndex(steps["start"], steps["stop"], steps["step"], name=steps["name"])
            return whole[start : start + size] if start + size <= len(whole) else None
        names = [None if name.startswith("__index_level_") else name for name in self._index]
        index = pd.MultiIndex.from_arrays([found[name] for name in self._index], names=names)
        return index if len(names) > 1 else index.get_level_values(0)

    @contextmanager
    def _open(self, file: ParquetFile) -> Iterator[Any]:
        parquet = import_extra("pyarrow.parquet", "parquet")
        try:
            # A small buffer streams a row group that would not fit in memory.
            with parquet.ParquetFile(
                file.path, filesystem=file.filesystem, buffer_size=1 << 16, pre_buffer=False
            ) as opened:
                yield opened
        except SASError:
            raise
        except (OSError, ValueError) as error:
            raise SASError(
                f"{self.name} cannot be read as Parquet at {file.path!r}: {error} "
                "Read a file of any other format into a DataFrame first."
            ) from None


def _batches(opened: Any, columns: list[str], chunk_rows: int, skip: int) -> Iterator[Any]:
    """A file's rows after the first `skip`. Row groups before those are not decoded."""
    if not skip:
        yield from opened.iter_batches(chunk_rows, columns=columns)
        return
    footer, first = opened.metadata, 0
    while first < footer.num_row_groups and footer.row_group(first).num_rows <= skip:
        skip -= footer.row_group(first).num_rows
        first += 1
    if groups := list(range(first, footer.num_row_groups)):
        for batch in opened.iter_batches(chunk_rows, groups, columns):
            if skip < batch.num_rows:
                yield batch.slice(skip) if skip else batch
            skip = max(skip - batch.num_rows, 0)


def _stored(array: Any) -> Any:
    """An Arrow array's values. Plain numbers skip the cost of making a Series."""
    kind = str(array.type)
    if kind.startswith(("int", "uint")) and array.null_count:
        gaps = array.is_null().to_numpy(zero_copy_only=False)
        return pd.arrays.IntegerArray(array.fill_null(0).to_numpy(), gaps)
    if kind.startswith(("double", "float", "int", "uint", "bool")):
        return array.to_numpy(zero_copy_only=False)
    return stored_values(array.to_pandas())
