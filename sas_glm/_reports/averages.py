"""Standardised risks: means of the model's risk over some rows, and their contrasts.

Averaging g(β̃ᵀx) would turn β̃'s noise into bias, so each mean is one step from β̂:
mean g(β̂ᵀx) + ∇ᵀ(β̃ − β̂). In a wide model that step is poor at the overall level of risk,
which the mean of Ỹ estimates directly. So the part of ∇ that the fit's own rows share is
answered by that mean, and only the rest by β̃.
"""

import itertools
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from .._base.arguments import one_of
from .._base.arrays import Array, Sums, add_up
from .._base.errors import SASError, suggestion, warn
from .._design.roles import read_weights
from .._estimator.inference import Exact
from .._model.new_rows import Encoder, over_rows, warn_of
from .._model.record import Record
from .._sources.columns import ColumnType, as_floats
from .._sources.levels import count_levels
from .._sources.reader import Reader
from .._sources.source import RawRows, Source
from .coefficients import warn_if_biased, warn_if_unsolved
from .intervals import estimate_table

Setting = dict[str, Any]
"""Values to set on every row, by column."""

_CURVE_POINTS = 25


def avg_predictions(
    record: Record, source: Source, at: Mapping[str, Any] | None, alpha: float
) -> pd.DataFrame:
    if at is not None and not isinstance(at, Mapping):
        raise SASError('at must map columns to values, as in {"smoking": ["never", "current"]}.')
    choices = {
        name: list(values) if pd.api.types.is_list_like(values) else [values]
        for name, values in (at or {}).items()
    }
    settings = [dict(zip(choices, v, strict=True)) for v in itertools.product(*choices.values())]
    estimate, variance = _one_step(record, *_averages(record, source, settings))
    index: pd.Index[Any] = pd.Index(["average"])
    if choices:
        index = pd.MultiIndex.from_product(list(choices.values()), names=list(choices))
        index = index if len(choices) > 1 else index.get_level_values(0)
    rows = np.full(len(index), record.study.n_labeled)
    measures = np.c_[estimate + record.scaling.shift, np.sqrt(variance), rows]
    return estimate_table(measures, index, alpha, [record.family.interval_scale] * len(index))


def avg_comparisons(
    record: Record, source: Source, variable: str, values: Any, comparison: str, alpha: float
) -> pd.DataFrame:
    one_of("comparison", comparison, ("difference", "ratio"))
    _check_covariate(record, variable)
    if values is None and len(found := _typical_values(record, source, variable)) == 2:
        values = found
    if not pd.api.types.is_list_like(values, allow_sets=False) or len(pair := list(values)) != 2:
        raise SASError(f"values must be two values of {variable!r}: the reference, then the other.")
    means, gradients = _averages(record, source, [{variable: value} for value in pair])
    if comparison == "difference":
        (estimate,), (variance,) = _one_step(record, np.diff(means), np.diff(gradients, axis=0))
    else:
        levels = _one_step(record, means, gradients)[0] + record.scaling.shift
        if not (levels > 0).all():
            raise SASError(
                f"A ratio needs two positive means, and these are {levels[0]:.3g} and "
                f'{levels[1]:.3g}. Use comparison="difference".'
            )
        estimate = levels[1] / levels[0]
        slope = (gradients[1] - estimate * gradients[0]) / levels[0]
        (variance,) = _one_step(record, np.zeros(1), slope[None])[1]
    reference = f"({pair[0]})" if str(pair[0]).startswith("-") else pair[0]
    label = f"{pair[1]} {'-' if comparison == 'difference' else '/'} {reference}"
    measures, scale = (
        [(estimate, np.sqrt(variance), np.nan)],
        "plain" if comparison == "difference" else "log",
    )
    return estimate_table(measures, pd.Index([label], name=variable), alpha, [scale])


def along(record: Record, source: Source, name: str, values: Any, alpha: float) -> pd.DataFrame:
    """`avg_predictions` over one column, by default at its typical values."""
    _check_covariate(record, name)
    values = _typical_values(record, source, name) if values is None else values
    return avg_predictions(record, source, {name: values}, alpha)


def _typical_values(record: Record, source: Source, name: str) -> list[Any]:
    """A column's levels or few values, or else a grid from its 1st to its 99th percentile."""
    kind = record.encoding.types[name]
    task = partial(_value_counts, Reader({name: kind}, (name,)), source.name)
    counts = over_rows(source, [name], 1, task).get("counts")
    if not counts:
        raise SASError(f"new_df has no values of {name!r}.")
    factors = [v.levels for v in record.encoding.variables if v.variable.columns == (name,)]
    order = next((levels for levels in factors if levels and set(counts) <= set(levels)), None)
    if kind.kind == "boolean":
        return sorted(map(bool, counts))
    if order or not kind.numeric or len(counts) <= 10:
        return [v for v in order or kind.order or sorted(counts, key=_by_kind) if v in counts]
    values = np.array(sorted(counts))
    share = np.cumsum([counts[value] for value in values]) / counts.total()
    low, high = values[np.searchsorted(share, [0.01, 0.99])]
    grid = np.linspace(low, high, _CURVE_POINTS)
    return list(np.unique(grid.round()) if kind.kind == "integer" else grid)


