"""The subgroups of `evaluate_by`, which change nothing in the fit, and those of `evaluate`."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from ..._base.arrays import Array, Sums
from ..._base.errors import SASError
from ..._base.progress import Progress
from ..._formula.variable import Variable
from ..._sources.columns import Column
from ..._sources.levels import Level
from ..._sources.reader import CleanRows, Reader
from ..._sources.source import RawRows
from ..columns.encoding import level_positions
from ..columns.values import Types, compute_levels
from .design import Design
from .groups import check_group_count, count_groups, known_levels, name_of, settle_groups
from .passes import over_columns

RECORDED_ALIKE = (
    "A subgroup must be recorded alike for labeled and unlabeled patients. For one that comes from "
    "the charts, use fit_supervised."
)


@dataclass(frozen=True)
class Subgroups:
    """Each column's levels. They are numbered on from one column to the next, from 1.

    In a fit, `sizes` has the number of rows in each subgroup, labeled or not, and `gaps` has the
    number with no value, by column. `grouping` is a formula's, which may be an expression.
    """

    levels: dict[str, tuple[Level, ...]]
    types: Types
    sizes: list[int] = field(default_factory=list)
    gaps: dict[str, int] = field(default_factory=dict)
    grouping: Variable | None = None

    def __len__(self) -> int:
        return sum(map(len, self.levels.values()))

    def __call__(self, rows: CleanRows) -> Array:
        """Each row's subgroup in each column, or −1 where it has a gap; (rows, columns)."""
        numbers, first = np.full((rows.size, len(self.levels)), -1), 1
        for j, (name, levels) in enumerate(self.levels.items()):
            known, values = self._known_levels(name, rows)
            if len(known):
                numbers[known, j] = first + level_positions(name, values, levels, rows.source)
            first += len(levels)
        return numbers

    def members(self, rows: CleanRows) -> dict[str, Array]:
        """A mask of the rows in each subgroup, by its name in messages."""
        numbers = self(rows)
        names = (f"{name} = {level}" for name, levels in self.levels.items() for level in levels)
        return {name: (numbers == i).any(axis=1) for i, name in enumerate(names, 1)}

    def _known_levels(self, name: str, rows: CleanRows) -> tuple[Array, Column]:
        if self.grouping is None:
            return known_levels(name, rows, self.types)
        return np.arange(rows.size), compute_levels(self.grouping, rows, self.types)


def find_subgroups(design: Design, progress: Progress) -> Subgroups:
    names, types = list(design.options.evaluate_by), design.inputs.labeled_reader.types
    if not names:
        return _from_formula(design)
    if design.review.covariates:  # The accuracy rests on the labeled rows alone.
        on_labels = {name: count_groups(name, design.rows, types) for name in names}
        return Subgroups(
            {k: settle_groups(k, v, types[k].order) for k, v in on_labels.items()}, types
        )
    counts = over_columns(design.inputs, names, partial(_count_partition, names), progress)
    levels, gaps, sizes = {}, {}, []
    for name in names:
        found = sum((count_groups(name, rows, types) for rows in design.drawn), counts[name])
        if not found:
            raise SASError(f"evaluate_by's {name!r} has no values.")
        if design.inputs.unlabeled and not counts[name]:
            raise SASError(
                f"evaluate_by's {name!r} is missing on every unlabeled row. {RECORDED_ALIKE}"
            )
        levels[name] = settle_groups(name, found, types[name].order)
        sizes += [found[level] for level in levels[name]]
        gaps[name] = design.size - found.total()
    return Subgroups(levels, types, sizes, gaps)


def _from_formula(design: Design) -> Subgroups:
    """The groups of the formula's `grouping`, which the design has counted already."""
    grouping, types = design.inputs.formula.grouping, design.inputs.reader.types
    if grouping is None:
        return Subgroups({}, types)
    (levels,) = (v.levels or () for v in design.predictors.variables if v.variable == grouping)
    found = design.tallies[0].levels[grouping] + design.tallies[1].levels[grouping]
    name, sizes = name_of(grouping), [found[level] for level in levels]
    return Subgroups({name: levels}, types, sizes, {name: 0}, grouping)


def _count_partition(
    names: list[str], reader: Reader, source: str, number: int, chunks: Iterator[RawRows]
) -> Sums:
    counts: Sums = {name: Counter() for name in names}
    for raw in chunks:
        rows = reader.read(raw, source)
        for name in names:
            counts[name] += count_groups(name, rows, reader.types)
            check_group_count(name, counts[name])
    return counts
