"""A manuscript's forest plot: names on the left, intervals, and their numbers on the right.

Lengths are in points, unless they say otherwise.
"""

import math
import textwrap
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._base.arrays import Array
from .._base.errors import SASError, warn
from .._base.imports import lazy_import
from .drawing import axes, style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_AS_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}
_TITLE = 18
"""The points that a new figure has to spare, so that a title does not squeeze the rows."""
_GAP, _KEY, _LINE, _FOOT = 0.7, 1.1, 1.3, 3.8
"""In font sizes: between columns, a marker by a number, a line, and the axis with its label."""
_LEGEND_KEY = 2.4
"""In font sizes: a legend entry's marker and spaces."""
_FONTS = (9.0, 8.0, 7.0, 6.5, 6.0, 5.5, 5.0)
_WRAPS = (28, 22, 17)
"""The characters to a line of a label, from roomy to tight."""
_PLOT_WIDTH, _LEAST_PLOT_WIDTH = 130.0, 65.0
_PADDING = 0.25
"""The lines left blank above and below each variable."""
_WIDEST = 1e4
"""A ratio's interval that spans a larger factor, as after separation, does not set the range."""
_DIGIT = 0.64
"""The width of a digit, as a share of the font's size."""
_SPILL = 0.12, 0.06
"""Shares of an Axes' size that the usual margins leave free: left and below, right and above."""


@dataclass(frozen=True)
class Page:
    """The text of a plot, placed. Each `y` counts lines from the top.

    Attributes:
        cells: Those of the layout, with their `y`. A reference that all fits share has no column.
        labels: Each one's y and text, and whether it is a heading.
        blocks: The top and bottom y of each variable.
        names: The legend's entries, wrapped.
        left, right, bottom: The room that text takes beside and below the Axes.
        numbers_start: How far the numbers are from the Axes.
    """

    cells: pd.DataFrame
    labels: list[tuple[float, str, bool]]
    blocks: list[tuple[float, float]]
    names: list[str]
    legend_columns: int
    font: float
    left: float
    plot_width: float
    right: float
    bottom: float
    numbers_start: float

    @property
    def lines(self) -> float:
        return self.blocks[-1][1]

    @property
    def width(self) -> float:
        return self.left + self.plot_width + self.right

    @property
    def height(self) -> float:
        return self.bottom + self.lines * _LINE * self.font


def draw_forest(
    cells: pd.DataFrame, names: list[str], caption: str, no_effect: float | None, ax: "Axes | None"
) -> "Axes":
    """Draw the cells of a `Layout`. With no `names` there is no legend."""
    if ax is not None and _is_shared(ax):
        raise SASError(
            "forest_plot sets its own rows and range, which would overwrite those of a panel that "
            "shares its axes. Leave out sharex and sharey, or pass the fits together in one dict."
        )
    page = _plan_page(cells, names, None if ax is None else _room_of(ax).size * 72 / ax.figure.dpi)
    ax = axes(ax, page.width / 72, (page.height + _TITLE) / 72)
    _make_room(ax, page)
    # One unit of y is one line of text, counted from the top.
    ax.set_ylim(page.lines, 0)
    _set_axis(ax, cells, no_effect, page.plot_width / page.font)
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
        beside = _shifted(ax, ax.get_yaxis_transform(), (_GAP + _KEY / 4) * page.font)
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
        bbox_transform=_shifted(ax, ax.transAxes, -page.left, -_FOOT * page.font),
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


# Placing the text.


def _plan_page(cells: pd.DataFrame, names: list[str], room: Array | None) -> Page:
    """The page with the largest font and the longest lines that fit in a width and a height."""
    if room is None:
        return _page(cells, names, _FONTS[0], _WRAPS[0], None)
    width, height = room
    for font in _FONTS:
        for wrap in _WRAPS:
            page = _page(cells, names, font, wrap, width)
            if page.plot_width >= _LEAST_PLOT_WIDTH and page.height <= height:
                return page
    roomy = _page(cells, names, _FONTS[1], _WRAPS[0], None)
    warn(
        "ax is too small for this plot's text, which may overlap. Make it about "
        f"{roomy.width / 72:.1f} inches wide and {roomy.height / 72:.1f} tall, or leave ax out."
    )
    return page


def _page(
    cells: pd.DataFrame, names: list[str], font: float, wrap: int, width: float | None
) -> Page:
    placed, labels, blocks = _stack(cells, wrap)
    left = (max(_width(text, bold) for _, text, bold in labels) + _GAP) * font
    numbers_start = (_GAP + _KEY * (len(names) > 1)) * font
    # Text is drawn on whole pixels, and so a little wider than it measures.
    right = numbers_start + (max(map(_width, placed["text"])) + _GAP) * font
    plot_width = _PLOT_WIDTH if width is None else width - left - right

    names = [textwrap.fill(name, 2 * wrap) for name in names]
    entries = [(_width(name) + _LEGEND_KEY) * font for name in names]
    whole = left + plot_width + right
    columns = max(len(names) if sum(entries) <= whole else int(whole / max(entries, default=1)), 1)
    deepest = max((name.count("\n") + 1 for name in names), default=0)
    bottom = (_FOOT + math.ceil(len(names) / columns) * deepest * _LINE + _GAP) * font
    return Page(
        placed, labels, blocks, names, columns, font, left, plot_width, right, bottom, numbers_start
    )


