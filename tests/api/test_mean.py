"""`mean`, against sums that are written out here."""

from contextlib import nullcontext

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression, LogisticRegression
from statsmodels.duration.survfunc import SurvfuncRight
from statsmodels.stats.proportion import proportion_confint

import sas_glm as sas

from ..reviews.cohorts import by_hand, coded_cohort, followed, losing, stratified

CAUSES = ["cancer", "heart", "injury"]
LABELS = 400


@pytest.fixture(scope="module")
def rows():
    rng, size = np.random.default_rng(0), 3000
    cause = rng.choice(CAUSES, size, p=[0.5, 0.3, 0.2])
    visits = rng.poisson(rng.gamma(0.7, 4, size))
    table = pd.DataFrame(
        {
            "site": rng.choice(["north", "east", "west"], size),
            "age": rng.normal(60, 10, size),
            "cause": cause,
            "guess": np.where(rng.random(size) < 0.7, cause, rng.choice(CAUSES, size)),
            "y": 1 * (cause == "heart"),
            "visits": visits,
            "billed": rng.binomial(visits, 0.8),
            "fold": np.arange(size) % 4,
            "weight": rng.integers(1, 4, size),
        }
    )
    return table.assign(pressure=100 + table["age"] / 2 + rng.normal(0, 3, size))


def split(rows):
    outcomes = ["cause", "y", "visits", "pressure"]
    return rows[:LABELS], rows[LABELS:].drop(columns=outcomes)


def corrected(rows, targets, predictors, bounds=(-np.inf, np.inf)):
    """Ỹ from least squares on the other folds. Several targets are made to add up to one."""
    x = pd.get_dummies(rows[predictors], dtype=float).assign(one=1.0).to_numpy()
    y, labeled = targets.to_numpy(float), np.arange(len(rows)) < LABELS
    imputed = np.empty_like(y)
    for fold in range(4):
        held = (rows["fold"] == fold).to_numpy()
        coef = np.linalg.lstsq(x[labeled & ~held], y[labeled & ~held], rcond=None)[0]
        imputed[held] = np.clip(x[held] @ coef, *bounds)
    if y.shape[1] > 1:
        imputed /= imputed.sum(axis=1, keepdims=True)
    values = imputed + labeled[:, None] * (y - imputed) * len(rows) / LABELS
    return pd.DataFrame(values, columns=targets.columns)


@pytest.mark.parametrize(
    ("outcome", "surrogate", "bounds"),
    [
        ("y", "guess", (0, 1)),
        ("pressure", "age", (-np.inf, np.inf)),
        ("visits", "billed", (0, None)),
    ],
)
def test_a_mean_is_that_of_the_corrected_imputations(rows, outcome, surrogate, bounds):
    formula = f"{outcome} ~ site | {surrogate}"
    found = sas.mean(formula, *split(rows), folds="fold", imputer=LinearRegression())
    values = corrected(rows, rows[[outcome]], ["site", surrogate], bounds)[outcome]
    assert list(found) == ["estimate", "std_err", "ci_lower", "ci_upper", "n_labeled"]
    assert list(found.index) == ["All", "east", "north", "west"]
    np.testing.assert_allclose(
        found["estimate"], [values.mean(), *values.groupby(rows["site"]).mean()]
    )
    counts = rows[:LABELS].groupby("site").size()
    assert list(found["n_labeled"]) == [LABELS, *counts]
    # Where the labels show less noise than expected, that is made up.
    sandwich = np.r_[values.sem(ddof=0), values.groupby(rows["site"]).sem(ddof=0)]
    assert (found["std_err"] >= sandwich * (1 - 1e-9)).all()
    assert found.loc["All", "std_err"] == pytest.approx(sandwich[0], rel=0.1)


def test_classes_are_imputed_together(rows):
    found = sas.mean("cause ~ site | guess", *split(rows), folds="fold", imputer=LinearRegression())
    values = corrected(rows, pd.get_dummies(rows["cause"]), ["site", "guess"], (0, 1))
    assert found.index.names == ["site", "cause"]
    assert list(found.loc["All"].index) == CAUSES
    expected = np.vstack([values.mean(), values.groupby(rows["site"]).mean()])
    np.testing.assert_allclose(found["estimate"], expected.ravel())
    np.testing.assert_allclose(found.loc["All", "std_err"], values.sem(ddof=0), rtol=0.1)


