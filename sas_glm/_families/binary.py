"""What the families of a yes-or-no outcome share. Each adds only its link."""

import numpy as np
from scipy import special

from .._base.arrays import Array
from .family import Family

_RISK_EDGES = np.r_[
    0, np.arange(2, 200) / 20_000, np.arange(20, 200) / 2000, np.arange(100, 1000) / 1000
]
"""Round numbers, so that the thresholds that people choose fall between bins."""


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
