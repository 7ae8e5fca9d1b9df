"""The difference between two measures that have their own intervals, such as groups' means."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from .._base.arrays import Array
from .measure import Measure, intervals

_LEAST_Z, _MOST_Z = 1e-9, 20.0
"""Beyond these, a p-value is given as one or as zero."""


@dataclass(frozen=True)
class Difference:
    """The first less the second. `scale` is theirs, as `intervals` takes it."""

    first: Measure
    second: Measure
    covariance: float
    scale: str

    @property
    def estimate(self) -> float:
        return self.first.estimate - self.second.estimate

    @property
    def se(self) -> float:
        return self._combine(self.first.se, self.second.se)

    def interval(self, alpha: float) -> tuple[float, float]:
        """Newcombe's, which combines the distances to the ends of the two intervals.

        So it keeps all that they allow for: few events, few labels, skew and missed cases.
        """
        ends: Array = intervals([self.first, self.second], [self.scale] * 2, alpha)
        down, up = np.abs(ends - [self.first.estimate, self.second.estimate])
        below, above = self._combine(down[0], up[1]), self._combine(up[0], down[1])
        return self.estimate - below, self.estimate + above

    def as_ratio(self, alpha: float) -> tuple[float, float, float, float]:
        """The first over the second, its standard error, and its interval.

        That has each r for which Newcombe's interval of first − r × second reaches zero.
        """
        both = np.array([self.first.estimate, self.second.estimate])
        down, up = np.abs(intervals([self.first, self.second], [self.scale] * 2, alpha) - both)
        # The lower ends of the ratio and of its inverse are the smaller roots of two quadratics.
        constant, squared = both**2 - down**2, (both**2 - up**2)[::-1]
        half = both.prod() - self._correlation * down * up[::-1]
        divisor = half + np.sqrt(np.maximum(half**2 - squared * constant, 0))
        with np.errstate(divide="ignore", invalid="ignore"):
            lower, inverse = np.where(constant <= 0, 0, constant / divisor) + 0 * both.sum()
            ratio = both[0] / both[1]
            return (
                ratio,
                self._combine(self.first.se, ratio * self.second.se) / both[1],
                lower,
                1 / inverse,
            )

    def p_value(self) -> float:
        """The alpha at which the interval just reaches zero."""

        def short_of_zero(z: float) -> float:
            lower, upper = self.interval(2 * special.ndtr(-z))
            return lower if self.estimate > 0 else -upper

        if np.isnan(self.se):
            return np.nan
        if short_of_zero(_LEAST_Z) <= 0:
            return 1.0
        if short_of_zero(_MOST_Z) > 0:
            return 0.0
        return float(
            2 * special.ndtr(-optimize.brentq(short_of_zero, _LEAST_Z, _MOST_Z, xtol=1e-8))
        )

    @property
    def _correlation(self) -> float:
        product = self.first.se * self.second.se
        return np.clip(self.covariance / product, -1, 1) if product > 0 else 0.0

    def _combine(self, of_first: float, of_second: float) -> float:
        """Two errors' sizes into that of their difference."""
        variance = of_first**2 + of_second**2 - 2 * self._correlation * of_first * of_second
        return float(np.sqrt(np.maximum(variance, 0)))