def _by_kind(value: Any) -> tuple[bool, Any]:
    return isinstance(value, str), value


def _value_counts(reader: Reader, source: str, number: int, chunks: Iterator[RawRows]) -> Sums:
    ((name, kind),) = reader.types.items()
    counts: Counter[Any] = Counter()
    for raw in chunks:
        column = reader.read(raw, source).columns[name]
        counts.update(as_floats(column).tolist() if kind.numeric else count_levels(column))
    return {"counts": counts}


def _check_covariate(record: Record, name: str) -> None:
    if not isinstance(name, str):
        raise SASError(f"A variable must be the name of a column, not {type(name).__name__}.")
    if name not in (known := record.encoding.types):
        raise SASError(f"{name!r} is not a column of the risk model.{suggestion(name, known)}")


def _averages(record: Record, source: Source, settings: list[Setting]) -> tuple[Array, Array]:
    """For each setting, the means of g(β̂ᵀx) and of g′(β̂ᵀx)x, all over the same rows."""
    if not settings:
        raise SASError("at must give each of its columns at least one value.")
    for name, value in (item for setting in settings for item in setting.items()):
        _check_covariate(record, name)
        if pd.api.types.is_list_like(value) or pd.isna(value):
            raise SASError(f"{name!r} cannot be set to {value!r}.")
    columns = [name for name in record.encoding.types if name not in settings[0]]
    weights = record.study.weights
    if weights is not None and weights not in source.columns:
        warn(f"The fit is weighted, but new_df has no column {weights!r}, so its rows count alike.")
        weights = None
    task = partial(_average_sums, record, source.name, settings, weights)
    columns = list(dict.fromkeys(columns + ([weights] if weights else [])))
    sums = over_rows(source, columns, record.encoding.width, task)
    if not sums.get("weight"):
        raise SASError(
            "new_df has no rows to average over. Each lacks a covariate, lies outside the range "
            "of a spline, or has a value that is not estimable."
        )
    sums["troubles"].pop(None, None)
    warn_of(sums["troubles"], record)
    if sums["used"] < sums["rows"]:
        warn(
            f"{sums['rows'] - sums['used']:,} of {sums['rows']:,} rows of new_df are left out "
            "of the average. They lack a covariate, lie outside the range of a spline, or have a "
            "value that is not estimable."
        )
    if record.estimate.baseline is None:
        warn(
            "This model was saved in format version 1, without the mean outcome. If it is wide, "
            "the level of these averages may be off by more than their intervals allow."
        )
    return sums["means"] / sums["weight"], sums["gradients"] / sums["weight"]


def _average_sums(
    record: Record,
    source: str,
    settings: list[Setting],
    weights: str | None,
    number: int,
    chunks: Iterator[RawRows],
) -> Sums:
    family, encoder = record.family, Encoder(record, record.encoding, source)
    inference, sums = record.estimate.inference, {"troubles": encoder.troubles}

    def at(raw: RawRows, setting: Setting, weight: Array) -> tuple[Any, ...]:
        fixed = {k: pd.Series([v]).repeat(raw.size).to_numpy() for k, v in setting.items()}
        positions, x, offset = encoder(replace(raw, columns=raw.columns | fixed))
        if isinstance(inference, Exact):
            known = inference.estimable(x)
            positions, x, offset = (
                (positions, x, offset)
                if known.all()
                else (positions[known], x[known], offset[known])
            )
        eta = x @ record.estimate.risk + offset
        return (
            positions,
            weight[positions] @ family.mean(eta),
            weight[positions] * family.slope(eta) @ x,
        )

    for raw in chunks:
        reader = Reader({weights: ColumnType("number")} if weights else {}, ())
        weight = read_weights(reader.read(raw, source), weights)
        found = [at(raw, setting, weight) for setting in settings]
        used = reduce(np.intersect1d, (part[0] for part in found))
        if any(len(part[0]) > len(used) for part in found):
            weight = weight * np.isin(np.arange(raw.size), used)
            found = [at(raw, setting, weight) for setting in settings]
        _, means, gradients = zip(*found, strict=True)
        part = {"means": np.array(means), "gradients": np.array(gradients)}
        add_up([part | {"weight": weight[used].sum(), "used": len(used), "rows": raw.size}], sums)
    return sums


def _one_step(record: Record, means: Array, gradients: Array) -> tuple[Array, Array]:
    """The estimates and variances of functions of β₀, given their values and gradients at β̂."""
    inference, baseline = record.estimate.inference, record.estimate.baseline
    if isinstance(inference, Exact):
        inference = replace(inference, null=inference.null[:, :0])
    share, level, spread = np.zeros(len(means)), 0.0, 0.0
    if baseline is not None:
        share = gradients[:, 0] / baseline.gradient[0]
        gradients = gradients - np.outer(share, baseline.gradient)
        level, spread = baseline.outcome - baseline.fitted, baseline.variance
    found = inference.project(gradients)
    warn_if_unsolved(record, ["this average"] * bool(np.isnan(found.estimate).any()))
    warn_if_biased(record, "standardised risks")
    estimate = means + share * level + found.estimate - gradients @ record.estimate.risk
    variance = share**2 * spread + 2 * share * found.with_baseline + found.variance
    return estimate, np.maximum(variance, 0)
