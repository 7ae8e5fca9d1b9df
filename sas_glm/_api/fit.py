"""The two calls that fit a model."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from .._options import options_from
from .fitting import run_fit
from .pipeline import caller_scope
from .result import SASResult


def fit(
    formula: str,
    labeled_df: Any,
    unlabeled_df: Any = None,
    *,
    reviewed: str | Sequence[str] | None = None,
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
    cov_type: Literal["calibrated", "cautious", "paper"] = "calibrated",
    missing: Literal["drop", "raise"] = "drop",
    label_prob: str | None = None,
    weights: str | None = None,
    cluster: str | None = None,
    imputer: Any = "lasso",
    n_repeats: int = 1,
    evaluate_by: str | Sequence[str] | None = None,
    progress: bool | Literal["auto"] = "auto",
    cache: bool | Literal["auto"] = "auto",
) -> SASResult:
    """Fit a risk model from a few labeled rows and many rows with surrogates.

    Args:
        formula: ``"outcome ~ covariates | surrogates"``. The surrogates help to impute
            the outcome, and never enter the risk model.
        labeled_df: The rows whose outcome is known, as a pandas or Polars frame, an Arrow
            table or a DuckDB relation.
        unlabeled_df: The other rows. They may also be Parquet files or a Dask DataFrame. An
            outcome column here is never used. If you leave this out, the unlabeled rows are
            those of ``labeled_df`` whose outcome is missing.
        reviewed: The columns that only the labeled rows have, if some covariate is among them.
            Their stand-ins go after the ``|``. If the outcome is not named, every row must have
            it. In a single table, a row is labeled if it has all these columns.
        family: ``"binomial"``, ``"probit"`` or ``"cloglog"`` for a yes-or-no outcome,
            ``"gaussian"`` for a measurement, ``"poisson"`` for a count, or the matching
            statsmodels family object. ``"cox"`` gives the hazard ratios of a ``Surv()`` outcome.
        horizon: For an outcome written ``Surv(time, event)`` or
            ``Surv(time, event, competing=died)``, the time by which the risk is modelled.
            ``family="cox"`` takes none.
        censoring_strata: A column of ``labeled_df``. Follow-up may differ between its levels.
        n_folds: The number of parts into which the rows are split at random. It is at least 3.
        folds: A column that gives each row's fold, if you want to choose them yourself.
        random_state: The seed for the split, and for an imputer that has none of its own.
        lambda_imputation: The penalty of the imputation lasso, on the scale that glmnet uses.
            The default chooses it by cross-validation.
        lambda_risk: The same for the lasso of the risk model.
        lambda_direction: The penalty of the debiasing step, where 0 makes that step exact. The
            default is 0 if there are ten rows, labeled or not, for each coefficient.
        unpenalized: Terms that neither lasso should shrink.
        cov_type: The default widens the standard errors to allow for a small number of labels.
            ``"cautious"`` also allows for one case that the surrogates missed and no chart
            showed. ``"paper"`` gives them as they were published.
            The estimates are the same.
        missing: ``"drop"`` drops incomplete rows with a warning, and ``"raise"`` refuses them.
        label_prob: A column, in both frames, with each row's known chance of being
            drawn for review. Without it the labeled rows must be a simple random sample. With
            it, a row of ``labeled_df`` that has no outcome is a chart that could not be read.
        weights: A column, in both frames, of sampling weights. The results then describe the
            population that the rows stand for.
        cluster: A column, in both frames, of IDs. Use it when a patient has several rows.
        imputer: How to impute the outcome. We recommend ``"guided"``, which gives more accurate
            risks. ``"lasso"`` is the published method. It may also be ``"relaxed"``, or a
            scikit-learn estimator.
        n_repeats: The number of random splits to average over, up to 100,000. Ten steady a
            result that you will publish, but hardly make it more precise.
        evaluate_by: A column, or a list of them, in both frames. `SASResult.evaluate` can then
            report the accuracy for each level. It changes nothing in the fit.
        progress: Whether to show a bar. ``"auto"`` shows one after two seconds, in a
            terminal or notebook.
        cache: Whether to keep the encoded rows of Parquet or Dask between passes. ``"auto"``
            keeps what fits in memory, and for Dask only if the frame was persisted. ``True``
            keeps them all, on Dask's workers too, which may spill them to disk.

    Raises:
        SASError: If the input is ambiguous or impossible.

    Examples:
        >>> import sas_glm as sas
        >>> data = sas.simulate(n_labeled=300, n_total=3000, p=3, q=1)
        >>> res = sas.fit("y ~ x1 + x2 + x3 | s1", data.labeled, data.unlabeled)
        >>> list(res.params.index)
        ['Intercept', 'x1', 'x2', 'x3']
        >>> res.get_prediction(data.unlabeled.head()).summary_frame().shape
        (5, 7)
    """
    options = options_from(locals())
    return run_fit(formula, labeled_df, unlabeled_df, options, caller_scope())


def fit_supervised(
    formula: str,
    labeled_df: Any,
    *,
    family: Any = "binomial",
    horizon: float | None = None,
    censoring_strata: str | None = None,
    n_folds: int = 5,
    folds: str | None = None,
    random_state: int | np.random.Generator | None = 0,
    lambda_risk: float | Literal["cv"] = "cv",
    lambda_direction: float | Literal["auto"] = "auto",
    unpenalized: Sequence[str] = (),
    cov_type: Literal["calibrated", "cautious", "paper"] = "calibrated",
    missing: Literal["drop", "raise"] = "drop",
    label_prob: str | None = None,
    weights: str | None = None,
    cluster: str | None = None,
    n_repeats: int = 1,
    evaluate_by: str | Sequence[str] | None = None,
) -> SASResult:
    """Fit the lasso on the labeled rows alone, and debias it.

    Use it to see what the surrogates were worth. Its keywords mean what they do in `fit`.
    The part of the formula after ``|`` is ignored. With ``label_prob``, each row is
    weighted by its inverse. With ``family="cox"`` there is no lasso: it is the weighted Cox fit.

    Examples:
        >>> import sas_glm as sas
        >>> data = sas.simulate(n_labeled=300, n_total=3000, p=3, q=1)
        >>> sas.fit_supervised(data.formula, data.labeled).n_unlabeled
        0
    """
    options = options_from(locals(), supervised=True)
    return run_fit(formula, labeled_df, None, options, caller_scope())
