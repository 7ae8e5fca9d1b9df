"""Checking the user's frames against the formula, and choosing how to read them."""

import re
from collections import ChainMap
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..._base.arrays import Array
from ..._base.errors import SASError, listing, missing_column
from ..._formula.formulaic import split_formula
from ..._formula.parsing import (
    Formula,
    check_outcome_apart,
    columns_of,
    parse_formula,
    required_columns,
)
from ..._formula.surv import surv
from ..._options import Options
from ..._sources.levels import as_level, sort_levels
from ..._sources.memory import Memory
from ..._sources.opening import open_source
from ..._sources.reader import Reader
from ..._sources.source import Source, require
from ..._sources.stored import distinct_values
from .column_uses import column_types, doubtful_types, rows_with
from .extremes import unreviewed_advice
from .outcome.censoring import with_horizon
from .review import Review, has_outcome, read_review, review_hint
from .unread import find_unread

_PLAN_FIRST = "If no chart has been reviewed yet, sas.plan_study says how many to read, and which."
_SWAPPED = "Are the frames swapped? The labeled one comes first."


@dataclass(frozen=True)
class Inputs:
    """The rows, with readers for the predictors alone and for them with the outcome.

    `unread` has the charts that were drawn and not read, if there are any. `apart` says whether
    the user passed two frames, which might share patients.
    """

    formula: Formula
    labeled: Memory
    unlabeled: Source | None
    reader: Reader
    labeled_reader: Reader
    apart: bool
    notes: list[str]
    review: Review
    unread: Memory | None = None

    @property
    def n_drawn(self) -> int:
        """The number of charts that were drawn, whether or not they are complete."""
        return self.labeled.size + (self.unread.size if self.unread else 0)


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
    labeled, unlabeled = _open_frame(labeled_df, "labeled_df"), None
    if unlabeled_df is not None:
        ordered = options.folds is None or options.cluster is not None
        unlabeled = open_source(unlabeled_df, "unlabeled_df", ordered, options.cluster)
    if isinstance(unlabeled, Memory) and not unlabeled.size:
        raise SASError(
            "unlabeled_df has no rows. Check how it was selected. For labeled rows alone, leave it "
            "out, and use fit_supervised in place of fit."
        )
    formula = _read_formula(text, labeled, unlabeled, options, scope, rewrite is not None)
    has_surrogates = bool(formula.surrogates)  # A rewrite may add its own.
    formula = rewrite(formula) if rewrite else formula
    _check_outcome_is_there(formula, labeled, unlabeled, options)
    inputs, known = _typed(formula, labeled, unlabeled, options)
    if not len(known):
        advice = f"{_SWAPPED} If not, check the labels' merge." if unlabeled else _PLAN_FIRST
        lacking = f"The outcome {formula.outcome.label!r} is"
        if inputs.review.covariates:
            lacking = f"One or more of {list(inputs.review.label_columns(formula))} is"
        raise SASError(f"{lacking} missing on every row of labeled_df. {advice}")
    for name, values in labeled.raw(list(options.evaluate_by)).columns.items():
        if pd.isna(values[known]).all():
            raise SASError(f"evaluate_by's {name!r} has no values on the labeled rows.")
    notes = _chances_ignored(labeled, unlabeled, options)
    notes += [] if inputs.review.outcome_known else _swapped(labeled, unlabeled, formula)
    inputs = replace(inputs, notes=inputs.notes + notes)
    if unlabeled is not None or options.supervised:
        return _set_unread_apart(inputs, known, options)
    if len(known) < labeled.size:
        unknown = np.setdiff1d(np.arange(labeled.size), known)
        unlabeled = Memory(labeled.frame, "the unlabeled part of labeled_df", unknown)
        return replace(
            inputs, labeled=Memory(labeled.frame, labeled.name, known), unlabeled=unlabeled
        )
    if rewrite is None and not inputs.review.covariates:
        raise SASError(_no_unlabeled_rows(inputs, options))
    notes = [_no_unlabeled_rows(inputs, options)] if has_surrogates else []
    return replace(inputs, notes=inputs.notes + notes)


def open_cohort(text: str, cohort_df: Any, options: Options, scope: Mapping[str, Any]) -> Inputs:
    """A cohort with no labels yet. The left side is a guess, which may be made from anything."""
    cohort = _open_frame(cohort_df, "cohort_df")
    formula = parse_formula(text, cohort.columns, options.columns, scope, "ignored")
    if formula.is_censored:
        raise SASError(
            "To plan a study, put a guess at the risk by the horizon in place of Surv()."
        )
    notes = _awaiting_review(formula, cohort)
    inputs, known = _typed(formula, cohort, None, options)
    if not len(known):
        raise SASError(f"The guess {formula.outcome.label!r} is missing on every row of cohort_df.")
    return replace(inputs, notes=inputs.notes + notes)


