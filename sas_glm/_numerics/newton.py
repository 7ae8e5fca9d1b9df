"""Many lassos on all N rows at once, from per-fold sums.

The loss is linear in the response, so a fit needs only Σ X·response once, and then
Σ G(η) and Σ X g(η) at each step. One pass over the rows gives these for every fit.
Each step is a p × p lasso for glmnet, on a Hessian that is reused until it stops
giving fast progress.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from .families import Family
from .glmnet import kkt_violation, solve_quadratic
from .imputation import Folds
from .lasso import no_worse, outcome_scale
from .rows import Array, Block, Sample, Sums, weighted_gram

_MAX_PASSES = 60
_SLOW = 0.3
"""A step longer than this share of the one before asks for a fresh Hessian."""


@dataclass(frozen=True)
class Point:
    """A coefficient vector, with Σ G(η), shape (K,), and Σ X g(η), (K, p + 1)."""

    coef: Array
    cumulant: Array
    moment: Array


@dataclass(frozen=True)
class Anchor:
    """Where fits start: a point, and each fold's Σ g′(η) XXᵀ there."""

    point: Point
    hessian: Array


@dataclass(frozen=True)
class Problem:
    """A lasso without some folds.

    Attributes:
        target: Each fold's Σ X·response.
        tolerance: It is solved when a step is this short, in the Hessian's norm and in
            units of the outcome's noise. A standard error is about 1/√n there.
    """

    left_out: Folds
    target: Array
    penalty: Array
    tolerance: float


@dataclass(frozen=True)
class Solution:
    """A solved problem. `near` is the last point evaluated, one small step away."""

    coef: Array
    near: Point
    converged: bool


def null_anchor(family: Family, sample: Sample, mean: float) -> Anchor:
    """The model with only an intercept, whose sums need no pass."""
    coef = np.zeros(sample.n_covariates)
    coef[0] = family.null_intercept(mean)
    eta = coef[:1]
    gram = np.empty_like(sample.gram)
    for k in range(sample.n_folds):
        gram[k] = sample.fold_gram(k)
    point = Point(coef, family.cumulant(eta) * gram[:, 0, 0], family.mean(eta) * gram[:, 0])
    gram *= family.slope(eta)
    return Anchor(point, gram)


def anchor_at(family: Family, sample: Sample, coef: Array, stage: str) -> Anchor:
    folds = range(sample.n_folds)
    wanted = [(k, 0, (k,)) for k in folds]
    (point,), hessians = _evaluate(family, sample, [coef], wanted, stage)
    return Anchor(point, np.stack([hessians.pop(k).astype(sample.precision) for k in folds]))


def solve(
    family: Family,
    sample: Sample,
    problems: Sequence[Problem],
    anchor: Anchor,
    stage: str,
) -> list[Solution]:
    """Solve every problem, with one pass over the rows for each round of steps."""
    y = sample.labeled.y
    null_slope = family.slope(np.asarray(family.null_intercept(y.mean())))
    unit = outcome_scale(y) / float(np.sqrt(null_slope))
    sizes, roots, fits = sample.fold_sizes, {}, []
    for problem in problems:
        share = np.ones(sample.n_folds)
        share[list(problem.left_out)] = 0
        share /= share @ sizes
        if problem.left_out not in roots:
            roots[problem.left_out] = _root(
                np.tensordot(share.astype(anchor.hessian.dtype), anchor.hessian, 1)
            )
        fits.append(_Fit(problem, share, anchor.point, roots[problem.left_out]))
    roots.clear()

    for _ in range(_MAX_PASSES):
        moving = [fit for fit in fits if not fit.done and fit.propose(unit)]
        if not moving:
            break
        wanted = [
            (j, j, tuple(np.flatnonzero(fit.share).tolist()))
            for j, fit in enumerate(moving)
            if fit.stale
        ]
        points, hessians = _evaluate(family, sample, [fit.trial for fit in moving], wanted, stage)
        for j, (fit, point) in enumerate(zip(moving, points, strict=True)):
            fit.receive(point, hessians.pop(j, None))
    return [
        Solution(fit.trial if fit.done else fit.point.coef, fit.point, fit.done) for fit in fits
    ]


