"""The four losses G(η) − yη, where G′ = g is the inverse link.

statsmodels' families name the model, but their likelihoods are not this loss for
probit and their links clip, so the few formulas needed are stated here.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from .rows import Array

_LARGEST_EXPONENT = 200.0
"""Keeps exp finite on a trial step that the line search is about to reject."""


@dataclass(frozen=True)
class Family:
    """A loss, as functions of the linear predictor η or of the mean."""

    name: str
    binary: bool
    cumulant: Callable[[Array], Array]
    mean: Callable[[Array], Array]
    slope: Callable[[Array], Array]
    link: Callable[[Array], Array]
    variance: Callable[[Array], Array]

    def loss(self, y: Array, eta: Array) -> Array:
        return self.cumulant(eta) - y * eta

    def null_intercept(self, mean: float) -> float:
        """The η of a model with no covariates, kept finite."""
        if self.name != "gaussian":
            mean = min(max(mean, 1e-6), 1 - 1e-6 if self.binary else np.inf)
        return float(self.link(np.asarray(mean)))

    def deviance(self, y: Array, mean: Array) -> Array:
        """Each row's deviance."""
        if self.name == "gaussian":
            return (y - mean) ** 2
        mean = np.clip(mean, 1e-12, 1 - 1e-12 if self.binary else np.inf)
        rest = special.kl_div(1 - y, 1 - mean) if self.binary else 0
        return 2 * (special.kl_div(y, mean) + rest)


def _exp(eta: Array) -> Array:
    return np.exp(np.minimum(eta, _LARGEST_EXPONENT))


def _softplus(eta: Array) -> Array:
    return np.maximum(eta, 0) + np.log(1 + np.exp(-np.abs(eta)))


def _logistic_slope(eta: Array) -> Array:
    tail = np.exp(-np.abs(eta))
    return tail / (1 + tail) ** 2


def _normal_density(eta: Array) -> Array:
    return np.exp(-0.5 * eta**2) / np.sqrt(2 * np.pi)


def _probit_cumulant(eta: Array) -> Array:
    return eta * special.ndtr(eta) + _normal_density(eta)


def _half_square(eta: Array) -> Array:
    return 0.5 * eta**2


def _bernoulli_variance(mean: Array) -> Array:
    return mean * (1 - mean)


FAMILIES = {
    family.name: family
    for family in (
        Family(
            name="binomial",
            binary=True,
            cumulant=_softplus,
            mean=special.expit,
            slope=_logistic_slope,
            link=special.logit,
            variance=_bernoulli_variance,
        ),
        Family(
            name="probit",
            binary=True,
            cumulant=_probit_cumulant,
            mean=special.ndtr,
            slope=_normal_density,
            link=special.ndtri,
            variance=_bernoulli_variance,
        ),
        Family(
            name="gaussian",
            binary=False,
            cumulant=_half_square,
            mean=np.positive,
            slope=np.ones_like,
            link=np.positive,
            variance=np.ones_like,
        ),
        Family(
            name="poisson",
            binary=False,
            cumulant=_exp,
            mean=_exp,
            slope=_exp,
            link=np.log,
            variance=np.positive,
        ),
    )
}
