"""Choices that look random, but depend only on a row's number, however rows are chunked."""

import numpy as np

from .arrays import Array

_SAMPLING_SEED = 2**40
"""Far from any seed of the folds, so that a sample is spread over all of them."""


def scramble(keys: Array, seed: int) -> Array:
    """A hash of each unsigned 64-bit key, by the SplitMix64 mixer."""
    mixed = (keys + np.uint64(seed)) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        mixed = (mixed ^ (mixed >> np.uint64(shift))) * np.uint64(factor)
    return mixed >> np.uint64(32)


def one_in(step: int, positions: Array) -> Array:
    """A mask of one row from each run of `step` rows.

    Taking the first of each would meet the same visit every time, if visits come in runs too.
    """
    run, place = np.divmod(positions.astype(np.uint64), np.uint64(step))
    return place == scramble(run, _SAMPLING_SEED) % np.uint64(step)
