"""Warnings about the imputation and the fit."""

import numpy as np

from .._base.arrays import Array
from .._base.errors import SASError, listing, quoted
from .._design.columns.scaling import Scaling
from .._design.study.design import Design
from .._estimator.checks import Checks
from .._estimator.imputing.runaway import on_runaway
from .._estimator.inference import Exact, Penalized
from .._estimator.steps import Estimate
from .._measures.small_glm import fit_small_glm

_PERFECT = 0.9999
_CLEARLY_LARGER = (4 / 3) ** 2
"""A ratio of variances, so standard errors are a third larger. Useless surrogates give one."""
_CURVATURE_DOMINATES = 9
"""A ratio of variances, so it triples a standard error."""
_FALLS_SHORT = 0.5
"""In standard errors. A bias of this size brings the coverage down to 92%."""
_ONE_CASE_MATTERS = 1.0
"""In standard errors. Beyond this, the variance is less than one such case would give it."""
_SLOPES_CHECKED = 12
_CLEARLY_BETTER, _BEYOND_CHANCE = 0.05, 16
"""A fit is clearly better if it lowers the deviance by this share, and by this many times the
mean deviance of a row, which is like four standard errors."""


def surrogates_to_log(design: Design) -> list[str]:
    """A count's imputation is exponential in each surrogate, which seldom suits a raw one."""
    family, y, width = design.options.family, design.outcome.y, design.covariates.width
    by_lasso = isinstance(design.options.imputer, str) and not design.review.outcome_known
    if not (family.multiplicative and by_lasso):
        return []
    roles, offset = design.roles.read(design.rows), design.predictors.offset(design.rows)
    weight = roles["weight"] / roles["label_prob"]
    independent = len(y) if design.rows.cluster is None else len(np.unique(design.rows.cluster))

    def deviance(column: Array) -> float:
        x = np.column_stack([np.ones(len(y)), (column - column.mean()) / column.std()])
        (coef,) = fit_small_glm(family, y, x, weight[None], offset)
        return float(weight @ family.deviance(y, family.mean(x @ coef + offset)))

    needed = 1 - max(_CLEARLY_BETTER, _BEYOND_CHANCE / independent)
    logged = {v.variable.columns for v in design.predictors.variables if v.variable.code}
    terms = [
        f"np.log1p({quoted(name)})"
        for name, raw in zip(design.predictors.names[width:], design.w.T[width:], strict=True)
        if name in design.predictors.types and (name,) not in logged
        if _looks_raw(raw)
        if deviance(np.log1p(raw)) < needed * deviance(raw)
    ]
    if not terms:
        return []
    return [
        f"Write {listing(terms)} after the '|' in place of the raw column. Its log fits the "
        "labels clearly better, and a raw cost or count can make the standard errors much larger."
    ]


def _looks_raw(values: Array) -> bool:
    """Whether a column could be a count or a cost, and not a flag or something already logged."""
    if values.min() < 0 or len(np.unique(values)) <= 2:
        return False
    skewness = np.mean((values - values.mean()) ** 3) / values.std() ** 3
    return bool(skewness > 1 or (values == values.round()).all())


