"""Noticing imputations that are far beyond every label.

A count model on a raw count is exponential in it, so one row can outweigh all the rest.
"""

from dataclasses import dataclass

import numpy as np

from ..._base.arrays import Array, Sums
from ..._base.errors import SASError
from ..._base.rows import Block, Sample

_FAR_BEYOND = 5
"""An imputation this many times the largest label is an extrapolation."""
_REMEDY = (
    "The imputation is extrapolating from extreme values of a predictor. Correct any outliers, "
    "and enter a skewed count s as np.log1p(s)."
)


@dataclass(frozen=True)
class Runaway:
    """The `limit` on an imputation, the `size` of the sample, and the SE of the labels' mean."""

    limit: float
    size: float
    error: float

    @staticmethod
    def of(sample: Sample) -> "Runaway":
        y = sample.labeled.y
        # Nothing is imputed where every row has the outcome, and labels of zero give no scale.
        limit = np.inf if sample.outcome_known or not y.any() else _FAR_BEYOND * np.abs(y).max()
        return Runaway(limit, sample.size, y.std() / np.sqrt(len(y)))

    def sums(self, means: Array, block: Block) -> Sums:
        """From each model's imputations; (models, rows)."""
        excess = np.maximum(np.abs(means) - self.limit, 0)
        if not (total := excess @ block.weight).max() < self.limit * self.size:
            raise SASError(f"The imputed outcome is absurdly large on some rows. {_REMEDY}")
        return {"excess": total, "runaway": excess.any(axis=0).sum()}

    def rows(self, sums: Sums) -> int:
        """How many are beyond the limit, if they move the mean by over a standard error."""
        return int(sums["runaway"]) if sums["excess"].max() / self.size > self.error else 0


def on_runaway(rows: int) -> list[str]:
    found = f"The imputed outcome is far beyond every label on {rows:,} rows"
    return [f"{found}, so the results are not reliable. {_REMEDY}"] if rows else []
