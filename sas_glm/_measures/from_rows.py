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


def explained(family: Family, y: Array, mean: Array, weight: Array) -> Array:
    """R² on the deviance scale. `weight` is (rows,) or (draws, rows)."""
    overall = (weight @ y / weight.sum(axis=-1))[..., None]
    null = (weight * family.deviance(y, overall)).sum(axis=-1)
    return 1 - weight @ family.deviance(y, mean) / null


def calibration_slope(family: Family, y: Array, mean: Array, weight: Array) -> Array:
    """The slope of a GLM of y on the predictions' link, for each row of `weight`.

    It is NaN where that GLM has no finite solution.
    """
    eta = family.link(np.clip(mean, 1e-8, 1 - 1e-8))
    design = np.column_stack([np.ones_like(eta), eta - eta.mean()])
    coef = np.zeros((len(weight), 2))
    for _ in range(30):
        linear = coef @ design.T
        gradient = (weight * (y - family.mean(linear))) @ design
        hessian = np.einsum(
            "di,ij,ik->djk", weight * family.slope(linear), design, design, optimize=True
        )
        step = (np.linalg.pinv(hessian) @ gradient[..., None])[..., 0]
        coef += step
        settled = np.abs(step).max(axis=1) < 1e-8
        if settled.all():
            break
    return np.where(settled & (np.linalg.matrix_rank(hessian) == 2), coef[:, 1], np.nan)
