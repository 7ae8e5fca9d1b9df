"""Every call that imputes notices the same mistakes in the data, and no clean table alarms it."""

import io
import unicodedata
import warnings

import numpy as np
import pandas as pd
import pytest

import sas_glm as sas

from ..helpers import cohort, notes, quietly

GAUSSIAN = {"family": "gaussian"}
CALLS = {
    "fit": lambda *t, **k: sas.fit("bmi ~ age | stated", *t, **GAUSSIAN, **k),
    "mean": lambda *t, **k: sas.mean("bmi ~ 1 | age + stated", *t, **k),
    "evaluate": lambda *t, **k: sas.evaluate("bmi ~ age | stated", *t, **GAUSSIAN, **k),
    "reviewed": lambda *t, **k: sas.fit("y ~ bmi + age | stated", *t, reviewed="bmi", **k),
}
every_call = pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)


def patients(size=1800):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"id": 1000 + np.arange(size), "age": rng.normal(60, 10, size)})
    rows["bmi"] = rng.normal(27, 4, size)
    rows["stated"] = rows["bmi"] + rng.normal(0, 2, size)
    rows["y"] = 1 * (rng.logistic(size=size) < 0.15 * (rows["bmi"] - 28))
    rows["cause"] = rng.choice(["cancer", "heart", "stroke"], size)
    return rows.assign(llm=rows["cause"].mask(rng.random(size) < 0.2, "heart"), p=300 / size)


def split(rows, hidden="bmi"):
    return rows[:300].copy(), rows[300:].drop(columns=hidden)


