"""`evaluate`, for a score with so few values that its bins and bands lose nothing."""

import numpy as np
from scipy import special
from sklearn.linear_model import LinearRegression

import sas_glm as sas

from ..helpers import quietly
from .by_hand import measures
from .by_hand.labels import Imputed, least_squares
from .studies import (
    DESIGNS,
    assert_table,
    every_design,
    frames,
    outcomes_and_cov_types,
    study,
)


def imputation(outcome, design):
    table, rows = study(design)
    y, score = table[outcome].to_numpy(), table["score"].to_numpy()
    predictors = np.c_[score, special.logit(score), table[["code", "note"]]]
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
