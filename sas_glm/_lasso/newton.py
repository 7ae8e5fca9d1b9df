"""The steps of one lasso on all rows: where to go next, and what it needs to know there."""

from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np
from scipy import linalg

from .._base.arrays import Array
from .._base.rows import Folds
from .labeled_rows import no_worse
from .quadratic import kkt_violation, solve_quadratic

_SLOW = 0.3
"""A step longer than this share of the one before asks for a fresh Hessian."""
_FASTEST = 0.1
"""The first steps shrink faster than later ones, so no faster rate is counted on."""


@dataclass(frozen=True)
class Point:
    """A coefficient vector, with sums by fold.

    They are Σ G(η), shape (K,); Σ X g(η), (K, p + 1); and Σ g′(η) X² for the sparse
    columns, (K, p + 1).
    """

    coef: Array
    cumulant: Array
    moment: Array
    diagonal: Array


@dataclass(frozen=True)
class Problem:
    """A lasso without some folds.

    Attributes:
        target: Each fold's Σ X·response.
        tolerance: It is solved when a step is this short, in the Hessian's norm and in
            units of the outcome's noise. A standard error is about 1/√n there.
        foresee: Whether it is enough that the steps still to come, shrinking as the last
            did, add up to `tolerance`. That saves about one pass.
        passes: If the rows are very many, the passes in which to try to finish. A fit that
            is on course to need more asks for a fresh Hessian.
    """

    left_out: Folds
    target: Array
    penalty: Array
    tolerance: float
    foresee: bool = False
    passes: int = 0


@dataclass(frozen=True)
class Solution:
    """A solved problem. `near` is the last point evaluated, one small step away."""

    coef: Array
    near: Point
    converged: bool


def fold_mean(share: Array, by_fold: Array) -> Array:
    """The mean over the rows that a fit uses. Sums with one "fold" are over all rows."""
    weights = share[: len(by_fold)].astype(by_fold.dtype, copy=False)
    if by_fold.ndim < 3:  # tensordot's own overhead would be a tenth of a narrow fit.
        return weights @ by_fold
    return np.tensordot(weights, by_fold, 1)


class Next(Enum):
    """What a fit needs from the next pass over the rows."""

    NOTHING = auto()
    GRADIENT = auto()
    HESSIAN = auto()  # And the gradient with it.


class Fit:
    """One problem on its way to a solution.

    Attributes:
        share: Each fold's weight in the mean loss.
        point, trial: Where it stands, and the coefficients that it would move to.
        root, diagonal: The root of the Hessian in use, and that Hessian's sparse diagonal.
        length, last_length: Of the step to the trial, and of the one that led to the point.
        fresh: Whether the Hessian in use was computed at the point.
        overshot: Whether the last trial made the objective worse.
    """

    def __init__(self, problem: Problem, share: Array, point: Point, root: Array) -> None:
        self.problem, self.share, self.target = problem, share, share @ problem.target
        self.root, self.diagonal = root, fold_mean(share, point.diagonal)
        self.point, self.trial = point, point.coef
        self.length = self.last_length = np.inf
        self.needs, self.fresh, self.overshot, self.passes = Next.GRADIENT, True, False, 0

    def change_penalty(self, penalty: Array) -> None:
        """Go on from the same point, toward another solution."""
        self.problem = replace(self.problem, penalty=penalty)
        self.needs, self.overshot = Next.GRADIENT, False

    def propose(self, unit: float) -> None:
        """Set the next `trial`, and what it `needs`."""
        if self.overshot:
            self.trial = self.point.coef + (self.trial - self.point.coef) / 3
            self.length, self.needs = self.length / 3, Next.HESSIAN
            return
        tolerance = self.problem.tolerance * unit
        self.trial, self.length = self._newton_step(tolerance)
        if self._distance_left() <= tolerance:
            self.needs = Next.NOTHING
        elif self._is_slow(tolerance):
            self.needs = Next.HESSIAN
        else:
            self.needs = Next.GRADIENT

    def receive(self, point: Point, hessian: Array | None) -> None:
        """Move to the evaluated trial, unless it made the objective worse."""
        self.overshot = not no_worse(self._objective(point), self._objective(self.point))
        self.passes += 1
        if not self.overshot:
            self.point, self.last_length, self.fresh = point, self.length, hessian is not None
            if hessian is not None:
                self.root = cholesky_root(hessian * self.share.max())
                self.diagonal = fold_mean(self.share, point.diagonal)

    def solution(self) -> Solution:
        solved = self.needs is Next.NOTHING
        coef = self.trial if solved else self.point.coef
        return Solution(coef, self.point, solved)

    def _newton_step(self, tolerance: float) -> tuple[Array, float]:
        """The minimum of the quadratic lasso at this point, and how far off it is."""
        coef, penalty = self.point.coef, self.problem.penalty
        gradient = fold_mean(self.share, self.point.moment) - self.target
        accuracy = 5e-2 * max(kkt_violation(coef, gradient, penalty), 1e-3 * tolerance)
        # Rescaling the coefficients is the same as rescaling the Hessian, and far cheaper.
        root, scale = np.asfortranarray(self.root, dtype=float), self._drift()
        scaled, _ = solve_quadratic(root, gradient / scale, penalty / scale, coef * scale, accuracy)
        return scaled / scale, float(np.linalg.norm(root @ (scaled - coef * scale)))

    def _drift(self) -> Array:
        """The root of each sparse column's curvature now, over that in the Hessian in use."""
        if not self.diagonal.any():
            return np.ones(len(self.diagonal))
        now = fold_mean(self.share, self.point.diagonal)
        sparse, scale = (now > 0) & (self.diagonal > 0), np.ones(len(now))
        scale[sparse] = np.sqrt(now[sparse] / self.diagonal[sparse])
        return scale

    def _rate(self) -> float:
        """The share of each step's length that the next one is expected to have."""
        return max(self.length / self.last_length, _FASTEST)

    def _distance_left(self) -> float:
        """This step's length or, where it may be foreseen, the sum of the steps after it."""
        if not self.problem.foresee or np.isinf(self.last_length):
            return self.length
        rate = self._rate()
        return self.length * rate / (1 - rate) if rate < _SLOW else self.length

    def _is_slow(self, tolerance: float) -> bool:
        """Whether the Hessian in use has gone too stale to keep."""
        if self.fresh or self.length <= 3 * tolerance:
            return False
        rate, passes_left = self._rate(), self.problem.passes - self.passes
        late = passes_left > 0 and self._distance_left() * rate**passes_left > tolerance
        # At the fastest rate that is counted on, a fresh Hessian would promise no more.
        return rate > _SLOW or (late and rate > _FASTEST)

    def _objective(self, point: Point) -> float:
        loss = fold_mean(self.share, point.cumulant) - self.target @ point.coef
        return float(loss + self.problem.penalty @ np.abs(point.coef))


def cholesky_root(hessian: Array) -> Array:
    """R with RᵀR ≈ H, overwriting H.

    The ridge, which allows p > N, and single precision, which halves the memory,
    change the steps but not the point that they converge to.
    """
    diagonal = np.diag_indices_from(hessian)
    hessian[diagonal] += 1e-10 * hessian[diagonal].max() + 1e-30
    (factor,) = linalg.get_lapack_funcs(("potrf",), (hessian,))
    upper, failed = factor(hessian.T)
    if failed:
        # Extreme weights have left only rounding in some direction.
        hessian[diagonal] += 1e-4 * hessian[diagonal].max()
        upper = np.linalg.cholesky(hessian).T
    return upper.astype(np.float32, copy=False)
