"""How far a label is expected to lie from its imputation."""

from dataclasses import dataclass

import numpy as np

from .._base.arrays import Array
from .._base.imports import lazy_import
from .._base.rows import Labeled
from .family import Family


@dataclass(frozen=True)
class Noise:
    """A model of the imputation's errors: Var(Y − m) = linear·V(m) + square·m².

    V is the family's variance function.
    """

    family: Family
    linear: float
    square: float = 0.0

    def __call__(self, imputed: Array) -> Array:
        return self.linear * self.family.variance(imputed) + self.square * imputed**2


def fit_noise(family: Family, labeled: Labeled, imputed: Array) -> Noise:
    """Fit the model to the labeled rows' out-of-fold m."""
    weight, errors, variance = (
        labeled.share**2,
        (labeled.y - imputed) ** 2,
        family.variance(imputed),
    )
    if not variance.any():
        return Noise(family, 0.0)
    if family.name != "poisson":
        return Noise(family, weight @ errors / (weight @ variance))
    root = len(imputed) * labeled.share / (imputed + 0.1 * imputed.mean())
    basis = np.column_stack([imputed, imputed**2]) * root[:, None]
    return Noise(family, *lazy_import("scipy.optimize").nnls(basis, errors * root)[0])
