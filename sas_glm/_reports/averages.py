"""Standardised risks: means of the model's risk over some rows, and their contrasts.

Averaging g(β̃ᵀx) would turn β̃'s noise into bias, so each mean is one step from β̂:
mean g(β̂ᵀx) + ∇ᵀ(β̃ − β̂). In a wide model that step is poor at the overall level of risk,
which the mean of Ỹ estimates directly. So the part of ∇ that the fit's own rows share is
answered by that mean, and only the rest by β̃.
"""

import itertools
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._base.arguments import one_of
from .._base.arrays import Array, Sums
from .._base.errors import SASError, suggestion, warn
from .._estimator.inference import Exact
from .._inference.measure import UNDEFINED, Measure
from .._measures.from_bins import Accuracy
from .._model.averaging import Averages, NothingToAverageError, Setting, average
from .._model.new_rows import over_rows
from .._model.record import Record
from .._sources.columns import as_floats
from .._sources.levels import count_levels
from .._sources.reader import Reader
from .._sources.source import RawRows, Source
from .bands import with_bands
from .coefficients import warn_if_biased, warn_if_unsolved
from .intervals import estimate_table

_CURVE_POINTS = 25


def avg_predictions(
    record: Record, source: Source, at: Mapping[str, Any] | None, by: str | None, alpha: float
) -> pd.DataFrame:
    if at is not None and not isinstance(at, Mapping):
        raise SASError('at must map columns to values, as in {"smoking": ["never", "current"]}.')
    choices = {
        name: list(values) if pd.api.types.is_list_like(values) else [values]
        for name, values in (at or {}).items()
    }
    settings = [dict(zip(choices, v, strict=True)) for v in itertools.product(*choices.values())]
    index: pd.Index[Any] = pd.Index(["average"])
    if choices:
        index = pd.MultiIndex.from_product(list(choices.values()), names=list(choices))
        index = index if len(choices) > 1 else index.get_level_values(0)
    tables = {}
    for group, found in _averages(record, source, settings, by).items():
        estimate, variance = _one_step(record, found, np.eye(len(settings)))
        means, missed = estimate + record.scaling.shift, _missed_cases(record, found)
        measures = [
            Measure(mean, se, record.study.n_labeled, shift, one_case).within(*record.family.bounds)
            for mean, se, (shift, one_case) in zip(means, np.sqrt(variance), missed, strict=True)
        ]
        scales = [record.family.interval_scale] * len(index)
        tables[group] = estimate_table(measures, index, alpha, scales)
    table = _stacked(record, tables, by, alpha=alpha)
    return table.droplevel(1) if by and not choices else table


def avg_comparisons(
    record: Record,
    source: Source,
    variable: str,
    values: Any,
    comparison: str,
    by: str | None,
    alpha: float,
) -> pd.DataFrame:
    is_ratio = one_of("comparison", comparison, ("difference", "ratio")) == "ratio"
    check_covariate(record, variable)
    pairs = default_pairs(record, source, variable) if values is None else []
    if pd.api.types.is_list_like(values, allow_sets=False):
        pairs = [list(values)]
    if not pairs or len(pairs[0]) != 2:
        why = f"{variable!r} has no levels to compare by default, so " if values is None else ""
        raise SASError(
            f"{why}values must be two values of {variable!r}: the reference, then the other."
        )
    found: dict[Any, dict[str, Measure]] = defaultdict(dict)
    labels = [_label(reference, other, is_ratio) for reference, other in pairs]
    # Each pair has a pass of its own, so that a level that is not estimable spoils no other.
    for label, pair in zip(labels, pairs, strict=True):
        try:
            groups = _averages(record, source, [{variable: value} for value in pair], by)
        except NothingToAverageError:
            if not found and pair is pairs[-1]:
                raise
            warn(f"The comparison {label} is not estimable, and is NaN.")
            continue
        for group, own in groups.items():
            found[group][label] = (_ratio if is_ratio else _difference)(record, own)
    index, scales = pd.Index(labels, name=variable), ["log" if is_ratio else "plain"] * len(labels)
    tables = {
        group: estimate_table([own.get(k, UNDEFINED) for k in labels], index, alpha, scales)
        for group, own in found.items()
    }
    return _stacked(record, tables, by, alpha=alpha, comparison=comparison)


