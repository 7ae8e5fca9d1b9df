"""GLMs with one or two coefficients, by Newton's method."""

import numpy as np

from .._base.arrays import Array
from .._families.family import Family

_MOST_STEPS, _TOLERANCE = 100, 1e-9


def newton_step(family: Family, hessian: Array, score: Array, spread: Array) -> tuple[Array, Array]:
    """The step, and how far it would move a typical row's linear predictor.

    `spread` is the mean of xxᵀ. Unless g is linear, the step is cut so that it moves such a row
    by no more than one. There may be a leading axis of several problems.
    """
    step = (np.linalg.pinv(hessian) @ score[..., None])[..., 0]
    length = np.sqrt(np.abs(np.einsum("...i,ij,...j", step, spread, step)))
    return step if family.linear else step / np.maximum(length, 1)[..., None], length


def fit_small_glm(family: Family, y: Array, design: Array, weight: Array, offset: Array) -> Array:
    """A GLM's coefficients for each row of `weight`, or NaN where it has no finite solution.

    The design's first column is the intercept.
    """
    share = weight[0] / weight[0].sum()
    coef, spread = np.zeros((len(weight), design.shape[1])), (design.T * share) @ design
    coef[:, 0] = family.null_intercept(float(share @ y)) - share @ offset
    for _ in range(_MOST_STEPS):
        linear = coef @ design.T + offset
        curvature = weight * family.slope(linear)
        hessian = np.einsum("di,ij,ik->djk", curvature, design, design, optimize=len(weight) > 1)
        score = (weight * (y - family.mean(linear))) @ design
        step, length = newton_step(family, hessian, score, spread)
        coef += step
        if (settled := length < _TOLERANCE * (1 + np.abs(linear).max())).all():
            break
    solved = settled & (np.linalg.matrix_rank(hessian) == design.shape[1])
    return np.where(solved[:, None], coef, np.nan)
