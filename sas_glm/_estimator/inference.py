"""Debiased estimates of xᵀβ₀ and their variances, for any x, with no data rows."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, TypeVar

import numpy as np
from scipy import sparse as sp

from .._base.arrays import Array
from .._inference.measure import pool
from .direction import ridge_inverse, solve_directions

Variance = Literal["fit", "random labels", "these labels"]
"""Which variance is asked for: the fit's own, or n times that of a fit to n labels alone."""

_Stored = TypeVar("_Stored")

_ROUNDING = 1e-7
"""An x is estimable if its cosine with every null vector is below this. It is a conventional
allowance for rounding."""


@dataclass(frozen=True)
class Projection:
    """Estimates of xᵀβ₀ for m rows of x. Both are NaN where x is not estimable.

    `variance` is (m, m) if the rows were asked for jointly, and (m,) otherwise.
    `with_mean` is each estimate's covariance with the `MeanOutcome`'s mean outcome.
    """

    estimate: Array
    variance: Array
    with_mean: Array


@dataclass(frozen=True)
class MeanOutcome:
    """Means over all N rows, which fix the level of any average of risks.

    Attributes:
        outcome, variance: The mean of Ỹ, and its variance given the covariates.
        fitted, gradient: The means of g(β̂ᵀX) and of g′(β̂ᵀX)X.
        rescale: The standard error of that mean as a measure, which `variance` has, over its
            standard error as part of the score, from which any `with_mean` was made.
    """

    outcome: float
    variance: float
    fitted: float
    gradient: Array
    rescale: float = 1.0


@dataclass(frozen=True)
class Exact:
    """λ_u = 0: one vector and one covariance matrix answer every x.

    Attributes:
        labeled_only: The covariance that n random rows, all labeled, would give, times n.
        as_reviewed: The same for rows drawn with the chances in `label_prob`, if it was given.
        null: Null vectors of any singular H⁽ᵏ⁾, as columns. An estimable x is
            orthogonal to them.
        with_mean: As in `Projection`.
    """

    coef: Array
    covariance: Array
    labeled_only: Array
    null: Array
    with_mean: Array
    as_reviewed: Array | None = None

    def estimable(self, x: Array) -> Array:
        size = np.linalg.norm(x, axis=1)[:, None] * np.linalg.norm(self.null, axis=0)
        return ~(np.abs(x @ self.null) > _ROUNDING * size).any(axis=1)

    def project(self, x: Array, joint: bool = False, variance: Variance = "fit") -> Projection:
        covariance = _choose(variance, self.covariance, self.labeled_only, self.as_reviewed)
        if self.null.size:
            x = np.where(self.estimable(x)[:, None], x, np.nan)
        return Projection(x @ self.coef, _quadratic(x, covariance, joint), x @ self.with_mean)


@dataclass(frozen=True)
class Split:
    """What one split into folds leaves for λ_u > 0. Lists run over the folds.

    Attributes:
        base: The average of the β̂⁽ᵏ⁾.
        roots: R with RᵀR = H⁽ᵏ⁾.
        scores: The fold's sum of X·residual, over N.
        meats: The variance of that score.
        labeled_only, as_reviewed: As `meats`, for the variances that `Exact` so names.
        adapt: Whether `penalty` may be raised for an x that would have no direction.
        ridge: With which to complete each direction. It is None if the user gave the penalty.
    """

    base: Array
    roots: list[Array]
    scores: list[Array]
    meats: list[Array]
    labeled_only: list[Array]
    penalty: float
    adapt: bool
    ridge: float | None = None
    as_reviewed: list[Array] | None = None

    @cached_property
    def _completions(self) -> list[Array]:
        return [ridge_inverse(root, self.ridge or 0) for root in self.roots]

    def dense_estimate(self) -> Array:
        """All the coefficients at once, corrected by the ridge step alone."""
        return self.base + np.einsum("kij,kj->i", self._completions, self.scores)

    def penalties(self, x: Array) -> Array:
        return np.full(len(x), self.penalty)

    def directions(self, x: Array) -> Iterator[Array]:
        """Each fold's û⁽ᵏ⁾ for the rows of `x`."""
        penalties = self.penalties(x)
        for k, root in enumerate(self.roots):
            found = solve_directions(root, x, penalties, self.adapt)
            if self.ridge is not None:
                found = np.nan_to_num(found)
                found += (x - found @ root.T @ root) @ self._completions[k]
            yield found


@dataclass(frozen=True)
class Penalized:
    """λ_u > 0: each x needs its own directions, found when it is asked for."""

    splits: list[Split]

    @property
    def as_reviewed(self) -> list[Array] | None:
        return self.splits[0].as_reviewed

    def project(self, x: Array, joint: bool = False, variance: Variance = "fit") -> Projection:
        parts = []
        for split in self.splits:
            estimate, variances, shared = x @ split.base, [], np.zeros(len(x))
            meats = _choose(variance, split.meats, split.labeled_only, split.as_reviewed)
            for directions, score, meat in zip(
                split.directions(x), split.scores, meats, strict=True
            ):
                estimate = estimate + directions @ score
                variances.append(_quadratic(directions, meat, joint))
                shared += directions @ meat[0]
            parts.append(Projection(estimate, np.sum(variances, axis=0), shared))
        return _pool(parts, between=variance == "fit")


Inference = Exact | Penalized


def combine(parts: list[Inference]) -> Inference:
    """Pool repeated splits: their mean, with their spread added to the variance."""
    exact = [part for part in parts if isinstance(part, Exact)]
    if not exact:
        return Penalized([s for part in parts if isinstance(part, Penalized) for s in part.splits])
    pooled = _pool([Projection(part.coef, part.covariance, part.with_mean) for part in exact])
    reviewed = [part.as_reviewed for part in exact if part.as_reviewed is not None]
    return Exact(
        pooled.estimate,
        pooled.variance,
        np.mean([part.labeled_only for part in exact], axis=0),
        np.hstack([part.null for part in exact]),
        pooled.with_mean,
        np.mean(reviewed, axis=0) if reviewed else None,
    )


def _choose(variance: Variance, fit: _Stored, random: _Stored, reviewed: _Stored | None) -> _Stored:
    if variance == "fit":
        return fit
    return reviewed if variance == "these labels" and reviewed is not None else random


def _pool(parts: list[Projection], between: bool = True) -> Projection:
    variances = [part.variance for part in parts]
    estimate, variance = pool([part.estimate for part in parts], variances)
    shared = np.mean([part.with_mean for part in parts], axis=0)
    return Projection(estimate, variance if between else np.mean(variances, axis=0), shared)


def _quadratic(x: Array, matrix: Array, joint: bool) -> Array:
    # A wide model's coefficients are picked out by rows that are nearly all zeros.
    picks = len(matrix) > 1000 and np.count_nonzero(x) < x.size / 100
    product = (sp.csr_array(x) if picks else x) @ matrix
    if not joint:
        return np.maximum(np.einsum("ij,ij->i", product, x), 0)
    square = product @ x.T
    return (square + square.T) / 2
