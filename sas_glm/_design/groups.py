"""The one rule for a column whose values make groups, as those of `by` and `evaluate_by` do."""

from collections.abc import Collection, Sized

from .._base.errors import SASError, warn
from .._sources.levels import SPELLING_REMEDY, Level, folded, sort_levels

MOST_GROUPS = 100


def settle_groups(
    column: str, found: Collection[Level], order: tuple[Level, ...] | None
) -> tuple[Level, ...]:
    """The groups that were `found`, in the `order` of their category or else sorted."""
    check_group_count(column, found)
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
            raise SASError(f"{both} case, spaces or type. {SPELLING_REMEDY}")
    return groups


def check_group_count(column: str, found: Sized) -> None:
    if len(found) > MOST_GROUPS:
        raise SASError(
            f"{column!r} has over {MOST_GROUPS} values, too many for groups. Group it first, as "
            "with pd.cut."
        )
