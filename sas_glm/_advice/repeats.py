"""Noticing charts that a merge has put into labeled_df more than once."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from .._design.blocks.twins import Twins
from .._design.study.design import Design
from .overlap import NO_KEY

_FEWEST_REPEATS, _FEWEST_IDS = 3, 20
"""With fewer of either, some count or cost could look like a repeated ID by chance."""


def charts_entered_twice(design: Design) -> Iterator[str]:
    """Look for an ID: a column that the fit does not use, which recurs only on equal rows."""
    rows, frame = design.rows, design.inputs.labeled
    pattern = Twins.of(design.w).of_row
    if rows.size - len(np.unique(pattern)) < _FEWEST_REPEATS:
        return
    unused = [name for name in frame.columns if name not in design.inputs.labeled_reader.columns]
    candidates: dict[Any, Any] = frame.raw(unused).columns
    if frame.index.name is not None:  # Positions are repeated by resampling too, and are no IDs.
        candidates[frame.index.name] = frame.index
    for name, values in candidates.items():
        with suppress(*NO_KEY):
            keys, distinct = pd.factorize(pd.Index(values)[rows.positions])
            repeats = rows.size - len(distinct)
            # A column of the patient's, beside `cluster`, is meant to recur.
            enough = max(_FEWEST_IDS, rows.size / 4, design.n_labeled_clusters + 1)
            if keys.min() < 0 or repeats < _FEWEST_REPEATS or len(distinct) < enough:
                continue
            is_measured = distinct.dtype.kind == "f" and (distinct.to_numpy() % 1).any()
            if not is_measured and len({*zip(keys, pattern, strict=True)}) == len(distinct):
                yield (
                    f"{repeats:,} labeled rows repeat another's {name!r} and all its predictors, "
                    "so those patients count more than once. If a merge or double entry repeated "
                    f"them, keep one row for each. If they are visits, pass cluster={name!r}."
                )
                return
