"""What comes back from the reviewers: repeated rows, unclear answers and follow-up."""

import numpy as np
import pandas as pd
import pytest

import sas_glm as sas

from ..helpers import notes, quietly
from .cohorts import FORMULA, coded_cohort, followed

BY_WORD = "Surv(years, end == 'relapse', competing=end == 'death') ~ age | coded + seen"


def surv_fit(formula, rows, **options):
    return sas.fit(formula, rows[:600], rows[600:], horizon=5, **options)


def test_charts_entered_twice_are_noticed_by_their_id():
    rows = coded_cohort()
    sheet = pd.concat([rows[:400], rows[:400].query("y == 1")])
    repeats = f"{len(sheet) - 400} labeled rows repeat another's 'id'"
    for labeled in (sheet, sheet.set_index("id"), sheet.astype({"id": str})):
        with pytest.warns(sas.SASWarning, match=repeats):
            sas.fit_supervised(FORMULA, labeled)
    assert sas.fit_supervised(FORMULA, sheet.drop(columns="id")).n_labeled == len(sheet)
    assert sas.fit_supervised(FORMULA, sheet.assign(mrn=sheet["id"]), cluster="id").nobs == len(
        sheet
    )


def test_repeats_are_noticed_in_an_untidy_sheet():
    rows = coded_cohort().assign(smoker=lambda rows: rows["id"] % 2, site="a")
    sheet = pd.concat([rows[:400], rows[:30]], ignore_index=True)
    second_reading = sheet.assign(smoker=sheet["smoker"] ^ (sheet.index > 420))
    for labeled in (
        sheet.assign(id=sheet["id"].mask(sheet.index == 200)),
        sheet.set_index(["site", "id"]),
        sheet.assign(form=sheet.index),
        second_reading,
    ):
        with pytest.warns(sas.SASWarning, match="30 labeled rows repeat another's 'id'"):
            sas.fit("y ~ age + smoker | coded", labeled, rows[400:], reviewed=["y", "smoker"])


@pytest.mark.parametrize("reviewers", [2, 3])
@pytest.mark.parametrize("source", ["frame", "file", "one table", "no ID", "none"])
def test_a_row_for_each_reviewer_is_noticed(reviewers, source, tmp_path):
    rows = coded_cohort(2000).round({"age": 0})
    sheet = pd.concat([rows[:300]] * reviewers, ignore_index=True).reset_index(names="reading")
    sheet.loc[:19, "y"], sheet.loc[20, "age"] = 1 - sheet["y"][:20], 3
    (rest := rows[300:].drop(columns="y")).to_parquet(tmp_path / "rest")
    call, *frames = {
        "frame": (sas.fit, sheet, rest),
        "file": (sas.fit, sheet, tmp_path / "rest"),
        "one table": (sas.fit, pd.concat([sheet, rest])),
        "no ID": (sas.fit, sheet, rest.drop(columns="id")),
        "none": (sas.fit_supervised, sheet),
    }[source]
    with pytest.warns(sas.SASWarning, match=f"{len(sheet) - 300} labeled rows.*cluster='id'"):
        call(FORMULA, *frames)


@pytest.mark.parametrize("seed", range(3))
def test_a_detailed_code_is_no_id(seed):
    rows = coded_cohort(seed=seed)
    # It gives the surrogate and the outcome both, so only the unlabeled rows show what it is.
    rows["icd"] = 1000 * rows["coded"] + 100 * rows["y"] + rows.pop("id") % 70
    found = sas.mean("y ~ 1 | coded", rows[:500], rows[500:].drop(columns="y"))
    assert found["n_labeled"].item() == 500
    rows["icd"] = 1000 * rows["coded"] + rows.index % 90
    assert sas.fit_supervised("y ~ coded", rows[:500]).nobs == 500


