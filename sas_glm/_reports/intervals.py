"""The table in which every estimate other than a coefficient is reported."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._inference.measure import Measure, intervals


def estimate_table(
    measures: Sequence[Measure],
    index: "pd.Index[Any]",
    alpha: float,
    scales: Sequence[str],
    plain_wilson: bool = False,
) -> pd.DataFrame:
    """Add intervals to some `Measure`s, as `intervals` makes them."""
    lower, upper = intervals(measures, scales, alpha, plain_wilson)
    estimate, se = np.array([measure[:2] for measure in measures], float).reshape(-1, 2).T
    estimate = np.where(np.equal(scales, "proportion"), np.clip(estimate, 0, 1), estimate)
    columns = {"estimate": estimate, "std_err": se, "ci_lower": lower, "ci_upper": upper}
    return pd.DataFrame(columns, index=index)
