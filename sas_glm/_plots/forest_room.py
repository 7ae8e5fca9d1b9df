"""Fitting a forest plot, with all its text, into the place of a user's Axes."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from .._base.arrays import Array
from .._base.imports import lazy_import
from .forest_page import Page

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SPILL = 0.12, 0.06
"""Shares of an Axes' size that the usual margins leave free: left and below, right and above."""


def room_of(ax: "Axes") -> Any:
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


def make_room(ax: "Axes", page: Page) -> None:
    """Narrow the Axes to leave room for the text, unless its figure does that by itself."""
    if _lays_out(ax.get_figure(root=True)):
        return
    spilled = (room_of(ax).get_points() - ax.bbox.get_points()) * 72 / ax.figure.dpi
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
