"""Repeated splits, against separate calls. One generator gives each call the seed of one repeat."""

import numpy as np
import pytest
from scipy import special, stats
from sklearn.linear_model import LinearRegression

import sas_glm as sas

from ..helpers import quietly
from .by_hand import intervals
from .studies import DESIGNS, assert_table, frames, study

REPEATS = 2
LATER_SPLIT = 2e-3
"""In standard errors. A fit's later splits stop about a thousandth of one from their solutions."""

some_studies = pytest.mark.parametrize(
    ("design", "cov_type"),
    [
        ("random", "calibrated"),
        ("everything", "calibrated"),
        ("chances", "cautious"),
        ("clusters", "paper"),
    ],
)


def pooled_and_apart(function, formula, design, cov_type, **keywords):
    arguments, rng = (formula, *frames(design, formula.split()[0])), np.random.default_rng(0)
    keywords |= {"n_folds": 3, "cov_type": cov_type, **DESIGNS[design]}
    pooled = quietly(function, *arguments, random_state=0, n_repeats=REPEATS, **keywords)
    return pooled, [
        quietly(function, *arguments, random_state=rng, **keywords) for _ in range(REPEATS)
    ]


def columns(tables):
    """The estimates and the variances; each (splits, rows)."""
    estimates, errors = (np.array([own[k] for own in tables]) for k in ("estimate", "std_err"))
    return estimates, errors**2


def assert_pooled(pooled, apart, tolerance=1e-6, between=None):
    estimates, variances = columns(apart)
    se = np.sqrt(variances.mean(axis=0) + (estimates.var(axis=0) if between is None else between))
    np.testing.assert_array_less(abs(pooled["estimate"] - estimates.mean(axis=0)) / se, tolerance)
    np.testing.assert_allclose(pooled["std_err"], se, rtol=tolerance)


@some_studies
def test_the_shares_of_classes(design, cov_type):
    formula = "stage ~ 1 | code + note"
    assert_pooled(
        *pooled_and_apart(sas.mean, formula, design, cov_type, imputer=LinearRegression())
    )


def test_a_measurement_by_group():
    arguments = sas.mean, "level ~ male | code + note", "random", "calibrated"
    assert_pooled(*pooled_and_apart(*arguments, imputer=LinearRegression()))


def test_a_pooled_interval_has_the_splits_mean_shift():
    formula, z = "rare ~ 1 | code + note", stats.norm.isf(0.025)
    pooled, apart = pooled_and_apart(
        sas.mean, formula, "chances", "calibrated", imputer=LinearRegression()
    )
    estimates, variances = columns(apart)
    reach = np.array([own["ci_upper"] for own in apart]) - estimates
    shifts = (reach**2 / z**2 - variances) / reach
    assert (shifts > np.sqrt(variances) / 2).all()  # So each upper end was the stretched one.
    se = np.sqrt(variances.mean() + estimates.var())
    assert_table(pooled, [intervals.proportion(estimates.mean(), se, shifts.mean())])


@some_studies
def test_a_given_score(design, cov_type):
    formula = "common ~ score | code + note"
    pooled, apart = pooled_and_apart(
        sas.evaluate, formula, design, cov_type, imputer=LinearRegression()
    )
    assert_pooled(pooled.metrics, [own.metrics for own in apart])
    assert_pooled(pooled.at_thresholds(0.3), [own.at_thresholds(0.3) for own in apart])
    assert_pooled(pooled.calibration(2), [own.calibration(2) for own in apart])


@some_studies
def test_a_fit(design, cov_type):
    # Surrogates that are only noise make the splits differ.
    formula = "common ~ age + smoker | code + note + C(patient % 16)"
    penalties = {"lambda_imputation": 0.003, "lambda_risk": 0.004}
    pooled, apart = pooled_and_apart(sas.fit, formula, design, cov_type, **penalties)
    (table, rows), params = study(design), np.array([own.params for own in apart])
    assert_pooled(pooled.tidy(), [own.tidy() for own in apart], LATER_SPLIT)
    covariance = np.mean([own.cov_params() for own in apart], axis=0) + np.cov(params.T, ddof=0)
    unit = np.outer(pooled.bse, pooled.bse)
    np.testing.assert_allclose(pooled.cov_params() / unit, covariance / unit, atol=2 * LATER_SPLIT)

    overall = [own.avg_predictions(table) for own in apart]
    assert_pooled(pooled.avg_predictions(table), overall)

    # Any other average pools its share of the overall level apart from the rest.
    def mean_slope(smoker):
        eta = np.c_[np.ones(rows.size), table["age"], smoker] @ pooled.params_penalized
        return rows.weight @ (special.expit(eta) * special.expit(-eta))

    smoking = [own.avg_predictions(table, {"smoker": 1}) for own in apart]
    level = columns(overall)[0] * mean_slope(np.ones(rows.size)) / mean_slope(table["smoker"])
    between = level.var(axis=0) + (columns(smoking)[0] - level).var(axis=0)
    assert_pooled(pooled.avg_predictions(table, {"smoker": 1}), smoking, LATER_SPLIT, between)
