"""Out-of-sample predictions of the imputation, SAS and supervised models."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from ._design.cautions import cautions
from ._design.design import build_design
from ._design.folds import check_folds, stratified_folds
from ._errors import warn
from ._fit import caller_scope
from ._numerics.estimator import Settings, impute_and_fit
from ._numerics.rows import Array, Sample
from ._options import check_options, whole_number
from ._progress import Progress
from ._results.validation import Validation


def cross_validate(
    formula: str,
    labeled_df: Any,
    unlabeled_df: Any = None,
    *,
    n_splits: int = 10,
    n_repeats: int = 3,
    family: Any = "binomial",
    n_folds: int = 5,
    folds: str | None = None,
    random_state: int | np.random.Generator | None = 0,
    lambda_imputation: float | Literal["cv"] = "cv",
    lambda_risk: float | Literal["cv"] = "cv",
    unpenalized: Sequence[str] = (),
    missing: Literal["drop", "raise"] = "drop",
    label_prob: str | None = None,
    imputer: Any = "lasso",
    progress: bool | Literal["auto"] = "auto",
) -> Validation:
    """Measure how well three models predict labeled rows that they have not seen.

    The models are the imputation, which sees the surrogates; the SAS risk model; and
    the lasso on the labeled rows alone. Each is tuned and fitted afresh without each
    held-out part of the labeled rows. With ``label_prob``, the supervised lasso and
    every metric are weighted. The other arguments are those of `fit`.

    Args:
        n_splits: The number of parts into which the labeled rows are split at random.
        n_repeats: How many times to split them.
        folds: A column that gives the folds for tuning inside each training set.

    Examples:
        >>> import sas_glm as sas
        >>> data = sas.simulate(n_labeled=200, n_total=2000, p=3, q=1)
        >>> cv = sas.cross_validate(data.formula, data.labeled, data.unlabeled, n_repeats=1)
        >>> list(cv.summary_frame().loc["auc"].index)
        ['imputation', 'sas', 'supervised']
    """
    options = check_options(
        family=family,
        n_folds=n_folds,
        folds=folds,
        random_state=random_state,
        lambda_imputation=lambda_imputation,
        lambda_risk=lambda_risk,
        unpenalized=unpenalized,
        missing=missing,
        label_prob=label_prob,
        imputer=imputer,
        n_repeats=n_repeats,
        progress=progress,
    )
    whole_number("n_splits", n_splits, 2, 1000)
    with Progress(options.progress) as bar:
        design = build_design(formula, labeled_df, unlabeled_df, options, caller_scope(), bar)
        sample, scaling = design.sample(options.seeds[0], bar)
        for note in cautions(design, sample, scaling):
            warn(note)
        y, converged = design.y, True
        parts = np.empty((n_repeats, len(y)), dtype=int)
        means = np.empty((3, n_repeats, len(y)))
        for repeat, seed in enumerate(options.seeds):
            rng = np.random.default_rng([seed, 1])
            parts[repeat] = stratified_folds(y, options.family, n_splits, rng)
            check_folds(y, parts[repeat], n_splits, options.family, "n_splits")
            for part in range(n_splits):
                test = parts[repeat] == part
                means[:, repeat, test], done = _predict(sample, test, options.settings(seed))
                converged &= done
    if not converged:
        warn(
            "Some fits did not converge, or imputed absurd values, so the metrics are not "
            "reliable. Call fit with the same arguments for the details."
        )
    return Validation(
        options.family, y, sample.labeled.weight, parts, means + scaling.shift, options.seeds[0]
    )


def _predict(sample: Sample, test: Array, settings: Settings) -> tuple[Array, bool]:
    """The three models' means on the test rows, and whether their fits are sound."""
    p, train, w = sample.n_covariates, sample.labeled[~test], sample.labeled.w[test]
    imputation, risk = impute_and_fit(replace(sample, labeled=train), settings, [()])
    labels_only = replace(
        sample, labeled=replace(train, w=train.w[:, :p]), penalized=sample.penalized[:p]
    )
    _, alone = impute_and_fit(labels_only, replace(settings, imputer=None), [()])
    means = [settings.family.mean(w[:, :p] @ fit.coefs[()]) for fit in (risk, alone)]
    converged = imputation.converged and risk.converged and alone.converged and not risk.runaway
    return np.array([imputation.models[()](w), *means]), converged
