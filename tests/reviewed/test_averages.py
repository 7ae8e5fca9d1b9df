"""Standardised risks over a cohort whose unlabeled rows lack a reviewed confounder."""

import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import sas_glm as sas

from .cohorts import exposed_cohort
from .test_completions import completed

MODEL = "y ~ age + bmi + smoker"


@pytest.fixture(scope="module")
def rows():
    """Cases are four times as likely to be read."""
    rows = exposed_cohort(4000).assign(old=lambda r: r["age"] > 0.5)
    rows["chance"] = np.where(rows["y"], 0.24, 0.06)
    return rows.assign(read=np.random.default_rng(1).random(len(rows)) < rows["chance"])


@pytest.fixture(scope="module")
def cohort(rows):
    return rows.assign(smoker=rows["smoker"].where(rows["read"]))


@pytest.fixture(scope="module")
def res(cohort):
    keywords = {"reviewed": "smoker", "label_prob": "chance"}
    sas.fit(f"{MODEL} | coded", cohort, **keywords).save(file := io.BytesIO())
    return sas.load(io.BytesIO(file.getvalue()))


def by_hand(res, rows, members, at, imputes=True):
    """The average, and each chart's part in its error and in that of the coefficients."""
    ways = [rows.assign(smoker=value) for value in (0.0, 1.0)]
    q = completed(res, rows).query("smoker == 1")["q"].to_numpy()
    odds = rows["read"].to_numpy() * (1 / rows["chance"].to_numpy() - 1)
    odds *= (~rows["read"]).sum() / odds.sum()

    def corrected(function):
        """Each row's term in the total, and its gap from its completions."""
        phi = imputes * ((1 - q) * function(ways[0]).T + q * function(ways[1]).T)
        gap = function(rows).T - phi
        return (phi + (rows["read"].to_numpy() + odds) * gap).T, gap.T

    def x(rows):
        return np.c_[np.ones(len(rows)), rows[["age", "bmi", "smoker"]]]

    def risk(rows):
        return res.predict(rows.assign(**at)).to_numpy()

    def gradient(rows):
        return x(rows.assign(**at)) * (members(rows) * risk(rows) * (1 - risk(rows)))[:, None]

    size = corrected(members)[0].sum()
    mean = corrected(lambda r: members(r) * risk(r))[0].sum() / size
    slopes = corrected(gradient)[0].sum(axis=0) / size
    own = corrected(lambda r: members(r) * (risk(r) - mean))[1] / size
    estimate = mean + slopes @ (res.params - res.params_penalized)
    return estimate, slopes, np.sqrt(odds * (1 + odds)) * own


def everyone(rows):
    return np.ones(len(rows))


@pytest.mark.parametrize("imputes", [True, False], ids=["imputed", "no stand-in"])
@pytest.mark.parametrize("by", [None, "old", "smoker"])
def test_it_is_the_corrected_mean_of_the_completions(res, rows, cohort, by, imputes):
    given = cohort if imputes else cohort.drop(columns="coded")
    found = res.avg_predictions(given, {"bmi": 30}, by=by).iloc[-1]
    members = everyone if by is None else lambda rows: 1.0 * rows[by].to_numpy()
    estimate, slopes, errors = by_hand(res, rows, members, {"bmi": 30}, imputes)
    assert found["estimate"] == pytest.approx(estimate, rel=1e-6)
    truth = smf.logit(MODEL, rows).fit(disp=0).predict(rows.assign(bmi=30))
    assert abs(estimate - np.average(truth, weights=members(rows))) < 2.5 * found["std_err"]
    if not imputes:  # The charts' scores are then unknown, so the two variances are added.
        variance = slopes @ res.cov_params() @ slopes + errors @ errors
        assert found["std_err"] == pytest.approx(np.sqrt(variance), rel=0.05)


@pytest.mark.parametrize("by", [None, "smoker"])
def test_the_charts_errors_cancel_in_the_mean_outcome(res, rows, cohort, by):
    """Everyone has the outcome, so the overall mean is as if every chart had been read."""
    found = res.avg_predictions(cohort, by=by).iloc[-1]
    if by is None:
        risk = smf.logit(MODEL, rows).fit(disp=0).predict()
        assert found["estimate"] == pytest.approx(rows["y"].mean(), abs=0.2 * found["std_err"])
        expected = np.sqrt(np.mean(risk * (1 - risk)) / len(rows))
        assert found["std_err"] == pytest.approx(expected, rel=0.1)
    else:
        alone = rows[rows["read"] & (rows["smoker"] == 1)]
        assert found["std_err"] < np.sqrt(0.25 / len(alone))


def test_rows_that_all_have_the_confounder_are_averaged_as_they_are(res, rows):
    charts = rows[rows["read"]]
    plain = res.avg_predictions(charts[["age", "bmi", "smoker"]])
    pd.testing.assert_frame_equal(res.avg_predictions(charts), plain)


def test_a_cohort_without_the_chances_is_warned_of(res, cohort):
    with pytest.warns(sas.SASWarning, match="had known chances, but new_df has no column 'chance'"):
        res.avg_predictions(cohort.drop(columns="chance"))


def test_a_row_that_cannot_be_imputed_is_counted(res, cohort):
    blank = cohort.index[~cohort["read"]][:7]
    with pytest.warns(sas.SASWarning, match="7 of 4,000 rows of new_df are left out"):
        res.avg_predictions(cohort.assign(coded=cohort["coded"].drop(blank)))
