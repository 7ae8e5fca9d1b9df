"""One fit from end to end: the design, the estimator on each split, the warnings, the record."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._base.arrays import Array
from .._base.errors import SASError, warn
from .._base.progress import Progress
from .._base.threads import own_threads
from .._design.cautions import cautions, thin_columns
from .._design.design import Design, build_design
from .._design.inputs import open_inputs
from .._design.sampling import prepare
from .._design.scaling import Scaling
from .._design.subgroups import Subgroups, find_subgroups, thin_groups, unevenly_recorded
from .._estimator.debias import VarianceRatios
from .._estimator.inverses import ConfoundedFoldError
from .._estimator.learner import HeldOutImputations, Learner
from .._estimator.steps import Estimate, combine_repeats, estimate
from .._model.record import Censoring, Record, StudyDetails
from .._options import Options
from .._sources.memory import Memory
from .diagnosis import diagnose, imputation_accuracy, one_case_matters, surrogates_to_log
from .result import SASResult


def run_fit(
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
    _warn_and_keep(one_case_matters(design, first.scaling, pooled, first.moves), notes)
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
    moves: Array | None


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
            groups = subgroups.members(design.rows) if subgroups else {}
            _warn_and_keep(cautions(design, prepared, groups) + surrogates_to_log(design), notes)
            _warn_and_keep(thin_groups(design, groups), notes)
            if subgroups:
                _warn_and_keep(unevenly_recorded(design, subgroups, prepared.sample.labeled), notes)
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
    return _Split(fit, prepared.scaling, accuracy, checks.ratios, held_out, checks.moves)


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
    options = design.options
    named = isinstance(options.imputer, str | None)
    return StudyDetails(
        formula=formula,
        outcome=design.inputs.formula.outcome.label,
        outcome_columns=design.inputs.formula.label_columns,
        family=options.family.name,
        event=design.outcome.event,
        n_events=int(design.outcome.observed()[0].sum()) if options.family.binary else None,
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
        thin_columns=thin_columns(design),
        accuracy=accuracy,
        passes=0 if isinstance(design.inputs.unlabeled, Memory) else passes,
        notes=notes,
    )


def _describe_censoring(design: Design) -> Censoring | None:
    if (follow_up := design.outcome.follow_up) is None:
        return None
    counts = map(np.count_nonzero, (follow_up.had_competing, follow_up.lost))
    return Censoring(follow_up.horizon, design.options.censoring_strata, *map(int, counts))
