"""The Cox fit: solve the score of the completed rows, and let the labels correct the root."""

from dataclasses import replace

import numpy as np

from ..._base.arrays import Array, Sums, add_up
from ..._base.rows import Block, Sample
from ..._inference.label_errors import LabelErrors
from ..._lasso.labeled_rows import Tuning
from ..._options import Settings
from ..debias import Debiased
from ..imputing.imputation import Imputation
from ..inference import Exact
from ..risk import Risk
from .cox_score import CoxScore
from .driver import debias_completed, gather
from .endings import BaselineHazard, fit_endings
from .risk_sets import RiskSets, event_times

_MOST_STEPS = 100
_TOLERANCE = 1e-6
"""The search ends when the square of its step, in standard errors, is below this."""
_LEAST_INFORMATION = 1e-5
"""A coefficient is not estimable if it has less than this share of the information that it would
have if events fell at random. It has run off towards infinity, or no row at risk bears on it."""
_RIDGE = 1e-9
"""This share of that information keeps the Hessian invertible on the way there."""


def fit_hazards(
    sample: Sample, settings: Settings, imputation: Imputation
) -> tuple[Risk, Debiased, BaselineHazard]:
    """`imputation` is of the event. It has no models if no row lacks that."""
    labeled, cov_type, errors = sample.labeled, settings.cov_type, None
    imputed = np.full(len(labeled), np.average(labeled.y, weights=labeled.share))
    if imputation.models:
        imputed = imputation.out_of_fold(sample)
    if not sample.outcome_known:
        errors = LabelErrors.of(settings.family.imputation, cov_type, labeled, imputed)

    at_random = _information_at_random(sample)
    score = _score_at_zero(sample, at_random)
    if imputation.models and errors:
        score = replace(score, imputer=fit_endings(sample, imputation), event_noise=errors.noise)
    start, converged = _solve(sample, score)
    score = score.at(sample, start)
    if imputation.models:
        # A time that is imputed is tied too closely to the covariates. If no surrogate dates the
        # events, that root can be twice the truth, which is too far for one step to make good.
        corrected = gather(sample, cov_type, score, with_meat=False)
        score = score.moved(sample, np.linalg.solve(corrected.hessian, corrected.score))

    found = debias_completed(sample, cov_type, score, imputed, errors)
    exact = _of_hazard_ratios(found, at_random)
    last = score.at(sample, exact.coef)
    baseline = BaselineHazard.of(labeled, last.sets, score.imputer, score.time_noise)
    found = replace(found, step=replace(found.step, inference=exact))
    return Risk({(): exact.coef}, {}, Tuning(0.0), converged), found, baseline


def _information_at_random(sample: Sample) -> Array:
    """About what the Hessian would be if events had nothing to do with the covariates."""
    labeled = sample.labeled
    gram = sample.gram + labeled.block(sample.n_covariates).x.gram(labeled.weight)
    return (labeled.share @ labeled.y) * gram / sample.size


def _score_at_zero(sample: Sample, at_random: Array) -> CoxScore:
    coef, ridge = np.zeros(sample.n_covariates), _RIDGE * at_random
    # The intercept keeps its place among the coefficients, and no step is taken along it.
    ridge[0], ridge[:, 0] = 0, 0
    ridge[0, 0] = at_random[0, 0]
    extremes = np.max(sample.total(_extremes, "Starting the risk model")["largest"], axis=0)
    times = event_times(sample)
    return CoxScore(coef, RiskSets(times, *np.zeros((3, 0))), ridge, extremes)


def _extremes(block: Block) -> Sums:
    return {"largest": [np.abs(block.x.dense).max(axis=0)]}


def _solve(sample: Sample, score: CoxScore) -> tuple[Array, bool]:
    """The root by Newton's method, before the labels correct it, and whether it was found."""
    coef = _solve(sample.thinned, score)[0] if sample.thinned else score.coef
    informative = len(sample.labeled) if score.imputer else sample.size
    labeled, step, rise = sample.labeled.block(sample.n_covariates), 0 * coef, 0.0
    for _ in range(_MOST_STEPS):
        score = replace(score, coef=coef, sets=RiskSets.of(sample, score.sets.times, coef))
        sums = sample.unlabeled.total(score.totals, "Fitting the risk model")
        add_up([score.totals(labeled)], into=sums)
        gradient, hessian = sums["score"] / sample.size, sums["hessian"] / sample.size
        if gradient @ step < -rise:  # The likelihood falls faster here than it rose, so go back.
            step, rise = step / 2, rise / 2
            coef = coef - step
            continue
        step = score.shortened(np.linalg.solve(hessian + score.ridge, gradient))
        coef, rise = coef + step, float(gradient @ step)
        if informative * rise < _TOLERANCE:
            return coef, True
    return coef, False


def _of_hazard_ratios(found: Debiased, at_random: Array) -> Exact:
    """The inference, with no variance for the intercept, and none of what cannot be estimated."""
    exact, bread = found.step.inference, np.asarray(found.step.bread)
    assert isinstance(exact, Exact)
    is_slope = np.arange(len(bread)) > 0
    uninformed = _LEAST_INFORMATION * bread.diagonal() > np.linalg.inv(at_random).diagonal()
    return replace(
        exact,
        covariance=exact.covariance * np.outer(is_slope, is_slope),
        null=np.eye(len(bread))[:, uninformed],
    )
