"""Plans for the overall risk, against the formulas of two-phase sampling."""

import numpy as np
import pandas as pd
import pytest

import sas_glm as sas

from ..reviews.cohorts import coded_cohort

GUESS = "I(0.06 + 0.74 * coded) ~ age"
LABELS, Z = 500, 1.959964


@pytest.fixture(scope="module")
def rows():
    return coded_cohort().assign(weight=lambda rows: 1 + 2 * rows["group"])


def split(rows):
    return rows[:LABELS], rows[LABELS:].drop(columns="y")


def variance(rows, chance, weight=1):
    """Of the mean of m + R(Y − m)/π, if the guess m is right."""
    guess, weight = 0.06 + 0.74 * rows["coded"], pd.Series(weight, rows.index)
    spread = (guess - np.average(guess, weights=weight)) ** 2
    return np.sum(weight**2 * (spread + guess * (1 - guess) / chance)) / weight.sum() ** 2


@pytest.mark.parametrize("weights", [None, "weight"])
def test_a_plan_from_a_guess_is_the_two_phase_variance(rows, weights):
    table = sas.plan_study(GUESS, rows, weights=weights).plan_labels(300, terms="prevalence")
    weight = rows[weights] if weights else 1
    expected = variance(rows, 300 / len(rows), weight), variance(rows, 1, weight) * len(rows) / 300
    np.testing.assert_allclose(table.loc[("prevalence", 300)], np.sqrt(expected))


@pytest.mark.parametrize("formula", ["guess ~ 1", "guess ~ age"])
def test_a_width_is_on_the_scale_of_risk(rows, formula):
    plan = sas.plan_study(formula, rows.assign(guess=0.2))
    table = plan.plan_labels(width=0.04, terms=["prevalence"])
    # A guess that is the same for all leaves the textbook number for ± 2 points.
    assert table.loc["prevalence", "n_labeled"] == np.ceil(Z**2 * 0.2 * 0.8 / 0.02**2)


def test_charts_are_chosen_as_neyman_would(rows):
    wave = sas.plan_study(GUESS, rows).select_labels(300, "prevalence")
    chance = pd.concat([wave.selected, wave.unlabeled])["label_prob"].sort_index()
    doubt = np.sqrt(np.where(rows["coded"], 0.8 * 0.2, 0.06 * 0.94))
    # A fifth of a wave is spread evenly.
    np.testing.assert_allclose(chance, 240 * doubt / doubt.sum() + 60 / len(rows), rtol=1e-6)
    expected = variance(rows, chance), variance(rows, 300 / len(rows))
    np.testing.assert_allclose(wave.expected.loc["prevalence"], np.sqrt(expected))


@pytest.mark.parametrize("keywords", [{}, {"weights": "weight"}])
def test_a_pilot_foresees_the_errors_of_mean(rows, keywords):
    fit = sas.fit("y ~ age | coded", *split(rows), **keywords)
    table = fit.plan_labels([LABELS, len(rows)], terms="prevalence").loc["prevalence"]
    weights = keywords.get("weights")
    now, alone, everyone = (
        sas.mean(formula, *frames, weights=weights).loc["All", "std_err"]
        for formula, frames in (
            ("y ~ 1 | age + coded", split(rows)),
            ("y ~ 1", [rows[:LABELS]]),
            ("y ~ 1", [rows]),
        )
    )
    assert table.loc[LABELS, "se"] == pytest.approx(now, rel=0.01)
    assert table.loc[LABELS, "se_supervised"] == pytest.approx(alone, rel=0.05)
    assert table.loc[len(rows), "se"] == pytest.approx(everyone, rel=0.05)


def test_labels_alone_plan_by_the_square_root(rows):
    fit = sas.fit_supervised("y ~ age", rows[:LABELS])
    table = fit.plan_labels(4 * LABELS, terms="prevalence")
    assert table["se"].item() == pytest.approx(rows["y"][:LABELS].sem() / 2, rel=0.02)


def test_a_further_wave_gives_the_error_that_it_expects(rows):
    fit = sas.fit("y ~ age | coded", *split(rows))
    wave = fit.select_labels(*split(rows), 500, "prevalence")
    drawn = pd.concat([wave.labeled, wave.selected]).assign(y=rows["y"])
    found = sas.mean("y ~ 1 | age + coded", drawn, wave.unlabeled, label_prob="label_prob")
    se, at_random = wave.expected.loc["prevalence"]
    assert se == pytest.approx(found.loc["All", "std_err"], rel=0.1)
    assert se < at_random


def test_a_covariate_named_prevalence_keeps_its_meaning(rows):
    renamed = rows.rename(columns={"age": "prevalence"})
    for planner, formula, frames in (
        (sas.plan_study, GUESS, lambda rows: [rows]),
        (sas.fit, "y ~ age | coded", split),
    ):
        expected = planner(formula, *frames(rows)).plan_labels(600, terms="age")
        found = planner(formula.replace("age", "prevalence"), *frames(renamed))
        np.testing.assert_allclose(found.plan_labels(600, terms="prevalence"), expected)


def test_it_is_not_mixed_with_coefficients(rows):
    with pytest.raises(sas.SASError, match="call of its own"):
        sas.plan_study(GUESS, rows).plan_labels(terms=["prevalence", "age"])


def test_it_is_refused_with_reviewed_covariates(rows):
    labeled, unlabeled = split(rows)
    fit = sas.fit("y ~ age | coded", labeled, unlabeled.drop(columns="age"), reviewed=["y", "age"])
    with pytest.raises(sas.SASError, match="only the outcome comes from the review"):
        fit.plan_labels(terms="prevalence")


def test_a_width_in_points_is_refused(rows):
    for planner in (sas.plan_study(GUESS, rows), sas.fit("y ~ age | coded", *split(rows))):
        with pytest.raises(sas.SASError, match=r"For 4 points, pass width=0\.04"):
            planner.plan_labels(width=4, terms="prevalence")


def test_a_penalised_fit_is_sent_to_a_smaller_model(rows):
    fit = sas.fit("y ~ age | coded", *split(rows), lambda_direction=0.01)
    with pytest.raises(sas.SASError, match=r"needs the exact direction.*y ~ 1 \|"):
        fit.plan_labels(terms="prevalence")
