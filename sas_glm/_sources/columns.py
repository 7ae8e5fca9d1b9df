"""Reading one column, however it is stored, as numbers or as levels."""

import numbers
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from .._errors import SASError, suggestion
from .._numerics.rows import Array

Level = str | int | float | bool
Column = Any
"""A column once read: a float64 array, or a `pandas.Categorical` of `Level`s."""

MOST_LEVELS = 1000
MOST_TEXT_LEVELS = 100
"""Limits for any factor, and for plain text that nothing marks as a factor."""

_NUMBER = re.compile(r"\s*[-+−$€£]?\s*[.,]?\d[\d.,'\s]*([eE][-+]?\d+)?\s*%?\s*")
_DATE = re.compile(
    r"\s*(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d\d(\d\d)?"
    r"|\d\d?[- ]?[A-Za-z]{3}[- ]?\d\d(\d\d)?)([T ]\d.*)?\s*"
)
_ZERO_PADDED = re.compile(r"0\d+")
_DATE_REMEDY = "Turn it into a number first, such as an age or the years since a start date."


@dataclass(frozen=True)
class ColumnType:
    """How a column is read in every frame.

    "text" and "category" are both levels; only a category was marked as such by the
    user. `order` holds an ordered category's levels.
    """

    kind: Literal["number", "boolean", "text", "category"]
    order: tuple[Level, ...] | None = None

    @property
    def numeric(self) -> bool:
        return self.kind in ("number", "boolean")


def infer_type(values: Any, as_text: bool = False) -> ColumnType:
    """Choose a column's type from its stored values.

    With `as_text`, text stays text even if it looks like numbers, as "428" and "428.0"
    are different diagnosis codes.
    """
    if isinstance(values.dtype, pd.CategoricalDtype):
        return ColumnType("category", _order(values))
    if values.dtype.kind in "fiub":
        return ColumnType("boolean" if values.dtype.kind == "b" else "number")
    present = [value for value in _distinct(values)[1] if value is not None]
    if present and all(isinstance(value, bool | np.bool_) for value in present):
        return ColumnType("boolean")
    codes = any(isinstance(v, str) and (as_text or _ZERO_PADDED.fullmatch(v)) for v in present)
    return ColumnType("text" if codes or not all(map(is_number, present)) else "number")


def read_column(values: Any, kind: ColumnType, name: str, frame: str) -> Column:
    """Read stored values as `kind`. Gaps and blank text become missing."""
    if values.dtype.kind in "mMc" or isinstance(values.dtype, pd.PeriodDtype):
        example = f", such as {values[0]}" if len(values) else ""
        what = "complex numbers" if values.dtype.kind == "c" else "dates or times"
        raise SASError(f"Column {name!r} of {frame} holds {what}{example}. {_DATE_REMEDY}")
    if not kind.numeric:
        check_order(name, kind.order or (), _order(values) or ())
        return read_levels(values, kind.order)
    if isinstance(values, np.ndarray) and values.dtype.kind in "fiub":
        return values.astype(float, copy=False)
    if values.dtype.kind in "fiub" and not isinstance(values.dtype, pd.SparseDtype):
        return values.to_numpy(dtype=float, na_value=np.nan)
    codes, distinct = _distinct(values)
    try:
        return np.array([*distinct, None], dtype=float)[codes]
    except (TypeError, ValueError):
        example = next(v for v in distinct if v is not None and not is_number(v))
        raise not_a_number(name, frame, example) from None


def read_levels(values: Any, order: tuple[Level, ...] | None = None) -> Column:
    """Read values as levels. They are ordered if `order` is given or they were."""
    order = order or _order(values)
    codes, distinct = _distinct(values)
    levels = [None if value is None else as_level(value) for value in distinct]
    known = dict.fromkeys([*(order or ()), *(v for v in levels if v is not None)])
    position = {level: i for i, level in enumerate(known)}
    recode = np.array([-1 if v is None else position[v] for v in levels] + [-1])
    dtype = pd.CategoricalDtype(pd.Index(list(known), dtype=object), ordered=order is not None)
    return pd.Categorical.from_codes(recode[codes], dtype=dtype)


def is_missing(column: Column) -> Array:
    return np.isnan(column) if isinstance(column, np.ndarray) else column.codes < 0


def count_levels(column: Column) -> Counter[Level]:
    counts = np.bincount(column.codes + 1, minlength=len(column.categories) + 1)[1:]
    return +Counter(dict(zip(column.categories, counts.tolist(), strict=True)))


def as_level(value: Any) -> Level:
    """One spelling for a level, so that 2, 2.0 and numpy's 2 are the same."""
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, numbers.Real):
        # Seven digits are all that float32 keeps, and its 0.1 must be the level 0.1.
        return int(value) if float(value).is_integer() else float(f"{float(value):.7g}")  # type: ignore[call-overload]
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def sort_levels(levels: Iterable[Level]) -> tuple[Level, ...]:
    """Numbers in order, and then text."""
    return tuple(sorted(levels, key=lambda level: (isinstance(level, str), level)))


