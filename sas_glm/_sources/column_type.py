"""A column's type, which is decided here and nowhere else.

`decide_type` chooses it once, from the labeled frame and from what the formula does with the
column. Another source may have lost that type, as a CSV file loses the difference between
"250" and 250. `restore_level` and `restore_numbers` give it back.
"""

import numbers
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from .._base.arrays import Array
from .._base.errors import SASError
from .levels import Level, as_level, is_number, not_a_number
from .stored import MaybeNull, category_order, distinct_values

Holds = Literal["text", "digits", "numbers", "booleans"]

COMMON_ROWS = 5
"""A value on fewer labeled rows could identify a patient, so a model does not remember it."""
_MOST_COMMON = 100

PLAIN_INTEGER = re.compile(r"-?(0|[1-9]\d*)")
TRUTH = {"true": True, "false": False}
_ZERO_PADDED = re.compile(r"0\d+")


@dataclass(frozen=True)
class ColumnType:
    """How a column is read from every source.

    Attributes:
        kind: "text" and "category" are both levels; only a category was marked as such.
        order: An ordered category's levels.
        holds: What the labeled rows' levels are, to restore them where a source has lost
            the type. "digits" is text with some numbers in it, all plain whole ones.
        common: Levels that many labeled rows have, to check other spellings against.
        stray: A value that is no number, to blame if the rest are.
    """

    kind: Literal["number", "integer", "boolean", "text", "category"]
    order: tuple[Level, ...] | None = None
    holds: Holds | None = None
    common: tuple[Level, ...] = ()
    stray: Level | None = field(default=None, compare=False)

    @property
    def numeric(self) -> bool:
        return self.kind not in ("text", "category")


@dataclass
class Use:
    """What the terms of a formula do with one column.

    Attributes:
        as_levels: A term makes a factor of it, or treats it as text.
        text_constants: The constants of the terms that treat it as text.
        constants: The constants of all the terms that it is in.
    """

    as_levels: bool = False
    text_constants: list[Any] = field(default_factory=list)
    constants: list[Any] = field(default_factory=list)


def decide_type(
    values: Any, use: Use, category: ColumnType | None = None, labeled: Array | slice = slice(None)
) -> ColumnType:
    """The type of a column of the labeled frame.

    Args:
        values: The column, as it is stored.
        category: Its type if something else marks it as a category, such as the other frame.
        labeled: The rows that have an outcome.
    """
    # In I(icd.values == "250.0"), only the constant shows that the column holds codes.
    codes = {v for v in use.constants if isinstance(v, str) and is_number(v)}
    names_a_code = bool(codes) and not codes.isdisjoint(stored_text(values))
    kind = infer_type(values, as_text=use.as_levels or names_a_code)
    if category is not None and kind.order is None:
        kind = category
    if kind.numeric or values.dtype.kind in "mMc":  # Dates are refused when they are read.
        return kind
    commonest = _count(values[labeled]).most_common(_MOST_COMMON)
    return replace(
        kind,
        holds=what_levels_hold(_count(values), use.text_constants),
        common=tuple(level for level, count in commonest if count >= COMMON_ROWS),
    )


def infer_type(values: Any, as_text: bool = False) -> ColumnType:
    """The kind of column that the stored values suggest.

    With `as_text`, text stays text even if it looks like numbers, as "428" and "428.0"
    are different diagnosis codes.
    """
    if isinstance(values.dtype, pd.CategoricalDtype):
        return ColumnType("category", category_order(values))
    if values.dtype.kind in "fiub":
        kind = values.dtype.kind
        return ColumnType("boolean" if kind == "b" else "number" if kind == "f" else "integer")
    present = [value for value in distinct_values(values)[1] if value is not None]
    if present and all(isinstance(value, bool | np.bool_) for value in present):
        return ColumnType("boolean")
    if present and all(isinstance(value, numbers.Integral) for value in present):
        return ColumnType("integer")
    codes = any(isinstance(v, str) and (as_text or _ZERO_PADDED.fullmatch(v)) for v in present)
    stray = next((as_level(value) for value in present if not is_number(value)), None)
    return ColumnType("text", stray=stray) if codes or stray is not None else ColumnType("number")


