"""A first wave of set numbers of charts, drawn at random within strata."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._base.arguments import whole_number
from .._base.arrays import Array
from .._base.errors import SASError, listing
from .._design.study.groups import ordered_groups
from .._sources.columns import read_levels
from .._sources.levels import Level, as_level, count_levels
from .._sources.memory import Memory

Key = tuple[Level, ...]


@dataclass(frozen=True)
class Strata:
    """The combinations of the `columns` that the cohort has. With no columns there is one.

    Attributes:
        of_unit: Each unit's stratum, as a position in `keys`.
        units: What a unit is called: "rows" or "patients".
    """

    columns: list[str]
    keys: list[Key]
    of_unit: Array
    units: str

    @property
    def sizes(self) -> Array:
        return np.bincount(self.of_unit)

    def name(self, key: Key) -> str:
        return " and ".join(f"{c} = {level!r}" for c, level in zip(self.columns, key, strict=True))

    def table(self, counts: Array) -> pd.DataFrame:
        columns = {self.units: self.sizes, "selected": counts, "label_prob": counts / self.sizes}
        return pd.DataFrame(columns, pd.MultiIndex.from_tuples(self.keys, names=self.columns))


def find_strata(cohort: Memory, columns: list[str], unit: Array, cluster: str | None) -> Strata:
    """`unit` numbers each row's patient from 0, or the row itself if there is no `cluster`."""
    first_rows = np.unique(unit, return_index=True)[1]
    keys: list[Key] = [()]
    of_unit = np.zeros(len(first_rows), dtype=int)
    for name in columns:
        levels, codes = _read_groups(cohort, name)
        if (varies := codes != codes[first_rows][unit]).any():
            raise SASError(
                f"{name!r} differs between the rows of {len(np.unique(unit[varies])):,} patients, "
                "but a patient is drawn whole, from one stratum. Give each patient one value, as "
                f"with df.groupby({cluster!r})[{name!r}].transform('max')."
            )
        found, of_unit = np.unique(of_unit * len(levels) + codes[first_rows], return_inverse=True)
        keys = [(*keys[i // len(levels)], levels[i % len(levels)]) for i in found.tolist()]
    return Strata(columns, keys, of_unit, "rows" if cluster is None else "patients")


def allocate(strata: Strata, n_labels: Any) -> Array:
    """How many to draw from each stratum. None can go without, as no chart would stand for it."""
    if isinstance(n_labels, Mapping | pd.Series):
        return _as_asked(strata, list(n_labels.items()))
    sizes, total = strata.sizes, whole_number("n_labels", n_labels, 1)
    if total > sizes.sum():
        raise SASError(f"n_labels is {total:,}, but cohort_df has {sizes.sum():,} {strata.units}.")
    if total < len(sizes):
        raise SASError(
            f"n_labels is {total:,}, but each of the {len(sizes):,} strata needs a chart. Draw "
            "more, or merge some strata."
        )
    # From the smallest up, so that what a stratum cannot take goes to the larger ones.
    counts = np.zeros_like(sizes)
    for done, stratum in enumerate(np.argsort(sizes, kind="stable")):
        counts[stratum] = min(sizes[stratum], total // (len(sizes) - done))
        total -= int(counts[stratum])
    return counts


def draw_within(strata: Strata, counts: Array, rng: np.random.Generator) -> Array:
    """A mask of the units that come first in their strata, once all are shuffled."""
    shuffled = rng.permutation(len(strata.of_unit))
    order = shuffled[np.argsort(strata.of_unit[shuffled], kind="stable")]
    stratum, starts = strata.of_unit[order], np.cumsum(strata.sizes) - strata.sizes
    chosen = np.zeros(len(order), dtype=bool)
    chosen[order] = np.arange(len(order)) - starts[stratum] < counts[stratum]
    return chosen


def _read_groups(cohort: Memory, name: str) -> tuple[tuple[Level, ...], Array]:
    """A column's groups, and each row's position among them."""
    try:
        values = read_levels(cohort.raw([name]).columns[name])
    except ValueError as error:
        raise SASError(f"{name!r} cannot make strata: {error}") from None
    if gaps := int(values.isna().sum()):
        raise SASError(
            f"{name!r} is missing on {gaps:,} rows of cohort_df, which are then in no stratum. "
            'Fill in a value such as "unknown", or leave those rows out of the study.'
        )
    order = tuple(values.categories) if values.ordered else None
    levels = ordered_groups(name, count_levels(values), order)
    return levels, pd.Index(levels, dtype=object).get_indexer(values.categories)[values.codes]


def _as_asked(strata: Strata, asked: list[tuple[Any, Any]]) -> Array:
    if not strata.columns:
        raise SASError("n_labels has a number for each stratum, so by must name their column.")
    places = {key: i for i, key in enumerate(strata.keys)}
    sizes, counts = strata.sizes, np.zeros(len(places), dtype=int)
    for given, count in asked:
        key = tuple(map(as_level, given if isinstance(given, tuple) else [given]))
        if key not in places:
            known = (repr(key if len(key) > 1 else key[0]) for key in places)
            raise SASError(
                f"n_labels has the stratum {given!r}, which cohort_df lacks. Its strata of "
                f"{' and '.join(strata.columns)} are {listing(known, 12)}."
            )
        place, name = places[key], strata.name(key)
        if counts[place]:
            raise SASError(f"n_labels has the stratum {name} twice.")
        counts[place] = whole_number(f"n_labels for the stratum {name}", count, 0)
        if counts[place] > sizes[place]:
            raise SASError(
                f"n_labels asks for {counts[place]:,} from the stratum {name}, which has only "
                f"{sizes[place]:,} {strata.units}."
            )
    if without := [strata.name(key) for key, place in places.items() if not counts[place]]:
        raise SASError(
            f"n_labels draws nothing from the stratum {listing(without)}, so no chart would stand "
            f"for its {strata.units}. Draw some from every stratum, or leave it out of cohort_df. "
            'For what that assumes, see "If you read only coded charts" in the manual.'
        )
    return counts
