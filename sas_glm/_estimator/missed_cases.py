"""Cases that the surrogates missed, and that no chart showed.

Chosen charts leave the likely non-cases to a few labels, each of which stands for many rows. If
none of those turns out to be a case, the residuals show no sign that one could have been.
"""

from dataclasses import replace

import numpy as np

from .._base.arrays import Array, Sums
from .._base.rank import square_root
from .._base.rows import Block, Sample
from .._families.noise import one_wrong_label, rows_wrong_together
from .._options import Settings
from .inverses import FoldSums


def allow_for_missed_cases(
    sample: Sample, settings: Settings, imputed: Array, folds: list[FoldSums]
) -> list[FoldSums]:
    """The folds, with their meats raised to what one wrong imputation would give.

    If charts were chosen, that is done for the mean outcome. With `cov_type="cautious"` it is
    done for every combination of coefficients.
    """
    labeled, count = sample.labeled, len(folds)
    # Neither implies the other. Only the first holds for a case-control sample, and only the
    # second for a fit to the labels alone, whose chances have been moved into its weights.
    chosen = labeled.has_unequal_chances or labeled.may_miss_cases
    if settings.calibrated and settings.family.binary and chosen:
        floor = one_wrong_label(labeled, imputed) / sample.size**2
        if (lacking := floor - sum(fold.meat[0, 0] for fold in folds)) > 0:
            folds = [_raise_the_intercept(fold, lacking / count) for fold in folds]
    if settings.cautious:
        meat = sum((fold.meat for fold in folds[1:]), folds[0].meat)
        extra = shortfall(meat, one_missed_case(sample, imputed)) / count
        folds = [replace(fold, meat=fold.meat + extra) for fold in folds]
    return folds


def _raise_the_intercept(fold: FoldSums, variance: float) -> FoldSums:
    """The extra variance lies along H's first column, which H⁻¹ turns into the intercept alone."""
    along = fold.hessian[0] / fold.hessian[0, 0]
    return replace(fold, meat=fold.meat + variance * np.outer(along, along))


def one_missed_case(sample: Sample, imputed: Array) -> Array:
    """What one wrong imputation adds to the score's variance, on average over all rows."""
    total = sample.total(_missed_sums, "Allowing for a missed case")["missed"]
    return rows_wrong_together(sample.labeled, imputed) ** 2 * total / sample.size**3


def _missed_sums(block: Block) -> Sums:
    return {"missed": block.x.gram(block.weight * block.reach**2)}


def shortfall(meat: Array, floor: Array) -> Array:
    """What raises `meat` to `floor` in the directions where it is less, and in no other."""
    root = square_root(meat + floor)
    inverse = np.linalg.pinv(root)
    # In these coordinates the two add up to the identity, so they share their eigenvectors.
    shares, directions = np.linalg.eigh(inverse.T @ floor @ inverse)
    back = directions.T @ root
    return back.T * np.maximum(2 * shares - 1, 0) @ back


def typical_moves(sample: Sample, imputed: Array, bread: Array) -> Array:
    """How far one wrong imputation would move each coefficient, as a root mean square."""
    labeled = sample.labeled
    moves = labeled.w[:, : sample.n_covariates] @ bread * rows_wrong_together(labeled, imputed)
    return np.sqrt(labeled.share * labeled.reach**2 @ moves**2) / sample.size
