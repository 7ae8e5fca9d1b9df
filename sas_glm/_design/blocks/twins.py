"""Finding the exact copies of labeled rows among other rows."""

from dataclasses import dataclass, replace

import numpy as np

from ..._base.arrays import Array
from ..._base.matrix import Matrix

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

    def within(self, used: Array) -> "Twins":
        """For rows with more columns, of which those marked are the ones compared."""
        mixture = np.zeros(len(used))
        mixture[used] = self.mixture
        return replace(self, mixture=mixture)

    def count(self, w: Matrix) -> Array:
        mixed = w.times(self.mixture)
        nearest = np.searchsorted(self.keys, mixed - _ROUNDING).clip(max=len(self.keys) - 1)
        found = nearest[np.abs(self.keys[nearest] - mixed) <= _ROUNDING]
        return np.bincount(found, minlength=len(self.keys))
