"""Many lassos on all N rows at once, from per-fold sums.

The loss is linear in the response, so a fit needs only Σ X·response once, and then
Σ G(η) and Σ X g(η) at each step. One pass over the rows gives these for every fit.
Each step is a p × p lasso for glmnet. The fits share one Hessian, and each replaces it
only if it stops giving fast progress. It goes stale first in the rare columns, so there
it is rescaled to the fit's own diagonal, which costs little.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from functools import partial

import numpy as np
from scipy import linalg

from .._base.arrays import Array, Sums
from .._base.rows import Block, Folds, Sample
from .._base.threads import map_in_threads
from .._families.family import Family
from .glmnet import kkt_violation, solve_quadratic
from .labeled_rows import no_worse, null_coef, outcome_scale

_MAX_PASSES = 60
_START_TOLERANCE = 5e-2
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
        foresee: Whether it is enough that the steps still to come, shrinking as the last
            did, add up to `tolerance`. That saves about one pass.
        begun: A point to start from, in place of the anchor's.
    """

    left_out: Folds
    target: Array
    penalty: Array
    tolerance: float
    foresee: bool = False
    begun: Point | None = None


@dataclass(frozen=True)
class Solution:
    """A solved problem. `near` is the last point evaluated, one small step away."""

    coef: Array
    near: Point
    converged: bool


def start(
    family: Family, sample: Sample, targets: Callable[[Block], Sums], penalty: Array, stage: str
) -> tuple[Anchor, Sums]:
    """A rough fit for all others to start from, and the total of `targets`.

    Under ("target", k), `targets` gives each fit's Σ X·response, and the rough fit is to
    the first. It is found on thinned rows if there are any, which then leaves one pass.
    """
    few = sample.thinned or sample
    sums = few.total(targets, stage)
    target = np.array(
        [sums.get(("target", k), np.zeros((1, len(penalty))))[0] for k in range(few.n_folds)]
    )
    null = _null_anchor(family, few, target[:, 0].sum() / few.size, stage)
    (rough,) = solve(family, few, [Problem((), target, penalty, _START_TOLERANCE)], null, stage)
    del null
    anchor, more = _anchor_at(family, sample, rough.coef, stage, None if few is sample else targets)
    return anchor, sums if few is sample else more


def _null_anchor(family: Family, sample: Sample, mean: float, stage: str) -> Anchor:
    """The model with only an intercept, with all rows in one fold. Only an offset costs a pass."""
    labeled = sample.labeled
    if labeled.offset.any():
        coef = null_coef(family, labeled)[: sample.n_covariates]
        return _anchor_at(family, sample, coef, stage)[0]
    coef, x = np.zeros(sample.n_covariates), labeled.block(sample.n_covariates).x
    coef[0] = family.null_intercept(mean)
    eta, gram = coef[:1], (sample.gram + x.gram(labeled.weight))[None]
    slope = family.slope(eta)
    diagonal = np.zeros((1, len(coef)))
    point = Point(
        coef, family.cumulant(eta) * gram[:, 0, 0], family.mean(eta) * gram[:, 0], diagonal
    )
    return Anchor(point, slope * gram)


def _anchor_at(
    family: Family,
    sample: Sample,
    coef: Array,
    stage: str,
    also: Callable[[Block], Sums] | None = None,
) -> tuple[Anchor, Sums]:
    wanted = [(k, 0, (k,)) for k in range(sample.n_folds)]
    (point,), sums = _evaluate(family, sample, [coef], wanted, stage, also)
    hessian: Array = np.zeros((sample.n_folds, len(coef), len(coef)), sample.precision)
    for k in range(sample.n_folds):
        hessian[k] = sums.pop(("hessian", k), 0)
    return Anchor(point, hessian), sums


def solve(
    family: Family, sample: Sample, problems: Sequence[Problem], anchor: Anchor, stage: str
) -> list[Solution]:
    """Solve every problem, with one pass over the rows for each round of steps."""
    labeled, wide = sample.labeled, sample.n_covariates > 100
    null_slope = family.slope(np.asarray(family.null_intercept(labeled.y.mean())))
    unit = outcome_scale(family, labeled) / float(np.sqrt(null_slope))
    shares = {}
    for problem in problems:
        used = ~np.isin(np.arange(sample.n_folds), problem.left_out)
        shares[problem.left_out] = used / (used @ sample.fold_sizes)
    roots = map_in_threads(lambda share: _root(_mean(share, anchor.hessian)), shares.values(), wide)
    root_of = dict(zip(shares, roots, strict=True))
    fits = [_Fit(p, shares[p.left_out], anchor.point, root_of[p.left_out]) for p in problems]
    root_of.clear()

    moving = fits
    for _ in range(_MAX_PASSES):
        for fit in moving:
            fit.propose(unit)
        moving = [fit for fit in moving if fit.needs is not _Next.NOTHING]
        if not moving:
            break
        wanted = [
            (j, j, tuple(np.flatnonzero(fit.share).tolist()))
            for j, fit in enumerate(moving)
            if fit.needs is _Next.HESSIAN
        ]
        points, sums = _evaluate(family, sample, [fit.trial for fit in moving], wanted, stage)
        for j, (fit, point) in enumerate(zip(moving, points, strict=True)):
            fit.receive(point, sums.pop(("hessian", j), None))
    return [fit.solution() for fit in fits]


def _mean(share: Array, by_fold: Array) -> Array:
    """The mean over the rows that a fit uses. Sums with one "fold" are over all rows."""
    return np.tensordot(share[: len(by_fold)].astype(by_fold.dtype), by_fold, 1)


