"""The times and endings that `Surv()` gives some rows."""

import numpy as np

from ...._base.arrays import Array
from ...._base.errors import SASError
from ...._formula.variable import Variable
from ...._sources.reader import CleanRows
from ...columns.values import Types, compute


def read_times(
    variable: Variable, rows: CleanRows, types: Types
) -> tuple[Array, Array, Array | None]:
    """The times, and masks of the events and of any competing ones."""
    columns, where = compute(variable, rows, types, {}), f"{variable.label} in {rows.source}"
    assert isinstance(columns, dict)
    time, event = columns["time"], columns["event"] == 1
    competing = columns["competing"] == 1 if "competing" in columns else None
    if (bad := ~(np.isfinite(time) & (time >= 0))).any():
        raise SASError(
            f"{where} has a negative or infinite time on {bad.sum():,} rows, such as "
            f"{time[bad][0]:g}. Times run from the start of follow-up: correct those rows, or "
            "leave out the patients who had the event before it."
        )
    if competing is not None and (both := event & competing).any():
        raise SASError(
            f"{where} has {both.sum():,} rows that are both the event and the competing event. "
            "competing must mark only the times that ended without the event, as in "
            "competing=(died == 1) & (recurred == 0)."
        )
    return time, event, competing
