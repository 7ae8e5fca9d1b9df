"""A variable's values on some rows, as pandas would compute them."""

from typing import Any

import numpy as np
import pandas as pd

from ..._base.arrays import Array
from ..._base.errors import SASError
from ..._formula.formulaic import AsFactor
from ..._formula.variable import State, Variable
from ..._sources.column_type import ColumnType, restore_numbers
from ..._sources.columns import Column, as_floats, find_gaps, read_levels
from ..._sources.levels import Level, as_level, check_text, count_levels, spelling_remedy
from ..._sources.reader import CleanRows
from .spelling import may_both_be_meant, near_misses

Types = dict[str, ColumnType]
Values = AsFactor | dict[Any, Column]
"""A factor's levels, or numeric columns by name (None if there is only one)."""

_TEXT_DTYPE = pd.Series(["text"], dtype=object).infer_objects().dtype
"""What this version of pandas makes of text."""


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
    if variable.is_bare_factor and not types[variable.columns[0]].numeric:
        return AsFactor(columns[0])  # They are levels already, and reading them again is slow.
    try:
        values = _run(variable, columns, types, state, outside)
    except Exception as error:
        for name, column in zip(variable.columns, columns, strict=True):
            if types[name].kind == "text":
                check_text(name, rows.source, count_levels(column), types[name].stray)
        reason = str(error) or type(error).__name__  # A MemoryError may have no message.
        raise SASError(f"{variable.label} cannot be evaluated on {rows.source}: {reason}") from None
    parts = [values.data] if isinstance(values, AsFactor) else values.values()
    if any(part.shape != (rows.size,) for part in parts):
        raise SASError(f"{variable.label} does not give one value for each row of {rows.source}.")
    _check_spellings(variable, rows, types, state, values)
    if isinstance(values, AsFactor) and (gaps := find_gaps(values.data)) is not None:
        raise not_finite(variable, rows, int(gaps.argmax()))
    return values


def compute_levels(variable: Variable, rows: CleanRows, types: Types) -> Column:
    """A factor's level on each row."""
    return as_levels(variable, rows, compute(variable, rows, types, {}))


def as_levels(variable: Variable, rows: CleanRows, values: Values) -> Column:
    """The values of a variable that is known to be a factor.

    On rows that are all gaps, `text.fillna(0)` gives numbers, which still stand for levels.
    """
    if isinstance(values, AsFactor):
        return values.data
    if list(values) != [None]:
        raise mixed_kinds(variable, rows)
    numbers = as_floats(values[None])
    if not np.isfinite(numbers).all():
        raise not_finite(variable, rows, int(np.isfinite(numbers).argmin()))
    return read_levels(numbers)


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
    if isinstance(first, AsFactor):
        # As in `as_levels`, some of a factor's rows may have only numbers for levels.
        levels = second.data if isinstance(second, AsFactor) else second.get(None, ())
        return list(map(as_level, first.data.take(rows))) == list(map(as_level, levels))
    if isinstance(second, AsFactor) or list(first) != list(second):
        return False
    ours, theirs = [column[rows] for column in first.values()], list(second.values())
    return np.allclose(ours, theirs, rtol=1e-9, atol=1e-12, equal_nan=True)


def mixed_kinds(variable: Variable, rows: CleanRows) -> SASError:
    return SASError(
        f"{variable.label} gives levels on some rows and numbers on others in {rows.source}. "
        "To make a factor of it on all rows, put it inside C()."
    )


def not_finite(variable: Variable, rows: CleanRows, row: int) -> SASError:
    where = ", ".join(f"{name} = {rows.columns[name][row]}" for name in variable.columns)
    return SASError(
        f"{variable.label!r} is infinite or undefined in {rows.source}, for example where {where}. "
        "A term cannot drop a row. Correct those values in the frame, or make them missing there, "
        "or use a transform that is finite on every row."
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
            series = pd.Series(np.asarray(column, dtype=object), dtype=object)
            # Gaps alone would be taken for floats, which have no .str.
            only_gaps = kind.holds in ("text", "digits") and (column.codes < 0).all()
            return series.astype(_TEXT_DTYPE) if only_gaps else series.infer_objects()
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
    return pd.Series(snapped(numbers, () if variable.floats else variable.usage.constants))


def snapped(numbers: Array, constants: tuple[Any, ...]) -> Array:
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
    for name in variable.columns:
        if types[name].numeric or name in variable.usage.as_factor:
            continue
        meant = near_misses(variable, name, count_levels(rows.columns[name]), types[name])
        meant = {a: b for a, b in meant.items() if not may_both_be_meant(a, b, types[name])}
        if meant and tells_apart(variable, name, meant, rows, types, state, values):
            found, usual = next(iter(meant.items()))
            raise SASError(
                f"{variable.label} treats {found!r}, which {name!r} has in {rows.source}, as "
                f"unlike {usual!r}, though they differ only by case, spaces or type. "
                f"{spelling_remedy(usual, found)} If they really differ, name each in the term, "
                "as in .map({…})."
            )


def tells_apart(
    variable: Variable,
    name: str,
    meant: dict[Level, Level],
    rows: CleanRows,
    types: Types,
    state: State,
    values: Values,
) -> bool:
    """Whether the variable's `values` would change if the column `name` were respelled."""
    column = rows.columns[name]
    levels = np.array([meant.get(level, level) for level in column.categories] + [None], object)
    order = tuple(column.categories) if column.ordered else None
    respelled = rows.columns | {name: read_levels(levels[column.codes], order)}
    try:
        again = _run(variable, [respelled[other] for other in variable.columns], types, state, [])
        return not agree(values, again, np.arange(rows.size))
    except (TypeError, ValueError, KeyError):
        return False
