"""Noticing labeled patients who are among the unlabeled rows too."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._numerics.matrix import Array, Matrix
from .._sources.memory import Memory

NOTE = (
    "unlabeled_df seems to contain the labeled rows too, so they count twice. Remove them from "
    "it, or pass one frame whose outcome is missing on the unlabeled rows."
)

_ROUNDING = 1e-12


@dataclass(frozen=True)
class Twins:
    """Counts each labeled row's exact copies, by a random mixture of the design's columns."""

    mixture: Array
    keys: Array
    of_row: Array

    @staticmethod
    def of(labeled: Array) -> "Twins":
        spread = np.abs(labeled).max(axis=0)
        mixture = np.random.default_rng(0).uniform(1, 2, len(spread)) / len(spread)
        mixture /= np.where(spread > 0, spread, 1)
        keys = np.sort(mixed := labeled @ mixture)
        keys = keys[np.r_[True, np.diff(keys) > _ROUNDING]]
        return Twins(mixture, keys, np.searchsorted(keys, mixed, side="right") - 1)

    def count(self, w: Matrix) -> Array:
        mixed = w.times(self.mixture)
        nearest = np.searchsorted(self.keys, mixed - _ROUNDING).clip(max=len(self.keys) - 1)
        found = nearest[np.abs(self.keys[nearest] - mixed) <= _ROUNDING]
        return np.bincount(found, minlength=len(self.keys))

    def too_many(self, counts: Array, clustered: bool) -> bool:
        """Whether far fewer labeled rows lack a copy than chance explains.

        Chance copies are a mixture of Poissons, under which the number of rows with none
        is at least f₁²/2f₂, fₖ being the number with k. Visits in a cluster may be alike.
        """
        none, once, twice = (np.sum(counts[self.of_row] == k) for k in range(3))
        expected = once**2 / (2 * (twice + 3))
        return bool(expected >= 10 and none <= (0 if clustered else min(expected / 10, 4 * once)))


def share_keys(labeled: Memory, unlabeled: Memory, predictors: list[str]) -> bool:
    """Whether the index or an ID pairs every labeled row with one of the same values.

    This finds what `Twins` cannot, where so few predictors vary that every row has copies.
    """
    shared = [c for c in labeled.columns if c in unlabeled.columns and c not in predictors]
    for name in [None, *shared]:
        try:
            first = _keys(labeled, name)
            if first.dtype.kind == "f" and (first.to_numpy() % 1).any():
                continue
            if not first.is_unique or not (second := _keys(unlabeled, name)).is_unique:
                continue
            twins = second.get_indexer(first)
        except (TypeError, ValueError, NotImplementedError, AssertionError):
            continue
        if (twins >= 0).all() and all(
            list(map(str, labeled.raw([c]).columns[c]))
            == list(map(str, unlabeled.raw([c]).columns[c][twins]))
            for c in predictors
        ):
            return True
    return False


def _keys(source: Memory, name: str | None) -> "pd.Index[int]":
    return source.index if name is None else pd.Index(source.raw([name]).columns[name])
