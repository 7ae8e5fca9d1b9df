"""The values to which an average sets a covariate, where the user gave none."""

from collections import Counter
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from .._base.arrays import Sums
from .._base.errors import SASError, suggestion
from .._model.new_rows import over_rows
from .._model.record import Record
from .._sources.columns import as_floats
from .._sources.levels import count_levels
from .._sources.reader import Reader
from .._sources.source import RawRows, Source

_CURVE_POINTS = 25


def default_pairs(record: Record, source: Source, name: str) -> list[list[Any]]:
    """A column's two values, or else each level of a factor after its reference, or nothing."""
    if len(found := typical_values(record, source, name)) == 2:
        return [found]
    for number, learned in enumerate(record.encoding.variables):
        variable, levels = learned.variable, learned.levels
        is_itself = variable.code is None or name in variable.usage.as_factor
        # A term such as C(x.fillna("unknown")) has the column's values among its levels.
        if levels and variable.columns == (name,) and (is_itself or set(found) <= set(levels)):
            values = [level for level in levels if is_itself or level in found]
            reference = levels[_reference(record, number)]
            reference = reference if reference in values else values[0]
            return [[reference, value] for value in values if value != reference]
    return []


def _reference(record: Record, variable: int) -> int:
    """The level that has no column of its own, or else the first."""
    for part in (part for group in record.encoding.groups for part in group.codings):
        if part.variable == variable and part.contrasts is not None:
            for level in np.flatnonzero(~part.contrasts.any(axis=0)):
                return int(level)
    return 0


def typical_values(record: Record, source: Source, name: str) -> list[Any]:
    """A column's levels or few values, or else a grid from its 1st to its 99th percentile."""
    kind = record.encoding.types[name]
    task = partial(_value_counts, Reader({name: kind}, (name,)), source.name)
    # The rows may well lack a reviewed covariate, but the fit knows its levels.
    reviewed = Counter(
        v for column in record.study.reviewed if column.name == name for v in column.levels
    )
    if not reviewed and name not in source.columns and name in record.study.reviewed_names:
        raise SASError(
            f"new_df has no column {name!r}, which only the review gives. Say which of its values "
            "to use, with values=."
        )
    counts = reviewed or over_rows(source, [name], 1, task).get("counts")
    if not counts:
        raise SASError(f"new_df has no values of {name!r}.")
    factors = [v.levels for v in record.encoding.variables if v.variable.columns == (name,)]
    order = next((levels for levels in factors if levels and set(counts) <= set(levels)), None)
    if kind.kind == "boolean":
        return sorted(map(bool, counts))
    if order or not kind.numeric or len(counts) <= 10:
        return [v for v in order or kind.order or sorted(counts, key=_by_kind) if v in counts]
    values = np.array(sorted(counts))
    share = np.cumsum([counts[value] for value in values]) / counts.total()
    low, high = values[np.searchsorted(share, [0.01, 0.99])]
    grid = np.linspace(low, high, _CURVE_POINTS)
    return list(np.unique(grid.round()) if kind.kind == "integer" else grid)


def _by_kind(value: Any) -> tuple[bool, Any]:
    return isinstance(value, str), value


def _value_counts(reader: Reader, source: str, number: int, chunks: Iterator[RawRows]) -> Sums:
    ((name, kind),) = reader.types.items()
    counts: Counter[Any] = Counter()
    for raw in chunks:
        column = reader.read(raw, source).columns[name]
        counts.update(as_floats(column).tolist() if kind.numeric else count_levels(column))
    return {"counts": counts}


def check_covariate(record: Record, name: str) -> None:
    if not isinstance(name, str):
        raise SASError(f"A variable must be the name of a column, not {type(name).__name__}.")
    if name not in (known := record.encoding.types):
        raise SASError(f"{name!r} is not a column of the risk model.{suggestion(name, known)}")
