"""Coordinate descent on NumPy arrays, which stands in for glmnet's where that is not installed.

It visits the columns in the order that glmnet does, and stops when glmnet would, so the two
agree to rounding. That matters where penalties nearly tie in cross-validation: a solver that
was merely as accurate could choose the other one.
"""

import numpy as np
from scipy.linalg import blas

from .._base.arrays import Array


def descend(
    root: Array,
    curvature: Array,
    gradient: Array,
    penalty: Array,
    start: Array,
    negligible: float,
    sweeps: int,
) -> Array:
    """Sweep over all the columns, then over those that moved until they settle, and so on.

    A sweep has settled if no column's squared step, times its curvature, reaches `negligible`.
    """
    # Much of a fit's time goes in the inner loop. So it works on Python's floats, and calls
    # BLAS directly, which costs less for each call than NumPy's operators do.
    dot, add_multiple = blas.ddot, blas.daxpy
    coef, rows = start.tolist(), len(root)
    facts = zip(root.T, curvature.tolist(), gradient.tolist(), penalty.tolist(), strict=True)
    movable = {j: fact for j, fact in enumerate(facts) if fact[1] > 0}
    active: dict[int, tuple[Array, float, float, float]] = {}
    change = np.zeros(rows)  # root @ (coef - start)
    over_all = True
    for _ in range(sweeps):
        settled = True
        for j, (column, curve, slope, threshold) in (movable if over_all else active).items():
            old = coef[j]
            pull = curve * old - slope - dot(column, change)
            if pull > threshold:
                new = (pull - threshold) / curve
            elif pull < -threshold:
                new = (pull + threshold) / curve
            else:
                new = 0.0
            if new != old:
                coef[j], step = new, new - old
                change = add_multiple(column, change, rows, step)
                if settled and curve * step * step >= negligible:
                    settled = False
                if over_all:
                    active[j] = movable[j]
        if settled and over_all:
            break
        over_all = settled
    return np.array(coef)
