"""Log-linear regression, for a count or a rate."""

import numpy as np
from scipy import special

from .._base.arrays import Array
from .._base.imports import lazy_import
from .family import Family, bounded_exp

_LEAST_SCALE = 0.1
"""In `fit_noise` this share of the mean is added to m, so that an m near zero cannot decide the
fit either. The number is a convention."""


class Poisson(Family):
    name = "poisson"
    other_names: tuple[str, ...] = "count", "quasipoisson", "negbin", "negativebinomial"
    statsmodels: tuple[str, str] | None = "Poisson", "Log"
    statsmodels_models: tuple[str, ...] = ("Poisson",)
    bounds = 0.0, np.inf
    multiplicative = True
    interval_scale = "log"
    link_words = "log rate"
    ratio_words = "Rate ratio"

    def mean(self, eta: Array) -> Array:
        return bounded_exp(eta)

    cumulant = slope = mean

    def link(self, mean: Array) -> Array:
        return np.log(mean)

    def stabilize(self, eta: Array) -> Array:
        return 2 * bounded_exp(eta / 2)

    def from_stable(self, stable: Array) -> Array:
        return np.maximum(stable / 2, 0) ** 2

    def deviance(self, y: Array, mean: Array) -> Array:
        return 2 * special.kl_div(y, self.clip(mean, 1e-12))

    def variance(self, mean: Array) -> Array:
        return np.positive(mean)

    def objection(self, values: Array) -> str | None:
        if values[0] >= 0:
            return None
        return (
            f"has negative values, such as {values[0]:g}, so it is not a count. Set codes for "
            '"unknown" to missing, or use family="gaussian".'
        )

    def events(self, y: Array) -> Array:
        return y > 0

    def fit_noise(self, y: Array, imputed: Array, share: Array) -> tuple[float, float]:
        """Real counts are overdispersed, so both terms are fitted, by nonnegative least squares."""
        # Dividing by about m keeps the largest counts from deciding the fit alone.
        row_scale = len(imputed) * share / (imputed + _LEAST_SCALE * imputed.mean())
        terms = np.column_stack(self.noise_terms(imputed)) * row_scale[:, None]
        first, second = lazy_import("scipy.optimize").nnls(terms, (y - imputed) ** 2 * row_scale)[0]
        return first, second