def check_spelling(name: str, frames: dict[str, Iterable[Level]]) -> None:
    """Refuse levels that differ only by case, spaces, Unicode form or type."""
    seen: dict[str, tuple[Level, str]] = {}
    for frame, levels in frames.items():
        for level in levels:
            folded = "".join(unicodedata.normalize("NFKC", str(level)).casefold().split())
            first, where = seen.setdefault(folded, (level, frame))
            if first != level:
                raise SASError(
                    f"{name!r} has levels that differ only by case, spaces or type: {first!r} in "
                    f"{where} and {level!r} in {frame}. Spell them alike in every frame, for "
                    "example with .astype('string').str.strip().str.lower(). If they really "
                    "differ, list them all in C(..., levels=[...])."
                )


def check_order(name: str, first: tuple[Level, ...], second: tuple[Level, ...]) -> None:
    """Refuse two orders that disagree about the levels they share."""
    if [v for v in first if v in second] != [v for v in second if v in first]:
        raise SASError(
            f"{name!r} is ordered in two ways, {list(first)} and {list(second)}. "
            "Give it the same ordered categories in every frame."
        )


def check_text(name: str, frame: str, counts: Counter[Level]) -> None:
    """Refuse text that looks like numbers or dates, where nothing says it is a factor."""
    dates = [v for v in counts if _DATE.fullmatch(str(v))]
    if 2 * len(dates) > len(counts):
        raise SASError(
            f"Column {name!r} of {frame} holds dates, such as {dates[0]!r}. {_DATE_REMEDY}"
        )
    numeric = {v: n for v, n in counts.items() if _NUMBER.fullmatch(str(v))}
    if 2 * len(numeric) > len(counts) or 2 * sum(numeric.values()) > counts.total():
        for odd in (v for v in counts if not is_number(v)):
            raise not_a_number(name, frame, odd)
        raise SASError(
            f"Column {name!r} of {frame} holds numbers as text, such as {next(iter(counts))!r}, "
            "with leading zeros or with other text on incomplete rows. Convert it with "
            f"pd.to_numeric, or if it is a factor, write C({quoted(name)})."
        )


def check_count(name: str, frame: str, counts: Counter[Level], most: int) -> None:
    """Refuse a factor with so many levels that it is surely an ID or a measurement."""
    if len(counts) > most or len(counts) > max(20, counts.total() / 2):
        marked = f" If it is a factor, write C({quoted(name)})." if most < MOST_LEVELS else ""
        raise SASError(
            f"{name!r} has at least {len(counts):,} different values in {frame}, such as "
            f"{next(iter(counts))!r}, so it looks like an ID or a measurement, not a factor "
            f"(the limit is {most:,} levels, and one for every two rows). Leave it out of the "
            f"formula, convert it to numbers, or group its values.{marked}"
        )


def missing_column(name: str, frame: str, columns: list[str]) -> SASError:
    hint = suggestion(name, columns)
    if len(columns) == 1 and re.search(r"[;\t|]", columns[0]):
        hint = " It has one column only. Was the file read with the wrong sep=?"
    elif not hint and sum(c.startswith("Unnamed: ") for c in columns) > len(columns) / 2:
        hint = " Most of its columns have no name. Has the file a title above its header?"
    return SASError(f"{frame} has no column {name!r}.{hint}")


def not_a_number(name: str, frame: str, example: object) -> SASError:
    return SASError(
        f"Column {name!r} of {frame} looks numeric but holds text, such as {example!r}. Convert "
        "it to numbers (see pd.to_numeric, and decimal=, thousands= and na_values= in "
        "pd.read_csv), or if it is a factor, use .astype('category')."
    )


def quoted(name: str) -> str:
    """A column's name as a formula must spell it."""
    return name if name.isidentifier() else f"`{name}`"


def _order(values: Any) -> tuple[Level, ...] | None:
    return tuple(map(as_level, values.categories)) if getattr(values, "ordered", False) else None


def _distinct(values: Any) -> tuple[Array, list[Any]]:
    """Codes (−1 for a gap) and distinct values, with None for blank text."""
    if isinstance(values.dtype, pd.SparseDtype):
        values = np.asarray(values, dtype=object)
    elif isinstance(values, np.ndarray) and values.dtype.kind in "US":
        values = values.astype(object)
    try:
        codes, distinct = pd.factorize(values)
    except (TypeError, NotImplementedError):
        codes, distinct = pd.factorize(np.array([str(v) for v in values], dtype=object))
    return codes, [
        None if v != v or (isinstance(v, str) and not v.strip()) else v for v in distinct.tolist()
    ]


def is_number(value: Any) -> bool:
    try:
        float(value)
    except (TypeError, ValueError):
        return False
    return not (isinstance(value, str) and "_" in value)