def said(call, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call(*arguments, **options)
    return " ".join(str(warning.message) for warning in caught)


@every_call
def test_a_clean_table_is_quiet_whatever_its_unused_columns(call):
    rows = patients().round({"age": -1, "stated": 0})
    rows = rows.assign(
        ratio=1 / rows.index.to_series(),
        code=rows["stated"].astype(str) + rows["age"].astype(str),
        seen=pd.date_range("2020-01-01", periods=len(rows)),
        lists=[[i] for i in rows.index],
    )
    assert said(call, *(part.reset_index(drop=True) for part in split(rows))) == ""


@every_call
def test_a_code_in_a_surrogate_is_named(call):
    rows = patients()
    rows.loc[[7, 900, 901], "stated"] = 999
    assert "'stated' has values far from all its others: 999 on 3 rows" in said(call, *split(rows))


@every_call
def test_a_surrogate_in_other_units_is_named(call):
    rows = patients()
    rows.loc[1760:, "stated"] *= 10
    assert "far beyond all the labeled ones in stated," in said(call, *split(rows))


def test_a_count_cannot_run_away_beside_a_given_score():
    labeled, unlabeled = cohort("poisson")
    arguments = "y ~ np.exp(-b / 2) | s", labeled, unlabeled
    assert said(sas.evaluate, *arguments, family="poisson") == ""
    unlabeled.loc[500, "s"] = 999
    warned = said(sas.evaluate, *arguments, family="poisson")
    assert "'s' has values far from all its others" in warned
    found = quietly(sas.evaluate, *arguments, family="poisson").metrics.loc["mean"]
    # That row counts as five times the largest label, which the standard error allows for.
    one_row = 5 * labeled["y"].max() / 1200
    assert one_row < found["std_err"] < 2 * np.hypot(one_row, labeled["y"].sem())
    assert found["ci_lower"] < labeled["y"].mean() < found["ci_upper"]


def test_a_mark_of_no_width_makes_no_class_of_its_own():
    rows = patients()
    rows.loc[5, "cause"] = "heart\u200b"
    with pytest.raises(sas.SASError, match=r"heart\\u200b"):
        sas.mean("I(cause == 'heart') ~ 1 | llm", *split(rows, "cause"))


def test_far_values_that_predict_nothing_make_no_wild_imputations():
    rows = patients()
    rows.loc[1760:, "age"] *= 3
    assert "wild" not in said(CALLS["mean"], *split(rows))


@every_call
@pytest.mark.parametrize("coarse", [False, True], ids=["by copies", "by ID"])
@pytest.mark.parametrize("shared", [300, 60], ids=["all", "unread"])
def test_charts_in_both_tables_are_noticed(call, coarse, shared):
    rows = patients().round(-1).assign(id=patients()["id"], y=patients()["y"], p=1 / 6)
    rows = rows.assign(bmi=patients()["bmi"]) if coarse else patients().drop(columns="id")
    sheet = rows[:300].assign(bmi=rows["bmi"][:240])
    rest = rows[300 - shared :].drop(columns="bmi").reset_index(drop=True)
    assert "count twice" in said(call, sheet, rest, label_prob="p")
    assert said(call, sheet, rest[shared:].reset_index(drop=True), label_prob="p") == ""


@pytest.mark.parametrize("call", list(CALLS)[1:])
def test_surrogates_with_no_unlabeled_row_draw_a_warning(call):
    assert "There are no unlabeled rows" in said(CALLS[call], patients())


def test_a_fully_labeled_table_without_surrogates_is_quiet():
    rows = patients()
    assert said(sas.mean, "y ~ cause", rows) == ""
    assert said(sas.evaluate, "y ~ bmi", rows, by="cause") == ""
    assert said(sas.fit, "y ~ bmi + age", rows, reviewed="bmi") == ""


def test_a_call_with_no_summary_warns_sooner_of_unread_charts():
    sheet, rest = split(patients())
    sheet.loc[200:, "bmi"] = np.nan
    for call in ("mean", "evaluate"):
        assert "100 rows of labeled_df have no label" in said(
            CALLS[call], sheet, rest, label_prob="p"
        )
    assert "100 of the 300 charts" in notes(CALLS["fit"](sheet, rest, label_prob="p"))


def test_a_mean_names_a_surrogate_that_adds_nothing():
    frames = split(patients().assign(flag=0))
    assert "left out: flag" in said(sas.mean, "bmi ~ 1 | stated + flag", *frames)
    assert said(sas.mean, "bmi ~ llm | stated + llm", *frames) == ""


@pytest.mark.parametrize("covariates", ["age + born", "born + age"])
def test_a_collinear_reviewed_column_is_left_out(covariates):
    frames = split(rows := patients().assign(born=lambda rows: 2020 - rows["age"]), "born")
    with pytest.warns(sas.SASWarning, match="left out: born"):
        res = sas.fit(f"y ~ {covariates}", *frames, reviewed="born")
    everyone = sas.fit_supervised("y ~ age", rows)
    assert np.isnan(res.params["born"])
    assert abs(res.params["age"] - everyone.params["age"]) < everyone.bse["age"] / 5
    assert res.predict(rows).notna().all()
    with pytest.warns(sas.SASWarning, match="breaks that pattern"):
        res.predict(rows.assign(born=1950))


def test_charts_chosen_by_a_known_outcome_are_noticed():
    rows = patients().sort_values("y", ascending=False).assign(stated=lambda rows: rows["age"] ** 2)
    rows = pd.concat([rows[:230], rows[-70:], rows[230:-70]])
    assert "differ in the outcome" in said(CALLS["reviewed"], *split(rows))


def test_the_summary_says_that_unlabeled_outcomes_are_not_used():
    rows = patients()
    assert "in unlabeled_df is not used" in notes(CALLS["fit"](rows[:300], rows[300:]))
    for call in ("fit", "reviewed"):
        assert "not used" not in notes(CALLS[call](*split(rows)))


@pytest.mark.parametrize("code", ["NASK", "ASKU", "NI", "NAV", "MSK", "INV"])
def test_redcaps_codes_for_missing_are_named(code):
    sheet, rest = split(patients(), "cause")
    sheet.loc[:29, "cause"] = code
    assert f"{code!r} on 30 rows" in said(sas.fit, "y ~ cause | llm", sheet, rest, reviewed="cause")


def test_minus_one_may_be_a_true_value():
    rows = patients()
    frames = split(rows.assign(y=rows["cause"].factorize()[0] - 1), "y")
    with pytest.raises(sas.SASError, match=r'make it missing.*true values, use family="gaussian"'):
        sas.mean("y ~ 1 | llm", *frames)


@pytest.mark.parametrize("levels", [("Negative", "Positive"), (1, 2)])
def test_two_classes_in_c_get_their_shares(levels):
    rows = patients()
    frames = split(rows.assign(y=np.take(levels, rows["y"])), "y")
    shares = sas.mean("C(y) ~ 1 | stated", *frames)["estimate"]
    alone = sas.mean(f"I(y == {levels[1]!r}) ~ 1 | stated", *frames).iloc[0]
    assert shares.iloc[1] == pytest.approx(alone["estimate"], abs=alone["std_err"] / 5)
    with pytest.raises(sas.SASError, match=r"with I\(y == "):
        sas.fit("C(y) ~ age | stated", *frames)


def test_a_column_that_most_rows_lack_may_be_reviewed():
    rows = patients().assign(cause=lambda rows: rows["cause"][:300])
    assert "with reviewed=" in said(sas.mean, "y ~ cause", rows)
    assert "reviewed" not in said(sas.fit_supervised, "y ~ cause", rows)


def test_a_validation_sample_without_the_outcome_is_not_called_swapped():
    sheet, rest = split(patients())
    with pytest.raises(sas.SASError, match=r"not in labeled_df. The labeled rows need"):
        CALLS["reviewed"](sheet.drop(columns="y"), rest)


def test_free_text_is_quoted_and_not_a_proper_class():
    rows = patients()
    rows["llm"] = rows["llm"].mask(rows.index % 10 == 3, "See note " + rows["id"].astype(str))
    with pytest.raises(sas.SASError, match=r"such as 'See note.*one more class"):
        sas.mean("cause ~ 1 | llm", *split(rows, "cause"))


@pytest.mark.parametrize("formula", ["y ~ 1 | llm", "y ~ llm", "y ~ 1 | I(llm == 'coração')"])
def test_the_remedy_for_two_forms_of_an_accent_works(formula):
    rows = patients().replace({"heart": "coração"})
    rows.loc[5, "llm"] = unicodedata.normalize("NFD", "coração")
    with pytest.raises(sas.SASError, match=r"\\u0327.*normalize\('NFKC'\)"):
        quietly(sas.mean, formula, *split(rows, "y"))
    rows["llm"] = rows["llm"].astype("string").str.normalize("NFKC")
    assert said(sas.mean, formula, *split(rows, "y")) == ""


@pytest.mark.parametrize("formula", ["bmi ~ 1 | age", "id ~ age | stated"])
def test_a_space_after_each_comma_is_named(formula):
    rows = pd.read_csv(io.StringIO(patients().to_csv(index=False).replace(",", ", ")))
    with pytest.raises(sas.SASError, match=r"mean ' (bmi|age)'\?.*skipinitialspace") as error:
        sas.mean(formula, rows)
    assert "backticks" not in str(error.value)


@pytest.mark.parametrize("call", ["mean", "evaluate"])
def test_a_number_that_no_chart_contradicts_is_named(call):
    labeled, unlabeled = split(patients())
    labeled["stated"] = labeled["bmi"]
    assert "stated equals the outcome on all 300" in said(CALLS[call], labeled, unlabeled)


def test_a_reviewed_slope_that_is_worse_than_the_labels_own_is_warned_of():
    """The other slope gains, as it nearly always does, and must not hide the loss."""
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(rng.normal(size=(4000, 2)), columns=["x", "age"])
    rows["s"], rows["y"] = (
        rng.normal(rows["x"], 0.5),
        rng.normal((np.exp(rows["x"]) + rows["age"]) / 2),
    )
    formula, frames = "y ~ np.exp(x) + age | s", split(rows, "x")
    with pytest.warns(sas.SASWarning, match="clearly larger than the labels alone"):
        res = sas.fit(formula, *frames, reviewed="x", **GAUSSIAN)
    ratios = res.bse / sas.fit_supervised(formula, frames[0], **GAUSSIAN).bse
    assert ratios["age"] < 1 < 4 / 3 < ratios["np.exp(x)"]
