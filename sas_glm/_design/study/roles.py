"""The columns that describe the study's design: weights and chances of review."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._base.arrays import Array
from ..._base.errors import SASError
from ..._sources.columns import as_floats
from ..._sources.reader import CleanRows
from .unread import Reading

LEVELS = 80


@dataclass(frozen=True)
class Roles:
    """The names of the columns, and what is needed from all rows to read them.

    Attributes:
        labels_only: Whether the unlabeled rows are unused. Then each labeled row stands
            for 1/π rows, and that is part of its weight.
        label_share: n/N.
        reading: If some drawn charts were not read, each row's chance of being read.
    """

    label_prob: str | None
    weights: str | None
    labels_only: bool
    label_share: float = 1.0
    mean_weight: float = 1.0
    reading: Reading | None = None

    def read(self, rows: CleanRows) -> dict[str, Any]:
        """The fields of `PerRow` that come from these columns."""
        weight = read_weights(rows, self.weights) / self.mean_weight
        prob = np.full(rows.size, self.label_share)
        if self.label_prob is not None:
            prob = read_label_prob(rows, self.label_prob)
        if self.reading is not None:
            prob = prob * self.reading(rows, prob)
        fields = {"weight": weight, "label_prob": prob, "cluster": rows.cluster}
        if self.labels_only:
            fields |= {"weight": weight / prob, "label_prob": np.ones(rows.size)}
            # Without label_prob, the labels are taken to be a negligible part of a population.
            fields["fpc"] = 1 - prob if self.label_prob else np.ones(rows.size)
        return fields


@dataclass(frozen=True)
class ChanceSums:
    """What `label_prob` expects of a review in which each complete row is drawn on its own.

    Attributes:
        of_every_row: Σπ, counting the incomplete rows too.
        expected, count_variance: The mean and the variance of the number of charts.
        total_variance, covariance: Of the charts' total of 1/π, and of that with their number.
        by_level: The number of rows at each `chance_level`, and the charts that they expect.
    """

    of_every_row: float = 0.0
    expected: float = 0.0
    count_variance: float = 0.0
    total_variance: float = 0.0
    covariance: float = 0.0
    by_level: Array | float = 0.0

    @staticmethod
    def of(every_row: Array, complete: Array) -> "ChanceSums":
        rest = 1 - complete
        sums = complete.sum(), complete @ rest, np.sum(rest / complete), rest.sum()
        level = chance_level(complete)
        by_level = np.array([np.bincount(level, own, LEVELS) for own in (None, complete)])
        return ChanceSums(float(np.nansum(every_row)), *sums, by_level)

    def __add__(self, other: "ChanceSums") -> "ChanceSums":
        return ChanceSums(*(own + getattr(other, name) for name, own in vars(self).items()))


def chance_level(chance: Array) -> Array:
    """Numbers narrow bands of chance from 1 down, with four to each halving."""
    return np.minimum(np.rint(-4 * np.log2(chance)), LEVELS - 1).astype(int)


def read_weights(rows: CleanRows, column: str | None) -> Array:
    if column is None:
        return np.ones(rows.size)
    weight = as_floats(rows.columns[column])
    if (bad := ~(np.isfinite(weight) & (weight >= 0))).any():
        raise SASError(
            f"Column {column!r} of {rows.source} holds {weight[bad.argmax()]:g}, but weights must "
            "be finite and not negative on every row."
        )
    return weight


def read_label_prob(rows: CleanRows, column: str) -> Array:
    prob = as_floats(rows.columns[column])
    if (bad := ~((prob > 0) & (prob <= 1))).any():
        found, advice = prob[bad.argmax()], "not a weight or a percentage."
        if np.isnan(found):
            advice = (
                "which the rows that were not drawn had too: a wave has theirs in "
                "wave.unlabeled. If plan_study left it missing, the row lacked a covariate or a "
                "guess and could not have been chosen, so leave that row out."
            )
        raise SASError(
            f"Column {column!r} of {rows.source} holds {found:g}, but label_prob must be a "
            f"probability in (0, 1] on every row. It is the chance of being labeled, {advice}"
        )
    return prob
