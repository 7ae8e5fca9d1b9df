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
from .decoding import decode
from .parquet_files import ParquetFile
from .parquet_index import saved_index
from .source import RawRows, Task, watched
from .stored import R_MISSING_INTEGER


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
