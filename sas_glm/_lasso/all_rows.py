"""Many lassos on all N rows at once, from per-fold sums.

The loss is linear in the response, so a fit needs only Σ X·response once, and then
Σ G(η) and Σ X g(η) at each step. One pass over the rows gives these for every fit.
Each step is a p × p quadratic lasso. The fits share one Hessian, and each replaces it
only if it stops giving fast progress. It goes stale first in the rare columns, so there
it is rescaled to the fit's own diagonal, which costs little.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._base.arrays import Array, Sums
from .._base.rows import Block, Folds, Sample
from .._base.threads import map_in_threads
from .._families.family import Family
from .labeled_rows import null_coef, outcome_scale
from .newton import Fit, Next, Point, Problem, Solution, cholesky_root, fold_mean

_MAX_PASSES = 60
_START_TOLERANCE = 5e-2
_WORTH_A_THREAD = 100
"""Columns, below which the work on one fit's p × p matrix is too short to share out."""


@dataclass(frozen=True)
class Anchor:
    """Where fits start: a point, and each fold's Σ g′(η) XXᵀ there."""

    point: Point
    hessian: Array


def start(
    family: Family,
    sample: Sample,
    targets: Callable[[Block], Sums],
    penalty: Array,
    stage: str,
    near: Array | None = None,
) -> tuple[Anchor, Sums]:
    """A rough fit for all others to start from, and the total of `targets`.

    Under ("target", k), `targets` gives each fit's Σ X·response, and the rough fit is to
    the first. It is found on thinned rows if there are any, which then leaves one pass.
    Coefficients that are known to be `near` the solutions, from another split, take its place.
    That split's Hessians are of other folds, and go stale so soon that they would save nothing.
    """
    if near is not None:
        return _anchor_at(family, sample, near, stage, targets)
    few = sample.thinned or sample
    sums = few.total(targets, stage)
    target = np.array(
        [sums.get(("target", k), np.zeros((1, len(penalty))))[0] for k in range(few.n_folds)]
    )
    null = _null_anchor(family, few, target[:, 0].sum() / few.size, stage)
    (rough,) = Batch(family, few, [Problem((), target, penalty, _START_TOLERANCE)], null).solve(
        stage
    )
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


class Batch:
    """Some problems on their way from an anchor to their solutions, which share their passes."""

    def __init__(
        self, family: Family, sample: Sample, problems: Sequence[Problem], anchor: Anchor
    ) -> None:
        self._family, self._sample = family, sample
        self._wide = sample.n_covariates > _WORTH_A_THREAD
        shares = {}
        for problem in problems:
            used = ~np.isin(np.arange(sample.n_folds), problem.left_out)
            shares[problem.left_out] = used / (used @ sample.fold_sizes)
        roots = map_in_threads(
            lambda share: cholesky_root(fold_mean(share, anchor.hessian)),
            shares.values(),
            worthwhile=self._wide,
        )
        root_of = dict(zip(shares, roots, strict=True))
        self._fits = [
            Fit(p, shares[p.left_out], anchor.point, root_of[p.left_out]) for p in problems
        ]

    def change_penalty(self, penalty: Array) -> None:
        for fit in self._fits:
            fit.change_penalty(penalty)

    def solve(self, stage: str, advancing: "Batch | None" = None) -> list[Solution]:
        """Step until every problem is solved, with one pass over the rows for each round.

        The batch `advancing` takes steps in the same passes, and stays wherever they leave it.
        """
        family, labeled = self._family, self._sample.labeled
        null_slope = family.slope(np.asarray(family.null_intercept(labeled.y.mean())))
        unit = outcome_scale(family, labeled) / float(np.sqrt(null_slope))
        moving = self._fits + (advancing._fits if advancing else [])
        for _ in range(_MAX_PASSES):
            list(map_in_threads(partial(Fit.propose, unit=unit), moving, self._wide))
            moving = [fit for fit in moving if fit.needs is not Next.NOTHING]
            if all(fit.needs is Next.NOTHING for fit in self._fits):
                break
            wanted = [
                (j, j, tuple(np.flatnonzero(fit.share).tolist()))
                for j, fit in enumerate(moving)
                if fit.needs is Next.HESSIAN
            ]
            trials = [fit.trial for fit in moving]
            points, sums = _evaluate(family, self._sample, trials, wanted, stage)
            for j, (fit, point) in enumerate(zip(moving, points, strict=True)):
                fit.receive(point, sums.pop(("hessian", j), None))
        return [fit.solution() for fit in self._fits]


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
