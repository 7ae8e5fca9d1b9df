"""Any estimate other than a coefficient, and its interval."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._base.arrays import Array
from .pooling import pool

_SLIGHT_SHIFT, _LARGE_SHIFT = 0.25, 0.5
"""In standard errors. Below the first, the charts showed some sixteen such cases, and the estimate
is about normal. From there the allowance for skew is phased in, and at the second it is whole."""


class Measure(NamedTuple):
    """An estimate and its standard error.

    Attributes:
        rows: For a proportion, the number of rows behind it.
        case_shift: How far one more case that the surrogates missed would move it, where the
            charts were chosen so that a few stand for most of the rows.
    """

    estimate: float
    se: float
    rows: float = np.nan
    case_shift: float = 0.0


UNDEFINED = Measure(np.nan, np.nan)


def pool_measures(splits: Sequence[Measure]) -> Measure:
    """One measure from its values on repeated splits."""
    if len(splits) == 1:
        return splits[0]
    estimates, errors, *others = np.transpose(splits)
    estimate, variance = pool(estimates, errors**2)
    return Measure(float(estimate), float(np.sqrt(variance)), *np.mean(others, axis=1))


def intervals(measures: Sequence[Measure], scales: Sequence[str], critical: float) -> Array:
    """The lower ends and the upper ones. `critical` is the normal quantile.

    Each measure's scale is "plain"; "proportion", which stays within 0 and 1; or "log".
    """
    estimate, se, rows, shift = np.array(measures, dtype=float).reshape(-1, len(UNDEFINED)).T
    margin, scale = critical * np.array([-se, se]), np.array(scales)
    ends = estimate + margin
    share, positive = scale == "proportion", (scale == "log") & (estimate > 0)
    ends[:, share] = _wilson(estimate[share], se[share], rows[share], critical)
    with np.errstate(over="ignore"):
        ends[:, positive] = estimate[positive] * np.exp(margin[:, positive] / estimate[positive])
    ends = _allow_for_skew(ends, estimate, se, shift, critical)
    ends[:, share] = ends[:, share].clip(0, 1)
    return ends


def _wilson(estimate: Array, se: Array, rows: Array, critical: float) -> Array:
    """Wilson's interval, for the number of rows that would give this standard error.

    Near 0 or 1 it allows for one event more or fewer. `rows` stands in where `se` is zero.
    """
    estimate, margin = np.clip(estimate, 0, 1), np.minimum(se, 0.5)
    inside = np.clip(estimate, margin, 1 - margin)
    with np.errstate(divide="ignore", invalid="ignore"):
        pull = critical**2 / np.where(se > 1e-12, inside * (1 - inside) / se**2, rows)
    half = np.sqrt(pull * estimate * (1 - estimate) + pull**2 / 4)
    return np.clip((estimate + pull / 2 + np.array([-half, half])) / (1 + pull), 0, 1)


def _allow_for_skew(
    ends: Array, estimate: Array, se: Array, shift: Array, critical: float
) -> Array:
    """Stretch each interval on the side to which missed cases would move the estimate.

    They come one at a time, as a Poisson count does, so a truth at a distance d has the variance
    se² + d·shift. The end is the distance that is `critical` of its own standard errors.
    """
    size = np.abs(shift) / np.where(se > 0, se, np.inf)
    half = critical**2 / 2 * np.abs(shift) * np.interp(size, [_SLIGHT_SHIFT, _LARGE_SHIFT], [0, 1])
    far = estimate + np.sign(shift) * (half + np.hypot(half, critical * se))
    return np.where(half > 0, [np.minimum(ends[0], far), np.maximum(ends[1], far)], ends)
