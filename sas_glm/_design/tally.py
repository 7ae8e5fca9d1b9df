"""The first look at all rows: how many are complete, their levels, and a sample."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._errors import SASError
from .._formula.formulaic import AsFactor
from .._formula.variable import Variable
from .._numerics.rows import Array, Sums, add_up
from .._sources.columns import (
    MOST_LEVELS,
    MOST_TEXT_LEVELS,
    Level,
    as_level,
    check_count,
    check_order,
    check_spelling,
    check_text,
    count_levels,
    is_number,
    read_levels,
    sort_levels,
)
from .._sources.reader import CleanRows, Reader
from .._sources.source import RawRows

LEARNING_ROWS = 200_000
"""Stateful transforms learn from at most about this many unlabeled rows."""


@dataclass(frozen=True)
class Tally:
    """What one frame holds.

    Attributes:
        complete: The number of complete rows in each partition.
        gaps: The number of missing values in each required column that has any.
        levels: By factor, the number of complete rows at each level.
        orders: By factor, the orders that ordered categories gave its levels.
    """

    name: str
    rows: int
    complete: list[int]
    gaps: Counter[str]
    levels: dict[Variable, Counter[Level]]
    orders: dict[Variable, list[tuple[Level, ...]]]

    @property
    def kept(self) -> int:
        return sum(self.complete)

    @property
    def offsets(self) -> list[int]:
        """The number of complete rows before each partition."""
        return np.cumsum([0, *self.complete]).tolist()

    @classmethod
    def from_sums(cls, frame: str, sums: Sums, factors: list[Variable]) -> "Tally":
        return cls(
            frame,
            sums.get("rows", 0),
            [kept for _, kept in sorted(sums["complete"])],
            sums.get("gaps", Counter()),
            {factor: sums.get(("levels", factor), Counter()) for factor in factors},
            {factor: list(sums.get(("orders", factor), ())) for factor in factors},
        )


def tally_partition(
    reader: Reader, factors: list[Variable], frame: str, number: int, chunks: Iterator[RawRows]
) -> Sums:
    """The sums behind a `Tally`. `factors` are the categorical ones."""
    sums: Sums = {}
    kept = 0
    for chunk in chunks:
        table, _, gaps = reader.read(chunk, frame)
        kept += table.size
        part: Sums = {"rows": chunk.size, "gaps": gaps}
        for factor in factors if table.size else ():
            values = reader.levels(factor, table)
            counts = count_levels(values)
            if len(counts) > MOST_LEVELS:
                _check_factor(reader, factor, frame, counts)
            part["levels", factor] = counts
            if values.ordered:
                part["orders", factor] = Counter([tuple(values.categories)])
        add_up([part], into=sums)
    return sums | {"complete": [(number, kept)]}


def _check_factor(reader: Reader, factor: Variable, frame: str, counts: Counter[Level]) -> None:
    unmarked = factor.code is None and reader.types[factor.label].kind == "text"
    if unmarked:
        check_text(factor.label, frame, counts)
    check_count(factor.label, frame, counts, MOST_TEXT_LEVELS if unmarked else MOST_LEVELS)


def settle_levels(
    reader: Reader, factor: Variable, marked: AsFactor, tallies: list[Tally]
) -> tuple[Level, ...]:
    """A factor's levels over all frames, the reference first. Unused ones are left out."""
    counts = {tally.name: tally.levels[factor] for tally in tallies}
    seen = sum(counts.values(), Counter())
    with_text = (frame for frame, levels in counts.items() if not all(map(is_number, levels)))
    _check_factor(reader, factor, next(with_text, tallies[0].name), seen)
    if marked.levels is not None:
        if not pd.api.types.is_list_like(marked.levels):
            raise SASError(f"In {factor.label}, levels must be a list.")
        order = tuple(map(as_level, marked.levels))
        for frame, levels in counts.items():
            for level in levels.keys() - set(order):
                raise SASError(
                    f"{factor.label} does not list the level {level!r}, which {frame} has."
                )
    else:
        check_spelling(factor.label, dict(counts))
        orders = [order for tally in tallies for order in tally.orders[factor]]
        order = max(orders, key=len, default=())
        for other in orders:
            check_order(factor.label, order, other)
    rest = sort_levels(seen.keys() - set(order))
    return (*(level for level in order if level in seen), *rest)


def sample_partition(
    reader: Reader, columns: list[str], tally: Tally, number: int, chunks: Iterator[RawRows]
) -> Sums:
    """Evenly spaced complete rows, and each chunk's extremes, indexed by position."""
    position, frames = tally.offsets[number], []
    for chunk in chunks:
        table, _, _ = reader.read(chunk, tally.name)
        index = np.arange(position, position + table.size)
        frame = pd.DataFrame({name: np.asarray(table.columns[name]) for name in columns}, index)
        frames.append(frame[_learning_rows(frame, tally.kept)])
        position += table.size
    return {"frames": [frame for frame in frames if len(frame)]}


def learning_table(
    reader: Reader, labeled: CleanRows, columns: list[str], sums: Sums, kept: int
) -> CleanRows:
    """The labeled rows and the sample, which no partitioning of the rows changes."""
    parts = {name: [np.asarray(labeled.columns[name])] for name in columns}
    if sums.get("frames"):
        sample: pd.DataFrame = pd.concat(sums["frames"]).sort_index()
        sample = sample[_learning_rows(sample, kept)]
        for name in columns:
            parts[name].append(sample[name].to_numpy())
    joined = {name: np.concatenate(values) for name, values in parts.items()}
    for name in columns:
        if not reader.types[name].numeric:
            joined[name] = read_levels(joined[name], reader.types[name].order)
    return CleanRows(joined, len(joined[columns[0]]), "the data")


def _learning_rows(frame: pd.DataFrame, total: int) -> Array:
    """Every k-th row, and the first at each column's extremes, where splines must end."""
    keep = frame.index.to_numpy() % -(-total // LEARNING_ROWS) == 0
    for _, column in frame.select_dtypes(float).items():
        values = column.to_numpy()
        if not np.isnan(values).all():
            keep[[np.nanargmin(values), np.nanargmax(values)]] = True
    return keep
