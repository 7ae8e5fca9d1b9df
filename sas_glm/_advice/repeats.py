"""Noticing patients who count twice: in both tables, or on several rows of labeled_df."""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy import special

from .._base.arrays import Array, Sums
from .._base.progress import Progress
from .._design.blocks.twins import Twins
from .._design.columns.encoding import Encoding
from .._design.study.design import Design
from .._sources.memory import Memory
from .._sources.reader import Reader
from .._sources.source import RawRows, chunk_rows

Keys: TypeAlias = "dict[Any, tuple[pd.Index[Any], Array]]"
"""By a possible ID's name: its values on the drawn rows, and the first row with each row's."""

_FEWEST, _FEWEST_IDS, _ROWS_FOR_EACH_ID = 3, 10, 10
_BY_CHANCE = 1e-4
"""The most often that rows with the same key may have the same predictors by luck."""
_MOSTLY = 0.9
"""The share of repeated rows that must have the same predictors. The rest may be typing errors."""
_NO_KEY = TypeError, ValueError, KeyError, NotImplementedError, AssertionError
"""What pandas raises of values that cannot be looked up."""


def counted_twice(design: Design, copies: Array, progress: Progress) -> Iterator[str]:
    """`copies` has each drawn row's number of exact copies among the unlabeled rows."""
    inputs, pattern = design.inputs, Twins.of(design.drawn_records).of_row
    chance = np.sum((np.bincount(pattern) / len(pattern)) ** 2)  # That two rows are alike.
    read, unread = np.split(copies * inputs.apart, [design.rows.size])
    overlap = any(_too_many(part, design.rows.cluster is not None) for part in (read, unread))
    # An ID finds what copies cannot, where most rows have some. In a file it costs a reading.
    in_doubt = unread.any() or (read.any() if isinstance(inputs.unlabeled, Memory) else read.all())
    keys, repeated = {}, {}
    if in_doubt or np.bincount(pattern).max() > 1:
        for name, (values, first) in _possible_ids(design).items():
            later = np.flatnonzero(first != np.arange(len(first)))
            alike = np.count_nonzero(pattern[later] == pattern[first[later]])
            by_luck = special.bdtrc(alike - 1, len(later), chance) > _BY_CHANCE
            # With few predictors any rows are alike, but only reviewers repeat each row as often.
            evenly = np.bincount(np.bincount(first))[2:].max(initial=0) >= _MOSTLY * len(set(first))
            if alike >= max(_FEWEST, _MOSTLY * len(later)) and (evenly or not by_luck):
                keys[name], repeated[name] = (values, first), (later, by_luck)
            elif in_doubt and not overlap and not len(later):
                keys[name] = values, first
    found = _look_up(design, keys, progress)
    for rows, alike in found.values():
        are_pairs = rows.max() == 1 and rows.sum() == alike.sum() >= _FEWEST
        overlap |= inputs.apart and are_pairs and chance ** rows.sum() <= _BY_CHANCE
    if overlap:
        yield (
            "unlabeled_df seems to contain rows of labeled_df too, so they count twice. Remove "
            "them from it, the unread charts included. After a wave of review, use that wave's "
            "own unlabeled frame. If they are other visits of the same patients, pass cluster."
        )
    for name, (later, by_luck) in repeated.items():
        first = keys[name][1]
        if name in found:  # A code or a score recurs among the unlabeled rows, and an ID does not.
            is_id = np.mean(found[name][0][first[later]] > 0) < 0.5
        else:
            is_id = _outcomes_agree(design.outcome.y, first, later, pattern, by_luck)
        # A column of the patient's, beside `cluster`, is meant to recur.
        if is_id and len(first) - len(later) > design.n_labeled_clusters:
            yield (
                f"{len(later):,} labeled rows repeat another's {name!r}, and its predictors too. "
                "If it is an ID, those patients count more than once: keep one row for each or, "
                f"for visits or several reviewers, pass cluster={name!r}. Never do so for a code."
            )
            return


def _too_many(copies: Array, clustered: bool) -> bool:
    """Whether far fewer rows lack a copy than chance explains.

    Chance copies are a mixture of Poissons, under which the number of rows with none
    is at least f₁²/2f₂, fₖ being the number with k. Visits in a cluster may be alike.
    """
    none, once, twice = (np.sum(copies == k) for k in range(3))
    expected = once**2 / (2 * (twice + 3))
    return bool(expected >= 10 and none <= (0 if clustered else min(expected / 10, 4 * once)))


