"""The range and the ticks of a forest plot's axis."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .._base.imports import lazy_import

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_WIDEST = 1e4
"""A ratio's interval that spans a larger factor, as after separation, does not set the range."""
_DIGIT = 0.64
"""The width of a digit, as a share of the font's size."""


def set_axis(ax: "Axes", cells: pd.DataFrame, no_effect: float | None, width: float) -> None:
    """Show the intervals and no effect, with as many ticks as fit in `width` font sizes."""
    is_ratio = no_effect == 1
    ends = cells[["lower", "upper"]].dropna().to_numpy()
    if is_ratio:
        ends = np.log(ends[ends[:, 0] > ends[:, 1] / _WIDEST])
    shown = ends if no_effect is None else np.append(ends, 0)
    low, high = (shown.min(), shown.max()) if shown.size and np.ptp(shown) else (-1, 1)
    margin = 0.06 * (high - low)
    low, high = low - margin, high + margin
    limits = (math.exp(low), math.exp(high)) if is_ratio else (low, high)

    def place(tick: float) -> float:
        return width * (math.log(tick) if is_ratio else tick) / (high - low)

    # The ladders run from fine to coarse, and the first whose numbers do not touch is used.
    ladders = [*(_ratio_ladders(*limits) if is_ratio else []), *_even_ladders(*limits, is_ratio)]
    inside = ([t for t in ladder if limits[0] <= t <= limits[1]] for ladder in ladders)
    lone = [float(f"{(low + high) / 2:.3g}") if no_effect is None else no_effect]
    ticks = next((t for t in inside if len(t) > 1 and _apart(t, place)), lone)
    ax.set_xscale("log" if is_ratio else "linear")
    ax.set_xlim(*limits)
    ax.set_xticks(ticks)
    ax.xaxis.set_major_formatter("{x:zg}")
    ax.minorticks_off()


def _ratio_ladders(low: float, high: float) -> list[list[float]]:
    """Ticks that multiply. There are none for a range so short that it is nearly linear."""
    if high < 4 * low:
        return []
    powers = range(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
    within = [(1, 1.5, 2, 3, 5, 7), (1, 2, 5), (1, 3)]
    ladders = [[step * 10.0**power for power in powers for step in steps] for steps in within]
    return ladders + [[10.0**power for power in powers if not power % k] for k in (1, 2, 3, 5, 10)]


def _even_ladders(low: float, high: float, is_ratio: bool) -> list[list[float]]:
    """Ticks a round step apart, of which no effect is one."""
    locator, null = lazy_import("matplotlib.ticker").MaxNLocator, float(is_ratio)
    locators = (locator(count, steps=[1, 2, 5, 10]) for count in range(6, 0, -1))
    return [list(null + found.tick_values(low - null, high - null)) for found in locators]


def _apart(ticks: list[float], place: Callable[[float], float]) -> bool:
    halves = _DIGIT * (np.array([len(f"{tick:g}") for tick in ticks]) + 0.8) / 2
    return bool((np.diff([place(tick) for tick in ticks]) >= halves[:-1] + halves[1:]).all())
