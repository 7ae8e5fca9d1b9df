"""A variable's values on some rows, as pandas would compute them."""

import re
from typing import Any

import numpy as np
import pandas as pd

from .._base.arrays import Array
from .._base.errors import SASError
from .._formula.formulaic import AsFactor
from .._formula.variable import State, Variable
from .._sources.column_type import ColumnType, restore_numbers
from .._sources.columns import Column, as_floats, find_gaps, read_levels
from .._sources.levels import SPELLING_REMEDY, Level, as_level, check_text, count_levels, folded
from .._sources.reader import CleanRows

Types = dict[str, ColumnType]
Values = AsFactor | dict[Any, Column]
"""A factor's levels, or numeric columns by name (None if there is only one)."""

_ROMAN = re.compile(r"[ivx]+[abc]?", re.IGNORECASE)
"""Stage I is no abbreviation of stage III."""


def compute(
    variable: Variable,
    rows: CleanRows,
    types: Types,
    state: State,
    outside: list[Array] | None = None,
) -> Values:
    """`state` and `outside` are as in `Variable.run`."""
    columns = [rows.columns[name] for name in variable.columns]
    if variable.code is None:
        return {None: columns[0]} if types[variable.label].numeric else AsFactor(columns[0])
    try:
        values = _run(variable, columns, types, state, outside)
    except Exception as error:
        for name, column in zip(variable.columns, columns, strict=True):
            if types[name].kind == "text":
                check_text(name, rows.source, count_levels(column), types[name].stray)
        raise SASError(f"{variable.label} cannot be evaluated on {rows.source}: {error}") from None
    parts = [values.data] if isinstance(values, AsFactor) else values.values()
    if any(part.shape != (rows.size,) for part in parts):
        raise SASError(f"{variable.label} does not give one value for each row of {rows.source}.")
    _check_spellings(variable, rows, types, state, values)
    if isinstance(values, AsFactor) and (gaps := find_gaps(values.data)) is not None:
        raise not_finite(variable, rows, int(gaps.argmax()))
    return values


def compute_levels(variable: Variable, rows: CleanRows, types: Types) -> Column:
    """A factor's level on each row."""
    values = compute(variable, rows, types, {})
    if not isinstance(values, AsFactor):
        raise mixed_kinds(variable, rows)
    return values.data


def compute_number(variable: Variable, rows: CleanRows, types: Types, state: State) -> Array:
    """The values of a variable that must be one finite number on each row."""
    values = compute(variable, rows, types, state)
    if isinstance(values, AsFactor) or len(values) > 1:
        raise SASError(f"{variable.label} must be one column of numbers in {rows.source}.")
    numbers = as_floats(*values.values())
    if not np.isfinite(numbers).all():
        raise not_finite(variable, rows, int(np.isfinite(numbers).argmin()))
    return numbers


def agree(first: Values, second: Values, rows: Array) -> bool:
    """Whether `first`, on the given rows, is `second`."""
    if isinstance(first, AsFactor) and isinstance(second, AsFactor):
        return list(first.data.take(rows)) == list(second.data)
    if isinstance(first, AsFactor) or isinstance(second, AsFactor) or list(first) != list(second):
        return False
    return all(
        np.allclose(first[k][rows], second[k], rtol=1e-9, atol=1e-12, equal_nan=True) for k in first
    )


def mixed_kinds(variable: Variable, rows: CleanRows) -> SASError:
    return SASError(
        f"{variable.label} gives levels on some rows and numbers on others in {rows.source}."
    )


def not_finite(variable: Variable, rows: CleanRows, row: int) -> SASError:
    where = ", ".join(f"{name} = {rows.columns[name][row]}" for name in variable.columns)
    return SASError(
        f"{variable.label!r} is infinite or undefined in {rows.source}, for example where {where}. "
        "Correct those values, set them to missing, or use a transform that is finite on every row."
    )


def _run(
    variable: Variable,
    columns: list[Column],
    types: Types,
    state: State,
    outside: list[Array] | None = None,
) -> Values:
    """Code that fails on integers or booleans, such as `x[x > 2] = 2.5`, gets floats."""

    def attempt(floats: bool) -> Values:
        named = zip(variable.columns, columns, strict=True)
        series = [_series(variable, name, column, types[name], floats) for name, column in named]
        return _classify(variable.run(series, state, outside))

    whole = any(types[name].kind in ("integer", "boolean") for name in variable.columns)
    if variable.floats or not whole or variable.usage.prints:
        return attempt(variable.floats)
    try:
        values = attempt(floats=False)
        parts = [values.data] if isinstance(values, AsFactor) else values.values()
        if all(find_gaps(part) is None for part in parts):
            return values
    except (TypeError, ValueError, AttributeError, KeyError):
        pass
    return attempt(floats=True)


