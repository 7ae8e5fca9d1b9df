"""The table of `mean`."""

from collections.abc import Mapping, Sequence
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from .._base.arrays import Array
from .._base.errors import warn
from .._families.family import Family
from .._inference.difference import Difference
from .._inference.measure import Measure
from .._measures.means import Means
from .._sources.levels import Level
from .intervals import crossed, estimate_table

ALL = "All"
_MOST_MOVED = 0.25
"""In standard errors. A bias of this size costs a 95% interval under one point of coverage."""
_ROUNDING = 1e-5
"""A standard error below this share of the overall one is zero, but for rounding."""


def group_index(levels: Mapping[str, Sequence[Level]]) -> "pd.Index[Any]":
    """The overall row, and then the groups of the one term in `levels`, if there is one."""
    name, groups = next(iter(levels.items()), ("group", ()))
    renamed = f"{name} = {ALL}"
    if ALL in groups:
        warn(
            f"{name!r} has a group called {ALL!r}, as is the row for all the groups together. "
            f"The group's own row is {renamed!r}."
        )
    return pd.Index([ALL, *(renamed if g == ALL else g for g in groups)], dtype=object, name=name)


def mean_table(
    family: Family,
    means: Means,
    n_labeled: list[int],
    levels: "list[pd.Index[Any]]",
    alpha: float,
    has_surrogates: bool,
) -> pd.DataFrame:
    """`levels` has the groups, and then the classes if there are any."""
    measures, index = _as_reported(family, means), crossed(levels)
    scales = [family.interval_scale] * len(index)
    table = estimate_table([*chain(*measures)], index, alpha, scales, not has_surrogates)
    table["ci_lower"] = family.clip(table["ci_lower"].to_numpy())
    return table.assign(n_labeled=np.repeat(n_labeled, len(measures[0])))


def difference_table(
    family: Family,
    means: Means,
    n_labeled: list[int],
    levels: "list[pd.Index[Any]]",
    alpha: float,
    reference: int,
) -> pd.DataFrame:
    """As `mean_table`, for each other group's difference from the subset `reference`."""
    measures = _as_reported(family, means)
    covariance = np.broadcast_to(means.covariance, np.shape(measures)[:2])
    others = [number for number in range(1, len(measures)) if number != reference]
    differences = [
        Difference(*pair, family.interval_scale)
        for number in others
        for pair in zip(measures[number], measures[reference], covariance[number], strict=True)
    ]
    rows = [(own.estimate, own.se, *own.interval(alpha), own.p_value()) for own in differences]
    columns = ["estimate", "std_err", "ci_lower", "ci_upper", "p_value"]
    table = pd.DataFrame(rows, crossed([levels[0][others], *levels[1:]]), columns)
    table.insert(4, "n_labeled", np.repeat(np.take(n_labeled, others), len(measures[0])))
    return table


def _as_reported(family: Family, means: Means) -> list[list[Measure]]:
    estimate, se = np.array(means.measures)[..., :2].transpose(2, 0, 1)
    estimate = _within_range(family, estimate)
    if len(estimate) > 1:
        average = np.average(estimate[1:], axis=0, weights=means.weight[1:])
        estimate[0] = _toward(estimate[0], average, se[0])
    return [
        [
            measure._replace(estimate=value, se=_known_error(family, measure, se[0].max()))
            for measure, value in zip(row, values, strict=True)
        ]
        for row, values in zip(means.measures, estimate, strict=True)
    ]


def _known_error(family: Family, measure: Measure, overall_se: float) -> float:
    """A group of one row or cluster, or of one value, shows no spread. Only a proportion's
    interval can do without that, by resting on the number of rows."""
    has_spread = measure.se > _ROUNDING * overall_se
    if family.binary:
        return measure.se if has_spread else 0.0
    return measure.se if has_spread and not np.isclose(measure.rows, 1) else np.nan


def _within_range(family: Family, estimate: Array) -> Array:
    """Ỹ is not bounded, so a rare class can come out below zero; (groups, targets).

    Once that is cut to zero, the group's other shares are scaled to add up to one again.
    """
    if estimate.shape[1] == 1:
        return family.clip(estimate)
    shares = np.maximum(estimate, 0)
    return shares / shares.sum(axis=1, keepdims=True)


def _toward(overall: Array, average: Array, se: Array) -> Array:
    """The groups' `average`, which is the `overall` estimate unless some were cut to their range.

    Cuts all go one way, and over many thin groups they add up to a bias. So the overall
    estimate follows them only as far as is harmless.
    """
    distance = np.max(np.abs(average - overall) / np.where(se > 0, se, np.inf))
    return overall + (average - overall) * _MOST_MOVED / max(distance, _MOST_MOVED)
