"""Accuracy of predicted means, with a weight for each row."""

import numpy as np

from .._base.arrays import Array
from .._families.family import Family
from .small_glm import fit_small_glm


def concordance(y: Array, mean: Array, weight: Array) -> tuple[Array, Array]:
    """The weight of correctly ordered (event, non-event) pairs, and of all such pairs.

    Their ratio is the AUC; ties count half. `weight` is (rows,) or (draws, rows).
    """
    order = np.argsort(mean, kind="stable")
    starts = np.flatnonzero(np.r_[True, np.diff(mean[order]) > 0])
    events = np.add.reduceat((weight * y)[..., order], starts, axis=-1)
    others = np.add.reduceat((weight * (1 - y))[..., order], starts, axis=-1)
    below = np.cumsum(others, axis=-1) - others / 2
    return (events * below).sum(axis=-1), events.sum(axis=-1) * others.sum(axis=-1)


def explained(family: Family, y: Array, mean: Array, weight: Array, offset: Array) -> Array:
    """R² on the deviance scale, against an intercept with the offset.

    `weight` is (rows,) or (draws, rows).
    """
    null = (weight @ y / weight.sum(axis=-1))[..., None]
    if offset.any():
        intercept = fit_small_glm(family, y, np.ones((len(y), 1)), np.atleast_2d(weight), offset)
        null = family.mean(intercept.reshape(null.shape) + offset)
    return 1 - weight @ family.deviance(y, mean) / (weight * family.deviance(y, null)).sum(axis=-1)


def calibration_slope(family: Family, y: Array, mean: Array, weight: Array, offset: Array) -> Array:
    """The slope of a GLM of y on the predictions' own part, for each row of `weight`."""
    own = family.link(family.clip(mean, 1e-8)) - offset
    design = np.column_stack([np.ones_like(own), own - own.mean()])
    return fit_small_glm(family, y, design, weight, offset)[:, 1]
