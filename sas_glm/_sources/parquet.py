"""Unlabeled rows in Parquet, read a chunk at a time."""

import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import pandas as pd

from .._errors import SASError
from .._numerics.rows import Sums
from .._progress import Progress
from .columns import ColumnType, infer_type, missing_column
from .source import RawRows, Task, import_extra, stored_values, watched


class Parquet:
    """A Parquet file, or a folder of them in natural order (part.2 before part.10)."""

    def __init__(self, path: str | os.PathLike[str], name: str) -> None:
        self.name, self.path = name, Path(path).expanduser()
        dataset = import_extra("pyarrow.dataset", "parquet")
        if not self.path.exists():
            raise SASError(f"{name} is the path {str(path)!r}, which does not exist.")
        try:
            found = dataset.dataset(self.path, format="parquet")
        except (OSError, ValueError) as error:
            raise self._unreadable(self.path, error) from None
        if not found.files:
            raise SASError(f"{name} is the folder {str(path)!r}, which has no Parquet files.")
        self._files = _folder_columns(self.path, sorted(found.files, key=_natural))
        self.columns = list(dict.fromkeys([*found.schema.names, *next(iter(self._files.values()))]))
        # Parquet keeps a category of numbers as plain numbers, and says so only here.
        noted = (found.schema.pandas_metadata or {}).get("columns", ())
        self._categories = {c["name"] for c in noted if c["pandas_type"] == "categorical"}
        self._categories |= {f.name for f in found.schema if hasattr(f.type, "index_type")}

    def category(self, column: str) -> ColumnType | None:
        if column not in self._categories:
            return None
        first = next(self._chunks([column], 1), None)
        values = None if first is None else first.columns[column]
        return infer_type(values) if isinstance(values, pd.Categorical) else ColumnType("category")

    def total(self, task: Task, columns: list[str], chunk_rows: int, progress: Progress) -> Sums:
        return task(0, watched(self._chunks(columns, chunk_rows), progress))

    def _chunks(self, columns: list[str], chunk_rows: int) -> Iterator[RawRows]:
        for path, keys in self._files.items():
            for batch in self._batches(path, [c for c in columns if c not in keys], chunk_rows):
                found = dict(zip(batch.schema.names, map(_stored, batch.columns), strict=True))
                found |= {
                    name: np.full(batch.num_rows, value, object) for name, value in keys.items()
                }
                for name in set(columns) - found.keys():
                    raise missing_column(name, f"{self.name} ({path})", list(found))
                yield RawRows(found, batch.num_rows)

    def _batches(self, path: str, columns: list[str], chunk_rows: int) -> Iterator[Any]:
        parquet = import_extra("pyarrow.parquet", "parquet")
        try:
            # A small buffer streams a row group that would not fit in memory.
            with parquet.ParquetFile(path, buffer_size=1 << 16, pre_buffer=False) as file:
                yield from file.iter_batches(chunk_rows, columns=columns)
        except (OSError, ValueError) as error:
            raise self._unreadable(path, error) from None

    def _unreadable(self, path: object, error: Exception) -> SASError:
        return SASError(
            f"{self.name} cannot be read as Parquet at {str(path)!r}: {error} "
            "Read a file of any other format into a DataFrame first."
        )


def _stored(array: Any) -> Any:
    """An Arrow array's values. Plain numbers skip the cost of making a Series."""
    if str(array.type).startswith(("double", "float", "int", "uint")):
        return array.to_numpy(zero_copy_only=False)
    return stored_values(array.to_pandas())


def _folder_columns(root: Path, files: list[str]) -> dict[str, dict[str, Any]]:
    """Each file's columns from folders named like site=north. "01" stays text."""
    found: dict[str, dict[str, Any]] = {}
    for file in files:
        pairs = (
            folder.split("=", 1)
            for folder in Path(os.path.relpath(file, root)).parts[:-1]
            if "=" in folder
        )
        found[file] = {
            key: None if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value)
            for key, value in pairs
        }
    for key in {key for keys in found.values() for key in keys}:
        present = [keys for keys in found.values() if keys.get(key) is not None]
        if all(re.fullmatch(r"-?(0|[1-9]\d*)", keys[key]) for keys in present):
            for keys in present:
                keys[key] = int(keys[key])
    return found


def _natural(path: str) -> list[str | int]:
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", path))]
