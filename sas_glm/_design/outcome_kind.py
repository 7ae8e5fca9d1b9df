"""What kind of outcome `mean` has been given, and reading one that has several classes."""

import numpy as np

from .._base.errors import listing, quoted, warn
from .._families.gaussian import Gaussian
from .._families.logit import Logit
from .._families.poisson import Poisson
from .._families.registry import MULTINOMIAL
from .._formula.formulaic import AsFactor
from .._formula.variable import Variable
from .._options import Options
from .._sources.columns import as_floats
from .._sources.levels import as_level, check_count, check_text, count_levels
from .._sources.reader import CleanRows
from .columns.encoding import level_positions
from .columns.values import as_levels, compute
from .study.extremes import unreviewed_advice
from .study.groups import MOST_GROUPS, name_of, order_of, settle_groups
from .study.inputs import Inputs
from .study.outcome.reading import Outcome, are_yes_or_no

_MAY_BE_CODES = 10
"""Whole numbers with no more values than this may well be the codes of classes."""


def infer_family(inputs: Inputs) -> str:
    """The name of the family that the labels suggest.

    What suits none is called binary, as reading it so gives the error that says what to do.
    """
    outcome, reader = inputs.formula.outcome, inputs.labeled_reader
    rows = reader.read(inputs.labeled.raw(reader.columns), inputs.labeled.name)
    if not rows.size:
        return Logit.name
    values = compute(outcome, rows, reader.types, {})
    if isinstance(values, AsFactor):
        levels = count_levels(values.data)
        # Two bare levels may be meant as a prevalence, but C() asks for each one's share.
        has_classes = len(levels) > 2 or "C" in outcome.functions
        return MULTINOMIAL if has_classes and not are_yes_or_no(levels) else Logit.name
    numbers = np.unique(as_floats(next(iter(values.values()))))
    if len(numbers) < 3 or (len(numbers) < _MAY_BE_CODES and _is_yes_no_or_code(numbers.tolist())):
        return Logit.name
    whole = bool((numbers == np.rint(numbers)).all())
    family = Poisson.name if whole and numbers[0] == 0 else Gaussian.name
    if whole and len(numbers) <= _MAY_BE_CODES:
        warn(_may_be_classes(outcome, numbers.tolist(), family))
    return family


def _is_yes_no_or_code(numbers: list[float]) -> bool:
    return {0, 1} <= set(numbers) and bool(unreviewed_advice("", numbers))


def _may_be_classes(outcome: Variable, numbers: list[float], family: str) -> str:
    name = quoted(outcome.label) if outcome.code is None else outcome.label
    return (
        f"The outcome {outcome.label!r} has only the values "
        f"{listing(map(as_level, numbers), _MAY_BE_CODES)}, which are averaged as numbers. If they "
        f"are the codes of classes, start the formula with C({name}) ~ to get each one's share. "
        f'If their mean is what you want, pass family="{family}".'
    )


def read_classes(inputs: Inputs, rows: CleanRows, options: Options) -> Outcome:
    """The classes that the labeled rows have, in the order of their category or else sorted."""
    outcome, types = inputs.formula.outcome, inputs.labeled_reader.types
    computed = compute(outcome, rows, types, {})
    values, name = as_levels(outcome, rows, computed), name_of(outcome)
    counts = count_levels(values)
    if outcome.code is None and types[name].kind == "text":
        check_text(name, rows.source, counts, types[name].stray)
    check_count(name, rows.source, counts, MOST_GROUPS)
    order = order_of(computed) if isinstance(computed, AsFactor) else None
    classes = settle_groups(name, counts, order)
    y = 1.0 * level_positions(name, values, classes, rows.source)
    return Outcome(y, event=None, events=None, non_events=None, classes=classes)