def diagnose(
    design: Design, scaling: Scaling, pooled: Estimate, accuracy: float, checks: list[Checks]
) -> list[str]:
    """Notes on how the fit went. A direction penalty that answers nothing is an error."""
    notes = [
        f"The {step} model did not converge, so the results are not reliable. "
        + (
            "Check for extreme values of a covariate or an offset, or use fewer columns."
            if step == "risk" and not design.options.family.offers("penalties")
            else f"Unpenalised columns may separate the outcome: use a positive lambda_{step} and "
            "fewer unpenalized terms."
        )
        for step in pooled.unconverged
    ]
    notes += on_runaway(pooled.runaway) + _on_variances(design, checks)
    if accuracy > _PERFECT:
        notes.append(
            "The labels are predicted perfectly out of fold. The intervals then take the "
            "imputation to be right on every row, which these labels cannot show, so they may be "
            "too narrow. Check that no predictor is derived from the outcome."
        )
    width, penalty = design.covariates.width, design.options.lambda_direction
    kept = np.flatnonzero(scaling.keep[:width])
    if isinstance(pooled.inference, Exact) and pooled.inference.null.size:
        lost = np.isnan(pooled.inference.project(scaling.restate(np.eye(width)[kept])).estimate)
        why = "the few rows that inform them fall in one fold"
        if design.options.family.models_hazard:
            # This mask counts the intercept, which is a combination of the slopes.
            why, lost[0] = "some level has no events, or all its events come first", False
        notes.append(
            f"Not estimable, as {why}: "
            f"{listing(np.array(design.covariates.names)[kept][lost])}. Rows with such values "
            "get no interval."
        )
    elif isinstance(pooled.inference, Penalized) and penalty is None:
        if 2 * len(kept) > len(design.outcome.y) and design.options.family.is_lopsided(
            design.outcome.y
        ):
            notes.append(
                "Do not trust the interval for the log odds or log rate at the covariates' means, "
                "which is the intercept if they are centred. With so few rows for these columns, "
                "the link's curvature leaves it biased. For the level of risk use avg_predictions."
            )
    elif penalty:
        probes = np.eye(min(3, len(kept)), len(kept))
        if np.isnan(pooled.inference.project(probes).estimate).all():
            problem = (
                "so large that every direction is zero"
                if penalty >= 1
                else "so small that the direction is unbounded"
            )
            raise SASError(
                f'lambda_direction={penalty:g} is {problem}. Use "auto", or another value.'
            )
        if penalty >= 0.5:
            notes.append(
                f"lambda_direction={penalty:g} undoes most of the debiasing and shrinks the "
                'standard errors, so the intervals are too narrow. Use "auto", or a smaller value.'
            )
    return notes + _one_case_matters(design, scaling, pooled, checks[0].moves)


def _on_variances(design: Design, checks: list[Checks]) -> list[str]:
    notes, widening = [], np.mean([split.from_curvature for split in checks])
    over_labels_alone = np.mean([split.over_labels_alone for split in checks])
    if over_labels_alone > _CLEARLY_LARGER and not design.options.supervised:
        notes.append(
            "Some standard errors are clearly larger than the labels alone would give, because the "
            "imputation predicts the labels badly. Transform any skewed surrogate, add some that "
            "date the event if it has a time, try another imputer, or use fit_supervised."
        )
    if widening > _CURVATURE_DOMINATES:
        notes.append(
            "Debiasing moved some predictions so far that the estimates are uncertain, and some "
            f"standard errors were made up to {widening**0.5:,.0f} times as large to "
            "allow for that. A few rows probably dominate the fit. Check for extreme outcomes, "
            "exposures or covariates, or use fewer columns."
        )
    if (shortfall := np.mean([split.shortfall for split in checks])) > _FALLS_SHORT:
        notes.append(
            "The reviewed covariates vary far less in the charts than as they were imputed, so "
            "the charts' correction had to be capped. Some estimates may be biased, by "
            f"{shortfall:.1f} standard errors or more. Look for extreme values in those covariates "
            "and their stand-ins, and transform a skewed stand-in as you do its covariate. If "
            "the charts are few, review more or use fewer columns."
        )
    return notes


def _one_case_matters(
    design: Design, scaling: Scaling, pooled: Estimate, moves: Array | None
) -> list[str]:
    """A warning if one missed case would move some slope by more than its standard error."""
    if moves is None or not moves[1:].any():
        return []
    slopes = np.flatnonzero(moves[1:]) + 1
    if isinstance(pooled.inference, Penalized):  # Each of its variances costs lassos.
        slopes = slopes[np.argsort(-moves[slopes])[:_SLOPES_CHECKED]]
    se = np.sqrt(pooled.inference.project(np.eye(len(moves))[slopes]).variance)
    in_errors = np.nan_to_num(moves[slopes] / np.where(se > 0, se, np.nan))
    if in_errors.max() <= _ONE_CASE_MATTERS:
        return []
    worst = slopes[in_errors.argmax()]
    column = np.flatnonzero(scaling.keep)[worst]
    return [
        "A few charts stand for most of the patients, and they showed few cases that the "
        "surrogates missed, or none. One more such case would move the coefficient of "
        f"{design.covariates.names[column]} by about {moves[worst] / scaling.scale[column]:.2g}, "
        f"which is {in_errors.max():.1f} standard errors, so the intervals may be too narrow. Read "
        'more of the charts that were least likely to be drawn, or pass cov_type="cautious".'
    ]
