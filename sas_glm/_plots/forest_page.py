"""Where each thing goes in a forest plot. Lengths are in points, unless they say otherwise."""

import math
import textwrap
from dataclasses import dataclass
from typing import Any

import pandas as pd

from .._base.arrays import Array
from .._base.errors import warn
from .._base.imports import lazy_import

GAP, KEY, _LINE, FOOT = 0.7, 1.1, 1.3, 3.8
"""In font sizes: between columns, a marker by a number, a line, and the axis with its label."""
_LEGEND_KEY = 2.4
"""In font sizes: a legend entry's marker and spaces."""
_FONTS = (9.0, 8.0, 7.0, 6.5, 6.0, 5.5, 5.0)
_WRAPS = (28, 22, 17)
"""The characters to a line of a label, from roomy to tight."""
_PLOT_WIDTH, _LEAST_PLOT_WIDTH = 130.0, 65.0
_PADDING = 0.25
"""The lines left blank above and below each variable."""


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


def plan_page(cells: pd.DataFrame, names: list[str], room: Array | None) -> Page:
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
    left = (max(_width(text, bold) for _, text, bold in labels) + GAP) * font
    numbers_start = (GAP + KEY * (len(names) > 1)) * font
    # Text is drawn on whole pixels, and so a little wider than it measures.
    right = numbers_start + (max(map(_width, placed["text"])) + GAP) * font
    plot_width = _PLOT_WIDTH if width is None else width - left - right

    names = [textwrap.fill(name, 2 * wrap) for name in names]
    entries = [(_width(name) + _LEGEND_KEY) * font for name in names]
    whole = left + plot_width + right
    columns = max(len(names) if sum(entries) <= whole else int(whole / max(entries, default=1)), 1)
    deepest = max((name.count("\n") + 1 for name in names), default=0)
    bottom = (FOOT + math.ceil(len(names) / columns) * deepest * _LINE + GAP) * font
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
