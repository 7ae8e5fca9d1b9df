"""What a model's coefficients mean, and the kinds of statsmodels model for which we know it."""

from typing import Any

import numpy as np

from .cox import Cox
from .family import Family
from .gaussian import Gaussian
from .logit import Logit
from .poisson import Poisson
from .probit import Probit
from .registry import FAMILIES, name_of_model

Scale = tuple[str, str | None]
"""A `link_words` and a `ratio_words`, as on `Family`."""

_UNITS: Scale = Gaussian.link_words, Gaussian.ratio_words
_ODDS: Scale = Logit.link_words, Logit.ratio_words
_PROBIT: Scale = Probit.link_words, Probit.ratio_words
_RATE: Scale = Poisson.link_words, Poisson.ratio_words
_RISK: Scale = "log risk", "Risk ratio"
_COUNT_PART: Scale = "log rate of the count part", "Rate ratio of the count part"

KINDS: dict[str, Scale | None] = {
    **dict.fromkeys(["OLS", "WLS", "GLS", "GLSAR", "RLM", "QuantReg", "MixedLM"], _UNITS),
    **dict.fromkeys(["GLM", "GEE", "OrderedModel", "BetaModel"]),
    **dict.fromkeys(["Logit", "ConditionalLogit"], _ODDS),
    "Probit": _PROBIT,
    **dict.fromkeys(["Poisson", "ConditionalPoisson", "GeneralizedPoisson"], _RATE),
    **dict.fromkeys(["NegativeBinomial", "NegativeBinomialP"], _RATE),
    **dict.fromkeys(["TruncatedLFPoisson", "TruncatedLFNegativeBinomialP"], _COUNT_PART),
    **dict.fromkeys(["ZeroInflatedPoisson", "ZeroInflatedNegativeBinomialP"], _COUNT_PART),
    "ZeroInflatedGeneralizedPoisson": _COUNT_PART,
    "PHReg": (Cox.link_words, Cox.ratio_words),
}
"""The classes whose results a table can read, each with a test. None leaves it to the link."""


def kind_of_model(model: Any) -> str:
    """The name of a model's class, or of the statsmodels class that a user's own extends."""
    classes = type(model).__mro__
    return next(
        (c for c in classes if c.__module__.startswith("statsmodels.")), classes[0]
    ).__name__


def scale_of_family(family: Family, is_risk: bool) -> Scale:
    """`is_risk` says that the outcome is yes or no, and that no offset makes a rate of it."""
    return _for_outcome((family.link_words, family.ratio_words), is_risk)


def scale_of_model(model: Any) -> Scale:
    """A model with an unknown link is given no ratio, and nor is one of a user's own class."""
    has_offset = any(np.any(getattr(model, name, None)) for name in ("offset", "exposure"))
    is_risk = model.endog is not None and np.isin(model.endog, (0, 1)).all() and not has_offset
    return _for_outcome(KINDS.get(type(model).__name__) or _scale_of_link(model), bool(is_risk))


def _for_outcome(scale: Scale, is_risk: bool) -> Scale:
    return _RISK if is_risk and scale == _RATE else scale


def _scale_of_link(model: Any) -> Scale:
    name = name_of_model(model)
    if name in FAMILIES:
        return scale_of_family(FAMILIES[name], is_risk=False)
    if name == "OrderedModel":
        by_distribution = {"logistic": _ODDS, "norm": _PROBIT}
        return by_distribution.get(getattr(model.distr, "name", ""), (name, None))
    if name.endswith(" Log"):
        by_family = {"NegativeBinomial Log": _RATE, "Binomial Log": _RISK}
        return by_family.get(name, ("log mean", "Ratio of means"))
    return name, None
