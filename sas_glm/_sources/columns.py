"""Reading one column, however it is stored, as numbers or as levels."""

import numbers
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import pandas as pd

from .._base.arrays import Array
from .._base.errors import SASError
from .levels import DATE_REMEDY, Level, as_level, check_order, count_levels, is_number, not_a_number

Column = Any
"""A column once read: a `pandas.Categorical` of `Level`s, or else numbers. Those are a
NumPy array, a nullable integer array, or a sparse array whose fill is zero."""

Holds = Literal["text", "digits", "numbers", "booleans"]

_ZERO_PADDED = re.compile(r"0\d+")
_PLAIN_INTEGER = re.compile(r"-?(0|[1-9]\d*)")
_TRUTH = {"true": True, "false": False}
_XPORT_ZERO = 16.0**-65
"""What pandas makes of a zero in a SAS transport file."""
_EXACT_FLOAT = 2.0**53


class MaybeNull(str):
    """A folder's "NULL", which DuckDB writes for a gap. It is one unless it is a known level."""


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


def infer_type(values: Any, as_text: bool = False) -> ColumnType:
    """Choose a column's kind from its stored values.

    With `as_text`, text stays text even if it looks like numbers, as "428" and "428.0"
    are different diagnosis codes.
    """
    if isinstance(values.dtype, pd.CategoricalDtype):
        return ColumnType("category", _order(values))
    if values.dtype.kind in "fiub":
        kind = values.dtype.kind
        return ColumnType("boolean" if kind == "b" else "number" if kind == "f" else "integer")
    present = [value for value in _distinct(values)[1] if value is not None]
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
    if kinds != {str}:
        return "numbers" if kinds == {float} else "booleans" if kinds == {bool} else None
    codes = [v for v in (*levels, *constants) if isinstance(v, str) and is_number(v)]
    plain = all(map(_PLAIN_INTEGER.fullmatch, codes)) if codes else {*levels} <= {"True", "False"}
    return "digits" if plain else "text"


def read_column(values: Any, kind: ColumnType, name: str, source: str) -> Column:
    """Read stored values as `kind`. Gaps and blank text become missing."""
    if values.dtype.kind in "mMc" or isinstance(values.dtype, pd.PeriodDtype):
        example = f", such as {values[0]}" if len(values) else ""
        what = "complex numbers" if values.dtype.kind == "c" else "dates or times"
        raise SASError(f"Column {name!r} of {source} holds {what}{example}. {DATE_REMEDY}")
    if not kind.numeric:
        check_order(name, kind.order or (), _order(values) or ())
        codes, distinct = _distinct(values)
        levels = [_restore(value, kind, name, source) for value in distinct]
        return _categorical(codes, levels, kind.order or _order(values))
    if isinstance(values.dtype, pd.SparseDtype):
        if values.fill_value is not pd.NA and values.fill_value == 0 and values.dtype.kind != "O":
            return values
        values = np.asarray(values)
    if values.dtype.kind not in "fiub":
        return _parse_numbers(values, kind, name, source)
    if not isinstance(values, np.ndarray):
        if values.dtype.kind in "iu":
            whole = values.to_numpy(dtype=f"{values.dtype.kind}8", na_value=0)
            return _with_gaps(whole, np.asarray(values.isna()))
        values = values.to_numpy(dtype=float, na_value=np.nan)
    if values.dtype.kind != "f":
        return values
    values = np.ascontiguousarray(values, dtype=float)
    zeros = values == _XPORT_ZERO
    return np.where(zeros, 0.0, values) if zeros.any() else values


def read_levels(values: Any, order: tuple[Level, ...] | None = None) -> Column:
    """Read values as levels. They are ordered if `order` is given or they were."""
    codes, distinct = _distinct(values)
    if any(isinstance(v, float) and _EXACT_FLOAT < abs(v) < np.inf for v in distinct):
        raise ValueError(
            "its codes are too long for floats to tell apart; read them as integers or text"
        )
    levels = [None if value is None else as_level(value) for value in distinct]
    return _categorical(codes, levels, order or _order(values))


def read_ids(values: Any) -> tuple[Array, Array]:
    """A 64-bit hash of each ID, alike for 7, 7.0, "7" and "007", and a mask of the gaps."""
    codes, distinct = _distinct(values)
    spelled = [
        str(int(v) if isinstance(v, float) and v.is_integer() else v).strip().lstrip("0")
        for v in distinct
    ]
    hashes = pd.util.hash_array(np.array([*spelled, ""], dtype=object), categorize=False)
    return hashes[codes], np.array([v is None for v in distinct] + [True])[codes]


