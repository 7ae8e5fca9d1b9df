"""An ordinary fit's covariance, standardised risks and accuracy."""

from functools import cache

import numpy as np
import pytest
from scipy import special

import sas_glm as sas

from ..helpers import quietly
from ..reference import Reference
from .by_hand import fits, intervals, measures
from .studies import (
    DESIGNS,
    assert_coefficients,
    assert_table,
    every_design,
    frames,
    outcomes_and_cov_types,
    study,
)

COVARIATES, SURROGATES = ("smoker", "age", "male"), ("code", "note")
LAMBDA_IMPUTATION, LAMBDA_RISK = 0.01, 0.004
FAMILIES = {"common": "binomial", "rare": "binomial", "level": "gaussian", "visits": "poisson"}
SOLVED = 1e-3
"""In standard errors. The package's lassos stop that close to their solutions, or closer."""
BINNED = 0.02
"""In standard errors. The package gives the rows of a bin one score, and with clusters it shares
out a band's pairs. `test_given_scores` has the same measures with neither approximation."""


@cache
def lassos(outcome, design, covariates=COVARIATES, lambda_risk=LAMBDA_RISK):
    table, rows = study(design)
    y, family = table[outcome].to_numpy(float), FAMILIES[outcome]
    reference = Reference(
        family,
        y[rows.read],
        *(table[list(columns)].to_numpy() for columns in (covariates, SURROGATES)),
        rows.fold,
        (LAMBDA_IMPUTATION, lambda_risk, 0),
        prob=rows.chance[rows.read],
        weight=rows.weight,
    )
    return reference, fits.imputation_of(reference, rows, y, family)


@cache
def fitted(outcome, design, cov_type, covariates=COVARIATES, lambda_risk=LAMBDA_RISK):
    formula = f"{outcome} ~ {' + '.join(covariates)} | {' + '.join(SURROGATES)}"
    keywords = {"family": FAMILIES[outcome], "cov_type": cov_type, "evaluate_by": "male"}
    keywords |= {"lambda_imputation": LAMBDA_IMPUTATION, "lambda_risk": lambda_risk}
    keywords |= {"folds": "fold", **DESIGNS[design]}
    return quietly(sas.fit, formula, *frames(design, outcome), **keywords)


def assert_averages(res, expected, table, weight, covariates, shift=0.0, one_case=0.0):
    """The risks with the first covariate set to 0 and to 1, their difference and their ratio."""
    name = covariates[0]
    settings = [table[list(covariates)].assign(**{name: value}) for value in (0, 1)]
    means, covariance, shares = expected.averages(settings, weight)
    scale = intervals.on_log_scale if expected.family == "poisson" else intervals.plain
    risks = [
        intervals.proportion(mean, se, shift * share, one_case=one_case * share * (not shift))
        if expected.family == "binomial"
        else intervals.number(mean, se, scale=scale)
        for mean, se, share in zip(means, np.sqrt(covariance.diagonal()), shares, strict=True)
    ]
    assert_table(res.avg_predictions(table, {name: [0, 1]}), risks, SOLVED)
    ratio = means[1] / means[0]
    for comparison, estimate, gradient, scale in (
        ("difference", means[1] - means[0], np.array([-1, 1]), intervals.plain),
        ("ratio", ratio, ratio * np.array([-1, 1]) / means, intervals.on_log_scale),
    ):
        row = intervals.number(estimate, np.sqrt(gradient @ covariance @ gradient), scale=scale)
        if (comparison, expected.family) == ("difference", "binomial"):
            row = *row[:2], *np.clip(row[2:], -1, 1)
        assert_table(res.avg_comparisons(table, name, [0, 1], comparison), [row], SOLVED)


@every_design
@outcomes_and_cov_types
def test_the_coefficients_and_average_risks(outcome, design, cov_type):
    (table, rows), (reference, imputed) = study(design), lassos(outcome, design)
    res, expected = (
        fitted(outcome, design, cov_type),
        fits.ordinary_fit(reference, imputed, cov_type),
    )
    assert_coefficients(res, expected, SOLVED)
    overall = measures.mean(imputed)
    missed = overall.shift("calibrated"), np.sqrt(overall.parts[2])
    assert_averages(res, expected, table, rows.weight, COVARIATES, *missed)


@pytest.mark.parametrize("outcome", ["level", "visits"])
@pytest.mark.parametrize("design", ["random", "everything"])
def test_those_of_a_measurement_and_a_count(outcome, design):
    table, rows = study(design)
    res = fitted(outcome, design, "calibrated")
    expected = fits.ordinary_fit(*lassos(outcome, design), "calibrated")
    assert_coefficients(res, expected, SOLVED)
    assert_averages(res, expected, table, rows.weight, COVARIATES)


@pytest.mark.parametrize(("outcome", "penalty"), [("common", 0.1), ("visits", 0.3)])
def test_a_long_step_adds_the_square_of_what_it_leaves_out(outcome, penalty):
    expected = fits.ordinary_fit(*lassos(outcome, "random", COVARIATES, penalty), "calibrated")
    assert_coefficients(
        fitted(outcome, "random", "calibrated", COVARIATES, penalty), expected, SOLVED
    )


def test_a_rare_column_does_not_count_toward_the_effective_labels():
    covariates = *COVARIATES, "dialysis"
    assert 3 <= frames("random")[0]["dialysis"].sum() < 10
    expected = fits.ordinary_fit(*lassos("common", "random", covariates), "calibrated")
    assert_coefficients(fitted("common", "random", "calibrated", covariates), expected, SOLVED)


@every_design
@outcomes_and_cov_types
def test_its_accuracy(outcome, design, cov_type):
    reference, imputed = lassos(outcome, design)
    score = special.expit(reference.out_of_fold()[1])
    instability = 0.0 if cov_type == "paper" else fits.instability(reference, imputed.rows)
    own_type = "calibrated" if cov_type == "paper" else cov_type
    found = fitted(outcome, design, cov_type).evaluate()
    prevalence, *others, slope = measures.metrics(imputed, score, own_type, instability)
    if instability > 0.35:
        assert found.metrics.iloc[-1, 1:].isna().all()
        assert found.metrics.iloc[-1, 0] == pytest.approx(slope[0], abs=BINNED * slope[1])
    else:
        assert_table(found.metrics[-1:], [slope], BINNED)
    assert_table(found.metrics[:1], [prevalence], SOLVED)
    assert_table(found.metrics[1:-1], others, BINNED)
    expected = measures.at_threshold(imputed, score, 0.2, own_type)
    res = fitted(outcome, design, cov_type)
    by_model, bins = res.predict(study(design)[0]), res._record.estimate.scores.edges
    expected = measures.reaching_the_model(expected, imputed, score, 0.2, by_model.to_numpy(), bins)
    assert_table(
        found.at_thresholds(0.2), expected, BINNED if "cluster" in DESIGNS[design] else SOLVED
    )


@pytest.mark.parametrize("design", ["random", "chances"])
def test_a_subgroups_slope_has_the_instability_of_its_own_rows(design):
    (table, rows), (reference, imputed) = study(design), lassos("rare", design)
    women = (table["male"] == 0).to_numpy()
    score, instability = (
        special.expit(reference.out_of_fold()[1]),
        fits.instability(reference, rows, women),
    )
    slope = measures.calibration_slope(imputed, score, instability, women)
    found = fitted("rare", design, "calibrated").evaluate(by="male").metrics.loc[0]
    assert_table(found[-1:], [slope.as_number("calibrated")], BINNED)
