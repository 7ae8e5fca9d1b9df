"""What a fit with reviewed covariates reports, plans and refuses."""

import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from sklearn.metrics import roc_auc_score

import sas_glm as sas

from ..helpers import notes, summary_value
from ..reviews.cohorts import followed
from .cohorts import exposed_cohort, review

FORMULA = "y ~ smoker + age | coded"


@pytest.fixture(scope="module")
def rows():
    return exposed_cohort()


@pytest.fixture(scope="module")
def res(rows):
    return sas.fit(FORMULA, *review(rows, "smoker"), reviewed="smoker")


def reopened(res):
    res.save(file := io.BytesIO())
    return sas.load(io.BytesIO(file.getvalue()))


def test_the_summary_names_the_columns_and_their_accuracy(rows, res):
    assert summary_value(res, "Reviewed:") == "smoker"
    shown = float(notes(res).partition("smoker (AUC ")[2][:5])
    best = smf.logit("smoker ~ age + coded + y", rows).fit(disp=0).predict(rows[:500])
    assert shown == pytest.approx(roc_auc_score(rows["smoker"][:500], best), abs=0.02)
    assert "labeled rows alone" in repr(res.evaluate())
    assert notes(reopened(res)) == notes(res)


def test_a_risk_difference_needs_no_exposure_in_the_cohort(rows, res):
    found = res.avg_comparisons(rows.drop(columns="smoker"), "smoker").iloc[0]
    glm = smf.logit("y ~ smoker + age", rows).fit(disp=0)
    expected = (glm.predict(rows.assign(smoker=1)) - glm.predict(rows.assign(smoker=0))).mean()
    assert abs(found["estimate"] - expected) < 2 * found["std_err"] < 0.1
    with pytest.raises(sas.SASError, match="'smoker', which only the review gives"):
        res.avg_predictions(rows.drop(columns="smoker"))


def test_chosen_charts_follow_the_spread_of_the_exposures_influence(rows, res):
    wave = res.select_labels(*review(rows, "smoker"), 300, terms=["smoker"])
    rest = pd.concat([wave.selected, wave.unlabeled]).sort_index()
    q = smf.logit("smoker ~ age + coded + y", rows).fit(disp=0).predict(rest)
    pulls = []
    for value in (0, 1):
        x = np.column_stack([np.ones(len(rest)), value + 0 * q, rest["age"]])
        residual = rest["y"] - res.predict(rest.assign(smoker=value))
        pulls.append(x @ res.cov_params()["smoker"].to_numpy() * residual)
    spread = np.sqrt(q * (1 - q)) * abs(pulls[1] - pulls[0])
    assert np.corrcoef(spread, rest["label_prob"])[0, 1] > 0.85
    assert wave.expected.loc["smoker", "se"] < wave.expected.loc["smoker", "se_random"]
    table = rows.assign(smoker=rows["smoker"][:500])
    again = reopened(res).select_labels(table, 300, terms=["smoker"])
    assert list(again.selected.index) == list(wave.selected.index)


def test_a_file_keeps_no_patients_follow_up():
    rows = followed().assign(old=lambda rows: 1 * (rows["age"] > 0))
    frames = review(rows, "old")
    res = sas.fit(
        "Surv(years, status == 1) ~ old | age",
        *frames,
        reviewed="old",
        horizon=5,
        lambda_imputation=0.05,
    )
    assert len(res.select_labels(*frames, 50).selected) == 50
    with pytest.raises(sas.SASError, match="could not hold them"):
        reopened(res).select_labels(*frames, 50)


def test_a_reviewed_column_can_make_subgroups(rows):
    res = sas.fit(FORMULA, *review(rows, "smoker"), reviewed="smoker", evaluate_by="smoker")
    found = res.evaluate(by="smoker").metrics["estimate"].xs("prevalence", level="metric")
    np.testing.assert_allclose(found, rows[:500].groupby("smoker")["y"].mean())


def test_a_rare_level_is_fitted_with_a_warning(rows):
    rows = rows.assign(stage=rows["stage"].mask(rows.index % 170 == 0, "other"))
    with pytest.warns(sas.SASWarning) as caught:
        res = sas.fit("y ~ stage + age | staged", *review(rows, "stage"), reviewed="stage")
    assert any("say too little about that reviewed" in str(w.message) for w in caught)
    assert res.bse["stage[T.late]"] < 0.3


def test_a_case_control_sample_needs_its_chances(rows):
    read = rows.groupby("y").cumcount() < np.where(rows["y"], 400, 150)
    with pytest.warns(sas.SASWarning) as caught:
        sas.fit(FORMULA, rows.assign(smoker=rows["smoker"].where(read)), reviewed="smoker")
    assert any("chosen by their outcome" in str(w.message) for w in caught)