def _series(variable: Variable, name: str, column: Column, kind: ColumnType, floats: bool) -> Any:
    """A copy of a column, of the labeled frame's type, which the code is free to alter."""
    if not kind.numeric:
        if not column.ordered:
            return pd.Series(np.asarray(column, dtype=object), dtype=object).infer_objects()
        # An ordered category refuses a value that is not among its categories.
        fills = dict.fromkeys(map(as_level, variable.usage.fills))
        return pd.Series(column.add_categories([v for v in fills if v not in column.categories]))
    numbers = as_floats(column)
    # C(flag) names its levels True and False, even where the rest of the code needs floats.
    if not floats or (kind.kind == "boolean" and name in variable.usage.as_factor):
        restored = restore_numbers(column, numbers, kind)
        if restored is not None:
            return pd.Series(restored)
        if kind.kind == "integer" and variable.usage.prints:
            raise ValueError(f"{name!r} is whole numbers in labeled_df, but not here")
    return pd.Series(_snapped(numbers, () if variable.floats else variable.usage.constants))


def _snapped(numbers: Array, constants: tuple[Any, ...]) -> Array:
    """A copy in which float32's 5.7 equals the constant 5.7, as it did before it was widened."""
    numbers = numbers.copy()
    for constant in constants:
        if isinstance(constant, float) and abs(constant) < 1e38:
            named = np.abs(numbers) == float(np.float32(abs(constant)))
            numbers[named] = np.copysign(constant, numbers[named])
    return numbers


def _classify(value: Any) -> Values:
    if isinstance(value, AsFactor):
        levels = read_levels(_array(value.data))
        return AsFactor(
            levels, value.contrasts, levels=value.levels, spans_intercept=value.spans_intercept
        )
    if isinstance(value, dict):
        return {field: np.asarray(column, dtype=float) for field, column in value.items()}
    values = _array(value)
    # Filling a number's gaps with False leaves objects, which are still numbers.
    mixed = values.dtype == object and not any(isinstance(value, str) for value in values)
    if values.dtype.kind in "fiub" and not isinstance(values, np.ndarray):
        return {None: values.to_numpy(dtype=float, na_value=np.nan)}
    if values.dtype.kind in "fiub" or mixed:
        return {None: np.asarray(values, dtype=float)}
    return AsFactor(read_levels(values))


def _array(value: Any) -> Any:
    if isinstance(value, pd.Series) and not isinstance(value.dtype, np.dtype):
        return value.array
    return value if hasattr(value, "ordered") else np.asarray(value)


def _check_spellings(
    variable: Variable, rows: CleanRows, types: Types, state: State, values: Values
) -> None:
    """Refuse a near miss, such as "M" for "m", if the variable treats the two differently."""
    for i, name in enumerate(variable.columns):
        if types[name].numeric or name in variable.usage.as_factor:
            continue
        column = rows.columns[name]
        if not (meant := _near_misses(variable, name, column, types[name])):
            continue
        columns = [rows.columns[other] for other in variable.columns]
        levels = np.array([meant.get(level, level) for level in column.categories] + [None], object)
        order = tuple(column.categories) if column.ordered else None
        columns[i] = read_levels(levels[column.codes], order)
        try:
            if agree(values, _run(variable, columns, types, state, []), np.arange(rows.size)):
                continue
        except (TypeError, ValueError, KeyError):
            continue
        found, usual = next(iter(meant.items()))
        raise SASError(
            f"{variable.label} treats {found!r}, which {name!r} has in {rows.source}, as unlike "
            f"{usual!r}, though they differ only by case, spaces, type or abbreviation. "
            f"{SPELLING_REMEDY} If they really differ, name each in the term, as in .map({{…}})."
        )


def _near_misses(
    variable: Variable, name: str, column: Column, kind: ColumnType
) -> dict[Level, Level]:
    """For levels that the code does not name, the spelling that it or the labeled rows use."""
    constants = variable.usage.constants
    named = [value for value in constants if isinstance(value, str)]
    if not named and name not in variable.usage.as_text:
        named = list(constants)
    usual = {folded(level): level for level in reversed([*named, *kind.common])}
    words = [v for v in named if v in kind.common and str(v).isalpha()]
    words = [word for word in words if not _ROMAN.fullmatch(word)]
    meant: dict[Level, Level] = {}
    for level in count_levels(column):
        if level in named:
            continue
        key = folded(level)
        if usual.get(key, level) != level:
            meant[level] = usual[key]
        elif key not in usual and key.isalpha():
            for word in words:
                short, long = sorted((key, folded(word)), key=len)
                if len(long) > 2 and long[0] == short:
                    meant[level] = word
    return meant
