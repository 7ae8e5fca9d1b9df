"""What a source of rows offers, and the source for frames in memory.

A source has partitions, each a run of chunks in row order. Its one service is to run
a task on every partition and add up the results.
"""

import importlib
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd

from .._errors import SASError
from .._numerics.rows import Array, Sums
from .._progress import Progress
from .columns import ColumnType, infer_type, missing_column


@dataclass(frozen=True)
class RawRows:
    """Some rows of the needed columns, as they are stored."""

    columns: dict[str, Any]
    size: int


Task = Callable[[int, Iterator[RawRows]], Sums]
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
        if library(frame) == "polars" and hasattr(frame, "collect"):
            frame = frame.collect()
        if not isinstance(frame, pd.DataFrame) and not (
            library(frame) == "polars" and hasattr(frame, "columns")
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

    def chunk(self, columns: list[str], start: int = 0, stop: int | None = None) -> RawRows:
        part = slice(start, stop) if self.rows is None else self.rows[start:stop]
        size = len(range(self.size)[start:stop])
        return RawRows({name: self._values(name)[part] for name in columns}, size)

    def chunks(self, columns: list[str], chunk_rows: int) -> Iterator[RawRows]:
        for start in range(0, self.size, chunk_rows):
            yield self.chunk(columns, start, start + chunk_rows)

    def total(self, task: Task, columns: list[str], chunk_rows: int, progress: Progress) -> Sums:
        return task(0, watched(self.chunks(columns, chunk_rows), progress))

    def _values(self, name: str) -> Any:
        if name not in self._stored:
            self._stored[name] = stored_values(self.frame[self._labels[name]])
        return self._stored[name]


def stored_values(series: Any) -> Any:
    """A pandas or Polars column as a NumPy or pandas array, without a copy if possible."""
    if not isinstance(series, pd.Series):
        return _from_polars(series)
    if hasattr(getattr(series.dtype, "pyarrow_dtype", None), "index_type"):
        return import_extra("pyarrow", "parquet").array(series).to_pandas().array
    return series.to_numpy() if isinstance(series.dtype, np.dtype) else series.array


def watched(chunks: Iterator[RawRows], progress: Progress) -> Iterator[RawRows]:
    for chunk in chunks:
        yield chunk
        progress.advance(chunk.size)


def _from_polars(series: Any) -> Any:
    kind = type(series.dtype).__name__
    if kind == "Enum":
        return pd.Categorical(series.to_list(), series.dtype.categories.to_list(), ordered=True)
    return pd.Categorical(series.to_list()) if kind == "Categorical" else series.to_numpy()


def library(data: object) -> str:
    return type(data).__module__.partition(".")[0]


def import_extra(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise SASError(
            f"This source of rows needs {module.partition('.')[0]}. Install sas_glm with its "
            f'[{extra}] extra: pip install ".[{extra}]" in a clone.'
        ) from error
