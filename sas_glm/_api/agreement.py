"""How well a code or a model gives the outcome's own value."""

from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np

from .._base.arguments import between
from .._base.errors import SASError
from .._design.answers import Answers, read_truth
from .._design.blocks.preparing import Prepared
from .._design.study.design import Design, build_design
from .._design.study.groups import as_grouping, name_of
from .._estimator.imputing.targets import impute_targets
from .._formula.parsing import Formula, Term, columns_of, variables_of
from .._measures.agreement import Agreements, NoAndYes, measure_agreement
from .._measures.means import Imputed
from .._options import Settings, options_from
from .._reports.agreement import Agreement, doubts
from .pipeline import Analysis, analyse, caller_scope


def agreement(
    formula: str,
    labeled_df: Any,
    unlabeled_df: Any = None,
    *,
    alpha: float = 0.05,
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
) -> Agreement:
    """Measure how well codes or models give the true class, on all rows, from a few labels.

    The outcome is a yes or a no, or one of several classes, which are those that the labels
    have. The tables, and the arguments that are not listed here, are those of `mean`.

    Args:
        formula: ``"outcome ~ sources | surrogates"``. A source is a column or an expression that
            every row has, and that tries to give the outcome's own value. An answer that is no
            class counts as wrong. The sources help to impute the outcome, so the surrogates are
            optional.
        alpha: One minus the intervals' level.
        label_prob: A column, in both tables, with each row's chance of being drawn for review.
            Give it unless the charts were a simple random sample. `draw_labels` makes it.
        cluster: A column, in both tables, of patients' IDs. Give it if a patient has several
            rows, or the intervals will be too narrow.

    Examples:
        >>> import sas_glm as sas
        >>> data = sas.simulate(n_labeled=300, n_total=3000, p=3, q=1)
        >>> found = sas.agreement("y ~ I(s1 > 0) + I(x1 > 0)", data.labeled, data.unlabeled)
        >>> list(found.differences.loc["I(x1 > 0)"].index)
        ['accuracy', 'kappa', 'macro_f1']
    """
    between("alpha", alpha, 0, 1)
    options = options_from(locals() | {"family": "binomial"})
    work, build = partial(_measure, alpha), partial(build_design, read_left_side=read_truth)
    scope = caller_scope()
    return analyse(work, formula, labeled_df, unlabeled_df, options, scope, _with_sources, build)


def _with_sources(formula: Formula) -> Formula:
    """Make a factor of each source, even if its answers are numbers."""
    if formula.offsets or not formula.covariates or any(len(t) > 1 for t in formula.covariates):
        raise SASError(
            'agreement takes one or more sources, joined by +, as in "cause ~ old_model + '
            'new_model | age". It takes no offset. Put interactions, and columns that only help '
            "to impute the outcome, after the '|'."
        )
    sources: list[Term] = list(dict.fromkeys((as_grouping(v),) for (v,) in formula.covariates))
    surrogates = [term for term in formula.surrogates if term not in sources]
    return replace(formula, covariates=sources, surrogates=surrogates, has_score=True)


def _measure(alpha: float, analysis: Analysis) -> Agreement:
    design = analysis.design
    answers, n_classes = Answers.of(design), len(design.outcome.classes)
    n_answers = len(answers.classes) + len(answers.others)
    found = Agreements.pooled(
        analysis.on_each_split(partial(_one_split, n_classes, n_answers), answers)
    )
    # The estimator scales the weights to a mean of one.
    found = replace(found, counts=found.counts * design.roles.mean_weight)
    outcome = name_of(design.inputs.formula.outcome)
    result = Agreement(found, outcome, answers.names, answers.classes, answers.others, alpha)
    analysis.warn([*_missing_answers(design), *doubts(result, answers(design.rows))])
    return result


def _missing_answers(design: Design) -> list[str]:
    gaps = {name for tally in design.tallies for name in tally.gaps}
    columns = columns_of(variables_of(design.inputs.formula.covariates))
    return [
        f"The rows on which {name!r} is missing were dropped. If it gave no answer there, that "
        'flatters it: fill in a value such as "none", which counts as wrong.'
        for name in columns
        if name in gaps
    ]


def _one_split(
    n_classes: int, n_answers: int, prepared: Prepared, settings: Settings
) -> Agreements:
    """`n_classes` is 0 for a no or a yes, which needs only one imputer."""
    sample = prepared.sample
    targets: Imputed = impute_targets(sample, settings, n_classes)
    targets = targets if n_classes else NoAndYes(targets)
    return measure_agreement(settings.family, settings.cov_type, sample, targets, n_answers)
