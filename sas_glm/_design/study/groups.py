"""The one rule for a column whose values make groups, as those of `by` and `evaluate_by` do."""

from collections import Counter
from collections.abc import Collection, Sized
from typing import Any

import numpy as np

from ..._base.arrays import Array
from ..._base.errors import SASError, quoted, warn
from ..._formula.formulaic import AsFactor
from ..._formula.variable import Variable
from ..._sources.columns import Column, find_gaps
from ..._sources.levels import Level, as_level, count_levels, folded, sort_levels, spelling_remedy
from ..._sources.reader import CleanRows
from ..columns.values import Types, compute_levels

MOST_GROUPS = 100


def settle_groups(
    column: str, found: Collection[Level], order: tuple[Level, ...] | None
) -> tuple[Level, ...]:
    """The groups that were `found`, in the `order` of their category or else sorted."""
    check_group_count(column, found)
    return ordered_groups(column, found, order)


def ordered_groups(
    column: str, found: Collection[Level], order: tuple[Level, ...] | None
) -> tuple[Level, ...]:
    """As `settle_groups`, for any number of them. Two spellings of one are refused."""
    ordered = [level for level in order or () if level in found]
    groups = (*ordered, *sort_levels(set(found) - set(ordered)))
    spellings: dict[str, Level] = {}
    for group in groups:
        if (first := spellings.setdefault(folded(group), group)) == group:
            continue
        both = f"{column!r} has the groups {first!r} and {group!r}, which differ only by"
        if repr(first).casefold() == repr(group).casefold():
            # The genotypes AA and Aa do differ.
            warn(f"{both} case. They are kept apart. If they are the same, spell them alike.")
        else:
            raise SASError(f"{both} case, spaces or type. {spelling_remedy(first, group)}")
    return groups


def check_group_count(column: str, found: Sized) -> None:
    if len(found) > MOST_GROUPS:
        raise SASError(
            f"{column!r} has over {MOST_GROUPS} values, too many for groups. Group it first, as "
            "with pd.cut."
        )


def as_factor(column: str) -> Variable:
    return Variable(f"C({quoted(column)})", (column,), "_f0(_x0)", ("C",))


def as_grouping(variable: Variable) -> Variable:
    """A factor of the variable's values, whatever their type."""
    if (name := name_of(variable)) in variable.columns:
        return as_factor(name)
    return variable.then(_as_levels)


def _as_levels(values: Any) -> AsFactor:
    if isinstance(values, AsFactor):
        return AsFactor(values.data, levels=values.levels)
    if isinstance(values, dict) or np.ndim(values) != 1:
        raise ValueError("it must give one value on each row to make groups")
    return AsFactor(values)


def name_of(factor: Variable) -> str:
    """What tables call a factor: its column if it is only C() of that, and else its label."""
    return factor.columns[0] if factor.is_bare_factor else factor.label


def order_of(values: AsFactor) -> tuple[Level, ...] | None:
    """The order that C(…, levels=) or an ordered category, such as pd.cut's, gives its levels."""
    if values.levels is not None:
        return tuple(map(as_level, np.ravel(np.array(values.levels, dtype=object))))
    return tuple(values.data.categories) if values.data.ordered else None


def known_levels(name: str, rows: CleanRows, types: Types) -> tuple[Array, Column]:
    """The places of the rows that have a value in the column, and those values as levels."""
    gaps = find_gaps(rows.columns[name])
    known = np.arange(rows.size) if gaps is None else np.flatnonzero(~gaps)
    if not len(known):
        return known, None
    return known, compute_levels(as_factor(name), rows.only((name,)).take(known), types)


def count_groups(name: str, rows: CleanRows, types: Types) -> Counter[Level]:
    known, values = known_levels(name, rows, types)
    counts = count_levels(values) if len(known) else Counter()
    check_group_count(name, counts)
    return counts
