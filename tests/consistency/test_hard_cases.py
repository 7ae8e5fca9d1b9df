"""Options that meet data of an unusual shape: ties, rare levels, rare events, long tails."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special
from sklearn.metrics import roc_auc_score
from sklearn.neighbors import KNeighborsClassifier, KNeighborsRegressor

import sas_glm as sas

from ..helpers import FIXED, NUMERIC, cohort, quietly, summary_value


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def warnings_of(function, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = function(*arguments, **options)
    return result, " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize(("size", "dtype"), [(600_000, "float64"), (2000, "float32")])
def test_a_score_equal_to_the_threshold_is_flagged(rng, size, dtype):
    rows = pd.DataFrame({"risk": rng.choice([0.05, 0.3, 0.35, 0.7], size).astype(dtype)})
    rows["y"] = rng.binomial(1, rows["risk"])
    found = sas.evaluate("y ~ risk", rows)
    for cut in (0.05, 0.3, 0.35, 0.7):
        expected = rows["y"][rows["risk"] >= cut].sum() / rows["y"].sum()
        assert found.at_thresholds(cut)["estimate"].iloc[0] == pytest.approx(expected)


@pytest.mark.parametrize("jitter", [0, 0.1], ids=["a flag", "a continuous score"])
def test_copies_keep_the_errors_at_a_threshold_that_few_reach(rng, jitter):
    flag = np.arange(6000) < 24
    rows = pd.DataFrame({"score": flag + jitter * rng.random(6000), "id": np.arange(6000)})
    rows["y"] = rng.binomial(1, np.where(flag, 0.6, 0.02))
    copies = sas.evaluate("y ~ score", rows.loc[rows.index.repeat(10)], cluster="id")
    expected = sas.evaluate("y ~ score", rows).at_thresholds(0.5)
    pd.testing.assert_frame_equal(copies.at_thresholds(0.5), expected, rtol=1e-6)


def test_follow_up_time_is_not_the_models_accuracy(rng):
    rows = pd.DataFrame({"noise": rng.normal(size=2000), "years": rng.lognormal(1, 1, 2000)})
    rows["y"] = rng.poisson(0.5 * rows["years"])
    rows["s"], formula = rng.normal(size=2000), "y ~ noise + offset(np.log(years)) | s"
    frames = rows[:1000], rows[1000:]
    res = sas.fit(formula, *frames, family="poisson")
    held_out = sas.cross_validate(formula, *frames, family="poisson", n_splits=3, n_repeats=1)
    shown = [summary_value(res, f"{name} R-squared:") for name in ("Risk model", "Imputation")]
    assert (
        np.abs([*map(float, shown), *held_out.summary_frame().loc["r2", "estimate"]]).max() < 0.02
    )


def test_a_rates_population_interval_scales_with_the_exposure(rng):
    labeled, unlabeled = (f.assign(years=rng.uniform(3, 12, len(f))) for f in cohort("poisson"))
    formula = "y ~ a + b + offset(np.log(years)) | s"
    res = quietly(sas.fit, formula, labeled, unlabeled, family="poisson")
    one, many = (
        res.get_prediction(labeled.assign(years=years)).summary_frame(interval="population")
        for years in (1, 1000)
    )
    np.testing.assert_allclose(many.iloc[:, :4], 1000 * one.iloc[:, :4])


def test_compare_allows_for_the_chances_of_review(rng):
    rows = pd.DataFrame(rng.normal(size=(12_000, 3)), columns=["a", "b", "c"])
    rows["y"] = rng.binomial(1, special.expit(rows["a"] - 1))
    rows["s"] = rng.normal(2 * rows["y"])
    rows["chance"] = np.where(rows["s"] > 2, 0.5, 0.05)
    chosen, formula = rng.random(len(rows)) < rows["chance"], "y ~ a + b + c | s"
    both = sas.fit(formula, rows[chosen], rows[~chosen], label_prob="chance")
    exact, penalised = (
        sas.fit_supervised(formula, rows[chosen], label_prob="chance", lambda_direction=value)
        for value in (0, 0.1)
    )
    found = quietly(sas.compare, both, penalised)["SAS", "se_supervised"]
    # The exact baseline's own figure is calibrated, and noisy.
    assert (found / exact.bse).mean() == pytest.approx(1, abs=0.1)


def test_a_level_of_one_row_leaves_the_other_errors_alone():
    labeled, unlabeled = cohort(n=400)
    # The row that the surrogate gets most wrong.
    row = labeled["s"].where(labeled["y"] == 1).idxmin()
    rare = labeled.assign(site=labeled["site"].mask(labeled.index == row, "yonder"))
    kept, dropped = (
        quietly(sas.fit, "y ~ a + b + site | s", rows, unlabeled, folds="fold", **FIXED).bse
        for rows in (rare, labeled.drop(row))
    )
    np.testing.assert_allclose(kept[["a", "b"]], dropped[["a", "b"]], rtol=0.05)


def test_unequal_folds_add_no_error(rng):
    """Without penalties a linear model's one step is exact, so only the averaging can err."""
    gaps = []
    for seed in range(20):
        frames = cohort("gaussian", n=600, total=3000, seed=seed)
        frames = [f.assign(fold=rng.choice(3, len(f), p=[0.8, 0.1, 0.1])) for f in frames]
        options = {"lambda_imputation": 0, "lambda_risk": 0, "family": "gaussian"}
        uneven, even = (sas.fit("y ~ b | s", *frames, folds=f, **options) for f in ("fold", None))
        gaps.append((uneven.params["b"] - even.params["b"]) / even.bse["b"])
    assert np.sqrt(np.mean(np.square(gaps))) < 0.4


