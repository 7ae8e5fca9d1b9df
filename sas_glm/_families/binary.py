"""What the families of a yes-or-no outcome share. Each adds only its link."""

import numpy as np
from scipy import special

from .._base.arrays import Array
from .family import Family

_BILLIONTHS = np.concatenate(
    [
        *(np.arange(10, 100, 2) * 10**power for power in range(4)),  # From 1e-8 to 1e-4.
        np.arange(10, 100) * 10**4,
        np.arange(100, 1000, 5) * 10**4,
        np.arange(100, 1000, 5) * 10**5,
        np.arange(100, 500) * 10**6,
    ]
)
_RISK_EDGES = np.r_[0, _BILLIONTHS, 5 * 10**8, 10**9 - _BILLIONTHS[::-1]] / 10**9
"""Round numbers, so that the thresholds that people choose fall between bins. They grow
finer toward 0 and toward 1 alike, so it does not matter which level is called the event."""


class Binary(Family):
    bounds = 0.0, 1.0
    binary = True
    measures = "prevalence", "auc", "brier"
    headline = "auc", "AUC"
    interval_scale = "proportion"
    mean_word = "risk"

    def deviance(self, y: Array, mean: Array) -> Array:
        mean = self.clip(mean, 1e-12)
        return 2 * (special.kl_div(y, mean) + special.kl_div(1 - y, 1 - mean))

    def variance(self, mean: Array) -> Array:
        return mean * (1 - mean)

    def is_lopsided(self, y: Array) -> bool:
        return bool(abs(y.mean() - 0.5) > 0.25)

    def bin_edges(self, linear: Array) -> Array:
        return _RISK_EDGES
