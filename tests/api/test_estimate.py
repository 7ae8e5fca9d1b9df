"""`sas.estimate`: its numbers, the tables that a function is given, and what is refused."""

import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from scipy import stats
from statsmodels.stats.weightstats import DescrStatsW

import sas_glm as sas
from sas_glm._inference.replication import concentration, draw_signs

from ..hazards.cohorts import cohort
from ..helpers import quietly
from ..reviewed.cohorts import exposed_cohort, review

BMI = "bmi ~ reported + age"
FEW = {"n_replicates": 20}


@pytest.fixture(scope="module")
def rows():
    return exposed_cohort()


@pytest.fixture(scope="module")
def frames(rows):
    return review(rows, "bmi")


def mean_bmi(rows, weights):
    return np.average(rows["bmi"], weights=weights)


def two_means(rows, weights):
    return {"bmi": mean_bmi(rows, weights), "age": np.average(rows["age"], weights=weights)}


def tables_given(*arguments, **keywords):
    """The charts, their completions and every row's completions, each with its weights."""
    given = []

    def record(rows, weights):
        given.append((rows, weights))
        return weights.sum()

    quietly(sas.estimate, record, *arguments, n_replicates=10, **keywords)
    return given[:3]


def test_with_every_row_labeled_it_is_the_function_with_its_robust_errors(rows):
    x = sm.add_constant(rows[["smoker", "age"]])

    def logistic(rows, weights):
        x = sm.add_constant(rows[["smoker", "age"]])
        return sm.GLM(rows["y"], x, sm.families.Binomial(), var_weights=weights).fit().params

    rows = rows[:600].assign(weight=1 + rows["fold"])
    found = sas.estimate(logistic, "y + smoker ~ 1", rows, weights="weight", n_replicates=400)
    model = sm.GLM(rows["y"], x[:600], sm.families.Binomial(), var_weights=rows["weight"])
    theirs = model.fit(cov_type="HC0")
    np.testing.assert_allclose(found.params, theirs.params, rtol=1e-7)
    np.testing.assert_allclose(found.bse, theirs.bse, rtol=0.1)


@pytest.mark.parametrize("design", ["stratified", "patients", "visits"])
def test_a_total_has_the_estimate_and_the_variance_of_its_terms(rows, design):
    patient, rng = np.arange(len(rows)) // 4, np.random.default_rng(2)
    # A patient's visits share much of their BMI, and of the error in its stand-in.
    shared = rng.normal(0, 3, (2, len(rows)))[:, patient]
    rows = rows.assign(patient=patient, chance=np.where(patient % 3, 0.15, 0.7), row=rows.index)
    rows = rows.assign(bmi=rows["bmi"] + shared[0], reported=rows["reported"] + shared.sum(axis=0))
    ticket = rng.random(len(rows))[patient if design == "patients" else rows.index]
    read = ticket < rows["chance"]
    keywords = {"label_prob": "chance", "cluster": None if design == "stratified" else "patient"}
    arguments = BMI, rows[read], rows[~read].drop(columns="bmi")

    def total(rows, weights):
        return weights @ (rows["bmi"] - 27)

    found = sas.estimate(total, *arguments, n_replicates=600, **keywords)
    completed, weights = tables_given(*arguments, **keywords)[2]
    phi = (weights * (completed["bmi"] - 27)).groupby(completed["row"]).sum()
    terms = phi + read * (rows["bmi"] - 27 - phi) / rows["chance"]
    assert found.params.item() == pytest.approx(terms.sum())
    by_unit = terms.groupby(rows[keywords["cluster"] or "row"]).sum()
    assert found.bse.item() == pytest.approx(np.linalg.norm(by_unit), rel=0.1)


