"""Choosing which charts to review next."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._base.arguments import generator, whole_number
from .._base.arrays import Array
from .._base.errors import SASError
from .._reports.text_table import TextTable
from .._sources.memory import Memory, library
from .cohort import Cohort

COLUMN = "label_prob"
_UNIFORM_SHARE = 0.2
"""This much of a wave ignores what rows seem to be worth, as that is only an estimate."""


@dataclass(frozen=True, repr=False)
class Wave:
    """One wave of chart review, from ``draw_labels`` or ``select_labels``.

    The three frames keep your index and columns, and gain ``label_prob``: each row's
    chance of being labeled in this wave or an earlier one.

    Attributes:
        labeled: The rows that were labeled already.
        selected: The charts to review now.
        unlabeled: The rest.
        expected: By coefficient, the standard error to expect once the charts are
            reviewed, ``se``, beside ``se_random`` for as many chosen at random.
            It is empty after ``draw_labels``, which knows of no model.
    """

    labeled: Any
    selected: Any
    unlabeled: Any
    expected: pd.DataFrame
    _patients: int | None = None
    _strata: pd.DataFrame | None = None

    def __repr__(self) -> str:
        what = f"{len(self.selected):,} charts"
        if self._patients is not None:
            what = f"{self._patients:,} patients ({len(self.selected):,} rows)"
        text = (
            f"{what} to review, beside {len(self.labeled):,} labeled and "
            f"{len(self.unlabeled):,} unlabeled rows."
        )
        for title, table in [
            ("Strata", self._strata),
            ("Standard errors to expect", self.expected),
        ]:
            if table is not None and len(table):
                text += f" {title}:\n{table.to_string(float_format='{:.4g}'.format, max_rows=60)}"
        return text


@dataclass(frozen=True)
class Draw:
    """For each unit, whether it was drawn, and its chances so far under two ways of drawing."""

    selected: Array
    chance: Array
    chance_at_random: Array


def draw_wave(
    cohort: Cohort, aims: Array, before: Array, free: Array, count: Any, random_state: Any
) -> Draw:
    """Draw `count` of the `free` units, favouring those that say most of the contrasts `aims`."""
    count = whole_number("n_labels", count, 1, int(free.sum()))
    chance = wave_chances(cohort.worth(aims), before, free, count)
    selected = np.zeros(len(free), dtype=bool)
    selected[free] = draw_exactly(chance[free], count, generator(random_state))
    evenly = count / free.sum()
    return Draw(
        selected, np.minimum(before + (1 - before) * chance, 1), before + (1 - before) * evenly
    )


def aimed_at(shown: Array, estimable: Array, named: bool) -> Array:
    """Which of the coefficients `shown` to aim at: the intercept only if named, or alone."""
    aimed = estimable & ((shown > 0) | named | (len(shown) == 1))
    if not aimed.any():
        raise SASError("None of the chosen coefficients is estimable.")
    return aimed


def expected_table(names: list[str], variances: Array) -> pd.DataFrame:
    se, se_random = np.sqrt(variances)
    return TextTable({"se": se, "se_random": se_random}, index=pd.Index(names, name="term"))


def with_chances(source: Memory, places: Array, chances: Array) -> Any:
    """The rows of the user's frame at these places, in its own library, with their chances."""
    if library(source.frame) == "polars":
        return source.frame[places].with_columns(**{COLUMN: chances})
    return source.frame.iloc[places].copy().assign(**{COLUMN: chances})


def check_is_first(cohort: Memory) -> None:
    if COLUMN in cohort.columns:
        raise SASError(
            f"{cohort.name} has a column {COLUMN!r} already. For a further wave, fit the "
            "labels that you have and call select_labels on the result. Or else rename it."
        )


def first_wave(cohort: Memory, selected: Array, chance: Array) -> tuple[Any, Any, Any]:
    """The labeled rows, of which there are none yet, the selected ones and the rest."""

    def part(rows: Array) -> Any:
        return with_chances(cohort, np.flatnonzero(rows), chance[rows])

    return part(np.zeros_like(selected)), part(selected), part(~selected)


def units_of_rows(clusters: Array | None, complete: Array) -> Array:
    """Each row's unit, numbered as the complete rows first have them, or −1 for none.

    An incomplete visit goes with its patient, if the patient has any complete one.
    """
    keys = np.arange(len(complete)) if clusters is None else clusters
    return pd.Index(pd.unique(keys[complete])).get_indexer(pd.Index(keys))


def wave_chances(worth: Array, before: Array, free: Array, count: int) -> Array:
    """Each row's chance in this wave, if it is still unlabeled. The `free` rows' sum to `count`.

    The variance is least when the chance over all waves is in proportion to `worth`, so the
    wave tops up the chances that rows have had `before`.
    """
    worth = worth / (worth.max() or 1) + 1e-9

    def top_up(factor: float) -> Array:
        return np.clip((factor * worth - before) / np.maximum(1 - before, 1e-9), 0, 1)

    low, high = 1e-12, 1e12
    for _ in range(80):
        middle = np.sqrt(low * high)
        low, high = (middle, high) if top_up(middle)[free].sum() < count else (low, middle)
    return (1 - _UNIFORM_SHARE) * top_up(high) + _UNIFORM_SHARE * count / free.sum()


def draw_exactly(chances: Array, count: int, rng: np.random.Generator) -> Array:
    """A mask of `count` rows, each with its chance: systematic sampling in a random order."""
    order = rng.permutation(len(chances))
    ends = np.cumsum(chances[order])
    places = np.searchsorted(ends * (count / ends[-1]), rng.random() + np.arange(count))
    chosen = np.zeros(len(chances), dtype=bool)
    chosen[order[places.clip(max=len(chances) - 1)]] = True
    return chosen
