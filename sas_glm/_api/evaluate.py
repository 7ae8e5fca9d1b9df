"""The accuracy of any given score, from a few labels and the surrogates."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

import numpy as np

from .._base.arguments import between, column_name
from .._base.arrays import Array, Sums
from .._base.errors import SASError, warn
from .._base.progress import Progress
from .._base.rows import Block, Sample
from .._base.threads import own_threads
from .._design.cautions import cautions_on_rows
from .._design.design import build_design, sample_rows
from .._design.encoding import Encoding, level_positions
from .._design.inputs import Inputs, open_inputs
from .._design.sampling import prepare
from .._design.subgroups import as_factor, thin_groups
from .._design.values import compute_levels, compute_number
from .._estimator.imputation import Imputation
from .._estimator.steps import fit_imputer
from .._families.family import Family
from .._families.noise import fit_noise
from .._formula.parsing import Formula
from .._formula.variable import Variable
from .._lasso.labeled_rows import null_coef
from .._measures.beyond_offset import allow_for_offset
from .._measures.bins import ScoreBinner
from .._measures.from_bins import Accuracy
from .._measures.subsets import Scored, Scorer, finish_subsets, subset_sums
from .._options import Options, Settings, check_options
from .._reports.evaluation import Evaluation
from .._sources.reader import CleanRows
from .calling import caller_scope, restart_if_reordered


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

    Args:
        formula: ``"outcome ~ score | surrogates"``. The surrogates are optional. If the
            score is a rate, add ``offset(np.log(years))`` after it.
        by: A column, in both frames, whose groups are each evaluated.
        alpha: One minus the intervals' level.

    Examples:
        >>> import sas_glm as sas
        >>> data = sas.simulate(n_labeled=300, n_total=3000, p=3, q=1)
        >>> found = sas.evaluate("y ~ x1 | s1", data.labeled, data.unlabeled)
        >>> list(found.metrics.index[:2])
        ['prevalence', 'auc']
    """
    column_name("by", by)
    between("alpha", alpha, 0, 1)
    options = check_options(
        family=family,
        horizon=horizon,
        censoring_strata=censoring_strata,
        n_folds=n_folds,
        folds=folds,
        random_state=random_state,
        missing=missing,
        label_prob=label_prob,
        weights=weights,
        cluster=cluster,
        imputer=imputer,
        progress=progress,
        cache=cache,
    )
    grouping = None if by is None else as_factor(by)
    rewrite = partial(_for_the_imputer, options.family, grouping)
    scope = caller_scope()

    def run(rows: Any) -> Evaluation:
        inputs = open_inputs(formula, labeled_df, rows, options, scope, rewrite)
        return Evaluation(_accuracies(inputs, options, grouping), by, alpha)

    return restart_if_reordered(run, unlabeled_df)


def _accuracies(inputs: Inputs, options: Options, grouping: Variable | None) -> dict[Any, Accuracy]:
    with Progress(options.progress) as bar:
        design = build_design(inputs, options, bar)
        scorer = _GivenScore(options.family, design.predictors, grouping)
        seen = scorer(sample_rows(inputs, design.drawn, design.tallies[1], scorer.variables, bar))
        with (
            own_threads(design.predictors.width, options.imputer),
            prepare(design, options.seeds[0], bar, scorer) as prepared,
        ):
            groups = scorer.members(design.rows)
            named = {f"{scorer.by} = {level}": rows for level, rows in groups.items()}
            for note in cautions_on_rows(design, prepared, named, has_score=True) + thin_groups(
                design, groups
            ):
                warn(note)
            sample, shift = prepared.sample, prepared.scaling.shift
            imputation = _impute(sample, options.settings(options.seeds[0]))
            binners = _binners(options.family, sample, imputation, seen, len(scorer.groups), shift)
            scored = partial(_scored, imputation, shift)
            sums = sample.total(partial(_group_sums, scored, binners), "Evaluating")
            found = allow_for_offset(sample, scored, binners, finish_subsets(binners, sums))
    accuracies = (Accuracy.of(options.family, own, shift) for own in found)
    return dict(zip(scorer.groups, accuracies, strict=True))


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
    return replace(formula, surrogates=extra + formula.surrogates, grouping=grouping)


def _finite_link(family: Family, score: Any) -> Array:
    if np.asarray(score).dtype.kind not in "fiub":
        raise ValueError("a score must be numbers; write a flag as I(score == 'yes')")
    return family.link(family.clip(np.asarray(score, float), 1e-4))


@dataclass(frozen=True)
class _GivenScore:
    """Gives each row's score, the score's link and the group's number, as three columns."""

    family: Family
    encoding: Encoding
    grouping: Variable | None

    @property
    def by(self) -> str | None:
        return self.grouping.columns[0] if self.grouping else None

    @property
    def variables(self) -> list[Variable]:
        used = [learned.variable for learned in self.encoding.variables[:1] + self.encoding.offsets]
        return used + ([self.grouping] if self.grouping else [])

    @property
    def groups(self) -> tuple[Any, ...]:
        found = (v.levels for v in self.encoding.variables if v.variable == self.grouping)
        return next(found, None) or (None,)

    def __call__(self, rows: CleanRows) -> Array:
        first, types = self.encoding.variables[0], self.encoding.types
        score = compute_number(first.variable, rows, types, first.state)
        with np.errstate(all="ignore"):
            linear = self.family.link(score) + self.encoding.offset(rows)
        if self.encoding.offsets:
            if np.isnan(linear).any():
                raise SASError(f"With an offset, {first.variable.label} must be a risk or a rate.")
            score = self.family.mean(linear)
        group = np.zeros(rows.size)
        if self.grouping is not None:
            levels = compute_levels(self.grouping, rows, types)
            group = level_positions(self.grouping.label, levels, self.groups, rows.source)
        return np.column_stack([score, linear, group])

    def members(self, rows: CleanRows) -> dict[str, Array]:
        """A mask of the rows in each group, by its value as messages quote it."""
        if self.grouping is None:
            return {}
        group = self(rows)[:, 2]
        return {repr(level): group == i for i, level in enumerate(self.groups)}


def _impute(sample: Sample, settings: Settings) -> Imputation:
    """With every row labeled, no imputation has any effect, so none is fitted."""
    left_out = [(k,) for k in range(sample.n_folds)]
    if sample.unlabeled_sizes.any():
        return fit_imputer(sample, settings, list(left_out))
    flat = null_coef(settings.family, sample.labeled)
    return Imputation(settings.family, dict.fromkeys(left_out, flat))


def _binners(
    family: Family, sample: Sample, imputation: Imputation, seen: Array, groups: int, shift: float
) -> list[ScoreBinner]:
    """In each group, a bin for each of the scores `seen`."""
    labeled, imputed = sample.labeled, imputation.out_of_fold(sample)
    noise = fit_noise(family, labeled, imputed)
    scores = np.asarray(labeled.carried)[:, 0] - shift
    members = (seen[:, 2] == i for i in range(groups))
    edges = (np.unique(seen[rows if rows.any() else ..., 0] - shift) for rows in members)
    return [ScoreBinner.of(noise, labeled, imputed, scores, own) for own in edges]


def _scored(imputation: Imputation, shift: float, block: Block) -> Scored:
    (imputed,) = imputation.means(block, [(block.fold,)])
    score, linear, group = np.asarray(block.carried).T
    return Scored(imputed, score - shift, linear - shift, group.astype(int)[:, None])


def _group_sums(scorer: Scorer, binners: list[ScoreBinner], block: Block) -> Sums:
    return subset_sums(binners, block, scorer(block))
