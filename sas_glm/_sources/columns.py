"""Reading one column, however it is stored, as numbers or as levels."""

import re
from typing import Any

import numpy as np
import pandas as pd

from .._base.arrays import Array
from .._base.errors import SASError
from .column_type import PLAIN_INTEGER, TRUTH, restore_level
from .column_type import ColumnType as ColumnType
from .column_type import infer_type as infer_type
from .column_type import what_levels_hold as what_levels_hold
from .levels import DATE_REMEDY, Level, as_level, check_order, is_number, not_a_number
from .stored import R_MISSING_INTEGER, XPORT_ZERO, category_order, distinct_values, has_r_gaps
from .stored import MaybeNull as MaybeNull

Column = Any
"""A column once read: a `pandas.Categorical` of `Level`s, or else numbers. Those are a
NumPy array, a nullable integer array, or a sparse array whose fill is zero."""

_EXACT_FLOAT, _EXACT_SINGLE = 2.0**53, 2.0**24
"""Beyond these, 64-bit and 32-bit floats cannot tell neighbouring whole numbers apart."""
_LARGEST_BYTE = 127
_POINT_ZERO = re.compile(r"(-?\d+)\.0+")
_THOUSANDS = re.compile(r"\d{1,3}(,\d{3})+(\.0+)?")
_SCIENTIFIC = re.compile(r"\d(\.\d+)?[eE]\+\d\d")


class RoundedError(SASError):
    """An ID that has lost its last digits, so that it may stand for several."""

    def __str__(self) -> str:
        return (
            f"IDs such as {self.args[0]} are too long for floats to tell apart, so different IDs "
            "may have merged. Read the column from its file as text, as with "
            "pd.read_csv(..., dtype=str)."
        )


def read_column(values: Any, kind: ColumnType, name: str, source: str) -> Column:
    """Read stored values as `kind`. Gaps and blank text become missing."""
    if values.dtype.kind in "mMc" or isinstance(values.dtype, pd.PeriodDtype):
        example = f", such as {pd.Index(values[:1])[0]}" if len(values) else ""
        what = {"c": "complex numbers", "m": "durations"}.get(values.dtype.kind, "dates or times")
        in_days = "Turn it into a number first, with .dt.days or / pd.Timedelta(hours=1)."
        remedy = in_days if what == "durations" else DATE_REMEDY
        raise SASError(f"Column {name!r} of {source} holds {what}{example}. {remedy}")
    if not kind.numeric:
        check_order(name, kind.order or (), category_order(values) or ())
        codes, distinct = distinct_values(values)
        levels = [restore_level(value, kind, name, source) for value in distinct]
        return _categorical(codes, levels, kind.order or category_order(values))
    if isinstance(values.dtype, pd.SparseDtype):
        if values.fill_value is not pd.NA and values.fill_value == 0 and values.dtype.kind != "O":
            return values
        values = np.asarray(values)
    if values.dtype.kind not in "fiub":
        return _parse_numbers(values, kind, name, source)
    if not isinstance(values, np.ndarray):
        if values.dtype.kind in "iu":
            whole = values.to_numpy(dtype=f"{values.dtype.kind}8", na_value=0)
            return _with_gaps(whole, np.asarray(values.isna()) | (whole == R_MISSING_INTEGER))
        values = values.to_numpy(dtype=float, na_value=np.nan)
    if has_r_gaps(values):
        return _with_gaps(values, values == R_MISSING_INTEGER)
    if values.dtype.kind != "f":
        return values
    values = np.ascontiguousarray(values, dtype=float)
    zeros = values == XPORT_ZERO
    return np.where(zeros, 0.0, values) if zeros.any() else values


def narrowed(values: Any) -> Any:
    """Stored integers as single bytes if they are all from 0 to 127, as most codes and counts are.

    A chunk is too large for the processor's cache, so each later look at 8-byte integers would
    cost as much as this one does.
    """
    wide = isinstance(values, np.ndarray) and values.dtype.kind in "iu" and values.itemsize > 1
    # One sweep finds every bit that is set on any row, the sign among them.
    if wide and 0 <= np.bitwise_or.reduce(values) <= _LARGEST_BYTE:
        return values.astype(np.int8)
    return values


def read_levels(values: Any, order: tuple[Level, ...] | None = None) -> Column:
    """Read values as levels. They are ordered if `order` is given or they were."""
    is_time = values.dtype.kind in "mM"  # NumPy would give their nanoseconds.
    codes, distinct = distinct_values(pd.array(values) if is_time else values)
    if any(isinstance(v, float) and _EXACT_FLOAT < abs(v) < np.inf for v in distinct):
        raise ValueError(
            "its codes are too long for floats to tell apart. Read them as integers or text."
        )
    levels = [None if value is None else as_level(value) for value in distinct]
    return _categorical(codes, levels, order or category_order(values))


def read_ids(values: Any) -> tuple[Array, Array]:
    """A 64-bit hash of each ID, alike for 7, 7.0, "7.0" and "007", and a mask of the gaps.

    Raises:
        RoundedError: If an ID has been through a float that cannot hold all its digits.
    """
    codes, distinct = distinct_values(values)
    single = "float32" in str(values.dtype).lower() or str(values.dtype) == "float[pyarrow]"
    spelled = [_spell_id(value, _EXACT_SINGLE if single else _EXACT_FLOAT) for value in distinct]
    hashes = pd.util.hash_array(np.array([*spelled, ""], dtype=object), categorize=False)
    return hashes[codes], np.array([v is None for v in distinct] + [True])[codes]


def _spell_id(value: Any, exact_below: float) -> str:
    if isinstance(value, float) and value.is_integer():
        if abs(value) >= exact_below:
            raise RoundedError(value)
        value = int(value)
    text = str(value).strip()
    if "+" in text and _SCIENTIFIC.fullmatch(text):
        # R prints 100000 as 1e+05, exactly. A spreadsheet's 1.23457E+11 has lost digits.
        if float(text) >= (1e11 if "E" in text else _EXACT_FLOAT):
            raise RoundedError(text)
        text = str(float(text))
    if "," in text and _THOUSANDS.fullmatch(text):
        text = text.replace(",", "")
    if "." in text and (whole := _POINT_ZERO.fullmatch(text)):
        text = whole[1]
    return text.lstrip("0")


def find_gaps(column: Column) -> Array | None:
    """A mask of the missing values, or None if there are none."""
    if isinstance(column, np.ndarray):
        if column.dtype.kind != "f":
            return None
        gaps = np.isnan(column)
    elif isinstance(column.dtype, pd.SparseDtype) and not np.isnan(column.sp_values).any():
        return None
    else:
        gaps = np.asarray(column.isna())
    return np.asarray(gaps) if gaps.any() else None


def as_floats(column: Column) -> Array:
    if isinstance(column, pd.arrays.IntegerArray):
        return column.to_numpy(dtype=float, na_value=np.nan)
    return np.asarray(column, dtype=float)


def _parse_numbers(values: Any, kind: ColumnType, name: str, source: str) -> Column:
    codes, distinct = distinct_values(values)
    parsed = []
    for value in distinct:
        if isinstance(value, str):
            value = None if isinstance(value, MaybeNull) else value
            if value and kind.kind == "boolean":
                value = TRUTH.get(value.lower(), value)
        if value is not None and not is_number(value):
            raise not_a_number(name, source, value)
        parsed.append(value)
    whole = all(v is None or PLAIN_INTEGER.fullmatch(str(v)) for v in parsed)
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
