"""The four losses G(η) − yη, where G′ = g is the inverse link.

statsmodels' families name the model, but their likelihoods are not this loss for
probit and their links clip, so the few formulas needed are stated here.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from .._base.arrays import Array

_LARGEST_EXPONENT = 200.0
"""Keeps exp finite on a trial step that the line search is about to reject."""
_PROBIT_RANGE = (8 * np.pi) ** 0.25


@dataclass(frozen=True)
class Family:
    """A loss, as functions of the linear predictor η or of the mean.

    `stabilize` is ψ(η) = ∫√g′ dη, and `from_stable` is the mean at ψ, cut to its range.
    """

    name: str
    binary: bool
    cumulant: Callable[[Array], Array]
    mean: Callable[[Array], Array]
    slope: Callable[[Array], Array]
    link: Callable[[Array], Array]
    variance: Callable[[Array], Array]
    stabilize: Callable[[Array], Array]
    from_stable: Callable[[Array], Array]

    def derivatives(self, eta: Array) -> tuple[Array, Array, Array]:
        """G, g and g′ together. For the logit they share one exponential."""
        if self.name != "binomial":
            return self.cumulant(eta), self.mean(eta), self.slope(eta)
        tail = np.exp(-np.abs(eta))
        larger = 1 / (1 + tail)
        tail *= larger
        return np.maximum(eta, 0) - np.log(larger), np.where(eta > 0, larger, tail), tail * larger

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


def _arcsine(eta: Array) -> Array:
    return 2 * np.arctan(_exp(eta / 2))


def _from_arcsine(stable: Array) -> Array:
    return np.sin(np.clip(stable, 0, np.pi) / 2) ** 2


def _probit_stable(eta: Array) -> Array:
    return _PROBIT_RANGE * special.ndtr(eta / np.sqrt(2))


def _from_probit_stable(stable: Array) -> Array:
    return special.ndtr(np.sqrt(2) * special.ndtri(np.clip(stable / _PROBIT_RANGE, 0, 1)))


def _root_count(eta: Array) -> Array:
    return 2 * _exp(eta / 2)


def _from_root_count(stable: Array) -> Array:
    return np.maximum(stable / 2, 0) ** 2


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
            stabilize=_arcsine,
            from_stable=_from_arcsine,
        ),
        Family(
            name="probit",
            binary=True,
            cumulant=_probit_cumulant,
            mean=special.ndtr,
            slope=_normal_density,
            link=special.ndtri,
            variance=_bernoulli_variance,
            stabilize=_probit_stable,
            from_stable=_from_probit_stable,
        ),
        Family(
            name="gaussian",
            binary=False,
            cumulant=_half_square,
            mean=np.positive,
            slope=np.ones_like,
            link=np.positive,
            variance=np.ones_like,
            stabilize=np.positive,
            from_stable=np.positive,
        ),
        Family(
            name="poisson",
            binary=False,
            cumulant=_exp,
            mean=_exp,
            slope=_exp,
            link=np.log,
            variance=np.positive,
            stabilize=_root_count,
            from_stable=_from_root_count,
        ),
    )
}
