"""Step 1: the imputation model m, fitted on the labeled rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.base import clone, is_classifier

from .._errors import SASError
from .families import Family
from .lasso import Lasso, Tuning, fit_lasso, is_separated, null_coef, tune_lasso
from .rows import Array, Labeled

Folds = tuple[int, ...]
"""The folds that a fit leaves out: (), (k,) or (k, k′) with k < k′."""

_REFIT_SHARES = (0.0, 0.25, 0.5, 0.75, 1.0)
_REFIT_PENALTY = 0.01
"""The relaxed refit keeps this share of the penalty, to stay finite if separated."""


@dataclass(frozen=True)
class Imputation:
    """Functions from W to m, by the folds they leave out.

    `tuning` and `coef` (γ̂) are None for a scikit-learn estimator.
    """

    models: dict[Folds, Callable[[Array], Array]]
    tuning: Tuning | None = None
    coef: Array | None = None
    converged: bool = True


def fit_imputation(
    family: Family,
    rows: Labeled,
    penalized: Array,
    imputer: Any,
    penalty: float | None,
    left_out: Sequence[Folds],
    seed: int,
) -> Imputation:
    """Fit `imputer` without each set of folds. A penalty of None is tuned."""
    if not isinstance(imputer, str):
        return Imputation(
            {f: _fit_estimator(imputer, family, rows.without(f), seed) for f in left_out}
        )
    tuning, fits = fit_lassos(
        family, rows, penalized, penalty, left_out, relaxed=imputer == "relaxed"
    )
    converged = all(fit.converged for fit in fits.values())
    return Imputation(dict(fits), tuning, fits[()].coef, converged)


def fit_lassos(
    family: Family,
    rows: Labeled,
    penalized: Array,
    penalty: float | None,
    left_out: Sequence[Folds],
    relaxed: bool = False,
) -> tuple[Tuning, dict[Folds, Lasso]]:
    """Choose one penalty, and fit the lasso with it without each set of folds."""
    variants = _relaxations if relaxed else _unrelaxed
    if penalty is None or relaxed:
        tuning, choice = tune_lasso(family, rows, penalized, variants, only=penalty)
    else:
        tuning, choice = Tuning(penalty), 0
    penalties = tuning.penalty * penalized
    start = fit_lasso(family, rows, penalties, null_coef(family, rows)).coef
    fits = {}
    for folds in left_out:
        train = rows.without(folds)
        fit = fit_lasso(family, train, penalties, start)
        converged = fit.converged and not is_separated(fit, train, penalties)
        fits[folds] = replace(variants(fit, train, penalties)[choice], converged=converged)
    return tuning, fits


def _unrelaxed(fit: Lasso, rows: Labeled, penalty: Array) -> list[Lasso]:
    return [fit]


def _relaxations(fit: Lasso, rows: Labeled, penalty: Array) -> list[Lasso]:
    """Mixtures of a lasso with its refit on the columns that it chose."""
    support = np.flatnonzero((fit.coef != 0) | (penalty == 0))
    refit = np.zeros_like(fit.coef)
    refit[support] = fit_lasso(
        fit.family,
        replace(rows, w=rows.w[:, support]),
        _REFIT_PENALTY * penalty[support],
        fit.coef[support],
        tolerance=1e-7,
    ).coef
    return [replace(fit, coef=fit.coef + s * (refit - fit.coef)) for s in _REFIT_SHARES]


@dataclass(frozen=True)
class _Estimator:
    """A fitted scikit-learn estimator, as a function from W to a valid mean."""

    fitted: Any
    family: Family

    def __call__(self, w: Array) -> Array:
        if is_classifier(self.fitted):
            mean = self.fitted.predict_proba(w[:, 1:])[:, 1]
        else:
            mean = np.ravel(self.fitted.predict(w[:, 1:]))
        if not np.isfinite(mean).all():
            raise SASError("The imputer predicted a missing or infinite value.")
        if self.family.name != "gaussian":
            mean = np.clip(mean, 0, 1 if self.family.binary else None)
        return np.asarray(mean, dtype=float)


def _fit_estimator(estimator: Any, family: Family, rows: Labeled, seed: int) -> _Estimator:
    model = clone(estimator)
    unseeded = [
        name
        for name, value in model.get_params().items()
        if name.endswith("random_state") and value is None
    ]
    model.set_params(**dict.fromkeys(unseeded, seed))
    extra = {}
    if np.ptp(rows.weight) > 0:
        step = f"{model.steps[-1][0]}__" if hasattr(model, "steps") else ""
        extra[f"{step}sample_weight"] = rows.weight / rows.weight.mean()
    try:
        model.fit(rows.w[:, 1:], rows.y, **extra)
    except (TypeError, ValueError) as error:
        weighted = " with the sample weights that label_prob needs" if extra else ""
        raise SASError(
            f"The imputer {type(model).__name__} could not be fitted{weighted}: {error}"
        ) from error
    return _Estimator(model, family)
