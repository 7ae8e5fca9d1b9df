"""A call that was right in a release gives the same numbers now."""

from pathlib import Path

import pytest

from .calls import CALLS, moved, numbers, released

CORRECTED = Path(__file__).with_name("corrected.json")
"""The new value of each number that was changed on purpose. docs/upgrading.md says why."""
PINNED = released(CORRECTED)


@pytest.mark.usefixtures("solver")
@pytest.mark.parametrize("call", CALLS, ids=lambda call: call.__name__)
def test_it_gives_the_released_numbers(call):
    found = numbers(call)
    assert found.keys() == {row for row in PINNED if row.startswith(f"{call.__name__} | ")}
    changes = {row: moved(PINNED[row], cells) for row, cells in found.items()}
    assert not {row: cells for row, cells in changes.items() if cells}
