"""The first look at all rows: how many are complete, their levels and their clusters."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..._base.arrays import Array, Sums, add_up
from ..._base.errors import SASError
from ..._formula.formulaic import AsFactor
from ..._formula.variable import State, Variable
from ..._sources.columns import Column, as_floats, narrowed, read_column, read_ids
from ..._sources.levels import (
    MOST_LEVELS,
    MOST_TEXT_LEVELS,
    Level,
    as_level,
    check_count,
    check_order,
    check_shared,
    check_spelling,
    check_text,
    count_levels,
    is_number,
    sort_levels,
)
from ..._sources.reader import CleanRows, Reader
from ..._sources.source import RawRows
from ..columns.spelling import abbreviations, doubt, near_misses
from ..columns.values import Types, compute, compute_levels, tells_apart
from .extremes import Ends
from .groups import name_of, order_of, settle_groups
from .roles import LEVELS, Roles, by_chance, read_label_prob

_STRAY_ROWS = 4
"""A level on so few rows may fall in one fold. As the reference, it would then leave the
intercept and every other level without an estimate."""


@dataclass(frozen=True)
class Tally:
    """What one source holds.

    Attributes:
        complete: The number of complete rows in each partition.
        weight: Their total weight.
        charts: The sum of `label_prob`, over the incomplete rows too.
        by_chance: At each level of chance, the mean and the variance of the number of charts.
        gaps: The number of missing values in each required column that has any.
        levels: The number of complete rows at each level: of each factor, and by name of
            each column that a term compares with text, or that is in an outcome which all have.
        orders: By factor, the orders that ordered categories gave its levels.
        runs: The cluster of each run of adjacent rows.
        placements: A hash of each distinct pair of a cluster and a given fold.
        ends: The lowest and highest values of some numeric columns.
        times: The weighted total of each column of follow-up times, if every row has those.
    """

    source: str
    rows: int
    complete: list[int]
    weight: float
    charts: float
    by_chance: Array
    gaps: Counter[str]
    levels: dict[Variable | str, Counter[Level]]
    orders: dict[Variable, list[tuple[Level, ...]]]
    runs: Array
    placements: Array
    ends: dict[str, Ends]
    times: dict[str, float]

    @property
    def kept(self) -> int:
        return sum(self.complete)

    @property
    def starts(self) -> list[int]:
        """The number of complete rows before each partition, and after the last."""
        return np.cumsum([0, *self.complete]).tolist()


@dataclass(frozen=True)
class Tallier:
    """Gathers a `Tally`, partition by partition.

    `watched` has the columns whose ends are wanted, with those of the labeled rows.
    """

    reader: Reader
    source: str
    factors: list[Variable]
    compared: list[str]
    roles: Roles
    folds: str | None
    watched: dict[str, Ends]
    times: list[str]

    def __call__(self, number: int, chunks: Iterator[RawRows]) -> Sums:
        sums: Sums = {}
        kept = 0
        for raw in chunks:
            rows = self.reader.read(raw, self.source)
            kept += rows.size
            weight = self.roles.read(rows)["weight"]
            part: Sums = {"rows": raw.size, "gaps": rows.gaps, "weight": weight.sum()}
            part |= {("time", n): weight @ as_floats(rows.columns[n]) for n in self.times}
            if (name := self.roles.label_prob) is not None:
                kind, chance = self.reader.types[name], read_label_prob(rows, name)
                every_row = read_column(raw.columns[name], kind, name, self.source)
                part["charts"] = np.nansum(as_floats(every_row))
                part["by chance"] = by_chance(chance, chance, chance * (1 - chance))
            # Only the labeled rows have a reviewed column.
            factors = [f for f in self.factors if rows.columns.keys() >= set(f.columns)]
            for factor in factors if rows.size else ():
                values = compute_levels(factor, rows, self.reader.types)
                part["levels", factor] = counts = count_levels(values)
                if len(counts) > MOST_LEVELS:
                    _check_factor(factor, self.reader.types, self.source, counts)
                if values.ordered:
                    part["orders", factor] = Counter([tuple(values.categories)])
            for name in rows.columns.keys() & self.compared:
                commonest = count_levels(rows.columns[name]).most_common(MOST_LEVELS)
                part["levels", name] = Counter(dict(commonest))
            for name in rows.columns.keys() & self.watched:
                part["ends", name] = _ends(rows.columns[name], self.watched[name])
            if rows.cluster is not None and rows.size:
                starts_a_run = np.r_[True, np.diff(rows.cluster) != 0]
                part["runs"] = [rows.cluster[starts_a_run]]
                if self.folds is not None:
                    fold = read_ids(rows.columns[self.folds])[0]
                    # Tripled, so that cluster 1 in fold 2 differs from cluster 2 in fold 1.
                    part["placements"] = [np.unique(rows.cluster + 3 * fold)]
            add_up([part], into=sums)
        return sums | {"complete": [(number, kept)]}

    def finish(self, sums: Sums) -> Tally:
        runs, placements = (
            np.concatenate([np.empty(0, np.uint64), *sums.get(key, ())])
            for key in ("runs", "placements")
        )
        keys: list[Variable | str] = [*self.factors, *self.compared]
        return Tally(
            self.source,
            sums.get("rows", 0),
            [kept for _, kept in sorted(sums["complete"])],
            sums.get("weight", 0.0),
            sums.get("charts", 0.0),
            sums.get("by chance", np.zeros((2, LEVELS))),
            sums.get("gaps", Counter()),
            {key: sums.get(("levels", key), Counter()) for key in keys},
            {factor: list(sums.get(("orders", factor), ())) for factor in self.factors},
            runs,
            placements,
            {name: sums["ends", name] for name in self.watched if ("ends", name) in sums},
            {name: sums.get(("time", name), 0.0) for name in self.times},
        )


def _ends(column: Column, labeled: Ends) -> Ends:
    """Small integers are counted, which is several times faster than sorting them."""
    small = narrowed(column)
    if small.dtype != np.int8 or small.min(initial=0) < 0:
        return Ends.of(as_floats(column), labeled.inner)
    counts = np.bincount(small)
    values = Ends.of(np.flatnonzero(counts).astype(float), labeled.inner).values
    return Ends(values, counts[values.astype(int)])


def check_compared(variable: Variable, tallies: tuple[Tally, Tally]) -> None:
    """Refuse a column that a term compares with text, if the sources code it differently."""
    for name in variable.usage.matched_to_text:
        if name in tallies[1].levels and not tallies[1].levels[name].keys() & set(
            variable.usage.constants
        ):
            check_shared(name, {tally.source: tally.levels[name] for tally in tallies})


def spelling_doubts(
    variable: Variable, rows: CleanRows, types: Types, tallies: tuple[Tally, Tally]
) -> list[str]:
    """Warnings of levels that a term tells apart, and that may or may not mean the same."""
    doubts = []
    for name in variable.columns:
        kind = types[name]
        if kind.numeric or name in variable.usage.as_factor or variable.code is None:
            continue
        # Any near miss among the common levels that is surely wrong has been refused by now.
        meant = near_misses(variable, name, kind.common, kind)
        if meant:
            state: State = {}
            values = compute(variable, rows, types, state)
            if tells_apart(variable, name, meant, rows, types, state, values):
                doubts.append(doubt(variable, name, *next(iter(meant.items()))))
        if name in variable.usage.matched_to_text:
            levels = sort_levels(tallies[0].levels[name] + tallies[1].levels[name])
            doubts += abbreviations(variable, name, levels, kind)
    return doubts


def settle_levels(
    factor: Variable,
    example: AsFactor,
    types: Types,
    tallies: tuple[Tally, Tally],
    makes_groups: bool,
) -> tuple[tuple[Level, ...], str | None]:
    """A factor's used levels over both sources, the reference first, and any note on that."""
    counts = {tally.source: tally.levels[factor] for tally in tallies}
    seen = sum(counts.values(), Counter())
    if makes_groups:
        name = name_of(factor)
        given = types[name].order if name in types else order_of(example)
        groups = settle_groups(name, seen, given)
        check_shared(factor.label, counts)
        return groups, None
    with_text = (source for source, levels in counts.items() if not all(map(is_number, levels)))
    _check_factor(factor, types, next(with_text, tallies[0].source), seen)
    if example.levels is not None:
        if not pd.api.types.is_list_like(example.levels):
            raise SASError(f"In {factor.label}, levels must be a list.")
        order = tuple(map(as_level, example.levels))
        for source, levels in counts.items():
            for level in levels.keys() - set(order):
                raise SASError(
                    f"{factor.label} does not list the level {level!r}, which {source} has."
                )
    else:
        check_spelling(factor.label, counts)
        orders = [order for tally in tallies for order in tally.orders[factor]]
        order = max(orders, key=len, default=())
        for other in orders:
            check_order(factor.label, order, other)
    check_shared(factor.label, counts)
    settled = (*(level for level in order if level in seen), *sort_levels(seen.keys() - set(order)))
    reference_was_chosen = bool(order) or example.contrasts is not None
    return (settled, None) if reference_was_chosen else _skip_stray_reference(factor, settled, seen)


def _skip_stray_reference(
    factor: Variable, settled: tuple[Level, ...], seen: Counter[Level]
) -> tuple[tuple[Level, ...], str | None]:
    """Start the levels at the first that has enough rows to be the reference."""
    too_few = min(_STRAY_ROWS, seen.total() / 100)
    first = next((i for i, level in enumerate(settled) if seen[level] > too_few), 0)
    if not first:
        return settled, None
    return settled[first:] + settled[:first], (
        f"The reference level of {factor.label} is {settled[first]!r}, as {settled[0]!r}, which "
        f"sorts first, is on only {seen[settled[0]]} of {seen.total():,} rows."
    )


def _check_factor(factor: Variable, types: Types, source: str, counts: Counter[Level]) -> None:
    unmarked = factor.code is None and types[factor.label].kind == "text"
    if unmarked:
        check_text(factor.label, source, counts, types[factor.label].stray)
    most = MOST_TEXT_LEVELS if unmarked else MOST_LEVELS
    check_count(factor.label, source, counts, most, if_marked=MOST_LEVELS)
