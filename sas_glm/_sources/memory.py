"""Rows in memory: a pandas or Polars frame, or anything that Arrow can stream."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from .._base.arrays import Array, Sums
from .._base.errors import SASError
from .._base.imports import import_extra
from .._base.progress import Progress
from .column_type import ColumnType, infer_type
from .source import RawRows, Task, watched
from .stored import has_r_gaps


class Memory:
    """A frame, or the rows of one at the given positions."""

    def __init__(self, frame: Any, name: str, positions: Array | None = None) -> None:
        frame = _as_dataframe(frame, name)
        self.frame, self.name, self._positions = frame, name, positions
        self.columns = [str(column) for column in frame.columns]
        self.size = len(frame if positions is None else positions)
        index = getattr(frame, "index", pd.RangeIndex(len(frame)))
        self.index: pd.Index[Any] = index if positions is None else index[positions]
        self._labels = dict(zip(self.columns, frame.columns, strict=True))
        self._stored: dict[str, Any] = {}

    def category(self, column: str) -> ColumnType | None:
        values = self._values(column)
        return infer_type(values) if isinstance(values.dtype, pd.CategoricalDtype) else None

    def is_whole(self, column: str) -> bool:
        values = self._values(column)
        values = values.sp_values if _is_zero_filled(values) else values
        whole = isinstance(values, np.ndarray) and values.dtype.kind in "iub"
        return whole and not has_r_gaps(values)

    def raw(self, columns: list[str], start: int = 0, stop: int | None = None) -> RawRows:
        part = slice(start, stop) if self._positions is None else self._positions[start:stop]
        index = self.index[start:stop]
        return RawRows({name: self._values(name)[part] for name in columns}, len(index), index)

    def chunks(self, columns: list[str], chunk_rows: int, skip: int = 0) -> Iterator[RawRows]:
        for start in range(skip, self.size, chunk_rows):
            yield self.raw(columns, start, start + chunk_rows)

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
        return plain_dictionary(import_extra("pyarrow", "parquet").array(series)).to_pandas().array
    return series.to_numpy() if isinstance(series.dtype, np.dtype) else series.array


def plain_dictionary(column: Any) -> Any:
    """An Arrow column in which no dictionary has a missing or a repeated entry.

    Arrow allows both, but pandas' categories do not. Rows with a missing entry become gaps.
    """
    if not hasattr(column.type, "index_type"):
        return column
    arrow = import_extra("pyarrow", "parquet")
    if isinstance(column, arrow.ChunkedArray):
        chunks = column.chunks or [arrow.array([], column.type)]
        return arrow.chunked_array(list(map(plain_dictionary, chunks)))
    column = signed_dictionary(column)
    entries = pd.Series(column.dictionary.to_pylist(), dtype=object)
    kept = (entries.notna() & ~entries.duplicated()).to_numpy()
    if kept.all():
        return column
    codes = pd.factorize(entries)[0]
    recoded = arrow.array(codes.clip(min=0), column.type.index_type, mask=codes < 0)
    return arrow.DictionaryArray.from_arrays(
        recoded.take(column.indices),
        column.dictionary.filter(arrow.array(kept)),
        ordered=column.type.ordered,
    )


def signed_dictionary(array: Any) -> Any:
    """An older Arrow cannot give pandas the unsigned codes that DuckDB and Polars use."""
    if not str(getattr(array.type, "index_type", "")).startswith("uint"):
        return array
    return type(array).from_arrays(
        array.indices.cast("int32"), array.dictionary, ordered=array.type.ordered
    )


def library(data: object) -> str:
    return type(data).__module__.partition(".")[0]


def _as_dataframe(data: Any, name: str) -> Any:
    """A pandas or Polars frame. A query is run here, once, so its rows keep one order."""
    if isinstance(data, pd.DataFrame):
        return data
    if library(data) == "polars":
        data = data.collect() if hasattr(data, "collect") else data
        if hasattr(data, "columns"):
            return data
    elif hasattr(data, "__arrow_c_stream__") and not isinstance(data, pd.Series):
        arrow = import_extra("pyarrow", "parquet")
        try:
            table = arrow.RecordBatchReader.from_stream(data).read_all()
        except (arrow.ArrowException, OSError) as error:
            raise SASError(f"{name} cannot be read as an Arrow table: {error}") from None
        table = arrow.Table.from_arrays(
            list(map(plain_dictionary, table.columns)),
            table.column_names,
            metadata=table.schema.metadata,
        )
        # As floats, long integers with a gap among them would be rounded.
        return table.to_pandas(integer_object_nulls=True, split_blocks=True)
    raise SASError(
        f"{name} must be a pandas or Polars DataFrame, not {type(data).__name__}. An Arrow table "
        "or a DuckDB relation will do too. Only the unlabeled rows can be on Dask or in Parquet."
    )


def _is_zero_filled(values: Any) -> bool:
    return isinstance(values.dtype, pd.SparseDtype) and not pd.isna(values.fill_value)


def _from_polars(series: Any) -> Any:
    kind = type(series.dtype).__name__
    if kind == "Enum":
        return pd.Categorical(series.to_list(), series.dtype.categories.to_list(), ordered=True)
    if kind in ("Int128", "UInt128"):  # NumPy has no integers this wide.
        return np.array(series.to_list(), dtype=object)
    if series.dtype.is_integer() and series.null_count():
        return pd.arrays.IntegerArray(series.fill_null(0).to_numpy(), series.is_null().to_numpy())
    return pd.Categorical(series.to_list()) if kind == "Categorical" else series.to_numpy()
