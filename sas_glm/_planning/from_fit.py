"""Planning further review from a fit: its imputation says whose outcome is in doubt."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._base.arrays import Array
from .._base.errors import SASError
from .._base.matrix import weighted_gram
from .._design.study.column_uses import rows_with
from .._design.study.roles import Roles
from .._estimator.imputing.learner import row_keys
from .._estimator.inference import Exact
from .._families.noise import Noise
from .._model.new_rows import Encoder, imputed, predictors_of
from .._model.record import Record
from .._reports.coefficients import Terms, reported_positions
from .._sources.column_type import ColumnType
from .._sources.columns import read_ids
from .._sources.memory import Memory
from .._sources.reader import Reader
from .._sources.source import chunk_rows, require
from . import prevalence
from .cohort import Cohort
from .how_many import Forecast
from .waves import COLUMN, Wave, aimed_at, draw_wave, expected_table, units_of_rows, with_chances


def forecast(record: Record, terms: Terms) -> Forecast:
    """The variances of this fit, split into what more labels would reduce and the rest."""
    study, n = record.study, record.study.n_labeled
    names, now = _present(record, terms)
    _require_whole_clusters(record, "plan_labels")
    total, alone = np.inf, n * now
    if study.n_unlabeled:
        total, alone = n + study.n_unlabeled, _of_one_label(record, terms)
    floor = np.minimum(alone / total, now)
    return Forecast(
        names=names,
        floor=floor,
        reducible=(now - floor) / (1 / n - 1 / total),
        alone=alone,
        total=total,
        labels=n,
        labels_per_patient=n / study.n_labeled_clusters if study.cluster else None,
        effective=record.estimate.planning.effective if record.estimate.planning else np.nan,
        risk=prevalence.present_risk(record)
        if prevalence.is_asked(record.encoding, terms)
        else None,
    )


def _present(record: Record, terms: Terms) -> tuple[list[str], Array]:
    """The names of what is planned for, and its variances in this fit."""
    if prevalence.is_asked(record.encoding, terms):
        record.family.require("absolute risks", f'terms="{prevalence.NAME}"')
        return [prevalence.NAME], prevalence.present_variance(record)
    shown = reported_positions(record, terms)
    return [record.names[j] for j in shown], record.project(record.selector(shown)).variance


def _of_one_label(record: Record, terms: Terms) -> Array:
    if prevalence.is_asked(record.encoding, terms):
        return prevalence.variance_of_one_label(record)
    contrasts = record.selector(reported_positions(record, terms))
    return record.project(contrasts, variance="random labels").variance


@dataclass(frozen=True)
class _Frames:
    """The rows of a fit: those at `places[0]` in `sources[0]`, which are labeled, then the rest."""

    sources: tuple[Memory, Memory]
    places: tuple[Array, Array]

    def parts(self, rows: Array | None = None) -> Iterator[tuple[Array, Memory]]:
        """All the rows or those numbered, by frame, with their places in that list."""
        first = len(self.places[0])
        rows = np.arange(first + len(self.places[1])) if rows is None else rows
        for i, within in enumerate((rows < first, rows >= first)):
            source, places = self.sources[i], self.places[i][rows[within] - i * first]
            yield np.flatnonzero(within), Memory(source.frame, source.name, places)


def next_wave(
    record: Record, labeled_df: Any, unlabeled_df: Any, count: Any, terms: Terms, random_state: Any
) -> Wave:
    frames = _open(record, labeled_df, unlabeled_df)
    before, weight, clusters = _roles(record, frames)
    is_labeled = np.arange(len(weight)) < len(frames.places[0])
    cohort, complete, unit = _cohort(record, frames, is_labeled, weight, clusters)
    free = np.bincount(cohort.unit, is_labeled[complete]) == 0
    if clusters is not None and record.study.label_prob is None:
        before[:] = 1 - free.mean()  # It is patients who were drawn, and not rows.
    unit_before = _one_for_each_unit(before[complete], cohort.unit)

    names, now = _present(record, terms)
    if prevalence.is_asked(record.encoding, terms):
        cohort, contrasts = prevalence.cohort_of(cohort)
        aims = contrasts
    else:
        shown = reported_positions(record, terms)
        contrasts = record.scaling.restate(record.selector(shown))
        aims = contrasts[aimed_at(shown, np.isfinite(now), terms is not None)]
    draw = draw_wave(cohort, aims, unit_before, free, count, random_state)
    # The model says by what factor each variance will fall. The fit says what it is now.
    chances = np.array([draw.chance, draw.chance_at_random, unit_before])
    *planned, present = cohort.variances(contrasts, chances)
    expected = now * np.array(planned) / np.maximum(present, 1e-300)

    chance, selected = (
        np.where(unit < 0, before, draw.chance[unit]),
        (unit >= 0) & draw.selected[unit],
    )
    chosen, rest = selected[~is_labeled], chance[~is_labeled]
    return Wave(
        with_chances(frames.sources[0], frames.places[0], chance[is_labeled]),
        with_chances(frames.sources[1], frames.places[1][chosen], rest[chosen]),
        with_chances(frames.sources[1], frames.places[1][~chosen], rest[~chosen]),
        expected_table(names, expected),
        None if clusters is None else int(draw.selected.sum()),
    )


def _open(record: Record, labeled_df: Any, unlabeled_df: Any) -> _Frames:
    if not record.study.outcome_known:
        predictors_of(record)
    if record.study.reviewed and record.completion is None:
        raise SASError(
            "select_labels needs the imputers of the reviewed covariates, and this model's file "
            "could not hold them. Fit it again."
        )
    _require_whole_clusters(record, "select_labels")
    if not isinstance(record.estimate.inference, Exact):
        raise SASError(
            "select_labels needs the exact direction, which takes ten patients, labeled or not, "
            "for each coefficient, and no lambda_direction. Use a pilot model with fewer columns."
        )
    first = Memory(labeled_df, "labeled_df")
    second = first if unlabeled_df is None else Memory(unlabeled_df, "unlabeled_df")
    for frame in (first, second):
        if COLUMN in frame.columns and record.study.label_prob != COLUMN:
            raise SASError(
                f"{frame.name} has a column {COLUMN!r}, which this fit did not use. If it holds "
                f'the chances of earlier waves, fit with label_prob="{COLUMN}". Or else rename it.'
            )
    if second is not first:
        return _Frames((first, second), (np.arange(first.size), np.arange(second.size)))
    columns = record.study.outcome_columns
    if not columns or not set(columns) <= set(first.columns):
        raise SASError(
            f"select_labels cannot tell from {record.study.outcome!r} which rows of this frame are "
            "labeled. Pass two frames: the labeled rows, and the others."
        )
    known = rows_with(columns, None, first)
    return _Frames((first, first), (known, np.setdiff1d(np.arange(first.size), known)))


def _require_whole_clusters(record: Record, method: str) -> None:
    if record.study.partly_labeled:
        raise SASError(
            f"{method} cannot plan when single rows of a cluster are reviewed, because more "
            "labels would then share more clusters. It needs whole clusters to be reviewed."
        )


def _roles(record: Record, frames: _Frames) -> tuple[Array, Array, Array | None]:
    """Each row's chance so far, weight and cluster. An incomplete row may lack the first two."""
    study, size = record.study, sum(map(len, frames.places))
    names = [name for name in (study.label_prob, study.weights) if name is not None]
    share = study.n_labeled / (study.n_labeled + study.n_unlabeled)
    roles = Roles(study.label_prob, study.weights, labels_only=False, label_share=share)
    before, weight, clusters = np.full(size, share), np.zeros(size), np.zeros(size, np.uint64)
    for places, frame in frames.parts():
        require(frame, [*names, *filter(None, [study.cluster])])
        reader = Reader(dict.fromkeys(names, ColumnType("number")), tuple(names))
        rows = reader.read(frame.raw(names), frame.name)
        found, known = roles.read(rows), places[rows.positions]
        before[known], weight[known] = found["label_prob"], found["weight"]
        if study.cluster is not None:
            clusters[places] = read_ids(frame.raw([study.cluster]).columns[study.cluster])[0]
    return before, weight, clusters if study.cluster else None