def what_levels_hold(levels: Iterable[Level], constants: Iterable[Any] = ()) -> Holds | None:
    """The type that all levels share. `constants` are what the formula compares them with."""
    levels = list(levels)
    kinds = {float if type(level) is int else type(level) for level in levels}
    if kinds == {float}:
        return "numbers"
    if kinds == {bool}:
        return "booleans"
    if kinds != {str}:
        return None
    codes = [v for v in (*levels, *constants) if isinstance(v, str) and is_number(v)]
    plain = all(map(PLAIN_INTEGER.fullmatch, codes)) if codes else {*levels} <= {"True", "False"}
    return "digits" if plain else "text"


def stored_text(values: Any) -> set[str]:
    """The distinct values of a column that are not stored as numbers."""
    if values.dtype.kind not in "OUS":
        return set()
    levels = (as_level(value) for value in distinct_values(values)[1] if value is not None)
    return {level for level in levels if isinstance(level, str)}


def restore_level(value: Any, kind: ColumnType, name: str, source: str) -> Level | None:
    """A stored value as a level of the type that the labeled rows have."""
    if value is None or (isinstance(value, MaybeNull) and value not in kind.common):
        return None
    level = as_level(value)
    if isinstance(level, str):
        if kind.holds == "booleans":
            return TRUTH.get(level.lower(), level)
        if kind.holds == "numbers" and is_number(level) and np.isfinite(float(level)):
            return int(level) if PLAIN_INTEGER.fullmatch(level) else as_level(float(level))
        return level
    if kind.holds == "digits" and isinstance(level, int):
        return str(level)
    if kind.stray is not None and kind.stray not in kind.common:
        # These numbers are right. A rare word made text of the labeled frame's column.
        raise not_a_number(name, "labeled_df", kind.stray)
    if kind.holds in ("digits", "text"):
        raise SASError(
            f"Column {name!r} is text in labeled_df, but holds numbers in {source}, such as "
            f"{value!r}. A number does not say how its code was spelled ('250', '250.0' or "
            f"'0250'). Read the column as text, as with pd.read_csv(..., dtype={{{name!r}: str}})."
        )
    return level


def restore_numbers(column: Any, floats: Array, kind: ColumnType) -> Any:
    """A copy of a column as the labeled rows' booleans or integers, or None if it cannot be.

    `floats` is the same column as floats, in which long integers are rounded.
    """
    gaps = np.isnan(floats)
    filled = np.where(gaps, 0, floats)
    if kind.kind == "boolean" and np.isin(filled, (0, 1)).all():
        truth = filled == 1
        return pd.arrays.BooleanArray(truth, gaps) if gaps.any() else truth
    if kind.kind != "integer":
        return None
    if column.dtype.kind in "iu":
        exact = column if gaps.any() else np.asarray(column)
        if column.dtype.kind == "u" and filled.max(initial=0) >= 2.0**63:
            return exact.copy()
        return exact.astype("Int64" if gaps.any() else np.int64)
    if (np.abs(filled) <= 2**53).all() and (filled == np.rint(filled)).all():
        whole = filled.astype(np.int64)
        return pd.arrays.IntegerArray(whole, gaps) if gaps.any() else whole
    return None


def _count(values: Any) -> Counter[Level]:
    """The number of rows at each level that occurs."""
    codes, distinct = distinct_values(values)
    rows = np.bincount(codes[codes >= 0], minlength=len(distinct)).tolist()
    counts: Counter[Level] = Counter(dict.fromkeys(category_order(values) or (), 0))
    for value, count in zip(distinct, rows, strict=True):
        if value is not None:
            counts[as_level(value)] += count
    return +counts
