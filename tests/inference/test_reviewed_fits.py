"""A fit with a reviewed covariate, whose outcome every row has or only the review gives."""

from functools import cache

import pytest

import sas_glm as sas
from sas_glm._lasso.labeled_rows import Tuning

from ..helpers import quietly
from .by_hand.reviewed import Reviewed
from .studies import (
    DESIGNS,
    assert_coefficients,
    every_design,
    frames,
    outcomes_and_cov_types,
    study,
)
from .test_fits import SOLVED, assert_averages

OTHERS = ["age", "male"]
LAMBDA_IMPUTATION, LAMBDA_RISK = 0.01, 0.02


@pytest.fixture(autouse=True)
def _untuned_exposure(monkeypatch):
    """No keyword sets the penalty of a covariate's imputer when the outcome is imputed too."""
    monkeypatch.setattr("sas_glm._design.completions.fitting.tune_lasso", lambda *_: (Tuning(0), 0))


@cache
def by_hand(outcome, exposure, stand_ins, design, outcome_known):
    table, rows = study(design)
    columns = (table[c].to_numpy() for c in (outcome, exposure, OTHERS, list(stand_ins)))
    return Reviewed(rows, *columns, LAMBDA_RISK, None if outcome_known else LAMBDA_IMPUTATION)


def assert_follows_the_method(outcome, exposure, stand_ins, design, cov_type, outcome_known):
    reviewed = [exposure] if outcome_known else [exposure, outcome]
    covariates = [exposure, *OTHERS]
    res = quietly(
        sas.fit,
        f"{outcome} ~ {' + '.join(covariates)} | {' + '.join(stand_ins)}",
        *frames(design, *reviewed),
        reviewed=reviewed,
        folds="fold",
        lambda_imputation=0 if outcome_known else LAMBDA_IMPUTATION,
        lambda_risk=LAMBDA_RISK,
        cov_type=cov_type,
        **DESIGNS[design],
    )
    (table, rows), model = (
        study(design),
        by_hand(outcome, exposure, stand_ins, design, outcome_known),
    )
    expected = model.fit(cov_type)
    assert_coefficients(res, expected, SOLVED)
    assert_averages(res, expected, table, rows.weight, covariates, model.shift())
    return model


@every_design
@pytest.mark.parametrize("cov_type", ["calibrated", "paper"])
def test_with_the_outcome_on_every_row(design, cov_type):
    assert_follows_the_method("common", "smoker", ("billed",), design, cov_type, True)


@every_design
@outcomes_and_cov_types
def test_with_the_outcome_reviewed_too(outcome, design, cov_type):
    assert_follows_the_method(outcome, "smoker", ("billed", "code"), design, cov_type, False)


@pytest.mark.parametrize("cov_type", ["calibrated", "paper"])
def test_a_rare_exposure_has_its_hessians_correction_capped(cov_type):
    stand_ins = "billed", "note", "level", "visits", "code"
    model = assert_follows_the_method("common", "dialysis", stand_ins, "lopsided", cov_type, True)
    assert model.hessian(0 * model.beta)[1] < 0.9
