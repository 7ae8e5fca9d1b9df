"""The columns that describe the study's design: weights and chances of review."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base.arrays import Array
from .._base.errors import SASError
from .._sources.columns import as_floats
from .._sources.reader import CleanRows


@dataclass(frozen=True)
class Roles:
    """The names of the columns, and what is needed from all rows to read them.

    Attributes:
        labels_only: Whether the unlabeled rows are unused. Then each labeled row stands
            for 1/π rows, and that is part of its weight.
        label_share: n/N.
    """

    label_prob: str | None
    weights: str | None
    labels_only: bool
    label_share: float = 1.0
    mean_weight: float = 1.0

    def read(self, rows: CleanRows) -> dict[str, Any]:
        """The fields of `PerRow` that come from these columns."""
        weight = read_weights(rows, self.weights) / self.mean_weight
        prob = np.full(rows.size, self.label_share)
        if self.label_prob is not None:
            prob = read_label_prob(rows, self.label_prob)
        if self.labels_only:
            weight, prob = weight / prob, np.ones(rows.size)
        return {"weight": weight, "label_prob": prob, "cluster": rows.cluster}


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
                "which plan_study leaves missing on rows that lacked a covariate or a guess. Leave "
                "out the rows that could not have been chosen."
            )
        raise SASError(
            f"Column {column!r} of {rows.source} holds {found:g}, but label_prob must be a "
            f"probability in (0, 1] on every row. It is the chance of being labeled, {advice}"
        )
    return prob
