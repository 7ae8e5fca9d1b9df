"""Plots of accuracy. The curves take their tables by the series' names."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._families.family import Family
from .drawing import axes, diagonal, legend, level, shorten, style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_NUMBERED = 25
"""With more answers than this, the cells have no room for their numbers."""
_LONGEST_NAME = 24


def roc(curves: dict[str, tuple[pd.DataFrame, Any]], alpha: float, ax: "Axes | None") -> "Axes":
    ax = axes(ax, 4.8, 4.6)
    for i, (name, (table, auc)) in enumerate(curves.items()):
        false = 1 - table.xs("specificity", level="metric")["estimate"].to_numpy()
        label = f"AUC {auc['estimate']:.3f} ({auc['ci_lower']:.3f} to {auc['ci_upper']:.3f})"
        label = f"{name}: {label}" if name else label
        band(ax, i, false, table.xs("sensitivity", level="metric"), label)
    diagonal(ax, 1)
    ax.set(xlabel="1 − specificity", ylabel=f"Sensitivity with {level(alpha)} interval")
    legend(ax, loc="lower right")
    return ax


def calibration(
    tables: dict[str, pd.DataFrame],
    family: Family,
    is_mean: bool,
    alpha: float,
    ax: "Axes | None",
    framed: slice = slice(None),
) -> "Axes":
    """The axes fit the `framed` tables. `is_mean` is whether the score could equal the outcome."""
    ax = axes(ax, 4.8, 4.6)
    for i, (name, table) in enumerate(tables.items()):
        color, marker, line = style(i - (framed.start or 0))
        ax.plot(
            table["predicted"],
            table["estimate"],
            marker=marker,
            markersize=4,
            color=color,
            linestyle=line,
            linewidth=1,
            label=name,
        )
        ax.vlines(table["predicted"], table["ci_lower"], table["ci_upper"], color, linewidth=1.3)
    shown = pd.concat(list(tables.values())[framed])[["predicted", "ci_lower", "ci_upper"]]
    low, high = np.nanmin(shown), np.nanmax(shown)
    margin = 0.05 * (high - low) or 0.05
    if is_mean:
        diagonal(ax, min(high + margin, family.bounds[1]), 0 if family.binary else low - margin)
    what = family.mean_word
    ax.set_xlabel(f"Predicted {what}" if is_mean else "Mean score")
    ax.set_ylabel(f"Observed {what} with {level(alpha)} interval")
    if any(tables):
        legend(ax, loc="upper left")
    return ax


def net_benefit(curves: dict[str, tuple[Any, float]], alpha: float, ax: "Axes | None") -> "Axes":
    """Each curve comes with its prevalence, which gives the benefit of treating everyone."""
    ax = axes(ax, 5.6, 4)
    for i, (name, (table, _)) in enumerate(curves.items()):
        band(ax, i, table.index.to_numpy(), table, name or "Treat by the score")
    for i, (table, prevalence) in enumerate(curves.values()):
        cuts = table.index.to_numpy()[table.index < 1]
        everyone = prevalence - (1 - prevalence) * cuts / (1 - cuts)
        color = style(i)[0] if len(curves) > 1 else "0.3"
        label = "_" if i else "Treat everyone"
        ax.plot(cuts, everyone, color=color, linestyle=(0, (1, 1)), linewidth=1, label=label)
    ax.axhline(0, color="0.6", linewidth=0.8, label="Treat no one")
    top = 1.05 * max(
        max(table["ci_upper"].max(), prevalence) for table, prevalence in curves.values()
    )
    ax.margins(x=0)
    ax.set(xlabel="Risk threshold", ylabel=f"Net benefit with {level(alpha)} interval")
    ax.set_ylim(-top / 5, top)
    legend(ax, loc="upper right")
    return ax


def band(ax: "Axes", i: int, x: Any, table: Any, label: str) -> None:
    """A table's estimates as a line, within their intervals."""
    color, _, line = style(i)
    ax.plot(x, table["estimate"].to_numpy(), color=color, linestyle=line, label=label)
    ax.fill_between(x, table["ci_lower"], table["ci_upper"], color=color, alpha=0.15, linewidth=0)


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
