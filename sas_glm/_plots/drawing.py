"""What all the plots share."""

import re
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from .._base.imports import lazy_import

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
"""Okabe and Ito's, which stay apart for most readers who confuse colours."""
_LONGEST_LABEL = 48


def style(i: int) -> tuple[str, str, str]:
    """The i-th colour, marker and line, so that series differ in shape too."""
    return _COLORS[i % len(_COLORS)], "os^Dv<"[i % 6], ("-", "--", ":", "-.")[i % 4]


def axes(ax: "Axes | None", width: float, height: float) -> "Axes":
    if ax is not None:
        return ax
    # Importing pyplot chooses a backend, so it waits until now.
    return lazy_import("matplotlib.pyplot").subplots(figsize=(width, height), layout="constrained")[
        1
    ]


def legend(ax: "Axes", **options: Any) -> None:
    """A legend in which a user's names stay plain text."""
    for text in ax.legend(frameon=False, fontsize="small", **options).get_texts():
        text.set(parse_math=False, usetex=False)


def diagonal(ax: "Axes", top: float, bottom: float = 0.0) -> None:
    ax.axline((bottom, bottom), slope=1, color="0.7", linewidth=0.8, zorder=0)
    ax.set(xlim=(bottom, top), ylim=(bottom, top))


def level(alpha: float) -> str:
    return f"{100 * (1 - alpha):g}%"


def shorten(label: str, most: int = _LONGEST_LABEL) -> str:
    """Drop a long label's middle, as its end names the level."""
    return label if len(label) <= most else f"{label[: most // 2]}…{label[1 - most // 2 :]}"


def coefficient_labels(names: Iterable[str]) -> list[str]:
    """The names without `C()` and its contrasts, so that every factor's levels look alike."""
    names = list(names)
    plain = [re.sub(r"\bC\((\w+|`[^`]+`)(,.*?)?\)\[", r"\1[", name) for name in names]
    return list(map(shorten, plain if len(set(plain)) == len(names) else names))
