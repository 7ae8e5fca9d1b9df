"""The subgroups that `evaluate_by` names. They change nothing in the fit, and drop no row."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import compress

import numpy as np

from .._base.arrays import Array, Sums
from .._base.errors import SASError, listing, quoted
from .._base.progress import Progress
from .._base.rows import Labeled
from .._formula.variable import Variable
from .._sources.columns import Column, find_gaps
from .._sources.levels import Level, count_levels
from .._sources.reader import CleanRows, Reader
from .._sources.source import RawRows
from .cautions import FEW_CLUSTERS, FEW_ROWS
from .design import Design, over_columns
from .encoding import level_positions
from .groups import check_group_count, settle_groups
from .values import Types, compute_levels

_PLAINLY = 4.0
"""Standard errors. Chance reaches this about once in 16,000 subgroups."""
_RECORDED_ALIKE = (
    "A subgroup must be recorded alike for labeled and unlabeled patients. For one that comes from "
    "the charts, use fit_supervised."
)


def as_factor(column: str) -> Variable:
    return Variable(f"C({quoted(column)})", (column,), "_f0(_x0)", ("C",))


@dataclass(frozen=True)
class Subgroups:
    """Each column's levels. They are numbered on from one column to the next, from 1.

    `sizes` has the number of rows in each subgroup, labeled or not, by its name in messages.
    `gaps` has the number with no value, by column.
    """

    levels: dict[str, tuple[Level, ...]]
    types: Types
    sizes: dict[str, int]
    gaps: dict[str, int]

    def __len__(self) -> int:
        return sum(map(len, self.levels.values()))

    def __call__(self, rows: CleanRows) -> Array:
        """Each row's subgroup in each column, or −1 where it has a gap; (rows, columns)."""
        numbers, first = np.full((rows.size, len(self.levels)), -1), 1
        for j, (name, levels) in enumerate(self.levels.items()):
            known, values = known_levels(name, rows, self.types)
            if len(known):
                numbers[known, j] = first + level_positions(name, values, levels, rows.source)
            first += len(levels)
        return numbers

    def members(self, rows: CleanRows) -> dict[str, Array]:
        """A mask of the rows in each subgroup, by its name in messages."""
        numbers = self(rows)
        return {name: (numbers == i).any(axis=1) for i, name in enumerate(self.sizes, 1)}


def known_levels(name: str, rows: CleanRows, types: Types) -> tuple[Array, Column]:
    """The places of the rows that have a value in the column, and those values as levels."""
    gaps = find_gaps(rows.columns[name])
    known = np.arange(rows.size) if gaps is None else np.flatnonzero(~gaps)
    if not len(known):
        return known, None
    return known, compute_levels(as_factor(name), rows.only((name,)).take(known), types)


def find_subgroups(design: Design, progress: Progress) -> Subgroups:
    names, types = list(design.options.evaluate_by), design.inputs.reader.types
    if not names:
        return Subgroups({}, types, {}, {})
    counts = over_columns(design.inputs, names, partial(_count_partition, names), progress)
    levels, gaps = {}, {}
    sizes: dict[str, int] = {}
    for name in names:
        found = sum((_count(name, rows, types) for rows in design.drawn), counts[name])
        if not found:
            raise SASError(f"evaluate_by's {name!r} has no values.")
        if design.inputs.unlabeled and not counts[name]:
            raise SASError(
                f"evaluate_by's {name!r} is missing on every unlabeled row. {_RECORDED_ALIKE}"
            )
        levels[name] = settle_groups(name, found, types[name].order)
        sizes |= {f"{name} = {level}": found[level] for level in levels[name]}
        gaps[name] = design.size - found.total()
    return Subgroups(levels, types, sizes, gaps)


def _count_partition(
    names: list[str], reader: Reader, source: str, number: int, chunks: Iterator[RawRows]
) -> Sums:
    counts: Sums = {name: Counter() for name in names}
    for raw in chunks:
        rows = reader.read(raw, source)
        for name in names:
            counts[name] += _count(name, rows, reader.types)
            check_group_count(name, counts[name])
    return counts


def _count(name: str, rows: CleanRows, types: Types) -> Counter[Level]:
    known, values = known_levels(name, rows, types)
    return count_levels(values) if len(known) else Counter()


def unevenly_recorded(design: Design, subgroups: Subgroups, labeled: Labeled) -> list[str]:
    """A warning of subgroups whose labeled rows stand for plainly too many rows, or too few.

    Each label corrects the imputations of the rows that it stands for. If those rows are not in
    its subgroup, as when the charts filled in the column's gaps, it corrects far too much.
    """
    if design.inputs.unlabeled is None:
        return []
    groups = subgroups.members(design.rows)
    names = [*groups, *(f"{column} missing" for column in subgroups.gaps)]
    members = np.column_stack([*groups.values(), subgroups(design.rows) < 0])
    size = np.array([*subgroups.sizes.values(), *subgroups.gaps.values()])
    stands_for, row_error = 1 / labeled.label_prob, labeled.count_error
    observed = np.sum(labeled.by_cluster(members * row_error) ** 2, axis=0)
    # A group that the labels missed shows no variance, so it gets its share of the whole.
    expected = np.sum(labeled.by_cluster(row_error) ** 2) * size / design.size
    plain = abs(stands_for @ members - size) > _PLAINLY * np.sqrt(np.maximum(observed, expected))
    if not plain.any():
        return []
    return [
        f"The labeled rows have far more or far fewer than their share of "
        f"{listing(compress(names, plain))}, so the subgroups' measures may be badly biased. "
        f"{_RECORDED_ALIKE}"
    ]


def thin_groups(design: Design, groups: dict[str, Array]) -> list[str]:
    """Warnings of groups, each a mask of the labeled rows, that have too few of them."""
    counts: dict[str, float] = {name: rows.sum() for name, rows in groups.items()}
    unit = "rows"
    if design.options.family.binary:
        counts = {name: design.outcome.scarcest(rows)[0] for name, rows in groups.items()}
        unit = "events, or non-events,"
    checks = [(counts, FEW_ROWS, unit, "lean on the imputation, and their intervals may be")]
    if (cluster := design.rows.cluster) is not None:
        counts = {name: len(np.unique(cluster[rows])) for name, rows in groups.items()}
        checks.append((counts, FEW_CLUSTERS, "clusters", "have intervals that may be far"))
    return [
        f"Fewer than {enough} labeled {unit} inform the groups {listing(thin)}. Their measures "
        f"{effect} too narrow."
        for found, enough, unit, effect in checks
        if (thin := [f"{name} ({count})" for name, count in found.items() if count < enough])
    ]
