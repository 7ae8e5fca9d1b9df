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
from .._inference.sampling import how_unequal
from .._sources.columns import as_floats

_MANY_NUMBERS = 20


def slips(design: Design) -> list[str]:
    return [
        *_codes_for_missing(design),
        *_measurements_as_factors(design),
        *_offsets_without_log(design),
        *_chances_as_weights(design),
    ]


def _codes_for_missing(design: Design) -> Iterator[str]:
    formula, (labeled, unlabeled) = design.inputs.formula, design.tallies
    variables = formula.variables + formula.offsets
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
                'values can decide the result. If they are codes for "missing", or errors, make '
                "them missing in the frame. If they are true, enter the column's log, or cap it."
            )


def _measurements_as_factors(design: Design) -> Iterator[str]:
    """pandas reads a column of SPSS or Stata as a category if even one value has a label."""
    for learned in design.predictors.variables:
        if learned.variable.code is not None or learned.levels is None:
            continue
        numbers = sum(not isinstance(level, str) for level in learned.levels)
        # Numbers with no label among them may well be the codes of sites or diagnoses.
        if max(_MANY_NUMBERS, len(learned.levels) / 2) < numbers < len(learned.levels):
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


def _chances_as_weights(design: Design) -> Iterator[str]:
    """Notice weights that are the chances of review, or that repeat them."""
    weights, label_prob = design.options.weights, design.options.label_prob
    if weights is None:
        return
    weight = as_floats(design.rows.columns[weights])
    if label_prob is None:
        # Weights may have been scaled to add up to one, whereas chances add up to the charts.
        total = round(design.tallies[0].weight + design.tallies[1].weight)
        if weight.max() <= 1 < total and how_unequal(weight):
            yield (
                f"The weights {weights!r} all lie between 0 and 1. If they are the chances of "
                f'review, the results are badly biased: pass label_prob="{weights}" instead.'
            )
        return
    chance = as_floats(design.rows.columns[label_prob])
    product = weight * chance
    # The weights may have been rounded, or scaled to a mean of one.
    if np.log(product).std() < np.log(chance).std() / 10 and how_unequal(chance):
        yield (
            f"The weights {weights!r} are in proportion to 1 / {label_prob!r}. label_prob already "
            "corrects for how the charts were chosen, so that correction is made twice. Leave out "
            "weights, which are only for rows that were sampled from a wider population."
        )