def _stack(
    cells: pd.DataFrame, wrap: int
) -> tuple[pd.DataFrame, list[tuple[float, str, bool]], list[tuple[float, float]]]:
    """Give each cell a line, and each row as many as its cells or its label need."""
    placed, labels, blocks, y = [], [], [], 0.0
    # Where rows have a line for each of several fits, a space between levels keeps them apart.
    space = _PADDING if cells["column"].nunique() > 1 else 0
    for heading, rows in _by_row(cells).items():
        top, y = y, y + _PADDING
        for level, row in rows.items():
            indent = "   " if level else ""
            label = textwrap.wrap(
                level or heading, wrap, initial_indent=indent, subsequent_indent=indent
            )
            depth = max(len(label), len(row))
            labels.append((y + depth / 2, "\n".join(label), not level))
            start = y + (depth - len(row) + 1) / 2
            placed += [cell | {"y": start + i} for i, cell in enumerate(row)]
            y += depth + (space if level else 0)
        y += _PADDING
        blocks.append((top, y))
    return pd.DataFrame(placed), labels, blocks


def _by_row(cells: pd.DataFrame) -> dict[str, dict[str, list[dict[Any, Any]]]]:
    """The cells under each heading and level. A reference that every fit shares is drawn once."""
    headings: dict[str, dict[str, list[dict[Any, Any]]]] = {}
    for cell in cells.to_dict("records"):
        # The row with no level is the heading's own, and a factor has no cells in it.
        rows = headings.setdefault(cell["heading"], {"": []})
        rows.setdefault(cell["level"], []).append(cell)
    for rows in headings.values():
        fits = {cell["column"] for row in rows.values() for cell in row}
        for level, row in rows.items():
            if len(row) == len(fits) and all(map(_is_reference, row)):
                rows[level] = [row[0] | {"column": math.nan}]
    return headings


def _is_reference(cell: dict[Any, Any]) -> bool:
    return math.isfinite(cell["estimate"]) and math.isnan(cell["lower"])


def _width(text: str, bold: bool = False) -> float:
    """The width of the longest line, in font sizes."""
    font = lazy_import("matplotlib.font_manager").FontProperties(
        size=1, weight="bold" if bold else "normal"
    )
    measure = lazy_import("matplotlib.textpath").text_to_path.get_text_width_height_descent
    return max(measure(line, font, ismath=False)[0] for line in text.split("\n"))


# The range and the ticks of the axis.


def _set_axis(ax: "Axes", cells: pd.DataFrame, no_effect: float | None, width: float) -> None:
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


# Fitting it all into the place of a user's Axes.


def _room_of(ax: "Axes") -> Any:
    """The Axes and as much of the margins as its neighbours leave, in pixels."""
    figure: Any = ax.get_figure(root=True)
    box = ax.bbox.frozen()
    before, after = np.outer(_SPILL, box.size)
    low, high = box.min - before, box.max + after
    neighbours = [] if _lays_out(figure) else [other for other in figure.axes if other is not ax]
    for taken in filter(None, (other.get_tightbbox() for other in neighbours)):
        in_line = np.array([taken.overlaps(_stretched(box, axis, low, high)) for axis in (0, 1)])
        low = np.where(in_line & (taken.max <= box.min), np.maximum(low, taken.max), low)
        high = np.where(in_line & (taken.min >= box.max), np.minimum(high, taken.min), high)
    return box.intersection(box.from_extents(*low, *high), ax.figure.bbox)


def _make_room(ax: "Axes", page: Page) -> None:
    """Narrow the Axes to leave room for the text, unless its figure does that by itself."""
    if _lays_out(ax.get_figure(root=True)):
        return
    spilled = (_room_of(ax).get_points() - ax.bbox.get_points()) * 72 / ax.figure.dpi
    spilled[1, 1] = 0  # The margin above is left for a title.
    margins = spilled + np.array([[page.left, page.bottom], [-page.right, 0]])
    narrowed = _Narrowed(ax, ax.get_axes_locator(), margins)
    ax.set_axes_locator(narrowed)
    ax.apply_aspect(narrowed(ax, None))


@dataclass(frozen=True, eq=False)
class _Narrowed:
    """Keeps an Axes inside the place that it is given, even if `tight_layout` moves that place.

    Attributes:
        before: What placed the Axes until now, as for an inset, or None.
        margins: The points by which its lower left and its upper right corner move; (2, 2).
    """

    ax: "Axes"
    before: Any
    margins: Array

    def __call__(self, ax: Any, renderer: Any) -> Any:
        place = self.before(ax, renderer) if self.before else ax.get_position(original=True)
        to_pixels = ax.figure.transSubfigure
        low, high = place.transformed(to_pixels).get_points() + self.margins * ax.figure.dpi / 72
        # An Axes far too small for the text must still keep a size.
        return place.from_extents(*low, *np.maximum(high, low + 1)).transformed(
            to_pixels.inverted()
        )

    def get_subplotspec(self) -> Any:
        """`tight_layout` asks this of whatever places an Axes."""
        return self.ax.get_subplotspec()


def _lays_out(figure: Any) -> bool:
    """Whether the figure makes room whenever it is drawn. One call of `tight_layout` does not."""
    engine = figure.get_layout_engine()
    idle = lazy_import("matplotlib.layout_engine").PlaceHolderLayoutEngine
    return engine is not None and not isinstance(engine, idle)


def _stretched(box: Any, axis: int, low: Array, high: Array) -> Any:
    """The box, reaching from `low` to `high` along one axis."""
    corners = box.get_points().copy()
    corners[:, axis] = low[axis], high[axis]
    return box.from_extents(*corners.ravel())
