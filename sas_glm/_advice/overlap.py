"""Noticing labeled patients who are among the unlabeled rows too."""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._base.arrays import Array, Sums
from .._base.progress import Progress
from .._design.study.design import Design
from .._design.study.inputs import Inputs
from .._sources.columns import as_floats
from .._sources.memory import Memory
from .._sources.reader import CleanRows, Reader
from .._sources.source import RawRows, chunk_rows

_NOTE = (
    "unlabeled_df seems to contain the labeled rows too, so they count twice. Remove them from "
    "it, or pass one frame whose outcome is missing on the unlabeled rows."
)

NO_KEY = TypeError, ValueError, NotImplementedError, AssertionError
"""What pandas raises of values that cannot be looked up."""


def counted_twice(design: Design, copies: Array, progress: Progress) -> str | None:
    """`copies` has each labeled row's number of exact copies among the unlabeled rows."""
    if not design.inputs.apart or design.predictors.width == 1:  # Or no column tells rows apart.
        return None
    if _too_many(copies, clustered=design.rows.cluster is not None):
        return _NOTE
    # Looking for shared IDs costs a pass, and can find some only if every row has a copy.
    return _NOTE if copies.all() and _share_keys(design.inputs, design.rows, progress) else None


def _too_many(copies: Array, clustered: bool) -> bool:
    """Whether far fewer labeled rows lack a copy than chance explains.

    Chance copies are a mixture of Poissons, under which the number of rows with none
    is at least f₁²/2f₂, fₖ being the number with k. Visits in a cluster may be alike.
    """
    none, once, twice = (np.sum(copies == k) for k in range(3))
    expected = once**2 / (2 * (twice + 3))
    return bool(expected >= 10 and none <= (0 if clustered else min(expected / 10, 4 * once)))


def _share_keys(inputs: Inputs, labeled: CleanRows, progress: Progress) -> bool:
    """Whether the index or an ID pairs every labeled row with just one of the same values.

    This finds what copies cannot, where so few predictors vary that every row has copies.
    """
    source, reader = inputs.unlabeled, inputs.reader
    if source is None:
        return False
    shared = [c for c in inputs.labeled.columns if c in source.columns and c not in reader.types]
    raw, keys = inputs.labeled.raw(shared), {}
    for name in [None, *shared]:
        with suppress(*NO_KEY):
            found = _keys(raw, name)[labeled.positions]
            if found.is_unique and not (found.dtype.kind == "f" and (found.to_numpy() % 1).any()):
                keys[name] = found
    ids = [name for name in keys if name is not None]
    # The index alone is not worth another reading of a streamed source.
    if not (keys if isinstance(source, Memory) else ids):
        return False
    columns = list(dict.fromkeys([*reader.columns, *ids]))
    task = partial(_count_pairs, reader, source.name, keys, _values(reader, labeled))
    progress.start("Checking the IDs", reads=True)
    sums = source.total(task, columns, chunk_rows(len(columns)), progress)
    return any((counts == 1).all() for counts in sums.values())


def _count_pairs(
    reader: Reader,
    source: str,
    keys: dict[str | None, Any],
    values: Array,
    number: int,
    chunks: Iterator[RawRows],
) -> Sums:
    """By key, how many rows have each labeled row's, and how many of those its values too."""
    sums: Sums = {name: np.zeros((2, len(values))) for name in keys}
    for raw in chunks:
        rows = reader.read(raw, source)
        for name, known in keys.items():
            with suppress(*NO_KEY):
                twin = known.get_indexer(_keys(raw, name)[rows.positions])
                paired, twin = rows.take(np.flatnonzero(twin >= 0)), twin[twin >= 0]
                alike = _values(reader, paired) == values[twin]
                sums[name] += [np.bincount(twin, w, len(values)) for w in (None, alike)]
    return sums


def _keys(raw: RawRows, name: str | None) -> "pd.Index[Any]":
    return raw.index if name is None else pd.Index(raw.columns[name])


def _values(reader: Reader, rows: CleanRows) -> Array:
    """A hash of each row's predictors."""
    columns = {
        name: as_floats(rows.columns[name]) if kind.numeric else rows.columns[name].astype(str)
        for name, kind in reader.types.items()
    }
    return pd.util.hash_pandas_object(pd.DataFrame(columns), index=False).to_numpy()
