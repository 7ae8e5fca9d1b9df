"""The Cox model, with Breslow's ties, and all that does not go with it."""

from collections.abc import Mapping
from types import MappingProxyType

from .family import Family, Feature
from .logit import Logit
from .poisson import Poisson

_WITH_HORIZON = (
    "For the risk by a given time, fit again with a horizon, as in horizon=5, and leave out "
    "{family}."
)
_LACKS: dict[Feature, str] = {
    "absolute risks": (
        "{asked} is about absolute risks, and {family} gives only hazard ratios. " + _WITH_HORIZON
    ),
    "intercept": "{family} has no intercept, so it needs at least one covariate.",
    "penalties": "{family} takes no {asked}. Its coefficients are not penalised. Leave it out.",
    "horizon": "{family} takes no horizon. It uses all of the follow-up. " + _WITH_HORIZON,
    "censoring_strata": (
        "{family} takes no censoring_strata. Censoring may depend on any covariate, so make that "
        "column one."
    ),
    "evaluate_by": (
        "{family} takes no evaluate_by. It has no measures of accuracy. " + _WITH_HORIZON
    ),
    "scikit-learn imputer": (
        "{family} takes no scikit-learn imputer. It imputes the event and its time by lassos."
    ),
    "strata": (
        "{family} has one baseline hazard for everyone, and takes no strata(). Enter the column "
        "as a covariate, or give a stratified Cox model of your own to sas.estimate."
    ),
    "plain outcome": "{family} needs an outcome written Surv(time, event), not {asked}.",
    "few rows": "{family} needs {asked}. Use fewer columns. " + _WITH_HORIZON,
}


class _EventImputation(Logit):
    """Whether follow-up ended with the event. An offset of the hazard is no known part of that."""

    takes_offset = False


class Cox(Poisson):
    """Given its baseline hazard, it is a Poisson model of the events. e^η is a hazard ratio."""

    name = "cox"
    other_names = "coxph", "phreg", "hazard", "survival"
    statsmodels = None
    statsmodels_models = ()
    multiplicative = False  # Its outcome is no count for an offset to scale.
    models_hazard = True
    censored = True
    lacks: Mapping[Feature, str] = _LACKS
    headline = "auc", "AUC"
    mean_word = "hazard ratio"
    link_words = "log hazard"
    ratio_words = "Hazard ratio"

    @property
    def imputation(self) -> Family:
        return _EventImputation()


class WholeFollowUp(Cox):
    """How `Surv()` is read when all of the follow-up is used, and no model is fitted to it."""

    lacks = MappingProxyType({"horizon": _LACKS["horizon"]})
