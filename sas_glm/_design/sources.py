"""Where rows are kept: in memory, in Parquet or in Dask.

A source has partitions, each a run of chunks in row order. Its one service is to run
a task on every partition and add up the results.
"""

import copy
import importlib
import os
import re
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol
from urllib.parse import unquote

import numpy as np
import pandas as pd

from .._errors import SASError
from .._numerics.rows import Array, Sums, add_up
from .._progress import Progress
from .columns import ColumnType, infer_type, missing_column


@dataclass(frozen=True)
class Chunk:
    """Some rows of the needed columns, as they are stored."""

    columns: dict[str, Any]
    size: int


Task = Callable[[int, Iterator[Chunk]], Sums]
"""A function of a partition's number and its chunks."""


class Source(Protocol):
    """Rows that can be read any number of times, in the same order."""

    name: str
    columns: list[str]

    def category(self, column: str) -> ColumnType | None:
        """The column's type if it is stored as a category, which needs no pass."""

    def total(
        self, task: Task, columns: list[str], chunk_rows: int, progress: Progress
    ) -> Sums: ...


def require(source: Source, columns: list[str]) -> None:
    """Check that each column is there, once."""
    counts = Counter(source.columns)
    for name in columns:
        if not counts[name]:
            raise missing_column(name, source.name, source.columns)
        if counts[name] > 1:
            raise SASError(
                f"{source.name} has {counts[name]} columns named {name!r}. Rename or drop all "
                "but one."
            )


class Memory:
    """A pandas or Polars frame, or the rows of one at the given positions."""

    def __init__(self, frame: Any, name: str, rows: Array | None = None) -> None:
        if _library(frame) == "polars" and hasattr(frame, "collect"):
            frame = frame.collect()
        if not isinstance(frame, pd.DataFrame) and not (
            _library(frame) == "polars" and hasattr(frame, "columns")
        ):
            raise SASError(
                f"{name} must be a pandas or Polars DataFrame, not {type(frame).__name__}."
            )
        self.frame, self.name, self.rows = frame, name, rows
        self.columns = [str(column) for column in frame.columns]
        self.size = len(frame if rows is None else rows)
        self._labels = dict(zip(self.columns, frame.columns, strict=True))
        self._stored: dict[str, Any] = {}

    @property
    def index(self) -> "pd.Index[Any]":
        index = getattr(self.frame, "index", pd.RangeIndex(len(self.frame)))
        return index if self.rows is None else index[self.rows]

    def category(self, column: str) -> ColumnType | None:
        values = self._values(column)
        return infer_type(values) if isinstance(values.dtype, pd.CategoricalDtype) else None

    def chunk(self, columns: list[str], start: int = 0, stop: int | None = None) -> Chunk:
        part = slice(start, stop) if self.rows is None else self.rows[start:stop]
        size = len(range(self.size)[start:stop])
        return Chunk({name: self._values(name)[part] for name in columns}, size)

    def chunks(self, columns: list[str], chunk_rows: int) -> Iterator[Chunk]:
        for start in range(0, self.size, chunk_rows):
            yield self.chunk(columns, start, start + chunk_rows)

    def total(self, task: Task, columns: list[str], chunk_rows: int, progress: Progress) -> Sums:
        return task(0, _watched(self.chunks(columns, chunk_rows), progress))

    def _values(self, name: str) -> Any:
        if name not in self._stored:
            series = self.frame[self._labels[name]]
            if not isinstance(series, pd.Series):
                self._stored[name] = _from_polars(series)
            elif hasattr(getattr(series.dtype, "pyarrow_dtype", None), "index_type"):
                self._stored[name] = _extra("pyarrow", "parquet").array(series).to_pandas().array
            else:
                plain = isinstance(series.dtype, np.dtype)
                self._stored[name] = series.to_numpy() if plain else series.array
        return self._stored[name]


class Parquet:
    """A Parquet file, or a folder of them in natural order (part.2 before part.10)."""

    def __init__(self, path: str | os.PathLike[str], name: str) -> None:
        self.name, self.path = name, Path(path).expanduser()
        dataset = _extra("pyarrow.dataset", "parquet")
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
        frame = next(self._frames(next(iter(self._files)), [column], 1), pd.DataFrame())
        stored = Memory(frame, self.name).category(column) if column in frame else None
        return stored or ColumnType("category")

    def total(self, task: Task, columns: list[str], chunk_rows: int, progress: Progress) -> Sums:
        return task(0, _watched(self._chunks(columns, chunk_rows), progress))

    def _chunks(self, columns: list[str], chunk_rows: int) -> Iterator[Chunk]:
        for path, keys in self._files.items():
            for frame in self._frames(path, [c for c in columns if c not in keys], chunk_rows):
                constant = {name: keys[name] for name in columns if name in keys}
                part = Memory(
                    frame.assign(**constant) if constant else frame, f"{self.name} ({path})"
                )
                require(part, columns)
                yield part.chunk(columns)

    def _frames(self, path: str, columns: list[str], chunk_rows: int) -> Iterator[pd.DataFrame]:
        parquet = _extra("pyarrow.parquet", "parquet")
        try:
            # A small buffer streams a row group that would not fit in memory.
            with parquet.ParquetFile(path, buffer_size=1 << 16, pre_buffer=False) as file:
                for batch in file.iter_batches(chunk_rows, columns=columns):
                    yield batch.to_pandas(ignore_metadata=True)
        except (OSError, ValueError) as error:
            raise self._unreadable(path, error) from None

    def _unreadable(self, path: object, error: Exception) -> SASError:
        return SASError(
            f"{self.name} cannot be read as Parquet at {str(path)!r}: {error} "
            "Read a file of any other format into a DataFrame first."
        )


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
        delayed = _extra("dask", "dask").delayed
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


def open_source(data: Any, name: str) -> Source:
    if isinstance(data, str | os.PathLike):
        return Parquet(data, name)
    if _library(data).startswith("dask") and hasattr(data, "columns"):
        return Dask(data, name)
    return Memory(data, name)


def _run_partition(task: Task, number: int, frame: pd.DataFrame, chunk_rows: int) -> Sums:
    partition = Memory(frame, "unlabeled_df")
    return task(number, partition.chunks(partition.columns, chunk_rows))


def _add_copies(*parts: Sums) -> Sums:
    """Add without touching the inputs, which Dask reuses when a worker dies."""
    return add_up(map(copy.deepcopy, parts))


def _watched(chunks: Iterator[Chunk], progress: Progress) -> Iterator[Chunk]:
    for chunk in chunks:
        yield chunk
        progress.advance(chunk.size)


def _from_polars(series: Any) -> Any:
    kind = type(series.dtype).__name__
    if kind == "Enum":
        return pd.Categorical(series.to_list(), series.dtype.categories.to_list(), ordered=True)
    return pd.Categorical(series.to_list()) if kind == "Categorical" else series.to_numpy()


def _library(data: object) -> str:
    return type(data).__module__.partition(".")[0]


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


def _extra(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise SASError(
            f"This source of rows needs {module.partition('.')[0]}. Install sas_glm with its "
            f'[{extra}] extra: pip install ".[{extra}]" in a clone.'
        ) from error
