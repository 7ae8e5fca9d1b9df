"""One fit from end to end: the design, the estimator on each split, the warnings, the record."""

from collections.abc import Mapping
from functools import partial
from typing import Any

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
from .._options import Options
from .._sources.memory import Memory
from .pipeline import Analysis, analyse
from .result import SASResult


def run_fit(
    formula: str, labeled_df: Any, unlabeled_df: Any, options: Options, scope: Mapping[str, Any]
) -> SASResult:
    return analyse(partial(_fit, formula), formula, labeled_df, unlabeled_df, options, scope)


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
