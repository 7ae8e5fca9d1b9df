"""The calls that give a model, and one fit from end to end."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Literal

import numpy as np

from .._advice.cautions import thin_columns, unread_charts, unused_outcomes
from .._advice.diagnosis import diagnose, surrogates_to_log
from .._advice.outcome_coding import remarks_on_coding
from .._base.arrays import Array
from .._base.errors import SASError
from .._base.rows import Labeled
from .._design.blocks.preparing import Prepared, prepare_again
from .._design.columns.scaling import Scaling
from .._design.study.design import Design
from .._estimator.imputing.learner import HeldOutImputations, Learner
from .._estimator.inverses import ConfoundedFoldError
from .._estimator.steps import SplitFit, combine_repeats, estimate
from .._lasso.quadratic import solver
from .._measures.from_rows import concordance, explained
from .._model.record import Censoring, Record, StudyDetails
from .._options import Options, options_from
from .._saving import files
from .._sources.memory import Memory
from .pipeline import Analysis, analyse, caller_scope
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
    return analyse(
        partial(_fit, formula), formula, labeled_df, unlabeled_df, options, caller_scope()
    )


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
    return analyse(partial(_fit, formula), formula, labeled_df, None, options, caller_scope())


def load(path: files.File, *, functions: Mapping[str, Any] | None = None) -> SASResult:
    """Open a model that `SASResult.save` wrote, in this release or an earlier one.

    A file cannot run code of its own: its formula may call only known transforms, and
    the functions passed here.

    Args:
        path: The file's path, or the file itself, open in binary mode.
        functions: Your own functions that the formula's covariates use, by name.
    """
    return SASResult(files.read_record(path, functions or {}))


def _fit(formula: str, analysis: Analysis) -> SASResult:
    design, options = analysis.design, analysis.design.options
    with analysis.first_split(has_summary=True) as prepared:
        analysis.warn(surrogates_to_log(design))
        splits = [_fit_split(design, prepared, options.seeds[0], None)]
        for seed in options.seeds[1:]:
            with prepare_again(design, seed, analysis.progress, prepared) as again:
                splits.append(_fit_split(design, again, seed, splits[0]))
    checks = [split.checks for split in splits]
    pooled, scaling = combine_repeats([split.estimate for split in splits]), prepared.scaling
    labeled = prepared.sample.labeled
    accuracy = float(np.mean([_imputation_accuracy(design, labeled, c.imputed) for c in checks]))
    analysis.warn(diagnose(design, scaling, pooled, accuracy, checks))
    held_out = None
    if isinstance(pooled.imputation, Learner):
        imputed = checks[0].imputed + scaling.shift
        held_out = HeldOutImputations.of(labeled.w, labeled.offset, imputed)
    record = Record(
        study=_describe_study(formula, analysis, prepared, accuracy),
        encoding=design.covariates,
        predictors=design.predictors,
        no_imputer=None,
        surrogate_names=design.predictors.names[design.covariates.width :],
        scaling=scaling,
        estimate=pooled,
        subgroups=analysis.subgroups.levels,
        held_out=held_out,
        completion=prepared.completion and prepared.completion.averaged(),
    )
    if options.supervised:
        record = record.without_imputer("it was fitted to the labeled rows alone")
    if design.review.outcome_known:
        record = record.without_imputer("every row had the outcome")
    return SASResult(record)


def _fit_split(design: Design, prepared: Prepared, seed: int, first: SplitFit | None) -> SplitFit:
    try:
        return estimate(prepared.sample, design.options.settings(seed), first)
    except ConfoundedFoldError as error:
        raise _confounded(design, prepared.scaling, error.column) from None


def _imputation_accuracy(design: Design, labeled: Labeled, imputed: Array) -> float:
    """The AUC of out-of-fold imputations, or their R² if the outcome is not binary."""
    if design.review.outcome_known:
        return np.nan
    if (family := design.options.family).binary or family.censored:
        y, factor = design.outcome.observed()
        ordered, pairs = concordance(y, imputed, labeled.share * factor)
        return float(ordered / pairs) if pairs else np.nan
    return float(explained(family, labeled.y, imputed, labeled.share, labeled.offset))


def _confounded(design: Design, scaling: Scaling, column: int) -> SASError:
    name = np.array(design.predictors.names)[scaling.keep][column]
    remedy = "Use folds that cut across it, or leave it out of the formula."
    if design.options.folds is None:
        unit = "clusters" if design.options.cluster else "rows"
        remedy = f"It belongs to too few {unit}. Leave it out, or merge it with others."
    return SASError(
        f"{name} cannot be told apart from the folds: it varies in one fold only. {remedy}"
    )


def _describe_study(
    formula: str, analysis: Analysis, prepared: Prepared, accuracy: float
) -> StudyDetails:
    design, options = analysis.design, analysis.design.options
    named = isinstance(options.imputer, str | None)
    return StudyDetails(
        formula=formula,
        outcome=design.inputs.formula.outcome.label,
        outcome_columns=design.review.label_columns(design.inputs.formula),
        reviewed=prepared.reviewed,
        outcome_known=design.review.outcome_known,
        family=options.family.name,
        event=design.outcome.event,
        n_events=round(design.outcome.observed()[0].sum()) if _has_events(options) else None,
        censoring=_describe_censoring(design),
        n_labeled=design.rows.size,
        n_unlabeled=design.size - design.rows.size,
        n_unread=design.unread.size if design.unread else 0,
        n_dropped=sum(tally.rows - tally.kept for tally in design.tallies),
        n_folds=design.folds.count,
        n_repeats=len(options.seeds),
        cov_type=options.cov_type,
        imputer=options.imputer if named else type(options.imputer).__name__,
        label_prob=options.label_prob,
        weights=options.weights,
        cluster=options.cluster,
        n_labeled_clusters=design.n_labeled_clusters,
        partly_labeled=design.shares_clusters,
        thin_columns=thin_columns(design, prepared.scaling.keep),
        accuracy=accuracy,
        passes=0 if isinstance(design.inputs.unlabeled, Memory) else analysis.progress.reads,
        solver=solver(),
        notes=[
            *analysis.notes,
            *remarks_on_coding(design),
            *unread_charts(design),
            *unused_outcomes(design),
        ],
    )


def _has_events(options: Options) -> bool:
    return options.family.binary or options.family.censored


def _describe_censoring(design: Design) -> Censoring | None:
    if (follow_up := design.outcome.follow_up) is None:
        return None
    counts = map(np.count_nonzero, (follow_up.had_competing, follow_up.censored))
    return Censoring(design.options.horizon, design.options.censoring_strata, *map(int, counts))
