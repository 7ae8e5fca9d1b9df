"""Rows in Parquet, read a chunk at a time."""

from collections.abc import Container, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._base.arrays import Sums
from .._base.errors import SASError, missing_column
from .._base.imports import import_extra
from .._base.progress import Progress
from .columns import ColumnType, infer_type, narrowed
from .memory import signed_dictionary, stored_values
from .parquet_files import ParquetFile
from .source import RawRows, Task, watched
from .stored import R_MISSING_INTEGER

_COLUMNS_AT_ONCE = 16
"""So few columns of a chunk stay in the processor's cache from when they are decoded until they
are narrowed. Hundreds of 8-byte columns would go out to main memory and back."""


class Parquet:
    """One or more Parquet files. With `indexed`, rows come with the index that pandas saved."""

    def __init__(self, files: list[ParquetFile], name: str, indexed: bool = False) -> None:
        self.name, self._files = name, files
        with self._open(self._files[0]) as first:
            schema, rows = first.schema_arrow, first.metadata.num_rows
        self.columns = list(dict.fromkeys([*schema.names, *self._files[0].keys]))
        # Parquet keeps a category of numbers as plain numbers, and says so only here.
        noted = schema.pandas_metadata or {}
        described = noted.get("columns", ())
        self._categories = {c["name"] for c in described if c["pandas_type"] == "categorical"}
        self._categories |= {field.name for field in schema if hasattr(field.type, "index_type")}
        only_rows = rows if len(files) == 1 else None
        self._index = saved_index(noted if indexed else {}, self.columns, only_rows)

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
        for file in self._files:
            with self._open(file) as opened:
                stored, groups = set(opened.schema_arrow.names), _row_groups(file, opened)
                size = sum(opened.metadata.row_group(i).num_rows for i in groups)
                available = stored | file.keys.keys()
                for name in set(columns) - available:
                    raise missing_column(name, f"{self.name} ({file.path})", sorted(stored))
                labels = [name for name in self._index.levels if name in available]
                needed = list(dict.fromkeys(columns + labels))
                wanted, start = [name for name in needed if name in stored], min(skip, size)
                skip -= start
                for raw in decode(opened, groups, wanted, chunk_rows, start, as_stored=labels):
                    found = raw.columns
                    for name in set(needed) - stored:
                        found[name] = np.empty(raw.size, object)
                        found[name].fill(file.keys[name])
                    yield RawRows(found, raw.size, self._index.labels(found, start, raw.size))
                    start += raw.size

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
                for group in map(footer.row_group, _row_groups(file, opened)):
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


def _row_groups(file: ParquetFile, opened: Any) -> list[int]:
    return list(range(opened.num_row_groups)) if file.row_groups is None else file.row_groups


def decode(
    opened: Any,
    row_groups: list[int],
    columns: list[str],
    chunk_rows: int,
    skip: int,
    as_stored: list[str],
) -> Iterator[RawRows]:
    """The rows of these row groups after the first `skip`.

    Small integers are narrowed to bytes, except in the columns named in `as_stored`.
    """
    while row_groups and (size := opened.metadata.row_group(row_groups[0]).num_rows) <= skip:
        row_groups, skip = row_groups[1:], skip - size
    if not row_groups:
        return
    only = {"row_groups": row_groups} if len(row_groups) < opened.num_row_groups else {}

    def stream(names: list[str]) -> Iterator[RawRows]:
        for batch in opened.iter_batches(chunk_rows, columns=names, **only):
            found = zip(batch.schema.names, map(_stored, batch.columns), strict=True)
            values = {name: v if name in as_stored else narrowed(v) for name, v in found}
            yield RawRows(values, batch.num_rows)

    starts = range(0, max(len(columns), 1), _COLUMNS_AT_ONCE)
    for raw in _side_by_side([stream(columns[i : i + _COLUMNS_AT_ONCE]) for i in starts]):
        if skip < raw.size:
            yield _part(raw, skip, raw.size)
        skip = max(skip - raw.size, 0)


def _side_by_side(streams: list[Iterator[RawRows]]) -> Iterator[RawRows]:
    """Join streams of different columns of the same rows.

    Their chunks need not end together. Arrow ends those of a category with each row group.
    """
    waiting = [RawRows({}, 0)] * len(streams)
    while True:
        for i, stream in enumerate(streams):
            while not waiting[i].size:
                if (following := next(stream, None)) is None:
                    return
                waiting[i] = following
        size = min(raw.size for raw in waiting)
        joined = {k: v for raw in waiting for k, v in _part(raw, 0, size).columns.items()}
        waiting = [_part(raw, size, raw.size) for raw in waiting]
        yield RawRows(joined, size)


def _part(raw: RawRows, start: int, stop: int) -> RawRows:
    if stop - start == raw.size:
        return raw
    if start == stop:  # An empty view would keep the whole chunk in memory.
        return RawRows({}, 0)
    return RawRows({name: v[start:stop] for name, v in raw.columns.items()}, stop - start)


def _stored(array: Any) -> Any:
    """An Arrow array's values. Plain numbers skip the cost of making a Series."""
    kind = str(array.type)
    if kind.startswith(("int", "uint")) and array.null_count:
        gaps = array.is_null().to_numpy(zero_copy_only=False)
        return pd.arrays.IntegerArray(array.fill_null(0).to_numpy(), gaps)
    if kind.startswith(("double", "float", "int", "uint", "bool")):
        return array.to_numpy(zero_copy_only=False)
    return stored_values(signed_dictionary(array).to_pandas())


@dataclass(frozen=True)
class SavedIndex:
    """A range, or some columns with the name of the level that each holds, or neither."""

    steps: pd.RangeIndex | None = None
    levels: dict[str, Any] = field(default_factory=dict)

    def labels(self, found: dict[str, Any], start: int, size: int) -> Any:
        """The index of `size` rows from the row `start`, whose columns are `found`, or None."""
        if self.steps is not None:
            return self.steps[start : start + size]
        if not self.levels or not found.keys() >= self.levels.keys():
            return None
        arrays, names = [found[column] for column in self.levels], list(self.levels.values())
        index = pd.MultiIndex.from_arrays(arrays, names=names)
        return index if len(names) > 1 else index.get_level_values(0)


def saved_index(noted: dict[str, Any], columns: Container[str], rows: int | None) -> SavedIndex:
    """Read pandas' note. `rows` is the length of the only file, or None if there are several.

    Arrow copies the note unchanged when it splits, filters or narrows a table. So it may name
    columns that are gone, or a range of IDs that belonged to other rows.
    """
    parts = noted.get("index_columns", [])
    if parts and isinstance(ends := parts[0], dict):
        steps = pd.RangeIndex(ends["start"], ends["stop"], ends["step"], name=ends["name"])
        return SavedIndex(steps if len(steps) == rows else None)
    names = {c.get("field_name", c["name"]): c["name"] for c in noted.get("columns", ())}
    return SavedIndex(levels={c: _level_name(names.get(c, c)) for c in parts if c in columns})


def _level_name(name: Any) -> Any:
    return None if str(name).startswith("__index_level_") else name
