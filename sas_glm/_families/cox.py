"""The Cox model, with Breslow's ties, and all that does not go with it."""

import re

from .._base.errors import SASError
from .family import Family
from .logit import Logit
from .poisson import Poisson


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
    headline = "auc", "AUC"
    mean_word = "hazard ratio"
    link_words = "log hazard"
    ratio_words = "Hazard ratio"

    @property
    def imputation(self) -> Family:
        return _EventImputation()


_WITH_HORIZON = (
    "For the risk by a given time, fit again with a horizon, as in horizon=5, and leave out "
    f'family="{Cox.name}".'
)
_UNPENALISED = "Its coefficients are not penalised. Leave it out."
_NOT_TAKEN = {
    "horizon": f"It uses all of the follow-up. {_WITH_HORIZON}",
    "censoring_strata": "Censoring may depend on any covariate, so make that column one.",
    "evaluate_by": f"It has no measures of accuracy. {_WITH_HORIZON}",
    "lambda_risk": _UNPENALISED,
    "lambda_direction": _UNPENALISED,
    "scikit-learn imputer": "It imputes the event and its time by lassos.",
}


def refuse_keywords(given: dict[str, object]) -> None:
    """`given` has, under the keys of `_NOT_TAKEN`, a true value for each that was asked for."""
    for keyword, reason in _NOT_TAKEN.items():
        if given[keyword]:
            raise SASError(f'family="{Cox.name}" takes no {keyword}. {reason}')


def refuse_absolute_risk(family: Family, call: str) -> None:
    """For a `call` that is about risks, or about their accuracy."""
    if family.models_hazard:
        raise SASError(
            f'{call} is about absolute risks, and family="{family.name}" gives only hazard ratios. '
            + _WITH_HORIZON
        )


def refuse_strata(formula: object) -> None:
    """This reads the text, as a formula that calls an unknown function cannot be parsed."""
    if isinstance(formula, str) and re.search(r"(?<![\w.])strata\s*\(", formula):
        raise SASError(
            f'family="{Cox.name}" has one baseline hazard for everyone, and takes no strata(). '
            "Enter the column as a covariate, or fit each stratum apart."
        )


def check_model(is_censored: bool, outcome: str, n_terms: int) -> None:
    if not is_censored:
        raise SASError(
            f'family="{Cox.name}" needs an outcome written Surv(time, event), not {outcome}.'
        )
    if not n_terms:
        raise SASError(f'family="{Cox.name}" has no intercept, so it needs at least one covariate.')


def check_size(patients: int, coefficients: int, for_each: int) -> None:
    if patients < for_each * coefficients:
        raise SASError(
            f'family="{Cox.name}" needs {for_each} patients, labeled or not, for each coefficient, '
            f"but there are {patients:,} for {coefficients:,}. Use fewer columns. {_WITH_HORIZON}"
        )
