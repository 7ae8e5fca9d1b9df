"""The keywords of a fit, checked once."""

import math
from dataclasses import dataclass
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
    calibrated: bool
    cautious: bool
    seed: int


@dataclass(frozen=True)
class Options:
    """Valid keywords. A penalty of None is tuned; an `imputer` of None is labeled-only.

    With `guessed`, there are no labels yet, and the formula's left side is a guess at the risk.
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
    guessed: bool = False

    @property
    def supervised(self) -> bool:
        return self.imputer is None

    @property
    def columns(self) -> list[str]:
        """The columns that keywords name."""
        named = (self.folds, self.label_prob, self.weights, self.cluster)
        return [name for name in named if name is not None]

    def settings(self, seed: int) -> Settings:
        return Settings(
            self.family,
            self.imputer,
            self.lambda_imputation,
            self.lambda_risk,
            self.lambda_direction,
            calibrated=self.cov_type != "paper",
            cautious=self.cov_type == "cautious",
            seed=seed,
        )


def check_options(
    *,
    supervised: bool = False,
    family: Any,
    n_folds: int = 5,
    folds: str | None = None,
    random_state: Any = 0,
    lambda_imputation: Any = "cv",
    lambda_risk: Any = "cv",
    lambda_direction: Any = "auto",
    unpenalized: Any = (),
    cov_type: str = "calibrated",
    missing: str = "drop",
    label_prob: str | None = None,
    weights: str | None,
    cluster: str | None,
    imputer: Any = "lasso",
    n_repeats: int = 1,
    progress: Any = False,
    cache: Any = "auto",
    horizon: Any = None,
    censoring_strata: str | None = None,
    evaluate_by: Any = None,
) -> Options:
    """Check the keywords that `fit` documents."""
    chosen = find_family(family)
    column_name("censoring_strata", censoring_strata)
    if horizon is not None:
        horizon = between("horizon", horizon, 0, math.inf)
        if not chosen.binary:
            binary = listing(repr(name) for name, known in FAMILIES.items() if known.binary)
            raise SASError(
                f'The risk by a horizon needs a binary family ({binary}), not "{chosen.name}".'
            )
        chosen = Censored(chosen, horizon)
    columns = {"folds": folds, "label_prob": label_prob, "weights": weights, "cluster": cluster}
    for name, column in columns.items():
        column_name(name, column)
    for (first, one), (second, other) in combinations(columns.items(), 2):
        if one is not None and one == other:
            raise SASError(f"{first} and {second} both name the column {one!r}.")
    for name, switch in (("progress", progress), ("cache", cache)):
        if not isinstance(switch, bool):
            one_of(name, switch, ("auto",), also="True or False")
    terms = [unpenalized] if isinstance(unpenalized, str) else unpenalized
    if not hasattr(terms, "__len__") or not all(isinstance(term, str) for term in terms):
        raise SASError(
            f"unpenalized must be a list of terms, such as ['age'], not {unpenalized!r}."
        )
    one_of("cov_type", cov_type, ("calibrated", "cautious", "paper"))
    if cov_type == "cautious" and not chosen.binary:
        raise SASError(
            f'cov_type="cautious" allows for one missed case, so it needs a binary family, not '
            f'"{chosen.name}".'
        )
    imputation_penalty = _penalty("lambda_imputation", lambda_imputation, "cv")
    _check_imputer(imputer, chosen, imputation_penalty)
    return Options(
        family=chosen,
        n_folds=whole_number("n_folds", n_folds, 3, MOST_FOLDS),
        folds=folds,
        seeds=generator(random_state)
        .integers(2**31, size=whole_number("n_repeats", n_repeats, 1, MOST_REPEATS))
        .tolist(),
        lambda_imputation=imputation_penalty,
        lambda_risk=_penalty("lambda_risk", lambda_risk, "cv"),
        lambda_direction=_penalty("lambda_direction", lambda_direction, "auto"),
        unpenalized=tuple(terms),
        cov_type=cov_type,
        missing=one_of("missing", missing, ("drop", "raise")),
        label_prob=label_prob,
        weights=weights,
        cluster=cluster,
        imputer=None if supervised else imputer,
        progress=progress,
        cache=cache,
        horizon=horizon,
        censoring_strata=censoring_strata,
        evaluate_by=_column_names("evaluate_by", evaluate_by),
    )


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
