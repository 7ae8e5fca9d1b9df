"""A lasso on rows held in memory, by proximal Newton steps, each a quadratic lasso."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from .._base.arrays import Array
from .._base.matrix import weighted_gram
from .._base.rows import Folds, Labeled
from .._families.family import Family
from .quadratic import kkt_violation, solve_quadratic

TOLERANCE = 1e-8
PATH_TOLERANCE = 1e-4
"""Largest KKT violations, in outcome SDs, for a reported fit and while tuning."""

_MAX_STEPS = 100
_PATH_RATIO, _PATH_LENGTH = 0.8, 36
"""The spacing and the number of the penalties to try. Both are conventions."""
_PATIENCE = 4
"""The search stops this many penalties past the best, to save time. A convention."""
_FAR_RARER = 10
"""Weights shrink the unit of `outcome_scale` only once they cut the outcome's variance this many
times, which leaves ordinary designs alone. The number is a convention."""


@dataclass(frozen=True)
class Tuning:
    """A penalty and, if it was tuned, the held-out loss at each one tried."""

    penalty: float
    grid: Array | None = None
    loss: Array | None = None


@dataclass(frozen=True)
class Lasso:
    """A fitted linear predictor, on the standardised scale.

    It is not `bounded` if the penalty is too small for the loss to have a minimum.
    """

    family: Family
    coef: Array
    converged: bool = True
    bounded: bool = True

    def __call__(self, rows: Labeled) -> Array:
        """The fitted mean of each row."""
        return self.family.mean(rows.w @ self.coef + rows.offset)


def outcome_scale(family: Family, rows: Labeled) -> float:
    """The unit of gradients and penalties: the outcome's SD on the labeled rows.

    Where cases were sought out, the weights can make them thousands of times rarer. Every
    gradient then shrinks with the weighted variance, and so must the unit.
    """
    if family.linear:
        return math.sqrt(rows.variance_beyond_offset) or 1.0
    variance, weighted = rows.variances
    return math.sqrt(variance) * min(1, _FAR_RARER * weighted / variance) if variance else 1.0


def null_coef(family: Family, rows: Labeled) -> Array:
    """The fit with only an intercept, or near it if there is an offset."""
    coef = np.zeros(rows.w.shape[1])
    coef[0] = family.null_intercept(float(rows.share @ rows.y)) - rows.share @ rows.offset
    return coef


def fit_lasso(
    family: Family,
    rows: Labeled,
    penalty: Array,
    start: Array,
    tolerance: float = TOLERANCE,
) -> Lasso:
    """Minimise the weighted mean loss + Σ penaltyⱼ|coefⱼ|, from `start`."""
    w, y, weight = rows.w, rows.y, rows.share
    tolerance *= outcome_scale(family, rows)

    def evaluate(coef: Array, eta: Array) -> tuple[float, Array, Array]:
        """The objective, with each row's g and g′."""
        cumulant, mean, slope = family.derivatives(eta)
        return float(weight @ (cumulant - y * eta) + penalty @ np.abs(coef)), mean, slope

    coef, eta = start, w @ start + rows.offset
    value, mean, slope = evaluate(coef, eta)
    for _ in range(_MAX_STEPS):
        gradient = (weight * (mean - y)) @ w
        violation = kkt_violation(coef, gradient, penalty)
        if violation <= tolerance:
            return Lasso(family, coef)
        (moving,) = ((coef != 0) | (np.abs(gradient) >= penalty)).nonzero()
        columns = w[:, moving]
        root = columns * np.sqrt(weight * (slope + 1e-12))[:, None]
        target, _ = solve_quadratic(
            root,
            gradient[moving],
            penalty[moving],
            coef[moving],
            max(1e-2 * violation, tolerance / 2),
        )
        step = np.zeros(len(coef))
        step[moving] = target - coef[moving]
        change = columns @ step[moving]
        for _ in range(60):
            trial, trial_eta = coef + step, eta + change
            trial_value, mean, slope = evaluate(trial, trial_eta)
            if no_worse(trial_value, value):
                break
            step, change = step / 2, change / 2
        coef, eta, value = trial, trial_eta, trial_value
        if np.abs(eta - rows.offset).max() > family.runaway + abs(start[0]):
            return Lasso(family, start, converged=False, bounded=False)
    return Lasso(family, coef, converged=False)


