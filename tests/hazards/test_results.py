"""What a Cox fit reports, plans and saves, and what it refuses or warns of."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest

import sas_glm as sas

from ..helpers import notes, quietly, summary_value
from .cohorts import MODEL, NAMES, REVIEWED, SURROGATES, by_definition, cohort, fit, frames, phreg

ROWS = cohort()
FORMULA = f"{MODEL} | {SURROGATES['outcome']}"


@pytest.fixture(scope="module", params=REVIEWED)
def fitted(request):
    return request.param, fit(ROWS, request.param)


def test_it_speaks_of_hazard_ratios_and_has_no_intercept(fitted):
    _, res = fitted
    for names in (res.params.index, res.cov_params().index, res.params_penalized.index):
        assert list(names) == NAMES
    assert list(res.wald_test_terms().table.index) == res.model.exog_names == NAMES
    ratios = res.tidy(exponentiate=True)[["estimate", "ci_lower", "ci_upper"]]
    np.testing.assert_allclose(ratios, np.exp(np.c_[res.params, res.conf_int()]))
    header, *shown = res.summary().tables[2].data
    assert header[1] == "hazard ratio"
    np.testing.assert_allclose(np.array(shown)[:, 1:].astype(float), ratios, atol=5.1e-5)
    assert summary_value(res, "Labeled events:") == str(ROWS["event"][ROWS["read"]].sum())
    assert "Intercept" not in notes(res)
    assert "not shown" not in notes(res)
    assert "Hazard ratio" in sas.regression_table(res, exponentiate=True).columns[0]
    assert "Hazard ratio" in sas.forest_plot(res, exponentiate=True).get_xlabel()
    assert "log hazard" in res.plot_coefficients().get_xlabel()


def test_a_prediction_is_against_the_patient_at_the_means():
    res = fit(ROWS, weights="weight", n_repeats=2)
    x = ROWS[NAMES][:5] - np.average(ROWS[NAMES], axis=0, weights=ROWS["weight"])
    np.testing.assert_allclose(res.predict(ROWS[:5]), np.exp(x @ res.params))
    expected = np.exp(res.t_test(x.to_numpy()).conf_int())
    np.testing.assert_allclose(res.get_prediction(ROWS[:5]).conf_int(), expected)


def test_the_surrogates_gain_on_the_labels_alone(fitted):
    kind, res = fitted
    alone = sas.fit_supervised(MODEL, frames(ROWS, kind)[0], family="cox", label_prob="chance")
    ratio = sas.compare(res, alone)["SAS", "se_ratio"]
    np.testing.assert_allclose(ratio, res.bse / alone.bse)
    assert (ratio < 1).all()


def test_a_saved_model_predicts_and_plans_alike(fitted):
    kind, res = fitted
    res.save(file := io.BytesIO())
    for again in (sas.load(io.BytesIO(file.getvalue())), pickle.loads(pickle.dumps(res))):
        assert str(again.summary()) == str(res.summary())
        pd.testing.assert_series_equal(again.predict(ROWS), res.predict(ROWS))
        waves = (model.select_labels(*frames(ROWS, kind), 100) for model in (again, res))
        pd.testing.assert_frame_equal(*(wave.selected for wave in waves))


@pytest.mark.parametrize("kind", REVIEWED)
def test_a_wave_gives_the_errors_that_were_planned(kind):
    rows = cohort(12_000, 1500)
    pilot = fit(rows, kind)
    wave = pilot.select_labels(*frames(rows, kind), 1500, terms="drug")
    chance = pd.concat([wave.labeled, wave.selected, wave.unlabeled])["label_prob"]
    after = fit(rows.assign(chance=chance, read=~rows.index.isin(wave.unlabeled.index)), kind)
    planned = wave.expected.loc["drug"]
    assert after.bse["drug"] == pytest.approx(planned["se"], rel=0.08)
    assert planned["se"] < 0.97 * planned["se_random"]


def test_a_plan_for_every_chart_gives_the_errors_of_the_full_fit():
    rows = cohort(2000, 800)
    scores, information = by_definition(rows, phreg(rows).params, np.ones(len(rows)))
    robust = np.linalg.norm(scores @ np.linalg.inv(information), axis=0)
    np.testing.assert_allclose(fit(rows).plan_labels(2000)["se"], robust, rtol=0.1)


def cox(formula=FORMULA, rows=ROWS, function=sas.fit, **keywords):
    return quietly(function, formula, *frames(rows), **({"family": "cox"} | keywords))


REFUSED = {
    "takes no horizon": lambda: cox(horizon=5),
    "takes no censoring_strata": lambda: cox(censoring_strata="coded"),
    r"takes no strata\(\)": lambda: cox(FORMULA.replace("age", "strata(age)")),
    "no delayed entry": lambda: cox(FORMULA.replace("(time", "(chance, time")),
    r"needs an outcome written Surv": lambda: cox("event ~ drug | coded"),
    "needs at least one covariate": lambda: cox("Surv(time, event) ~ 1 | coded"),
    "needs 10 patients.* 1,500 for 749": lambda: cox("Surv(time, event) ~ C(patient) | coded"),
    'horizon=5.*family="cox"': lambda: cox(family="binomial"),
    "Write 'cox'": lambda: cox(family="coxph"),
    "has no intercept": lambda: fit(ROWS).tidy(terms="Intercept"),
    "constraints cannot be read": lambda: fit(ROWS).t_test("Intercept = 0"),
    "has 0 events": lambda: cox(rows=ROWS.assign(event=0)),
    "has 2 events": lambda: cox(rows=ROWS.assign(event=ROWS["read"].cumsum().isin([1, 2]))),
    "unlabeled_df has a negative": lambda: fit(
        ROWS.assign(time=ROWS["time"].where(ROWS["read"], -1)), "covariate"
    ),
}


@pytest.mark.parametrize("message", REFUSED)
def test_it_is_refused(message):
    with pytest.raises(sas.SASError, match=message):
        REFUSED[message]()


def test_few_events_get_a_warning():
    rows = ROWS.assign(event=ROWS["event"] * (ROWS["time"] < 0.3))
    assert "labeled rows are events" in notes(quietly(fit, rows))


@pytest.mark.parametrize("kind", REVIEWED)
def test_no_row_need_be_censored(kind):
    rows = ROWS.assign(event=1)
    ours = quietly(fit, rows, kind, lambda_imputation="cv")
    np.testing.assert_array_less(abs(ours.params - phreg(rows).params), 3 * ours.bse)
    assert "converge" not in notes(ours)


@pytest.mark.parametrize("level", ["a", "c"], ids=["the reference", "another"])
@pytest.mark.parametrize("kind", ["labels alone", *REVIEWED])
def test_a_level_with_no_events_is_named(kind, level):
    rows = ROWS.assign(site=np.resize(["a", "b", "c"], len(ROWS)))
    rows["event"] *= rows["site"] != level
    if kind == "labels alone":
        res = quietly(sas.fit_supervised, f"{MODEL} + site", rows, family="cox")
    else:
        res = quietly(fit, rows, kind, f"{MODEL} + site")
    assert "no events" in notes(res)
    assert res.params[NAMES].notna().all()
    if kind in ("labels alone", "covariate"):  # Every row's outcome shows that there is no ratio.
        assert list(res.params.isna()[2:]) == [level == "a", True]
        assert "Not estimable" in notes(res)
        assert "Intercept" not in notes(res)


def test_a_level_that_is_never_at_risk_is_not_estimable():
    rows = ROWS.assign(left=1 * (ROWS.index < 30))
    rows.loc[rows["left"] == 1, ["time", "event"]] = 0
    res = quietly(sas.fit_supervised, f"{MODEL} + left", rows, family="cox")
    np.testing.assert_allclose(res.params, [*phreg(rows[30:]).params, np.nan], rtol=1e-5)


def test_follow_up_may_depend_on_a_covariate_without_a_warning():
    limit = np.where(ROWS["drug"], 2, np.inf)
    rows = ROWS.assign(
        time=ROWS["time"].clip(upper=limit), event=ROWS["event"] * (ROWS["time"] < limit)
    )
    assert "Censoring depends" not in notes(fit(rows))