def test_a_mean_and_a_logistic_model_agree_with_their_own_calls(rows, frames):
    ours, theirs = (
        sas.estimate(mean_bmi, BMI, *frames),
        sas.mean("bmi ~ 1 | reported + age", *frames),
    )
    assert abs(ours.params.item() - theirs["estimate"].item()) < 0.3 * ours.bse.item()
    assert ours.bse.item() == pytest.approx(theirs["std_err"].item(), rel=0.15)

    def logistic(rows, weights):
        x = sm.add_constant(rows[["smoker", "age"]])
        return sm.GLM(rows["y"], x, sm.families.Binomial(), var_weights=weights).fit().params

    frames = review(rows, "smoker")
    ours = sas.estimate(logistic, "smoker ~ coded + age + y", *frames, n_replicates=100)
    theirs = sas.fit("y ~ smoker + age | coded", *frames, reviewed="smoker")
    np.testing.assert_array_less(abs(ours.params.values - theirs.params) / theirs.bse, 0.3)
    np.testing.assert_allclose(ours.bse, theirs.bse, rtol=0.25)


def test_follow_up_is_completed_in_the_users_own_coding():
    rows = cohort(3000, 500)
    died = (rows["event"] == 0) & (rows.index % 4 == 0)
    status = np.select([rows["event"] == 1, died], ["stroke", "died"], "alive")
    rows = rows.assign(status=status, days=np.ceil(365 * rows["time"]).astype(int))
    frames = rows[rows["read"]], rows[~rows["read"]].drop(columns=["status", "days", "drug"])
    outcome = "Surv(days, status == 'stroke', competing=status == 'died')"
    formula = f"{outcome} + drug ~ coded + to_code + followed + stand_in"

    def log_rate(rows, weights):
        return np.log(weights @ (rows["status"] == "stroke") / (weights @ rows["days"]))

    found = sas.estimate(log_rate, formula, *frames, label_prob="chance", n_replicates=100)
    assert abs(found.params.item() - log_rate(rows, np.ones(3000))) < 2.5 * found.bse.item()
    assert found.bse.item() < 0.85 * found._found.alone.item()
    completed, weights = tables_given(formula, *frames, label_prob="chance")[2]
    assert set(completed["status"]) == {"stroke", "died", "alive"}
    assert completed["days"].dtype == int
    assert weights.sum() == pytest.approx(3000)
    # A coded event is dated by its code.
    dated = (completed["status"] == "stroke") & (completed["coded"] == 1)
    gaps = completed["days"] / 365 - completed["to_code"]
    assert np.average(gaps[dated] ** 2, weights=weights[dated]) < rows["time"].var() / 4


@pytest.mark.parametrize("library", [pd.DataFrame, pl.from_pandas])
def test_the_function_gets_shared_columns_with_the_labeled_tables_types(rows, library):
    rows = rows.assign(
        smoker=rows["smoker"] == 1,
        stage=pd.Categorical(rows["stage"], ["early", "mid", "late"], ordered=True),
        bmi=rows["bmi"].round().astype("int16"),
    )
    labeled, rest = review(rows, ["smoker", "stage", "bmi"])
    labeled = labeled.assign(reviewer="a", notes=1.0)
    rest = rest.assign(fold=rest["fold"].astype(float), notes=np.nan, extra=1)
    formula = "smoker + stage + bmi ~ coded | staged + reported"
    given = tables_given(formula, labeled, library(rest))
    for table, weights in given:
        pd.testing.assert_series_equal(table.dtypes[rows.columns], rows.dtypes)
        assert set(table) == set(rows)
        assert table.index.equals(pd.RangeIndex(len(table)))
        assert weights.index.equals(table.index)
        assert (weights > 0).all()
        assert weights.sum() == pytest.approx(len(rows))
    pd.testing.assert_frame_equal(given[0][0][rows.columns], rows[:500])


def test_a_type_that_would_lose_values_is_not_forced(rows):
    labeled, rest = review(rows.assign(site=pd.Categorical(["a"] * len(rows))), "bmi")
    rest = rest.assign(site="b", fold=rest["fold"] + 0.5)
    table, _ = tables_given(BMI, labeled, rest)[2]
    assert list(table["site"].cat.categories) == ["a", "b"]
    assert table["fold"].max() == 3.5
    with pytest.warns(sas.SASWarning, match="hold fold in different types"):
        sas.estimate(mean_bmi, BMI, labeled, rest.assign(fold="x"), **FEW)