def along(record: Record, source: Source, name: str, values: Any, alpha: float) -> pd.DataFrame:
    """`avg_predictions` over one column, by default at its typical values."""
    check_covariate(record, name)
    values = typical_values(record, source, name) if values is None else values
    return avg_predictions(record, source, {name: values}, None, alpha)


def _missed_cases(record: Record, found: Averages) -> Array:
    """Each average's share of the `case_shift` and the `one_case` of the fit's mean outcome."""
    scores, mean_outcome = record.estimate.scores, record.estimate.mean_outcome
    if scores is None or mean_outcome is None or record.study.outcome_known:
        return np.zeros((len(found.means), 2))
    overall = Accuracy.of(record.family, scores, record.scaling.shift).mean()
    share = found.gradients[:, 0] / mean_outcome.gradient[0]
    return np.outer(share, [overall.case_shift, overall.one_case])


def _label(reference: Any, other: Any, is_ratio: bool) -> str:
    reference = f"({reference})" if str(reference).startswith("-") else reference
    return f"{other} {'/' if is_ratio else '-'} {reference}"


def _stacked(
    record: Record, tables: dict[Any, pd.DataFrame], by: str | None, **attrs: Any
) -> pd.DataFrame:
    for table in tables.values():  # regression_table and forest_plot read these.
        table.attrs |= {
            "quantity": record.family.mean_word,
            "outcome": record.study.outcome,
        } | attrs
    if by is None:
        return tables[None]
    # The column that makes the groups may also be the one that is set.
    is_set = any(by in table.index.names for table in tables.values())
    return with_bands(pd.concat(tables, names=[f"{by}_observed" if is_set else by]))


def _difference(record: Record, pair: Averages) -> Measure:
    (estimate,), (variance,) = _one_step(record, pair, np.array([[-1.0, 1.0]]))
    least, most = record.family.bounds
    return Measure(estimate, np.sqrt(variance)).within(least - most, most - least)


def _ratio(record: Record, pair: Averages) -> Measure:
    reference, other = _one_step(record, pair, np.eye(2))[0] + record.scaling.shift
    if not (reference > 0 and other > 0):
        raise SASError(
            f"A ratio needs two positive means, and these are {reference:.3g} and {other:.3g}. "
            'Use comparison="difference".'
        )
    ratio = other / reference
    (variance,) = _one_step(record, pair, np.array([[-ratio, 1.0]]) / reference)[1]
    return Measure(ratio, np.sqrt(variance))


def _averages(
    record: Record, source: Source, settings: list[Setting], by: str | None
) -> dict[Any, Averages]:
    if by is not None and len(record.names) == 1:
        warn(
            f"The model has no covariates, so it gives every group of {by!r} the same risk. For "
            f"each group's own, use evaluate_by={by!r} and evaluate, or put it in the formula."
        )
    if not settings:
        raise SASError("at must give each of its columns at least one value.")
    for name, value in (item for setting in settings for item in setting.items()):
        check_covariate(record, name)
        if pd.api.types.is_list_like(value) or pd.isna(value):
            raise SASError(f"{name!r} cannot be set to {value!r}.")
    for name in record.study.reviewed_names:
        if name not in settings[0] and name not in source.columns:
            raise SASError(
                f"new_df has no column {name!r}, which only the review gives. Pass the reviewed "
                "and the other rows together, as with pd.concat([labeled, unlabeled])."
            )
    found = average(record, source, settings, by)
    if record.estimate.mean_outcome is None:
        warn(
            "This model was saved in format version 1, without the mean outcome. If it is wide, "
            "the level of these averages may be off by more than their intervals allow."
        )
    return found


