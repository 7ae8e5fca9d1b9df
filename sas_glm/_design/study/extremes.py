"""The far ends of a numeric column, where a code for "missing" shows itself."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np

from ..._base.arrays import Array
from ..._base.errors import listing
from ..._formula.variable import Variable
from ..._sources.columns import as_floats
from ..._sources.levels import Level, is_number, means_unknown
from ..._sources.reader import CleanRows
from ..columns.values import Types

_WATCHED = 50
_KEPT = 20
"""The number of distinct values that are kept at each end."""
_CODE = re.compile(r"-[1-9]|-?(9*[789]|9+[56]|7{2,}|8{2,})|-?9{2,}\.9+")
"""7, 8 and 9; 97, 998 and 9999; 77 and 888; 99.9; their negatives; and −1 to −9."""


@dataclass
class Ends:
    """A column's lowest and highest distinct values, in order, and the rows that have each.

    Adding those of any parts of the rows gives the same result.
    """

    values: Array
    counts: Array

    @classmethod
    def of(cls, column: Array, inner: tuple[float, float] = (0, 0)) -> Self:
        """Values strictly within `inner` are known not to be at an end, and are not sorted."""
        outer = column[(column <= inner[0]) | (column >= inner[1])]
        return cls(*_trimmed(*np.unique(outer[np.isfinite(outer)], return_counts=True)))

    @property
    def inner(self) -> tuple[float, float]:
        """The range between the two ends, which more rows can only widen."""
        if len(self.values) < 2 * _KEPT:
            return 0, 0
        return self.values[_KEPT - 1], self.values[_KEPT]

    def __add__(self, other: "Ends") -> "Ends":
        values, group = np.unique(np.r_[self.values, other.values], return_inverse=True)
        counts = np.bincount(group, np.r_[self.counts, other.counts], len(values))
        return Ends(*_trimmed(values, counts.astype(int)))

    def found(self, chosen: Array) -> dict[float, int]:
        return dict(zip(self.values[chosen].tolist(), self.counts[chosen].tolist(), strict=True))


def is_code(value: float) -> bool:
    """Whether a number is one of those that are commonly used for "missing"."""
    return bool(_CODE.fullmatch(f"{value:.10g}" if value % 1 == 0 else f"{value:.7g}"))


def unreviewed_advice(name: str, levels: Collection[Level]) -> str:
    """A sentence on the codes for "not reviewed" beside a yes and a no, or nothing."""
    codes = [v for v in levels if means_unknown(v) or (is_number(v) and is_code(float(v)))]
    if not codes or len(levels) - len(codes) != 2:
        return ""
    return (
        f"If {' or '.join(map(repr, codes))} marks the rows that were not reviewed, or whose "
        f"outcome is unknown, make it missing in the frame: df[{name!r}] = "
        f"df[{name!r}].mask(df[{name!r}].isin({codes}))."
    )


def detached_codes(ends: Ends) -> dict[float, int]:
    """Codes such as 9, 999 or −9 that lie well away from all other values, with their counts."""
    values, counts = ends.values, ends.counts
    low, high = _ordinary_range(values)
    if low >= high:
        return {}
    spread = values[high] - values[low]
    above, below = values - values[high], values[low] - values
    # A single digit is often a true count, so it must lie further out than a longer code.
    far = above >= np.maximum(np.where(values < 10, 0.75, 0.5) * spread, 3)
    far |= below >= max(spread, 3)
    far |= (values < 0) & (values[low] >= 0) & (below > 1)
    # The long tail of a count or a cost has gaps too. But its values there are single ones,
    # whereas a code recurs, or lies beyond a scale that ends abruptly.
    edge = np.where(above > 0, counts[high], counts[low])
    absurd = (np.abs(values) > 900) & (np.maximum(above, below) >= 3 * spread)
    return ends.found(far & ((counts >= 3) | (edge >= 10) | absurd))


def _ordinary_range(values: Array) -> tuple[int, int]:
    """The places of the least and the greatest value, leaving out any codes at either end."""
    last = len(values) - 1
    low, high = 0, last
    while low < high and values[low] < 0 and is_code(values[low]):
        low += 1
    while low < high and values[high] > 0 and is_code(values[high]):
        high -= 1
    # A scale that runs on through −1 and −2, or through 7 and 8, has no codes there.
    while low > 0 and values[low] - values[low - 1] <= 1:
        low -= 1
    while high < last and values[high + 1] - values[high] <= 1:
        high += 1
    return low, high


def governing_values(ends: Ends, labeled: Array, rows: int) -> dict[float, int]:
    """A few values so far from the rest that they make most of the variance of all `rows`.

    The rest's mean and SD are taken from the `labeled` values, so that no sums are needed.
    """
    high = _governing_high_values(ends, labeled, rows)
    low = _governing_high_values(Ends(-ends.values[::-1], ends.counts[::-1]), -labeled, rows)
    return high or {-value: count for value, count in reversed(low.items())}


def _governing_high_values(ends: Ends, labeled: Array, rows: int) -> dict[float, int]:
    """Try each value as the highest ordinary one, with all those above it as the far ones."""
    for highest, next_up in pairwise(ends.values):
        ordinary_range, gap = highest - ends.values[0], next_up - highest
        if not 0 < 3 * ordinary_range <= gap:
            continue
        far, ordinary = ends.values > highest, labeled[labeled <= highest]
        are_few = far.sum() < _KEPT and ends.counts[far].sum() <= rows / 20
        if not are_few or len(ordinary) < 2 or not 0 < (sd := ordinary.std()) < np.inf:
            continue
        # The longer the ordinary values' own tail, as with costs, the wider the gap must be.
        tail = (highest - ordinary.mean()) / sd
        # In these units, each ordinary row adds about one to the sum of squares.
        far_squares = ends.counts[far] @ ((ends.values[far] - ordinary.mean()) / sd) ** 2
        if gap >= ordinary_range * tail**2 / 3 and far_squares > rows:
            return ends.found(far)
    return {}


def names_value(variable: Variable, found: dict[float, int], ends: Ends) -> bool:
    """Whether a term deals with all the values `found`: it names them, or cuts them off."""
    others = [value for value in ends.values.tolist() if value not in found]
    numbers = [value for value in variable.usage.cutoffs if not isinstance(value, str)]
    # Code holds −9 as the constant 9 under a minus sign.
    return all(
        abs(value) in numbers or any(max(others) < number < value for number in numbers)
        for value in found
    )


def columns_to_watch(variables: list[Variable], rows: CleanRows, types: Types) -> dict[str, Ends]:
    """The variables' numeric columns whose ends are to be found, with those of the labeled `rows`.

    To keep a wide fit quick, only its `_WATCHED` fullest columns are followed through the
    unlabeled rows, with any other that the labeled rows put in doubt.
    """
    columns = {
        name: as_floats(rows.columns[name])
        for variable in variables
        for name in variable.columns
        if types[name].kind in ("number", "integer") and name not in variable.usage.as_factor
    }
    fullest = set(sorted(columns, key=lambda name: -np.count_nonzero(columns[name]))[:_WATCHED])
    watched = {}
    for name, values in columns.items():
        ends = Ends.of(values)
        if name in fullest or detached_codes(ends):
            watched[name] = ends
    return watched


def describe(found: dict[float, int]) -> str:
    """As in "999 on 3 rows"."""
    return listing(
        f"{value:.10g} on {count:,} row{'s' * (count > 1)}" for value, count in found.items()
    )


def _trimmed(values: Array, counts: Array) -> tuple[Array, Array]:
    kept = np.r_[:_KEPT, -_KEPT:0] if len(values) > 2 * _KEPT else slice(None)
    return values[kept], counts[kept]
