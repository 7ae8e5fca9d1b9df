"""The step from the average β̂⁽ᵏ⁾ along each fold's score, and the allowance for its falling short.

It is one Newton step, so it is biased where g is curved. Unless `cov_type="paper"`, the square
of that bias is added to the covariance. A positive λ_u from the user skips that allowance, as it
asks for the paper's direction.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._base.arrays import Array, Sums
from .._base.rank import square_root
from .._base.rows import Block, Sample
from .._families.family import Family
from .._inference.variance import PAPER
from .._lasso.labeled_rows import Tuning
from .._options import Settings, is_exact
from .direction import completing_ridge, tune_direction
from .inference import Exact, Inference, Penalized, Split
from .inverses import FoldSums, apply_inverses
from .score import CrossFit

LONGEST_STEP = 3.0
"""With few rows, a rare column's correction can move a row's linear predictor by hundreds.
No allowance in the variance takes it further than this."""


@dataclass(frozen=True)
class Step:
    """The corrected coefficients with their variances, and what they were made from.

    Attributes:
        tuning: Of λ_u.
        bread: The mean of the inverses of the H⁽ᵏ⁾, or None if λ_u > 0.
        widening: By how much the allowance for curvature multiplied each variance.
    """

    inference: Inference
    tuning: Tuning
    folds: list[FoldSums]
    bread: Array | None
    widening: Array


def take_step(sample: Sample, settings: Settings, cross: CrossFit, folds: list[FoldSums]) -> Step:
    if is_exact(settings.lambda_direction, round(sample.size), sample.n_covariates):
        step = exact_step(sample, cross.average(), folds)
        return allow_for_curvature(sample, settings, cross.risk[()], step)
    return _penalized_step(sample, settings, cross, folds)


def exact_step(sample: Sample, base: Array, folds: list[FoldSums]) -> Step:
    """The step from `base` along the inverses of the H⁽ᵏ⁾."""
    exact, bread = apply_inverses(sample, base, folds)
    return Step(exact, Tuning(0.0), folds, bread, widening=np.ones(len(base)))


def allow_for_curvature(sample: Sample, settings: Settings, risk: Array, step: Step) -> Step:
    """An exact step, with the square of its bias added to the covariance. `risk` is β̂."""
    if settings.cov_type == PAPER or not isinstance(exact := step.inference, Exact):
        return step
    # A risk cannot leave 0 to 1 however long the step, but a count has no such bound.
    longest = LONGEST_STEP if settings.family.multiplicative else np.inf
    bias = np.asarray(step.bread) @ remainder(settings.family, sample, risk, exact.coef, longest)
    widened = replace(exact, covariance=exact.covariance + np.outer(bias, bias))
    return replace(step, inference=widened, widening=_widening(exact.covariance.diagonal(), bias))


def _penalized_step(
    sample: Sample, settings: Settings, cross: CrossFit, folds: list[FoldSums]
) -> Step:
    scores, meats = [fold.score for fold in folds], [fold.meat for fold in folds]
    by_kind = zip(*(fold.alone for fold in folds), strict=True)
    random, *reviewed = ([rows.T @ rows for rows in by_fold] for by_fold in by_kind)
    roots = [square_root(fold.hessian) for fold in folds]
    tuned = settings.lambda_direction is None
    tuning, ridge = Tuning(settings.lambda_direction or 0.0), None
    if tuned:
        held_out = sample.total(cross.own_hessian, "Tuning the direction")
        tuning = tune_direction(roots, [held_out[k] for k in range(sample.n_folds)])
        ridge = completing_ridge(sample.n_covariates, sample.size * (1 - 1 / sample.n_folds))
    split = Split(
        cross.average(), roots, scores, meats, random, tuning.penalty, tuned, ridge, *reviewed
    )
    # With no one inverse to turn it into a bias of β, the allowance is made in the score.
    bias = np.zeros(sample.n_covariates)
    if settings.cov_type != PAPER and tuned:
        debiased = split.dense_estimate()
        bias = remainder(cross.family, sample, cross.risk[()], debiased, LONGEST_STEP)
        split = replace(split, meats=[meat + np.outer(bias, bias) / len(meats) for meat in meats])
    variances = np.sum([meat.diagonal() for meat in meats], axis=0)
    return Step(Penalized([split]), tuning, folds, None, _widening(variances, bias))


def _widening(variances: Array, bias: Array) -> Array:
    return 1 + bias**2 / np.where(variances > 0, variances, np.inf)


def remainder(
    family: Family, sample: Sample, risk: Array, debiased: Array, longest: float
) -> Array:
    """The part of the score that a straight line from β̂ leaves out.

    It is measured toward the debiased vector. That vector is mostly noise when the
    columns are as many as the labels, so the distance is scaled by 1 − (p + 1)/n. No
    row's linear predictor moves by more than `longest`.
    """
    trust = 1 - sample.n_covariates / len(sample.labeled)
    if trust <= 0 or family.linear:
        return np.zeros_like(risk)
    function = partial(_remainder_sums, family, risk, trust * (debiased - risk), longest)
    return sample.total(function, "Calibrating")["remainder"] / sample.size


def _remainder_sums(family: Family, coef: Array, step: Array, longest: float, block: Block) -> Sums:
    eta, change = block.linear(coef), np.clip(block.x.times(step), -longest, longest)
    line = family.mean(eta) + family.slope(eta) * change
    return {"remainder": block.x.sums(block.weight * (family.mean(eta + change) - line))}
