"""The model's mean risk over some rows, and its gradient, with some covariates set."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse as sp

from .._base.arrays import Array, Sums, add_up
from .._base.errors import SASError, warn
from .._design.completions.completion import Completion
from .._design.study.groups import count_groups, settle_groups
from .._design.study.roles import read_label_prob, read_weights
from .._design.study.subgroups import Subgroups
from .._estimator.inference import Exact
from .._sources.column_type import ColumnType, Use, decide_type
from .._sources.columns import read_ids
from .._sources.levels import Level
from .._sources.memory import Memory
from .._sources.reader import CleanRows, Reader
from .._sources.source import RawRows, Source
from .new_rows import Encoder, imputed, over_rows, warn_of
from .record import Record

Setting = dict[str, Any]
"""Values to set on every row, by column."""

_WHY_LEFT_OUT = "lie outside the range of a spline, or have a value that is not estimable"


class NothingToAverageError(SASError):
    """No row can be used under all the settings."""


@dataclass(frozen=True)
class Averages:
    """For each setting, the means of g(β̂ᵀx) and of g′(β̂ᵀx)x, all over the same rows.

    If some rows lacked a reviewed covariate, the charts corrected those means. `errors` then has
    each chart's part in their error, and `coef_errors` its part in that of β̃; both (charts, ·).
    """

    means: Array
    gradients: Array
    errors: Array | None = None
    coef_errors: Array | None = None


def average(
    record: Record, source: Source, settings: list[Setting], by: str | None
) -> dict[Level | None, Averages]:
    """The averages in each group of the column `by`, or else under None."""
    weights = _if_present(record.study.weights, source, "The fit is weighted")
    columns = [name for name in record.encoding.types if name not in settings[0]]
    columns = list(dict.fromkeys([*columns, *filter(None, (weights, by))]))
    averager = _Averager(Encoder(record, record.encoding, source.name), settings, weights, by)
    sums = over_rows(source, columns, record.encoding.width, averager.of_partition)
    lacking = "a covariate" if by is None else f"a covariate or {by!r}"
    if not sums.get("used"):
        raise NothingToAverageError(
            f"new_df has no rows to average over. They all lack {lacking}, {_WHY_LEFT_OUT}."
        )
    if sums["used"] < sums["rows"] and set(columns) & set(record.study.reviewed_names):
        completion = record.completion
        can_impute = completion and set(completion.reader.columns) <= set(source.columns)
        unreviewed = _Unreviewed(averager, record, completion if can_impute else None, columns)
        unreviewed.add_to(sums, source)
    sums["troubles"].pop(None, None)
    warn_of(sums["troubles"], record)
    if sums["used"] < sums["rows"]:
        warn(
            f"{sums['rows'] - sums['used']:,} of {sums['rows']:,} rows of new_df are left out "
            f"of the average. They lack {lacking}, {_WHY_LEFT_OUT}."
        )
    groups = {key[1] for key in sums if key[0] == "weight" and sums[key] > 0}
    return {
        group: Averages(
            sums["means", group] / sums["weight", group],
            sums["gradients", group] / sums["weight", group],
            sums.get(("errors", group)),
            sums.get("coef_errors"),
        )
        for group in (_in_order(groups, source, by) if by else [None])
    }


def _if_present(column: str | None, source: Source, why_wanted: str) -> str | None:
    if column is None or column in source.columns:
        return column
    warn(f"{why_wanted}, but new_df has no column {column!r}, so its rows count alike.")
    return None


def _in_order(groups: set[Level], source: Source, by: str) -> tuple[Level, ...]:
    category = source.category(by)
    return settle_groups(by, groups, category.order if category else None)


@dataclass(frozen=True)
class _Averager:
    encoder: Encoder
    settings: list[Setting]
    weights: str | None
    by: str | None

    def of_partition(self, number: int, chunks: Iterator[RawRows]) -> Sums:
        own = replace(self, encoder=replace(self.encoder, troubles=Counter()))
        sums = add_up(own.of_rows(raw, own.weight(raw))[0] | {"rows": raw.size} for raw in chunks)
        return sums | {"troubles": own.encoder.troubles}

    def weight(self, raw: RawRows) -> Array:
        return read_weights(self.numbers(raw, self.weights), self.weights)

    def numbers(self, raw: RawRows, column: str | None) -> CleanRows:
        reader = Reader({column: ColumnType("number")} if column else {}, ())
        return reader.read(raw, self.encoder.source)

    def of_rows(self, raw: RawRows, weight: Array) -> tuple[Sums, dict[Any, Array]]:
        """The sums, and by group what each row adds to "weight" and "means", per unit of weight."""
        groups, members = self._groups(raw)
        found = [self._risks(raw, setting, members * weight) for setting in self.settings]
        is_used = np.all([~np.isnan(risks) for risks, _ in found], axis=0)
        members = members * is_used
        if any(np.isfinite(risks[~is_used]).any() for risks, _ in found):
            # A row that one setting cannot take must be left out of them all.
            found = [self._risks(raw, setting, members * weight) for setting in self.settings]
        risks, gradients = map(np.array, zip(*found, strict=True))
        values = np.nan_to_num(np.c_[is_used, risks.T])
        sums: Sums = {"used": int(members.sum())}
        for i, group in enumerate(groups):
            sums["weight", group] = members[i] @ weight
            sums["means", group] = members[i] * weight @ values[:, 1:]
            sums["gradients", group] = gradients[:, i]
        return sums, {group: values * members[i, :, None] for i, group in enumerate(groups)}

    def _groups(self, raw: RawRows) -> tuple[list[Any], Array]:
        """The groups that these rows have, and a mask of each one's members; (groups, rows)."""
        if (by := self.by) is None:
            return [None], np.ones((1, raw.size), bool)
        kind = self.encoder.encoding.types.get(by)
        types = {by: kind or decide_type(raw.columns[by], Use(as_levels=True))}
        rows = Reader(types, ()).read(raw, self.encoder.source)
        groups = tuple(count_groups(by, rows, types))
        number = Subgroups({by: groups}, types)(rows)
        return list(groups), (number == np.arange(1, len(groups) + 1)).T

    def _risks(self, raw: RawRows, setting: Setting, weights: Array) -> tuple[Array, Array]:
        """Each row's g, or NaN if it cannot be used, and Σ g′x under each row of `weights`."""
        record, risks = self.encoder.record, np.full(raw.size, np.nan)
        fixed = {k: pd.Series([v]).repeat(raw.size).to_numpy() for k, v in setting.items()}
        positions, x, offset = self.encoder(replace(raw, columns=raw.columns | fixed))
        inference = record.estimate.inference
        if isinstance(inference, Exact) and not (known := inference.estimable(x)).all():
            positions, x, offset = positions[known], x[known], offset[known]
        eta = x @ record.estimate.risk + offset
        risks[positions] = record.family.mean(eta)
        return risks, weights[:, positions] * record.family.slope(eta) @ x


