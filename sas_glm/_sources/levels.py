"""The levels of a factor, and the signs that a column's text is not what it seems."""

import numbers
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._base.errors import SASError, listing, quoted

Level = str | int | float | bool

MOST_LEVELS = 1000
MOST_TEXT_LEVELS = 100
"""Limits for any factor, and for plain text that nothing marks as a factor."""

DATE_REMEDY = "Turn it into a number first, such as an age or the years since a start date."

_NUMBER = re.compile(r"\s*[-+−$€£]?\s*[.,]?\d[\d.,'\s]*([eE][-+]?\d+)?\s*%?\s*")
_DATE = re.compile(
    r"\s*(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d\d(\d\d)?"
    r"|\d\d?[- ]?[A-Za-z]{3}[- ]?\d\d(\d\d)?)([T ]\d.*)?\s*"
)
_UNSEEN = re.compile(r"[\s\u00ad\u200b-\u200f\u2060\ufeff]")
"""Spaces, and the marks of no width that come with text pasted from the web."""
_UNKNOWN_MARK = re.compile(r"unk|n ?a|nan|null|dk|tb[cd]|[?.]")
"""These are too short to be looked for inside a longer answer."""
_REDCAP_CODE = re.compile("NI|INV|NASK|ASKU|NAVU?|MSK|NP|QS|QI|TRC|UNC|DER|[PN]INF")
"""REDCap's other codes for missing data, in capitals only. Its OTH is a true answer."""
_UNKNOWN_WORDS = re.compile(
    r"\b(unknown|missing|refused|declined|unsure|uncertain|unclear|undetermined|indeterminate"
    r"|inconclusive|pending|unreviewed|equivocal|ambiguous|unread(able)?|illegible|unavailable"
    r"|(don'?t|do ?not) ?know|(can ?not|can'?t|unable ?to) ?(tell|determine|locate|find|access)"
    r"|not ?(known|sure|stated|asked|recorded|reported|reviewed|assessed|available|documented"
    r"|done|measured|found|read)|(chart|record|note)s? ?(notfound|notavailable|unavailable"
    r"|missing|lost)|no ?(chart|record)s?$|insufficient ?(data|info|information|documentation))\b"
)


def as_level(value: Any) -> Level:
    """One spelling for a level, so that 2, 2.0 and numpy's 2 are the same."""
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, np.datetime64 | np.timedelta64):
        return str(pd.Index([value])[0])
    if isinstance(value, numbers.Real):
        # Seven digits are all that float32 keeps, and its 0.1 must be the level 0.1.
        return int(value) if float(value).is_integer() else float(f"{float(value):.7g}")  # type: ignore[call-overload]
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def is_number(value: Any) -> bool:
    try:
        float(value)
    except (TypeError, ValueError):
        return False
    return not (isinstance(value, str) and "_" in value)


def count_levels(column: Any) -> Counter[Level]:
    counts = np.bincount(column.codes.astype(np.intp) + 1, minlength=len(column.categories) + 1)
    return +Counter(dict(zip(column.categories, counts[1:].tolist(), strict=True)))


def sort_levels(levels: Iterable[Level]) -> tuple[Level, ...]:
    """Numbers in order, and then text."""
    return tuple(sorted(levels, key=lambda level: (isinstance(level, str), level)))


def folded(level: Level) -> str:
    """A level without its case, spaces, Unicode form and type."""
    return _UNSEEN.sub("", unicodedata.normalize("NFKC", str(level)).casefold())


def spelling_remedy(first: Level, second: Level) -> str:
    """How to merge two levels that are the same once `folded`."""
    remedy = "Spell them alike in every frame, for example with .astype('string').str"
    if f"{first}{second}".isascii():
        return f"{remedy}.strip().str.lower(), or with .replace({{{second!r}: {first!r}}})."
    # Escapes show what the eye cannot, such as an accent that is a character of its own.
    return (
        f"In Unicode they are {first!a} and {second!a}. "
        f"{remedy}.normalize('NFKC'), or with .replace({{{second!a}: {first!a}}})."
    )


def means_unknown(level: Level) -> bool:
    """Whether text is one of the usual ways to say that a value is not known."""
    if not isinstance(level, str):
        return False
    words = re.sub(r"[-_/\s]+", " ", level.casefold()).replace("’", "'").strip()
    is_mark = _UNKNOWN_MARK.fullmatch(words) or _REDCAP_CODE.fullmatch(level.strip())
    return bool(is_mark or _UNKNOWN_WORDS.search(words))


