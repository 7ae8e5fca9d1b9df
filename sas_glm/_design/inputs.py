"""Checking the user's frames against the formula, and choosing how to read them."""

from collections import ChainMap
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._base.errors import SASError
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
from .._sources.levels import as_level, sort_levels
from .._sources.memory import Memory
from .._sources.opening import open_source
from .._sources.reader import Reader
from .._sources.source import Source, require
from .._sources.stored import distinct_values
from .censoring import blank_causes, strata_from_follow_up, with_horizon
from .column_uses import column_types, doubtful_types, rows_with_outcome
from .extremes import unreviewed_advice
from .unread import find_unread

_PLAN_FIRST = "If no chart has been reviewed yet, sas.plan_study says how many to read, and which."


@dataclass(frozen=True)
class Inputs:
    """The rows, with readers for the predictors alone and for them with the outcome.

    `unread` has the charts that were drawn and not read, if there are any. `apart` says whether
    the user passed two frames, which might share patients.
    """

    formula: Formula
    labeled: Memory
    unread: Memory | None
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
    types = column_types(formula, labeled, known, unlabeled, options)
    notes = [*formula.notes, *doubtful_types(formula, labeled, unlabeled, types)]
    if not len(known):
        raise _no_labels(formula.outcome, labeled, unlabeled, options)
    for name, values in labeled.raw(list(options.evaluate_by)).columns.items():
        if pd.isna(values[known]).all():
            raise SASError(f"evaluate_by's {name!r} has no values on the labeled rows.")
    notes += blank_causes(formula, labeled, known, types)
    notes += _chances_ignored(labeled, unlabeled, options)
    apart, unread = unlabeled is not None, None
    if options.label_prob is not None and (apart or options.supervised):
        places = find_unread(labeled, known, options.label_prob, options.supervised)
        if len(places):
            others = np.setdiff1d(np.arange(labeled.size), places)
            labeled, unread = (Memory(labeled.frame, labeled.name, p) for p in (others, places))
    if unlabeled is None and not options.supervised:
        if len(known) < labeled.size:
            unknown = np.setdiff1d(np.arange(labeled.size), known)
            unlabeled = Memory(labeled.frame, "the unlabeled part of labeled_df", unknown)
            labeled = Memory(labeled.frame, labeled.name, known)
        elif rewrite is None:
            raise _no_unlabeled_rows(labeled, outcome[0])
    elif isinstance(unlabeled, Memory):
        notes += _swapped(labeled, unlabeled, outcome[0])
    required = required_columns([formula.outcome, *variables])
    reader = Reader(types, required, options.cluster, options.weights)
    of_predictors = reader.without(set(outcome) - set(predictors))
    of_predictors = replace(of_predictors, required=required_columns(variables))
    return Inputs(formula, labeled, unread, unlabeled, of_predictors, reader, apart, notes)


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
    doubts = strata_from_follow_up(formula, options, has_score=rewrite is not None)
    formula = with_horizon(replace(formula, notes=formula.notes + doubts), options)
    return rewrite(formula) if rewrite else formula


def _chances_ignored(labeled: Memory, unlabeled: Source | None, options: Options) -> list[str]:
    if options.label_prob is not None or options.guessed or options.weights == "label_prob":
        return []
    sources = [source for source in (labeled, unlabeled) if source]
    names = [source.name for source in sources if "label_prob" in source.columns]
    if not names:
        return []
    lost = "" if len(names) == len(sources) else ", and keep that column in both frames"
    return [
        f"{names[0]} has a column 'label_prob', as select_labels adds, but the fit was not told "
        f'to use it. If the charts were chosen with those chances, pass label_prob="label_prob"'
        f"{lost}."
    ]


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