def test_a_large_cohort_gets_a_few_completions_for_each_row(monkeypatch, frames):
    whole = sas.estimate(mean_bmi, BMI, *frames, **FEW)
    monkeypatch.setattr("sas_glm._model.completed_tables._FOR_EACH_CHART", 10)
    monkeypatch.setattr("sas_glm._model.completed_tables._CHUNK", 4000)
    table, weights = tables_given(BMI, *frames)[2]
    assert (len(table), weights.sum()) == (500 * 5 + 2500 * 2, pytest.approx(3000))
    drawn = sas.estimate(mean_bmi, BMI, *frames, **FEW)
    assert 0 < abs(drawn.params - whole.params).item() < 0.5 * whole.bse.item()


def test_one_table_and_any_number_of_jobs_give_the_same(rows, frames):
    column = "bmi"
    expected = sas.estimate(two_means, BMI, *frames, **FEW)
    blanked = rows.assign(bmi=rows["bmi"][:500])
    found = sas.estimate(
        lambda r, w: two_means(r[[column, "age"]], w), BMI, blanked, n_jobs=2, **FEW
    )
    pd.testing.assert_frame_equal(found.tidy(), expected.tidy())


def test_the_function_cannot_alter_any_table(frames):
    def careless(rows, weights):
        found = mean_bmi(rows, weights)
        rows["bmi"].array[:], weights.array[:] = 0, 1
        return found

    before = [frame.copy() for frame in frames]
    found, expected = (sas.estimate(f, BMI, *frames, **FEW) for f in (careless, mean_bmi))
    pd.testing.assert_frame_equal(found.tidy(), expected.tidy())
    for frame, copy in zip(frames, before, strict=True):
        pd.testing.assert_frame_equal(frame, copy)


def unweighted_propensity(rows, weights):
    x = sm.add_constant(rows[["bmi", "age"]])
    score = sm.OLS(rows["smoker"], x).fit().predict().clip(0.05)
    return np.average(rows["y"], weights=weights * rows["smoker"] / score)


@pytest.mark.parametrize(
    "function",
    [
        lambda rows, weights: rows["bmi"].mean(),
        lambda rows, weights: mean_bmi(rows, weights) / rows["bmi"].std(),
        lambda rows, weights: two_means(rows, weights) | {"median": rows["bmi"].median()},
        unweighted_propensity,
    ],
)
def test_a_step_that_ignores_the_weights_is_refused(frames, function):
    with pytest.raises(sas.SASError, match="ignores its weights in some step"):
        sas.estimate(function, f"{BMI} + smoker + y", *frames, **FEW)


@pytest.mark.parametrize("labels", [50, 500])
def test_interpolated_quantiles_are_not_refused(rows, labels):
    def quantiles(rows, weights):
        return DescrStatsW(rows["bmi"], weights).quantile([0.25, 0.5, 0.75])

    found = quietly(sas.estimate, quantiles, BMI, *review(rows, "bmi", labels), n_replicates=50)
    expected = rows["bmi"].quantile([0.25, 0.5, 0.75])
    np.testing.assert_array_less(abs(found.params - expected), 3 * found.bse)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda rows, weights: {len(rows): weights.sum()}, "changed their names on the charts, w"),
        (lambda rows, weights: {round(weights.sum()): 1.0}, "changed their names"),
        (lambda rows, weights: {"a": np.nan}, "no finite value of 'a' on the charts\\."),
        (lambda rows, weights: rows[["age"]], "not this DataFrame"),
        (lambda rows, weights: None, "not this NoneType"),
        (lambda rows, weights: "high", "not this str"),
        (BMI, "your function first"),
    ],
)
def test_results_that_are_no_estimates_are_refused(frames, function, message):
    with pytest.raises(sas.SASError, match=message):
        sas.estimate(function, BMI, *frames, **FEW)


