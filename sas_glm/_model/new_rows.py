"""Running a fitted model over new rows, a chunk at a time, from any source."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._base.arrays import Array, Sums
from .._base.errors import SASError, listing, warn
from .._base.matrix import Matrix
from .._base.progress import Progress
from .._design.columns.encoding import Encoding
from .._design.columns.spelling import abbreviations
from .._estimator.imputing.imputation import impute
from .._families.family import Family
from .._sources.levels import count_levels
from .._sources.reader import CleanRows
from .._sources.source import RawRows, Source, chunk_rows, require
from .record import Record

RowFunction = Callable[[Array, Array], Array]
"""From standardised columns and offsets to some values for each row; (values, rows)."""
_STILL_COLLINEAR = 1e-3
"""In SDs. A column this near to its combination of the others differs only by rounding."""


class Doubt(str):
    """A warning about some rows, which a worker hands back so that it is given once."""


@dataclass
class Encoder:
    """Encodes and standardises new rows, and counts what there is to warn of.

    `troubles` has the names of the columns whose collinearity they break, any `Doubt`s, and
    under None the number of rows outside a spline's range.
    """

    record: Record
    encoding: Encoding
    source: str
    troubles: Counter[str | None] = field(default_factory=Counter)

    def __call__(self, raw: RawRows) -> tuple[Array, Array, Array]:
        """The positions of the rows that the model can take, their columns and their offsets."""
        scaling, width = self.record.scaling, self.record.encoding.width
        rows, outside = self.encoding.reader.read(raw, self.source), [np.False_]
        x = scaling.standardize(self.encoding.matrix(rows, outside=outside).dense)  # type: ignore[arg-type]
        broken = (np.abs(x[:, :width] @ scaling.aliases) > _STILL_COLLINEAR).any(axis=0)
        self.troubles.update(np.array(self.record.names)[~scaling.keep[:width]][broken].tolist())
        self.troubles.update(map(Doubt, self._abbreviations(rows)))
        found = rows.positions, scaling.select(x), self.encoding.offset(rows)
        beyond = np.any(np.broadcast_arrays(*outside), axis=0)
        if not beyond.any():
            return found
        self.troubles[None] += int(beyond.sum())
        return found[0][~beyond], found[1][~beyond], found[2][~beyond]

    def _abbreviations(self, rows: CleanRows) -> Iterator[str]:
        for learned in self.encoding.variables:
            for name in learned.variable.usage.matched_to_text:
                if not (kind := self.encoding.types[name]).numeric:
                    levels = count_levels(rows.columns[name])
                    yield from abbreviations(learned.variable, name, levels, kind)


def warn_of(troubles: Counter[str | None], record: Record) -> None:
    for doubt in sorted(key for key in troubles if isinstance(key, Doubt)):
        warn(str(doubt))
        del troubles[doubt]
    if beyond := troubles.pop(None, 0):
        warn(
            f"{beyond:,} of the rows lie outside the range that a spline learned, and get NaN. "
            'To reach them, fit it with bs(..., extrapolation="clip") or "extend".'
        )
    if troubles:
        warn(
            f"In the fit {listing(name for name in record.names if name in troubles)} could not "
            "be estimated, because of constant or collinear values, but new_df breaks that "
            "pattern. Its predictions take no account of the difference."
        )


def over_rows(
    source: Source, columns: list[str], width: int, task: Callable[[int, Iterator[RawRows]], Sums]
) -> Sums:
    """One pass, in chunks that suit a design of this width."""
    require(source, columns)
    return source.total(task, columns, chunk_rows(3 * max(width, len(columns))), Progress(False))


def score(
    record: Record, encoding: Encoding, source: Source, function: RowFunction, count: int = 1
) -> tuple["pd.Index[Any]", Array]:
    """The rows' index, and `count` values for each. They are NaN where a row cannot be taken."""
    task = partial(_score_partition, record, encoding, source.name, function, count)
    sums = over_rows(source, encoding.reader.columns, encoding.width, task)
    warn_of(sums["troubles"], record)
    parts = sorted(sums["parts"], key=lambda part: part[0])
    values = np.concatenate([np.empty((count, 0)), *(part[2] for part in parts)], axis=1)
    if hasattr(source, "index"):
        return source.index, values
    labels = [part[1] for part in parts]
    if not labels or any(index is None for index in labels):
        return pd.RangeIndex(values.shape[1]), values
    return labels[0].append(labels[1:]), values


def _score_partition(
    record: Record,
    encoding: Encoding,
    source: str,
    function: RowFunction,
    count: int,
    number: int,
    chunks: Iterator[RawRows],
) -> Sums:
    encoder, parts = Encoder(record, encoding, source), []
    for raw in chunks:
        positions, x, offset = encoder(raw)
        values = np.full((count, raw.size), np.nan)
        values[:, positions] = function(x, offset)
        parts.append((number, raw.index, values))
    return {"parts": parts, "troubles": encoder.troubles}


def predict(record: Record, source: Source) -> "pd.Series[float]":
    index, (linear,) = score(record, record.encoding, source, record.linear)
    return pd.Series(record.family.mean(linear), index=index)


def impute_rows(record: Record, source: Source) -> "pd.Series[float]":
    if record.study.censoring is not None:
        warn(
            "With Surv(), impute gives a linear score cut to 0 to 1, and not a patient's chance of "
            "the event by the horizon. Use it only to rank patients, and predict for their risks."
        )
    imputer = [record.estimate.imputation]
    function = partial(_imputed, record.family.imputation, imputer, record.scaling.shift)
    index, (means,) = score(record, predictors_of(record), source, function)
    return pd.Series(record.family.clip(means), index=index)


def imputed(record: Record, w: Array, offset: Array) -> Array:
    return _imputed(
        record.family.imputation, [record.estimate.imputation], record.scaling.shift, w, offset
    )


def _imputed(family: Family, imputer: list[Any], shift: float, w: Array, offset: Array) -> Array:
    """It takes no record, whose pickle may leave out what Dask's workers can be sent."""
    return impute(family, imputer, Matrix(w), offset)[0] + shift


def predictors_of(record: Record) -> Encoding:
    if record.predictors is None:
        raise SASError(f"This model cannot impute, because {record.no_imputer}.")
    return record.predictors
