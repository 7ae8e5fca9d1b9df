"""The design's columns, as plain data that turns any rows into a matrix."""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse as sp

from ..._base.arrays import Array
from ..._base.errors import SASError, listing, suggestion
from ..._base.matrix import Matrix
from ..._formula.formulaic import AsFactor, coding, scope_terms
from ..._formula.parsing import Formula, columns_of, required_columns, term_label, variables_of
from ..._formula.variable import State, Variable
from ..._sources.columns import Column, as_floats
from ..._sources.levels import Level, count_levels
from ..._sources.reader import CleanRows, Reader
from .values import Types, Values, as_levels, compute, compute_number, mixed_kinds, not_finite


@dataclass(frozen=True)
class LearnedVariable:
    """A variable with what it learned from the data: a transform's state, or its levels."""

    variable: Variable
    state: State
    levels: tuple[Level, ...] | None = None


@dataclass(frozen=True)
class Coding:
    """One variable's columns. A factor's `contrasts` are (columns, levels)."""

    variable: int
    names: list[str]
    contrasts: Array | None = None


@dataclass(frozen=True)
class ColumnGroup:
    """All products of one column from each coding, the first varying fastest."""

    term: str
    codings: list[Coding]

    @property
    def width(self) -> int:
        return math.prod(len(part.names) for part in self.codings)

    @property
    def names(self) -> list[str]:
        choices = itertools.product(*(part.names for part in reversed(self.codings)))
        return [":".join(reversed(choice)) for choice in choices]


@dataclass(frozen=True)
class Encoding:
    """The intercept, some groups of columns, and any offsets.

    Where a method takes `outside`, it is as in `Variable.run`.
    """

    types: Types
    variables: list[LearnedVariable]
    groups: list[ColumnGroup]
    offsets: list[LearnedVariable]

    @cached_property
    def reader(self) -> Reader:
        used = [learned.variable for learned in self.variables + self.offsets]
        return Reader({name: self.types[name] for name in columns_of(used)}, required_columns(used))

    @cached_property
    def width(self) -> int:
        return 1 + sum(group.width for group in self.groups)

    @property
    def names(self) -> list[str]:
        return ["Intercept", *(name for group in self.groups for name in group.names)]

    @property
    def terms(self) -> list[str]:
        """The term that each column belongs to."""
        return ["Intercept", *(group.term for group in self.groups for _ in range(group.width))]

    def only(self, wanted: Iterable[bool]) -> "Encoding":
        """The intercept and the groups that are marked, with no offsets."""
        groups = list(itertools.compress(self.groups, wanted))
        used = sorted({part.variable for group in groups for part in group.codings})
        number = {old: new for new, old in enumerate(used)}
        groups = [
            ColumnGroup(
                g.term, [replace(part, variable=number[part.variable]) for part in g.codings]
            )
            for g in groups
        ]
        variables = [self.variables[i] for i in used]
        names = columns_of(learned.variable for learned in variables)
        return Encoding({name: self.types[name] for name in names}, variables, groups, [])

    def without(self, columns: Iterable[str]) -> "Encoding":
        """As `only`, for the groups that use none of these columns."""
        banned = set(columns)
        free = [banned.isdisjoint(learned.variable.columns) for learned in self.variables]
        return self.only(all(free[part.variable] for part in g.codings) for g in self.groups)

    def offset(self, rows: CleanRows) -> Array:
        parts = (compute_number(o.variable, rows, self.types, o.state) for o in self.offsets)
        return sum(parts, np.zeros(rows.size)) if rows.size else np.zeros(0)

    def matrix(
        self,
        rows: CleanRows,
        order: Array | None = None,
        sparse: Array | None = None,
        outside: list[Array] | None = None,
    ) -> Matrix:
        """The design, with its rows in `order`, and the columns marked `sparse` kept so."""
        kept_sparse = np.zeros(self.width, dtype=bool) if sparse is None else sparse
        dense = np.empty((self.width - kept_sparse.sum(), rows.size))
        if not rows.size:
            return Matrix(dense.T)
        free, entries = iter(dense), []
        for column, is_sparse in zip(self._columns(rows, outside), kept_sparse, strict=True):
            if is_sparse:
                entries.append(_nonzero(column))
            elif order is None:
                next(free)[:] = as_floats(column)
            else:
                # In its default mode, take would fill a buffer first.
                as_floats(column).take(order, out=next(free), mode="clip")
        if not entries:
            return Matrix(dense.T)
        counts = np.zeros(self.width + 1, dtype=np.int32)
        counts[1:][kept_sparse] = [len(places) for places, _ in entries]
        places, values = map(np.concatenate, zip(*entries, strict=True))
        if order is not None:
            new_place = np.empty(rows.size, np.int32)
            new_place[order] = np.arange(rows.size)
            places = new_place[places]
        places = places.astype(np.int32, copy=False)
        starts, shape = counts.cumsum(dtype=np.int32), (rows.size, self.width)
        stored = sp.csc_array((values.astype(float), places, starts), shape).tocsr()
        return Matrix(dense.T, stored, np.flatnonzero(~kept_sparse), np.zeros(self.width))

    def _columns(self, rows: CleanRows, outside: list[Array] | None) -> Iterator[Column]:
        """The design's columns one at a time, each stored as its source had it if possible."""
        values = [self._values(learned, rows, outside) for learned in self.variables]

        def column(part: Coding, j: int) -> Column:
            found = values[part.variable]
            return found[j] if part.contrasts is None else part.contrasts[j].take(found)

        for part in (part for group in self.groups for part in group.codings):
            if part.contrasts is None and len(values[part.variable]) != len(part.names):
                label = self.variables[part.variable].variable.label
                raise SASError(f"{label} gives other columns on {rows.source} than in the fit.")
        yield np.ones(rows.size)
        for group in self.groups:
            parts = group.codings[::-1]
            for choice in itertools.product(*(range(len(part.names)) for part in parts)):
                factors = list(map(column, parts, choice))
                yield (
                    factors[0] if len(parts) == 1 else reduce(np.multiply, map(as_floats, factors))
                )

    def _values(
        self, learned: LearnedVariable, rows: CleanRows, outside: list[Array] | None
    ) -> Any:
        """A list of numeric columns, or the position of each row's level."""
        variable = learned.variable
        values = compute(variable, rows, self.types, learned.state, outside)
        if learned.levels is not None:
            found = as_levels(variable, rows, values)
            return level_positions(variable.label, found, learned.levels, rows.source)
        if isinstance(values, AsFactor):
            raise mixed_kinds(variable, rows)
        for column in values.values():
            stored: Any = getattr(column, "sp_values", column)
            if column.dtype.kind == "f" and not np.isfinite(stored).all():
                raise not_finite(variable, rows, int(np.isfinite(as_floats(column)).argmin()))
        return list(values.values())


