"""A manuscript's forest plot: names on the left, intervals, and their numbers on the right."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._base.errors import SASError
from .._base.imports import lazy_import
from .drawing import axes, style
from .forest_axis import set_axis
from .forest_page import FOOT, GAP, KEY, Page, plan_page
from .forest_room import make_room, room_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_AS_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}
_TITLE = 18
"""The points that a new figure has to spare, so that a title does not squeeze the rows."""


def draw_forest(
    cells: pd.DataFrame, names: list[str], caption: str, no_effect: float | None, ax: "Axes | None"
) -> "Axes":
    """Draw the cells of a `Layout`. With no `names` there is no legend."""
    if ax is not None and _is_shared(ax):
        raise SASError(
            "forest_plot sets its own rows and range, which would overwrite those of a panel that "
            "shares its axes. Leave out sharex and sharey, or pass the fits together in one dict."
        )
    page = plan_page(cells, names, None if ax is None else room_of(ax).size * 72 / ax.figure.dpi)
    ax = axes(ax, page.width / 72, (page.height + _TITLE) / 72)
    make_room(ax, page)
    # One unit of y is one line of text, counted from the top.
    ax.set_ylim(page.lines, 0)
    set_axis(ax, cells, no_effect, page.plot_width / page.font)
    ax.set_xlabel(caption, fontsize=page.font, **_AS_TEXT)
    ax.tick_params(axis="x", labelsize=page.font)
    if no_effect is not None:
        ax.axvline(no_effect, color="0.45", linewidth=0.7, zorder=1)
    ax.spines[["left", "right", "top"]].set_visible(False)
    ax.grid(False)
    for top, bottom in page.blocks[::2]:
        ax.axhspan(top, bottom, color=_shade(ax), linewidth=0, zorder=0)

    _write_names(ax, page)
    handles = [
        _draw_fit(ax, page, i, page.cells[page.cells["column"] == i], keyed=len(names) > 1)
        for i in range(max(len(names), 1))
    ]
    shared = page.cells[page.cells["column"].isna()]
    ax.plot(shared["estimate"], shared["y"], "o", color="0.3", markersize=0.25 * page.font)
    numbers = _shifted(ax, ax.get_yaxis_transform(), page.numbers_start)
    for y, text in zip(page.cells["y"], page.cells["text"], strict=True):
        ax.text(1, y, text, transform=numbers, va="center", size=page.font, **_AS_TEXT)
    if names:
        _add_legend(ax, page, handles, names)
    return ax


def _is_shared(ax: "Axes") -> bool:
    groups = ax.get_shared_x_axes(), ax.get_shared_y_axes()
    return any(len(group.get_siblings(ax)) > 1 for group in groups)


def _shade(ax: "Axes") -> tuple[float, ...]:
    """A little darker than a light background, and a little lighter than a dark one."""
    *background, opacity = lazy_import("matplotlib.colors").to_rgba(ax.get_facecolor())
    behind = opacity * np.array(background) + 1 - opacity
    return tuple(behind - 0.05 if behind.min() > 0.5 else 0.85 * behind + 0.15)


def _write_names(ax: "Axes", page: Page) -> None:
    places, texts, are_headings = zip(*page.labels, strict=True)
    ax.set_yticks(places, texts, ha="left", va="center", fontsize=page.font, **_AS_TEXT)
    # The labels are flush left, so they start a whole margin away from the axis.
    ax.tick_params(axis="y", which="both", length=0, pad=page.left, labelleft=True)
    for label, is_heading in zip(ax.get_yticklabels(), are_headings, strict=True):
        label.set_fontweight("bold" if is_heading else "normal")


def _draw_fit(ax: "Axes", page: Page, i: int, cells: pd.DataFrame, keyed: bool) -> Any:
    """Draw the i-th column's cells, and return its points."""
    color, marker, _ = style(i)
    # Filled and hollow markers alternate, since in grey the colours are much alike.
    look: dict[str, Any] = {"color": color, "markersize": 0.5 * page.font, "linestyle": ""}
    points: dict[str, Any] = look | {
        "marker": marker,
        "markerfacecolor": "white" if i % 2 else color,
        "markeredgewidth": 1,  # Some styles have none, and a hollow marker would vanish.
    }
    y, estimate, lower, upper = cells[["y", "estimate", "lower", "upper"]].to_numpy().T
    low, high = ax.get_xlim()
    has_interval = np.isfinite(lower)
    ends = np.clip([lower[has_interval], upper[has_interval]], low, high)
    ax.hlines(y[has_interval], *ends, color=color, linewidth=1.2)
    for cut, edge, arrow in [(lower < low, low, 4), (upper > high, high, 5)]:
        if cut.any():  # Markers 4 and 5 are arrowheads, whose tips are on the point.
            ax.plot(np.full(cut.sum(), edge), y[cut], marker=arrow, **look)
    if keyed:
        # The marker is repeated by the number, which may have no point to identify it.
        beside = _shifted(ax, ax.get_yaxis_transform(), (GAP + KEY / 4) * page.font)
        ax.plot(np.ones(len(y)), y, transform=beside, clip_on=False, **points)
    return ax.plot(estimate, y, zorder=3, **points)[0]


def _add_legend(ax: "Axes", page: Page, handles: list[Any], names: list[str]) -> None:
    legend = ax.legend(
        handles,
        # matplotlib hides a name that starts with an underscore, so the names come afterwards.
        ["fit"] * len(names),
        # It goes under the axis, as the place above is a title's.
        loc="upper left",
        bbox_to_anchor=(0, 0),
        bbox_transform=_shifted(ax, ax.transAxes, -page.left, -FOOT * page.font),
        ncols=page.legend_columns,
        fontsize=page.font,
        frameon=False,
        borderaxespad=0,
        handlelength=0.8,
        handletextpad=0.4,
        columnspacing=1.2,
    )
    for text, name in zip(legend.get_texts(), page.names, strict=True):
        text.set(text=name, **_AS_TEXT)


def _shifted(ax: "Axes", transform: Any, right: float, up: float = 0.0) -> Any:
    """A transform moved by a fixed number of points, however the Axes is resized."""
    offset_copy = lazy_import("matplotlib.transforms").offset_copy
    return offset_copy(transform, ax.get_figure(root=True), x=right, y=up, units="points")
