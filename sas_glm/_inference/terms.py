"""The terms that a model gives for a block of rows, and their share of the sandwich's meat."""

from dataclasses import dataclass, replace

import numpy as np

from .._base.arrays import Array
from .._base.clusters import Squares, squares
from .._base.matrix import Matrix
from .._base.rows import Block
from .variance import Blend


@dataclass(frozen=True)
class Terms:
    """Any score's terms, with their sampling weights w.

    Attributes:
        observed, signal: Each row's w{φ + R(ψ − φ)/π} and wφ, as a matrix of rows and a factor
            for each row.
        noise: The sum of w²Var(ψ)/π over the rows; (columns, columns).
    """

    rows: Block
    observed: tuple[Matrix, Array | float]
    signal: tuple[Matrix, Array | float]
    noise: Array

    def meat(self, blend: Blend) -> Squares:
        of_observed, of_model = blend.weights
        meat = _squares(self.rows, *self.observed, of_observed)
        if of_model:
            # Give the signals their own cluster IDs, so that the two sums are squared separately.
            rows, cluster = self.rows, self.rows.cluster
            apart = rows if cluster is None else replace(rows, cluster=~cluster)
            meat += _squares(apart, *self.signal, of_model)
            meat.settled += of_model * blend.design_effects * self.noise
        return meat


def _squares(rows: Block, x: Matrix, factor: Array | float, weight: float) -> Squares:
    return squares(rows, x, np.broadcast_to(np.sqrt(weight) * factor, len(rows)))


def residual_meat(
    blend: Blend, rows: Block, x: Matrix, observed: Array, signal: Array, noise: Array
) -> Squares:
    """`Terms.meat` where each term is x times a residual. The last three are the residuals'."""
    if rows.cluster is not None:
        return Terms(rows, (rows.x, observed), (rows.x, signal), rows.x.gram(noise)).meat(blend)
    # Independent rows can be blended first, which leaves one product in place of three.
    of_observed, of_model = blend.weights
    meat = x.gram(of_observed * observed**2 + of_model * (signal**2 + noise))
    return Squares(meat.astype(float, copy=False), [])
