"""Out-of-sample predictions of the imputation, SAS and supervised models."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np

from .._base.arguments import whole_number
from .._base.arrays import Array
from .._base.errors import warn
from .._base.rows import Labeled, Sample
from .._design.blocks.preparing import Prepared, prepare
from .._design.study.folds import check_events, check_size, stratified_folds
from .._estimator.holding_out import hold_out
from .._estimator.steps import impute_and_fit
from .._options import Settings, options_from
from .._reports.held_out import HeldOutRows, Validation
from .pipeline import Analysis, analyse, caller_scope


def cross_validate(
    formula: str,
    labeled_df: Any,
    unlabeled_df: Any = None,
    *,
    reviewed: str | Sequence[str] | None = None,
    n_splits: int = 10,
    n_repeats: int = 3,
    family: Any = "binomial",
    horizon: float | None = None,
    censoring_strata: str | None = None,
    n_folds: int = 5,
    folds: str | None = None,
    random_state: int | np.random.Generator | None = 0,
    lambda_imputation: float | Literal["cv"] = "cv",
    lambda_risk: float | Literal["cv"] = "cv",
    lambda_direction: float | Literal["auto"] = "auto",
    unpenalized: Sequence[str] = (),
    missing: Literal["drop", "raise"] = "drop",
    label_prob: str | None = None,
    weights: str | None = None,
    cluster: str | None = None,
    imputer: Any = "lasso",
    progress: bool | Literal["auto"] = "auto",
    cache: bool | Literal["auto"] = "auto",
) -> Validation:
    """Measure how well three models predict labeled rows that they have not seen.

    The models are the imputation, which sees the surrogates; the SAS risk model; and
    the lasso on the labeled rows alone. Each is tuned and fitted afresh without each
    held-out part of the labeled rows. With ``label_prob`` or ``weights``, the supervised
    lasso and every metric are weighted. A cluster is held out whole, with
    its unlabeled rows. If ``reviewed`` leaves out the outcome, there is no imputation of it to
    measure. The other arguments are those of `fit`.

    The AUC compares only patients who were held out together. Its standard errors come from a
    bootstrap of the patients, with the predictions fixed.

    Args:
        n_splits: The number of parts into which the labeled rows are split at random.
        n_repeats: How many times to split them.
        folds: A column that gives the folds for tuning inside each training set.
        lambda_direction: Nothing is debiased here, so it has no effect. It is accepted so
            that ``**res.lambdas`` can be passed.

    Examples:
        >>> import sas_glm as sas
        >>> data = sas.simulate(n_labeled=200, n_total=2000, p=3, q=1)
        >>> cv = sas.cross_validate(data.formula, data.labeled, data.unlabeled, n_repeats=1)
        >>> list(cv.summary_frame().loc["auc"].index)
        ['imputation', 'sas', 'supervised']
    """
    options = options_from(locals())
    options.family.require("absolute risks", "cross_validate")
    n_splits = whole_number("n_splits", n_splits, 2, 1000)
    work = partial(_validate, n_splits)
    return analyse(work, formula, labeled_df, unlabeled_df, options, caller_scope())


def _validate(n_splits: int, analysis: Analysis) -> Validation:
    design, options, converged = analysis.design, analysis.design.options, True
    clusters, shape = design.rows.cluster, (len(options.seeds), design.rows.size)
    partly_labeled = bool(design.unread) or design.shares_clusters
    parts, means = np.empty(shape, dtype=int), np.empty((3, *shape))
    with analysis.first_split() as prepared:
        for repeat, seed in enumerate(options.seeds):
            rng, settings = np.random.default_rng([seed, 1]), options.settings(seed)
            parts[repeat] = stratified_folds(design.outcome, n_splits, rng, clusters)
            check_size(design.rows.size, n_splits, "n_splits")
            check_events(design.outcome, design.rows, parts[repeat], n_splits, "n_splits")
            for part in range(n_splits):
                test = parts[repeat] == part
                y_seen = design.outcome.seen_from(~test) - prepared.scaling.shift
                with _rows_without(test, analysis, prepared) as own:
                    training = hold_out(own.sample, test, y_seen, partly_labeled)
                    found, done = _predict(training, own.sample.labeled[test], settings)
                means[:, repeat, test] = found
                converged &= done
    if not converged:
        warn(
            "Some fits did not converge, or imputed absurd values, so the metrics are not "
            "reliable. Call fit with the same arguments for the details."
        )
    labeled = prepared.sample.labeled
    y, factor = design.outcome.observed()
    weight = factor * labeled.weight / (1 if options.label_prob is None else labeled.label_prob)
    patients = design.inputs.labeled.index[design.rows.positions]
    means = options.family.clip(means + prepared.scaling.shift)
    means = means[1:] if design.review.outcome_known else means  # Nothing imputed the outcome.
    rows = HeldOutRows(patients, y, weight, labeled.offset, clusters)
    return Validation(options.family, rows, parts, means, options.seeds[0])


def _rows_without(
    test: Array, analysis: Analysis, shared: Prepared
) -> AbstractContextManager[Prepared]:
    """Completed rows carry their imputers' labels, so they are made afresh for each split."""
    design = analysis.design
    if not design.review.covariates:
        return nullcontext(shared)
    return prepare(design, design.options.seeds[0], analysis.progress, training=~test)


def _predict(sample: Sample, test: Labeled, settings: Settings) -> tuple[Array, bool]:
    """The three models' means on the test rows, and whether their fits are sound."""
    p, train = sample.n_covariates, sample.labeled
    imputation, risk = impute_and_fit(sample, settings, [()])
    labels_only = replace(
        sample, labeled=replace(train, w=train.w[:, :p]), is_shrunk=sample.is_shrunk[:p]
    )
    _, alone = impute_and_fit(labels_only, replace(settings, imputer=None), [()])
    rows = test.block(p)
    means = settings.family.mean(rows.linear(np.array([risk.coefs[()], alone.coefs[()]])))
    converged = imputation.converged and risk.converged and alone.converged and not risk.runaway
    return np.vstack([imputation.means(rows, [()]), means]), converged
