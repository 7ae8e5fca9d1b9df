"""The variance of any function of weighted rows, from replicates in which the weights are shaken.

Each chart, or cluster, has two random signs. One stands for its having been reviewed, and the
other for its being in the cohort at all. This is Fay's method.
"""

import numpy as np

from .._base.arrays import Array

STRENGTH = 0.5
"""How far a sign moves a weight. All weights stay positive, and a function stays nearly linear."""


def draw_signs(seed: int, replicate: int, units: int) -> Array:
    """(2, units). They depend on the replicate's number, and not on which process draws them."""
    return np.random.default_rng([seed, replicate]).choice([-1.0, 1.0], (2, units))


def covariance_of(replicates: Array) -> Array:
    """From (replicates, estimates)."""
    return np.atleast_2d(np.cov(replicates, rowvar=False)) / STRENGTH**2


def concentration(replicates: Array, seed: int, numbers: Array, units: int) -> Array:
    """For each estimate, one over the effective number of signs that carry its variance.

    A sign's share of the variance is its squared correlation with the replicates, which have these
    `numbers`. Chance gives every sign some correlation, so that part is taken off, with one
    standard error of it to spare.
    """
    count, spread = len(replicates), replicates.std(axis=0)
    standard = (replicates - replicates.mean(axis=0)) / np.where(spread > 0, spread, np.inf)
    correlations = np.zeros((2 * units, replicates.shape[1]))
    for number, values in zip(numbers, standard, strict=True):
        correlations += np.outer(draw_signs(seed, number, units), values) / count
    by_chance = 6 / count + (6 * units + np.sqrt(192 * units)) / count**2
    return np.clip(np.sum(correlations**4, axis=0) - by_chance, 1 / (2 * units), 1)
