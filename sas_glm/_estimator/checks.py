"""Signs that a fit has gone badly, from which warnings are made. None of them is saved."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._base.arrays import Array
from .._base.rows import Labeled, Sample
from .._inference.label_errors import LabelErrors
from .._inference.sampling import common_columns
from .._inference.variance import CAUTIOUS
from .._options import Settings, is_exact
from .debias import Debiased
from .direction import completing_ridge, ridge_inverse
from .inference import Inference, Penalized
from .inverses import ConfoundedFoldError
from .step import Step

_Fitter = Callable[[Sample], Inference]

_WORTH_REFITTING = 1.5
"""Beyond this rough ratio of variances, the labels alone are fitted to get a better one."""
_LOWER_QUARTILE = 0.25
"""The ratio that three coefficients in four exceed, so that a few noisy ones raise no warning."""
_STRATUM_ROWS = 10
"""Chances that this many rows share, on average, are those of strata."""


@dataclass(frozen=True)
class Checks:
    """Rare columns say little, and are left out of all these.

    Attributes:
        imputed: m⁽ᵏ⁾ on the labeled rows, each from the fit without its fold.
        over_labels_alone: The variance, over that of a fit to the labels alone.
        from_curvature: The most by which the allowance for curvature multiplies a variance.
        moves: How far one missed case would move each coefficient, if nothing allows for it.
        shortfall: The most that the cap on a corrected Hessian held a coefficient back, in
            standard errors.
    """

    imputed: Array
    over_labels_alone: float
    from_curvature: float
    moves: Array | None
    shortfall: float


def check_fit(sample: Sample, settings: Settings, found: Debiased, fit_labels: _Fitter) -> Checks:
    step, errors, common, moves = found.step, found.errors, common_columns(sample), None
    ratio = _ratio_of_scores(step, common, len(sample.labeled))
    if settings.imputer is not None and ratio > _WORTH_REFITTING:
        ratio = _ratio_of_fits(sample, step.inference, common, fit_labels) or ratio
    unprotected = errors and errors.may_miss and errors.unequal and errors.cov_type != CAUTIOUS
    if errors and unprotected and not _is_case_control(sample.labeled):
        moves = np.where(common, _typical_moves(sample, errors, _rough_inverse(sample, step)), 0)
    widening = float(step.widening[common].max())
    return Checks(found.imputed, ratio, widening, moves, _shortfall(found, common))


def _shortfall(found: Debiased, common: Array) -> float:
    if found.shortfall is None:
        return 0.0
    variance = found.step.inference.project(np.eye(len(common))[common]).variance
    known = variance > 0
    return float(np.max(np.abs(found.shortfall[common][known]) / variance[known] ** 0.5, initial=0))


def _is_case_control(labeled: Labeled) -> bool:
    """Whether each stratum has one outcome. This is a guess, so it only spares a warning."""
    strata = len(np.unique(labeled.unreviewed))
    one_outcome_each = len(np.unique(labeled.unreviewed + 1j * labeled.y)) == strata
    return one_outcome_each and strata <= len(labeled) / _STRATUM_ROWS


def _typical_moves(sample: Sample, errors: LabelErrors, bread: Array) -> Array:
    """How far one missed case would move each coefficient, as a root mean square."""
    labeled = sample.labeled
    moves = labeled.w[:, : sample.n_covariates] @ bread
    return np.sqrt(labeled.share * errors.missed_case(labeled) ** 2 @ moves**2) / sample.size


def _ratio_of_scores(step: Step, common: Array, labels: int) -> float:
    """The variance of the score, over that of the labels' own."""
    ours = sum(fold.plain[common].sum() for fold in step.folds)
    theirs = sum(np.sum(fold.alone[-1][:, common] ** 2) for fold in step.folds) / labels
    return float(ours / theirs) if theirs > 0 else 1.0


def _ratio_of_fits(
    sample: Sample, inference: Inference, common: Array, fit_labels: _Fitter
) -> float | None:
    """A ratio to the variances of an actual fit to the labels, which most coefficients exceed.

    With reviewed covariates it is the largest, as the other coefficients gain whatever happens.
    """
    labeled, p = sample.labeled, sample.n_covariates
    if not is_exact(None, len(labeled), p):  # Its variances would be of another kind.
        return None
    try:
        baseline = fit_labels(sample.labels_alone())
    except ConfoundedFoldError:
        return None
    ours, theirs = (part.project(np.eye(p)[common]).variance for part in (inference, baseline))
    known = (theirs > 0) & np.isfinite(ours)
    rank = 1.0 if sample.completed else _LOWER_QUARTILE
    return float(np.quantile(ours[known] / theirs[known], rank)) if known.any() else None


def _rough_inverse(sample: Sample, step: Step) -> Array:
    if isinstance(step.inference, Penalized):
        ridge = completing_ridge(sample.n_covariates, sample.size)
        return ridge_inverse(step.inference.splits[0].roots[0], ridge)
    return np.asarray(step.bread)
