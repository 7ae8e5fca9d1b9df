"""The direction û⁽ᵏ⁾ = argmin ½uᵀH⁽ᵏ⁾u − uᵀx + λ_u‖u‖₁, when λ_u > 0."""

from collections.abc import Iterator

import numpy as np

from .._base.arrays import Array
from .._base.rank import invert
from .._lasso.labeled_rows import Tuning
from .._lasso.quadratic import solve_quadratic

_TOLERANCE, _PATH_TOLERANCE = 1e-7, 1e-3
_RATIO = 0.8
_GRID = 0.5 * 0.7 ** np.arange(16)
"""The values of λ_u to try, for an x of unit length. Their spacing is a convention."""
_PATIENCE = 2
"""The search stops this many values past the best, to save time. A convention."""
_PROBES = 12
"""The coefficients on which λ_u is tuned. Each costs a lasso in every fold."""
_RIDGE_PER_COLUMN = 0.4
"""The most ridge, over columns/rows. Correlated columns overfit H by about this much."""
_LEAST_CURVATURE = 0.1
"""A column is shrunk as if it had at least this share of the intercept's curvature."""


def solve_directions(root: Array, x: Array, penalties: Array, adapt: bool) -> Array:
    """One direction for each row of `x` and its penalty, given R with RᵀR = H⁽ᵏ⁾.

    Each x is scaled to unit length, and its direction scaled back. A direction is NaN
    if the problem is unbounded, or if the penalty shrinks it to zero, which would claim
    a standard error of zero. With `adapt`, an unbounded one has its penalty raised.
    """
    directions, zero = 0 * x, np.zeros(x.shape[1])
    for i, unit, length in unit_rows(x):
        value = penalties[i]
        u, bounded = solve_direction(root, unit, value, zero, _TOLERANCE)
        while adapt and not bounded and value < 1:
            value /= _RATIO
            u, bounded = solve_direction(root, unit, value, zero, _TOLERANCE)
        directions[i] = u * length if bounded and u.any() else np.nan
    return directions


def completing_ridge(columns: int, rows: float) -> float:
    """The ridge κ that completes a sparse direction u to u + (H + κ·diag H)⁻¹(x − Hu).

    The lasso leaves every small entry of x uncorrected, and a patient or the intercept has
    hundreds. At columns/(columns + rows), the ridge's shrinkage cancels H's overfitting
    for uncorrelated columns. Correlated ones need less, and rows to spare allow it.
    """
    return min(columns / (columns + rows), _RIDGE_PER_COLUMN * columns / rows)


def ridge_inverse(root: Array, ridge: float) -> Array:
    """A column that the training rows barely have is shrunk as if it had some curvature."""
    hessian = root.T @ root
    slopes = np.arange(1, len(hessian))
    hessian[slopes, slopes] += ridge * np.maximum(
        hessian[slopes, slopes], _LEAST_CURVATURE * hessian[0, 0]
    )
    return invert(hessian)


def tune_direction(roots: list[Array], held_out: list[Array]) -> Tuning:
    """Cross-validate λ_u on a spread of single coefficients.

    The loss is the direction's own, ½uᵀHu − uᵀx, with H from the fold that u did not
    see. It is summarised by the median, as a rare column's loss is erratic.
    """
    columns = len(held_out[0])
    probes = np.unique(np.linspace(0, columns - 1, _PROBES).astype(int))
    directions = np.zeros((len(probes), len(roots), columns))
    loss = np.zeros((len(probes), len(roots)))
    curve: list[float] = []
    for value in _GRID:
        for i, k in np.argwhere(np.isfinite(loss)):
            x = np.eye(1, columns, probes[i])[0]
            u, bounded = solve_direction(roots[k], x, value, directions[i, k], _PATH_TOLERANCE)
            directions[i, k] = u
            loss[i, k] = u @ held_out[k] @ u / 2 - u @ x if bounded else np.inf
        middle = float(np.median(loss.mean(axis=1)))
        if np.isinf(middle) and curve:
            break
        curve.append(middle)
        if len(curve) - np.argmin(curve) > _PATIENCE:
            break
    return Tuning(float(_GRID[np.argmin(curve)]), _GRID[: len(curve)], np.array(curve))


def solve_direction(
    root: Array, x: Array, penalty: float, start: Array, tolerance: float
) -> tuple[Array, bool]:
    gradient = (root @ start) @ root - x
    return solve_quadratic(root, gradient, np.full(len(x), penalty), start, tolerance)


def unit_rows(x: Array) -> Iterator[tuple[int, Array, float]]:
    """Each row that is neither zero nor NaN: its position, its unit vector and its length."""
    lengths = np.linalg.norm(x, axis=1)
    return ((i, x[i] / lengths[i], lengths[i]) for i in np.flatnonzero(lengths > 0).tolist())
