"""The two rules by which a model of format version 1 answers differently from a later one."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base.arrays import Array
from .._estimator.direction import solve_direction, unit_rows
from .._estimator.inference import Split
from .._estimator.population import Population
from .._families.family import Family

_LOWER_PENALTIES, _TOLERANCE = 0.8 ** np.arange(1, 16), 1e-3


@dataclass(frozen=True, kw_only=True)
class LinkPopulation(Population):
    """Its `error` and `typical` are on the link's scale. `curvature` is |g″/g′|."""

    curvature: float

    def interval(
        self, family: Family, linear: Array, offset: Array, debiased: Array, critical: float
    ) -> tuple[Array, Array, Array]:
        squared = self.squared_error * (1 + (2.5 * self.curvature) ** 2 * self.squared_error)
        se = np.sqrt(squared * (1 + debiased / self.typical) / 2)
        return se, family.mean(linear - critical * se), family.mean(linear + critical * se)


class _LoweredSplit(Split):
    def penalties(self, x: Array) -> Array:
        """The tuned penalty, lowered for each row of `x` for as long as its direction stays short.

        Short is Σ Hⱼⱼuⱼ² ≤ Σ xⱼ²/Hⱼⱼ, the length of the exact direction if the columns were
        uncorrelated.
        """
        root, penalties = self.roots[0], super().penalties(x)
        curvature = np.einsum("ij,ij->j", root, root)
        for i, unit, _ in unit_rows(x):
            longest = np.sum(unit**2 / np.maximum(curvature, 1e-12 * curvature[0]))
            penalties[i], u = min(self.penalty, np.abs(unit).max() / 2), np.zeros_like(unit)
            for value in penalties[i] * _LOWER_PENALTIES:
                u, bounded = solve_direction(root, unit, value, u, _TOLERANCE)
                if not bounded or curvature @ u**2 > longest:
                    break
                penalties[i] = value
        return penalties


def split(**fields: Any) -> Split:
    """Only version 1 tuned a penalty and then had no ridge to complete the direction with."""
    return (_LoweredSplit if fields["adapt"] and fields["ridge"] is None else Split)(**fields)
