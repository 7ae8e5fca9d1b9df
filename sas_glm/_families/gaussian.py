"""Linear regression, for a measurement."""

import numpy as np

from .._base.arrays import Array
from .family import Family


class Gaussian(Family):
    name = "gaussian"
    other_names = "normal", "linear", "ols", "identity", "continuous"
    statsmodels = "Gaussian", "Identity"
    statsmodels_models = "OLS", "WLS", "GLS"
    bounds = -np.inf, np.inf
    linear = True
    link_words = "outcome units"

    def cumulant(self, eta: Array) -> Array:
        return 0.5 * eta**2

    def mean(self, eta: Array) -> Array:
        return np.positive(eta)  # A copy, which the caller may write to.

    link = stabilize = from_stable = mean  # type: ignore[assignment]

    def slope(self, eta: Array) -> Array:
        return np.ones_like(eta)

    def deviance(self, y: Array, mean: Array) -> Array:
        return (y - mean) ** 2

    def variance(self, mean: Array) -> Array:
        return np.ones_like(mean)
