"""What the coefficients of a statsmodels model mean, whether or not we have its family."""

from typing import Any

from .cloglog import CLogLog
from .gaussian import Gaussian
from .logit import Logit
from .poisson import Poisson
from .registry import FAMILIES, name_of_model


def scale_of_model(model: Any) -> tuple[str, str | None]:
    """Its `link_words` and `ratio_words`. An unknown model is given no ratio."""
    name = name_of_model(model)
    if name in FAMILIES:
        return FAMILIES[name].link_words, FAMILIES[name].ratio_words
    if name in ("MixedLM", "RLM", "QuantReg"):
        return Gaussian.link_words, Gaussian.ratio_words
    if name == "PHReg":
        return "log hazard", CLogLog.ratio_words
    if name == "ConditionalLogit":
        return Logit.link_words, Logit.ratio_words
    if name in ("NegativeBinomial", "NegativeBinomialP", "NegativeBinomial Log"):
        return Poisson.link_words, Poisson.ratio_words
    if name == "Binomial Log":
        return "log risk", "Risk ratio"
    if name.endswith(" Log"):
        return "log mean", "Ratio of means"
    return name, None
