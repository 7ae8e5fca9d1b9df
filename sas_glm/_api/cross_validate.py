"""Out-of-sample predictions of the imputation, SAS and supervised models."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from .._base.arguments import whole_number
from .._base.arrays import Array
from .._base.errors import warn
from .._base.progress import Progress
from .._base.rows import Labeled, Sample
from .._base.threads import own_threads
from .._design.cautions import cautions
from .._design.design import build_design
from .._design.folds import check_folds, stratified_folds
from .._design.inputs import Inputs, open_inputs
from .._design.sampling import prepare
from .._estimator.holding_out import hold_out
from .._estimator.steps import impute_and_fit
from .._options import Options, Settings, check_options
from .._reports.held_out import HeldOutRows, Validation
from .calling import caller_scope, restart_if_reordered


def cross_validate(
    formula: str,
    labeled_df: Any,
    unlabeled_df: Any = None,
    *,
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
    its unlabeled rows. The
    other arguments are those of `fit`.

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
    options = check_options(
        family=family,
        horizon=horizon,
        censoring_strata=censoring_strata,
        n_folds=n_folds,
        folds=folds,
        random_state=random_state,
        lambda_imputation=lambda_imputation,
        lambda_risk=lambda_risk,
        lambda_direction=lambda_direction,
        unpenalized=unpenalized,
        missing=missing,
        label_prob=label_prob,
        weights=weights,
        cluster=cluster,
        imputer=imputer,
        n_repeats=n_repeats,
        progress=progress,
        cache=cache,
    )
    n_splits = whole_number("n_splits", n_splits, 2, 1000)
    scope = caller_scope()

    def run(rows: Any) -> Validation:
        return _validate(open_inputs(formula, labeled_df, rows, options, scope), options, n_splits)

    return restart_if_reordered(run, unlabeled_df)


def _validate(inputs: Inputs, options: Options, n_splits: int) -> Validation:
    n_repeats = len(options.seeds)
    with Progress(options.progress) as bar:
        design = build_design(inputs, options, bar)
        y, clusters, converged = design.outcome.y, design.rows.cluster, True
        partly_labeled = bool(design.unread) or design.shares_clusters
        parts = np.empty((n_repeats, len(y)), dtype=int)
        means = np.empty((3, n_repeats, len(y)))
        with (
            own_threads(design.predictors.width, options.imputer),
            prepare(design, options.seeds[0], bar) as prepared,
        ):
            for note in cautions(design, prepared, subgroups={}):
                warn(note)
            for repeat, seed in enumerate(options.seeds):
                rng, settings = np.random.default_rng([seed, 1]), options.settings(seed)
                parts[repeat] = stratified_folds(design.outcome, n_splits, rng, clusters)
                check_folds(design.outcome, parts[repeat], n_splits, "n_splits")
                for part in range(n_splits):
                    test = parts[repeat] == part
                    y_seen = design.outcome.seen_from(~test) - prepared.scaling.shift
                    training = hold_out(prepared.sample, test, y_seen, partly_labeled)
                    found, done = _predict(training, prepared.sample.labeled[test], settings)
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
    patients, means = inputs.labeled.index[design.rows.positions], means + prepared.scaling.shift
    rows = HeldOutRows(patients, y, weight, labeled.offset, clusters)
    return Validation(options.family, rows, parts, options.family.clip(means), options.seeds[0])


def _predict(sample: Sample, test: Labeled, settings: Settings) -> tuple[Array, bool]:
    """The three models' means on the test rows, and whether their fits are sound."""
    p, train = sample.n_covariates, sample.labeled
    imputation, risk = impute_and_fit(sample, settings, [()])
    labels_only = replace(
        sample, labeled=replace(train, w=train.w[:, :p]), penalized=sample.penalized[:p]
    )
    _, alone = impute_and_fit(labels_only, replace(settings, imputer=None), [()])
    rows = test.block(p)
    means = settings.family.mean(rows.linear(np.array([risk.coefs[()], alone.coefs[()]])))
    converged = imputation.converged and risk.converged and alone.converged and not risk.runaway
    return np.vstack([imputation.means(rows, [()]), means]), converged
