"""Fits with reviewed covariates, against independent calculations."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import special

import sas_glm as sas
from sas_glm._inference.variance import Blend

from ..helpers import assert_same
from ..reviews.cohorts import followed
from .cohorts import exposed_cohort, review

FAMILIES = {
    "binomial": sm.families.Binomial(),
    "gaussian": sm.families.Gaussian(),
    "poisson": sm.families.Poisson(),
}
MODELS = [
    ("smoker * age", ["smoker"]),
    ("age + stage", ["stage"]),
    ("age + bmi", ["bmi"]),
    ("age + np.log(bmi) + smoker", ["bmi", "smoker"]),
]


def full_fit(covariates, rows, family="binomial"):
    return smf.glm(f"y ~ {covariates}", rows, family=FAMILIES[family]).fit(cov_type="HC0")


def assert_agree(res, glm):
    se = glm.bse[res.params.index]
    np.testing.assert_array_less(abs(res.params - glm.params[se.index]) / se, 0.05)
    np.testing.assert_allclose(res.bse, se, rtol=0.05)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(("covariates", "reviewed"), MODELS)
def test_a_perfect_stand_in_gives_the_fit_to_the_full_table(covariates, reviewed, family):
    rows = exposed_cohort(family=family)
    rows = rows.assign(**{f"{name}_copy": rows[name] for name in reviewed})
    formula = f"y ~ {covariates} | {' + '.join(f'{name}_copy' for name in reviewed)}"
    res = sas.fit(formula, *review(rows, reviewed), reviewed=reviewed, family=family)
    assert_agree(res, full_fit(covariates, rows, family))


@pytest.mark.filterwarnings("ignore:There are no unlabeled rows")
@pytest.mark.parametrize("reviewed", [["smoker"], ["y", "smoker", "bmi"]])
def test_so_does_labeling_every_row(reviewed):
    rows = exposed_cohort()
    res = sas.fit("y ~ smoker + bmi + age | coded + billed", rows, reviewed=reviewed)
    assert_agree(res, full_fit("smoker + bmi + age", rows))


@pytest.fixture(scope="module")
def written_out():
    """With no penalty the imputer is a logistic regression, so every part can be written out.

    It gives the table, β̂, and a function from any coefficients to the rows' influences there.
    """
    rows = exposed_cohort()
    chance = np.where(rows["y"] == 1, 0.3, 0.12)
    read = np.random.default_rng(1).random(len(rows)) < chance
    q, y = np.empty(len(rows)), rows["y"].to_numpy()
    known = sm.add_constant(rows[["age", "coded", "y"]]).to_numpy()
    for k in range(4):
        train = read & (rows["fold"] != k)
        imputer = sm.GLM(
            rows["smoker"][train], known[train], FAMILIES["binomial"], var_weights=1 / chance[train]
        )
        q[rows["fold"] == k] = imputer.fit().predict(known[rows["fold"] == k])
    ways = [np.column_stack([np.ones(len(q)), a + 0 * q, rows["age"]]) for a in (0, 1)]
    true = np.column_stack([np.ones(len(q)), rows[["smoker", "age"]]])
    as_fitted = np.where(read, rows["smoker"], q)
    stacked = sm.GLM(
        np.r_[y, y],
        np.vstack(ways),
        FAMILIES["binomial"],
        var_weights=np.r_[1 - as_fitted, as_fitted],
    )
    beta = stacked.fit().params

    def corrected(function):
        expected = (1 - q) * function(ways[0]) + q * function(ways[1])
        return expected + read / chance * (function(true) - expected)

    def influence(at):
        terms = corrected(lambda x: x.T * (y - special.expit(x @ at)))
        slopes = corrected(
            lambda x: x.T * x.T[:, None] * special.expit(x @ at) * special.expit(-x @ at)
        )
        return np.linalg.solve(slopes.sum(axis=-1), terms)

    return rows.assign(chance=chance, smoker=rows["smoker"].where(read)), beta, influence


def fit_written_out(table, **options):
    options |= {"lambda_imputation": 0, "folds": "fold", "label_prob": "chance"}
    return sas.fit("y ~ smoker + age | coded", table, reviewed="smoker", **options)


def test_the_step_and_the_sandwich_are_those_of_the_method(written_out):
    table, beta, influence = written_out
    res = fit_written_out(table, lambda_risk=0, cov_type="paper")
    np.testing.assert_allclose(res.params_penalized, beta, atol=1e-4)
    np.testing.assert_allclose(res.params, beta + influence(beta).sum(axis=1), atol=1e-4)
    np.testing.assert_allclose(res.cov_params(), influence(beta) @ influence(beta).T, rtol=1e-3)


def test_the_calibrated_sandwich_is_taken_near_the_end_of_the_step(written_out, monkeypatch):
    """The other corrections are switched off. A heavy penalty makes the step long."""
    monkeypatch.setattr(Blend, "of", lambda *_: Blend(share=0.25))
    monkeypatch.setattr(Blend, "weights", (1.0, 0.0))
    monkeypatch.setattr("sas_glm._estimator.step.remainder", lambda *_: np.zeros(3))
    table, _, influence = written_out
    res = fit_written_out(table, lambda_risk=0.06)
    start = res.params_penalized.to_numpy()
    step = influence(start).sum(axis=1)
    assert step[1] > 0.3
    np.testing.assert_allclose(res.params, start + step, atol=1e-4)
    there = influence(start + 0.75 * step)
    np.testing.assert_allclose(res.cov_params(), there @ there.T, rtol=1e-3)


@pytest.mark.parametrize(
    ("covariates", "reviewed"),
    [*MODELS, ("age + smoker + stage", ["y", "smoker", "stage"]), ("age + I(bmi > 30)", ["bmi"])],
)
def test_noisy_stand_ins_give_the_right_answer_and_beat_the_labels(covariates, reviewed):
    rows = exposed_cohort(20_000)
    formula = f"y ~ {covariates} | coded + reported + staged + billed"
    res = sas.fit(formula, *review(rows, reviewed, 2000), reviewed=reviewed)
    glm, alone = (full_fit(covariates, part) for part in (rows, rows[:2000]))
    np.testing.assert_array_less(
        abs(res.params.to_numpy() - glm.params[res.params.index.str.replace("30)", "30)[T.True]")])
        / res.bse.to_numpy(),
        3,
    )
    assert res.bse["age"] < 0.85 * alone.bse["age"]


def test_a_spline_of_a_reviewed_number_stays_within_its_knots():
    rows = exposed_cohort(family="gaussian")
    formula, frames = "y ~ bs(bmi, df=4) + age | reported", review(rows, "bmi")
    res = sas.fit(formula, *frames, reviewed="bmi", family="gaussian")
    change = res.avg_comparisons(frames[1], "bmi", [24, 30]).iloc[0]
    assert abs(change["estimate"] - 0.05 * 6) < 3 * change["std_err"] < 0.45


def test_naming_only_the_outcome_is_the_ordinary_fit():
    frames, formula = review(exposed_cohort(), "y"), "y ~ smoker + age | billed"
    assert_same(sas.fit(formula, *frames, reviewed="y"), sas.fit(formula, *frames))


def test_the_way_of_storing_a_level_changes_nothing():
    rows, formula = exposed_cohort(), "y ~ smoker + age | coded"
    expected = sas.fit(formula, *review(rows, "smoker"), reviewed="smoker")
    yes = rows["smoker"] == 1
    for stored in (
        yes,
        yes.astype("Int64"),
        yes.map({True: "yes", False: "no"}),
        yes.astype("category"),
    ):
        table = rows.assign(smoker=stored.where(rows.index < 500))
        assert_same(sas.fit(formula, table, reviewed="smoker"), expected, names=False)


@pytest.mark.parametrize("strata", [None, "site"])
def test_follow_up_that_every_row_has_gives_the_whole_cohorts_pseudo_values(strata):
    rows = followed().assign(old=lambda rows: 1 * (rows["age"] > 0), copy=lambda rows: rows["old"])
    formula = "Surv(years, status == 1, competing=status == 2) ~ old + site"
    options = {"horizon": 5, "censoring_strata": strata}
    res = sas.fit(f"{formula} | copy", *review(rows, "old"), reviewed="old", **options)
    whole = sas.fit_supervised(formula, rows, lambda_risk=0, **options)
    np.testing.assert_array_less(abs(res.params - whole.params_penalized) / whole.bse, 0.05)
    np.testing.assert_allclose(res.bse, whole.bse, rtol=0.05)


def test_charts_lost_by_their_known_outcome_do_not_bias_the_fit():
    rows = exposed_cohort(20_000).assign(chance=0.25)
    sheet, rest = review(rows, "smoker", 5000)
    lost = np.random.default_rng(1).random(5000) < np.where(sheet["y"], 0.6, 0.05)
    sheet = sheet.assign(smoker=sheet["smoker"].mask(lost))
    res = sas.fit("y ~ smoker + age | coded", sheet, rest, reviewed="smoker", label_prob="chance")
    table = pd.concat([sheet, rest])
    table["chance"] = table["smoker"].notna().groupby(table["y"]).transform("mean")
    by_hand = sas.fit("y ~ smoker + age | coded", table, reviewed="smoker", label_prob="chance")
    np.testing.assert_allclose(res.bse, by_hand.bse, rtol=0.05)
    assert res.evaluate().metrics.iloc[0, 0] == pytest.approx(rows["y"].mean(), abs=0.02)