class _Next(Enum):
    """What a fit needs from the next pass over the rows."""

    NOTHING = auto()
    GRADIENT = auto()
    HESSIAN = auto()  # And the gradient with it.


class _Fit:
    """One problem on its way to a solution.

    Attributes:
        share: Each fold's weight in the mean loss.
        point, trial: Where it stands, and the coefficients that it would move to.
        root, diagonal: The root of the Hessian in use, and that Hessian's sparse diagonal.
        last_length: Of the last step taken with that Hessian.
        overshot: Whether the last trial made the objective worse.
    """

    def __init__(self, problem: Problem, share: Array, point: Point, root: Array) -> None:
        self.problem, self.share, self.target = problem, share, share @ problem.target
        self.root, self.diagonal = root, _mean(share, point.diagonal)
        self.point = problem.begun or point
        self.trial, self.last_length = self.point.coef, np.inf
        self.needs, self.overshot = _Next.GRADIENT, False

    def propose(self, unit: float) -> None:
        """Set the next `trial`, and what it `needs`."""
        if self.overshot:
            self.trial = self.point.coef + (self.trial - self.point.coef) / 3
            self.needs = _Next.HESSIAN
            return
        tolerance = self.problem.tolerance * unit
        self.trial, length = self._newton_step(tolerance)
        if self._distance_left(length) <= tolerance:
            self.needs = _Next.NOTHING
        elif length > max(_SLOW * self.last_length, 3 * tolerance):
            self.needs = _Next.HESSIAN
        else:
            self.needs = _Next.GRADIENT
        self.last_length = length

    def receive(self, point: Point, hessian: Array | None) -> None:
        """Move to the evaluated trial, unless it made the objective worse."""
        self.overshot = not no_worse(self._objective(point), self._objective(self.point))
        if not self.overshot:
            self.point = point
            if hessian is not None:
                self.root, self.last_length = _root(hessian * self.share.max()), np.inf
                self.diagonal = _mean(self.share, point.diagonal)

    def solution(self) -> Solution:
        solved = self.needs is _Next.NOTHING
        return Solution(self.trial if solved else self.point.coef, self.point, solved)

    def _newton_step(self, tolerance: float) -> tuple[Array, float]:
        """The minimum of the quadratic lasso at this point, and how far off it is."""
        coef, penalty = self.point.coef, self.problem.penalty
        gradient = _mean(self.share, self.point.moment) - self.target
        accuracy = 5e-2 * max(kkt_violation(coef, gradient, penalty), 1e-3 * tolerance)
        # Rescaling the coefficients is the same as rescaling the Hessian, and far cheaper.
        root, scale = np.asfortranarray(self.root, dtype=float), self._drift()
        scaled, _ = solve_quadratic(root, gradient / scale, penalty / scale, coef * scale, accuracy)
        return scaled / scale, float(np.linalg.norm(root @ (scaled - coef * scale)))

    def _drift(self) -> Array:
        """The root of each sparse column's curvature now, over that in the Hessian in use."""
        now = _mean(self.share, self.point.diagonal)
        sparse, scale = (now > 0) & (self.diagonal > 0), np.ones(len(now))
        scale[sparse] = np.sqrt(now[sparse] / self.diagonal[sparse])
        return scale

    def _distance_left(self, length: float) -> float:
        """This step's length or, where it may be foreseen, the sum of the steps after it."""
        if not self.problem.foresee or np.isinf(self.last_length):
            return length
        rate = max(length / self.last_length, _FASTEST)
        return length * rate / (1 - rate) if rate < _SLOW else length

    def _objective(self, point: Point) -> float:
        loss = _mean(self.share, point.cumulant) - self.target @ point.coef
        return float(loss + self.problem.penalty @ np.abs(point.coef))


def _root(hessian: Array) -> Array:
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


_Wanted = Sequence[tuple[int, int, Folds]]
"""Hessians to compute: a key, which coefficient vector, and over which folds."""


def _evaluate(
    family: Family,
    sample: Sample,
    coefs: list[Array],
    wanted: _Wanted,
    stage: str,
    also: Callable[[Block], Sums] | None = None,
) -> tuple[list[Point], Sums]:
    function = partial(_block_sums, family, np.array(coefs), wanted, sample.precision, also)
    sums = sample.total(function, stage)
    shape = len(coefs), sample.n_folds, sample.n_covariates
    cumulant, moment, diagonal = np.zeros(shape[:2]), np.zeros(shape), np.zeros(shape)
    for k in range(sample.n_folds):
        for name, by_fold in (("cumulant", cumulant), ("moment", moment), ("diagonal", diagonal)):
            by_fold[:, k] = sums.pop((name, k), 0)
    return [Point(*parts) for parts in zip(coefs, cumulant, moment, diagonal, strict=True)], sums


def _block_sums(
    family: Family,
    coefs: Array,
    wanted: _Wanted,
    precision: type,
    also: Callable[[Block], Sums] | None,
    block: Block,
) -> Sums:
    cumulant, mean, slope = family.derivatives(block.linear(coefs))
    slope = slope * block.weight
    sums: Sums = {
        ("cumulant", block.fold): cumulant @ block.weight,
        ("moment", block.fold): block.x.sums(mean * block.weight),
        ("diagonal", block.fold): block.x.sparse_squares(slope),
    }
    if here := [(key, j) for key, j, folds in wanted if block.fold in folds]:
        x = block.x.rounded(precision)
        sums |= {("hessian", key): x.gram(slope[j]) for key, j in here}
    return sums | (also(block) if also else {})