def test_a_prevalence_is_that_of_evaluate(rows):
    rows = rows.assign(patient=rows.index // 2, flag=0.2 + 0.5 * (rows["guess"] == "heart"))
    keywords = {"weights": "weight", "cluster": "patient", "imputer": LinearRegression()}
    found = sas.mean("y ~ site | flag", *split(rows), **keywords)
    metrics = sas.evaluate("y ~ flag", *split(rows), by="site", **keywords).metrics
    np.testing.assert_allclose(found.iloc[1:, :4], metrics.xs("prevalence", level="metric"), 1e-6)


@pytest.mark.parametrize("formula", ["y ~ 1", "y ~ 1 | guess"])
def test_with_every_row_labeled_the_interval_is_wilsons(rows, formula):
    with pytest.warns(sas.SASWarning, match="no unlabeled") if "|" in formula else nullcontext():
        found = sas.mean(formula, rows, alpha=0.1).loc["All"]
    ends = proportion_confint(rows["y"].sum(), len(rows), 0.1, "wilson")
    np.testing.assert_allclose(found, [rows["y"].mean(), rows["y"].sem(ddof=0), *ends, len(rows)])


def test_weights_and_clusters_give_the_survey_estimate(rows):
    rows = rows.assign(patient=rows.index // 2)
    found = sas.mean("cause ~ site", rows, weights="weight", cluster="patient")
    for (site, cause), row in found.drop("All").iterrows():
        own = rows[rows["site"] == site]
        share = np.average(own["cause"] == cause, weights=own["weight"])
        parts = (own["weight"] * ((own["cause"] == cause) - share)).groupby(own["patient"]).sum()
        se = np.linalg.norm(parts) / own["weight"].sum()
        np.testing.assert_allclose(row[["estimate", "std_err"]], [share, se])


def parquet(frame, folder):
    frame.to_parquet(folder / "rows.parquet", row_group_size=700)
    return folder / "rows.parquet"


def dask(frame, folder):
    return dd.from_pandas(frame, npartitions=3)


@pytest.mark.parametrize("store", [parquet, dask])
@pytest.mark.parametrize("formula", ["y ~ 1", "cause ~ I(age > 65) | guess"])
def test_every_source_gives_the_same_table(rows, store, formula, tmp_path):
    labeled, unlabeled = split(rows)
    expected = sas.mean(formula, pd.concat([labeled, unlabeled]))
    pd.testing.assert_frame_equal(sas.mean(formula, labeled, store(unlabeled, tmp_path)), expected)


def test_with_no_surrogates_it_is_the_labels_own_mean(rows):
    found = sas.mean("pressure ~ 1", *split(rows)).loc["All"]
    labels = rows["pressure"][:LABELS]
    np.testing.assert_allclose(found[["estimate", "std_err"]], [labels.mean(), labels.sem(ddof=0)])


def test_a_count_gains_from_a_surrogate_that_is_a_count(rows):
    found = sas.mean("visits ~ 1 | billed", *split(rows)).loc["All"]
    assert found["std_err"] < 0.5 * rows["visits"].std() / np.sqrt(LABELS)
    assert found["ci_lower"] * found["ci_upper"] == pytest.approx(found["estimate"] ** 2)


def test_a_risk_by_a_horizon_is_kaplan_and_meiers():
    rows = followed().assign(event=lambda rows: rows["status"] == 1)
    curve = SurvfuncRight(rows["years"], rows["event"])
    risk = 1 - curve.surv_prob[curve.surv_times <= 5][-1]
    found = sas.mean("Surv(years, event) ~ site", rows, horizon=5)
    assert found.loc["All", "estimate"] == pytest.approx(risk, abs=1e-4)


def test_the_row_of_a_code_is_its_predictive_value():
    drawn, rest = stratified(coded_cohort())
    found = sas.mean("y ~ coded", drawn, rest, label_prob="chance")
    assert list(found.index) == ["All", 0, 1]
    np.testing.assert_allclose(
        found["estimate"][1:], drawn.groupby("coded")["y"].mean(), atol=0.002
    )
    assert list(found["n_labeled"]) == [500, 300, 200]


def test_unread_charts_are_allowed_for():
    drawn, rest = stratified(coded_cohort())
    sheet = losing(drawn)
    found = sas.mean("y ~ coded | age", sheet, rest, label_prob="chance")
    expected = sas.mean("y ~ coded | age", by_hand(sheet, rest), label_prob="chance")
    assert list(found["n_labeled"]) == [390, 270, 120]
    assert (abs(found["estimate"] - expected["estimate"]) < 0.1 * expected["std_err"]).all()
    np.testing.assert_allclose(found["std_err"], expected["std_err"], rtol=0.05)


def test_cases_that_no_chart_showed_are_allowed_for():
    drawn, rest = stratified(coded_cohort(sensitivity=(1, 1)), uncoded=100)
    found = sas.mean("y ~ coded", drawn, rest, label_prob="chance")
    assert drawn.query("coded == 0")["y"].sum() == 0
    assert found.loc[0, "ci_upper"] > 3 / 100  # The rule of three.
    estimate, _, lower, upper, _ = found.loc["All"]
    assert upper - estimate > 1.5 * (estimate - lower)


@pytest.mark.parametrize("imputer", ["lasso", "guided", "relaxed", LogisticRegression()])
def test_a_rare_class_warns_and_leaves_the_others_alone(rows, imputer):
    usual = sas.mean("cause ~ site | guess", *split(rows), imputer=imputer, folds="fold")
    rows = rows.assign(cause=rows["cause"].mask(rows.index == 7, "snakebite"))
    with pytest.warns(sas.SASWarning, match=r"classes 'snakebite' \(1\)"):
        found = sas.mean("cause ~ site | guess", *split(rows), imputer=imputer, folds="fold")
    shares = found["estimate"].unstack()
    np.testing.assert_allclose(shares.sum(axis=1), 1)
    sizes = rows.groupby("site").size()
    np.testing.assert_allclose(sizes @ shares.loc[sizes.index] / len(rows), shares.loc["All"])
    assert shares.loc["All", "snakebite"] == pytest.approx(1 / LABELS, rel=0.2)
    assert found["estimate"].between(found["ci_lower"], found["ci_upper"]).all()
    assert (found["ci_lower"] >= 0).all()
    np.testing.assert_allclose(found.loc[usual.index, "estimate"], usual["estimate"], atol=0.01)


def test_one_class_may_be_nearly_all(rows):
    rows = rows.assign(cause=["cancer", "injury", *["heart"] * (len(rows) - 2)])
    with pytest.warns(sas.SASWarning, match="classes 'cancer'"):
        found = sas.mean("cause ~ 1 | guess", *split(rows), imputer=LogisticRegression())
    np.testing.assert_allclose(LABELS * found["estimate"], [1, LABELS - 2, 1], atol=0.5)


def test_a_measurement_on_one_row_has_no_interval(rows):
    with pytest.warns(sas.SASWarning, match=r"groups True \(1\)"):
        found = sas.mean("pressure ~ alone | age", *split(rows.assign(alone=rows.index == 3)))
    assert list(found["ci_upper"].isna()) == [False, False, True]


def test_cutting_thin_groups_to_their_range_hardly_moves_the_overall_row(rows):
    rows = rows.assign(ward=rows.index % 97, y=rows["y"] * (rows["age"] > 68))
    with pytest.warns(sas.SASWarning, match="Fewer than 10 labeled rows inform the groups"):
        found = sas.mean("y ~ ward | guess", *split(rows), folds="fold", imputer=LinearRegression())
    values = corrected(rows.astype({"ward": str}), rows[["y"]], ["ward", "guess"], (0, 1))["y"]
    estimate, se = found.loc["All", ["estimate", "std_err"]]
    assert values.groupby(rows["ward"]).mean().clip(0, 1).mean() > values.mean() + 0.25 * se
    assert estimate == pytest.approx(values.mean() + 0.25 * se)


def test_a_group_with_no_labels_is_imputed_and_warned_of(rows):
    rows = rows.assign(site=rows["site"].mask(rows.index >= 2980, "south"))
    with pytest.warns(sas.SASWarning, match=r"groups south \(0\)"):
        found = sas.mean("y ~ site | guess", *split(rows))
    assert found.loc["south", "n_labeled"] == 0
    assert found.loc["south", "std_err"] > 2 * found.loc["east", "std_err"]


@pytest.mark.parametrize(
    ("term", "name", "groups"),
    [
        ("C(site)", "site", ["east", "north", "west"]),
        ("ordered", "ordered", ["west", "north", "east"]),
        ("C(site, levels=['north', 'west', 'east'])", None, ["north", "west", "east"]),
        ("I(age > 65)", "I(age > 65)", [False, True]),
        ("pd.cut(age, [0, 60, 200], labels=['young', 'old'])", None, ["young", "old"]),
    ],
)
def test_the_groups_keep_their_order(rows, term, name, groups):
    rows = rows.assign(ordered=pd.Categorical(rows["site"], ["west", "north", "east"], True))
    found = sas.mean(f"y ~ {term}", rows)
    assert list(found.index) == ["All", *groups]
    assert found.index.name == (name or term)


def test_a_group_called_all_is_kept_apart(rows):
    rows = rows.replace({"site": {"east": "All"}})
    with pytest.warns(sas.SASWarning, match="group called 'All'"):
        found = sas.mean("y ~ site", rows)["estimate"]
    assert found["All"] == pytest.approx(rows["y"].mean())
    assert found["site = All"] == pytest.approx(rows.query("site == 'All'")["y"].mean())


def test_small_whole_numbers_are_averaged_with_a_warning_unless_told(rows):
    rows = rows.assign(code=pd.factorize(rows["cause"])[0])
    with pytest.warns(sas.SASWarning, match=r"C\(code\) ~"):
        averaged = sas.mean("code ~ 1", rows)
    assert averaged.loc["All", "estimate"] == pytest.approx(rows["code"].mean())
    pd.testing.assert_frame_equal(sas.mean("code ~ 1", rows, family="poisson"), averaged)
    shares = sas.mean("C(code) ~ 1", rows)
    expected = rows["code"].value_counts(normalize=True).to_dict()
    assert shares.loc["All", "estimate"].to_dict() == pytest.approx(expected)
    pd.testing.assert_frame_equal(sas.mean("code ~ 1", rows, family="multinomial"), shares)
    pd.testing.assert_frame_equal(sas.mean("code ~ 1", rows.astype({"code": "category"})), shares)


def test_yes_and_no_are_a_prevalence_however_they_are_spelled(rows):
    words = np.where(rows["y"], np.where(rows["age"] > 60, "Yes", "yes"), "no")
    found = sas.mean("y ~ 1", rows.assign(y=words))
    assert found.loc["All", "estimate"] == pytest.approx(rows["y"].mean())


def test_a_class_that_means_unknown_is_warned_of(rows):
    with pytest.warns(sas.SASWarning, match="make it missing"):
        sas.mean("cause ~ 1", rows.replace({"cause": {"injury": "unknown"}}))


@pytest.mark.parametrize(
    ("formula", "keywords", "message"),
    [
        ("y ~ site + age | guess", {}, "one column or expression.*site, age"),
        ("y ~ site:fold | guess", {}, "join them into one"),
        ("y ~ age | guess", {}, "too many for groups|looks like an ID or a measurement"),
        ("y ~ bs(age, df=4)", {}, "one value on each row"),
        ("y ~ y", {}, "also among the predictors"),
        ("visits ~ 1 + offset(np.log(age))", {}, "not a rate"),
        ("I(y + 1) ~ 1", {}, "Say which is the event"),
        ("I(y - 9 * (age > 75) * (1 - y)) ~ 1", {}, "not reviewed"),
        ("C(pressure) ~ 1", {}, "looks like an ID or a measurement"),
        ("pressure ~ 1 | age", {"imputer": LogisticRegression()}, "needs a regressor"),
        ("cause ~ 1", {"horizon": 5}, "for a censored outcome"),
        ("y ~ 1", {"alpha": 5}, "alpha"),
        ("y ~ 1", {"family": "logistic"}, "Write 'binomial'"),
    ],
)
def test_what_is_refused(rows, formula, keywords, message):
    with pytest.raises(sas.SASError, match=message):
        sas.mean(formula, *split(rows), **keywords)


@pytest.mark.parametrize("family", ["binomial", "gaussian", "multinomial"])
def test_fit_has_no_multinomial_regression(rows, family):
    with pytest.raises(
        sas.SASError, match=r"no multinomial regression.*sas\.mean.*I\(cause == '\w+'\)"
    ):
        sas.fit("cause ~ age | guess", *split(rows), family=family)


def test_a_group_that_shows_no_spread_gets_no_interval_of_zero_width(rows):
    counts = rows.assign(n=(rows["age"] // 10).mask(rows["site"] == "east", 2))
    found = sas.mean("n ~ site", counts, family="poisson")
    assert list(found["ci_upper"].isna()) == [False, True, False, False]
    with pytest.warns(sas.SASWarning, match="Fewer than 30 labeled clusters inform"):
        found = sas.mean("y ~ ward", rows.assign(ward=rows.index % 40), cluster="ward")
    assert (found["ci_upper"] - found["ci_lower"])[1:].min() > 0.5


def test_censoring_that_differs_by_group_is_shown_its_remedy():
    rows = followed()
    lost = (rows["site"] == "b") & (rows["years"] > 1) & (rows.index % 2 == 0)
    rows = rows.assign(years=rows["years"].mask(lost, 1), status=rows["status"].mask(lost, 0))
    with pytest.warns(sas.SASWarning, match="If site = . is known at time zero.*censoring_strata"):
        sas.mean("Surv(years, status == 1) ~ site", rows, horizon=5)
