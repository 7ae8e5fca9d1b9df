"""Sharing out a wave of labels among rows."""

import numpy as np

from .._base.arrays import Array

_UNIFORM_SHARE = 0.2
"""This much of a wave ignores what rows seem to be worth, as that is only an estimate."""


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
