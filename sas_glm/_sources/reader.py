"""From a stored chunk to its complete rows, and the formula's factors on them."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._errors import SASError, listing
from .._formula.formulaic import AsFactor
from .._formula.variable import Variable
from .._numerics.rows import Array
from .columns import (
    Column,
    ColumnType,
    check_text,
    count_levels,
    is_missing,
    read_column,
    read_levels,
)
from .source import RawRows


@dataclass(frozen=True)
class CleanRows:
    """Complete rows of read columns, and the name of the frame they are from."""

    columns: dict[str, Column]
    size: int
    name: str

    def take(self, rows: Array) -> "CleanRows":
        """The rows at the given positions."""
        return CleanRows(
            {name: column.take(rows) for name, column in self.columns.items()},
            len(rows),
            self.name,
        )


@dataclass(frozen=True)
class Reader:
    """Reads every frame the same way.

    Attributes:
        required: The columns in which a gap makes a row incomplete.
        own: The caller's functions, by name.
    """

    types: dict[str, ColumnType]
    required: tuple[str, ...]
    own: dict[str, Any]

    def read(self, chunk: RawRows, frame: str) -> tuple[CleanRows, Array, Counter[str]]:
        """The complete rows, a mask of them, and each column's number of gaps."""
        columns = {
            name: read_column(chunk.columns[name], kind, name, frame)
            for name, kind in self.types.items()
        }
        complete = np.ones(chunk.size, dtype=bool)
        gaps: Counter[str] = Counter()
        for name in self.required:
            missing = is_missing(columns[name])
            if missing.any():
                complete &= ~missing
                gaps[name] = int(missing.sum())
        table = CleanRows(columns, chunk.size, frame)
        return table.take(np.flatnonzero(complete)) if gaps else table, complete, gaps

    def evaluate(
        self, factor: Variable, table: CleanRows, state: dict[int, Any]
    ) -> AsFactor | dict[Any, Array]:
        """A factor's levels, or its numeric columns by name (None if it has only one)."""
        if factor.code is None:
            column = table.columns[factor.columns[0]]
            return {None: column} if isinstance(column, np.ndarray) else AsFactor(column)
        try:
            value = _classify(factor.evaluate(table.columns, self.types, self.own, state))
        except Exception as error:
            for name in factor.columns:
                if self.types[name].kind == "text":
                    check_text(name, table.name, count_levels(table.columns[name]))
            raise SASError(f"{factor.label} cannot be evaluated on {table.name}: {error}") from None
        parts = [value.data] if isinstance(value, AsFactor) else value.values()
        if any(part.shape != (table.size,) for part in parts):
            raise SASError(f"{factor.label} does not give one value for each row of {table.name}.")
        if isinstance(value, AsFactor) and is_missing(value.data).any():
            raise not_finite(factor, table, int(is_missing(value.data).argmax()))
        return value

    def levels(self, factor: Variable, table: CleanRows) -> Column:
        """A categorical factor's value on each row."""
        value = self.evaluate(factor, table, {})
        if not isinstance(value, AsFactor):
            raise mixed_kinds(factor, table)
        return value.data


def mixed_kinds(factor: Variable, table: CleanRows) -> SASError:
    return SASError(
        f"{factor.label} gives levels on some rows and numbers on others in {table.name}."
    )


def required_columns(factors: list[Variable]) -> tuple[str, ...]:
    names = (name for f in factors for name in f.columns if name not in f.optional_columns())
    return tuple(dict.fromkeys(names))


def not_finite(factor: Variable, table: CleanRows, row: int) -> SASError:
    where = ", ".join(f"{name} = {table.columns[name][row]}" for name in factor.columns)
    return SASError(
        f"{factor.label!r} is infinite or undefined in {table.name}, for example where {where}. "
        "Correct those values, set them to missing, or use a transform that is finite on every row."
    )


def describe_gaps(gaps: Counter[str]) -> str:
    return listing((f"{name!r} on {count:,}" for name, count in gaps.most_common()), 12)


def try_variable(reader: Reader, factor: Variable, table: CleanRows) -> AsFactor | dict[Any, Array]:
    """Evaluate a factor, and check that a row's value does not depend on other rows."""
    state: dict[int, Any] = {}
    whole = reader.evaluate(factor, table, state)
    if factor.code is None:
        return whole
    if state and isinstance(whole, AsFactor):
        raise SASError(
            f"{factor.label} makes levels from a transform that learns from the data. Compute "
            "it as a column first."
        )
    inputs = CleanRows(
        {name: table.columns[name] for name in factor.columns}, table.size, table.name
    )
    for rows in (np.arange(table.size)[::-2], np.arange(1), np.arange(table.size)[-3:]):
        try:
            same = _agree(whole, reader.evaluate(factor, inputs.take(rows), state), rows)
        except SASError:
            same = False
        if not same:
            raise SASError(
                f"The value of {factor.label} on a row depends on which other rows are present, so "
                "it would differ between frames and at prediction. Use center(), scale() or fixed "
                "numbers in it, or compute it as a column first."
            )
    return whole


def _agree(
    whole: AsFactor | dict[Any, Array], part: AsFactor | dict[Any, Array], rows: Array
) -> bool:
    if isinstance(whole, AsFactor) and isinstance(part, AsFactor):
        return list(whole.data.take(rows)) == list(part.data)
    if isinstance(whole, AsFactor) or isinstance(part, AsFactor) or list(whole) != list(part):
        return False
    return all(
        np.allclose(whole[k][rows], part[k], rtol=1e-9, atol=1e-12, equal_nan=True) for k in whole
    )


def _classify(value: Any) -> AsFactor | dict[Any, Array]:
    if isinstance(value, AsFactor):
        return AsFactor(read_levels(_array(value.data)), value.contrasts, value.levels)
    if isinstance(value, dict):
        return {field: np.asarray(column, dtype=float) for field, column in value.items()}
    values = _array(value)
    # Filling a number's gaps with False leaves objects, which are still numbers.
    mixed = values.dtype == object and not any(isinstance(value, str) for value in values)
    if values.dtype.kind in "fiub" or mixed:
        return {None: np.asarray(values, dtype=float)}
    return AsFactor(read_levels(values))


def _array(value: Any) -> Any:
    if hasattr(value, "ordered"):
        return value
    return value.array if hasattr(value, "cat") else np.asarray(value)
