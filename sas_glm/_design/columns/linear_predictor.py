"""Small models that are fitted to the rows in memory, and then applied as the others are read."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._base.arrays import Array
from ..._sources.reader import CleanRows
from .encoding import Encoding


@dataclass(frozen=True)
class LinearPredictor:
    """Some models' coefficients for the columns of an encoding, as they are; (models, columns)."""

    encoding: Encoding
    coefs: Array

    @staticmethod
    def of(encoding: Encoding, coefs: Array) -> "LinearPredictor":
        """Keep only the groups of columns that some model uses, which in a lasso are few."""
        widths = [group.width for group in encoding.groups]
        group_of = np.repeat(np.arange(len(widths)), widths)
        used = np.isin(np.arange(len(widths)), group_of[coefs[:, 1:].any(axis=0)])
        return LinearPredictor(encoding.only(used), coefs[:, np.r_[True, used[group_of]]])

    def __call__(self, rows: CleanRows) -> Array:
        """(models, rows)."""
        return self.encoding.matrix(rows).times(self.coefs)


def standardize(w: Array, weight: Array) -> tuple[Array, Callable[[Array], Array]]:
    """The columns after the intercept standardised, and the way back for their coefficients."""
    center = np.r_[0, np.average(w[:, 1:], axis=0, weights=weight)]
    spread = np.sqrt(np.average((w - center) ** 2, axis=0, weights=weight))
    scale = np.where(spread > 1e-12 * np.abs(center), spread, np.inf)  # A constant becomes zero.

    def restore(coefs: Array) -> Array:
        slopes = coefs / scale
        slopes[..., 0] -= slopes @ center
        return slopes

    return (w - center) / scale, restore
