"""`mean`, with a linear regression as the imputer so that nothing is tuned."""

import numpy as np
import pytest
from sklearn.linear_model import LinearRegression

import sas_glm as sas

from ..helpers import quietly
from .by_hand import measures
from .by_hand.labels import Imputed, least_squares
from .studies import (
    DESIGNS,
    assert_table,
    every_cov_type,
    every_design,
    frames,
    outcomes_and_cov_types,
    study,
)

PREDICTORS = ["male", "code", "note"]


def by_sex(outcome, design, **keywords):
    keywords |= {"imputer": LinearRegression(), "folds": "fold", **DESIGNS[design]}
    return quietly(
        sas.mean, f"{outcome} ~ male | code + note", *frames(design, outcome), **keywords
    )


def groups(table):
    return [1.0, *(1.0 * (table["male"] == male).to_numpy() for male in (0, 1))]


@every_design
@outcomes_and_cov_types
def test_a_prevalence(outcome, design, cov_type):
    table, rows = study(design)
    y = table[outcome].to_numpy()
    imputed = Imputed(rows, y, least_squares(rows, y, table[PREDICTORS], (0, 1)))
    expected = [measures.mean(imputed, among).as_proportion(cov_type) for among in groups(table)]
    assert_table(by_sex(outcome, design, cov_type=cov_type), expected)


@pytest.mark.parametrize(("outcome", "family"), [("level", "gaussian"), ("visits", "poisson")])
@every_design
@pytest.mark.parametrize("cov_type", ["calibrated", "paper"])
def test_a_measurement_and_a_count(outcome, family, design, cov_type):
    table, rows = study(design)
    y, lowest = table[outcome].to_numpy(float), 0 if family == "poisson" else -np.inf
    imputed = Imputed(rows, y, least_squares(rows, y, table[PREDICTORS], (lowest, np.inf)), family)
    expected = [measures.mean(imputed, among).as_mean(cov_type, 0.1) for among in groups(table)]
    assert_table(by_sex(outcome, design, cov_type=cov_type, alpha=0.1), expected)


@every_design
@every_cov_type
def test_the_shares_of_classes(design, cov_type):
    table, rows = study(design)
    classes = [1.0 * (table["stage"] == stage).to_numpy() for stage in "abc"]
    apart = [least_squares(rows, y, table[PREDICTORS], (0, 1)) for y in classes]
    imputed = [Imputed(rows, y, m / sum(apart)) for y, m in zip(classes, apart, strict=True)]
    expected = [
        measures.mean(one_class, among).as_proportion(cov_type)
        for among in groups(table)
        for one_class in imputed
    ]
    assert_table(by_sex("stage", design, cov_type=cov_type), expected)


@every_design
@every_cov_type
def test_a_prevalence_with_no_surrogate_has_the_interval_of_any_other(design, cov_type):
    table, rows = study(design)
    y = table["rare"].to_numpy()
    imputed = Imputed(rows, y, np.full(rows.size, np.average(y, weights=rows.stands_for)))
    keywords = {"cov_type": cov_type, "folds": "fold", **DESIGNS[design]}
    found = quietly(sas.mean, "rare ~ 1", *frames(design, "rare"), **keywords)
    assert_table(found, [measures.mean(imputed).as_proportion(cov_type)])