def _cohort(
    record: Record, frames: _Frames, is_labeled: Array, weight: Array, clusters: Array | None
) -> tuple[Cohort, Array, Array]:
    """The cohort, a mask of the rows that are in it, and every row's unit."""
    p = len(record.estimate.risk)
    complete, hessian = np.zeros(len(weight), dtype=bool), np.zeros((p, p))
    count = record.completion.count if record.completion else 1
    (fitted, mean, noise, share), keys = np.zeros((4, len(weight), count)), np.zeros(len(weight))
    for chunk in _chunks(record, frames):
        rows, (*moments, slope) = chunk.rows, _moments(record, chunk)
        by_row = (values.reshape(-1, count) for values in (*moments, chunk.share))
        fitted[rows], mean[rows], noise[rows], share[rows] = by_row
        complete[rows], keys[rows] = weight[rows] > 0, row_keys(chunk.w, chunk.offset)[::count]
        hessian += weighted_gram(
            _columns(record, chunk), weight[rows].repeat(count) * chunk.share * slope
        )
    hessian[0, 0] = hessian[0, 0] or 1  # A Cox score has no part in the intercept.
    pilot = complete & is_labeled
    _check_counts(record, int(pilot.sum()), int((complete & ~is_labeled).sum()))
    if record.held_out is not None:
        mean[pilot, 0] = record.held_out.substitute(keys[pilot], mean[pilot, 0])
        noise = Noise(record.family, record.estimate.noise or ())(mean)

    def columns(rows: Array) -> Array:
        x = np.empty((len(rows), count, p))
        for chunk in _chunks(record, frames, np.flatnonzero(complete)[rows]):
            x[chunk.rows] = _columns(record, chunk).reshape(-1, count, p)
        return x.reshape(-1, p)

    unit, planning = units_of_rows(clusters, complete), record.estimate.planning
    # Later waves are taken to lose the same share of their charts.
    drawn_per_label = 1 + record.study.n_unread / record.study.n_labeled
    cohort = Cohort(
        columns=columns,
        hessian=hessian,
        weight=weight[complete],
        imputed=mean[complete],
        gap=(mean - fitted)[complete],
        noise=drawn_per_label * noise[complete],
        unit=unit[complete],
        correlation=planning.correlation if planning else 1.0,
        share=share[complete],
    )
    return cohort, complete, unit


