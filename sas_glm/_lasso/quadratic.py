"""A lasso with a quadratic loss, which is the step that every other lasso takes.

Coordinate descent finds the columns and their signs, and a linear solve finishes where that
is slow. The descent is glmnet's where glmstar is installed, and otherwise NumPy's.
"""

import numpy as np

from .._base.arrays import Array
from . import descent, glmnet

_SWEEPS = 26
_ROUNDS, _PLAIN_ROUNDS = 60, 2
_UNBOUNDED = 1e9
"""A step this many times a well-conditioned one is running off to infinity."""


def solver() -> str:
    """Whose coordinate descent runs here."""
    return "glmnet" if glmnet.is_usable() else "numpy"


def solve_quadratic(
    root: Array, gradient: Array, penalty: Array, start: Array, tolerance: float
) -> tuple[Array, bool]:
    """Minimise gradientᵀd + ½‖root·d‖² + Σ penaltyⱼ|bⱼ| over b = start + d.

    Returns b, and whether it meets the KKT conditions to within `tolerance`.
    It cannot when the problem is unbounded.
    """
    root = np.asfortranarray(root, dtype=float)
    curvature = np.einsum("ij,ij->j", root, root)
    negligible = (0.7 * tolerance) ** 2 / max(curvature.max(), 1e-300)
    descend = glmnet.descend if solver() == "glmnet" else descent.descend
    coef, slope = start, gradient
    for attempt in range(_ROUNDS):
        if attempt >= _PLAIN_ROUNDS:
            coef = _step_on_support(root, slope, penalty, coef)
            slope = gradient + (root @ (coef - start)) @ root
        coef = descend(root, curvature, slope, penalty, coef, negligible, _SWEEPS)
        slope = gradient + (root @ (coef - start)) @ root
        if kkt_violation(coef, slope, penalty) <= tolerance:
            return coef, True
        reach = np.abs(coef - start).max() * curvature.max()
        if reach > _UNBOUNDED * np.abs(gradient).max():
            break
    return coef, False


def kkt_violation(coef: Array, gradient: Array, penalty: Array) -> float:
    """How far `coef` is from optimal, given the loss's gradient there."""
    gap = np.abs(gradient + penalty * np.sign(coef)) - penalty * (coef == 0)
    return float(gap.max(initial=0.0))


def _step_on_support(root: Array, gradient: Array, penalty: Array, coef: Array) -> Array:
    """Move toward the exact minimum for the signs that the descent has found.

    Coordinate descent crawls on correlated columns, such as splines and
    interactions. With the signs fixed the problem is a linear system. Where its
    solution changes a sign, the step stops at zero and is taken again without that
    column, so the objective only falls.
    """
    support = np.flatnonzero((coef != 0) | (penalty == 0))
    gram = root[:, support].T @ root[:, support]
    gram[np.diag_indices_from(gram)] += 1e-12 * gram.diagonal().max(initial=1e-100)
    values, shrunk = coef[support], penalty[support] > 0
    slope = gradient[support] + penalty[support] * np.sign(values)
    inverse = np.linalg.inv(gram)
    step = -inverse @ slope
    for _ in support:
        crossing = np.flatnonzero(shrunk & (values * (values + step) < 0))
        if not len(crossing):
            values = values + step
            break
        fractions = -values[crossing] / step[crossing]
        first, fraction = crossing[fractions.argmin()], fractions.min()
        values, step = values + fraction * step, (1 - fraction) * step
        if inverse[first, first] <= 0:
            break
        column = inverse[:, first] / inverse[first, first]
        step -= column * step[first]
        inverse -= np.outer(column, inverse[first])
        inverse[first], inverse[:, first], step[first], values[first] = 0, 0, 0, 0
    moved = coef.copy()
    moved[support] = values
    change = moved - coef
    rise = gradient @ change + 0.5 * np.sum((root @ change) ** 2)
    return moved if rise + penalty @ (np.abs(moved) - np.abs(coef)) <= 0 else coef
