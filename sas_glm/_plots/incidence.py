"""Cumulative incidence curves, with the numbers at risk."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._base.arrays import Array
from .._base.imports import lazy_import
from .drawing import axes, legend, level, shorten, style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LINE, _UNDER_THE_AXIS, _LONGEST_NAME = 12, 38, 30
"""In points, a line of the numbers at risk, and the ticks' labels with the axis's. In letters."""
_MORE_DASHES = (0, (6, 1.5, 1, 1.5, 1, 1.5)), (0, (10, 3))


def draw_incidence(
    grid: Array,
    curves: dict[str, Array],
    ticks: Array,
    at_risk: Array,
    heading: str,
    title: str,
    alpha: float,
    ax: "Axes | None",
) -> "Axes":
    """Each curve has its risks and the two ends of its band. `at_risk` is (curves, ticks)."""
    ax = axes(ax, 6.4, 4.2 + len(curves) * _LINE / 72)
    # In grey, only the dashes tell the curves apart.
    dashes = [*(style(i)[2] for i in range(4)), *_MORE_DASHES]
    for i, (name, (risk, lower, upper)) in enumerate(curves.items()):
        look: dict[str, Any] = {"color": style(i)[0], "linestyle": dashes[i % len(dashes)]}
        ax.step(grid, risk, where="post", linewidth=1.6, label="curve", **look)
        opacity = 0.25 / np.sqrt(len(curves))
        ax.fill_between(grid, lower, upper, step="post", color=look["color"], alpha=opacity, lw=0)
        _write(ax, i + 1, 0, shorten(name, _LONGEST_NAME), right=-24, ha="right")
        for tick, number in zip(ticks, at_risk[i], strict=True):
            _write(ax, i + 1, tick, f"{number:,.0f}", ha="center")
    _write(ax, 0, 0, heading, right=-24, ha="right", fontweight="bold")
    last = grid[np.isfinite([risk for risk, *_ in curves.values()]).any(axis=0)].max()
    ax.set(xlim=(0, min(last, 2 * ticks[-1] - ticks[-2])), xticks=ticks, xlabel="Time")
    ax.set_ylim(bottom=0)
    ax.set_ylabel(f"Cumulative incidence, with {level(alpha)} intervals")
    ax.yaxis.set_major_formatter(lazy_import("matplotlib.ticker").PercentFormatter(1))
    ax.spines[["right", "top"]].set_visible(False)
    if len(curves) > 1:
        # matplotlib hides a name that starts with an underscore, so the names come afterwards.
        legend(ax, loc="best", handlelength=4, title=shorten(title), alignment="left")
        key: Any = ax.get_legend()
        key.get_title().set(parse_math=False, fontsize="small")
        for text, name in zip(key.get_texts()[-len(curves) :], curves, strict=True):
            text.set_text(shorten(name, _LONGEST_NAME))
    return ax


def _write(ax: "Axes", line: int, time: float, text: str, right: float = 0, **look: Any) -> None:
    """Text on a line under the axis, in line with a time."""
    offset = right, -_UNDER_THE_AXIS - line * _LINE
    look |= {"va": "top", "fontsize": "small", "parse_math": False, "annotation_clip": False}
    ax.annotate(text, (time, 0), offset, ax.get_xaxis_transform(), "offset points", **look)