@pytest.mark.parametrize("prevalence", [1e-3, 5e-5])
def test_a_case_control_sample_of_a_very_rare_outcome(rng, prevalence):
    y = np.repeat([1, 0], [500, 1500])
    rows = pd.DataFrame({"y": y, "x": rng.normal(y), "b": rng.binomial(1, 0.1 + 0.2 * y)})
    rows["chance"] = np.where(y, 1, 3 * prevalence)
    x = sm.add_constant(rows[["x", "b"]])
    glm = sm.GLM(y, x, sm.families.Binomial(), var_weights=1 / rows["chance"]).fit()
    res = sas.fit_supervised("y ~ x + b", rows, label_prob="chance")
    np.testing.assert_array_less(abs(res.params.to_numpy() - glm.params) / res.bse.to_numpy(), 1)
    assert res.bse["b"] < 0.3
    for outcome in ("y", "I(1 - y)"):
        found = sas.fit_supervised(f"{outcome} ~ x", rows, label_prob="chance").evaluate().metrics
        assert found.loc["auc", "estimate"] == pytest.approx(roc_auc_score(y, rows["x"]), abs=0.005)


def test_counts_that_a_few_rows_dominate_draw_a_warning(rng):
    rows = pd.DataFrame(rng.normal(size=(6000, 205))).add_prefix("x")
    rows["years"] = rng.lognormal(0, 2, 6000)
    rows["y"] = rng.poisson(rows["years"] * np.exp(2 * rows["x0"] - 1))
    rows["s"] = rng.normal(2 * np.log1p(rows["y"]))
    formula, frames = "y ~ . + offset(np.log(years)) | s", (rows[:600], rows[600:])
    res, said = warnings_of(sas.fit, formula, *frames, family="poisson")
    assert "A few rows probably dominate" in said
    assert res.bse["x0"] < 100


def test_a_flag_that_only_cases_have_is_no_failure_of_the_guided_imputer(rng):
    frames = cohort(n=400)
    labeled = frames[0].assign(s=frames[0]["y"] * rng.binomial(1, 0.7, 400))
    unlabeled = frames[1].assign(s=rng.binomial(1, labeled["s"].mean(), 800))
    res, said = warnings_of(sas.fit, "y ~ a + b | s", labeled, unlabeled, imputer="guided")
    assert not said
    assert res.impute(labeled[labeled["s"] == 1]).min() > 0.99


@pytest.mark.parametrize("seed", range(4))
def test_a_raw_cost_is_named_with_its_log(seed):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame({"x": rng.normal(size=2000)})
    rows["y"] = rng.poisson(np.exp(1 + 0.4 * rows["x"]) * rng.gamma(1, 1, 2000))
    rows["cost"] = rows["y"] * rng.lognormal(3, 0.5, 2000)
    rows["logged"] = np.log1p(rows["cost"])
    said = {
        term: warnings_of(sas.fit, f"y ~ x | {term}", rows[:400], rows[400:], family="poisson")[1]
        for term in ("cost", "np.log1p(cost)", "logged")
    }
    assert "Write np.log1p(cost)" in said.pop("cost")
    assert not any(said.values())


@pytest.mark.parametrize("family", ["binomial", "gaussian", "poisson"])
def test_surrogates_that_do_harm_draw_a_warning(family):
    frames, formula = cohort(family, n=300, total=6000), "y ~ a + b | t"
    res, said = warnings_of(
        sas.fit, formula, *frames, family=family, imputer=KNeighborsRegressor(1)
    )
    assert "clearly larger than the labels alone" in said
    assert (res.bse / sas.fit_supervised(formula, frames[0], family=family).bse).mean() > 1.2
    assert not warnings_of(sas.fit, formula, *frames, family=family)[1]


def test_a_pilot_rows_chance_does_not_come_from_its_own_label():
    """Weighted by distance, the imputer returns each label that it saw, with no doubt."""
    labeled, unlabeled = cohort(n=400)
    imputer = KNeighborsClassifier(15, weights="distance")
    pilot = sas.fit(NUMERIC, labeled, unlabeled, imputer=imputer)
    np.testing.assert_allclose(pilot.impute(labeled), labeled["y"], atol=1e-4)
    wave = pilot.select_labels(labeled, unlabeled, 300)
    others = pd.concat([wave.selected, wave.unlabeled])["label_prob"]
    # The pilot is a random sample, so its chances must be like everyone else's.
    assert wave.labeled["label_prob"].mean() == pytest.approx(others.mean(), abs=0.03)
    backwards = pilot.select_labels(labeled[::-1], unlabeled, 300).labeled[::-1]
    np.testing.assert_allclose(backwards["label_prob"], wave.labeled["label_prob"])
