"""The two calls that fit a model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from .._base.errors import SASError, warn
from .._base.progress import Progress
from .._base.threads import own_threads
from .._design.cautions import cautions
from .._design.design import Design, build_design
from .._design.inputs import open_inputs
from .._design.sampling import prepare
from .._design.scaling import Scaling
from .._design.subgroups import Subgroups, find_subgroups, thin_subgroups
from .._estimator.debias import VarianceRatios
from .._estimator.inverses import ConfoundedFoldError
from .._estimator.learner import HeldOutImputations, Learner
from .._estimator.steps import Estimate, combine_repeats, estimate
from .._formula.parsing import required_columns
from .._model.record import Censoring, Record, StudyDetails
from .._options import Options, check_options
from .._sources.memory import Memory
from .calling import caller_scope, restart_if_reordered
from .diagnosis import diagnose, imputation_accuracy, surrogates_to_log
from .result import SASResult


def fit(
    formula: str,
    labeled_df: Any,
    unlabeled_df: Any = None,
    *,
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
    cov_type: Literal["calibrated", "paper"] = "calibrated",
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
        family: ``"binomial"``, ``"probit"`` or ``"cloglog"`` for a yes-or-no outcome,
            ``"gaussian"`` for a measurement, ``"poisson"`` for a count, or the matching
            statsmodels family object.
        horizon: For an outcome written ``Surv(time, event)`` or
            ``Surv(time, event, competing=died)``, the time by which the risk is modelled.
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
            ``"paper"`` gives them as they were published. The estimates are the same.
        missing: ``"drop"`` drops incomplete rows with a warning, and ``"raise"`` refuses them.
        label_prob: A column, in both frames, with each row's known chance of being
            labeled. Without it the labeled rows must be a simple random sample.
        weights: A column, in both frames, of sampling weights. The results then describe the
            population that the rows stand for.
        cluster: A column, in both frames, of IDs. Use it when a patient has several rows.
        imputer: How to impute the outcome. We recommend ``"guided"``, which gives more accurate
            risks. ``"lasso"`` is the published method. It may also be ``"relaxed"``, or a
            scikit-learn estimator.
        n_repeats: The number of random splits to average over. Use 10 for a result that you
            will publish.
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
        cov_type=cov_type,
        missing=missing,
        label_prob=label_prob,
        weights=weights,
        cluster=cluster,
        imputer=imputer,
        n_repeats=n_repeats,
        evaluate_by=evaluate_by,
        progress=progress,
        cache=cache,
    )
    scope = caller_scope()
    return restart_if_reordered(
        lambda rows: _fit(formula, labeled_df, rows, options, scope), unlabeled_df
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
    cov_type: Literal["calibrated", "paper"] = "calibrated",
    missing: Literal["drop", "raise"] = "drop",
    label_prob: str | None = None,
    weights: str | None = None,
    cluster: str | None = None,
    n_repeats: int = 1,
    evaluate_by: str | Sequence[str] | None = None,
) -> SASResult:
    """Fit the lasso on the labeled rows alone, and debias it.

    Use it to see what the surrogates were worth. Its keywords are those of `fit`.
    The part of the formula after ``|`` is ignored. With ``label_prob``, each row is
    weighted by its inverse.

    Examples:
        >>> import sas_glm as sas
        >>> data = sas.simulate(n_labeled=300, n_total=3000, p=3, q=1)
        >>> sas.fit_supervised(data.formula, data.labeled).n_unlabeled
        0
    """
    options = check_options(
        supervised=True,
        family=family,
        horizon=horizon,
        censoring_strata=censoring_strata,
        n_folds=n_folds,
        folds=folds,
        random_state=random_state,
        lambda_risk=lambda_risk,
        lambda_direction=lambda_direction,
        unpenalized=unpenalized,
        cov_type=cov_type,
        missing=missing,
        label_prob=label_prob,
        weights=weights,
        cluster=cluster,
        n_repeats=n_repeats,
        evaluate_by=evaluate_by,
    )
    return _fit(formula, labeled_df, None, options, caller_scope())


def _fit(
    formula: str, labeled_df: Any, unlabeled_df: Any, options: Options, scope: Mapping[str, Any]
) -> SASResult:
    if options.folds is not None and len(options.seeds) > 1:
        raise SASError(
            "n_repeats needs fresh splits, and folds fixes the split. Use one or the other."
        )
    notes: list[str] = []
    with Progress(options.progress) as progress:
        inputs = open_inputs(formula, labeled_df, unlabeled_df, options, scope)
        design = build_design(inputs, options, progress)
        subgroups = find_subgroups(design, progress)
        first = _fit_split(design, options.seeds[0], progress, subgroups, notes)
        splits = [first, *(_fit_split(design, seed, progress) for seed in options.seeds[1:])]
    pooled = combine_repeats([split.estimate for split in splits])
    accuracy = float(np.mean([split.accuracy for split in splits]))
    ratios = VarianceRatios(*np.mean([split.ratios for split in splits], axis=0))
    _warn_and_keep(diagnose(design, first.scaling, pooled, accuracy, ratios), notes)
    record = Record(
        study=_describe_study(formula, design, accuracy, progress.reads, notes + design.remarks),
        encoding=design.covariates,
        predictors=design.predictors,
        no_imputer=None,
        surrogate_names=design.predictors.names[design.covariates.width :],
        scaling=first.scaling,
        estimate=pooled,
        subgroups=subgroups.levels,
        held_out=first.held_out,
    )
    if options.supervised:
        record = record.without_imputer("it was fitted to the labeled rows alone")
    return SASResult(record)


@dataclass(frozen=True)
class _Split:
    """What is kept of the fit on one split into folds, once its rows are let go."""

    estimate: Estimate
    scaling: Scaling
    accuracy: float
    ratios: VarianceRatios
    held_out: HeldOutImputations | None


def _fit_split(
    design: Design,
    seed: int,
    progress: Progress,
    subgroups: Subgroups | None = None,
    notes: list[str] | None = None,
) -> _Split:
    """Only the first split is given `subgroups`, and `notes` to which to add its warnings."""
    options = design.options
    with (
        own_threads(design.predictors.width, options.imputer),
        prepare(design, seed, progress, subgroups or None) as prepared,
    ):
        if notes is not None:
            _warn_and_keep(cautions(design, prepared) + surrogates_to_log(design), notes)
            _warn_and_keep(thin_subgroups(design, subgroups) if subgroups else [], notes)
        sample = replace(prepared.sample, n_subgroups=len(subgroups or ()))
        try:
            fit, checks = estimate(sample, options.settings(seed))
        except ConfoundedFoldError as error:
            raise _confounded(design, prepared.scaling, error.column) from None
    labeled, held_out = prepared.sample.labeled, None
    if isinstance(fit.imputation, Learner):
        imputed = checks.imputed + prepared.scaling.shift
        held_out = HeldOutImputations.of(labeled.w, labeled.offset, imputed)
    accuracy = imputation_accuracy(design, labeled, checks.imputed)
    return _Split(fit, prepared.scaling, accuracy, checks.ratios, held_out)


def _warn_and_keep(found: list[str], notes: list[str]) -> None:
    for note in found:
        warn(note)
    notes += found


def _confounded(design: Design, scaling: Scaling, column: int) -> SASError:
    name = np.array(design.predictors.names)[scaling.keep][column]
    remedy = "Use folds that cut across it, or leave it out of the formula."
    if design.options.cluster is not None and design.options.folds is None:
        remedy = "It belongs to too few clusters. Leave it out, or merge it with others."
    return SASError(
        f"{name} cannot be told apart from the folds: it varies in one fold only. {remedy}"
    )


def _describe_study(
    formula: str, design: Design, accuracy: float, passes: int, notes: list[str]
) -> StudyDetails:
    options, (labeled, unlabeled) = design.options, design.tallies
    named = isinstance(options.imputer, str | None)
    return StudyDetails(
        formula=formula,
        outcome=design.inputs.formula.outcome.label,
        outcome_columns=required_columns([design.inputs.formula.outcome]),
        family=options.family.name,
        event=design.outcome.event,
        n_events=int(design.outcome.observed()[0].sum()) if options.family.binary else None,
        censoring=_describe_censoring(design),
        n_labeled=labeled.kept,
        n_unlabeled=unlabeled.kept,
        n_dropped=sum(tally.rows - tally.kept for tally in design.tallies),
        n_folds=design.folds.count,
        n_repeats=len(options.seeds),
        cov_type=options.cov_type,
        imputer=options.imputer if named else type(options.imputer).__name__,
        label_prob=options.label_prob,
        weights=options.weights,
        cluster=options.cluster,
        n_labeled_clusters=len(np.unique(labeled.runs)),
        partly_labeled=bool(np.isin(labeled.runs, unlabeled.runs).any()),
        accuracy=accuracy,
        passes=0 if isinstance(design.inputs.unlabeled, Memory) else passes,
        notes=notes,
    )


def _describe_censoring(design: Design) -> Censoring | None:
    if (follow_up := design.outcome.follow_up) is None:
        return None
    counts = map(np.count_nonzero, (follow_up.had_competing, follow_up.lost))
    return Censoring(follow_up.horizon, design.options.censoring_strata, *map(int, counts))