@dataclass(frozen=True)
class _Unreviewed:
    """Brings in the rows that lack a reviewed covariate, as the fit did: φ + R(ψ − φ)/π.

    With no `completion`, φ is zero, and the charts stand for those rows unaided.
    """

    averager: _Averager
    record: Record
    completion: Completion | None
    columns: list[str]

    def add_to(self, sums: Sums, source: Source) -> None:
        study, completion = self.record.study, self.completion
        chance = _if_present(study.label_prob, source, "The fit's charts had known chances")
        wanted = {*self.columns, *study.reviewed_names, chance, study.cluster}
        wanted |= {*completion.reader.columns} if completion else set()
        columns = [name for name in source.columns if name in wanted]
        width = self.record.encoding.width * (completion.count if completion else 1)
        others = over_rows(source, columns, width, self._of_partition)
        charts = Memory(pd.concat(others.pop("charts")), source.name).raw(columns)
        if not (others["lacking"] and charts.size):
            return
        # Each chart stands for 1/π − 1 others, rescaled to add up to the rows that are here.
        odds = np.ones(charts.size)
        if chance:
            drawn = read_label_prob(self.averager.numbers(charts, chance), chance)
            odds = (1 + study.n_unread / study.n_labeled) / drawn - 1
        odds *= others["lacking"] / (self.averager.weight(charts) @ odds or np.inf)
        self._correct(add_up([others], into=sums), charts, odds)

    def _of_partition(self, number: int, chunks: Iterator[RawRows]) -> Sums:
        """The sums over the completions of the rows that lack a covariate, and the other rows."""
        reader, source = self.record.encoding.reader, self.averager.encoder.source
        reader, parts = reader.without(reader.types.keys() - set(self.columns)), []
        recorded = reader.without(set(self.record.study.reviewed_names))
        for raw in chunks:
            usable = (self.completion.reader if self.completion else recorded).read(raw, source)
            charts = np.intersect1d(usable.positions, reader.read(raw, source).positions)
            others = raw.take(np.setdiff1d(usable.positions, charts))
            weight, (completed, share) = self.averager.weight(others), self._completed(others)
            parts += [
                self.averager.of_rows(completed, weight @ share)[0] | {"used": others.size},
                {"lacking": weight.sum(), "charts": [pd.DataFrame(raw.take(charts).columns)]},
            ]
        return add_up(parts)

    def _completed(self, raw: RawRows) -> tuple[RawRows, Any]:
        """The rows' completions, and their weights q as a sparse (rows, completions) array."""
        if self.completion is None or not raw.size:
            return raw.take(np.arange(0)), sp.csr_array((raw.size, 0))
        rows = self.completion.reader.read(raw, self.averager.encoder.source)
        rows, share = self.completion(rows, np.zeros(rows.size, int))
        found = {name: rows.columns[name] for name in self.record.study.reviewed_names}
        completed = RawRows(raw.take(rows.positions).columns | found, rows.size)
        return completed, sp.csr_array((share, (rows.positions, np.arange(rows.size))))

    def _correct(self, sums: Sums, charts: RawRows, odds: Array) -> None:
        """Add the charts' correction to the sums, and with it each chart's part in their error."""
        study, weight = self.record.study, self.averager.weight(charts)
        completed, share = self._completed(charts)
        of_charts, true = self.averager.of_rows(charts, weight * odds)
        of_completions, guessed = self.averager.of_rows(completed, -weight * odds @ share)
        add_up([of_charts | {"used": 0}, of_completions | {"used": 0}], into=sums)

        cluster = np.arange(charts.size)
        if study.cluster in charts.columns:
            cluster = np.unique(read_ids(charts.columns[study.cluster])[0], return_inverse=True)[1]
        # The root of odds × (1 + odds) is √(1 − π)/π, the error that a chart gives a total.
        size = weight * np.sqrt(odds * (1 + odds))
        by_cluster = sp.csr_array((size, (cluster, np.arange(charts.size))))
        totals = {group: sums["weight", group] or np.inf for group in true | guessed}
        for group, total in totals.items():
            gaps: Any = true.get(group, 0) - (share @ guessed[group] if group in guessed else 0)
            errors = gaps[:, 1:] - np.outer(gaps[:, 0], sums["means", group] / total)
            sums["errors", group] = by_cluster @ errors / total
        bread = self.record.estimate.bread
        if completed.size and bread is not None and (study.outcome_known or self.record.predictors):
            gaps = self._scores(charts) - share @ self._scores(completed)
            # The fit's weights added up to its number of rows.
            scale = sums["used"] / sum(totals.values()) / (study.n_labeled + study.n_unlabeled)
            sums["coef_errors"] = by_cluster @ gaps @ bread * scale

    def _scores(self, raw: RawRows) -> Array:
        """ψ. A reviewed outcome's own error is no part of an average's, so it is left imputed."""
        assert self.completion is not None
        record, source, known = self.record, self.averager.encoder.source, self.completion.outcome
        positions, w, offset = Encoder(record, record.predictors or record.encoding, source)(raw)
        if known:
            y = known(self.completion.reader.read(raw, source))[positions]
        else:
            y = imputed(record, w, offset)
        x = w[:, : len(record.estimate.risk)]
        scores = np.zeros((raw.size, x.shape[1]))
        scores[positions] = x * (y - record.family.mean(record.linear(x, offset)))[:, None]
        return scores
