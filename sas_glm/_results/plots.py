"""The forest plot, patients' risks, and the tuning curves."""

import re
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.ticker import LogLocator, MaxNLocator

from .._errors import SASError
from .._numerics.rows import Array
from .._options import one_of, whole_number
from .record import Record

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's blue and vermilion, which differ in shape too.
_STYLES = (("#0072B2", "o"), ("#D55E00", "s"))
_LONGEST_LABEL = 48
_LINKS = {
    "binomial": "log odds",
    "probit": "probit",
    "poisson": "log rate",
    "gaussian": "outcome units",
}


def method_name(record: Record) -> str:
    return "Labels only" if record.facts.imputer is None else "SAS"


def forest(
    record: Record,
    tables: list[tuple[str, pd.DataFrame]],
    ratio: str | None,
    alpha: float,
    max_rows: int | None,
    ax: "Axes | None",
) -> "Axes":
    """Draw `tidy` tables, whose first decides the rows."""
    first = tables[0][1].dropna(subset="estimate")
    names = first.index
    if max_rows is not None:
        strongest = first["z"].abs().nlargest(whole_number("max_rows", max_rows, 1)).index
        names = names[names.isin(strongest)]
    ax = axes(ax, 7.5, 1.6 + len(names) * (0.14 + 0.13 * len(tables)))
    for i, (method, table) in enumerate(tables):
        columns = table.reindex(names)[["penalized", "estimate", "ci_lower", "ci_upper"]]
        _intervals(ax, i, len(tables), method, columns, vertical=False)
    ax.axvline(1 if ratio else 0, color="0.5", linewidth=0.8, zorder=0)
    ax.set_yticks(range(len(names)), list(map(_shorten, names)), parse_math=False, usetex=False)
    ax.set_ylim(len(names) - 0.4, -0.6)
    if ratio:
        _log_scale(ax)
    scale = ratio or f"Coefficient ({_LINKS[record.facts.family]})"
    chosen = (
        f"\nThe {len(names)} smallest p-values of {len(first):,}" if len(names) < len(first) else ""
    )
    ax.set_xlabel(f"{scale} with {_level(alpha)} interval{chosen}")
    _legend(ax)
    return ax


def spread_of_risks(risk: Array, max_rows: int | None) -> Array:
    """The positions of the patients to draw, from the lowest risk to the highest."""
    order = np.argsort(risk, kind="stable")[: np.isfinite(risk).sum()]
    if not len(order):
        raise SASError("new_df has no complete rows to plot.")
    if max_rows is None or whole_number("max_rows", max_rows, 1) >= len(order):
        return order
    return order[np.linspace(0, len(order) - 1, max_rows).round().astype(int)]


def risks(
    record: Record,
    frames: list[tuple[str, pd.DataFrame]],
    interval: str,
    alpha: float,
    total: int,
    ax: "Axes | None",
) -> "Axes":
    """Draw `summary_frame`s of the same patients, who were chosen from `total`."""
    patients = frames[0][1].index
    chosen = f" ({len(patients)} of {total:,})" if len(patients) < total else ""
    ax = axes(ax, 8, 4.2)
    for i, (method, frame) in enumerate(frames):
        columns = frame[["mean_penalized", "mean", "mean_ci_lower", "mean_ci_upper"]]
        _intervals(
            ax, i, len(frames), method, columns, vertical=True, debiased=interval == "individual"
        )
    ticks = np.arange(0, len(patients), -(-len(patients) // 40))
    labels = [_shorten(str(label), 16) for label in patients[ticks]]
    ax.set_xticks(ticks, labels, rotation=90, fontsize="small", parse_math=False, usetex=False)
    ax.set_xlabel(f"Patients, by predicted value{chosen}")
    ax.set_ylabel(
        f"{'Risk' if record.family.binary else 'Mean'} with {_level(alpha)} {interval} interval"
    )
    if record.family.binary:
        ax.set_ylim(-0.02, 1.02)
    _legend(ax)
    return ax


def tuning(record: Record, step: str | None, ax: "Axes | None") -> "Axes":
    curves = {name: t for name, t in record.estimate.tunings.items() if t.grid is not None}
    if step is not None:
        one_of("step", step, ("imputation", "risk", "direction"))
    if not curves or (step is not None and step not in curves):
        raise SASError(
            f"This fit did not tune {f'the {step}' if step else 'any'} penalty, so there is "
            "no curve to draw."
        )
    name = step or next(iter(curves))
    curve = curves[name]
    loss = np.asarray(curve.loss)
    ax = axes(ax, 5.5, 3.6)
    ax.plot(
        np.asarray(curve.grid), loss - loss.min(), marker="o", markersize=4, color=_STYLES[0][0]
    )
    ax.axvline(
        curve.penalty, color=_STYLES[1][0], linestyle="--", label=f"chosen: {curve.penalty:.3g}"
    )
    ax.set(xlabel=f"lambda_{name}", ylabel="Held-out loss above its minimum")
    _log_scale(ax)
    ax.legend(frameon=False)
    return ax


def axes(ax: "Axes | None", width: float, height: float) -> "Axes":
    if ax is not None:
        return ax
    from matplotlib import pyplot  # Importing it chooses a backend, so it waits until now.

    return pyplot.subplots(figsize=(width, height), layout="constrained")[1]


def _intervals(
    ax: "Axes",
    i: int,
    count: int,
    method: str,
    columns: pd.DataFrame,
    vertical: bool,
    debiased: bool = True,
) -> None:
    """Draw the i-th of `count` methods: penalised and debiased points, and intervals."""
    color, marker = _STYLES[i]
    penalized, estimate, lower, upper = columns.to_numpy().T
    place = np.arange(len(columns)) + 0.36 * (i - (count - 1) / 2)
    (ax.vlines if vertical else ax.hlines)(place, lower, upper, color=color, linewidth=1.3)
    points: list[tuple[Any, str, str]] = [(estimate, "debiased", color)] if debiased else []
    for values, kind, fill in [*points, (penalized, "penalised", "white")]:
        xy = (place, values) if vertical else (values, place)
        ax.plot(
            *xy, marker, color=color, markerfacecolor=fill, markersize=5, label=f"{method}, {kind}"
        )


def _log_scale(ax: "Axes") -> None:
    """A logarithmic x axis with a few plain numbers, however short its range."""
    ax.set_xscale("log")
    low, high = ax.get_xlim()
    if high < 500 * low:
        ax.xaxis.set_major_locator(
            MaxNLocator(6, steps=[1, 2, 5]) if high < 5 * low else LogLocator(subs=(1, 2, 5))
        )
    ax.xaxis.set_major_formatter("{x:g}")
    ax.minorticks_off()


def _legend(ax: "Axes") -> None:
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False, fontsize="small")


def _level(alpha: float) -> str:
    return f"{100 * (1 - alpha):g}%"


def _shorten(label: str, most: int = _LONGEST_LABEL) -> str:
    """Drop a long label's contrasts, and then its middle, as its end names the level."""
    if len(label) > most:
        label = re.sub(r"C\((\w+),.*?\)\[", r"\1[", label)
    return label if len(label) <= most else f"{label[: most // 2]}…{label[1 - most // 2 :]}"
