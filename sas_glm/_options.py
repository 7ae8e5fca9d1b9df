"""The keywords of a fit, checked once."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from itertools import combinations
from typing import Any, Literal

from ._base.arguments import between, column_name, generator, is_real, one_of, whole_number
from ._base.errors import SASError, listing
from ._base.imports import lazy_import
from ._families.censored import Censored
from ._families.family import Family
from ._families.registry import FAMILIES, find_family

MOST_FOLDS = 50
MOST_REPEATS = 100_000
ROWS_PER_COLUMN = 10
"""With this many rows for each column, "auto" takes the exact inverse."""

_ROLES = "folds", "label_prob", "weights", "cluster"
_PENALTIES = {"lambda_imputation": "cv", "lambda_risk": "cv", "lambda_direction": "auto"}
_DEFAULTS: dict[str, Any] = (
    dict.fromkeys(("horizon", "censoring_strata", "evaluate_by", "reviewed", *_ROLES))
    | {"n_folds": 5, "n_repeats": 1, "random_state": 0, "imputer": "lasso", "unpenalized": ()}
    | {"cov_type": "calibrated", "missing": "drop", "progress": False, "cache": "auto"}
    | {"reviews_left_side": False}
)
"""For a function that does not take the keyword."""


@dataclass(frozen=True)
class Settings:
    """The estimator's choices. A penalty of None is tuned.

    An `imputer` of None asks for the labeled-only fit.
    """

    family: Family
    imputer: Any
    lambda_imputation: float | None
    lambda_risk: float | None
    lambda_direction: float | None
    cov_type: str
    seed: int


@dataclass(frozen=True)
class Options:
    """Valid keywords. A penalty of None is tuned; an `imputer` of None is labeled-only.

    With `reviews_left_side`, no model is fitted, and all that is before the `~` is reviewed.
    """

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
    weights: str | None
    cluster: str | None
    imputer: Any
    progress: bool | Literal["auto"]
    cache: bool | Literal["auto"]
    horizon: float | None
    censoring_strata: str | None
    evaluate_by: tuple[str, ...]
    reviewed: tuple[str, ...] | None
    reviews_left_side: bool

    @property
    def supervised(self) -> bool:
        return self.imputer is None

    @property
    def columns(self) -> list[str]:
        """The columns that keywords name."""
        return [name for role in _ROLES if (name := getattr(self, role)) is not None]

    def settings(self, seed: int) -> Settings:
        return Settings(
            self.family,
            self.imputer,
            self.lambda_imputation,
            self.lambda_risk,
            self.lambda_direction,
            self.cov_type,
            seed,
        )


def options_from(arguments: Mapping[str, Any], supervised: bool = False) -> Options:
    """Check those of a public function's `arguments` that are keywords of `fit`."""
    given: dict[str, Any] = _DEFAULTS | _PENALTIES | dict(arguments)
    penalties = {name: _penalty(name, given[name], word) for name, word in _PENALTIES.items()}
    family = find_family(given["family"])
    _check_offered(family, given, penalties)
    family, horizon = _with_horizon(family, given["horizon"])
    _check_columns(given)
    for name in ("progress", "cache"):
        if not isinstance(given[name], bool):
            one_of(name, given[name], ("auto",), also="True or False")
    one_of("missing", given["missing"], ("drop", "raise"))
    one_of("cov_type", given["cov_type"], ("calibrated", "cautious", "paper"))
    if given["cov_type"] == "cautious" and not (family.binary or family.imputation.binary):
        raise SASError(
            f'cov_type="cautious" allows for one missed case, so it needs a binary family, not '
            f'"{family.name}".'
        )
    _check_imputer(given["imputer"], family, penalties["lambda_imputation"])
    if (repeats := whole_number("n_repeats", given["n_repeats"], 1)) > MOST_REPEATS:
        raise SASError(f"n_repeats can be at most {MOST_REPEATS:,}, not {repeats:,}. Ten is ample.")
    if given["folds"] is not None and repeats > 1:
        raise SASError(
            "n_repeats needs fresh splits, and folds fixes the split. Use one or the other."
        )
    checked: dict[str, Any] = penalties | {
        "family": family,
        "horizon": horizon,
        "n_folds": whole_number("n_folds", given["n_folds"], 3, MOST_FOLDS),
        "seeds": generator(given["random_state"]).integers(2**31, size=repeats).tolist(),
        "unpenalized": _terms(given["unpenalized"]),
        "imputer": None if supervised else given["imputer"],
        "evaluate_by": _column_names("evaluate_by", given["evaluate_by"]),
        "reviewed": _reviewed(given["reviewed"]),
    }
    return Options(**{field.name: (given | checked)[field.name] for field in fields(Options)})