def _outcomes_agree(y: Array, first: Array, later: Array, pattern: Array, surely: bool) -> bool:
    """Whether rows with one key differ in outcome under half as often as like rows with two."""
    y, others = np.r_[y, np.full(len(first) - len(y), np.nan)], np.unique(first)
    same_key, other_key = y[later] - y[first[later]], np.diff(y[others][pattern[others].argsort()])
    ours, theirs = (np.mean(abs(gaps) > np.nanstd(y) / 2) for gaps in (same_key, other_key))
    luck = special.bdtr(round(ours * len(later)), len(later), theirs) if surely else 0
    return bool(ours < theirs / 2 and luck <= _BY_CHANCE)


def _possible_ids(design: Design) -> Keys:
    """The unused columns and the index, if they have many values and are no measurements."""
    inputs, keys = design.inputs, {}
    unused = [name for name in inputs.labeled.columns if name not in inputs.labeled_reader.columns]
    raws = [frame.raw(unused) for frame in (inputs.labeled, inputs.unread) if frame]
    for name in [*unused, *inputs.labeled.index.names, None]:
        with suppress(*_NO_KEY):
            parts = zip(raws, design.drawn, strict=False)
            read, *unread = (_values(raw, name)[rows.positions] for raw, rows in parts)
            values = read.append(unread) if unread else read
            codes, distinct = pd.factorize(values)
            is_measured = distinct.dtype.kind == "f" and (np.rint(distinct) != distinct).any()
            # Resampling repeats the positions too, so only an index with a name may repeat.
            enough = len(codes) if name is None else len(codes) / _ROWS_FOR_EACH_ID
            if len(distinct) >= max(enough, _FEWEST_IDS) and not is_measured:
                codes = np.where(codes < 0, -1 - np.arange(len(codes)), codes)  # Gaps all differ.
                _, starts, place = np.unique(codes, return_index=True, return_inverse=True)
                keys[name] = values, starts[place]
    return keys


def _look_up(design: Design, keys: Keys, progress: Progress) -> Sums:
    """By key, how many unlabeled rows have each drawn row's, and how many its predictors too."""
    source, reader = design.inputs.unlabeled, design.inputs.reader
    names = [None, *source.index.names] if isinstance(source, Memory) else []
    keys = {k: v for k, v in keys.items() if source and k in (*source.columns, *names)}
    if not (source and keys):
        return {}
    columns = [*reader.columns, *(name for name in keys if name in source.columns)]
    task = partial(_count, reader, design.from_records, design.drawn_records, keys)
    progress.start("Checking the IDs", reads=True)
    return source.total(task, columns, chunk_rows(len(columns)), progress)


def _count(
    reader: Reader, encoding: Encoding, drawn: Array, keys: Keys, _: int, chunks: Iterator[RawRows]
) -> Sums:
    sums: Sums = {}
    known = {name: np.flatnonzero(v.notna() & ~v.duplicated()) for name, (v, _) in keys.items()}
    for raw, name in ((raw, name) for raw in chunks for name in keys):
        with suppress(*_NO_KEY):
            if (theirs := _values(raw, name)).isna().all():  # A blank column shows nothing.
                continue
            place = keys[name][0][known[name]].get_indexer(theirs)
            at = np.flatnonzero(place >= 0)
            rows = reader.read(
                RawRows({c: raw.columns[c][at] for c in reader.columns}, len(at)), ""
            )
            twin = known[name][place[at][rows.positions]]
            alike = np.isclose(encoding.matrix(rows).dense, drawn[twin]).all(axis=1)
            counts = [np.bincount(twin, weight, len(drawn)) for weight in (None, alike)]
            sums[name] = sums.get(name, 0) + np.array(counts, dtype=float)
    return sums


def _values(raw: RawRows, name: Any) -> "pd.Index[Any]":
    if name in raw.columns:
        return pd.Index(raw.columns[name], tupleize_cols=False)
    return raw.index.to_flat_index() if name is None else raw.index.get_level_values(name)
