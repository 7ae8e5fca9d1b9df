"""Noticing charts that a merge has put into labeled_df more than once."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from .._base.arrays import Array
from .._design.blocks.twins import Twins
from .._design.study.design import Design
from .overlap import NO_KEY

_FEWEST_REPEATS, _FEWEST_IDS = 3, 20
"""With fewer of either, some count or cost could look like a repeated ID by chance."""
_BY_CHANCE = 1e-4
"""The most often that a column's ties may all fall on equal rows by luck."""


def charts_entered_twice(design: Design) -> Iterator[str]:
    """Look for an ID: a column that the fit does not use, which recurs only on equal rows."""
    rows = design.rows
    # Two readings of a chart may disagree, so only what the records give is compared.
    compared = np.isin(design.predictors.names, design.from_records.names)
    pattern = Twins.of(design.w[:, compared]).of_row
    if rows.size - len(np.unique(pattern)) < _FEWEST_REPEATS:
        return
    two_rows_match = np.sum((np.bincount(pattern) / rows.size) ** 2)
    # A column of the patient's, beside `cluster`, is meant to recur.
    enough = max(_FEWEST_IDS, rows.size / 4, design.n_labeled_clusters + 1)
    candidates = dict(_possible_ids(design))
    rows_are_numbered = any(_distinct(keys) == rows.size for keys in candidates.values())
    for name, keys in candidates.items():
        repeats = rows.size - (count := _distinct(keys))
        if repeats < _FEWEST_REPEATS or count < enough or _distinct(keys, pattern) > count:
            continue
        # A score that is worked out from the predictors recurs on equal rows too.
        is_score = rows_are_numbered and _distinct(keys, design.outcome.y) > count
        if not is_score and two_rows_match**repeats <= _BY_CHANCE:
            yield (
                f"{repeats:,} labeled rows repeat another's {name!r} and all its predictors, "
                "so those patients count more than once. If a merge or double entry repeated "
                f"them, keep one row for each. If they are visits, pass cluster={name!r}."
            )
            return


def _possible_ids(design: Design) -> Iterator[tuple[Any, Array]]:
    """Each unused column that is no measurement, with its values numbered. Gaps all differ."""
    frame, positions = design.inputs.labeled, design.rows.positions
    unused = [name for name in frame.columns if name not in design.inputs.labeled_reader.columns]
    columns: dict[Any, Any] = frame.raw(unused).columns
    for level, name in enumerate(frame.index.names):
        if name is not None:  # Positions are repeated by resampling too, and are no IDs.
            columns[name] = frame.index.get_level_values(level)
    for name, values in columns.items():
        with suppress(*NO_KEY):
            keys, distinct = pd.factorize(pd.Index(values)[positions])
            is_measured = distinct.dtype.kind == "f" and (distinct.to_numpy() % 1).any()
            if not is_measured and np.mean(keys < 0) < 0.5:
                yield name, np.where(keys < 0, -1 - np.arange(len(keys)), keys)


def _distinct(*columns: Array) -> int:
    return len(set(zip(*columns, strict=True)))