def _awaiting_review(formula: Formula, cohort: Memory) -> list[str]:
    """Refuse a covariate that no row has, and note one that most lack."""
    notes = []
    for name in columns_of(formula.variables):
        advice = (
            f"If only the review gives {name!r}, plan_study cannot plan for it. Draw the first "
            "charts with sas.draw_labels, and plan the rest from their fit."
        )
        if name not in cohort.columns:
            raise SASError(f"{missing_column(name, cohort.name, cohort.columns)} {advice}")
        require(cohort, [name])
        lacking = np.mean(pd.isna(cohort.raw([name]).columns[name]))
        if lacking == 1:
            raise SASError(f"{name!r} is missing on every row of cohort_df. {advice}")
        if lacking > 0.5:
            notes.append(f"{name!r} is missing on most rows of cohort_df. {advice}")
    return notes


def _open_frame(frame: Any, name: str) -> Memory:
    if not (opened := Memory(frame, name)).size:
        raise SASError(f"{name} has no rows.")
    return opened


def _typed(
    formula: Formula, labeled: Memory, unlabeled: Source | None, options: Options
) -> tuple[Inputs, Array]:
    """The tables with each column's type decided, and the places of the rows with a left side."""
    variables = formula.variables + formula.offsets
    review = read_review(formula, options)
    shared = _shared_columns(formula, review, options)
    _check_columns(formula, labeled, unlabeled, shared, options)
    known = rows_with(review.label_columns(formula), formula.outcome, labeled)
    types = column_types(formula, labeled, known, unlabeled, shared, options)
    notes = [*formula.notes, *doubtful_types(formula, labeled, unlabeled, types)]
    required = required_columns([formula.outcome, *variables])
    whole = Reader(
        types, (*dict.fromkeys(required + review.covariates),), options.cluster, options.weights
    )
    reader = whole if review.outcome_known else replace(whole, required=required_columns(variables))
    reader = reader.without(types.keys() - set(shared))
    apart = unlabeled is not None
    return Inputs(formula, labeled, unlabeled, reader, whole, apart, notes, review), known


def _shared_columns(formula: Formula, review: Review, options: Options) -> list[str]:
    """The columns that the unlabeled rows must have too."""
    names = [*columns_of(formula.variables + formula.offsets), *options.columns]
    if review.outcome_known:
        names += [*formula.outcome.columns, *filter(None, [options.censoring_strata])]
    if not review.covariates:  # Otherwise the accuracy rests on the labeled rows alone.
        names += options.evaluate_by
    return [name for name in names if name not in review.covariates]


def _set_unread_apart(inputs: Inputs, known: Array, options: Options) -> Inputs:
    frame = inputs.labeled
    if options.label_prob is None:
        return inputs
    if not len(places := find_unread(frame, known, options.label_prob, options.supervised)):
        return inputs
    others = np.setdiff1d(np.arange(frame.size), places)
    labeled, unread = (Memory(frame.frame, frame.name, rows) for rows in (others, places))
    return replace(inputs, labeled=labeled, unread=unread)


def _read_formula(
    text: str,
    labeled: Memory,
    unlabeled: Source | None,
    options: Options,
    scope: Mapping[str, Any],
    needs_no_surrogates: bool,
) -> Formula:
    reserved = options.columns
    if unlabeled:
        # A stratum may well be a covariate too, so '.' keeps it wherever it can be one.
        reserved += {options.censoring_strata or ""} - set(unlabeled.columns)
    # This reads the text, as a formula that calls an unknown function cannot be parsed.
    if isinstance(text, str) and re.search(r"(?<![\w.])strata\s*\(", text):
        options.family.require("strata")
    # The caller may have imported another library's Surv.
    if options.family.censored:
        scope = ChainMap({"Surv": surv}, dict(scope))
    surrogates: Any = "ignored" if options.supervised else "needed"
    # Beside a reviewed covariate, the others gain from the unlabeled rows even with no surrogate.
    if needs_no_surrogates or (options.reviewed and split_formula(text)[2] is None):
        surrogates = "optional"
    if options.reviews_left_side:
        surrogates = "everything"
    formula = parse_formula(text, labeled.columns, reserved, scope, surrogates)
    if options.reviewed and not formula.surrogates and not read_review(formula, options).covariates:
        raise SASError(
            "The formula names no surrogates. Add some after a '|', or use fit_supervised."
        )
    if formula.is_censored or not options.reviews_left_side:
        check_outcome_apart(formula)
    return with_horizon(formula, options)


