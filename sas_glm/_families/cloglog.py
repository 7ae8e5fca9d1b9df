"""The complementary log-log link, whose coefficients are log hazard ratios if these are constant.

With it e^η is the cumulative hazard, and the risk is 1 − exp(−e^η).
"""

import numpy as np
from scipy import special

from .._base.arrays import Array
from .binary import Binary
from .family import bounded_exp

_STABLE_RANGE = np.sqrt(2 * np.pi)
_SMALL_HAZARD = 1e-3


class CLogLog(Binary):
    name = "cloglog"
    statsmodels = "Binomial", "CLogLog"
    link_words = "log cumulative hazard"
    ratio_words = "Hazard ratio"

    def cumulant(self, eta: Array) -> Array:
        hazard = bounded_exp(eta)
        # For a small hazard the three terms cancel, and the series is exact to rounding.
        exact = eta + special.exp1(np.maximum(hazard, _SMALL_HAZARD)) + np.euler_gamma
        small = np.minimum(hazard, _SMALL_HAZARD)
        series = small * (1 - small * (1 / 4 - small * (1 / 18 - small / 96)))
        return np.where(hazard < _SMALL_HAZARD, series, exact)

    def mean(self, eta: Array) -> Array:
        return -np.expm1(-bounded_exp(eta))

    def slope(self, eta: Array) -> Array:
        hazard = bounded_exp(eta)
        return hazard * np.exp(-hazard)

    def link(self, mean: Array) -> Array:
        return np.log(-np.log1p(-mean))

    def stabilize(self, eta: Array) -> Array:
        return _STABLE_RANGE * special.erf(np.sqrt(bounded_exp(eta) / 2))

    def from_stable(self, stable: Array) -> Array:
        return -np.expm1(-2 * special.erfinv(np.clip(stable / _STABLE_RANGE, 0, 1)) ** 2)
