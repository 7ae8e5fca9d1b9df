"""The keywords of a fit, checked once."""

import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from sklearn.base import is_classifier
from statsmodels.genmod import families

from ._errors import SASError, suggestion
from ._numerics.estimator import Settings
from ._numerics.families import FAMILIES, Family

MOST_FOLDS = 50

_STATSMODELS = {
    (families.Binomial, families.links.Logit): "binomial",
    (families.Binomial, families.links.Probit): "probit",
    (families.Gaussian, families.links.Identity): "gaussian",
    (families.Poisson, families.links.Log): "poisson",
}


@dataclass(frozen=True)
class Options:
    """Valid keywords. A penalty of None is tuned; an `imputer` of None is labeled-only."""

    family: Family
    n_folds: int
    folds: str | None
    seeds: list[int]
    lambda_imputation: float | None
    lambda_risk: float | None
    lambda_direction: float | None
    unpenalized: tuple[str, ...]
    cov_type: str
    missing: str
    label_prob: str | None
    imputer: Any
    progress: bool | Literal["auto"]

    @property
    def supervised(self) -> bool:
        return self.imputer is None

    def settings(self, seed: int) -> Settings:
        return Settings(
            self.family,
            self.imputer,
            self.lambda_imputation,
            self.lambda_risk,
            self.lambda_direction,
            calibrated=self.cov_type == "calibrated",
            seed=seed,
        )


def check_options(
    *,
    supervised: bool = False,
    family: Any,
    n_folds: int,
    folds: str | None,
    random_state: Any,
    lambda_imputation: Any = "cv",
    lambda_risk: Any,
    lambda_direction: Any = "auto",
    unpenalized: Any,
    cov_type: str = "calibrated",
    missing: str,
    label_prob: str | None,
    imputer: Any = "lasso",
    n_repeats: int,
    progress: Any = False,
) -> Options:
    """Check the keywords that `fit` documents."""
    chosen = _family(family)
    for name, column in (("folds", folds), ("label_prob", label_prob)):
        if column is not None and not isinstance(column, str):
            raise SASError(f"{name} must be the name of a column, not {type(column).__name__}.")
    if folds is not None and folds == label_prob:
        raise SASError(f"folds and label_prob both name the column {folds!r}.")
    if not isinstance(progress, bool):
        one_of("progress", progress, ("auto",), also="True or False")
    terms = [unpenalized] if isinstance(unpenalized, str) else unpenalized
    if not hasattr(terms, "__len__") or not all(isinstance(term, str) for term in terms):
        raise SASError(
            f"unpenalized must be a list of terms, such as ['age'], not {unpenalized!r}."
        )
    imputation_penalty = _penalty("lambda_imputation", lambda_imputation, "cv")
    _check_imputer(imputer, chosen, imputation_penalty)
    return Options(
        family=chosen,
        n_folds=whole_number("n_folds", n_folds, 3, MOST_FOLDS),
        folds=folds,
        seeds=generator(random_state)
        .integers(2**31, size=whole_number("n_repeats", n_repeats, 1))
        .tolist(),
        lambda_imputation=imputation_penalty,
        lambda_risk=_penalty("lambda_risk", lambda_risk, "cv"),
        lambda_direction=_penalty("lambda_direction", lambda_direction, "auto"),
        unpenalized=tuple(terms),
        cov_type=one_of("cov_type", cov_type, ("calibrated", "paper")),
        missing=one_of("missing", missing, ("drop", "raise")),
        label_prob=label_prob,
        imputer=None if supervised else imputer,
        progress=progress,
    )


def one_of(name: str, value: Any, allowed: Sequence[str], also: str = "") -> str:
    if isinstance(value, str) and value in allowed:
        return value
    choices = ", ".join(map(repr, allowed)) + (f", or {also}" if also else "")
    hint = suggestion(value, allowed) if isinstance(value, str) else ""
    raise SASError(f"{name} must be one of {choices}, not {value!r}.{hint}")


def whole_number(name: str, value: Any, least: int, most: float = math.inf) -> int:
    if not (
        _is_real(value) and isinstance(value, numbers.Integral) and least <= int(value) <= most
    ):
        bounds = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
        raise SASError(f"{name} must be a whole number {bounds}, not {value!r}.")
    return int(value)


def between(name: str, value: Any, low: float, high: float) -> float:
    if not (_is_real(value) and low < value < high):
        bounds = f"above {low}" if high == math.inf else f"between {low} and {high}"
        raise SASError(f"{name} must be a number {bounds}, not {value!r}.")
    return float(value)


def generator(random_state: Any) -> np.random.Generator:
    """A generator from a seed, from a generator, or from fresh entropy for None."""
    if random_state is None or isinstance(random_state, np.random.Generator):
        return np.random.default_rng(random_state)
    return np.random.default_rng(whole_number("random_state", random_state, 0))


def _is_real(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _family(family: Any) -> Family:
    if not isinstance(family, families.Family):
        return FAMILIES[
            one_of("family", family, list(FAMILIES), also="a statsmodels family object")
        ]
    kinds = type(family), type(family.link)
    if kinds not in _STATSMODELS:
        raise SASError(
            f"family {kinds[0].__name__} with the {kinds[1].__name__} link is not supported. The "
            "choices are Binomial with Logit or Probit, Gaussian with Identity, and Poisson "
            "with Log."
        )
    return FAMILIES[_STATSMODELS[kinds]]


def _penalty(name: str, value: Any, tuned: str) -> float | None:
    if _is_real(value) and 0 <= value < math.inf:
        return float(value)
    one_of(name, value, (tuned,), also="a finite number of at least 0")
    return None


def _check_imputer(imputer: Any, family: Family, penalty: float | None) -> None:
    if isinstance(imputer, type) or not all(
        hasattr(imputer, m) for m in ("fit", "predict", "get_params")
    ):
        one_of(
            "imputer", imputer, ("lasso", "relaxed"), also="an instance of a scikit-learn estimator"
        )
        return
    name = type(imputer).__name__
    if penalty is not None:
        raise SASError(f"lambda_imputation has no meaning for the imputer {name}. Leave it out.")
    if is_classifier(imputer) and not family.binary:
        raise SASError(
            f'The imputer {name} is a classifier, but family="{family.name}" needs a regressor.'
        )
    if is_classifier(imputer) and not hasattr(imputer, "predict_proba"):
        raise SASError(
            f"The imputer {name} has no predict_proba. Wrap it in CalibratedClassifierCV."
        )
