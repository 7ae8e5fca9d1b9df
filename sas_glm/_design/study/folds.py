"""Assigning rows to folds."""

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
import pandas as pd

from ..._base.arrays import Array
from ..._base.errors import SASError
from ..._base.scrambling import scramble
from ..._options import MOST_FOLDS
from ..._sources.levels import Level, count_levels, sort_levels
from ..._sources.reader import CleanRows, describe_gaps
from .outcome.reading import Outcome

_FEWEST_FOLDS = 3


@dataclass(frozen=True)
class FoldRule:
    """A rule for folds: the `levels` of a `column`, or else random from `seed`.

    `settled` holds the sorted clusters that have labeled rows, and their folds.
    """

    count: int
    seed: int = 0
    column: str | None = None
    levels: tuple[Level, ...] = ()
    settled: tuple[Array, Array] | None = None

    def split_labeled(
        self, rows: CleanRows, outcome: Outcome, seed: int
    ) -> tuple[Array, "FoldRule"]:
        """The labeled rows' folds, and the rule that goes with them for the other rows."""
        if self.column is None:
            rng = np.random.default_rng(seed)
            fold = stratified_folds(outcome, self.count, rng, rows.cluster)
        else:
            fold = self._given(rows, self.column)
        check_size(len(fold), self.count)
        if rows.cluster is None:
            return fold, replace(self, seed=seed)
        clusters, first = np.unique(rows.cluster, return_index=True)
        return fold, replace(self, seed=seed, settled=(clusters, fold[first]))

    def of_unlabeled(self, rows: CleanRows, start: int) -> Array:
        """Folds for the complete rows from position `start`, however rows are chunked."""
        if self.column is not None:
            return self._given(rows, self.column)
        return self.at_random(np.arange(start, start + rows.size), rows.cluster)

    def at_random(self, position: Array, cluster: Array | None) -> Array:
        """Folds for the unlabeled rows that have these places among the complete ones.

        Each run of K rows goes to the K folds, in a rotation that is a hash of the
        run's number. The folds are then equal in size, and follow no pattern in the data.
        A cluster goes where its labeled rows did, or else by a hash of its own.
        """
        count = np.uint64(self.count)
        if cluster is None or self.settled is None:
            position = position.astype(np.uint64)
            return ((position + scramble(position // count, self.seed)) % count).astype(np.int16)
        clusters, folds = self.settled
        place = np.searchsorted(clusters, cluster).clip(max=len(clusters) - 1)
        hashed = (scramble(cluster, self.seed) % count).astype(np.int16)
        return np.where(clusters[place] == cluster, folds[place], hashed)

    def _given(self, rows: CleanRows, column: str) -> Array:
        values = rows.columns[column]
        if (values.codes < 0).any():
            raise SASError(
                f"The fold column {column!r} has missing values in {rows.source}. Give every "
                "row a fold."
            )
        for level in count_levels(values).keys() - set(self.levels):
            raise SASError(
                f"Fold {level!r} of column {column!r} is in {rows.source} but has no labeled rows."
            )
        position = {level: k for k, level in enumerate(self.levels)}
        return np.array([position.get(v, -1) for v in values.categories], np.int16)[values.codes]


def given_folds(rows: CleanRows, column: str) -> FoldRule:
    levels = sort_levels(count_levels(rows.columns[column]))
    if not _FEWEST_FOLDS <= len(levels) <= MOST_FOLDS:
        raise SASError(
            f"The fold column {column!r} has {len(levels)} different values in {rows.source}. "
            f"It needs from {_FEWEST_FOLDS} to {MOST_FOLDS}."
        )
    return FoldRule(len(levels), column=column, levels=levels)


def stratified_folds(
    outcome: Outcome, count: int, rng: np.random.Generator, cluster: Array | None = None
) -> Array:
    """Random folds of equal size, which share the events evenly if the outcome has any.

    Clusters are dealt out whole, in the order of their events and then of their sizes. Classes are
    left to chance: a rare one that was dealt evenly would be imputed better on its own labels than
    on other rows, and over many classes that bias adds up.
    """
    group = np.arange(len(outcome.y)) if cluster is None else pd.factorize(cluster)[0]
    sizes = np.bincount(group)
    events: Array = 0 * sizes if outcome.events is None else np.bincount(group, outcome.events)
    if cluster is not None and len(sizes) < 2 * count:
        remedy = f", or use {len(sizes) // 2} folds" if len(sizes) // 2 >= _FEWEST_FOLDS else ""
        raise SASError(
            f"labeled_df has {len(sizes)} clusters, too few for {count} folds. Label more "
            f"clusters{remedy}. If they are a few sites, enter them as a factor instead."
        )
    order = rng.permutation(len(sizes))
    order = order[np.lexsort((sizes[order], events[order]))]
    fold = np.empty(len(sizes), dtype=np.int16)
    fold[order] = np.arange(len(sizes)) % count
    return fold[group]


def check_size(labels: int, count: int, keyword: str = "n_folds") -> None:
    if labels < 2 * count:
        remedy = f", or pass {keyword}={labels // 2}" if labels // 2 >= _FEWEST_FOLDS else ""
        raise SASError(
            f"labeled_df has {labels} usable rows, too few for {count} folds. Label more "
            f"rows{remedy}."
        )


def check_events(
    outcome: Outcome, rows: CleanRows, fold: Array, count: int, keyword: str | None
) -> None:
    """Check that a regression still has something to learn from without any two folds.

    `keyword` is the one that sets the number of folds, or None if a column gave them.
    """
    (fewer, what), y = outcome.scarcest(), outcome.y
    if outcome.time is not None:  # A hazard can be fitted even if no row is censored.
        if fewer >= count:
            return
        raise SASError(
            f"labeled_df has {fewer} events, too few for {count} folds. Check the event's coding, "
            f"or label more rows. {outcome.unmatched}".strip()
        )
    if outcome.follow_up is not None and not outcome.follow_up.had_event.any():
        problem = f"has no event by horizon={outcome.follow_up.horizon:g}"
        remedy = "Check the time's units and the event's coding, or choose a later horizon."
    elif not np.ptp(y):
        problem = f"has an outcome with one value only, {y[0]:g}"
        remedy = "Check its coding, or label more rows."
    elif fewer < count:
        problem = f"has {fewer} {what}, too few for {count} folds"
        lower = f", or pass {keyword}={fewer}" if keyword and fewer >= _FEWEST_FOLDS else ""
        remedy = f"Label more rows{lower}."
    elif count > 2 and not all(np.ptp(y[~np.isin(fold, p)]) for p in combinations(range(count), 2)):
        problem = "has an outcome that varies in only two folds"
        remedy = "Label more rows." if keyword else "Spread the events over the folds."
    else:
        return
    dropped = f" Rows with missing values were dropped ({describe_gaps(rows.gaps)})."
    raise SASError(
        f"labeled_df {problem}, so no regression can be fitted.{dropped if rows.gaps else ''} "
        f"{remedy} For a prevalence or a mean, overall or by group, use sas.mean, which needs no "
        f"particular number of events. {outcome.unmatched}".strip()
    )
