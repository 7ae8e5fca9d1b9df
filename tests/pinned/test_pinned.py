"""A call that was right in a release gives the same numbers now."""

import json
import re
from itertools import chain
from pathlib import Path

import numpy as np
import pytest

from .calls import CALLS, numbers

DATA = Path(__file__).parents[1] / "data"
RELEASED = {
    row: cells
    for release in CALLS
    for row, cells in json.loads((DATA / f"fits_of_{release}.json").read_text()).items()
}

INTERVALS = r"(std_err|ci_lower|ci_upper|\w+_se|mean_ci_\w+)"
CORRECTED = {
    rf"(?!as_in_the_paper).*calibration_slope \| {INTERVALS}": 0.9,
    rf"(stratified|cautious) \| averages .* {INTERVALS}": 0.05,
    rf"clusters_and_weights \| (coefficients|patients|averages|difference) .* {INTERVALS}": 0.05,
    rf"cautious \| accuracy .* {INTERVALS}": 0.15,
    r"given_score \| thresholds .* npv \| ci_upper": 0.03,
    r"shares \| .*": 0.3,
    # With reviewed covariates, the sandwich is taken near the estimate and not at the lasso's fit.
    rf"reviewed_\w+ \| (coefficients|averages|difference) .* {INTERVALS}": 0.06,
    rf"reviewed_\w+ \| patients .* {INTERVALS}": 0.12,
}
"""The numbers that were changed on purpose, as patterns of "call | table | row | column", and the
most that they moved. docs/upgrading.md says why, and other tests hold their new values."""

TOLERANCE = 0.01
"""In standard errors, or in tenths of a value that has none. The solvers stop far closer than
this to the solution, so it leaves room for another BLAS and for other starting points."""


@pytest.mark.usefixtures("solver")
@pytest.mark.parametrize("call", [*chain(*CALLS.values())], ids=lambda call: call.__name__)
def test_it_gives_the_released_numbers(call):
    found = {f"{call.__name__} | {row}": cells for row, cells in numbers(call).items()}
    assert found.keys() == {row for row in RELEASED if row.startswith(f"{call.__name__} | ")}
    moved = {}
    for row, cells in found.items():
        pinned = RELEASED[row]
        for column, value in pinned.items():
            unit = pinned.get("std_err") or max(abs(value), 0.01) / 10
            limits = [v for k, v in CORRECTED.items() if re.fullmatch(k, f"{row} | {column}")]
            limit = max([TOLERANCE, *limits]) * unit
            if not np.isclose(cells[column], value, 0, limit, equal_nan=True):
                moved[row, column] = value, cells[column]
    assert not moved
