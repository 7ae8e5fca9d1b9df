"""`evaluate`, for scores of which its bins and bands lose nothing."""

import numpy as np
import pandas as pd
import pytest
from scipy import special
from sklearn.linear_model import LinearRegression

import sas_glm as sas

from ..helpers import quietly
from .by_hand import measures
from .by_hand.labels import Imputed, Rows, least_squares
from .studies import (
    DESIGNS,
    assert_table,
    every_design,
    frames,
    outcomes_and_cov_types,
    study,
)


def imputation(outcome, design, *more):
    table, rows = study(design)
    y, score = table[outcome].to_numpy(), table["score"].to_numpy()
    predictors = np.c_[score, special.logit(score), table[["code", "note", *more]]]
    return Imputed(rows, y, least_squares(rows, y, predictors, (0, 1))), score


@every_design
@outcomes_and_cov_types
def test_every_measure(outcome, design, cov_type):
    imputed, score = imputation(outcome, design)
    keywords = {"imputer": LinearRegression(), "folds": "fold", "cov_type": cov_type}
    formula = f"{outcome} ~ score | code + note"
    found = quietly(sas.evaluate, formula, *frames(design, outcome), **keywords, **DESIGNS[design])
    assert_table(found.metrics, measures.metrics(imputed, score, cov_type))
    for threshold, alpha in (0.3, 0.05), (0.7, 0.2):
        expected = measures.at_threshold(imputed, score, threshold, cov_type, alpha)
        assert_table(found.at_thresholds(threshold, alpha), expected)


@pytest.mark.parametrize("design", ["chances", "lopsided"])
@outcomes_and_cov_types
def test_the_calibration_slope_beside_an_offset(outcome, design, cov_type):
    imputed, score = imputation(outcome, design, "smoker")
    keywords = {"imputer": LinearRegression(), "folds": "fold", "cov_type": cov_type}
    formula = f"{outcome} ~ score + offset(smoker) | code + note"
    found = quietly(sas.evaluate, formula, *frames(design, outcome), **keywords, **DESIGNS[design])
    x, offset = np.c_[np.ones(len(score)), special.logit(score)], study(design)[0]["smoker"]
    slope = measures.last_coefficient(imputed, x, offset.to_numpy())
    assert_table(found.metrics[-1:], [slope.as_number(cov_type)], 1e-4)


@pytest.mark.parametrize("visits", [[1, 1, 1, 1], [1, 1, 1, 0]], ids=["alike", "unrelated"])
def test_a_threshold_within_a_band_has_its_share_of_the_pairs(visits):
    """Each of 400 scores has two patients, whose outcomes are each other's opposite.

    All the bins of a band are then alike, so sharing its pairs among them is exact.
    """
    y, place = np.tile(np.r_[visits, 1 - np.array(visits)], 400), np.arange(3200)
    score, patient = (1 + place // 8) / 500, place // 4
    table = pd.DataFrame({"y": y, "score": score, "patient": patient})
    found = quietly(sas.evaluate, "y ~ score", table, cluster="patient")
    rows = Rows.of(np.ones(3200, bool), patient % 5, cluster=patient)
    expected = measures.at_threshold(Imputed(rows, y, np.full(3200, 0.5)), score, 0.8, "calibrated")
    assert_table(found.at_thresholds(0.8), expected)


def test_copies_within_a_cluster_leave_every_threshold_as_it_was():
    """A band's bins differ here, but all their rows have the same design effect."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"score": rng.random(600), "patient": np.arange(600)})
    table["y"] = 1 * (rng.random(600) < table["score"])
    once, thrice = (
        sas.evaluate("y ~ score", pd.concat([table] * copies), cluster="patient", cov_type="paper")
        for copies in (1, 3)
    )
    thresholds = np.sort(table["score"])[[2, 3, 297, 596, 597]]
    errors = (found.at_thresholds(thresholds)["std_err"] for found in (once, thrice))
    np.testing.assert_allclose(*errors, rtol=1e-6, atol=1e-7)
