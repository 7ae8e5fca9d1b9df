"""The table in which every estimate other than a coefficient is reported."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .._base.arguments import between
from .._base.arrays import Array
from .._measures.from_bins import Measure, proportion_interval

_SLIGHT_LEAP, _LARGE_LEAP = 0.25, 0.5
"""In standard errors. Below the first, the charts showed some sixteen such cases, and the estimate
is about normal. From there the allowance for skew is phased in, and at the second it is whole."""


def critical_value(alpha: float) -> float:
    return float(-special.ndtri(between("alpha", alpha, 0, 1) / 2))


def estimate_table(
    measures: Sequence[Measure], index: "pd.Index[Any]", alpha: float, scales: Sequence[str]
) -> pd.DataFrame:
    """Add intervals to some `Measure`s.

    Each one's scale is "plain"; "proportion", which stays within 0 and 1; or "log".
    """
    estimate, se, rows, leap = np.array(measures, dtype=float).reshape(-1, 4).T
    critical, scale = critical_value(alpha), np.array(scales)
    margin = critical * np.array([-se, se])
    ends = estimate + margin
    share, positive = scale == "proportion", (scale == "log") & (estimate > 0)
    ends[:, share] = proportion_interval(estimate[share], se[share], rows[share], critical)
    with np.errstate(over="ignore"):
        ends[:, positive] = estimate[positive] * np.exp(margin[:, positive] / estimate[positive])
    ends = _allow_for_leaps(ends, estimate, se, leap, critical)
    ends[:, share] = ends[:, share].clip(0, 1)
    estimate = np.where(share, np.clip(estimate, 0, 1), estimate)
    columns = {"estimate": estimate, "std_err": se, "ci_lower": ends[0], "ci_upper": ends[1]}
    return pd.DataFrame(columns, index=index)


def _allow_for_leaps(
    ends: Array, estimate: Array, se: Array, leap: Array, critical: float
) -> Array:
    """Stretch each interval on the side to which unseen cases would move the estimate.

    They come in leaps, as a Poisson count does, so a truth at a distance d has the variance
    se² + d·leap. The end is the distance that is `critical` of its own standard errors.
    """
    size = np.abs(leap) / np.where(se > 0, se, np.inf)
    half = critical**2 / 2 * np.abs(leap) * np.interp(size, [_SLIGHT_LEAP, _LARGE_LEAP], [0, 1])
    far = estimate + np.sign(leap) * (half + np.hypot(half, critical * se))
    return np.where(half > 0, [np.minimum(ends[0], far), np.maximum(ends[1], far)], ends)
