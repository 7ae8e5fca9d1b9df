"""A binary family for pseudo-values, which stand for "the event came by the horizon".

A pseudo-value has that indicator's mean, but may lie outside 0 to 1. The loss is linear in the
outcome, so the estimator is unchanged. What changes is all that assumed a 0 or a 1.
"""

import numpy as np

from .._base.arrays import Array
from .binary import Binary
from .family import Family
from .gaussian import Gaussian


class _LinearImputation(Gaussian):
    """Given the surrogates, a pseudo-value's mean lies outside 0 to 1 too.

    A logistic imputer could not reach it, and would bias the penalised coefficients.
    """

    takes_offset = False


class Censored(Binary):
    """The link of a binary family, for the risk by a `horizon`."""

    # Where a group's mean outcome is below 0 or above 1, the loss falls without limit.
    runaway = 30.0
    censored = True

    def __init__(self, base: Family, horizon: float) -> None:
        self._base, self.name, self.ratio_words = base, base.name, base.ratio_words
        self.link_words, self.mean_word = base.link_words, f"risk by time {horizon:g}"

    def cumulant(self, eta: Array) -> Array:
        return self._base.cumulant(eta)

    def mean(self, eta: Array) -> Array:
        return self._base.mean(eta)

    def slope(self, eta: Array) -> Array:
        return self._base.slope(eta)

    def derivatives(self, eta: Array) -> tuple[Array, Array, Array]:
        return self._base.derivatives(eta)

    def link(self, mean: Array) -> Array:
        return self._base.link(mean)

    def stabilize(self, eta: Array) -> Array:
        return self._base.stabilize(eta)

    def from_stable(self, stable: Array) -> Array:
        return self._base.from_stable(stable)

    def deviance(self, y: Array, mean: Array) -> Array:
        """The binomial deviance of a 0 or a 1, continued as a straight line in y."""
        mean = self.clip(mean, 1e-12)
        return -2 * (y * np.log(mean) + (1 - y) * np.log1p(-mean))

    def variance(self, mean: Array) -> Array:
        return super().variance(self.clip(mean))

    @property
    def imputation(self) -> Family:
        return _LinearImputation()

    def noise_terms(self, imputed: Array) -> tuple[Array, Array]:
        return self.variance(imputed), np.ones_like(imputed)

    def fit_noise(self, y: Array, imputed: Array, share: Array) -> tuple[float, float]:
        """A binary outcome's noise, and a constant for what censoring adds to it."""
        # y(y − 1) is zero for a 0 or a 1, so its mean is the variance that censoring added.
        added = max(share @ (y * (y - 1)), 0) + share @ (imputed - self.clip(imputed)) ** 2
        weight = share**2
        factor = weight @ (y - imputed) ** 2 / (weight @ (self.variance(imputed) + added))
        return float(factor), float(factor * added)
