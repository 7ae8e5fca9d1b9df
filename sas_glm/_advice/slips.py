"""Warnings of easy mistakes in the data, which would otherwise give a wrong number in silence."""

import re
from collections.abc import Iterator

import numpy as np
from scipy import special

from .._base.arrays import Array
from .._base.errors import quoted
from .._design.columns.values import compute_number
from .._design.study.design import Design
from .._design.study.extremes import describe, detached_codes, governing_values, names_value
from .._formula.parsing import variables_of
from .._sources.columns import as_floats
from .._sources.memory import Memory

_MANY_NUMBERS, _VERY_MANY_NUMBERS = 20, 100

_MANY_TWINS = 20


def slips(design: Design) -> list[str]:
    return [
        *_codes_for_missing(design),
        *_measurements_as_factors(design),
        *_offsets_without_log(design),
        *_chances_given_twice(design),
        *_rows_in_both_frames(design),
    ]


def _codes_for_missing(design: Design) -> Iterator[str]:
    formula, (labeled, unlabeled) = design.inputs.formula, design.tallies
    variables = variables_of(formula.covariates) + formula.offsets
    for name, ends in labeled.ends.items():
        ends = ends + unlabeled.ends[name] if name in unlabeled.ends else ends
        users = [v for v in variables if name in v.columns and name not in v.usage.as_factor]
        if not users:  # It is the outcome's, which has a check of its own.
            continue
        found = detached_codes(ends)
        # A term such as np.log(cost) or I(cost > 0) may tame values that are merely far off.
        if any(variable.code is None for variable in users):
            values = as_floats(design.rows.columns[name])
            with np.errstate(over="ignore", invalid="ignore"):
                found |= governing_values(ends, values, design.size)
        if found and not any(names_value(variable, found, ends) for variable in users):
            yield (
                f"Column {name!r} has values far from all its others: {describe(found)}. Such "
                'values can decide its coefficient. If they are codes for "missing", or errors, '
                "make them missing in the frame."
            )


def _measurements_as_factors(design: Design) -> Iterator[str]:
    """pandas reads a column of SPSS or Stata as a category if even one value has a label."""
    for learned in design.predictors.variables:
        if learned.variable.code is not None or learned.levels is None:
            continue
        numbers = [level for level in learned.levels if not isinstance(level, str)]
        labels = len(learned.levels) - len(numbers)
        # Whole numbers alone may well be the codes of sites.
        telling = 0 < labels < len(numbers) or any(isinstance(v, float) for v in numbers)
        if len(numbers) > (_MANY_NUMBERS if telling else _VERY_MANY_NUMBERS):
            name = learned.variable.label
            yield (
                f"Column {name!r} is a category, so it is fitted as a factor with "
                f"{len(learned.levels):,} levels, but it looks like a measurement. If a value "
                "label from SPSS or Stata made it one, read the file with "
                f"convert_categoricals=False. If it is a factor, write C({quoted(name)})."
            )


def _offsets_without_log(design: Design) -> Iterator[str]:
    """Notice an offset whose log fits the labeled counts far better than it does itself."""
    if not design.options.family.multiplicative:
        return
    for learned in design.predictors.offsets:
        label = learned.variable.label
        if re.search(r"log|(?<![a-z])ln", label, re.IGNORECASE):
            continue
        offset = compute_number(
            learned.variable, design.rows, design.predictors.types, learned.state
        )
        counts, exposed = design.outcome.y[offset > 0], offset[offset > 0]
        if offset.min() < 0 or not counts.any():
            continue
        gain = _log_likelihood(counts, np.log(exposed)) - _log_likelihood(counts, exposed)
        if gain > 5 * max(1, counts.var() / counts.mean()):
            inside = label.removeprefix("offset(").removesuffix(")")
            yield (
                f"{label} is added to the log of the rate as it stands, and its own log fits the "
                f"labeled rows far better. If it is a time at risk, write offset(np.log({inside}))."
            )


def _log_likelihood(counts: Array, offset: Array) -> float:
    """Of a Poisson model with this offset and the best intercept, up to a constant."""
    return float(counts @ (offset - special.logsumexp(offset)))


def _chances_given_twice(design: Design) -> Iterator[str]:
    weights, label_prob = design.options.weights, design.options.label_prob
    if weights is None or label_prob is None:
        return
    weight, chance = (as_floats(design.rows.columns[name]) for name in (weights, label_prob))
    product = weight * chance
    # The weights may have been rounded, or scaled to a mean of one.
    if np.log(product).std() < np.log(chance).std() / 10 and np.ptp(chance) > 0:
        yield (
            f"The weights {weights!r} are in proportion to 1 / {label_prob!r}. label_prob already "
            "corrects for how the charts were chosen, so that correction is made twice. Leave out "
            "weights, which are only for rows that were sampled from a wider population."
        )


def _rows_in_both_frames(design: Design) -> Iterator[str]:
    """Notice an earlier wave's unlabeled frame, which still has the rows reviewed since.

    Visits of one patient may be alike, so equal values alone do not show it. They must have
    the same place in the frames' index too.
    """
    inputs, labeled, other = design.inputs, design.rows, design.inputs.unlabeled
    if not (inputs.apart and labeled.cluster is not None and isinstance(other, Memory)):
        return
    index = inputs.labeled.index[labeled.positions]
    if not (index.is_unique and index.nlevels == other.index.nlevels == 1):
        return
    twin = index.get_indexer(other.index)
    paired = Memory(other.frame, other.name, np.flatnonzero(twin >= 0))
    rows = inputs.reader.read(paired.raw(inputs.reader.columns), other.name)
    twin = twin[twin >= 0][rows.positions]
    twin, rows = (
        twin[same := rows.cluster == labeled.cluster[twin]],
        rows.take(np.flatnonzero(same)),
    )
    if len(twin) < _MANY_TWINS:
        return
    shared = design.from_records
    theirs, ours = shared.matrix(rows).dense, shared.matrix(labeled).dense[twin]
    count = np.isclose(theirs, ours).all(axis=1).sum()
    if _MANY_TWINS <= count < labeled.size:  # If all are there, the fit has a warning of its own.
        yield (
            f"{count:,} of the labeled rows seem to be in unlabeled_df too, so they count twice. "
            "After a wave of review, use that wave's own unlabeled frame."
        )