@pytest.mark.parametrize("seed", range(5))
def test_a_score_or_a_cost_that_recurs_is_no_id(seed):
    rows = coded_cohort(400, seed=seed).assign(years=lambda rows: (50 + 25 * rows["age"]) // 1)
    scored = rows.assign(score=2 * rows["years"] + rows["group"])
    assert scored["score"].nunique() > 100
    assert sas.fit_supervised("y ~ years + group", scored).n_labeled == 400
    cost = np.arange(400)
    cost[np.flatnonzero(rows["group"] == 0)[:4]] = 0
    assert sas.fit_supervised("y ~ group", rows[["y", "group"]].assign(cost=cost)).nobs == 400


def test_the_summary_lists_how_follow_up_ended():
    rows = followed()
    counts = rows["end"][:600].value_counts()
    assert (
        f"'relapse' ({counts['relapse']}) as the event; 'death' ({counts['death']}) as competing; "
        f"'censored' ({counts['censored']}) as censored"
    ) in notes(surv_fit(BY_WORD, rows))


@pytest.mark.parametrize(
    "word",
    ["chart not found", "Equivocal", "relapsed", "Not found in EHR", "unclear - see note", "TBD"],
)
def test_a_word_that_was_not_meant_as_no_event_draws_a_warning(word):
    rows = followed()
    rows.loc[:19, "end"] = word
    with pytest.warns(sas.SASWarning, match=word):
        assert f"'{word}' (20)" in notes(surv_fit(BY_WORD, rows))
    with pytest.warns(sas.SASWarning, match=word):
        sas.fit_supervised("I(end == 'relapse') ~ age", rows[:600])


def test_a_blank_cause_beside_a_time_draws_a_warning():
    rows, formula = followed(), "Surv(years, status == 1, competing=status == 2) ~ age | coded"
    rows["status"] = rows["status"].where((rows["status"] > 0) & (rows.index < 600))
    blank = rows["status"][:600].isna().sum()
    with pytest.warns(sas.SASWarning) as caught:
        sas.fit(formula, rows.assign(years=rows["years"][:600]), horizon=5)
    assert any(f"{blank} rows of labeled_df have a time but no" in str(w.message) for w in caught)


def test_a_flag_for_censoring_is_not_taken_for_the_event_in_silence():
    rows = followed().assign(CNSR=lambda rows: 1 * (rows["status"] != 1))
    with pytest.warns(sas.SASWarning) as caught:
        surv_fit("Surv(years, CNSR) ~ 1 | coded", rows)
    assert "write CNSR == 0" in str(caught[0].message)
    right = surv_fit("Surv(years, status == 1) ~ 1 | coded", rows)
    assert surv_fit("Surv(years, CNSR == 0) ~ 1 | coded", rows).params.equals(right.params)


def test_only_what_is_known_at_time_zero_is_offered_as_strata():
    rows = followed().assign(long=lambda rows: 1 * (rows["seen"] > 3))
    frames, formula = (rows[:600], rows[600:]), "Surv(years, status == 1) ~ long | coded"
    with pytest.warns(
        sas.SASWarning, match="Censoring depends on long.*makes matters worse"
    ) as seen:
        sas.evaluate(formula, *frames, horizon=5)
    assert "censoring_strata" not in str(seen[0].message)
    with pytest.warns(sas.SASWarning, match="'coded', which is a surrogate.*time zero"):
        surv_fit(BY_WORD, rows, censoring_strata="coded")
    with pytest.warns(sas.SASWarning, match="'coded', which is the score"):
        sas.evaluate(
            "Surv(years, status == 1) ~ coded", *frames, horizon=5, censoring_strata="coded"
        )
    by_site = sas.evaluate(BY_WORD, *frames, horizon=5, by="site", censoring_strata="site")
    assert list(by_site.metrics.index.unique("site")) == ["a", "b"]


def test_impute_says_that_it_gives_no_risk_by_a_horizon():
    with pytest.warns(sas.SASWarning, match="not a patient's chance"):
        surv_fit(BY_WORD, rows := followed()).impute(rows)


def test_errors_about_follow_up_point_the_right_way():
    rows = followed()
    rows["found"] = np.where(rows.index < 9, "unclear", np.where(rows["status"] == 1, "Y", "N"))
    with pytest.raises(sas.SASError, match="make it missing"):
        surv_fit("Surv(years, found) ~ age | coded", rows)
    had = rows["status"] == 1
    rows = rows.assign(first=rows["years"].where(had), last=rows["years"].mask(had))
    with pytest.raises(sas.SASError, match="join them with fillna"):
        surv_fit("Surv(np.fmin(first, last), status == 1) ~ age | coded", rows)


def groupings(rows):
    frames = rows[:1500], rows[1500:]
    return [
        lambda: sas.fit(FORMULA, *frames, evaluate_by="site").evaluate(by="site").metrics,
        lambda: sas.fit(FORMULA, *frames).avg_predictions(rows, by="site"),
        lambda: sas.fit(FORMULA, *frames).avg_comparisons(rows, "group", by="site"),
        lambda: sas.evaluate("y ~ coded", *frames, by="site").metrics,
    ]


@pytest.mark.parametrize("call", range(4))
def test_groups_follow_one_rule_everywhere(call):
    rows = coded_cohort()
    with pytest.raises(sas.SASError, match=r"'a' and 'a '.*spaces"):
        groupings(rows.assign(site=np.resize(["a", "a ", "b"], 4000)))[call]()
    with pytest.warns(sas.SASWarning, match="'AA' and 'Aa', which differ only by case"):
        table = groupings(rows.assign(site=np.resize(["AA", "Aa"], 4000)))[call]()
    assert list(table.index.unique(0)) == ["AA", "Aa"]
    with pytest.raises(sas.SASError, match="over 100 values"):
        groupings(rows.assign(site=rows["id"] % 101))[call]()


def test_averages_by_group_need_a_column_and_a_covariate():
    rows = coded_cohort()
    res = sas.fit("y ~ 1 | coded", rows[:400], rows[400:])
    with pytest.raises(sas.SASError, match="by must be the name of a column, not Series"):
        res.avg_predictions(rows, by=rows["age"] > 0)
    with pytest.warns(sas.SASWarning, match="no covariates.*every group of 'group' the same"):
        res.avg_predictions(rows, by="group")


@pytest.mark.parametrize(("term", "thin"), [("rare", r"rare\."), ("site", r"site\[a\]\.")])
def test_compare_says_which_ratios_rest_on_too_few_rows(term, thin):
    rows, formula = coded_cohort().assign(rare=np.arange(4000) % 40 == 0), f"y ~ {term} | coded"
    rows["site"] = np.where(rows["rare"], "a", np.resize(["b", "c"], 4000))
    fits = (
        quietly(sas.fit, formula, rows[:400], rows[400:]),
        quietly(sas.fit_supervised, formula, rows[:400]),
    )
    with pytest.warns(sas.SASWarning, match=f"inform {thin}.*extra_labels are unreliable"):
        sas.compare(*fits)


@pytest.mark.parametrize(
    ("charts", "reviewers", "alone"),
    [(100, 2, True), (100, 6, True), (100, 2, False), (15, 3, False)],
)
def test_reviewers_are_noticed_with_no_predictors(charts, reviewers, alone):
    rows = pd.DataFrame({"id": np.arange(2000), "y": np.random.default_rng(0).integers(0, 2, 2000)})
    sheet = pd.concat([rows[:charts]] * reviewers, ignore_index=True)
    with pytest.warns(sas.SASWarning, match="cluster='id'"):
        sas.mean("y ~ 1", sheet, None if alone else rows[charts:].drop(columns="y"))


def test_even_batches_of_a_lopsided_review_are_no_id():
    sheet = pd.DataFrame({"batch": np.arange(60) // 5, "y": 1})
    sheet.loc[15, "y"] = 0
    assert sas.mean("y ~ 1", sheet)["n_labeled"].item() == 60
