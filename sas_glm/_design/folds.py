"""Assigning rows to folds, and checking the columns that describe the labeling."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from .._errors import SASError
from .._numerics.families import Family
from .._numerics.rows import Array
from .._options import MOST_FOLDS
from .._sources.columns import Level, count_levels, sort_levels
from .._sources.reader import CleanRows


@dataclass(frozen=True)
class Folds:
    """A rule for folds: the `levels` of a `column`, or else random from `seed`."""

    count: int
    seed: int
    column: str | None = None
    levels: tuple[Level, ...] = ()

    def of_labeled(self, table: CleanRows, y: Array, family: Family) -> Array:
        if self.column is None:
            return stratified_folds(y, family, self.count, np.random.default_rng(self.seed))
        return self._given(table, self.column)

    def of_unlabeled(self, table: CleanRows, start: int) -> Array:
        """Folds for the complete rows from position `start`, however rows are chunked.

        Each run of K rows goes to the K folds, in a rotation that is a hash of the
        run's number. The folds are then equal in size, and follow no pattern in the data.
        """
        if self.column is not None:
            return self._given(table, self.column)
        position = np.arange(start, start + table.size, dtype=np.uint64)
        count = np.uint64(self.count)
        mixed = (position // count + np.uint64(self.seed)) * np.uint64(0x9E3779B97F4A7C15)
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
            mixed = (mixed ^ (mixed >> np.uint64(shift))) * np.uint64(factor)
        return ((position + (mixed >> np.uint64(32))) % count).astype(np.int16)

    def _given(self, table: CleanRows, column: str) -> Array:
        values = table.columns[column]
        if (values.codes < 0).any():
            raise SASError(
                f"The fold column {column!r} has missing values in {table.name}. Give every "
                "row a fold."
            )
        for level in count_levels(values).keys() - set(self.levels):
            raise SASError(
                f"Fold {level!r} of column {column!r} is in {table.name} but has no labeled rows."
            )
        position = {level: k for k, level in enumerate(self.levels)}
        return np.array([position.get(v, -1) for v in values.categories], np.int16)[values.codes]


def given_folds(table: CleanRows, column: str) -> Folds:
    levels = sort_levels(count_levels(table.columns[column]))
    if not 3 <= len(levels) <= MOST_FOLDS:
        raise SASError(
            f"The fold column {column!r} has {len(levels)} different values in {table.name}. "
            f"It needs from 3 to {MOST_FOLDS}."
        )
    return Folds(len(levels), 0, column, levels)


def stratified_folds(y: Array, family: Family, count: int, rng: np.random.Generator) -> Array:
    """Random folds of equal size, which share the events evenly if y has events."""
    order = rng.permutation(len(y))
    if family.name != "gaussian":
        order = order[np.argsort(y[order] > 0, kind="stable")]
    fold = np.empty(len(y), dtype=np.int16)
    fold[order] = np.arange(len(y)) % count
    return fold


def check_folds(
    y: Array, fold: Array, count: int, family: Family, keyword: str = "n_folds"
) -> None:
    """Check that every fit without two folds still has something to learn from."""
    remedy = "Label more rows" + (f", or lower {keyword}." if count > 3 else ".")
    if len(y) < 2 * count:
        raise SASError(f"labeled_df has {len(y)} usable rows, too few for {count} folds. {remedy}")
    if family.name != "gaussian":
        events = int((y > 0).sum())
        fewer = min(events, len(y) - events) if family.binary else events
        if fewer < count:
            what = "events" if fewer == events else "non-events"
            raise SASError(f"labeled_df has {fewer} {what}, too few for {count} folds. {remedy}")
    for pair in combinations(range(count), 2) if count > 2 else ():
        if np.ptp(y[~np.isin(fold, pair)]) == 0:
            raise SASError(
                "The outcome in labeled_df varies in only two folds, so a fit without them has "
                "nothing to learn from. Spread the events over the folds, or label more rows."
            )


def read_label_prob(table: CleanRows, column: str | None) -> Array | None:
    if column is None:
        return None
    prob = table.columns[column]
    bad = ~((prob > 0) & (prob <= 1))
    if bad.any():
        raise SASError(
            f"Column {column!r} of {table.name} holds {prob[bad.argmax()]:g}, but label_prob "
            "must be a probability in (0, 1] on every row. It is the chance of being labeled, "
            "not a weight or a percentage."
        )
    return prob
