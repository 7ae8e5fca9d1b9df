"""The direction û⁽ᵏ⁾ = argmin ½uᵀH⁽ᵏ⁾u − uᵀx + λ_u‖u‖₁, when λ_u > 0."""

import numpy as np

from .glmnet import solve_quadratic
from .lasso import Tuning
from .rows import Array

ROWS_PER_COLUMN = 10
"""With this many rows for each column, "auto" takes the exact inverse."""

_TOLERANCE = 1e-8
_GRID = 0.5 * 0.7 ** np.arange(16)
_PROBES = 12
_RAISE = 1.4


def solve_directions(root: Array, x: Array, penalty: float, adapt: bool) -> Array:
    """One direction for each row of `x`, given R with RᵀR = H⁽ᵏ⁾.

    Each x is scaled to unit length, and its direction scaled back. A direction is
    NaN if the problem is unbounded, or if the penalty shrinks it to zero, which
    would claim a standard error of zero.

    With `adapt`, the penalty is held to a quarter of x's largest entry, so that a
    dense x keeps a direction, and then raised for as long as it is unbounded.
    """
    directions = 0 * x
    for i, length in enumerate(np.linalg.norm(x, axis=1)):
        if length == 0 or np.isnan(length):
            continue
        unit = x[i] / length
        value = min(penalty, np.abs(unit).max() / 4) if adapt else penalty
        u, bounded = _solve(root, unit, value, np.zeros_like(unit), _TOLERANCE)
        while adapt and not bounded:
            value *= _RAISE
            u, bounded = _solve(root, unit, value, np.zeros_like(unit), _TOLERANCE)
        directions[i] = u * length if bounded and u.any() else np.nan
    return directions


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
            u, bounded = _solve(roots[k], x, value, directions[i, k], 1e-4)
            directions[i, k] = u
            loss[i, k] = u @ held_out[k] @ u / 2 - u @ x if bounded else np.inf
        middle = float(np.median(loss.mean(axis=1)))
        if np.isinf(middle) and curve:
            break
        curve.append(middle)
        if len(curve) - np.argmin(curve) > 2:
            break
    return Tuning(float(_GRID[np.argmin(curve)]), _GRID[: len(curve)], np.array(curve))


def _solve(
    root: Array, x: Array, penalty: float, start: Array, tolerance: float
) -> tuple[Array, bool]:
    gradient = (root @ start) @ root - x
    return solve_quadratic(root, gradient, np.full(len(x), penalty), start, tolerance)