def _check_counts(record: Record, labeled: int, unlabeled: int) -> None:
    study = record.study
    drawn, others = study.n_labeled + study.n_unread, study.n_unlabeled - study.n_unread
    # A labeled row that was dropped for want of an outcome looks complete here.
    if unlabeled != others or not 0 <= labeled - drawn <= study.n_dropped:
        raise SASError(
            f"select_labels needs the frames of this fit, which had {drawn:,} labeled "
            f"and {others:,} unlabeled complete rows. These have {labeled:,} and "
            f"{unlabeled:,}."
        )


def _one_for_each_unit(chances: Array, unit: Array) -> Array:
    found = pd.Series(chances).groupby(unit).first().to_numpy()
    if not np.allclose(found[unit], chances):
        raise SASError(
            "label_prob differs between the rows of one cluster. Whole patients are reviewed, so "
            "all of a patient's rows must have that patient's chance."
        )
    return found


@dataclass(frozen=True)
class _Chunk:
    """Some rows, by their positions, and then their completions with any known outcome."""

    rows: Array
    w: Array
    offset: Array
    share: Array
    y: Array | None = None
    time: Array | None = None


def _columns(record: Record, chunk: _Chunk) -> Array:
    """What multiplies each row's residual in the score."""
    x, baseline = chunk.w[:, : len(record.estimate.risk)], record.estimate.baseline_hazard
    return x if baseline is None else np.c_[np.zeros(len(x)), x[:, 1:] - baseline.center[1:]]


def _moments(record: Record, chunk: _Chunk) -> tuple[Array, Array, Array, Array]:
    """Each row's μ and m, the variance of its residual around m − μ, and its Hessian's weight."""
    family, estimate, baseline = record.family, record.estimate, record.estimate.baseline_hazard
    eta = record.linear(chunk.w[:, : len(estimate.risk)], chunk.offset)
    mean = imputed(record, chunk.w, chunk.offset) if chunk.y is None else chunk.y
    if baseline is None:
        return family.mean(eta), mean, Noise(family, estimate.noise or ())(mean), family.slope(eta)
    if chunk.time is None:
        of_event = Noise(family.imputation, estimate.noise or ())
        expected, noise = baseline.imputed(family.mean(eta), chunk.w, mean, of_event)
    else:
        expected, noise = baseline.followed(family.mean(eta), chunk.time), np.zeros(len(mean))
    return expected, mean, noise, expected


def _chunks(record: Record, frames: _Frames, rows: Array | None = None) -> Iterator[_Chunk]:
    """The standardised rows, with positions among them all or among those numbered."""
    encoding, completion = record.predictors or record.encoding, record.completion
    reader, count = (completion.reader, completion.count) if completion else (encoding.reader, 1)
    for places, frame in frames.parts(rows):
        require(frame, reader.columns)
        start = 0
        for raw in frame.chunks(reader.columns, chunk_rows(3 * count * encoding.width)):
            if completion is None:
                taken, w, offset = Encoder(record, encoding, frame.name)(raw)
                yield _Chunk(places[start + taken], w, offset, np.ones(len(w)))
            elif (read := reader.read(raw, frame.name)).size:
                completed, share = completion(read, np.zeros(read.size, int))
                w = record.scaling.select(
                    record.scaling.standardize(encoding.matrix(completed).dense)
                )
                known = completion.outcome.fields(completed) if completion.outcome else {}
                yield _Chunk(
                    places[start + read.positions], w, encoding.offset(completed), share, **known
                )
            start += raw.size