def _one_step(record: Record, averages: Averages, contrasts: Array) -> tuple[Array, Array]:
    """The estimates and variances of some contrasts of the averages."""
    means, gradients = contrasts @ averages.means, contrasts @ averages.gradients
    inference, mean_outcome = record.estimate.inference, record.estimate.mean_outcome
    if isinstance(inference, Exact):
        inference = replace(inference, null=inference.null[:, :0])
    share, level, level_variance, rescale = np.zeros(len(means)), 0.0, 0.0, 1.0
    if mean_outcome is not None:
        share = gradients[:, 0] / mean_outcome.gradient[0]
        gradients = gradients - np.outer(share, mean_outcome.gradient)
        level, level_variance = mean_outcome.outcome - mean_outcome.fitted, mean_outcome.variance
        rescale = mean_outcome.rescale
    found = inference.project(gradients)
    warn_if_unsolved(record, ["this average"] * bool(np.isnan(found.estimate).any()))
    warn_if_biased(record, "standardised risks")
    estimate = means + share * level + found.estimate - gradients @ record.estimate.risk
    variance = share**2 * level_variance + 2 * share * rescale * found.with_mean + found.variance
    return estimate, _with_charts_errors(record, averages, contrasts, np.maximum(variance, 0))


def _with_charts_errors(record: Record, found: Averages, contrasts: Array, of_fit: Array) -> Array:
    """The variance if the charts corrected the average too.

    They are the charts that corrected β̃, and the two errors can cancel. An average over all the
    rows, for one, is the mean outcome however badly a confounder is imputed.
    """
    if found.errors is None:
        return of_fit
    own, gradients = found.errors @ contrasts.T, contrasts @ found.gradients
    shared = 0 * own if found.coef_errors is None else found.coef_errors @ gradients.T
    change = np.sum((own + shared) ** 2 - shared**2, axis=0)
    # The fit's variance can be less than these squares show. Then no more than its share cancels.
    of_one_label = record.estimate.inference.project(gradients, variance="random labels").variance
    if_all_labeled = of_one_label / (record.study.n_labeled + record.study.n_unlabeled)
    observed = np.maximum(if_all_labeled + np.sum(shared**2, axis=0), 1e-300)
    return of_fit + change * np.fmin(of_fit / observed, 1)


def default_pairs(record: Record, source: Source, name: str) -> list[list[Any]]:
    """A column's two values, or else each level of a factor after its reference, or nothing."""
    if len(found := typical_values(record, source, name)) == 2:
        return [found]
    for number, learned in enumerate(record.encoding.variables):
        variable, levels = learned.variable, learned.levels
        is_itself = variable.code is None or name in variable.usage.as_factor
        # A term such as C(x.fillna("unknown")) has the column's values among its levels.
        if levels and variable.columns == (name,) and (is_itself or set(found) <= set(levels)):
            values = [level for level in levels if is_itself or level in found]
            reference = levels[_reference(record, number)]
            reference = reference if reference in values else values[0]
            return [[reference, value] for value in values if value != reference]
    return []


def _reference(record: Record, variable: int) -> int:
    """The level that has no column of its own, or else the first."""
    for part in (part for group in record.encoding.groups for part in group.codings):
        if part.variable == variable and part.contrasts is not None:
            for level in np.flatnonzero(~part.contrasts.any(axis=0)):
                return int(level)
    return 0


def typical_values(record: Record, source: Source, name: str) -> list[Any]:
    """A column's levels or few values, or else a grid from its 1st to its 99th percentile."""
    kind = record.encoding.types[name]
    task = partial(_value_counts, Reader({name: kind}, (name,)), source.name)
    # The rows may well lack a reviewed covariate, but the fit knows its levels.
    reviewed = Counter(
        v for column in record.study.reviewed if column.name == name for v in column.levels
    )
    if not reviewed and name not in source.columns and name in record.study.reviewed_names:
        raise SASError(
            f"new_df has no column {name!r}, which only the review gives. Say which of its values "
            "to use, with values=."
        )
    counts = reviewed or over_rows(source, [name], 1, task).get("counts")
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


def check_covariate(record: Record, name: str) -> None:
    if not isinstance(name, str):
        raise SASError(f"A variable must be the name of a column, not {type(name).__name__}.")
    if name not in (known := record.encoding.types):
        raise SASError(f"{name!r} is not a column of the risk model.{suggestion(name, known)}")
