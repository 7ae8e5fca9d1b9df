"""A call that was right in a release gives the same numbers now."""

import json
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

CORRECTED = {}
"""The numbers that were changed on purpose, by row and column. docs/upgrading.md says why."""

TOLERANCE = 0.01
"""In standard errors, or in tenths of a value that has none. The solvers stop far closer than
this to the solution, so it leaves room for another BLAS and for other starting points."""


@pytest.mark.parametrize("call", [*chain(*CALLS.values())], ids=lambda call: call.__name__)
def test_it_gives_the_released_numbers(call):
    found = {f"{call.__name__} | {row}": cells for row, cells in numbers(call).items()}
    assert found.keys() == {row for row in RELEASED if row.startswith(f"{call.__name__} | ")}
    moved = {}
    for row, cells in found.items():
        pinned = RELEASED[row] | CORRECTED.get(row, {})
        for column, value in pinned.items():
            unit = pinned.get("std_err") or max(abs(value), 0.01) / 10
            if not np.isclose(cells[column], value, 0, TOLERANCE * unit, equal_nan=True):
                moved[row, column] = value, cells[column]
    assert not moved
