"""How the values of the outcome's column were counted, and whether one means "unknown"."""

import re
from collections import Counter
from collections.abc import Iterator
from functools import reduce
from operator import add

import numpy as np

from .._base.errors import listing, warn
from .._design.columns.spelling import doubt as doubt_of_spelling
from .._design.study.design import Design
from .._design.study.extremes import Ends, detached_codes, names_value
from .._design.study.tally import Tally
from .._families.pseudo_values import FollowUp
from .._formula.parsing import argument_columns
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

_MOST_LISTED = 10
"""A column with more numbers than this is a measurement, whose values are not listed."""
_MOST_SHARES = 33
"""The number of different shares that up to ten reviewers can give."""


def remarks_on_coding(design: Design) -> Iterator[str]:
    """What each value of the outcome's columns counted as."""
    variable, outcome = design.inputs.formula.outcome, design.outcome
    where = " on the labeled rows" if design.review.outcome_known else ""
    if outcome.is_share:
        yield (
            f"The outcome is between 0 and 1 on {np.count_nonzero(outcome.y % 1):,} labeled rows, "
            "and is taken as the share of reviewers who said yes. A risk is then the chance that a "
            "reviewer says yes, and the labeled events are the sum of the shares."
        )
    for name, column, kind, counts in _coded_columns(design):
        if not _is_listable(counts, kind):
            continue
        if outcome.follow_up is not None and name not in argument_columns(variable, "time"):
            yield f"The values of {name!r}{where} {_endings(column, kind, outcome.follow_up)}."
        elif outcome.non_events is not None and len(variable.columns) == 1:
            non_events = _count(column[outcome.non_events], kind)
            yield f"These values of {name!r}{where} count as non-events: {_listed(non_events)}."


def doubts_of_coding(design: Design) -> Iterator[str]:
    """Notes on values that look like "unknown". One that quotes rare text is warned of instead."""
    variable, outcome = design.inputs.formula.outcome, design.outcome
    if outcome.unmatched:
        warn(f"{outcome.unmatched} Check that the formula spells the event as the column does.")
    is_of_score = design.inputs.formula.has_score and design.inputs.formula.covariates
    if is_of_score and outcome.is_share and len(np.unique(outcome.y)) > _MOST_SHARES:
        yield (
            f"The outcome {variable.label} is taken as the share of reviewers who said yes, but it "
            "has so many values that it may be a score. The outcome goes before the '~'."
        )
    events = outcome.events if outcome.follow_up is None else outcome.follow_up.event
    for name, column, kind, counts in _coded_columns(design):
        for level, named in _other_endings(variable, counts).items():
            warn(doubt_of_spelling(variable, name, level, named))
        if not (unknown := unknown_levels(variable, counts, outcome.non_events is not None)):
            continue
        role = "a true value"
        is_time = outcome.follow_up is not None and not _is_listable(counts, kind)
        are_labeled = _count(column, kind).keys() >= {*unknown}
        if outcome.non_events is not None and not is_time and are_labeled:
            are_events = _count(column[events], kind).keys() >= {*unknown}
            role = "an event" if are_events else "a non-event"
        rows = "rows" if design.review.outcome_known else "labeled rows"
        found = listing(f"{level!r} on {counts[level]:,} {rows}" for level in unknown)
        doubt = (
            f"Column {name!r} has {found}, which the outcome {variable.label} counts as "
            f'{role}. If it means "unknown" or "not reviewed", make it missing in the frame.'
        )
        if all(_may_be_saved(level, counts) for level in unknown):
            yield doubt
        else:
            warn(doubt)


def _coded_columns(design: Design) -> Iterator[tuple[str, Column, ColumnType, Counter[Level]]]:
    """The outcome's columns that have more than two values, counted on all rows that have them."""
    if design.outcome.is_share:  # Its values count as they stand.
        return
    for name in design.inputs.formula.outcome.columns:
        column, kind = design.rows.columns[name], design.inputs.labeled_reader.types[name]
        counts = _count(column, kind)
        if design.review.outcome_known:
            counts = _count_everywhere(design.tallies, name, kind)
        if len(counts) > 2:
            yield name, column, kind, counts


def _is_listable(counts: Counter[Level], kind: ColumnType) -> bool:
    return len(counts) <= _MOST_LISTED or not kind.numeric


def _endings(column: Column, kind: ColumnType, follow_up: FollowUp) -> str:
    endings = {
        "the event": follow_up.event,
        "competing": follow_up.competing,
        "censored": ~follow_up.event & ~follow_up.competing,
    }
    parts = (
        f"{_listed(_count(column[r], kind))} as {what}" for what, r in endings.items() if r.any()
    )
    return f"count thus: {'; '.join(parts)}"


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
    return _at_ends(Ends.of(as_floats(column))) if kind.numeric else count_levels(column)


def _count_everywhere(tallies: tuple[Tally, Tally], name: str, kind: ColumnType) -> Counter[Level]:
    if not kind.numeric:
        return tallies[0].levels[name] + tallies[1].levels[name]
    return _at_ends(reduce(add, (tally.ends[name] for tally in tallies if name in tally.ends)))


def _at_ends(ends: Ends) -> Counter[Level]:
    return Counter(dict(zip(map(as_level, ends.values), ends.counts.tolist(), strict=True)))


def unknown_levels(variable: Variable, counts: Counter[Level], binary: bool) -> list[Level]:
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
