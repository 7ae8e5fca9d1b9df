"""Groups made by `pd.cut`, which we name by their text and pandas by an `Interval`.

A table keeps the text, so that it plots, sorts and is saved as any other. These two classes let
it line up with a `groupby` of the same bands too, where pandas would otherwise give NaN.
"""

import re
from typing import Any

import pandas as pd

_NUMBER = r"(-?(?:inf|\d+(?:\.\d+)?(?:e[-+]\d+)?))"
_BAND = re.compile(rf"([(\[]){_NUMBER}, {_NUMBER}([)\]])")
_CLOSED = {"(]": "right", "[)": "left", "[]": "both", "()": "neither"}


class Band(str):
    """Text that an index of intervals can look up, as it passes for an `Interval` there."""

    def __init__(self, text: str) -> None:
        opening, left, right, closing = _BAND.findall(text)[0]
        self.left, self.right, self.closed = float(left), float(right), _CLOSED[opening + closing]

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return pd.Interval

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return Band, (str(self),)


class BandIndex(pd.Index):
    """An index of text, in which an `Interval` stands for its band."""

    def get_loc(self, key: Any) -> Any:
        return super().get_loc(self._as_band(key))

    def join(self, other: Any, **options: Any) -> Any:
        return super().join(self._as_bands(other), **options)

    def union(self, other: Any, sort: bool | None = None) -> Any:
        return super().union(self._as_bands(other), sort)

    def _as_band(self, key: Any) -> Any:
        if type(key) is not pd.Interval:
            return key
        ends = key.left, key.right, key.closed
        same = (b for b in self if type(b) is Band and (b.left, b.right, b.closed) == ends)
        return next(same, key)

    def _as_bands(self, other: Any) -> Any:
        if not any(type(key) is pd.Interval for key in other):
            return other
        return pd.Index(map(self._as_band, other), dtype=object, name=getattr(other, "name", None))


def with_bands(table: pd.DataFrame) -> pd.DataFrame:
    """The table with any bands marked among its groups, which are the first level of its index."""
    index = table.index
    groups = index.levels[0] if isinstance(index, pd.MultiIndex) else index
    marked = [Band(g) if isinstance(g, str) and _BAND.fullmatch(g) else g for g in groups]
    if not any(type(group) is Band for group in marked):
        return table
    bands: Any = pd.Index(marked, dtype=object, name=groups.name)
    bands.__class__ = BandIndex  # Its constructor would choose the class by itself.
    if isinstance(index, pd.MultiIndex):
        bands = index.set_levels(bands, level=0)
    return table.set_axis(bands)
