"""What a family must say about itself.

Each family's loss is G(η) − yη, where G′ = g is the inverse link. statsmodels' families
name the model, but their likelihoods are not this loss for probit and their links clip,
so the few formulas needed are stated here.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Literal

import numpy as np

from .._base.arrays import Array
from .._base.errors import SASError

_LARGEST_EXPONENT = 200.0
_BINS, _BINNED_SDS = 1000, 5
"""Enough bins that their width hardly matters, out to where few rows lie. Both are conventions."""

Feature = Literal[
    "absolute risks",
    "intercept",
    "penalties",
    "horizon",
    "censoring_strata",
    "evaluate_by",
    "scikit-learn imputer",
    "strata",
    "plain outcome",
    "few rows",
]
"""What a call may ask of a model, and some models do not offer."""


class Family(ABC):
    """A kind of outcome with its link. A subclass sets the attributes and the formulas.

    Attributes:
        name: What `family=` calls it.
        other_names: What users might write instead, for the error that corrects them.
        statsmodels: The names of the statsmodels family and link that mean the same, if any do.
        statsmodels_models: The names of statsmodels' other classes that fit this model.
        bounds: The range of the mean.
        binary: Whether the mean is a risk.
        linear: Whether g is the identity. A constant can then be taken off the outcome,
            and a Newton step is exact.
        multiplicative: Whether g is the exponential, so that an offset scales the mean.
        models_hazard: Whether it models the whole of `Surv()`, beside a baseline hazard that takes
            the intercept's place. It then gives ratios between patients, and no risks.
        censored: Whether the outcome is written `Surv()`.
        lacks: Each feature that it does not offer, with the message that refuses it.
        takes_offset: Whether an imputation of this family includes the formula's offset.
        runaway: A linear predictor beyond this shows that a fit has no minimum.
        measures: The measures of accuracy that apply, beside those of calibration.
        headline: The one that the summary shows, and its name there.
        interval_scale: Where a mean's interval is formed: "plain", "log" or "proportion".
        mean_word, link_words: What plots call the mean, and the coefficients' unit.
        ratio_words: What an exponentiated coefficient is, or None if it has no meaning.
    """

    name: str
    other_names: tuple[str, ...] = ()
    statsmodels: tuple[str, str] | None
    statsmodels_models: tuple[str, ...] = ()
    bounds: tuple[float, float]
    binary = False
    linear = False
    multiplicative = False
    models_hazard = False
    censored = False
    lacks: Mapping[Feature, str] = {}
    takes_offset = True
    runaway = np.inf
    measures: tuple[str, ...] = ("mean", "deviance", "r2")
    headline = "r2", "R-squared"
    interval_scale = "plain"
    mean_word = "mean"
    link_words: str
    ratio_words: str | None = None

    def offers(self, feature: Feature) -> bool:
        return feature not in self.lacks

    def require(self, feature: Feature, asked: str = "") -> None:
        """Refuse a feature that it does not offer. `asked` is what the user wrote to need it."""
        if not self.offers(feature):
            raise SASError(self.lacks[feature].format(family=f'family="{self.name}"', asked=asked))

    # The link.

    @abstractmethod
    def cumulant(self, eta: Array) -> Array:
        """G(η)."""

    @abstractmethod
    def mean(self, eta: Array) -> Array:
        """g(η)."""

    @abstractmethod
    def slope(self, eta: Array) -> Array:
        """g′(η)."""

    @abstractmethod
    def link(self, mean: Array) -> Array:
        """The inverse of g."""

    @abstractmethod
    def stabilize(self, eta: Array) -> Array:
        """ψ(η) = ∫√g′ dη, the scale of the population interval."""

    @abstractmethod
    def from_stable(self, stable: Array) -> Array:
        """The mean at ψ, cut to its range."""

    def derivatives(self, eta: Array) -> tuple[Array, Array, Array]:
        """G, g and g′ together, which some links can compute faster than apart."""
        return self.cumulant(eta), self.mean(eta), self.slope(eta)

    def clip(self, mean: Array | float, margin: float = 0.0) -> Array:
        """The mean, kept at least `margin` inside its range."""
        return np.clip(mean, self.bounds[0] + margin, self.bounds[1] - margin)

    def null_intercept(self, mean: float) -> float:
        """The η of a model with no covariates, kept finite."""
        return float(self.link(self.clip(mean, 1e-6)))

    # The outcome.

    @abstractmethod
    def deviance(self, y: Array, mean: Array) -> Array:
        """Each row's deviance."""

    @abstractmethod
    def variance(self, mean: Array) -> Array:
        """The variance function V."""

    def objection(self, values: Array) -> str | None:
        """Why an outcome with these sorted, distinct values cannot be of this family."""
        return None

    def events(self, y: Array) -> Array | None:
        """Which rows count as events, if the outcome is not binary but has such a thing."""
        return None

    def is_lopsided(self, y: Array) -> bool:
        """Whether g is strongly curved at the mean outcome."""
        return not self.linear

    # The imputation.

    @property
    def imputation(self) -> "Family":
        """The family in which the outcome is imputed."""
        return self

    def noise_terms(self, imputed: Array) -> tuple[Array, Array]:
        """Var(Y − m) is modelled as a weighted sum of these two functions of m."""
        return self.variance(imputed), imputed**2

    def fit_noise(self, y: Array, imputed: Array, share: Array) -> tuple[float, float]:
        """The weights of the `noise_terms`, from the labeled rows' out-of-fold m."""
        weight = share**2
        return float(weight @ (y - imputed) ** 2 / (weight @ self.variance(imputed))), 0.0

    # Accuracy.

    def bin_edges(self, linear: Array) -> Array:
        """Fine bins for a model's means, given its linear predictor on some rows."""
        reach = _BINNED_SDS * linear.std() + 1e-9 * (abs(linear.mean()) or 1)
        return self.mean(linear.mean() + reach * np.linspace(-1, 1, _BINS))


def bounded_exp(eta: Array) -> Array:
    """exp, kept finite on a trial step that the line search is about to reject."""
    return np.exp(np.minimum(eta, _LARGEST_EXPONENT))