@pytest.mark.parametrize(
    ("formula", "keywords", "message"),
    [
        ("bmi ~ reported + bmi:age", {}, "only once"),
        ("bim ~ reported", {}, "Did you mean 'bmi'"),
        ("bmi + age ~ nothing", {}, "no column 'nothing'"),
        (BMI, {"n_replicates": 5}, "n_replicates"),
        (BMI, {"n_jobs": 0}, "n_jobs"),
        ("fold + bmi ~ age", {"cluster": "fold"}, "a keyword needs it"),
        ("bmi + fold ~ age", {"weights": "fold"}, "a keyword needs it"),
    ],
)
def test_bad_arguments_are_refused(frames, formula, keywords, message):
    with pytest.raises(sas.SASError, match=message):
        sas.estimate(mean_bmi, formula, *frames, **keywords)


def test_rows_that_are_not_in_memory_are_refused(frames, tmp_path):
    frames[1].to_parquet(path := tmp_path / "rest.parquet")
    for rest in (path, dd.from_pandas(frames[1], npartitions=2)):
        with pytest.raises(sas.SASError, match="must be in memory"):
            sas.estimate(mean_bmi, BMI, frames[0], rest)


def test_its_own_error_says_which_table_it_was_given(frames):
    def fails_on_many(rows, weights):
        return 1 / (len(rows) < 5000)

    with pytest.raises(ZeroDivisionError) as caught:
        sas.estimate(fails_on_many, BMI, *frames)
    assert caught.traceback[-1].name == "fails_on_many"
    assert "every row, with its reviewed columns imputed: 15,000" in caught.value.__notes__[0]


def test_failed_replicates_are_counted(frames):
    def failing(every):
        calls = iter(range(-3, 10**6))

        def function(rows, weights):
            if (call := next(calls)) in range(0, 200, every):
                raise np.linalg.LinAlgError(call)
            return mean_bmi(rows, weights)

        return function

    with pytest.warns(sas.SASWarning, match=r"4 of 100 replicates failed.*LinAlgError\(0\)"):
        assert "96" in str(sas.estimate(failing(50), BMI, *frames, n_replicates=100).summary())
    with pytest.raises(sas.SASError, match="of 100 replicates failed") as caught:
        sas.estimate(failing(10), BMI, *frames, n_replicates=100)
    assert isinstance(caught.value.__cause__, np.linalg.LinAlgError)


def test_its_own_warnings_are_shown_once(frames):
    def noisy(rows, weights):
        warnings.warn(f"slow at {weights.sum()}", FutureWarning, stacklevel=1)
        return mean_bmi(rows, weights)

    with pytest.warns(FutureWarning, match="slow at") as caught:
        sas.estimate(noisy, BMI, *frames, **FEW)
    assert len(caught) == 1


def test_what_would_make_an_interval_doubtful_is_warned_of(rows):
    def share(rows, weights):
        return np.average(rows["smoker"], weights=weights)

    with pytest.warns(sas.SASWarning, match="'smoker' was imputed with no mistake"):
        sas.estimate(share, "smoker ~ coded", *review(rows.assign(coded=rows["smoker"]), "smoker"))
    with pytest.warns(sas.SASWarning) as caught:
        sas.estimate(
            share, "smoker ~ age", *review(rows.assign(smoker=rows.index % 150 == 1), "smoker")
        )
    said = " ".join(str(note.message) for note in caught)
    assert "Fewer than 5 of the charts that stand for most patients have smoker = 1" in said

    extreme = rows.assign(bmi=rows["bmi"].mask(rows.index < 2, 300))
    with pytest.warns(sas.SASWarning) as caught:
        sas.estimate(mean_bmi, BMI, *review(extreme, "bmi"))
    assert any("A few charts carry the variance of estimate" in str(w.message) for w in caught)

    def gap(rows, weights):
        return np.average(rows["bmi"] - rows["reported"], weights=weights)

    with pytest.warns(sas.SASWarning, match="labels alone give a smaller standard error"):
        sas.estimate(gap, "bmi ~ age", *review(rows, "bmi"))


