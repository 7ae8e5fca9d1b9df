"""The accuracy of any given score, from a few labels and the surrogates."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Any, Literal

import numpy as np

from .._base.arguments import between, column_name
from .._base.arrays import Array, Sums
from .._base.errors import SASError, warn
from .._base.rows import Block
from .._design.blocks.preparing import Prepared
from .._design.columns.encoding import Encoding
from .._design.columns.values import compute_number
from .._design.study.groups import as_factor
from .._design.study.passes import sample_rows
from .._estimator.imputing.imputation import Imputation
from .._estimator.imputing.runaway import Runaway
from .._estimator.imputing.targets import impute_out_of_fold
from .._families.family import Family
from .._formula.parsing import Formula
from .._formula.variable import Variable
from .._inference.label_errors import LabelErrors
from .._measures.beyond_offset import allow_for_offset
from .._measures.bins import ScoreBinner
from .._measures.from_bins import Accuracy
from .._measures.subsets import Scored, Scorer, finish_subsets, subset_sums
from .._options import Settings, options_from
from .._reports.evaluation import Evaluation, Splits, why_undefined
from .._sources.reader import CleanRows
from .pipeline import Analysis, analyse, caller_scope


def evaluate(
    formula: str,
    labeled_df: Any,
    unlabeled_df: Any = None,
    *,
    by: str | None = None,
    alpha: float = 0.05,
    family: Any = "binomial",
    horizon: float | None = None,
    censoring_strata: str | None = None,
    n_folds: int = 5,
    folds: str | None = None,
    n_repeats: int = 1,
    cov_type: Literal["calibrated", "cautious", "paper"] = "calibrated",
    random_state: int | np.random.Generator | None = 0,
    missing: Literal["drop", "raise"] = "drop",
    label_prob: str | None = None,
    weights: str | None = None,
    cluster: str | None = None,
    imputer: Any = "lasso",
    progress: bool | Literal["auto"] = "auto",
    cache: bool | Literal["auto"] = "auto",
) -> Evaluation:
    """Measure a score's accuracy on all rows, of which only some need be labeled.

    The score may be a published calculator, a phenotyping algorithm, or a saved model's
    predictions at a new site. It must not have been fitted to these labels: for that, use
    `SASResult.evaluate`. The other arguments are those of `fit`.

    A score that is not a risk, such as a number of points, has no Brier score, calibration or net
    benefit. One that is ever exactly 0 or 1 has no calibration intercept or slope, and a rate that
    is ever 0 has no deviance. Those rows are NaN.

    Args:
        formula: ``"outcome ~ score | surrogates"``. The surrogates are optional. If the
            score is a rate, add ``offset(np.log(years))`` after it.
        by: A column, in both frames, whose groups are each evaluated.
        alpha: One minus the intervals' level.
        n_repeats: Pool this many splits into folds, so that the result depends less on one.
        cov_type: ``"cautious"`` gives each measure room for one more case that the surrogates
            missed. ``"paper"`` is the plain sandwich, which is too narrow in a small review.
        label_prob: A column, in both tables, with each row's chance of being drawn for review.
            Give it unless the charts were a simple random sample. `draw_labels` makes it.
        cluster: A column, in both tables, of patients' IDs. Give it if a patient has several
            rows, or the intervals will be too narrow.

    Examples:
        >>> import sas_glm as sas
        >>> data = sas.simulate(n_labeled=300, n_total=3000, p=3, q=1)
        >>> found = sas.evaluate("y ~ x1 | s1", data.labeled, data.unlabeled)
        >>> list(found.metrics.index[:2])
        ['prevalence', 'auc']
    """
    column_name("by", by)
    between("alpha", alpha, 0, 1)
    options = options_from(locals())
    options.family.require("absolute risks", "evaluate")
    rewrite = partial(_for_the_imputer, options.family, None if by is None else as_factor(by))
    found = analyse(_measure, formula, labeled_df, unlabeled_df, options, caller_scope(), rewrite)
    overall, *groups = found.items()
    evaluation = Evaluation(dict(groups or [overall]), by, alpha)
    for note in why_undefined(evaluation._named()):
        warn(note)
    return evaluation


def _measure(analysis: Analysis) -> dict[Any, Splits]:
    """The accuracy on all rows, under None, and then in each group."""
    design, subgroups = analysis.design, analysis.subgroups
    score = _GivenScore(design.options.family, design.predictors)
    used = [*score.variables, *map(as_factor, subgroups.levels)]
    seen = sample_rows(design.inputs, design.drawn, design.tallies[1], used, analysis.progress)
    scores, subsets = (
        score(seen)[:, 0],
        [np.ones(seen.size, bool), *subgroups.members(seen).values()],
    )
    values = [np.unique(scores[rows if rows.any() else ...]) for rows in subsets]
    splits = analysis.on_each_split(partial(_one_split, values), score)
    names = [None, *chain(*subgroups.levels.values())]
    return dict(zip(names, zip(*splits, strict=True), strict=True))


def _one_split(values: list[Array], prepared: Prepared, settings: Settings) -> list[Accuracy]:
    """Each subset has a bin for each of the `values` that the score was seen to take there."""
    sample, shift, family = prepared.sample, prepared.scaling.shift, settings.family
    imputation, labeled = impute_out_of_fold(sample, settings), sample.labeled
    # A log link exponentiates a raw rate or count, so that one row could outweigh all the rest.
    limit = Runaway.of(sample).limit
    imputation = replace(imputation, within=imputation.within or (-limit, limit))
    imputed, scores = imputation.out_of_fold(sample), np.asarray(labeled.score)[:, 0] - shift
    errors = LabelErrors.of(family, settings.cov_type, labeled, imputed)
    binners = [ScoreBinner.of(errors, labeled, imputed, scores, own - shift) for own in values]
    scored = partial(_scored, imputation, shift)
    sums = sample.total(partial(_group_sums, scored, binners), "Evaluating")
    found = allow_for_offset(sample, scored, binners, finish_subsets(binners, sums))
    return [Accuracy.of(family, own, shift) for own in found]


def _for_the_imputer(family: Family, grouping: Variable | None, formula: Formula) -> Formula:
    """Give the imputer the score on the link's scale too, and the groups."""
    if len(formula.covariates) != 1 or len(formula.covariates[0]) != 1:
        raise SASError(
            'evaluate takes one score, as in "y ~ score | s1 + s2". Put any other columns that '
            "help to impute the outcome after the '|'."
        )
    ((score,),) = formula.covariates
    if grouping and set(grouping.columns) & set(formula.outcome.columns):
        raise SASError("by cannot be the outcome.")
    linked = replace(score.then(partial(_finite_link, family)), label=f"the link of {score.label}")
    extra = [] if family.linear else [(linked,)]
    extra += [(grouping,)] if grouping and (grouping,) not in formula.surrogates else []
    return replace(
        formula, surrogates=extra + formula.surrogates, grouping=grouping, has_score=True
    )


