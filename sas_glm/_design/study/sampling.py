"""A sample of some columns' values, which no partitioning of the rows changes.

Transforms such as splines learn from it.
"""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd

from ..._base.arrays import Array, Sums
from ..._base.scrambling import one_in
from ..._sources.columns import as_floats, read_levels
from ..._sources.reader import CleanRows, Reader
from ..._sources.source import RawRows
from ..columns.values import Types

LEARNING_ROWS = 200_000
"""The sample has at most about this many unlabeled rows."""


def sample_partition(
    reader: Reader,
    source: str,
    columns: list[str],
    starts: list[int],
    number: int,
    chunks: Iterator[RawRows],
) -> Sums:
    """A sample of the complete rows, and each chunk's extremes, indexed by position."""
    position, frames = starts[number], []
    for raw in chunks:
        rows = reader.read(raw, source)
        index = np.arange(position, position + rows.size)
        frame = pd.DataFrame(_plain(rows, columns, reader.types), index)
        frames.append(frame[_chosen(frame, starts[-1])])
        position += rows.size
    return {"frames": [frame for frame in frames if len(frame)]}


def learning_rows(
    drawn: list[CleanRows], columns: list[str], types: Types, sums: Sums, total: int
) -> CleanRows:
    """The rows of labeled_df, and the sample from `total` unlabeled ones."""
    parts = [_plain(rows, columns, types) for rows in drawn]
    joined = {name: np.concatenate([part[name] for part in parts]) for name in columns}
    if sums.get("frames"):
        sample: pd.DataFrame = pd.concat(sums["frames"]).sort_index()
        sample = sample[_chosen(sample, total)]
        joined = {name: np.concatenate([joined[name], sample[name].to_numpy()]) for name in columns}
    for name in columns:
        if not types[name].numeric:
            joined[name] = read_levels(joined[name], types[name].order)
    return CleanRows(joined, "the data", np.arange(len(joined[columns[0]])))


def _plain(rows: CleanRows, columns: list[str], types: Types) -> dict[str, Array]:
    return {
        name: as_floats(rows.columns[name])
        if types[name].numeric
        else np.asarray(rows.columns[name], dtype=object)
        for name in columns
    }


def _chosen(frame: pd.DataFrame, total: int) -> Array:
    """One row in every k, and the first at each column's extremes, where splines must end."""
    keep = one_in(math.ceil(total / LEARNING_ROWS), frame.index.to_numpy())
    for _, column in frame.select_dtypes(float).items():
        values = column.to_numpy()
        if not np.isnan(values).all():
            keep[[np.nanargmin(values), np.nanargmax(values)]] = True
    return keep