def _chances_ignored(labeled: Memory, unlabeled: Source | None, options: Options) -> list[str]:
    sources = [source for source in (labeled, unlabeled) if source]
    names = [source.name for source in sources if "label_prob" in source.columns]
    if options.label_prob is not None or options.weights == "label_prob" or not names:
        return []
    if len(sources) == 1:
        chances = distinct_values(labeled.raw(["label_prob"]).columns["label_prob"])[1]
        if len(chances) == 1:  # Equal chances are what is assumed anyway.
            return []
    lost = "" if len(names) == len(sources) else ", and keep that column in both frames"
    return [
        f"{names[0]} has a column 'label_prob', as a wave's frames have, but the fit was not told "
        f'to use it. If the charts were chosen with those chances, pass label_prob="label_prob"'
        f"{lost}."
    ]


def _check_outcome_is_there(
    formula: Formula, labeled: Memory, unlabeled: Source | None, options: Options
) -> None:
    outcome = formula.outcome.columns
    if set(outcome) & set(labeled.columns):
        return
    if unlabeled is None:
        raise SASError(f"{missing_column(outcome[0], labeled.name, labeled.columns)} {_PLAN_FIRST}")
    if set(outcome) <= set(unlabeled.columns):
        has_findings = options.reviewed and set(options.reviewed) <= set(labeled.columns)
        doubt = "" if has_findings else f" {_SWAPPED}"
        raise SASError(
            f"The outcome {outcome[0]!r} is in unlabeled_df but not in labeled_df.{doubt} The "
            "labeled rows need the outcome too, so merge it into labeled_df if it is known there."
        )


def _no_unlabeled_rows(inputs: Inputs, options: Options) -> str:
    labeled = inputs.labeled
    names = inputs.review.label_columns(inputs.formula) or inputs.formula.outcome.columns
    distinct = distinct_values(labeled.raw([names[0]]).columns[names[0]])[1]
    levels = sort_levels({as_level(value) for value in distinct if value is not None})
    advice = unreviewed_advice(names[0], levels) or (
        "If the rows that were not reviewed hold 0, or a code such as -9, make it missing there."
    )
    gaps = inputs.reader.read(labeled.raw(inputs.reader.columns), labeled.name).gaps
    mostly_missing = [name for name, count in gaps.items() if 2 * count > labeled.size]
    return (
        "There are no unlabeled rows, so the surrogates have no use: unlabeled_df was not given, "
        f"and no row of labeled_df lacks {listing(map(repr, names))}. {advice} If every row was "
        "reviewed, leave out the surrogates, and use fit_supervised in place of fit."
        f"{review_hint(mostly_missing, inputs.formula, options, outcome_there=True)}"
    )


def _check_columns(
    formula: Formula, labeled: Memory, unlabeled: Source | None, shared: list[str], options: Options
) -> None:
    outcome, predictors = formula.outcome.columns, columns_of(formula.variables + formula.offsets)
    if options.folds in (*outcome, *predictors):
        raise SASError(f"The fold column {options.folds!r} cannot also be in the formula.")
    for name in set(outcome).intersection(options.columns):
        raise SASError(
            f"The outcome {name!r} cannot also be named by a keyword, such as weights or cluster."
        )
    for name in set(outcome).intersection([*options.evaluate_by, options.censoring_strata]):
        raise SASError(f"{name!r} is part of the outcome, so it cannot also make groups.")
    require(labeled, [*outcome, *predictors, *shared, *options.evaluate_by])
    require(labeled, [*filter(None, [options.censoring_strata])])
    try:
        require(others := unlabeled or labeled, shared)
    except SASError as error:
        lacking = set(shared).difference(others.columns)
        hint = review_hint(lacking, formula, options, has_outcome(others, formula))
        raise SASError(f"{error}{hint}") from None


def _swapped(labeled: Memory, unlabeled: Source | None, formula: Formula) -> list[str]:
    outcome = formula.outcome.columns[0]
    if (
        not isinstance(unlabeled, Memory)
        or unlabeled.size >= labeled.size
        or outcome not in unlabeled.columns
        or pd.isna(unlabeled.raw([outcome]).columns[outcome]).any()
    ):
        return []
    return [
        f"unlabeled_df has the outcome too, and fewer rows ({unlabeled.size:,}) than "
        f"labeled_df ({labeled.size:,}). Check that the frames are not swapped."
    ]
