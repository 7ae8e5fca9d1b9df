"""The design's columns, as plain data that turns any table into a matrix."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._errors import SASError, listing, suggestion
from .._formula.formulaic import AsFactor, coding, scope_terms
from .._formula.parsing import Term, columns_of, term_label, variables_of
from .._formula.variable import Variable
from .._numerics.rows import Array
from .._sources.columns import Level, count_levels
from .._sources.reader import CleanRows, Reader, mixed_kinds, not_finite, required_columns


@dataclass(frozen=True)
class LearnedVariable:
    """An expression with what it learned: a transform's state, or its levels."""

    expression: Variable
    state: dict[int, Any]
    levels: tuple[Level, ...] | None = None


@dataclass(frozen=True)
class Coding:
    """A factor's share of a product. `coding` is (columns, levels), or None if numeric."""

    factor: int
    names: list[str]
    coding: Array | None = None


@dataclass(frozen=True)
class ColumnGroup:
    """All products of one column from each part, the first part varying fastest."""

    term: str
    parts: list[Coding]

    @property
    def width(self) -> int:
        return math.prod(len(part.names) for part in self.parts)

    @property
    def names(self) -> list[str]:
        choices = itertools.product(*(part.names for part in reversed(self.parts)))
        return [":".join(reversed(choice)) for choice in choices]


@dataclass(frozen=True)
class Encoding:
    """The intercept and some products, with the reader for their columns."""

    reader: Reader
    factors: list[LearnedVariable]
    products: list[ColumnGroup]

    @property
    def width(self) -> int:
        return 1 + sum(product.width for product in self.products)

    @property
    def names(self) -> list[str]:
        return ["Intercept", *(name for product in self.products for name in product.names)]

    @property
    def terms(self) -> list[str]:
        """The term that each column belongs to."""
        return ["Intercept", *(p.term for p in self.products for _ in range(p.width))]

    def matrix(self, table: CleanRows, order: Array | None = None) -> Array:
        """The design, (rows, columns), stored by column. `order` permutes its rows."""
        out = np.empty((self.width, table.size))
        if not table.size:
            return out.T
        out[0], start = 1, 1
        values = [self._values(factor, table) for factor in self.factors]
        for product in self.products:
            block, *others = (
                values[part.factor] if part.coding is None else part.coding[:, values[part.factor]]
                for part in product.parts
            )
            for other in others:
                block = (other[:, None] * block).reshape(-1, table.size)
            rows, start = out[start : start + len(block)], start + len(block)
            if order is None:
                rows[:] = block
            else:
                # In its default mode, take would fill a buffer first.
                block.take(order, axis=1, out=rows, mode="clip")
        return out.T

    def _values(self, factor: LearnedVariable, table: CleanRows) -> Array:
        """Numeric columns as rows of an array, or the position of each row's level."""
        expression = factor.expression
        value = self.reader.evaluate(expression, table, factor.state)
        if isinstance(value, AsFactor) != (factor.levels is not None):
            raise mixed_kinds(expression, table)
        if isinstance(value, AsFactor):
            return _positions(expression.label, value.data, factor.levels or (), table.name)
        numbers = value[None][None] if None in value else np.array(list(value.values()))
        if not np.isfinite(numbers).all():
            raise not_finite(expression, table, int(np.isfinite(numbers).all(axis=0).argmin()))
        return numbers


def build_encodings(
    reader: Reader,
    covariates: list[Term],
    surrogates: list[Term],
    factors: list[LearnedVariable],
    examples: Sequence[AsFactor | dict[Any, Array]],
) -> tuple[Encoding, Encoding]:
    """The encodings of X and of W = (X, S).

    `examples` holds each factor's value on some rows, for its contrasts or its
    columns' names.
    """
    number = {factor.expression: i for i, factor in enumerate(factors)}
    terms = covariates + surrogates
    scoped = scope_terms(
        [tuple(number[expression] for expression in term) for term in terms],
        [i for i, factor in enumerate(factors) if factor.levels is not None],
    )
    needed = {pair for products in scoped for product in products for pair in product}
    parts = {(i, reduced): _part(i, factors[i], examples[i], reduced) for i, reduced in needed}
    by_term = [
        [ColumnGroup(term_label(term), [parts[pair] for pair in product]) for product in products]
        for term, products in zip(terms, scoped, strict=True)
    ]
    used = variables_of(covariates)
    risk_reader = Reader(
        {name: reader.types[name] for name in columns_of(used)},
        required_columns(used),
        {name: reader.own[name] for expression in used for name in expression.own},
    )
    return (
        Encoding(
            risk_reader, factors[: len(used)], list(itertools.chain(*by_term[: len(covariates)]))
        ),
        Encoding(reader, factors, list(itertools.chain(*by_term))),
    )


def _part(
    number: int, factor: LearnedVariable, example: AsFactor | dict[Any, Array], reduced: bool
) -> Coding:
    label = factor.expression.label
    if not isinstance(example, AsFactor):
        return Coding(
            number, [label if field is None else f"{label}[{field}]" for field in example]
        )
    levels = factor.levels or ()
    if len(levels) == 1:
        # Reduced coding would leave no column, and so no trace in the table.
        return Coding(number, [f"{label}[{levels[0]}]"], np.ones((1, 1)))
    names, matrix = coding(label, levels, example.contrasts, reduced)
    return Coding(number, names, matrix.T.copy())


def _positions(label: str, values: Any, levels: tuple[Level, ...], frame: str) -> Array:
    position = {level: i for i, level in enumerate(levels)}
    found = np.array([position.get(level, -1) for level in values.categories])[values.codes]
    if found.min() < 0:
        unseen = next(level for level in count_levels(values) if level not in position)
        raise SASError(
            f"{label!r} has the level {unseen!r} in {frame}, which the fit did not see. Its "
            f"levels are {listing(map(repr, levels), 10)}."
            f"{suggestion(str(unseen), map(str, levels))} Recode those rows, or set them to "
            "missing."
        )
    return found
