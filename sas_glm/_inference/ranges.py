"""Keeping the means of groups within their range, and in line with the overall mean."""

import numpy as np

from .._base.arrays import Array
from .._families.family import Family
from .measure import Measure

_MOST_MOVED = 0.25
"""In standard errors. A bias of this size costs a 95% interval under one point of coverage."""
_ROUNDING = 1e-5
"""A standard error below this share of the overall one is zero, but for rounding."""


def possible_means(
    family: Family, means: list[list[Measure]], weight: Array
) -> list[list[Measure]]:
    """`means` are by subset and then by target, and subset 0 is all the rows."""
    estimate, se = np.array(means)[..., :2].transpose(2, 0, 1)
    estimate = _within_range(family, estimate)
    if len(estimate) > 1:
        average = np.average(estimate[1:], axis=0, weights=weight[1:])
        estimate[0] = _toward(estimate[0], average, se[0])
    return [
        [
            measure._replace(estimate=value, se=_known_error(family, measure, se[0].max()))
            for measure, value in zip(row, values, strict=True)
        ]
        for row, values in zip(means, estimate, strict=True)
    ]


def _known_error(family: Family, measure: Measure, overall_se: float) -> float:
    """A group of one row or cluster, or of one value, shows no spread, so its error is unknown.

    A proportion's interval can then rest on the number of rows, and that of counts that are all
    zero on the size of one event.
    """
    has_spread = measure.se > _ROUNDING * overall_se
    no_events = measure.one_case > 0 and measure.estimate < _ROUNDING * measure.one_case
    if family.binary or no_events:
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
