import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from sklearn import metrics

import sas_glm as sas

from ..helpers import NUMERIC, cohort, quietly
from ..inference.by_hand.intervals import of_a_count_of_labels

MODELS = ["imputation", "sas", "supervised"]


@pytest.fixture(scope="module")
def weighted():
    frames = [f.assign(prob=np.where(f["flag"] == 1, 0.12, 0.24)) for f in cohort()]
    # These charts were not drawn by those chances, which only serve as weights here.
    return quietly(sas.cross_validate, NUMERIC, *frames, n_splits=4, n_repeats=2, label_prob="prob")


@pytest.mark.parametrize("model", MODELS)
def test_weighted_metrics_agree_with_scikit_learn_and_statsmodels(weighted, model):
    scores = []
    for _, rows in weighted.predictions.groupby("repeat"):
        y, mean, weight = rows["outcome"], rows[model], rows["weight"]
        parts = [part for _, part in rows.groupby("split")]
        aucs = [
            metrics.roc_auc_score(p["outcome"], p[model], sample_weight=p["weight"]) for p in parts
        ]
        pairs = [p.groupby("outcome")["weight"].sum().prod() for p in parts]
        line = sm.GLM(
            y,
            sm.add_constant(np.log(mean / (1 - mean))),
            sm.families.Binomial(),
            var_weights=weight,
        )
        brier = metrics.brier_score_loss(y, mean, sample_weight=weight)
        scores.append([np.average(aucs, weights=pairs), brier, line.fit().params.iloc[1]])
    table = weighted.summary_frame().xs(model, level="model")
    assert list(table.index) == ["auc", "brier", "calibration_slope"]
    np.testing.assert_allclose(table["estimate"], np.mean(scores, axis=0), rtol=1e-6)


def test_the_bootstrap_agrees_with_the_standard_error_of_a_mean(weighted):
    rows = weighted.predictions
    loss = ((rows["outcome"] - rows["sas"]) ** 2).groupby("row").mean()
    share = rows.loc[0, "weight"] / rows.loc[0, "weight"].sum()
    expected = np.linalg.norm(share * (loss - share @ loss))
    # Three standard errors of an SD from 200 draws.
    assert weighted.summary_frame().loc[("brier", "sas"), "std_err"] == pytest.approx(
        expected, rel=0.15
    )


@pytest.mark.parametrize(("family", "power"), [("gaussian", 0), ("poisson", 1)])
def test_deviance_and_r2(family, power):
    cv = sas.cross_validate(NUMERIC, *cohort(family), family=family, n_splits=3, n_repeats=1)
    y, mean = cv.predictions["outcome"], cv.predictions["sas"]
    expected = [
        metrics.mean_tweedie_deviance(y, mean, power=power),
        metrics.d2_tweedie_score(y, mean, power=power),
    ]
    np.testing.assert_allclose(cv.summary_frame().xs("sas", level="model")["estimate"], expected)
    with pytest.raises(sas.SASError, match="needs a binary outcome"):
        cv.plot_roc()


def test_predictions_are_those_of_glms_that_never_saw_the_rows(frames):
    labeled, unlabeled = frames
    cv = sas.cross_validate(
        NUMERIC, *frames, n_splits=3, n_repeats=1, lambda_imputation=0, lambda_risk=0
    )
    test = (cv.predictions["split"] == 1).to_numpy()

    def glm(formula, rows):
        return sm.GLM.from_formula(formula, rows, family=sm.families.Binomial()).fit()

    imputation = glm("y ~ a + b + c + s + t", labeled[~test])
    filled = pd.concat([labeled[~test], unlabeled.assign(y=imputation.predict(unlabeled))])
    fits = [imputation, glm("y ~ a + b + c", filled), glm("y ~ a + b + c", labeled[~test])]
    expected = np.transpose([fit.predict(labeled[test]) for fit in fits])
    np.testing.assert_allclose(cv.predictions.loc[test, MODELS], expected, atol=1e-5)


def test_shuffled_labels_give_an_auc_near_a_half():
    aucs = []
    for seed in range(6):
        data = sas.simulate(n_labeled=200, n_total=1000, p=40, q=10, random_state=seed)
        shuffled = data.labeled.assign(y=np.random.default_rng(seed).permutation(data.labeled["y"]))
        cv = sas.cross_validate(data.formula, shuffled, data.unlabeled, n_repeats=1)
        aucs.append(cv.summary_frame().loc["auc", "estimate"])
    # One AUC on 200 rows has a standard error of 0.04, so the mean of six has 0.017.
    np.testing.assert_allclose(np.mean(aucs, axis=0), 0.5, atol=0.05)


def test_plots(weighted):
    rows = weighted.predictions
    curve = weighted.plot_roc().lines[1].get_xydata()
    pooled = metrics.roc_auc_score(rows["outcome"], rows["sas"], sample_weight=rows["weight"])
    assert metrics.auc(*curve.T) == pytest.approx(pooled)
    lower = rows.nsmallest(200, "sas")
    point = weighted.plot_calibration(2).lines[1].get_xydata()[0]
    np.testing.assert_allclose(
        point, np.average(lower[["sas", "outcome"]], axis=0, weights=lower["weight"])
    )


def test_the_intervals_and_the_legend_show_the_table(weighted):
    table = weighted.summary_frame(alpha=0.1)
    for end, z in (("ci_lower", -1.644854), ("ci_upper", 1.644854)):
        np.testing.assert_allclose(table[end], table["estimate"] + z * table["std_err"], atol=1e-6)
    shown = [text.get_text()[-6:-1] for text in weighted.plot_roc().get_legend().get_texts()]
    assert shown == [f"{auc:.3f}" for auc in table.loc["auc", "estimate"]]
    assert f"{table.iloc[0, 0]:.3f}" in repr(weighted)


def test_each_prediction_names_its_patient_and_each_bin_has_an_interval(frames):
    labeled = frames[0].set_axis([f"p{i}" for i in range(200)])
    labeled.loc["p3", "a"] = np.nan
    cv = quietly(sas.cross_validate, NUMERIC, labeled, frames[1], n_splits=3, n_repeats=1)
    rows = cv.predictions
    assert list(rows["patient"]) == list(labeled.dropna().index)
    ax, lower = cv.plot_calibration(2), rows.nsmallest(100, "sas")
    expected = of_a_count_of_labels(lower["outcome"].sum(), 100)
    np.testing.assert_allclose(ax.collections[1].get_segments()[0][:, 1], expected)
    assert 0 == ax.get_xlim()[0] < ax.get_xlim()[1] < 0.8
    assert not rows.nsmallest(4, "imputation")["outcome"].any()
    segments = cv.plot_calibration(50).collections[0].get_segments()
    expected = of_a_count_of_labels(0, 4)
    np.testing.assert_allclose(segments[0][:, 1], expected, atol=1e-9)
