"""A confusion matrix."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .drawing import axes, shorten

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_NUMBERED = 25
"""With more answers than this, the cells have no room for their numbers."""
_LONGEST_NAME = 24


def confusion_matrix(table: pd.DataFrame, ax: "Axes | None") -> "Axes":
    """Shaded by row, so that a rare class shows as well as a common one."""
    counts, (height, width) = table.to_numpy(), table.shape
    shares = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1e-300)
    has_numbers = width <= _MOST_NUMBERED
    # In inches. A cell is as wide as the longest number needs.
    across = max(0.09 * len(f"{counts.max():,.0f}"), 2 / width, 0.45) if has_numbers else 0.17
    down = max(1.8 / height, 0.35) if has_numbers else 0.17
    ax = axes(ax, 3.2 + across * width, 1.6 + down * height)
    image = ax.imshow(100 * shares, cmap="Blues", vmin=0, vmax=100, aspect="auto")
    ax.figure.colorbar(image, ax=ax, label="Shade: % of the true class")
    for (i, j), count in np.ndenumerate(counts) if has_numbers else ():
        color = "white" if shares[i, j] > 0.6 else "black"
        ax.text(j, i, f"{count:,.0f}", color=color, ha="center", va="center", fontsize="small")

    plain: dict[str, Any] = {"parse_math": False, "usetex": False}
    true, given = ([shorten(str(v), _LONGEST_NAME) for v in names] for names in table.axes)
    tilt: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
    is_crowded = 0.09 * max(map(len, given)) > across
    ax.set_xticks(range(width), given, **plain, **(tilt if is_crowded else {}))
    ax.set_yticks(range(height), true, **plain)
    ax.set_xlabel(f"Answer of {shorten(str(table.columns.name))}", **plain)
    ax.set_ylabel(f"True {shorten(str(table.index.name))}", **plain)
    ax.tick_params(length=0)
    ax.grid(visible=False)
    return ax
