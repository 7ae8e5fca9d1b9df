"""A prevalence, a mean, or the shares of several classes, overall and by group."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd

from .._advice.cautions import unused_outcomes
from .._base.arguments import between
from .._base.errors import SASError, listing, suggestion
from .._base.progress import Progress
from .._design.blocks.preparing import Prepared
from .._design.outcome_kind import infer_family, read_classes
from .._design.study.design import Design, build_design
from .._design.study.groups import as_grouping, name_of
from .._design.study.inputs import Inputs
from .._estimator.imputing.targets import impute_targets
from .._families.registry import MULTINOMIAL
from .._formula.parsing import Formula, term_label
from .._measures.means import Means, measure_means, with_covariance
from .._options import Options, Settings, options_from
from .._reports.bands import with_bands
from .._reports.means import difference_table, group_index, mean_table
from .._sources.levels import Level, as_level
from .pipeline import Analysis, analyse, caller_scope


def mean(
    formula: str,
    labeled_df: Any,
    unlabeled_df: Any = None,
    *,
    versus: Any = None,
    alpha: float = 0.05,
    family: Any = None,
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
) -> pd.DataFrame:
    """Estimate a prevalence, a mean, or each class's share, from a few labels and the surrogates.

    The tables, and the arguments that are not listed here, are those of `evaluate`.

    Args:
        formula: ``"outcome ~ 1 | surrogates"``. In place of the 1, one column or expression
            makes groups, such as ``site`` or ``I(age > 65)``. The surrogates are optional.
        versus: One of the groups. The table then has each other group's difference from it.
        alpha: One minus the intervals' level.
        family: By default it is read from the outcome. Yes or no gives a prevalence, and
            ``Surv()`` a risk by the ``horizon``. Text or a category with three or more values
            gives each one's share. Other numbers are averaged: as a count if they are whole
            and start at 0, and else as a measurement. If they are the codes of classes,
            write ``C(cause) ~ …``. For the share of reviewers who said yes, pass ``"binomial"``.
        label_prob: A column, in both tables, with each row's chance of being drawn for review.
            Give it unless the charts were a simple random sample. `draw_labels` makes it.
        cluster: A column, in both tables, of patients' IDs. Give it if a patient has several
            rows, or the intervals will be too narrow.

    Returns:
        The columns ``estimate``, ``std_err``, ``ci_lower``, ``ci_upper`` and ``n_labeled``,
        which counts the group's labeled rows. The rows are ``"All"`` and then the groups.
        With classes they are (group, class), and each group's shares add up to one.
        With ``versus`` there is a ``p_value`` too, and no row for ``"All"`` or for that group.

    Examples:
        >>> import sas_glm as sas
        >>> data = sas.simulate(n_labeled=300, n_total=3000, p=3, q=1)
        >>> found = sas.mean("y ~ I(x1 > 0) | s1", data.labeled, data.unlabeled)
        >>> list(found.index), int(found.loc["All", "n_labeled"])
        (['All', False, True], 300)
    """
    between("alpha", alpha, 0, 1)
    has_classes = isinstance(family, str) and family == MULTINOMIAL
    # The outcome has not been read yet. Each of several classes is a yes or a no.
    provisional = "binomial" if family is None or has_classes else family
    options = options_from(locals() | {"family": provisional})
    options.family.require("absolute risks", "mean")
    build = partial(_design, family)
    work = partial(_table, alpha, versus)
    grouped = partial(with_groups, "mean")
    return analyse(work, formula, labeled_df, unlabeled_df, options, caller_scope(), grouped, build)


def with_groups(call: str, formula: Formula) -> Formula:
    """Make groups of the term before the bar, and give them to the imputer."""
    if formula.offsets:
        raise SASError(
            f"{call} takes no offset, as its outcome is not a rate. To help the imputation, put "
            "the time at risk after the '|'. For the rate of a count, use fit."
        )
    if not formula.covariates:
        return replace(formula, has_score=True)
    if len(formula.covariates) > 1 or len(formula.covariates[0]) > 1:
        raise SASError(
            f'{call} takes 1, or one column or expression that makes groups, as in "y ~ site | s1 '
            f'+ s2", but here it has {listing(map(term_label, formula.covariates))}. Put columns '
            "that only help to impute the outcome after the '|'. To cross two columns, first "
            "join them into one."
        )
    ((variable,),) = formula.covariates
    grouping = as_grouping(variable)
    surrogates = list(dict.fromkeys([(grouping,), *formula.surrogates]))
    return replace(formula, covariates=[], surrogates=surrogates, grouping=grouping, has_score=True)


def _design(family: Any, inputs: Inputs, options: Options, progress: Progress) -> Design:
    """The design for the `family` that was given, or else for the one that the outcome suggests."""
    if inputs.formula.is_censored:
        return build_design(inputs, options, progress)
    family = infer_family(inputs) if family is None else family
    if family == MULTINOMIAL:
        return build_design(inputs, options, progress, read_classes)
    # The imputer and the variance must suit the family too.
    given = {"family": family, "imputer": options.imputer, "cov_type": options.cov_type}
    checked = options_from(given)
    return build_design(inputs, replace(options, family=checked.family), progress)


def _means(n_classes: int, reference: int | None, prepared: Prepared, settings: Settings) -> Means:
    sample, shift = prepared.sample, prepared.scaling.shift
    targets = impute_targets(sample, settings, n_classes)
    means = measure_means(settings.family, settings.cov_type, sample, targets, shift)
    if reference is None:
        return means
    return with_covariance(means, sample, targets, shift, reference)


def _table(alpha: float, versus: Any, analysis: Analysis) -> pd.DataFrame:
    design, subgroups = analysis.design, analysis.subgroups
    family, classes = design.options.family, design.outcome.classes
    reference = None if versus is None else find_group(versus, subgroups.levels)
    found = Means.pooled(analysis.on_each_split(partial(_means, len(classes), reference)))
    members = subgroups.members(design.rows).values()
    n_labeled = [design.rows.size, *(int(rows.sum()) for rows in members)]
    index = [group_index(subgroups.levels)]
    if classes:
        index.append(pd.Index(classes, name=name_of(design.inputs.formula.outcome)))
    if reference is None:
        table = mean_table(family, found, n_labeled, index, alpha)
    else:
        table = difference_table(family, found, n_labeled, index, alpha, reference)
        table.attrs["versus"] = index[0][reference]
    formula, notes = design.inputs.formula, unused_outcomes(design)
    # With surrogates, the outcome was surely meant to be imputed, as in a simulation.
    if all(term == (formula.grouping,) for term in formula.surrogates):
        analysis.warn(notes)
    table.attrs["notes"], outcome = notes, formula.outcome.label
    # regression_table and forest_plot read these.
    table.attrs |= {"alpha": alpha, "quantity": _quantity(design), "outcome": outcome}
    return with_bands(table)


def find_group(versus: Any, levels: Mapping[str, Sequence[Level]]) -> int:
    """The number of its subset, which counts from 1."""
    name, groups = next(iter(levels.items()), ("", ()))
    if len(groups) < 2:
        raise SASError(
            'versus needs two or more groups to compare, as in "y ~ site | s1 + s2", but '
            + (
                f"{name!r} has only {groups[0]!r}."
                if groups
                else "the formula has 1 in their place."
            )
        )
    if (level := as_level(versus)) not in groups:
        raise SASError(
            f"versus is {versus!r}, which is no group of {name!r}. Its groups are "
            f"{listing(map(repr, groups), 10)}.{suggestion(str(level), map(str, groups))}"
        )
    return 1 + groups.index(level)


def _quantity(design: Design) -> str:
    if design.outcome.classes:
        return "share"
    family = design.options.family
    is_prevalence = family.binary and not design.inputs.formula.is_censored
    return "prevalence" if is_prevalence else family.mean_word
