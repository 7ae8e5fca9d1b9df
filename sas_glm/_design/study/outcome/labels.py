"""Choosing how to read the outcome: plain or censored, and on the labeled rows or on all."""

from dataclasses import replace

import numpy as np

from ...._base.arrays import Array
from ...._base.errors import SASError
from ...._formula.parsing import Formula
from ...._options import Options, is_classifier
from ...._sources.memory import Memory
from ...._sources.reader import CleanRows
from ..inputs import Inputs
from ..roles import Roles
from .censoring import read_censored, read_cohort
from .reading import KnownOutcome, Outcome, read_outcome, values_read


def read_labels(inputs: Inputs, rows: CleanRows, options: Options) -> Outcome:
    variable, types = inputs.formula.outcome, inputs.labeled_reader.types
    if inputs.formula.is_censored:
        return read_censored(variable, rows, types, inputs.labeled, options)
    outcome = read_outcome(variable, rows, types, options.family)
    is_learner = not isinstance(options.imputer, str | None)
    if outcome.is_share and is_learner and is_classifier(options.imputer):
        raise SASError(
            f"The outcome {variable.label!r} is a share, but the imputer is a classifier, which "
            "needs 0 or 1. Use a regressor, or one of the package's own imputers."
        )
    return outcome


def read_everyone(
    inputs: Inputs, rows: CleanRows, options: Options
) -> tuple[Outcome, KnownOutcome]:
    """The labeled rows' outcome and the way to the others', where every row has it."""
    variable, types = inputs.formula.outcome, inputs.labeled_reader.types
    known = KnownOutcome(variable, {name: types[name] for name in variable.columns}, options.family)
    stands_for = Roles(options.label_prob, options.weights, labels_only=True).read(rows)["weight"]
    if not inputs.formula.is_censored:
        outcome = read_outcome(variable, rows, types, options.family)
        quantiles = None if options.family.binary else _quantiles(outcome.y, stands_for)
        return outcome, replace(known, quantiles=quantiles)
    if options.horizon is None:
        outcome = read_labels(inputs, rows, options)
        assert outcome.follow_up is not None
        return outcome, replace(known, hazard=outcome.follow_up.nelson_aalen())
    if not isinstance(inputs.unlabeled, Memory | None):
        raise SASError(
            "When every row has the Surv() outcome, its pseudo-values are made from all the rows "
            "at once, so unlabeled_df must be a table in memory."
        )
    others = filter(None, (inputs.unread, inputs.unlabeled))
    parts = [inputs.reader.read(part.raw(inputs.reader.columns), part.name) for part in others]
    outcome, lookup = read_cohort(variable, [rows, *parts], types, options)
    return outcome.reweighted(stands_for), replace(known, pseudo_values=lookup)


def noting_no_match(outcome: Outcome, formula: Formula, rows: CleanRows) -> Outcome:
    """The outcome, with its columns' values if it compares them and finds every row alike."""
    variable, names = formula.outcome, formula.label_columns or formula.outcome.columns
    events = outcome.follow_up.event if outcome.follow_up else outcome.events
    if events is None or not variable.usage.constants or np.ptp(1.0 * events):
        return outcome
    is_named = any(np.isin(rows.columns[name], variable.usage.constants).any() for name in names)
    if events.all() and is_named:
        return outcome  # Every chart confirmed what the term names.
    found = f"{variable.label} finds the event on {'every' if events.any() else 'no'} labeled row."
    return replace(outcome, unmatched=f"{found} {values_read(names, rows)}")


def _quantiles(y: Array, weight: Array) -> Array:
    """The 2.5th, 7.5th and later percentiles, which rank an outcome and show no extreme row."""
    order = np.argsort(y)
    shares = np.cumsum(weight[order]) / weight.sum()
    return y[order][np.searchsorted(shares, np.arange(0.025, 1, 0.05) + 1e-9)]
