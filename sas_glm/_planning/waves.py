"""Choosing which charts to review next."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._base.arguments import generator, whole_number
from .._base.arrays import Array
from .._base.errors import SASError
from .._base.matrix import weighted_gram
from .._design.roles import Roles
from .._estimator.inference import Exact
from .._estimator.learner import row_keys
from .._families.noise import Noise
from .._model.new_rows import Encoder, imputed, predictors_of
from .._model.record import Record
from .._reports.coefficients import Terms, positions
from .._sources.columns import ColumnType
from .._sources.memory import Memory, library
from .._sources.reader import Reader
from .._sources.source import chunk_rows, require
from .allocation import draw_exactly, wave_chances

COLUMN = "label_prob"


@dataclass(frozen=True, repr=False)
class Wave:
    """One wave of chart review. `SASResult.select_labels` makes it.

    The three frames keep your index and columns, and gain ``label_prob``: each row's
    chance of being labeled in this wave or an earlier one.

    Attributes:
        labeled: The rows that were labeled already.
        selected: The charts to review now.
        unlabeled: The rest.
        expected: By coefficient, the standard error to expect once the charts are
            reviewed, ``se``, beside ``se_random`` for as many chosen at random.
    """

    labeled: Any
    selected: Any
    unlabeled: Any
    expected: pd.DataFrame

    def __repr__(self) -> str:
        return (
            f"{len(self.selected):,} charts to review, beside {len(self.labeled):,} labeled and "
            f"{len(self.unlabeled):,} unlabeled rows. Standard errors to expect:\n"
            + self.expected.to_string(float_format="{:.4g}".format, max_rows=60)
        )


def select_labels(
    record: Record, labeled_df: Any, unlabeled_df: Any, count: int, terms: Terms, random_state: Any
) -> Wave:
    """Favour the rows whose labels would say most: √Var(Y − m) times the length of H⁻¹x."""
    if unlabeled_df is None:
        raise SASError(
            "select_labels needs two frames. Split yours by whether the outcome is missing."
        )
    frames = Memory(labeled_df, "labeled_df"), Memory(unlabeled_df, "unlabeled_df")
    _check_supported(record, frames)
    family, study, p = record.family, record.study, len(record.estimate.risk)
    noise = Noise(family, record.estimate.noise or ())
    before, weight = map(np.concatenate, zip(*(_roles(record, f) for f in frames), strict=True))
    usable, hessian = np.zeros(len(weight), dtype=bool), np.zeros((p, p))
    fitted, mean, keys = np.zeros((3, len(weight)))
    for rows, w, offset in _chunks(record, frames):
        eta, mean[rows] = record.linear(w[:, :p], offset), imputed(record, w, offset)
        usable[rows], fitted[rows], keys[rows] = (
            weight[rows] > 0,
            family.mean(eta),
            row_keys(w, offset),
        )
        hessian += weighted_gram(w[:, :p], weight[rows] * family.slope(eta))
    free = usable & (np.arange(len(usable)) >= frames[0].size)
    if record.held_out is not None:
        pilot = usable & ~free
        mean[pilot] = record.held_out.substitute(keys[pilot], mean[pilot])
    signal, variance = (mean - fitted) ** 2, noise(mean)
    # A labeled row that was dropped for want of an outcome looks complete here.
    surplus = (usable & ~free).sum() - study.n_labeled
    if free.sum() != study.n_unlabeled or not 0 <= surplus <= study.n_dropped:
        raise SASError(
            f"select_labels needs the frames of this fit, which had {study.n_labeled:,} labeled "
            f"and {study.n_unlabeled:,} unlabeled complete rows. These have "
            f"{(usable & ~free).sum():,} and {free.sum():,}."
        )
    count = whole_number("n_labels", count, 1, study.n_unlabeled)

    shown = positions(record, terms)
    contrasts = record.scaling.restate(record.selector(shown))
    now = record.project(record.selector(shown)).variance
    aimed = np.isfinite(now) & ((shown > 0) | (terms is not None) | (len(shown) == 1))
    if not aimed.any():
        raise SASError("None of the chosen coefficients is estimable.")
    units = np.nan_to_num(contrasts / np.linalg.norm(contrasts, axis=1)[:, None])
    directions, reach = np.linalg.solve(hessian, units.T), np.zeros(len(weight))
    for rows, w, _ in _chunks(record, frames):
        reach[rows] = np.linalg.norm(w[:, :p] @ directions[:, aimed], axis=1)
    chance = np.zeros(len(weight))
    worth = (weight * np.sqrt(variance) * reach)[usable]
    chance[usable] = wave_chances(worth, before[usable], free[usable], count)
    selected = np.zeros(len(weight), dtype=bool)
    selected[free] = draw_exactly(chance[free], count, generator(random_state))

    after = np.minimum(before + (1 - before) * chance, 1)
    plans = np.array([after, before + (1 - before) * count / free.sum(), before])
    variances = np.zeros((3, len(shown)))
    for rows, w, _ in _chunks(record, frames):
        squares = weight[rows] ** 2 * (signal[rows] + variance[rows] / plans[:, rows])
        variances += squares @ (w[:, :p] @ directions) ** 2
    se = np.sqrt(now * variances[:2] / np.maximum(variances[2], 1e-300))
    names = pd.Index([record.names[j] for j in shown], name="term")
    first, rest = np.split(after, [frames[0].size])
    chosen = selected[frames[0].size :]
    return Wave(
        _with_chances(frames[0], first, np.ones(len(first), dtype=bool)),
        _with_chances(frames[1], rest, chosen),
        _with_chances(frames[1], rest, ~chosen),
        pd.DataFrame({"se": se[0], "se_random": se[1]}, index=names),
    )


def _check_supported(record: Record, frames: tuple[Memory, Memory]) -> None:
    study = record.study
    predictors_of(record)
    if study.cluster is not None:
        raise SASError(
            "select_labels chooses single rows, and cannot allow for cluster=. Choose patients "
            "with one row for each, and give all of a patient's rows that patient's label_prob."
        )
    if not isinstance(record.estimate.inference, Exact):
        raise SASError(
            "select_labels needs the exact direction, and this fit penalised it. Use a pilot "
            "model with fewer columns (ten rows for each is enough)."
        )
    for frame in frames:
        if COLUMN in frame.columns and study.label_prob != COLUMN:
            raise SASError(
                f"{frame.name} has a column {COLUMN!r}, which this fit did not use. If it holds "
                f'the chances of earlier waves, fit with label_prob="{COLUMN}". Or else rename it.'
            )


def _roles(record: Record, frame: Memory) -> tuple[Array, Array]:
    """Each row's chance so far, and its weight. Either may be absent on an incomplete row."""
    study = record.study
    names = [name for name in (study.label_prob, study.weights) if name is not None]
    require(frame, names)
    reader = Reader(dict.fromkeys(names, ColumnType("number")), tuple(names))
    rows = reader.read(frame.raw(names), frame.name)
    share = study.n_labeled / (study.n_labeled + study.n_unlabeled)
    found = Roles(study.label_prob, study.weights, labels_only=False, label_share=share).read(rows)
    before, weight = np.full(frame.size, share), np.zeros(frame.size)
    before[rows.positions], weight[rows.positions] = found["label_prob"], found["weight"]
    return before, weight


def _chunks(record: Record, frames: tuple[Memory, Memory]) -> Iterator[tuple[Array, Array, Array]]:
    """As `Encoder`, with positions that run on from one frame to the next."""
    encoding, start = predictors_of(record), 0
    for frame in frames:
        require(frame, encoding.reader.columns)
        for raw in frame.chunks(encoding.reader.columns, chunk_rows(3 * encoding.width)):
            rows, w, offset = Encoder(record, encoding, frame.name)(raw)
            yield start + rows, w, offset
            start += raw.size


def _with_chances(source: Memory, chances: Array, keep: Array) -> Any:
    frame = source.frame
    if library(frame) == "polars":
        return frame.with_columns(**{COLUMN: chances}).filter(keep)
    return frame.copy().assign(**{COLUMN: chances})[keep]
