"""The forest plot, patients' risks, standardised risks, and the tuning curves."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._base.arguments import one_of, whole_number
from .._base.arrays import Array
from .._base.errors import SASError
from .._base.imports import lazy_import
from .._model.record import Record
from .curves import band
from .drawing import axes, coefficient_labels, legend, level, shorten, style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_WIDE_MODEL = 50
"""From about this many columns the population interval is clearly the narrower one."""


def forest(
    record: Record,
    tables: list[tuple[str, pd.DataFrame]],
    ratio: str | None,
    per_sd: bool,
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
    ax.set_yticks(range(len(names)), coefficient_labels(names), parse_math=False, usetex=False)
    ax.set_ylim(len(names) - 0.4, -0.6)
    if ratio:
        _log_scale(ax)
    scale = ratio or f"Coefficient ({record.scale[0]})"
    scale += " per standard deviation," if per_sd else ""
    chosen = (
        f"\nThe {len(names)} smallest p-values of {len(first):,}" if len(names) < len(first) else ""
    )
    ax.set_xlabel(f"{scale} with {level(alpha)} interval{chosen}")
    _legend(ax)
    return ax


def evenly_by_risk(risk: Array, max_rows: int | None) -> Array:
    """The positions of the patients to draw, from the lowest risk to the highest."""
    order = np.argsort(risk, kind="stable")[: np.isfinite(risk).sum()]
    if not len(order):
        raise SASError("new_df has no complete rows to plot.")
    count = len(order) if max_rows is None else whole_number("max_rows", max_rows, 1)
    return order[np.linspace(0, len(order) - 1, min(count, len(order))).round().astype(int)]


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
    labels = [shorten(str(label), 16) for label in patients[ticks]]
    ax.set_xticks(ticks, labels, rotation=90, fontsize="small", parse_math=False, usetex=False)
    advice = ""
    if interval == "population":
        advice = f"\nCovers {level(alpha)} of such patients on average, not each patient"
    elif record.estimate.population is not None and len(record.names) >= _WIDE_MODEL:
        advice = '\nIn a model this wide, interval="population" is narrower, with a weaker promise'
    ax.set_xlabel(f"Patients, by predicted value{chosen}{advice}")
    ax.set_ylabel(f"{record.family.mean_word.capitalize()} with {level(alpha)} {interval} interval")
    if record.family.binary:
        ax.set_ylim(0, min(ax.get_ylim()[1], 1))
    _legend(ax)
    return ax


def standardized(record: Record, table: pd.DataFrame, alpha: float, ax: "Axes | None") -> "Axes":
    """Draw a table of `avg_predictions` along its one column."""
    ax, name = axes(ax, 5.6, 3.8), str(table.index.name)
    place, (color, marker, _) = np.arange(len(table)), style(0)
    is_factor = any(v.levels and v.variable.columns == (name,) for v in record.encoding.variables)
    if on_a_scale := record.encoding.types[name].numeric and not is_factor:
        table = table.iloc[table.index.to_numpy(dtype=float).argsort()]
        place = table.index.to_numpy(dtype=float)
    if on_a_scale and len(table) > 10:
        band(ax, 0, place, table, name)
    else:
        ax.plot(place, table["estimate"].to_numpy(), marker, color=color)
        ax.vlines(place, table["ci_lower"], table["ci_upper"], color, linewidth=1.3)
        labels = [f"{v:g}" if isinstance(v, float) else shorten(str(v), 20) for v in table.index]
        slanted: dict[str, Any] = (
            {"rotation": 30, "ha": "right"} if len("".join(labels)) > 45 else {}
        )
        ax.set_xticks(place, labels, parse_math=False, usetex=False, **slanted)
        ax.margins(x=0.5 / max(len(table) - 1, 1))
    ax.set_xlabel(name, parse_math=False, usetex=False)
    what = record.family.mean_word
    ax.set_ylabel(f"Standardised {what} with {level(alpha)} interval")
    if record.family.binary:
        ax.set_ylim(0, min(ax.get_ylim()[1], 1))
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
    ax.plot(np.asarray(curve.grid), loss - loss.min(), marker="o", markersize=4, color=style(0)[0])
    ax.axvline(
        curve.penalty, color=style(1)[0], linestyle="--", label=f"chosen: {curve.penalty:.3g}"
    )
    ax.set(xlabel=f"lambda_{name}", ylabel="Held-out loss above its minimum")
    _log_scale(ax)
    ax.legend(frameon=False)
    return ax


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
    color, marker, _ = style(i)
    penalized, estimate, lower, upper = columns.to_numpy().T
    place = np.arange(len(columns)) + 0.36 * (i - (count - 1) / 2)
    (ax.vlines if vertical else ax.hlines)(place, lower, upper, color=color, linewidth=1.3)
    points: list[tuple[Any, str, str]] = [(estimate, "debiased", color)] if debiased else []
    for values, kind, fill in [*points, (penalized, "penalised", "white")]:
        xy = (place, values) if vertical else (values, place)
        ax.plot(
            *xy,
            marker,
            color=color,
            markerfacecolor=fill,
            markeredgewidth=1,  # Some styles have none, and a hollow marker would vanish.
            markersize=5,
            label=f"{method}, {kind}",
        )


def _log_scale(ax: "Axes") -> None:
    """A logarithmic x axis with a few plain numbers, however short its range."""
    ax.set_xscale("log")
    ticker, (low, high) = lazy_import("matplotlib.ticker"), ax.get_xlim()
    if high < 500 * low:
        ax.xaxis.set_major_locator(
            ticker.MaxNLocator(6, steps=[1, 2, 5])
            if high < 5 * low
            else ticker.LogLocator(subs=(1, 2, 5))
        )
    ax.xaxis.set_major_formatter("{x:g}")
    ax.minorticks_off()


def _legend(ax: "Axes") -> None:
    legend(ax, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)