def find_gaps(column: Column) -> Array | None:
    """A mask of the missing values, or None if there are none."""
    if isinstance(column, np.ndarray):
        gaps = np.isnan(column) if column.dtype.kind == "f" else np.False_
    elif isinstance(column.dtype, pd.SparseDtype) and not np.isnan(column.sp_values).any():
        return None
    else:
        gaps = np.asarray(column.isna())
    return np.asarray(gaps) if gaps.any() else None


def as_floats(column: Column) -> Array:
    if isinstance(column, pd.arrays.IntegerArray):
        return column.to_numpy(dtype=float, na_value=np.nan)
    return np.asarray(column, dtype=float)


def common_levels(column: Column) -> tuple[Level, ...]:
    """The commonest levels, leaving out any so rare that it could identify a patient."""
    counts: Counter[Level] = count_levels(column)
    return tuple(level for level, count in counts.most_common(100) if count >= 5)


def _restore(value: Any, kind: ColumnType, name: str, source: str) -> Level | None:
    """A stored value as a level of the type that the labeled rows have."""
    if value is None or (isinstance(value, MaybeNull) and value not in kind.common):
        return None
    level = as_level(value)
    if isinstance(level, str):
        if kind.holds == "booleans":
            return _TRUTH.get(level.lower(), level)
        if kind.holds == "numbers" and is_number(level) and np.isfinite(float(level)):
            return int(level) if _PLAIN_INTEGER.fullmatch(level) else as_level(float(level))
    elif kind.holds == "digits" and isinstance(level, int):
        return str(level)
    elif kind.stray is not None and kind.stray not in kind.common:
        raise not_a_number(name, "labeled_df", kind.stray)
    elif kind.holds in ("digits", "text"):
        raise SASError(
            f"Column {name!r} is text in labeled_df, but holds numbers in {source}, such as "
            f"{value!r}. A number does not say how its code was spelled ('250', '250.0' or "
            f"'0250'). Read the column as text, as with pd.read_csv(..., dtype={{{name!r}: str}})."
        )
    return level


def _parse_numbers(values: Any, kind: ColumnType, name: str, source: str) -> Column:
    codes, distinct = _distinct(values)
    parsed = []
    for value in distinct:
        if isinstance(value, str):
            value = None if isinstance(value, MaybeNull) else value
            if value and kind.kind == "boolean":
                value = _TRUTH.get(value.lower(), value)
        if value is not None and not is_number(value):
            raise not_a_number(name, source, value)
        parsed.append(value)
    whole = all(v is None or _PLAIN_INTEGER.fullmatch(str(v)) for v in parsed)
    if kind.kind == "integer" and whole and all(abs(int(v or 0)) < 2**63 for v in parsed):
        gaps = np.array([value is None for value in parsed] + [True])[codes]
        return _with_gaps(np.array([int(v or 0) for v in parsed] + [0], np.int64)[codes], gaps)
    return np.array([*parsed, None], dtype=float)[codes]


def _with_gaps(whole: Array, gaps: Array) -> Column:
    return pd.arrays.IntegerArray(whole, gaps) if gaps.any() else whole


def _categorical(
    codes: Array, levels: list[Level | None], order: tuple[Level, ...] | None
) -> Column:
    known = dict.fromkeys([*(order or ()), *(v for v in levels if v is not None)])
    position = {level: i for i, level in enumerate(known)}
    recode = np.array([-1 if v is None else position[v] for v in levels] + [-1])
    dtype = pd.CategoricalDtype(pd.Index(list(known), dtype=object), ordered=order is not None)
    return pd.Categorical.from_codes(recode[codes], dtype=dtype)


def _order(values: Any) -> tuple[Level, ...] | None:
    return tuple(map(as_level, values.categories)) if getattr(values, "ordered", False) else None


def _distinct(values: Any) -> tuple[Array, list[Any]]:
    """Codes (−1 for a gap) and distinct values, with bytes decoded and None for blank text."""
    if isinstance(values.dtype, pd.SparseDtype):
        values = np.asarray(values, dtype=object)
    elif isinstance(values, np.ndarray) and values.dtype.kind in "US":
        values = values.astype(object)
    try:
        codes, distinct = pd.factorize(values)
    except (TypeError, NotImplementedError):
        codes, distinct = pd.factorize(np.array([str(v) for v in values], dtype=object))
    cleaned = list(map(_cleaned, raw := distinct.tolist()))
    garbled: dict[str, Any] = {}
    for value, text in zip(raw, cleaned, strict=True):
        if isinstance(value, bytes) and text and garbled.setdefault(text, value) != value:
            raise SASError(
                f"The bytes {garbled[text]!r} and {value!r} are not UTF-8, and cannot be told "
                "apart as text. Decode them, as with pd.read_sas(..., encoding='latin1')."
            )
    return codes, cleaned


def _cleaned(value: Any) -> Any:
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    if isinstance(value, str):
        return value if value.strip() else None
    if isinstance(value, float) and value == _XPORT_ZERO:
        return 0.0
    return None if value != value else value
