"""Levels that may be other spellings of one that a term names."""

import re
from collections.abc import Iterable

from ..._formula.variable import Variable
from ..._sources.column_type import ColumnType
from ..._sources.levels import Level, folded, means_unknown

_ROMAN = re.compile(r"[ivx]+[abc]?", re.IGNORECASE)
"""Stage I is no abbreviation of stage III."""


def near_misses(
    variable: Variable, name: str, levels: Iterable[Level], kind: ColumnType
) -> dict[Level, Level]:
    """For levels that the code does not name, the spelling that it or the labeled rows use."""
    constants = variable.usage.constants
    named = [value for value in constants if isinstance(value, str)]
    if not named and name not in variable.usage.as_text:
        named = list(constants)
    # Reversed, so that the code's spelling wins, and after it the commonest.
    usual = {folded(level): level for level in reversed([*named, *kind.common])}
    meant = {level: usual.get(folded(level), level) for level in levels if level not in named}
    return {level: other for level, other in meant.items() if other != level}


def may_both_be_meant(first: Level, second: Level, kind: ColumnType) -> bool:
    """Whether two spellings are both common and differ by case, as the genotypes AA and Aa do."""
    both_common = first in kind.common and second in kind.common
    both_text = isinstance(first, str) and isinstance(second, str)
    return both_common and both_text and str(first).casefold() == str(second).casefold()


def abbreviations(
    variable: Variable, name: str, levels: Iterable[Level], kind: ColumnType
) -> list[str]:
    """A warning for each rare level, such as "male", that may stand for a named "m"."""
    named = [value for value in variable.usage.constants if isinstance(value, str)]
    words = [v for v in named if v in kind.common and v.isalpha() and not _ROMAN.fullmatch(v)]
    known = set(map(folded, [*named, *kind.common])) if words else set()
    return [
        doubt(variable, name, level, word)
        for word in words
        for level in levels
        if _is_initial(folded(level), folded(word))
        and folded(level) not in known
        and not means_unknown(level)
    ]


def doubt(variable: Variable, name: str, found: Level, usual: Level) -> str:
    return (
        f"{variable.label} treats {found!r}, a value of {name!r}, as unlike {usual!r}. If they "
        "mean the same, spell them alike in every frame."
    )


def _is_initial(first: str, second: str) -> bool:
    """Whether either is the first letter of the other, which is a word."""
    short, long = sorted((first, second), key=len)
    return len(long) > 2 and long.isalpha() and long[0] == short