def fit_bounded_lasso(
    family: Family, rows: Labeled, penalty: Array, start: Array, tolerance: float = TOLERANCE
) -> Lasso:
    """As `fit_lasso`, with the penalty raised as far as is needed for a minimum to exist."""
    for _ in range(_PATH_LENGTH):
        fit = fit_lasso(family, rows, penalty, start, tolerance)
        if fit.bounded or not penalty.any():
            break
        penalty = penalty / _PATH_RATIO
    return fit


def no_worse(trial: float, value: float) -> bool:
    """Whether an objective has not risen by more than rounding explains."""
    return trial <= value + 1e-13 * abs(value)


def separates(family: Family, rows: Labeled, columns: Array) -> bool:
    """Whether these columns separate the outcome, so that unpenalised they have no minimum.

    The gradient then vanishes as the coefficients grow without limit, and so does
    the curvature along them, which is what gives it away.
    """
    if family.linear or not columns[1:].any():
        return False
    free = rows.w[:, columns]
    rows = replace(rows, w=free)
    null = null_coef(family, rows)
    fit = fit_lasso(family, rows, 0 * null, null)
    ridge = 1e-8 * len(free) * np.eye(free.shape[1])
    reference = family.slope(null[:1] + rows.share @ rows.offset)
    weight = family.slope(free @ fit.coef + rows.offset) / reference
    curvature = weighted_gram(free, weight) + ridge
    return bool(linalg.eigvalsh(curvature, free.T @ free + ridge)[0] < 1e-5)


def tune_lasso(
    family: Family,
    rows_for: Callable[[Folds], Labeled],
    factors: Array,
    variants: Callable[[Lasso, Labeled, Array], list[Lasso]],
    only: float | None = None,
    slack: float = 0.0,
) -> tuple[Tuning, int]:
    """Cross-validate the penalty over the rows' folds, by minimum deviance.

    The path runs down from the penalty that shrinks everything away, and ends once
    the held-out deviance has stopped improving.

    Args:
        rows_for: All the labeled rows, with the columns for a fit without those folds.
        factors: Each column's share of the penalty.
        variants: Turns a fit, its rows and its penalties into the fits to compare.
        only: A penalty to use in place of the path.
        slack: The largest penalty is taken whose deviance is within this share of the least.

    Returns:
        The tuning, and the position of the best variant.
    """
    rows = rows_for(())
    start = null_coef(family, rows)
    grid = _path(family, rows, factors, start) if only is None else np.array([only])
    folds = {k: rows_for((k,)) for k in np.unique(rows.fold).tolist()}
    splits = [(r.without((k,)), r[r.fold == k], r.share[r.fold == k]) for k, r in folds.items()]
    coefs = [start] * len(splits)
    losses: list[Array] = []
    for value in grid:
        penalty, deviance = value * factors, []
        for k, (train, test, share) in enumerate(splits):
            fit = fit_bounded_lasso(family, train, penalty, coefs[k], PATH_TOLERANCE)
            coefs[k] = fit.coef
            deviance.append(
                [
                    share @ family.deviance(test.y, variant(test))
                    for variant in variants(fit, train, penalty)
                ]
            )
        losses.append(np.sum(deviance, axis=0) / 2)
        if len(losses) - np.min(losses, axis=1).argmin() > _PATIENCE:
            break
    curve = np.min(losses, axis=1)
    best = np.argmax(curve <= (1 + slack) * curve.min()) if slack else curve.argmin()
    tuning = Tuning(float(grid[best]), grid[: len(curve)], curve)
    return tuning if only is None else Tuning(only), int(losses[best].argmin())


def _path(family: Family, rows: Labeled, factors: Array, start: Array) -> Array:
    is_shrunk = factors > 0
    null = fit_lasso(family, rows, np.where(is_shrunk, 1e30, 0), start)
    gradient = (rows.share * (null(rows) - rows.y)) @ rows.w
    pulls = np.abs(gradient[is_shrunk]) / factors[is_shrunk]
    largest = pulls.max(initial=1e-6 * outcome_scale(family, rows))
    return largest * _PATH_RATIO ** np.arange(_PATH_LENGTH)
