"""The tables that a user's own analysis is given: the charts, and completions of any rows."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._base.arrays import Array
from .._base.errors import listing, warn
from .._base.rows import Labeled
from .._design.blocks.preparing import Prepared
from .._design.study.design import Design
from .._estimator.completed.follow_up import FollowUpImputer
from .._estimator.completed.risk_sets import nearest
from .._formula.parsing import argument_columns
from .._sources.columns import as_floats
from .._sources.memory import Memory
from .._sources.reader import CleanRows
from .._sources.source import require

_MOST_FOR_A_ROW, _FOR_EACH_CHART = 32, 200
"""The unlabeled rows get about this many completions in all for each chart, or one each if that
is more. Drawing no more than that adds under 1% to the variance that the charts leave."""
_NEGLIGIBLE = 1e-4
"""A completion with less than this share of its row is left out."""
_CHUNK = 200_000
"""The completions that are held at a time, before some are drawn."""


@dataclass(frozen=True)
class Table:
    """Some rows, with their `weight` and `chance` of review. `unit` names their row or cluster."""

    rows: pd.DataFrame
    weight: Array
    chance: Array
    unit: Array
    name: str = ""


def make_tables(
    design: Design, prepared: Prepared, follow_up: FollowUpImputer | None, seed: int
) -> list[Table]:
    """The charts, their completions and every row's completions, or else the charts alone."""
    inputs, recorded = design.inputs, design.inputs.reader.columns
    others = [part for part in (inputs.unread, inputs.unlabeled) if isinstance(part, Memory)]
    reviewed = dict.fromkeys(design.review.covariates + inputs.formula.outcome.columns)
    findings = _as_frame(inputs.labeled, [name for name in reviewed if name not in recorded])
    findings = findings.take(design.rows.positions).reset_index(drop=True)
    shared = _shared_columns([inputs.labeled, *others], list(findings.columns))
    maker = _Maker(design, prepared, follow_up, shared, findings, np.random.default_rng(seed))
    charts = maker.table(design.rows, 0, dict(findings.items()))
    if inputs.unlabeled is None:
        return [_joined("the charts", [charts])]

    fold, rule = design.folds.split_labeled(design.rows, design.outcome, seed)
    parts, first = [maker.completed(design.rows, 0, fold, _MOST_FOR_A_ROW)], inputs.labeled.size
    most = min(math.ceil(_FOR_EACH_CHART * len(fold) / design.size), _MOST_FOR_A_ROW)
    for source in others:
        for raw in source.chunks(recorded, _CHUNK // maker.count):
            if (rows := inputs.reader.read(raw, source.name)).size:
                parts.append(maker.completed(rows, first, rule.of_unlabeled(rows, first), most))
            first += raw.size
    charts, completed = (replace(own, weight=own.weight / own.chance) for own in (charts, parts[0]))
    return [
        _joined("the charts", [charts]),
        _joined("the charts, with their reviewed columns imputed", [completed]),
        _joined("every row, with its reviewed columns imputed", parts),
    ]


def _joined(name: str, parts: list[Table]) -> Table:
    rows = pd.concat([part.rows for part in parts], ignore_index=True)
    weight, chance, unit = map(
        np.concatenate, zip(*((p.weight, p.chance, p.unit) for p in parts), strict=True)
    )
    return Table(rows, weight, chance, unit, name)


def _as_frame(source: Memory, names: list[str]) -> pd.DataFrame:
    require(source, names)
    stored = source.raw(names).columns.items()
    columns = {name: pd.Series(values, dtype=values.dtype) for name, values in stored}
    return pd.DataFrame(columns, pd.RangeIndex(source.size), copy=False)


def _shared_columns(sources: list[Any], reviewed: list[str]) -> pd.DataFrame:
    """The columns that every source has, end to end, with the labeled table's types."""
    names = [name for name in sources[0].columns if name not in reviewed]
    names = [name for name in names if all(name in source.columns for source in sources)]
    columns, unlike = {}, []
    for name in names:
        first, *others = (_as_frame(source, [name])[name] for source in sources)
        if others and others[-1].isna().all() and first.notna().any():
            continue  # Only the charts have it, and a function might drop the other rows unseen.
        if isinstance(first.dtype, pd.CategoricalDtype) and others:
            levels = pd.Index(pd.concat(others).dropna().unique().tolist())
            first = first.cat.add_categories(levels.difference(first.cat.categories, sort=False))
        columns[name] = pd.concat([first, *(_cast(part, first.dtype) for part in others)])
        if columns[name].dtype == object and first.dtype != object:
            unlike.append(name)
    if unlike:
        warn(f"The two tables hold {listing(unlike)} in different types, which are left as found.")
    size = sum(source.size for source in sources)
    values = {name: column.set_axis(pd.RangeIndex(size)) for name, column in columns.items()}
    return pd.DataFrame(values, pd.RangeIndex(size), copy=False)


def _cast(values: "pd.Series[Any]", dtype: Any) -> "pd.Series[Any]":
    """The values in another type, unless it would change any of them."""
    with suppress(TypeError, ValueError):
        if (cast := values.astype(dtype)).astype(values.dtype).equals(values):
            return cast
    return values


@dataclass(frozen=True)
class _Maker:
    """`shared` has every row, and `findings` the charts' reviewed columns, as the user had them."""

    design: Design
    prepared: Prepared
    follow_up: FollowUpImputer | None
    shared: pd.DataFrame
    findings: pd.DataFrame
    rng: np.random.Generator

    @property
    def count(self) -> int:
        ways = self.follow_up.slices[:, 0].size if self.follow_up else 1
        return ways * self.prepared.sample.n_completions

    def table(self, rows: CleanRows, first: int, found: dict[Any, Any], share: Any = 1.0) -> Table:
        """`first` is the place in `shared` from which these rows were read."""
        roles, place = self.design.roles.read(rows), first + rows.positions
        frame = self.shared.take(place).reset_index(drop=True)
        frame[list(found)] = pd.DataFrame(found)
        unit = place if rows.cluster is None else rows.cluster
        return Table(frame, roles["weight"] * share, roles["label_prob"], unit)

    def completed(self, rows: CleanRows, first: int, fold: Array, most: int) -> Table:
        """At most so many completions of each row. Follow-up is imputed after the other columns."""
        design, completion, found = self.design, self.prepared.completion, {}
        filled, share = completion(rows, fold) if completion else (rows, np.ones(rows.size))
        if self.follow_up:
            fold = fold.repeat(filled.size // rows.size)
            chances, ending, time = self._follow_up(self.follow_up, filled, fold)
            share = share[:, None] * chances
        share = self._draw(share.reshape(rows.size, -1), most).ravel()
        kept = np.flatnonzero(share)
        for name in self.findings.columns:
            stored = self.findings[name]
            if name in design.review.covariates:
                values = filled.columns[name].take(kept * filled.size // len(share))
                found[name] = _as_stored(stored, design.rows.columns[name], values, is_itself=True)
            elif (known := design.outcome.follow_up) is not None:
                is_time = name in argument_columns(design.inputs.formula.outcome, "time")
                true, values = (known.time, time) if is_time else (known.ending, ending)
                found[name] = _as_stored(stored, true, values.ravel()[kept])
        return self.table(rows.take(kept // self.count), first, found, share[kept])

    def _follow_up(self, imputer: FollowUpImputer, rows: CleanRows, fold: Array) -> list[Array]:
        """The chance, the ending and the time of each way in which follow-up may have ended."""
        scaling, zeros = self.prepared.scaling, np.zeros(rows.size)
        w = scaling.select(scaling.standardize(self.design.predictors.matrix(rows).dense))
        held = Labeled(w=w, y=zeros, fold=fold, weight=zeros, offset=zeros, label_prob=zeros)
        sample = replace(self.prepared.sample, labeled=held)
        by_block = zip(*map(imputer, sample.labeled_blocks), strict=True)
        chances, place = (sample.in_order([own.T for own in parts]) for parts in by_block)
        time = imputer.times[imputer.slices[np.arange(len(imputer.endings)), place]]
        every = np.broadcast_arrays(chances[..., None], imputer.endings[:, None], time)
        return [values.reshape(rows.size, -1) for values in every]

    def _draw(self, share: Array, most: int) -> Array:
        """The shares of (rows, ways). With too many ways, a systematic sample stands for them."""
        share = share * (share > _NEGLIGIBLE * share.sum(axis=1, keepdims=True))
        share /= share.sum(axis=1, keepdims=True)
        if share.shape[1] <= most:
            return share
        reached = np.floor(most * share.cumsum(axis=1) + self.rng.random((len(share), 1)))
        return np.diff(reached, prepend=0) / most


def _as_stored(stored: "pd.Series[Any]", true: Any, values: Any, is_itself: bool = False) -> Any:
    """Completed `values` as the user's table holds them, copied from charts with those `true` ones.

    A column of floats that `is_itself` the value may also go beyond the charts.
    """
    if is_itself and stored.dtype.kind == "f":
        return pd.Series(as_floats(values)).astype(stored.dtype)
    if isinstance(true, pd.Categorical):
        true, values = true.codes, true.categories.get_indexer(np.asarray(values))
    distinct, chart = np.unique(as_floats(true), return_index=True)
    return stored.take(chart[nearest(distinct, as_floats(values))]).reset_index(drop=True)
