"""Step 1: the imputation model m, fitted on the labeled rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._base.arrays import Array
from ..._base.matrix import Matrix
from ..._base.rows import Block, Folds, Labeled, Sample
from ..._families.family import Family
from ..._lasso.labeled_rows import (
    Lasso,
    Tuning,
    fit_bounded_lasso,
    fit_lasso,
    null_coef,
    separates,
    tune_lasso,
)
from .learner import Learner, fit_learner

Imputer = Array | Learner
"""The coefficients γ̂ of a lasso, or a scikit-learn estimator."""

_REFIT_SHARES = (0.0, 0.25, 0.5, 0.75, 1.0)
_REFIT_PENALTY = 0.01
"""The relaxed refit keeps this share of the penalty, to stay finite if separated."""


@dataclass(frozen=True)
class Imputation:
    """Imputers, by the folds they leave out. `tuning` is None for an estimator.

    `within` is a range to which their means are cut. `index` is the guided imputer's h, from
    all the labels, if it found one.
    """

    family: Family
    models: dict[Folds, Imputer]
    tuning: Tuning | None = None
    converged: bool = True
    within: tuple[float, float] | None = None
    index: Array | None = None

    def means(self, block: Block, left_out: Sequence[Folds]) -> Array:
        """m by each of these models; (models, rows)."""
        means = impute(self.family, [self.models[f] for f in left_out], block.w, block.offset)
        return means if self.within is None else means.clip(*self.within)

    def out_of_fold(self, sample: Sample) -> Array:
        """m⁽ᵏ⁾ on the labeled rows, each from the fit without its fold."""
        return sample.in_order([self.means(b, [(b.fold,)])[0] for b in sample.labeled_blocks])


def impute(family: Family, models: Sequence[Any], w: Matrix, offset: Array) -> Array:
    offset = offset * family.takes_offset
    if isinstance(models[0], Learner):
        return np.array([model(w, offset) for model in models])
    return family.mean(w.times(np.array(models)) + offset)


def fit_imputation(
    family: Family,
    rows: Labeled,
    is_shrunk: Array,
    imputer: Any,
    penalty: float | None,
    left_out: Sequence[Folds],
    seed: int = 0,
) -> Imputation:
    """Fit `imputer` without each set of folds. A penalty of None is tuned."""
    if isinstance(imputer, str):
        return fit_lassos(
            family, lambda _: rows, is_shrunk, penalty, left_out, imputer == "relaxed"
        )
    return Imputation(family, {f: fit_learner(imputer, family, rows, f, seed) for f in left_out})


def fit_lassos(
    family: Family,
    rows_for: Callable[[Folds], Labeled],
    factors: Array,
    penalty: float | None,
    left_out: Sequence[Folds],
    relaxed: bool = False,
    slack: float = 0.0,
    guides: int = 0,
) -> Imputation:
    """Choose one penalty, and fit the lasso with it without each set of folds.

    Args:
        rows_for: All the labeled rows, with the columns for a fit without those folds.
        factors: Each column's share of the penalty.
        slack: As in `tune_lasso`.
        guides: How many of the last columns are the guided imputer's own. They may separate
            the outcome, as a flag does that only cases have, and m is then simply 0 or 1.
    """
    variants = _relaxations if relaxed else _unrelaxed
    if penalty is None or relaxed:
        tuning, choice = tune_lasso(family, rows_for, factors, variants, penalty, slack)
    else:
        tuning, choice = Tuning(penalty), 0
    penalties, whole = tuning.penalty * factors, rows_for(())
    start = fit_bounded_lasso(family, whole, penalties, null_coef(family, whole)).coef
    models: dict[Folds, Imputer] = {}
    converged, unpenalized = True, penalties == 0
    unpenalized[len(factors) - guides :] = False
    for folds in left_out:
        train = rows_for(folds).without(folds)
        fit = fit_bounded_lasso(family, train, penalties, start)
        converged &= fit.converged and not separates(family, train, unpenalized)
        models[folds] = variants(fit, train, penalties)[choice].coef
    return Imputation(family, models, tuning, converged)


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