def check_spelling(name: str, by_source: Mapping[str, Iterable[Level]]) -> None:
    """Refuse levels that are the same once `folded`."""
    seen: dict[str, tuple[Level, str]] = {}
    for source, levels in by_source.items():
        for level in levels:
            first, where = seen.setdefault(folded(level), (level, source))
            if first != level:
                raise SASError(
                    f"{name!r} has levels that differ only by case, spaces or type: {first!r} in "
                    f"{where} and {level!r} in {source}. {spelling_remedy(first, level)} If "
                    "they really differ, list them all in C(..., levels=[...])."
                )


def check_shared(name: str, by_source: Mapping[str, Counter[Level]]) -> None:
    """Refuse two sources that have no level in common, though their levels recur."""
    present = {source: levels for source, levels in by_source.items() if levels}
    recur = all(counts.total() >= 5 * len(counts) for counts in present.values())
    if len(present) == 2 and recur and not set.intersection(*map(set, present.values())):
        found = (f"{listing(map(repr, sort_levels(v)))} in {k}" for k, v in present.items())
        raise SASError(
            f"The frames share no level of {name!r}: it is {' and '.join(found)}. Code it in "
            "the same way in both. If the levels truly differ, as with charts from other sites, "
            "the labeled rows are no sample of the unlabeled ones, and cannot stand for them."
        )


def check_order(name: str, first: tuple[Level, ...], second: tuple[Level, ...]) -> None:
    """Refuse two orders that disagree about the levels they share."""
    if [v for v in first if v in second] != [v for v in second if v in first]:
        raise SASError(
            f"{name!r} is ordered in two ways, {list(first)} and {list(second)}. "
            "Give it the same ordered categories in every frame."
        )


def check_text(name: str, source: str, counts: Counter[Level], stray: Level | None) -> None:
    """Refuse text that looks like numbers or dates, where nothing says it is a factor.

    `stray` is text that the column has, perhaps only on a row that was dropped.
    """
    dates = [v for v in counts if _DATE.fullmatch(str(v))]
    if 2 * len(dates) > len(counts):
        raise SASError(
            f"Column {name!r} of {source} holds dates, such as {dates[0]!r}. {DATE_REMEDY}"
        )
    numeric = {v: n for v, n in counts.items() if _NUMBER.fullmatch(str(v))}
    if 2 * len(numeric) > len(counts) or 2 * sum(numeric.values()) > counts.total():
        odd = next((v for v in counts if not is_number(v)), stray)
        if odd is not None:
            raise not_a_number(name, source, odd)
        padded = next((v for v in counts if str(v).startswith("0")), next(iter(counts)))
        raise SASError(
            f"Column {name!r} of {source} holds numbers as text with leading zeros, such as "
            f"{padded!r}. Convert it with pd.to_numeric, or if it is a factor, write "
            f"C({quoted(name)})."
        )


def check_count(
    name: str, source: str, counts: Counter[Level], most: int, if_marked: int = 0
) -> None:
    """Refuse a factor with so many levels that it is surely an ID or a measurement.

    `if_marked` is the limit that C() would give it, if that is higher.
    """
    for_rows = max(20, counts.total() / 2)
    if len(counts) > min(most, for_rows):
        would_help = len(counts) <= min(if_marked, for_rows)
        marked = f" If it is a factor, write C({quoted(name)})." if would_help else ""
        raise SASError(
            f"{name!r} has at least {len(counts):,} different values in {source}, such as "
            f"{min(counts, key=counts.__getitem__)!r}, so it looks like an ID or a measurement, "
            f"not a factor (the limit is {most:,} levels, and one for every two rows). Leave out "
            "an ID, convert a measurement to numbers, or group the values. Free text among a few "
            f"classes can be one more class.{marked} If it is from SPSS or Stata, read the file "
            "with convert_categoricals=False."
        )


def not_a_number(name: str, source: str, example: object) -> SASError:
    return SASError(
        f"Column {name!r} of {source} looks numeric but holds text, such as {example!r}. If its "
        "values are the codes of classes, use .astype('category'). If it is a measurement, convert "
        "it (see pd.to_numeric, and decimal=, thousands=, na_values= and skiprows= in pd.read_csv)."
    )
