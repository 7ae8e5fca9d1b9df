"""Probit regression."""

import numpy as np
from scipy import special

from .._base.arrays import Array
from .binary import Binary

_STABLE_RANGE = (8 * np.pi) ** 0.25


class Probit(Binary):
    name = "probit"
    statsmodels = "Binomial", "Probit"
    statsmodels_models = ("Probit",)
    link_words = "probit"

    def cumulant(self, eta: Array) -> Array:
        return eta * self.mean(eta) + self.slope(eta)

    def mean(self, eta: Array) -> Array:
        return special.ndtr(eta)

    def slope(self, eta: Array) -> Array:
        return np.exp(-0.5 * eta**2) / np.sqrt(2 * np.pi)

    def link(self, mean: Array) -> Array:
        return special.ndtri(mean)

    def stabilize(self, eta: Array) -> Array:
        return _STABLE_RANGE * special.ndtr(eta / np.sqrt(2))

    def from_stable(self, stable: Array) -> Array:
        return special.ndtr(np.sqrt(2) * special.ndtri(np.clip(stable / _STABLE_RANGE, 0, 1)))
