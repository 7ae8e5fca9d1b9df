"""Cases that the surrogates missed, and that no chart showed.

Chosen charts leave the likely non-cases to a few labels, each of which stands for many rows. If
none of those turns out to be a case, the residuals show no sign that one could have been.
"""

import numpy as np

from .._base.arrays import Array, Sums
from .._base.rank import square_root
from .._base.rows import Block, Sample


def allow_for_a_missed_case(meats: list[Array], hessians: list[Array], one_error: float) -> None:
    """Raise the variance of the mean outcome, in place, to what one wrong imputation would add.

    The extra variance lies along H's first column, which H⁻¹ turns into the intercept alone.
    """
    lacking = one_error - sum(meat[0, 0] for meat in meats)
    if lacking > 0:
        for meat, hessian in zip(meats, hessians, strict=True):
            along = hessian[0] / hessian[0, 0]
            meat += np.outer(along, along) * lacking / len(meats)


def one_missed_case(sample: Sample) -> Array:
    """What one wrong imputation adds to the score's variance, on average over its rows."""
    return sample.total(_missed_sums, "Allowing for a missed case")["missed"] / sample.size**3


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


def typical_moves(sample: Sample, bread: Array) -> Array:
    """How far one wrong imputation would move each coefficient, as a root mean square."""
    labeled = sample.labeled
    moves = labeled.w[:, : sample.n_covariates] @ bread
    return np.sqrt(labeled.share * labeled.reach**2 @ moves**2) / sample.size
