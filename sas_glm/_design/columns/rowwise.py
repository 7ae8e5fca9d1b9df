"""Refusing a variable whose value on a row depends on other rows."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..._base.arrays import Array
from ..._base.errors import SASError
from ..._formula.formulaic import AsFactor
from ..._formula.variable import State, Variable
from ..._sources.columns import as_floats
from ..._sources.reader import CleanRows
from .values import Types, Values, agree, compute

_PROBED_COLUMNS = 4


def try_variable(variable: Variable, rows: CleanRows, types: Types) -> Values:
    """Compute a variable, and check that each row's value is that row's alone.

    Known summaries are refused on sight. Other code is tried on parts of the rows, and
    with a gap in each column whose gaps it handles, whether or not these rows have one.
    """
    state: State = {}
    whole = compute(variable, rows, types, state)
    if variable.code is None:
        return whole
    if state and isinstance(whole, AsFactor):
        raise SASError(
            f"{variable.label} makes levels from a transform that learns from the data. Compute "
            "it as a column first."
        )
    inputs = rows.only(variable.columns)
    trials = [inputs, _with_gaps(variable, inputs, types)] if variable.usage.optional else [inputs]
    if variable.usage.summary or not all(_stands_alone(variable, t, types, state) for t in trials):
        through = f", through {variable.usage.summary}()" if variable.usage.summary else ""
        raise SASError(
            f"The value of {variable.label} on a row depends on which other rows are present"
            f"{through}, so it would differ between frames and at prediction. Use center(), "
            "scale() or fixed numbers in it, as in x.fillna(50), or compute it as a column first."
        )
    return whole


def _stands_alone(variable: Variable, rows: CleanRows, types: Types, state: State) -> bool:
    try:
        whole = compute(variable, rows, types, state, [])
    except SASError:
        return True  # A gap that it cannot handle is reported if the data have one.
    try:
        return all(
            agree(whole, compute(variable, rows.take(part), types, state, []), part)
            for part in _parts(rows, types)
        )
    except SASError:
        return False


def _parts(rows: CleanRows, types: Types) -> Iterator[Array]:
    """Some rows in another order, and single rows: the first, and the extremes."""
    everyone = np.arange(rows.size)
    yield from (everyone[::-2], everyone[:1], everyone[-3:])
    for name, column in list(rows.columns.items())[:_PROBED_COLUMNS]:
        values = as_floats(column) if types[name].numeric else column.codes
        if not np.isnan(values).all():
            yield from np.array([[np.nanargmin(values)], [np.nanargmax(values)]])


def _with_gaps(variable: Variable, rows: CleanRows, types: Types) -> CleanRows:
    columns = dict(rows.columns)
    for name in variable.usage.optional:
        columns[name] = (as_floats(columns[name]) if types[name].numeric else columns[name]).copy()
        columns[name][0] = np.nan
    return replace(rows, columns=columns)
