"""Checking the user's frames against the formula, and choosing how to read them."""

from collections import ChainMap
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._base.arrays import Array
from .._base.errors import SASError, quoted
from .._formula.parsing import (
    Formula,
    check_outcome_apart,
    columns_of,
    parse_formula,
    required_columns,
)
from .._formula.surv import surv
from .._formula.variable import Variable
from .._options import Options
from .._sources.column_type import ColumnType, Use, decide_type, stored_text
from .._sources.dask import Dask
from .._sources.levels import as_level, is_number, sort_levels
from .._sources.memory import Memory
from .._sources.opening import open_source
from .._sources.reader import Reader
from .._sources.source import Source, require
from .._sources.stored import distinct_values
from .censoring import with_horizon
from .extremes import unreviewed_advice
from .values import Types

_PLAN_FIRST = "If no chart has been reviewed yet, sas.plan_study says how many to read, and which."


@dataclass(frozen=True)
class Inputs:
    """The rows, with readers for the predictors alone and for them with the outcome.

    `apart` says whether the user passed two frames, which might share patients.
    """

    formula: Formula
    labeled: Memory
    unlabeled: Source | None
    reader: Reader
    labeled_reader: Reader
    apart: bool
    notes: list[str]


def open_inputs(
    text: str,
    labeled_df: Any,
    unlabeled_df: Any,
    options: Options,
    scope: Mapping[str, Any],
    rewrite: Callable[[Formula], Formula] | None = None,
) -> Inputs:
    """With `rewrite`, which may change the parsed formula, surrogates and unlabeled rows
    are optional."""
    labeled = Memory(labeled_df, "cohort_df" if options.guessed else "labeled_df")
    if not labeled.size:
        raise SASError(f"{labeled.name} has no rows.")
    unlabeled = None
    if unlabeled_df is not None:
        ordered = options.folds is None or options.cluster is not None
        unlabeled = open_source(unlabeled_df, "unlabeled_df", ordered, options.cluster)
    if isinstance(unlabeled, Memory) and not unlabeled.size:
        raise SASError("unlabeled_df has no rows. For labeled rows alone, use fit_supervised.")
    formula = _read_formula(text, labeled, unlabeled, options, scope, rewrite)
    variables = formula.variables + formula.offsets
    outcome, predictors = list(formula.outcome.columns), columns_of(variables)
    _check_columns(labeled, unlabeled, outcome, predictors, options)

    known = rows_with_outcome(formula.outcome, formula.label_columns, labeled)
    types = _column_types(formula, labeled, known, unlabeled, options)
    notes = [*formula.notes, *_text_as_numbers(formula, labeled, types)]
    if isinstance(unlabeled, Dask):
        notes += _numbers_as_levels(formula, labeled, types)
    if not len(known):
        raise _no_labels(formula.outcome, labeled, unlabeled, options)
    for name, values in labeled.raw(list(options.evaluate_by)).columns.items():
        if pd.isna(values[known]).all():
            raise SASError(f"evaluate_by's {name!r} has no values on the labeled rows.")
    apart = unlabeled is not None
    if unlabeled is None and not options.supervised:
        if len(known) < labeled.size:
            unknown = np.setdiff1d(np.arange(labeled.size), known)
            unlabeled = Memory(labeled.frame, "the unlabeled part of labeled_df", unknown)
            labeled = Memory(labeled.frame, labeled.name, known)
        elif rewrite is None:
            raise _no_unlabeled_rows(labeled, outcome[0])
    elif isinstance(unlabeled, Memory):
        notes += _swapped(labeled, unlabeled, outcome[0])
    told = options.label_prob is not None or options.guessed
    if not told and "label_prob" in set(labeled.columns) - {options.weights}:
        notes.append(
            "labeled_df has a column 'label_prob', as select_labels adds, but the fit was not told "
            'to use it. If the charts were chosen with those chances, pass label_prob="label_prob".'
        )
    required = required_columns([formula.outcome, *variables])
    reader = Reader(types, required, options.cluster, options.weights)
    of_predictors = reader.without(set(outcome) - set(predictors))
    of_predictors = replace(of_predictors, required=required_columns(variables))
    return Inputs(formula, labeled, unlabeled, of_predictors, reader, apart, notes)


