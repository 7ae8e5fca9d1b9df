"""Reviews in which a few charts stand for most of the patients."""

import re

import numpy as np
import pytest
from scipy import linalg, special, stats

import sas_glm as sas
from sas_glm._inference.variance import gap_to_floor

from ..helpers import quietly
from .cohorts import FORMULA, coded_cohort, stratified

CHANCE = {"label_prob": "chance"}


@pytest.fixture(scope="module")
def review():
    """The code finds every case, so no uncoded chart can be one."""
    return stratified(coded_cohort(10_000, (1, 1), level=-3), 300, 100)


def one_case(review, res):
    """The covariance that one wrong label adds, from the sandwich on the user's scale."""
    x, chance = (np.concatenate([rows[c] for rows in review]) for c in (["age", "group"], "chance"))
    x = np.column_stack([np.ones(len(x)), x])
    risk = special.expit(x @ res.params_penalized.to_numpy())
    bread = np.linalg.inv((x.T * risk * (1 - risk)) @ x)
    return bread @ ((x.T * (1 - chance) / chance**2) @ x / len(x)) @ bread


def test_the_ppv_has_the_error_of_the_coded_charts_alone(review):
    ppv = (
        sas.evaluate("y ~ coded | age + group", *review, **CHANCE).at_thresholds(1).loc[1.0, "ppv"]
    )
    binomial = review[0].query("coded == 1")["y"].sem()
    assert 0.85 * binomial < ppv["std_err"] < 1.15 * binomial


def test_so_has_a_heavily_reviewed_subgroup(review):
    res = quietly(sas.fit, FORMULA, *review, **CHANCE, evaluate_by="coded")
    found = res.evaluate(by="coded").metrics.loc[(1, "prevalence"), "std_err"]
    assert found == pytest.approx(review[0].query("coded == 1")["y"].sem(), rel=0.15)


@pytest.mark.parametrize("direction", ["auto", 0.01])
def test_the_warning_says_how_far_one_case_would_move_a_slope(review, direction):
    with pytest.warns(sas.SASWarning, match='One more such case.*cov_type="cautious"') as caught:
        res = sas.fit(FORMULA, *review, **CHANCE, lambda_direction=direction)
    name, move = re.search(
        r"coefficient of (\w+) by about ([\d.]+)", str(caught[0].message)
    ).groups()
    expected = np.sqrt(one_case(review, res).diagonal())[list(res.params.index).index(name)]
    assert float(move) == pytest.approx(expected, rel=0.2)


def test_a_fit_to_the_labels_alone_warns_too(review):
    with pytest.warns(sas.SASWarning, match="One more such case"):
        sas.fit_supervised("y ~ group", review[0], **CHANCE)


def test_cautious_raises_every_variance_to_that_of_one_case(review):
    usual = quietly(sas.fit, FORMULA, *review, **CHANCE)
    cautious = sas.fit(FORMULA, *review, **CHANCE, cov_type="cautious")
    np.testing.assert_allclose(cautious.params, usual.params)
    ratios = linalg.eigvalsh(cautious.cov_params(), one_case(review, usual))
    assert ratios.min() == pytest.approx(1, rel=0.05)
    assert linalg.eigvalsh(cautious.cov_params(), usual.cov_params()).min() > 0.99


def test_cautious_changes_nothing_once_many_missed_cases_are_seen():
    review = stratified(coded_cohort())
    usual, cautious = (
        sas.fit(FORMULA, *review, **CHANCE, cov_type=t) for t in ("calibrated", "cautious")
    )
    np.testing.assert_allclose(cautious.cov_params(), usual.cov_params())


def test_the_floor_binds_only_where_it_is_higher():
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4)))[0] * [1, 2, 3, 4]
    meat, floor, lacking = (turn * d @ turn.T for d in ([1, 5, 2, 0], [3, 1, 0, 0], [2, 0, 0, 0]))
    np.testing.assert_allclose(gap_to_floor(meat, floor), lacking, atol=1e-9)


@pytest.mark.parametrize("missed", [0, 1, 3])
def test_the_prevalence_reaches_as_high_as_a_poisson_count_of_missed_cases(review, missed):
    drawn, rest = review[0].copy(), review[1]
    drawn.loc[drawn.index[drawn["coded"] == 0][:missed], "y"] = 1
    res = quietly(sas.fit, "y ~ 1 | coded", drawn, rest, **CHANCE)
    leap = 1 / drawn["chance"].min() / 10_000
    exact = leap * (stats.gamma.ppf(0.975, missed + 1) - missed)
    for found in (res.evaluate().metrics.loc["prevalence"], res.avg_predictions(rest).iloc[0]):
        assert 0.9 * exact < found["ci_upper"] - found["estimate"] < 1.4 * exact


def test_the_guided_imputer_takes_a_code_that_is_never_wrong_in_some_fold():
    rows = coded_cohort(level=-3).assign(coded=lambda rows: rows["y"])
    rows.loc[rows.index[::300], "coded"] = 1 - rows["y"]
    res = sas.fit(FORMULA, rows[:500], rows[500:], imputer="guided", unpenalized=["age"])
    assert abs(res.params["age"] - 0.6) < 3 * res.bse["age"]
