"""What a table needs to know of a fit, whichever library made it."""

from collections.abc import Callable
from dataclasses import dataclass

from ..._base.arrays import Array
from ..._model.record import Record
from ..._sources.levels import Level
from ..coefficients import Coefficients


@dataclass(frozen=True)
class Part:
    """One variable's columns in a product.

    Attributes:
        label: The variable as the formula spells it.
        is_code: Whether the label is Python, or else a column's own name.
        suffixes: What each column's name adds to the label, such as "[T.male]".
        contrasts: For a factor, each column's value at each of the `levels`: (columns, levels).
    """

    label: str
    is_code: bool
    suffixes: list[str]
    levels: tuple[Level, ...] = ()
    contrasts: Array | None = None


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


def from_record(record: Record, coefficients: Coefficients) -> Regression:
    products = [Product("Intercept", [], ["Intercept"])]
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
        return table.loc[names, ["estimate", "ci_lower", "ci_upper"]].to_numpy()

    return Regression(products, intervals, record.family.link_words, record.family.ratio_words)
