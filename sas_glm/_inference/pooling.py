"""Pooling any estimate over repeated splits into folds."""

import numpy as np
from numpy.typing import ArrayLike

from .._base.arrays import Array


def pool(estimates: ArrayLike, variances: ArrayLike) -> tuple[Array, Array]:
    """The mean estimate, and the mean variance plus the variance between the splits.

    A split's variance has the shape of its estimate, or is the covariance matrix of a vector.
    """
    mean, within = np.asarray(estimates).mean(axis=0), np.asarray(variances).mean(axis=0)
    gaps = np.array(estimates) - mean
    scatter = gaps.T @ gaps if within.ndim > mean.ndim else np.sum(gaps**2, axis=0)
    return mean, within + scatter / len(gaps)