def _read_formula(
    text: str,
    labeled: Memory,
    unlabeled: Source | None,
    options: Options,
    scope: Mapping[str, Any],
    rewrite: Callable[[Formula], Formula] | None,
) -> Formula:
    reserved = options.columns
    if unlabeled:
        # A stratum may well be a covariate too, so '.' keeps it wherever it can be one.
        reserved += {options.censoring_strata or ""} - set(unlabeled.columns)
    if options.horizon is not None:  # The caller may have imported another library's Surv.
        scope = ChainMap({"Surv": surv}, dict(scope))
    surrogates: Any = "optional" if rewrite else "ignored" if options.supervised else "needed"
    formula = parse_formula(text, labeled.columns, reserved, scope, surrogates)
    if not options.guessed:  # A guess may be made from anything, the covariates included.
        check_outcome_apart(formula)
    formula = with_horizon(formula, options)
    return rewrite(formula) if rewrite else formula


def _no_labels(
    outcome: Variable, labeled: Memory, unlabeled: Source | None, options: Options
) -> SASError:
    if options.guessed:
        return SASError(f"The guess {outcome.label!r} is missing on every row of {labeled.name}.")
    advice = "Are the frames swapped? The labeled one comes first." if unlabeled else _PLAN_FIRST
    return SASError(
        f"The outcome {outcome.label!r} is missing on every row of {labeled.name}. {advice}"
    )


def _no_unlabeled_rows(labeled: Memory, outcome: str) -> SASError:
    distinct = distinct_values(labeled.raw([outcome]).columns[outcome])[1]
    levels = sort_levels({as_level(value) for value in distinct if value is not None})
    advice = unreviewed_advice(outcome, levels) or (
        "If a code such as -9 marks the rows that were not reviewed, make it missing in the "
        "frame. Otherwise pass unlabeled_df, or use fit_supervised."
    )
    return SASError(
        "There are no unlabeled rows: unlabeled_df was not given, and the outcome is never "
        f"missing in labeled_df. {advice}"
    )


def _check_columns(
    labeled: Memory,
    unlabeled: Source | None,
    outcome: list[str],
    predictors: list[str],
    options: Options,
) -> None:
    if options.folds in (*outcome, *predictors):
        raise SASError(f"The fold column {options.folds!r} cannot also be in the formula.")
    for name in set(outcome).intersection(options.columns):
        raise SASError(
            f"The outcome {name!r} cannot also be named by a keyword, such as weights or cluster."
        )
    if unlabeled and set(outcome) <= set(unlabeled.columns) - set(labeled.columns):
        raise SASError(
            f"The outcome {outcome[0]!r} is in unlabeled_df but not in labeled_df. Are the "
            "frames swapped? The labeled one comes first."
        )
    for name in set(outcome).intersection([*options.evaluate_by, options.censoring_strata]):
        raise SASError(f"{name!r} is part of the outcome, so it cannot also make groups.")
    shared = [*predictors, *options.columns, *options.evaluate_by]
    try:
        require(labeled, outcome)
    except SASError as error:
        lacks_labels = not (unlabeled or options.guessed or set(outcome) & set(labeled.columns))
        raise SASError(f"{error} {_PLAN_FIRST}" if lacks_labels else str(error)) from None
    require(labeled, [*shared, *filter(None, [options.censoring_strata])])
    if unlabeled:
        require(unlabeled, shared)


def rows_with_outcome(outcome: Variable, required: tuple[str, ...], labeled: Memory) -> Array:
    uses = _uses([outcome])
    raw = labeled.raw(list(uses))
    types = {name: decide_type(values, uses[name]) for name, values in raw.columns.items()}
    return Reader(types, required).read(raw, labeled.name).positions


