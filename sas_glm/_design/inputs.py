"""Checking the user's frames against the formula, and choosing how to read them."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._errors import SASError
from .._formula.parsing import Formula, columns_of, parse_formula
from .._options import Options
from .._sources.columns import ColumnType, infer_type
from .._sources.dask import Dask
from .._sources.parquet import Parquet
from .._sources.reader import Reader, required_columns
from .._sources.source import Memory, Source, library, require


@dataclass(frozen=True)
class Inputs:
    """The rows, with readers for the predictors alone and for them with the outcome."""

    formula: Formula
    labeled: Memory
    unlabeled: Source | None
    reader: Reader
    labeled_reader: Reader
    notes: list[str]

    @property
    def streamed(self) -> bool:
        """Whether the unlabeled rows are read again on each pass."""
        return self.unlabeled is not None and not isinstance(self.unlabeled, Memory)


def open_inputs(
    formula: str, labeled_df: Any, unlabeled_df: Any, options: Options, scope: Mapping[str, Any]
) -> Inputs:
    labeled = Memory(labeled_df, "labeled_df")
    if not labeled.size:
        raise SASError("labeled_df has no rows.")
    unlabeled = None if unlabeled_df is None else _open_source(unlabeled_df, "unlabeled_df")
    if isinstance(unlabeled, Memory) and not unlabeled.size:
        raise SASError("unlabeled_df has no rows. For labeled rows alone, use fit_supervised.")
    reserved = [name for name in (options.folds, options.label_prob) if name is not None]
    model = parse_formula(formula, labeled.columns, reserved, scope, options.supervised)
    outcome, predictors = list(model.outcome.columns), columns_of(model.factors)
    if options.folds in (*outcome, *predictors):
        raise SASError(f"The fold column {options.folds!r} cannot also be in the formula.")
    if (
        unlabeled
        and set(outcome) <= set(unlabeled.columns)
        and not set(outcome) <= set(labeled.columns)
    ):
        raise SASError(
            f"The outcome {outcome[0]!r} is in unlabeled_df but not in labeled_df. Are the "
            "frames swapped? The labeled one comes first."
        )
    require(labeled, [*outcome, *predictors, *reserved])
    if unlabeled:
        require(unlabeled, [*predictors, *reserved])

    types = _column_types(model, labeled, unlabeled, options)
    outcome_reader = Reader(
        {name: types[name] for name in outcome}, required_columns([model.outcome]), model.own
    )
    _, known, _ = outcome_reader.read(labeled.chunk(outcome), labeled.name)
    if not known.any():
        swapped = " Are the frames swapped? The labeled one comes first." if unlabeled else ""
        raise SASError(
            f"The outcome {model.outcome.label!r} is missing on every row of labeled_df.{swapped}"
        )
    notes = list(model.notes)
    if unlabeled is None and not options.supervised:
        if known.all():
            raise SASError(
                "There are no unlabeled rows: unlabeled_df was not given, and the outcome is never "
                "missing in labeled_df. Pass unlabeled_df, or use fit_supervised."
            )
        unlabeled = Memory(
            labeled.frame, "the unlabeled part of labeled_df", np.flatnonzero(~known)
        )
        labeled = Memory(labeled.frame, labeled.name, np.flatnonzero(known))
    elif isinstance(unlabeled, Memory):
        notes += _mix_ups(labeled, unlabeled, outcome[0], predictors)
    required = required_columns(model.factors)
    return Inputs(
        model,
        labeled,
        unlabeled,
        Reader(
            {name: kind for name, kind in types.items() if name not in outcome}, required, model.own
        ),
        Reader(types, (*outcome_reader.required, *required), model.own),
        notes,
    )


def _open_source(data: Any, name: str) -> Source:
    if isinstance(data, str | os.PathLike):
        return Parquet(data, name)
    if library(data).startswith("dask") and hasattr(data, "columns"):
        return Dask(data, name)
    return Memory(data, name)


def _column_types(
    model: Formula, labeled: Memory, unlabeled: Source | None, options: Options
) -> dict[str, ColumnType]:
    """Types follow the labeled frame, unless the other one stores a category."""
    factors = [*model.factors, model.outcome]
    as_text = {name for f in factors for name in f.marked_columns() | f.text_columns()}
    stored = labeled.chunk(columns_of(factors)).columns
    types = {name: infer_type(values, name in as_text) for name, values in stored.items()}
    for name in columns_of(model.factors):
        if unlabeled and types[name].order is None:
            types[name] = unlabeled.category(name) or types[name]
    if options.folds is not None:
        types[options.folds] = ColumnType("category")
    if options.label_prob is not None:
        types[options.label_prob] = ColumnType("number")
    return types


def _mix_ups(labeled: Memory, unlabeled: Memory, outcome: str, predictors: list[str]) -> list[str]:
    """Notes on frames that may be swapped, or may share their rows."""
    if unlabeled.size < labeled.size:
        if (
            outcome not in unlabeled.columns
            or pd.isna(unlabeled.chunk([outcome]).columns[outcome]).any()
        ):
            return []
        return [
            f"unlabeled_df has the outcome too, and fewer rows ({unlabeled.size:,}) than "
            f"labeled_df ({labeled.size:,}). Check that the frames are not swapped."
        ]
    comparable = labeled.index.nlevels == unlabeled.index.nlevels
    if not (comparable and labeled.index.is_unique and unlabeled.index.is_unique):
        return []
    twins = unlabeled.index.get_indexer(labeled.index)
    if (twins < 0).any():
        return []
    for name in predictors:
        first, second = (
            labeled.chunk([name]).columns[name],
            unlabeled.chunk([name]).columns[name][twins],
        )
        if list(map(str, first)) != list(map(str, second)):
            return []
    return [
        "unlabeled_df seems to contain the labeled rows too, with the same index and values, so "
        "they count twice. Remove them with unlabeled_df.drop(labeled_df.index)."
    ]
