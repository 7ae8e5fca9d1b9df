"""Reviews of a few dozen charts, of which few or none, or nearly all, are cases."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats
from sklearn.linear_model import LinearRegression
from statsmodels.stats.proportion import proportion_confint

import sas_glm as sas
from sas_glm._inference.measure import Measure, intervals

from ..helpers import quietly
from ..inference.by_hand.intervals import of_a_count_of_labels
from ..reference import lasso

ENDS = ["estimate", "ci_lower", "ci_upper"]


def confirmed(cases, charts, others=10_000):
    return pd.DataFrame({"y": np.repeat([1, 0, np.nan], [cases, charts - cases, others])})


def reviewed(charts, stratified=False, seed=0):
    """Two frames in which an eighth are coded, and no label is a case yet."""
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame({"coded": 1 * (rng.random(2000) < 0.125), "age": rng.normal(size=2000)})
    stratum = rows["coded"] * stratified
    wanted = charts // stratum.nunique()
    rows["chance"] = wanted / stratum.map(stratum.value_counts())
    drawn = rows.groupby(stratum).cumcount() < wanted
    return rows[drawn].assign(y=0), rows[~drawn]


@pytest.mark.parametrize(("cases", "charts"), [(0, 10), (1, 10), (3, 30), (98, 100), (100, 100)])
def test_with_no_surrogate_a_prevalence_has_wilsons_interval_or_the_exact_end(cases, charts):
    row = quietly(sas.mean, "y ~ 1", confirmed(cases, charts)).iloc[0]
    assert row["estimate"] == pytest.approx(cases / charts, abs=1e-12)
    np.testing.assert_allclose(row[ENDS[1:]], of_a_count_of_labels(cases, charts), atol=1e-9)


def test_visits_that_all_agree_count_as_their_patients():
    rows = confirmed(60, 60, 3000).assign(
        patient=lambda rows: rows.index // 3, age=lambda rows: rows.index % 7
    )
    lower = proportion_confint(20, 20, method="wilson")[0]
    for formula in ("y ~ 1", "y ~ 1 | age"):
        found = quietly(sas.mean, formula, rows, cluster="patient")
        assert found["ci_lower"].item() == pytest.approx(lower, abs=0.01)


@pytest.mark.parametrize("stratified", [False, True])
@pytest.mark.parametrize("seed", range(2))
def test_one_more_case_moves_the_interval_by_about_one_chart(stratified, seed):
    """From none to seven cases, which passes the point where the imputer begins to be tuned.

    A chart is worth one case in the estimate. Near zero it is worth about two at the interval's
    far end, as it is in Wilson's, and new folds and a new imputer may add one more, either way.
    """
    labeled, unlabeled = reviewed(60, stratified, seed)
    coded, uncoded = (labeled.index[labeled["coded"] == value] for value in (1, 0))

    def found():
        table = quietly(sas.mean, "y ~ 1 | coded + age", labeled, unlabeled, label_prob="chance")
        return table.iloc[0][ENDS].to_numpy()

    before = found()
    for chart in [*coded[:4], uncoded[0], *coded[4:6]]:
        labeled.loc[chart, "y"] = 1
        moves = (found() - before) * 2000 * labeled.loc[chart, "chance"]
        assert np.abs(moves).max() < 3
        before = found()


@pytest.mark.parametrize("stratified", [False, True])
def test_so_does_one_more_chart(stratified):
    found = []
    for charts in range(20, 34, 2):
        labeled, unlabeled = reviewed(charts, stratified)
        labeled["y"] = labeled["coded"] * (labeled.index % 3 > 0)
        table = quietly(sas.mean, "y ~ 1 | coded", labeled, unlabeled, label_prob="chance")
        found.append([*table.iloc[0][ENDS], 1 / labeled["chance"].min() / 2000])
    *ends, worth = np.transpose(found)
    assert (np.abs(np.diff(ends)) < 2 * worth[:-1]).all()


def test_the_simple_imputer_is_a_lasso_on_the_training_rows_alone():
    """Two cases in one fold leave every training set too little to tune on."""
    labeled, unlabeled = (rows.assign(fold=np.arange(len(rows)) % 4) for rows in reviewed(60))
    labeled["y"] = 1 * ((labeled["fold"] == 0) & ((labeled["coded"] == 1) | (labeled["age"] > 1)))
    rows = pd.concat([labeled, unlabeled])
    w = np.c_[np.ones(2000), stats.zscore(rows[["coded", "age"]])]
    y, fold, imputed = labeled["y"].to_numpy(), rows["fold"].to_numpy(), np.zeros(2000)
    for k in (1, 2, 3):
        train = np.flatnonzero(fold[:60] != k)
        penalty = y[train].std() * np.sqrt(2 * np.log(3) / len(train))
        imputed[fold == k] = special.expit(w @ lasso("binomial", w[train], y[train], penalty))[
            fold == k
        ]
    assert imputed.max() > 3 * y.mean()
    found = quietly(sas.mean, "y ~ 1 | coded + age", labeled, unlabeled, folds="fold")
    expected = imputed.mean() + np.mean(y - imputed[:60])
    assert found["estimate"].item() == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(
    ("value", "lacking", "kept"),
    [(0, "sensitivity", "specificity"), (1, "specificity", "sensitivity")],
)
def test_a_measure_with_no_meaning_is_nan_with_a_reason(value, lacking, kept):
    labeled, unlabeled = reviewed(40)
    with pytest.warns(sas.SASWarning) as caught:
        found = sas.evaluate("y ~ coded | age", labeled.assign(y=value), unlabeled)
    assert any(f"so the {lacking}, the AUC" in str(warning.message) for warning in caught)
    assert f"so the {lacking}, the AUC" in repr(found)
    table = pd.concat([found.metrics, found.at_thresholds(1).droplevel(0)])
    assert table.loc[["auc", lacking]].isna().all(axis=None)
    assert table.loc[["prevalence", "ppv", "npv", kept]].notna().all(axis=None)
    assert table.loc["prevalence", "estimate"] == value


def test_one_false_code_leaves_room_for_a_nearly_perfect_ppv():
    rows = confirmed(9, 10, 0).assign(coded=1)
    ppv = quietly(sas.evaluate, "y ~ coded", pd.concat([rows, rows.assign(coded=0)]))
    exact = proportion_confint(9, 10, alpha=0.1, method="beta")[1]
    assert ppv.at_thresholds(1).loc[(1, "ppv"), "ci_upper"] == pytest.approx(exact)


def test_a_code_that_was_never_wrong_leaves_room_for_three_mistakes():
    rows = pd.DataFrame({"coded": np.resize([0, 1], 5000)})
    found = sas.mean("y ~ 1 | coded", rows.assign(y=rows["coded"][:100])).iloc[0]
    room = stats.expon.isf(0.05) * np.sqrt(1 - 100 / 5000) / 100
    np.testing.assert_allclose(found[ENDS[1:]], found["estimate"] + np.array([-room, room]))


def test_so_does_a_sensitivity_that_rests_on_a_few_heavy_charts():
    labeled, others = reviewed(60, stratified=True)
    labeled["y"] = labeled["coded"] | (labeled.index == labeled["coded"].idxmin())
    options = {"label_prob": "chance", "imputer": LinearRegression()}
    found = quietly(sas.evaluate, "y ~ coded", labeled, others, **options).at_thresholds(1)
    estimate, _, lower, _ = found.loc[(1, "sensitivity")]
    # A missed case moves it by its weight times the sensitivity, over the number of cases.
    rows = pd.concat([labeled, others])
    slope = (rows["coded"] - estimate) * estimate / rows["coded"].sum()
    missed = (1 - rows["chance"]) / rows["chance"] ** 2
    one_case = np.sqrt(slope**4 @ missed / np.sum(slope**2))
    assert lower == pytest.approx(max(estimate - stats.expon.isf(0.05) * one_case, 0), abs=0.005)


def test_a_small_measurement_has_students_interval():
    values = np.r_[-(np.arange(1, 7) ** 1.5), np.arange(1, 7) ** 1.5] + 20
    rows = pd.DataFrame({"y": np.r_[values, np.full(500, np.nan)]})
    expected = stats.ttest_1samp(values, 0).confidence_interval()
    np.testing.assert_allclose(sas.mean("y ~ 1", rows).iloc[0][ENDS[1:]], expected)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_long_tail_stretches_its_own_end(sign):
    values = sign * np.exp(1.5 * stats.norm.ppf((np.arange(20) + 0.5) / 20))
    row = quietly(sas.mean, "y ~ 1", pd.DataFrame({"y": np.r_[values, np.full(500, np.nan)]}))
    near, far = np.abs(row.iloc[0][ENDS[1:]] - values.mean())[::sign]
    t, se = stats.t.ppf(0.975, 19) * np.sqrt(20 / 19), values.std() / np.sqrt(20)
    shift = abs(stats.skew(values)) * values.std() / 20
    assert near == pytest.approx(t * se)
    assert far**2 == pytest.approx(t**2 * (se**2 + far * shift))


def test_no_event_by_the_horizon_and_a_single_class_are_answered():
    labeled, unlabeled = reviewed(30)
    labeled = labeled.assign(years=np.linspace(1, 9, 30), cause="stroke")
    risk = quietly(sas.mean, "Surv(years, y) ~ 1 | coded", labeled, unlabeled, horizon=2).iloc[0]
    share = quietly(sas.mean, "cause ~ 1 | coded", labeled, unlabeled, family="multinomial")
    assert risk["estimate"] == 0 < 0.1 < risk["ci_upper"] < 0.15
    assert share.loc[("All", "stroke"), "estimate"] == 1
    assert 0.85 < share.loc[("All", "stroke"), "ci_lower"] < 0.9


@pytest.mark.parametrize(("cases", "remedy"), [(2, None), (4, 4)])
def test_a_regression_is_refused_with_remedies_that_work(cases, remedy):
    labeled, unlabeled = reviewed(60)
    labeled["y"] = 1 * (np.arange(60) < cases)
    with pytest.raises(sas.SASError, match=r"use sas\.mean") as caught:
        sas.fit("y ~ age | coded", labeled, unlabeled)
    assert ("n_folds" in str(caught.value)) == bool(remedy)
    if remedy:
        assert f"n_folds={remedy}" in str(caught.value)
        assert quietly(sas.fit, "y ~ age | coded", labeled, unlabeled, n_folds=remedy).bse.all()


@pytest.mark.parametrize(("share", "charts"), [(0.95, 40), (0.95, 100), (0.5, 30), (0.1, 50)])
def test_a_plan_asks_for_the_charts_that_give_its_width(share, charts):
    row = quietly(sas.mean, "y ~ 1", confirmed(round(share * charts), charts)).iloc[0]
    plan = sas.plan_study("guess ~ 1", pd.DataFrame({"guess": np.full(10_000, share)}))
    table = plan.plan_labels(width=row["ci_upper"] - row["ci_lower"], terms="prevalence")
    assert table.loc["prevalence", "n_labeled"] == pytest.approx(charts, abs=1)


def test_a_plan_with_a_perfect_code_still_allows_for_one_missed_case():
    rows = pd.DataFrame({"guess": np.resize([0.0, 1.0], 5000)})
    plan = quietly(sas.plan_study, "guess ~ 1", rows)
    assert plan.plan_labels(40, terms="prevalence")["se"].item() == pytest.approx(1 / 40, rel=0.01)
    labels = plan.plan_labels(width=0.1, terms="prevalence")["n_labeled"].item()
    rows["y"] = rows["guess"].where(rows.index < labels)
    found = quietly(sas.mean, "y ~ 1 | guess", rows).iloc[0]
    assert found["ci_upper"] - found["ci_lower"] == pytest.approx(0.1, rel=0.05)


def test_charts_drawn_from_the_coded_alone_need_no_chances():
    wave = sas.draw_labels(pd.DataFrame({"y": np.resize([0, 1], 500)}), 60)
    assert sas.mean("y ~ 1", wave.selected)["estimate"].item() == wave.selected["y"].mean()


@pytest.mark.parametrize("cov_type", ["calibrated", "paper"])
def test_a_count_with_no_event_in_a_group_has_room_for_three(cov_type):
    rng, site = np.random.default_rng(0), np.resize(["a", "b"], 2000)
    rows = pd.DataFrame({"site": site, "y": pd.Series(rng.poisson(3 * (site == "b")))})
    rows["y"] = rows["y"][:30]
    row = quietly(sas.mean, "y ~ site", rows, family="poisson", cov_type=cov_type).loc["a"]
    highest = optimize.brentq(lambda mean: stats.poisson.cdf(0, 15 * mean) - 0.05, 0, 1)
    assert row["ci_lower"] == 0
    assert row["ci_upper"] - row["estimate"] == pytest.approx(highest * np.sqrt(1 - 0.015))


def test_a_count_near_zero_has_the_interval_of_one_at_its_standard_error():
    near, at = (Measure(estimate, 0.1, one_case=0.01) for estimate in (1e-9, 0.1))
    (lower, _), (upper, expected) = intervals([near, at], ["log"] * 2, 0.05)
    assert expected == pytest.approx(0.1 * np.exp(1.959964))
    assert (lower, upper) == pytest.approx((0, expected - 0.1))


def test_the_plain_sandwich_gives_no_interval_of_zero_width():
    rows = pd.DataFrame({"coded": 1 * (np.arange(3000) % 3 == 0)})
    rows["y"] = rows["coded"][:30]
    ppv = sas.mean("y ~ coded", rows, cov_type="paper").loc[1]
    found = quietly(sas.agreement, "y ~ coded", rows, cov_type="paper")
    for row, charts in ((ppv, 10), (found.metrics.iloc[0], 30)):
        assert row["ci_lower"] == pytest.approx(1 + np.log(0.05) / charts, abs=0.005)


def test_a_word_that_every_chart_has_gets_its_share():
    rows = pd.DataFrame({"y": ["confirmed"] * 30})
    with pytest.raises(sas.SASError, match=r"with I\(y == 'confirmed'\) ~\.$"):
        sas.mean("y ~ 1", rows)
    for outcome in ("C(y)", "I(y == 'confirmed')"):
        row = sas.mean(f"{outcome} ~ 1", rows).iloc[0]
        np.testing.assert_allclose(row[ENDS], [1, *proportion_confint(30, 30, method="wilson")])


def test_the_remedy_for_few_clusters_works():
    rows = confirmed(18, 27, 0).assign(patient=np.arange(27) // 3)
    with pytest.raises(sas.SASError, match="or use 4 folds"):
        sas.mean("y ~ 1", rows, cluster="patient")
    found = quietly(sas.mean, "y ~ 1", rows, cluster="patient", n_folds=4)
    assert found["estimate"].item() == pytest.approx(2 / 3)