@pytest.mark.parametrize("carrying", [2, 10, 400])
def test_the_replicates_show_how_many_signs_carry_a_variance(carrying):
    numbers = np.arange(400)
    replicates = np.array([[draw_signs(0, k, 400)[0, :carrying].sum()] for k in numbers])
    found = concentration(replicates, 0, numbers, 400).item()
    assert found == pytest.approx(1 / carrying, rel=0.3, abs=0.003)


def test_the_variance_is_inflated_as_in_a_fit(frames, monkeypatch):
    def errors(few):
        monkeypatch.setattr("sas_glm._model.own_analysis.concentration", lambda *_: np.r_[few])
        return sas.estimate(mean_bmi, BMI, *frames, **FEW).bse.item()

    assert errors(0.1) == pytest.approx(errors(0.0) * np.sqrt(1.1))


def test_the_result_has_a_fits_tests_and_tables(frames):
    found = sas.estimate(two_means, BMI, *frames, n_replicates=50)
    covariance, (bmi, age) = found.cov_params().to_numpy(), found.params
    test = found.t_test("bmi - age = 27")
    assert test.sd.item() == pytest.approx(np.sqrt([1, -1] @ covariance @ [1, -1]))
    assert test.effect.item() == pytest.approx(bmi - age)
    gaps = np.array([bmi - 27, age])
    statistic = found.wald_test("bmi = 27, age = 0").statistic
    assert statistic == pytest.approx(gaps @ np.linalg.solve(covariance, gaps))
    np.testing.assert_allclose(found.pvalues, 2 * stats.norm.sf(abs(found.params / found.bse)))
    ratios = found.tidy(alpha=0.1, exponentiate=True)[["ci_lower", "ci_upper"]]
    np.testing.assert_allclose(np.log(ratios), found.conf_int(0.1))
    alone = float(found.summary().tables[1].data[1][-1])
    assert alone == pytest.approx(frames[0]["bmi"].sem(), rel=0.25)

    low, high = np.exp(found.conf_int().loc["age"])
    table = sas.regression_table(found, exponentiate=True, terms="age", labels={"age": "Age"})
    assert (
        table.loc[("Age", ""), "Ratio (95% CI)"] == f"{np.exp(age):.2f} ({low:.2f} to {high:.2f})"
    )
    assert sas.forest_plot(found).get_xlabel() == "Estimate (95% CI)"


def test_every_table_with_intervals_goes_into_a_manuscript(rows):
    frames = review(rows, "y")
    res = sas.fit("y ~ smoker + stage | billed", *frames)
    agreement = sas.agreement("y ~ I(billed > 0.5) + smoker", *frames)
    tables = {
        "Risk": res.avg_predictions(rows),
        "Risk ": res.avg_predictions(rows, {"smoker": [0, 1]}, by="stage"),
        "Difference in risk": res.avg_comparisons(rows, "stage"),
        "Risk ratio": res.avg_comparisons(rows, "smoker", comparison="ratio", by="stage"),
        "Agreement": agreement.by_class,
        "Difference in agreement": agreement.differences,
    }
    for measure, table in tables.items():
        shown = sas.regression_table(table)[f"{measure.strip()} (95% CI)"]
        numbers = table[["estimate", "ci_lower", "ci_upper"]].to_numpy()
        assert list(shown) == ["{:z.2f} ({:z.2f} to {:z.2f})".format(*row) for row in numbers]
        assert sas.forest_plot(table).get_xscale() == ("log" if "ratio" in measure else "linear")
    ratios = tables["Risk ratio"]
    assert sas.regression_table(ratios, exponentiate=True).equals(sas.regression_table(ratios))