def _finite_link(family: Family, score: Any) -> Array:
    if np.asarray(score).dtype.kind not in "fiub":
        raise ValueError("a score must be numbers; write a flag as I(score == 'yes')")
    return family.link(family.clip(np.asarray(score, float), 1e-4))


@dataclass(frozen=True)
class _GivenScore:
    """Gives each row's score and the score's link, as two columns."""

    family: Family
    encoding: Encoding

    @property
    def variables(self) -> list[Variable]:
        return [learned.variable for learned in self.encoding.variables[:1] + self.encoding.offsets]

    def __call__(self, rows: CleanRows) -> Array:
        first, types = self.encoding.variables[0], self.encoding.types
        score = compute_number(first.variable, rows, types, first.state)
        with np.errstate(all="ignore"):
            linear = self.family.link(score) + self.encoding.offset(rows)
        if self.encoding.offsets:
            if np.isnan(linear).any():
                raise SASError(f"With an offset, {first.variable.label} must be a risk or a rate.")
            score = self.family.mean(linear)
        return np.column_stack([score, linear])


def _scored(imputation: Imputation, shift: float, block: Block) -> Scored:
    (imputed,) = imputation.means(block, [(block.fold,)])
    score, linear = np.asarray(block.score).T
    return Scored(imputed, score - shift, linear - shift)


def _group_sums(scorer: Scorer, binners: list[ScoreBinner], block: Block) -> Sums:
    return subset_sums(binners, block, scorer(block))
