"""The table in which every estimate other than a coefficient is reported."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .._base.arguments import between
from .._measures.from_bins import proportion_interval


def critical_value(alpha: float) -> float:
    return float(-special.ndtri(between("alpha", alpha, 0, 1) / 2))


def estimate_table(
    measures: Any, index: "pd.Index[Any]", alpha: float, scales: Sequence[str]
) -> pd.DataFrame:
    """Add intervals to some `Measure`s.

    Each one's scale is "plain"; "proportion", which stays within 0 and 1; or "log".
    """
    estimate, se, rows = np.array(measures, dtype=float).reshape(-1, 3).T
    critical, scale = critical_value(alpha), np.array(scales)
    margin = critical * np.array([-se, se])
    ends = estimate + margin
    share, positive = scale == "proportion", (scale == "log") & (estimate > 0)
    ends[:, share] = proportion_interval(estimate[share], se[share], rows[share], critical)
    with np.errstate(over="ignore"):
        ends[:, positive] = estimate[positive] * np.exp(margin[:, positive] / estimate[positive])
    estimate = np.where(share, np.clip(estimate, 0, 1), estimate)
    columns = {"estimate": estimate, "std_err": se, "ci_lower": ends[0], "ci_upper": ends[1]}
    return pd.DataFrame(columns, index=index)
