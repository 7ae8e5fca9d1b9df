"""The table of `mean`."""

from collections.abc import Mapping, Sequence
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from .._base.errors import warn
from .._families.family import Family
from .._inference.difference import Difference
from .._measures.means import Means, possible_means
from .._sources.levels import Level
from .intervals import crossed, estimate_table
from .text_table import TextTable

ALL = "All"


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
) -> pd.DataFrame:
    """`levels` has the groups, and then the classes if there are any."""
    measures, index = possible_means(family, means), crossed(levels)
    scales = [family.interval_scale] * len(index)
    table = estimate_table([*chain(*measures)], index, alpha, scales)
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
    measures = possible_means(family, means)
    covariance = np.broadcast_to(means.covariance, np.shape(measures)[:2])
    others = [number for number in range(1, len(measures)) if number != reference]
    differences = [
        Difference(*pair, family.interval_scale)
        for number in others
        for pair in zip(measures[number], measures[reference], covariance[number], strict=True)
    ]
    rows = [(own.estimate, own.se, *own.interval(alpha), own.p_value()) for own in differences]
    columns = ["estimate", "std_err", "ci_lower", "ci_upper", "p_value"]
    table = TextTable(rows, crossed([levels[0][others], *levels[1:]]), columns)
    table.insert(4, "n_labeled", np.repeat(np.take(n_labeled, others), len(measures[0])))
    return table
