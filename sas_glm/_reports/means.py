"""The table of `mean`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._base.arrays import Array
from .._base.errors import warn
from .._families.family import Family
from .._inference.measure import Measure
from .._measures.means import Means
from .._sources.levels import Level
from .intervals import estimate_table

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
    estimate, se = np.array(means.measures)[..., :2].transpose(2, 0, 1)
    estimate = _within_range(family, estimate)
    if len(estimate) > 1:
        average = np.average(estimate[1:], axis=0, weights=means.weight[1:])
        estimate[0] = _toward(estimate[0], average, se[0])
    measures = [
        measure._replace(estimate=value, se=_known_error(family, measure, se[0].max()))
        for row, values in zip(means.measures, estimate, strict=True)
        for measure, value in zip(row, values, strict=True)
    ]
    index = levels[0]
    if len(levels) > 1:
        # from_product would sort the levels, after which looking up a row is warned of as slow.
        codes = np.indices(estimate.shape).reshape(2, -1).tolist()
        names = [level.name for level in levels]
        index = pd.MultiIndex([list(level) for level in levels], codes, names=names)
    scales = [family.interval_scale] * len(index)
    table = estimate_table(measures, index, alpha, scales, plain_wilson=not has_surrogates)
    table["ci_lower"] = family.clip(table["ci_lower"].to_numpy())
    return table.assign(n_labeled=np.repeat(n_labeled, estimate.shape[1]))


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
