"""The table in which every estimate other than a coefficient is reported."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._inference.measure import Measure, intervals
from .text_table import TextTable


def estimate_table(
    measures: Sequence[Measure], index: "pd.Index[Any]", alpha: float, scales: Sequence[str]
) -> pd.DataFrame:
    """Add intervals to some `Measure`s, as `intervals` makes them."""
    lower, upper = intervals(measures, scales, alpha)
    estimate = np.array([np.clip(own.estimate, own.least, own.most) for own in measures], float)
    se = np.array([own.se for own in measures], float)
    columns = {"estimate": estimate, "std_err": se, "ci_lower": lower, "ci_upper": upper}
    return TextTable(columns, index=index)


def crossed(levels: "Sequence[pd.Index[Any]]") -> "pd.Index[Any]":
    """Every combination of the levels, or the one level itself.

    `from_product` would sort the levels, after which looking up a row is warned of as slow.
    """
    if len(levels) == 1:
        return levels[0]
    codes = np.indices([len(level) for level in levels]).reshape(len(levels), -1).tolist()
    names = [level.name for level in levels]
    return pd.MultiIndex([list(level) for level in levels], codes, names=names)
