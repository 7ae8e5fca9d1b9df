"""Accuracy of predicted means, with a weight for each row."""

import numpy as np

from .._base.arrays import Array
from .._families.family import Family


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


def fit_small_glm(family: Family, y: Array, design: Array, weight: Array, offset: Array) -> Array:
    """A GLM's coefficients for each row of `weight`, or NaN where it has no finite solution.

    The design's first column is the intercept.
    """
    coef = np.zeros((len(weight), design.shape[1]))
    coef[:, 0] = family.null_intercept(float(y.mean())) - offset.mean()
    for _ in range(50):
        linear = coef @ design.T + offset
        gradient = (weight * (y - family.mean(linear))) @ design
        curvature = weight * family.slope(linear)
        hessian = np.einsum("di,ij,ik->djk", curvature, design, design, optimize=True)
        step = (np.linalg.pinv(hessian) @ gradient[..., None])[..., 0]
        length = np.sqrt(np.mean((step @ design.T) ** 2, axis=1))
        coef += step if family.linear else step / np.maximum(length, 1)[:, None]
        settled = length < 1e-8 * (1 + np.abs(linear).max())
        if settled.all():
            break
    solved = settled & (np.linalg.matrix_rank(hessian) == design.shape[1])
    return np.where(solved[:, None], coef, np.nan)
