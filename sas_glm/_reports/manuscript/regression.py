"""What a table needs to know of a fit, whichever library made it."""

from collections.abc import Callable, Container
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._base.arrays import Array
from ..._base.errors import listing, warn
from ..._model.record import Record
from ..._sources.levels import Level
from ..coefficients import Coefficients

INVOLVED = 1e-6
"""A column with a smaller share in a collinearity has it only by rounding error."""


@dataclass(frozen=True)
class Part:
    """One variable's columns in a product.

    Attributes:
        label: The variable as the formula spells it.
        is_code: Whether the label is Python, or else a column's own name.
        suffixes: What each column's name adds to the label, such as "[T.male]".
        contrasts: For a factor, each column's value at each of the `levels`: (columns, levels).
        is_indicator: Whether it is one column of numbers, which are all 0 or 1.
    """

    label: str
    is_code: bool
    suffixes: list[str]
    levels: tuple[Level, ...] = ()
    contrasts: Array | None = None
    is_indicator: bool = False


@dataclass(frozen=True)
class Product:
    """The coefficients `names`, which take one column from each part, the first varying fastest.

    A term is one product or more. The intercept's has no parts.
    """

    term: str
    parts: list[Part]
    names: list[str]


@dataclass(frozen=True)
class Regression:
    """A fit's terms, and their numbers.

    Attributes:
        intervals: Given some coefficients' names and alpha, their estimates and intervals:
            (names, 3). It is a function because a wide model computes only what is asked for.
        link_words, ratio_words: As on `Family`.
    """

    products: list[Product]
    intervals: Callable[[list[str], float], Array]
    link_words: str
    ratio_words: str | None


def without_collinear(numbers: Array, names: list[str], collinear: Array) -> Array:
    if collinear.any():
        warn(
            "These columns of a fit are empty or collinear, so its numbers for them are arbitrary "
            f"and are not shown: {listing(np.array(names)[collinear])}."
        )
    return np.where(collinear[:, None], np.nan, numbers)


def with_indicators(products: list[Product], names: Container[str]) -> list[Product]:
    """Mark the variables that are, as terms of their own, among these columns of 0s and 1s."""
    alone = (p for p in products if len(p.parts) == len(p.names) == 1 and p.names[0] in names)
    labels = {product.parts[0].label for product in alone if not product.parts[0].levels}
    return [
        replace(p, parts=[replace(part, is_indicator=part.label in labels) for part in p.parts])
        for p in products
    ]


def from_record(record: Record, coefficients: Coefficients) -> Regression:
    products = [Product("Intercept", [], ["Intercept"])][record.reported]
    for group in record.encoding.groups:
        parts = []
        for coding in group.codings:
            learned = record.encoding.variables[coding.variable]
            label, is_code = learned.variable.label, learned.variable.code is not None
            suffixes = [name.removeprefix(label) for name in coding.names]
            parts.append(Part(label, is_code, suffixes, learned.levels or (), coding.contrasts))
        products.append(Product(group.term, parts, group.names))

    def intervals(names: list[str], alpha: float) -> Array:
        table = coefficients.table(names, alpha)
        numbers = table.loc[names, ["estimate", "ci_lower", "ci_upper"]].to_numpy()
        # The fit left out one column of each collinear set, which changes what the others mean.
        involved = np.abs(record.scaling.aliases).max(axis=1, initial=0) > INVOLVED
        collinear = np.isin(names, np.array(record.names)[involved]) & np.isfinite(numbers[:, 0])
        return without_collinear(numbers, names, collinear)

    # The record keeps no rows, but a column of 0s and 1s has the variance p(1 − p).
    width = len(record.names)
    mean, sd = record.scaling.center[:width], record.scaling.scale[:width]
    indicators = set(np.array(record.names)[np.isclose(sd**2, mean * (1 - mean), atol=0)])
    return Regression(with_indicators(products, indicators), intervals, *record.scale)


def from_estimates(names: list[str], table: Callable[[float], Any]) -> Regression:
    """`table` gives their intervals for any alpha. Only the user knows whether they are logs."""

    def intervals(wanted: list[str], alpha: float) -> Array:
        return table(alpha).set_axis(names).loc[wanted, ["estimate", "ci_lower", "ci_upper"]].values

    products = [Product(name, [Part(name, False, [""])], [name]) for name in names]
    return Regression(products, intervals, "", "Ratio")