class _Fit:
    """One problem on its way to a solution."""

    def __init__(self, problem: Problem, share: Array, point: Point, root: Array) -> None:
        self.penalty, self.share, self.point, self.root = problem.penalty, share, point, root
        self.target = share @ problem.target
        self.trial, self.tolerance = point.coef, problem.tolerance
        self.length = np.inf
        self.done = self.stale = self.overshot = False

    def propose(self, unit: float) -> bool:
        """Set the next `trial`, and say whether it needs evaluating."""
        coef, tolerance = self.point.coef, self.tolerance * unit
        if self.overshot:
            self.trial, self.stale = coef + (self.trial - coef) / 3, True
            return True
        root = np.asfortranarray(self.root, dtype=float)
        gradient = self.share @ self.point.moment - self.target
        accuracy = 5e-2 * max(kkt_violation(coef, gradient, self.penalty), 1e-3 * tolerance)
        self.trial, _ = solve_quadratic(root, gradient, self.penalty, coef, accuracy)
        length = float(np.linalg.norm(root @ (self.trial - coef)))
        self.done = length <= tolerance
        self.stale = length > max(_SLOW * self.length, 3 * tolerance)
        self.length = length
        return not self.done

    def receive(self, point: Point, hessian: Array | None) -> None:
        """Move to the evaluated trial, unless it made the objective worse."""
        self.overshot = not no_worse(self._objective(point), self._objective(self.point))
        if not self.overshot:
            self.point = point
            if hessian is not None:
                self.root, self.length = _root(hessian * self.share.max()), np.inf

    def _objective(self, point: Point) -> float:
        loss = self.share @ point.cumulant - self.target @ point.coef
        return float(loss + self.penalty @ np.abs(point.coef))


def _root(hessian: Array) -> Array:
    """R with RᵀR ≈ H, overwriting H.

    The ridge, which allows p > N, and single precision, which halves the memory,
    change the steps but not the point that they converge to.
    """
    diagonal = np.diag_indices_from(hessian)
    hessian[diagonal] += 1e-10 * hessian[diagonal].max() + 1e-30
    try:
        lower = np.linalg.cholesky(hessian)
    except np.linalg.LinAlgError:
        # Extreme weights have left only rounding in some direction.
        hessian[diagonal] += 1e-4 * hessian[diagonal].max()
        lower = np.linalg.cholesky(hessian)
    return lower.astype(np.float32).T


_Wanted = Sequence[tuple[int, int, Folds]]
"""Hessians to compute: a key, which coefficient vector, and over which folds."""


def _evaluate(
    family: Family, sample: Sample, coefs: list[Array], wanted: _Wanted, stage: str
) -> tuple[list[Point], Sums]:
    sums = sample.total(
        partial(_block_sums, family, np.array(coefs), wanted, sample.precision), stage
    )
    folds = range(sample.n_folds)
    cumulant = np.stack([sums.pop(("cumulant", k)) for k in folds], axis=1)
    moment = np.stack([sums.pop(("moment", k)) for k in folds], axis=1)
    return [Point(*parts) for parts in zip(coefs, cumulant, moment, strict=True)], sums


def _block_sums(
    family: Family, coefs: Array, wanted: _Wanted, precision: type, block: Block
) -> Sums:
    # BLAS is faster with the tall matrix on the left, hence the transposes.
    eta = block.x @ coefs.T
    sums: Sums = {
        ("cumulant", block.fold): np.ones(len(eta)) @ family.cumulant(eta),
        ("moment", block.fold): (block.x.T @ family.mean(eta)).T,
    }
    for key, j, folds in wanted:
        if block.fold in folds:
            sums[key] = weighted_gram(
                block.x.astype(precision, copy=False), family.slope(eta[:, j])
            )
    return sums
