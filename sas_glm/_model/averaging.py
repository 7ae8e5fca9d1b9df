"""The model's mean risk over some rows, and its gradient, with some covariates set."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from .._base.arrays import Array, Sums, add_up
from .._base.errors import SASError, warn
from .._design.study.groups import count_groups, settle_groups
from .._design.study.roles import read_weights
from .._design.study.subgroups import Subgroups
from .._estimator.inference import Exact
from .._sources.column_type import ColumnType, Use, decide_type
from .._sources.levels import Level
from .._sources.reader import Reader
from .._sources.source import RawRows, Source, require
from .new_rows import Encoder, over_rows, warn_of
from .record import Record

Setting = dict[str, Any]
"""Values to set on every row, by column."""

_WHY_LEFT_OUT = "lie outside the range of a spline, or have a value that is not estimable"
_ONLY_REVIEWED = (
    " An average over the reviewed charts describes the cohort only if they are a simple random "
    "sample of it."
)


class NothingToAverageError(SASError):
    """No row can be used under all the settings."""


@dataclass(frozen=True)
class Averages:
    """For each setting, the means of g(β̂ᵀx) and of g′(β̂ᵀx)x, all over the same rows."""

    means: Array
    gradients: Array


def average(
    record: Record, source: Source, settings: list[Setting], by: str | None
) -> dict[Level | None, Averages]:
    """The averages in each group of the column `by`, or else under None."""
    weights = record.study.weights
    if weights is not None and weights not in source.columns:
        warn(f"The fit is weighted, but new_df has no column {weights!r}, so its rows count alike.")
        weights = None
    columns = [name for name in record.encoding.types if name not in settings[0]]
    columns = list(dict.fromkeys([*columns, *filter(None, (weights, by))]))
    require(source, columns)
    task = partial(_partition_sums, record, source.name, settings, weights, by)
    sums = over_rows(source, columns, record.encoding.width, task)
    groups = {key[1] for key in sums if key[0] == "weight" and sums[key] > 0}
    lacking = "a covariate" if by is None else f"a covariate or {by!r}"
    if not groups:
        raise NothingToAverageError(
            f"new_df has no rows to average over. They all lack {lacking}, {_WHY_LEFT_OUT}."
        )
    sums["troubles"].pop(None, None)
    warn_of(sums["troubles"], record)
    if sums["used"] < sums["rows"]:
        needs_review = set(record.study.reviewed_names) - set(settings[0])
        warn(
            f"{sums['rows'] - sums['used']:,} of {sums['rows']:,} rows of new_df are left out "
            f"of the average. They lack {lacking}, {_WHY_LEFT_OUT}."
            + (_ONLY_REVIEWED if needs_review else "")
        )
    return {
        group: Averages(*(sums[k, group] / sums["weight", group] for k in ("means", "gradients")))
        for group in (_in_order(groups, source, by) if by else [None])
    }


def _in_order(groups: set[Level], source: Source, by: str) -> tuple[Level, ...]:
    category = source.category(by)
    return settle_groups(by, groups, category.order if category else None)


def _partition_sums(
    record: Record,
    source: str,
    settings: list[Setting],
    weights: str | None,
    by: str | None,
    number: int,
    chunks: Iterator[RawRows],
) -> Sums:
    encoder = Encoder(record, record.encoding, source)
    sums: Sums = {"troubles": encoder.troubles}
    for raw in chunks:
        reader = Reader({weights: ColumnType("number")} if weights else {}, ())
        weight = read_weights(reader.read(raw, source), weights)
        groups, members = _groups(record, raw, source, by)
        found = [_setting_sums(encoder, raw, setting, members * weight) for setting in settings]
        used = reduce(np.intersect1d, (positions for positions, _, _ in found))
        members = members * np.isin(np.arange(raw.size), used)
        if any(len(positions) > len(used) for positions, _, _ in found):
            # A row that one setting cannot take must be left out of them all.
            found = [_setting_sums(encoder, raw, setting, members * weight) for setting in settings]
        _, means, gradients = zip(*found, strict=True)
        part: Sums = {"used": int(members.sum()), "rows": raw.size}
        for i, group in enumerate(groups):
            part["weight", group] = members[i] @ weight
            part["means", group] = np.array([own[i] for own in means])
            part["gradients", group] = np.array([own[i] for own in gradients])
        add_up([part], sums)
    return sums


def _groups(record: Record, raw: RawRows, source: str, by: str | None) -> tuple[list[Any], Array]:
    """The groups that these rows have, and a mask of each one's members; (groups, rows)."""
    if by is None:
        return [None], np.ones((1, raw.size), bool)
    types = {by: record.encoding.types.get(by) or decide_type(raw.columns[by], Use(as_levels=True))}
    rows = Reader(types, ()).read(raw, source)
    groups = tuple(count_groups(by, rows, types))
    number = Subgroups({by: groups}, types)(rows)
    return list(groups), (number == np.arange(1, len(groups) + 1)).T


def _setting_sums(
    encoder: Encoder, raw: RawRows, setting: Setting, weights: Array
) -> tuple[Array, Array, Array]:
    """The rows that can be used, and their sums of g and of g′x under each row of `weights`."""
    record = encoder.record
    fixed = {k: pd.Series([v]).repeat(raw.size).to_numpy() for k, v in setting.items()}
    positions, x, offset = encoder(replace(raw, columns=raw.columns | fixed))
    inference = record.estimate.inference
    if isinstance(inference, Exact) and not (known := inference.estimable(x)).all():
        positions, x, offset = positions[known], x[known], offset[known]
    eta, weights = x @ record.estimate.risk + offset, weights[:, positions]
    return positions, weights @ record.family.mean(eta), weights * record.family.slope(eta) @ x
