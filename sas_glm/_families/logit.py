"""Logistic regression."""

import numpy as np
from scipy import special

from .._base.arrays import Array
from .binary import Binary
from .family import bounded_exp


class Logit(Binary):
    name = "binomial"
    other_names = "logit", "logistic", "binary", "bernoulli", "quasibinomial"
    statsmodels = "Binomial", "Logit"
    statsmodels_models = ("Logit",)
    link_words = "log odds"
    ratio_words = "Odds ratio"

    def cumulant(self, eta: Array) -> Array:
        return np.maximum(eta, 0) + np.log(1 + np.exp(-np.abs(eta)))

    def mean(self, eta: Array) -> Array:
        return special.expit(eta)

    def slope(self, eta: Array) -> Array:
        odds = np.exp(-np.abs(eta))
        return odds / (1 + odds) ** 2

    def link(self, mean: Array) -> Array:
        return special.logit(mean)

    def stabilize(self, eta: Array) -> Array:
        return 2 * np.arctan(bounded_exp(eta / 2))

    def from_stable(self, stable: Array) -> Array:
        return np.sin(np.clip(stable, 0, np.pi) / 2) ** 2

    def derivatives(self, eta: Array) -> tuple[Array, Array, Array]:
        """One exponential gives the smaller and the larger of g and 1 − g, and so all three.

        The arrays have a row for each of dozens of fits, so they are reused where they can be.
        """
        smaller = np.copysign(eta, -1)
        np.exp(smaller, out=smaller)
        larger = 1 + smaller
        np.reciprocal(larger, out=larger)
        smaller *= larger
        slope, mean = smaller * larger, smaller
        np.putmask(mean, eta > 0, larger)
        cumulant = np.maximum(eta, 0)
        cumulant -= np.log(larger, out=larger)
        return cumulant, mean, slope