def _check_offered(family: Family, given: Mapping[str, Any], penalties: dict[str, Any]) -> None:
    for keyword in ("horizon", "censoring_strata", "evaluate_by"):
        if given[keyword] is not None:
            family.require(keyword)
    for name in ("lambda_risk", "lambda_direction"):
        if penalties[name]:
            family.require("penalties", name)
    if not isinstance(given["imputer"], str):
        family.require("scikit-learn imputer")


def _with_horizon(family: Family, horizon: Any) -> tuple[Family, float | None]:
    if horizon is None:
        return family, None
    horizon = between("horizon", horizon, 0, math.inf)
    if not family.binary:
        binary = listing(repr(name) for name, known in FAMILIES.items() if known.binary)
        raise SASError(
            f'The risk by a horizon needs a binary family ({binary}), not "{family.name}".'
        )
    return Censored(family, horizon), horizon


def _check_columns(given: Mapping[str, Any]) -> None:
    for name in ("censoring_strata", *_ROLES):
        column_name(name, given[name])
    for first, second in combinations(_ROLES, 2):
        if given[first] is not None and given[first] == given[second]:
            raise SASError(f"{first} and {second} both name the column {given[first]!r}.")


def _reviewed(given: Any) -> tuple[str, ...] | None:
    if isinstance(given, Mapping):
        stand_ins = " + ".join(map(str, given.values()))
        raise SASError(
            f"reviewed takes only the reviewed columns, as in reviewed={list(given)}. Put their "
            f"stand-ins after the '|' in the formula, as in | {stand_ins}."
        )
    if given is not None and not _column_names("reviewed", given):
        raise SASError("reviewed must name at least one column. Its default is the outcome.")
    return None if given is None else _column_names("reviewed", given)


def _terms(given: Any) -> tuple[str, ...]:
    terms = [given] if isinstance(given, str) else given
    if not hasattr(terms, "__len__") or not all(isinstance(term, str) for term in terms):
        raise SASError(f"unpenalized must be a list of terms, such as ['age'], not {given!r}.")
    return tuple(terms)


def is_exact(penalty: float | None, rows: int, columns: int) -> bool:
    """Whether the direction is the exact inverse. A penalty of None is "auto"."""
    return rows >= ROWS_PER_COLUMN * columns if penalty is None else penalty == 0


def is_classifier(estimator: Any) -> bool:
    return bool(lazy_import("sklearn.base").is_classifier(estimator))


def _column_names(name: str, value: Any) -> tuple[str, ...]:
    names = () if value is None else [value] if isinstance(value, str) else value
    if not isinstance(names, list | tuple) or not all(isinstance(n, str) for n in names):
        raise SASError(f"{name} must be the name of a column, or a list of names.")
    return tuple(dict.fromkeys(names))


def _penalty(name: str, value: Any, tuned: str) -> float | None:
    if is_real(value) and 0 <= value < math.inf:
        return float(value)
    one_of(name, value, (tuned,), also="a finite number of at least 0")
    return None


def _check_imputer(imputer: Any, family: Family, penalty: float | None) -> None:
    # A default stack, and whatever wraps one, can predict only once it is fitted. Its class tells.
    if isinstance(imputer, type) or not all(
        hasattr(imputer, m) or hasattr(type(imputer), m) for m in ("fit", "predict", "get_params")
    ):
        one_of(
            "imputer",
            imputer,
            ("lasso", "guided", "relaxed"),
            also="an instance of a scikit-learn estimator",
        )
        return
    name = type(imputer).__name__
    if penalty is not None:
        raise SASError(f"lambda_imputation has no meaning for the imputer {name}. Leave it out.")
    if is_classifier(imputer) and isinstance(family, Censored):
        raise SASError(
            f"The imputer {name} is a classifier, but a censored outcome is imputed as a number "
            "that may lie outside 0 to 1. Use the matching regressor."
        )
    if is_classifier(imputer) and not family.binary:
        raise SASError(
            f'The imputer {name} is a classifier, but family="{family.name}" needs a regressor.'
        )
    if hasattr(imputer, "predict"):
        check_predicts(imputer)


def check_predicts(imputer: Any) -> None:
    """Refuse an estimator that lacks the method which gives its means."""
    name = type(imputer).__name__
    if not hasattr(imputer, "predict"):
        raise SASError(f"The imputer {name} has no predict. End it with a classifier or regressor.")
    if is_classifier(imputer) and not hasattr(imputer, "predict_proba"):
        raise SASError(
            f"The imputer {name} has no predict_proba. Wrap it in CalibratedClassifierCV."
        )
