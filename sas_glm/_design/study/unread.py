"""Charts that were drawn for review and could not be read.

A row's chance of being labeled is its chance π of being drawn, times its chance r of being read
if it is drawn. r is fitted to the drawn charts, and must not depend on the outcome given W.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ..._base.arrays import Array
from ..._base.rows import Labeled
from ..._families.logit import Logit
from ..._inference.sampling import how_unequal
from ..._lasso.labeled_rows import fit_lasso, null_coef
from ..._sources.columns import ColumnType, as_floats, read_column
from ..._sources.memory import Memory
from ..._sources.reader import CleanRows
from ..columns.encoding import Encoding
from ..columns.linear_predictor import LinearPredictor, standardize
from .outcome.reading import KnownOutcome, outcome_columns

_LEAST_READ = 0.2
"""r is kept above this, so that the model alone cannot give a chart over five times its weight."""
_PENALTY_ON_CHANCE = 0.1
"""log π stands for the review's strata, which often lose charts unequally, so it is spared."""
_COHORT_ERRORS = 3.0
"""A table is the whole cohort if its labels stand for its rows, to this many standard errors."""


@dataclass(frozen=True)
class Reading:
    """The model of r: logistic in what every row has and in log π, and kept above `least`."""

    predictor: LinearPredictor
    on_log_chance: float
    least: float
    outcome: KnownOutcome | None
    on_outcome: Array

    def __call__(self, rows: CleanRows, drawn: Array) -> Array:
        (linear,) = self.predictor(rows)
        linear = linear + outcome_columns(self.outcome, rows) @ self.on_outcome
        return np.maximum(special.expit(linear + self.on_log_chance * np.log(drawn)), self.least)


def fit_reading(
    encoding: Encoding,
    outcome: KnownOutcome | None,
    read: CleanRows,
    unread: CleanRows,
    drawn: Array,
    weight: Array,
) -> Reading:
    """A lasso of being read. `drawn` and `weight` are π and w, with the `read` rows first.

    The penalty is a rule and is not tuned, as there may be only a handful of unread charts.
    """
    w = np.vstack([encoding.matrix(rows).dense for rows in (read, unread)])
    known = np.vstack([outcome_columns(outcome, rows) for rows in (read, unread)])
    columns, restore = standardize(np.column_stack([w, known, np.log(drawn)]), weight)
    # Standardised, even a rounding error in the chances would be a column like any other.
    damping = np.r_[np.ones(columns.shape[1] - 1), how_unequal(drawn)]
    columns *= damping
    was_read, ones = 1.0 * (np.arange(len(w)) < read.size), np.ones(len(w))
    rows = Labeled(
        w=columns, y=was_read, fold=ones, weight=weight, offset=0 * ones, label_prob=ones
    )
    independent = len(w)
    if read.cluster is not None and unread.cluster is not None:
        independent = len(np.union1d(read.cluster, unread.cluster))
    share = float(rows.share @ was_read)
    # About the largest gradient that chance gives one of this many columns.
    penalty = np.sqrt(share * (1 - share) * np.log(w.shape[1] + 1) / independent)
    penalties = penalty * np.r_[0, np.ones(columns.shape[1] - 2), _PENALTY_ON_CHANCE]
    coef = restore(damping * fit_lasso(Logit(), rows, penalties, null_coef(Logit(), rows)).coef)
    predictor = LinearPredictor.of(encoding, coef[None, : w.shape[1]])
    return Reading(
        predictor, float(coef[-1]), min(_LEAST_READ, share / 2), outcome, coef[w.shape[1] : -1]
    )


def find_unread(frame: Memory, known: Array, label_prob: str, labels_only: bool) -> Array:
    """The places of the rows that have a chance of review, and are not among the `known`."""
    values = frame.raw([label_prob]).columns[label_prob]
    chance = as_floats(read_column(values, ColumnType("number"), label_prob, frame.name))
    unread = np.setdiff1d(np.flatnonzero(chance > 0), known)
    return unread if not labels_only or _seem_unread(chance[known], chance[unread]) else unread[:0]


def _seem_unread(read: Array, blank: Array) -> bool:
    """A guess that only a labels-only fit needs, as it has no second table. Its summary tells."""
    read = read[read > 0]
    stand_for, error = np.sum(1 / read), np.sqrt(np.sum((1 - read) / read**2))
    is_whole_cohort = abs(stand_for - len(read) - len(blank)) <= _COHORT_ERRORS * error
    if is_whole_cohort or len(blank) > len(read):
        return False
    # Chances that were corrected by hand count the cohort from the read charts alone.
    return not is_count(stand_for, blank) or is_count(stand_for + np.sum(1 / blank), blank)


def is_count(total: float, chance: Array) -> bool:
    """Whether a total made from these chances is whole, which 0.15 or 1/3 would be by accident."""

    def is_whole(values: Array | float) -> Array:
        return np.abs(values - np.round(values)) < 1e-3  # A spreadsheet rounds them.

    return bool(is_whole(total) and not np.all(is_whole(1000 * chance) | is_whole(1 / chance)))
