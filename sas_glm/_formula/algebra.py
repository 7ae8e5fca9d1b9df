"""The algebra of terms, which stops as soon as a formula has too many.

It gives formulaic's terms in formulaic's order. formulaic's own cannot be stopped, and takes
n**k steps for the k-th power of n columns, however few terms come of it.
"""

from collections.abc import Callable, Iterable, Sized
from itertools import chain

from .._base.errors import SASError

MOST_TERMS = 100_000
"""A fit of this many columns would need a terabyte of memory."""
_MOST_PAIRS = 10 * MOST_TERMS
"""Two long sums of the same columns multiply to few terms, but each pair must be tried."""

Terms = dict[frozenset[str], tuple[str, ...]]
"""Each term's variables, in the order in which they first met."""


def check_count(terms: Sized) -> None:
    if len(terms) > MOST_TERMS:
        raise _too_many()


def alone(names: Iterable[str]) -> Terms:
    """A term for each name."""
    return {frozenset([name]): (name,) for name in names}


def _too_many() -> SASError:
    return SASError(
        f"The formula expands to over {MOST_TERMS:,} terms, or repeats as many. Join columns "
        "with +, since * and ** add their interactions too."
    )


def _add(left: Terms, right: Terms) -> Terms:
    total = left | {key: term for key, term in right.items() if key not in left}
    check_count(total)
    return total


def _remove(left: Terms, right: Terms) -> Terms:
    return {key: term for key, term in left.items() if key not in right}


def _interact(left: Terms, right: Terms) -> Terms:
    if len(left) * len(right) > _MOST_PAIRS:
        raise _too_many()
    products: Terms = {}
    for first_key, first in left.items():
        for second_key, second in right.items():
            if (key := first_key | second_key) not in products:
                products[key] = _joined(first, second, len(key))
        check_count(products)
    return products


def _joined(first: tuple[str, ...], second: tuple[str, ...], distinct: int) -> tuple[str, ...]:
    both = first + second
    return both if len(both) == distinct else tuple(dict.fromkeys(both))


def _cross(left: Terms, right: Terms) -> Terms:
    # With no variable in common, each pair is a new term, so they can be counted unmade.
    count = len(left) + len(right) + len(left) * len(right)
    if count > MOST_TERMS and frozenset().union(*left).isdisjoint(chain.from_iterable(right)):
        raise _too_many()
    return _add(_add(left, right), _interact(left, right))


def _nest(outer: Terms, inner: Terms) -> Terms:
    if not outer:
        raise ValueError("There is nothing to nest in.")
    common = tuple(dict.fromkeys(chain.from_iterable(outer.values())))
    return _add(outer, _interact({frozenset(common): common}, inner))


def _power(base: Terms, exponent: Terms) -> Terms:
    written = ":".join(next(iter(exponent.values()), ()))
    if not written.isdecimal() or not int(written):
        raise ValueError("The right-hand argument of `**` must be a positive integer.")
    product, pairs = base, 0
    for _ in range(int(written) - 1):
        if (pairs := pairs + len(product) * len(base)) > _MOST_PAIRS:
            raise _too_many()
        product, before = _interact(product, base), product
        if list(product.values()) == list(before.values()):
            break  # No higher power adds a term.
    return product


OPERATIONS: dict[tuple[str, int], Callable[..., Terms]] = {
    ("+", 1): lambda terms: terms,
    ("-", 1): lambda _: {},
    ("+", 2): _add,
    ("-", 2): _remove,
    (":", 2): _interact,
    ("*", 2): _cross,
    ("/", 2): _nest,
    ("in", 2): lambda inner, outer: _nest(outer, inner),
    ("**", 2): _power,
    ("^", 2): _power,
}
"""By each operator's symbol and its number of operands."""