def build_encodings(
    formula: Formula,
    types: Types,
    learned: Mapping[Variable, LearnedVariable],
    examples: Mapping[Variable, Values],
) -> tuple[Encoding, Encoding]:
    """The encodings of X and of W = (X, S).

    `examples` holds each variable's values on some rows, for its contrasts or its
    columns' names.
    """
    variables, terms = formula.variables, formula.covariates + formula.surrogates
    number = {variable: i for i, variable in enumerate(variables)}
    factors = {v: values for v, values in examples.items() if isinstance(values, AsFactor)}
    scoped = scope_terms(
        [tuple(number[variable] for variable in term) for term in terms],
        {number[v]: values.spans_intercept for v, values in factors.items()},
    )
    codings = {
        (i, reduced): _coding(i, learned[variables[i]], examples[variables[i]], reduced)
        for i, reduced in {pair for products in scoped for product in products for pair in product}
    }
    by_term = [
        [ColumnGroup(term_label(term), [codings[pair] for pair in product]) for product in products]
        for term, products in zip(terms, scoped, strict=True)
    ]
    offsets = [learned[variable] for variable in formula.offsets]

    def first(count: int) -> Encoding:
        used = variables_of(terms[:count])
        needed = {name: types[name] for name in columns_of(used + formula.offsets)}
        groups = list(itertools.chain(*by_term[:count]))
        return Encoding(needed, [learned[variable] for variable in used], groups, offsets)

    return first(len(formula.covariates)), first(len(terms))


def _coding(number: int, learned: LearnedVariable, example: Values, reduced: bool) -> Coding:
    label = learned.variable.label
    if not isinstance(example, AsFactor):
        return Coding(number, [label if key is None else f"{label}[{key}]" for key in example])
    levels = learned.levels or ()
    if len(levels) == 1:
        # Reduced coding would leave no column, and so no trace in the table.
        return Coding(number, [f"{label}[{levels[0]}]"], np.ones((1, 1)))
    names, matrix = coding(label, levels, example.contrasts, reduced)
    return Coding(number, names, matrix.T.copy())


def _nonzero(column: Column) -> tuple[Array, Array]:
    if isinstance(column.dtype, pd.SparseDtype):
        return column.sp_index.indices, column.sp_values
    values = np.asarray(column)
    (places,) = (values != 0).nonzero()  # NumPy searches booleans far faster than numbers.
    return places, values[places]


def level_positions(label: str, values: Any, levels: tuple[Level, ...], source: str) -> Array:
    position = {level: i for i, level in enumerate(levels)}
    found = np.array([position.get(level, -1) for level in values.categories])[values.codes]
    if found.min() < 0:
        unseen = next(level for level in count_levels(values) if level not in position)
        raise SASError(
            f"{label!r} has the level {unseen!r} in {source}, which the fit did not see. Its "
            f"levels are {listing(map(repr, levels), 10)}."
            f"{suggestion(str(unseen), map(str, levels))} Recode those rows, or set them to "
            "missing."
        )
    return found
