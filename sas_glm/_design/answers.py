"""The classes of `agreement`'s outcome, and which of them each source's answers stand for."""

from dataclasses import dataclass

import numpy as np

from .._base.arrays import Array
from .._base.errors import SASError, listing, quoted
from .._formula.formulaic import AsFactor
from .._options import Options
from .._sources.levels import (
    Level,
    as_level,
    count_levels,
    folded,
    is_number,
    sort_levels,
    spelling_remedy,
)
from .._sources.reader import CleanRows
from .columns.encoding import LearnedVariable, level_positions
from .columns.values import Types, as_levels, compute, compute_levels
from .outcome_kind import read_classes
from .study.design import Design
from .study.groups import name_of
from .study.inputs import Inputs
from .study.outcome.labels import read_labels
from .study.outcome.reading import YES, Outcome, are_yes_or_no


def read_truth(inputs: Inputs, rows: CleanRows, options: Options) -> Outcome:
    """A no or a yes, or a share of reviewers, is read as in `fit`. Anything else is classes."""
    if inputs.formula.is_censored:
        return read_labels(inputs, rows, options)
    outcome = inputs.formula.outcome
    levels = count_levels(compute_levels(outcome, rows, inputs.labeled_reader.types))
    is_binary = are_yes_or_no(v for v in levels if not (isinstance(v, float) and 0 < v < 1))
    return (read_labels if is_binary else read_classes)(inputs, rows, options)


@dataclass(frozen=True)
class Answers:
    """Numbers each source's answer on each row: first the `classes`, and then the `others`.

    Attributes:
        others: The answers that are no class.
        numbers: For each source, the number of each of its levels.
    """

    sources: list[LearnedVariable]
    types: Types
    classes: tuple[Level, ...]
    others: tuple[Level, ...]
    numbers: list[Array]

    @staticmethod
    def of(design: Design) -> "Answers":
        """The design's covariates are the sources."""
        sources, outcome = design.covariates.variables, design.inputs.formula.outcome
        classes = design.outcome.classes or _no_and_yes(design)
        match = _match_class if design.outcome.classes else _match_no_or_yes
        found = [{level: match(level, classes) for level in own.levels or ()} for own in sources]
        for source, matches in zip(sources, found, strict=True):
            _check_matches(name_of(source.variable), matches, name_of(outcome), classes)
        others = sort_levels({k for matches in found for k, v in matches.items() if v is None})
        beyond = {level: number for number, level in enumerate(others, len(classes))}
        numbers = [
            np.array([beyond[k] if v is None else v for k, v in matches.items()], np.int16)
            for matches in found
        ]
        return Answers(sources, design.covariates.types, classes, others, numbers)

    @property
    def names(self) -> list[str]:
        return [name_of(source.variable) for source in self.sources]

    def __call__(self, rows: CleanRows) -> Array:
        """(rows, sources)."""
        columns = []
        for source, numbers in zip(self.sources, self.numbers, strict=True):
            values = compute_levels(source.variable, rows, self.types)
            label, levels = source.variable.label, source.levels or ()
            columns.append(numbers[level_positions(label, values, levels, rows.source)])
        return np.column_stack(columns)


def _no_and_yes(design: Design) -> tuple[Level, Level]:
    """As the outcome spells them. The labels may all be one of the two."""
    formula, types = design.inputs.formula, design.inputs.labeled_reader.types
    if formula.is_censored or design.outcome.y[design.outcome.y % 1 > 0].size:
        return 0, 1
    outcome = formula.outcome
    values = compute(outcome, design.rows, types, {})
    if not isinstance(values, AsFactor):
        is_logical = outcome.code is not None or types[outcome.label].kind == "boolean"
        return (False, True) if is_logical else (0, 1)
    given = [v for v in design.covariates.variables[0].levels or () if are_yes_or_no([v])]
    labeled = count_levels(as_levels(outcome, design.rows, values))
    spelled = {folded(level) in YES: level for level in ("no", "yes", *given, *labeled)}
    return spelled[False], spelled[True]


def _match_no_or_yes(answer: Level, classes: tuple[Level, ...]) -> int | None:
    return int(folded(answer) in YES) if are_yes_or_no([answer]) else None


def _match_class(answer: Level, classes: tuple[Level, ...]) -> int | None:
    """One word, such as "unclassified", makes text of a column's numbers, so "4" is the class 4.

    Two texts must be the same, as "250" and "250.0" are different codes.
    """
    for number, level in enumerate(classes):
        only_one_is_text = isinstance(level, str) != isinstance(answer, str)
        are_numbers = only_one_is_text and is_number(level) and is_number(answer)
        if level == answer or (are_numbers and as_level(float(level)) == as_level(float(answer))):
            return number
    return None


def _check_matches(
    source: str, matches: dict[Level, int | None], outcome: str, classes: tuple[Level, ...]
) -> None:
    """Refuse a source that would be counted wrong only because of how it is coded."""
    spellings = {folded(level): level for level in classes}
    for answer in (k for k, v in matches.items() if v is None and folded(k) in spellings):
        level = spellings[folded(answer)]
        raise SASError(
            f"{source!r} gives {answer!r} where {outcome!r} has {level!r}, and they differ only by "
            f"case, spaces or type. {spelling_remedy(level, answer)}"
        )
    if all(number is None for number in matches.values()):
        raise SASError(
            f"{source!r} never gives a value that {outcome!r} has. It gives "
            f"{listing(map(repr, matches))}, and the classes are {listing(map(repr, classes))}. "
            f"Code the two alike. For a score, use sas.evaluate, or cut it, as in "
            f"I({quoted(source)} >= 0.5)."
        )