@pytest.mark.parametrize(
    ("outcome", "column", "unknown"),
    [("I(word == 'yes')", "word", "unknown"), ("I(y > 0)", "y", 99)],
)
def test_an_unknown_outcome_is_noticed_on_the_unlabeled_rows(rows, outcome, column, unknown):
    labeled, rest = review(rows.assign(word=np.where(rows["y"], "yes", "no")), "smoker")
    rest = rest.assign(**{column: rest[column].mask(rest.index < 540, unknown)})
    with pytest.warns(sas.SASWarning, match=f"has {unknown!r} on 40 rows"):
        sas.fit(f"{outcome} ~ smoker + age | coded", labeled, rest, reviewed="smoker")


@pytest.mark.parametrize("term", ["packs", "I(packs > 0)", "C(np.minimum(packs, 1))"])
def test_a_number_that_is_often_zero(rows, term):
    packs = rows["smoker"] * np.random.default_rng(1).integers(1, 60, len(rows))
    rows, formula = rows.assign(packs=packs), f"y ~ {term} + age"
    frames = review(rows, "packs")
    res = sas.fit(f"{formula} | coded", *frames, reviewed="packs")
    whole, alone = (smf.logit(formula, part).fit(disp=0) for part in (rows, frames[0]))
    slopes = [name for name in res.params.index if "packs" in name]
    theirs = [name for name in whole.params.index if "packs" in name]
    assert abs(res.params[slopes].item() - whole.params[theirs].item()) < 2 * res.bse[slopes].item()
    assert res.bse[slopes].item() < alone.bse[theirs].item()
    waves = [fit.select_labels(*frames, 50).selected.index for fit in (res, reopened(res))]
    assert waves[0].equals(waves[1])
    with pytest.raises(sas.SASError, match="with values="):
        res.avg_comparisons(frames[1], "packs")


@pytest.mark.parametrize("term", ["stage", "I(stage == 'late')"])
def test_an_unclear_answer_is_not_taken_for_a_level_in_silence(rows, term):
    rows = rows.assign(stage=rows["stage"].mask(rows.index < 60, "unclear"))
    with pytest.warns(sas.SASWarning, match="'stage' has 'unclear' on 60 rows"):
        sas.fit(f"y ~ {term} + age | staged", *review(rows, "stage"), reviewed="stage")


def test_a_mean_by_reviewed_groups_is_shown_the_way(rows):
    frames, formula = review(rows, ["y", "smoker"]), "y ~ smoker | coded + billed"
    with pytest.raises(sas.SASError, match=r"to fit, with reviewed=.*avg_predictions"):
        sas.mean(formula, *frames)
    res = sas.fit(formula, *frames, reviewed=["y", "smoker"])
    found = res.avg_predictions(frames[1], at={"smoker": [0, 1]})
    truth = rows.groupby("smoker")["y"].mean().to_numpy()
    np.testing.assert_array_less(abs(found["estimate"] - truth), 2 * found["std_err"])


def blanked(rows, *columns):
    return [rows.assign(**{name: rows[name][:500] for name in columns})]


@pytest.mark.parametrize(
    ("frames", "reviewed", "advice"),
    [
        (lambda rows: review(rows, ["y", "smoker"]), None, "['y', 'smoker']"),
        (lambda rows: blanked(rows, "y", "smoker"), None, "['y', 'smoker']"),
        (lambda rows: blanked(rows, "smoker"), None, "['smoker']"),
        (lambda rows: review(rows, "smoker"), None, "['smoker']"),
        (lambda rows: (rows[:500], rows[500:].assign(smoker=np.nan)), None, "['smoker']"),
        (lambda rows: review(rows, ["y", "smoker"]), "smoker", "['smoker', 'y']"),
        (lambda rows: blanked(rows, "y", "smoker"), "smoker", "['smoker', 'y']"),
    ],
)
def test_a_column_that_the_unlabeled_rows_lack_points_to_reviewed(rows, frames, reviewed, advice):
    with pytest.raises(sas.SASError) as caught:
        sas.fit(FORMULA, *frames(rows), reviewed=reviewed)
    assert f"pass reviewed={advice}" in str(caught.value)


@pytest.mark.parametrize(
    ("formula", "reviewed", "message"),
    [
        (FORMULA, {"smoker": "coded"}, r"reviewed=\['smoker'\].*\| coded"),
        (FORMULA, [], "at least one column"),
        (FORMULA, "smoking", "Did you mean 'smoker'"),
        (FORMULA, "coded", "which is a surrogate"),
        ("y ~ age", "y", "names no surrogates"),
        ("y ~ smoker + C(np.floor(100 * age)) | coded", "smoker", "needs 10 rows"),
    ],
)
def test_what_has_no_meaning_is_refused(rows, formula, reviewed, message):
    with pytest.raises(sas.SASError, match=message):
        sas.fit(formula, rows[:500], rows[500:], reviewed=reviewed)


def test_follow_up_for_everyone_must_be_in_memory(tmp_path):
    labeled, rest = review(followed(), "age")
    rest.to_parquet(path := tmp_path / "rest.parquet")
    with pytest.raises(sas.SASError, match="must be a table in memory"):
        sas.fit("Surv(years, status == 1) ~ age | coded", labeled, path, reviewed="age", horizon=5)