def _column_types(
    formula: Formula, labeled: Memory, known: Array, unlabeled: Source | None, options: Options
) -> Types:
    """Gather what `decide_type` needs to know of each column, and check its answers."""
    variables = [*formula.variables, *formula.offsets, formula.outcome]
    uses = _uses(variables)
    categories: dict[str, ColumnType | None] = {}
    if unlabeled:
        names = [*columns_of(formula.variables), *options.evaluate_by]
        categories = {name: unlabeled.category(name) for name in names}
    for name in set(options.evaluate_by) - {options.weights, options.label_prob}:
        uses.setdefault(name, Use(as_levels=True))
    if options.folds is not None:
        uses[options.folds], categories[options.folds] = Use(), ColumnType("category")
    types = {
        name: decide_type(values, uses[name], categories.get(name), known)
        for name, values in labeled.raw(list(uses)).columns.items()
    }
    if options.folds is not None:  # Folds have no order, even if their column has one.
        types[options.folds] = replace(types[options.folds], order=None)
    for variable in variables:
        _check_comparisons(variable, types)
    for name in filter(None, (options.label_prob, options.weights)):
        if not types.setdefault(name, ColumnType("number")).numeric:
            raise SASError(f"Column {name!r} cannot be both a factor and a weight or chance.")
    return types


def _uses(variables: list[Variable]) -> dict[str, Use]:
    uses = {name: Use() for name in columns_of(variables)}
    for variable in variables:
        usage = variable.usage
        for name in variable.columns:
            uses[name].as_levels |= name in usage.as_factor or name in usage.as_text
            uses[name].constants += usage.constants
            if name in usage.as_text:
                uses[name].text_constants += usage.constants
    return uses


def _check_comparisons(variable: Variable, types: Types) -> None:
    constants = variable.usage.constants
    if all(is_number(v) and float(v) in constants for v in constants if isinstance(v, str)):
        return  # x.isin([1, "1"]) is right however x is stored.
    for name in variable.usage.matched_to_text:
        if types[name].numeric or types[name].holds in ("numbers", "booleans"):
            raise SASError(
                f"{variable.label} compares {name!r} with text, but labeled_df holds it as "
                "numbers, which never equal text. Read the column as text, or compare "
                f"{quoted(name)} with a number."
            )


def _text_as_numbers(formula: Formula, labeled: Memory, types: Types) -> list[str]:
    """Nothing shows whether the caller's own function wants the text or the numbers."""
    return [
        f"{name!r} is text that looks like numbers, so {variable.label} is given numbers. "
        "If they are codes, make the column a category."
        for variable in formula.variables
        if variable.own
        for name, values in labeled.raw(list(variable.columns)).columns.items()
        if types[name].numeric and stored_text(values)
    ]


def _numbers_as_levels(formula: Formula, labeled: Memory, types: Types) -> list[str]:
    """Dask makes a category of a column that names Parquet's folders, whatever it holds."""
    bare = columns_of([variable for variable in formula.variables if variable.code is None])
    return [
        f"{name!r} is numbers in labeled_df but a category in the Dask frame, so it is fitted as "
        f"a factor. Write C({quoted(name)}) if you mean that, or else use astype(float)."
        for name, values in labeled.raw(bare).columns.items()
        if values.dtype.kind in "fiu" and not types[name].numeric and len(types[name].common) > 2
    ]


def _swapped(labeled: Memory, unlabeled: Memory, outcome: str) -> list[str]:
    if (
        unlabeled.size >= labeled.size
        or outcome not in unlabeled.columns
        or pd.isna(unlabeled.raw([outcome]).columns[outcome]).any()
    ):
        return []
    return [
        f"unlabeled_df has the outcome too, and fewer rows ({unlabeled.size:,}) than "
        f"labeled_df ({labeled.size:,}). Check that the frames are not swapped."
    ]
