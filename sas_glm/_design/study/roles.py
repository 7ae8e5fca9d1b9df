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
"""So many bands of chance reach down to one in a million."""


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


def by_chance(chance: Array, *values: Array) -> Array:
    """Their sums in narrow bands of chance, four to each halving; (values, `LEVELS`)."""
    level = np.minimum(np.rint(-4 * np.log2(chance)), LEVELS - 1).astype(int)
    return np.array([np.bincount(level, own, LEVELS) for own in values])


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
        elif found == 0:
            advice = (
                "and no chart stands for a row that could not be drawn. If you read only coded "
                "charts, you can assume that the uncoded are non-cases: give them that outcome, "
                'and a label_prob of 1. See "If you read only coded charts" in the manual.'
            )
        raise SASError(
            f"Column {column!r} of {rows.source} holds {found:g}, but label_prob must be a "
            f"probability in (0, 1] on every row. It is the chance of being labeled, {advice}"
        )
    return prob
