"""Decoding the columns of an open Parquet file, a chunk of rows at a time."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from .columns import narrowed
from .memory import signed_dictionary, stored_values
from .source import RawRows

_COLUMNS_AT_ONCE = 16
"""So few columns of a chunk stay in the processor's cache from when they are decoded until they
are narrowed. Hundreds of 8-byte columns would go out to main memory and back."""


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
