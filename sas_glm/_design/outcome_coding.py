"""How the values of the outcome's column were counted, and whether one means "unknown"."""

import re
from collections import Counter

import numpy as np

from .._base.errors import listing, warn
from .._families.pseudo_values import FollowUp
from .._formula.surv import argument_columns
from .._formula.variable import Variable
from .._sources.column_type import COMMON_ROWS, ColumnType
from .._sources.columns import Column, as_floats
from .._sources.levels import (
    Level,
    as_level,
    count_levels,
    folded,
    is_number,
    means_unknown,
    sort_levels,
)
from .._sources.reader import CleanRows
from .extremes import Ends, detached_codes, names_value
from .outcome import Outcome
from .spelling import doubt as doubt_of_spelling
from .values import Types

_MOST_LISTED = 10
"""A column with more numbers than this is a measurement, whose values are not listed."""


def describe_coding(
    variable: Variable, rows: CleanRows, types: Types, outcome: Outcome
) -> tuple[list[str], list[str]]:
    """Remarks on what each value counted as, and notes on any that look like "unknown".

    A note that would quote rare text is given as a warning here instead.
    """
    remarks, doubts = [], []
    for name in variable.columns:
        column = rows.columns[name]
        counts = _count(column, types[name])
        if len(counts) <= 2:
            continue
        non_events: Counter[Level] = Counter()
        if outcome.non_events is not None:
            non_events = _count(column[outcome.non_events], types[name])
        listable = len(counts) <= _MOST_LISTED or not types[name].numeric
        if non_events and listable and len(variable.columns) == 1:
            remarks.append(f"These values of {name!r} count as non-events: {_listed(non_events)}.")
        if outcome.follow_up is not None and name not in argument_columns(variable, "time"):
            remarks += [_endings(name, column, types[name], outcome.follow_up)] * listable
        for found, named in _other_endings(variable, counts).items():
            warn(doubt_of_spelling(variable, name, found, named))
        if unknown := _unknown(variable, counts, binary=outcome.non_events is not None):
            role = "a true value"
            is_time = outcome.follow_up is not None and not listable
            if outcome.non_events is not None and not is_time:
                role = "a non-event" if non_events.keys() & unknown else "an event"
            if outcome.follow_up is not None and not is_time:
                events = _count(column[outcome.follow_up.event], types[name])
                role = "an event" if events.keys() & unknown else "no event"
            found = listing(f"{level!r} on {counts[level]:,} labeled rows" for level in unknown)
            doubt = (
                f"Column {name!r} has {found}, which the outcome {variable.label} counts as "
                f'{role}. If it means "unknown" or "not reviewed", make it missing in the frame.'
            )
            if all(_may_be_saved(level, counts) for level in unknown):
                doubts.append(doubt)
            else:
                warn(doubt)
    return remarks, doubts


def _endings(name: str, column: Column, kind: ColumnType, follow_up: FollowUp) -> str:
    endings = {
        "the event": follow_up.event,
        "competing": follow_up.competing,
        "censored": ~follow_up.event & ~follow_up.competing,
    }
    parts = (
        f"{_listed(_count(column[r], kind))} as {what}" for what, r in endings.items() if r.any()
    )
    return f"The values of {name!r} count thus: {'; '.join(parts)}."


def _other_endings(variable: Variable, counts: Counter[Level]) -> dict[Level, Level]:
    """Levels that the term does not name, each with one that it does and that has the same stem."""

    def stem(word: str) -> str:
        return re.sub(r"(?<=[a-z]{3})(e?[ds]?|ing)\.?$", "", folded(word), count=1)

    named = {stem(word): word for word in variable.usage.constants if isinstance(word, str)}
    return {
        level: named[stem(level)]
        for level in counts
        if isinstance(level, str) and stem(level) in named and level not in variable.usage.constants
    }


def _count(column: Column, kind: ColumnType) -> Counter[Level]:
    """The rows at each level or, of a measurement, at each of its lowest and highest values."""
    if not kind.numeric:
        return count_levels(column)
    ends = Ends.of(as_floats(column))
    return Counter(dict(zip(map(as_level, ends.values), ends.counts.tolist(), strict=True)))


def _unknown(variable: Variable, counts: Counter[Level], binary: bool) -> list[Level]:
    """The levels that look like "unknown", unless the term names them and so means to use them."""
    words = [v for v in counts if means_unknown(v) and v not in variable.usage.constants]
    numbers = {float(v): v for v in counts if is_number(v) and np.isfinite(float(v))}
    ends = Ends.of(np.repeat(list(numbers), [counts[level] for level in numbers.values()]))
    codes = detached_codes(ends)
    unnamed = [value for value in codes if not names_value(variable, {value: codes[value]}, ends)]
    # Beside a no and a yes, −1 is not far off, but it is seldom a third answer.
    if binary and ends.values.tolist() == [-1, 0, 1]:
        unnamed = [-1]
    return [*words, *(numbers[value] for value in unnamed)]


def _may_be_saved(level: Level, counts: Counter[Level]) -> bool:
    """Remarks and notes go into the saved model, which must not hold rare text."""
    return counts[level] >= COMMON_ROWS or not isinstance(level, str)


def _listed(counts: Counter[Level]) -> str:
    shown = [level for level in sort_levels(counts) if _may_be_saved(level, counts)]
    parts = [f"{level!r} ({counts[level]:,})" for level in shown[:_MOST_LISTED]]
    rest = counts.total() - sum(counts[level] for level in shown[:_MOST_LISTED])
    return ", ".join([*parts, *([f"other values ({rest:,})"] if rest else [])])
