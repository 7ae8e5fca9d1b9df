"""Data that can be fitted, with a warning that is also a note under the summary."""

import numpy as np
import pandas as pd
import pytest

import sas_glm as sas

from ..helpers import MIXED, NUMERIC, cohort, notes, quietly


def fit_with_note(phrase, *arguments, **options):
    with pytest.warns(sas.SASWarning) as caught:
        res = sas.fit(*arguments, **options)
    assert any(phrase in str(warning.message) for warning in caught)
    assert {warning.filename for warning in caught} == {__file__}
    assert phrase in notes(res)
    return res


@pytest.mark.parametrize(
    "extra", [lambda f: 0.1, lambda f: 0.0, lambda f: f["a"], lambda f: 3 - f["a"] + 2 * f["flag"]]
)
def test_a_redundant_column_is_not_estimable_and_the_rest_is_right(frames, clean, extra):
    frames = [f.assign(extra=extra(f)) for f in frames]
    res = fit_with_note("left out: extra", MIXED.replace("|", "+ extra |"), *frames)
    assert res.tidy().loc["extra"].isna().all()
    assert "extra not estimable" in notes(res)
    pd.testing.assert_frame_equal(res.tidy().drop("extra"), clean.tidy())
    pd.testing.assert_frame_equal(
        res.cov_params().drop(index="extra", columns="extra"), clean.cov_params()
    )
    pd.testing.assert_series_equal(res.predict(frames[1]), clean.predict(frames[1]))
    with pytest.warns(sas.SASWarning, match="extra could not be estimated.*new_df breaks"):
        res.predict(frames[1].assign(extra=frames[1]["extra"] + 1))
    with pytest.raises(sas.SASError, match="extra is not estimable"):
        res.t_test("extra = 0")


def test_redundant_surrogates_and_one_level_factors(frames, clean):
    frames = [f.assign(twin=2 * f["s"], only="one") for f in frames]
    res = fit_with_note(
        "left out: only[one], twin", f"{MIXED.replace('|', '+ only |')} + twin", *frames
    )
    pd.testing.assert_frame_equal(res.tidy().drop("only[one]"), clean.tidy())


def test_a_duplicate_is_found_when_columns_outnumber_rows():
    data = sas.simulate(n_labeled=60, n_total=100, p=120, q=1)
    frames = [f.assign(twin=-f["x2"]) for f in (data.labeled, data.unlabeled)]
    res = fit_with_note("left out: twin", "y ~ . | s1", *frames)
    expected = sas.fit(data.formula, *frames)
    pd.testing.assert_series_equal(res.predict(frames[1]), expected.predict(frames[1]))


def test_a_column_that_is_constant_within_one_fold_is_ordinary(frames):
    frames = [f.assign(flag=f["flag"] * (f["fold"] != 0)) for f in frames]
    assert np.isfinite(sas.fit(MIXED, *frames, folds="fold").tidy()).all(axis=None)


def test_a_column_that_varies_in_one_fold_only_is_not_estimable(frames):
    expected = sas.fit(NUMERIC, *frames, folds="fold")
    rare = frames[1].index[frames[1]["fold"] == 0][:2]
    frames = [f.assign(rare=f.index.isin(rare)) for f in frames]
    res = fit_with_note(
        "fall in one fold: rare", NUMERIC.replace("|", "+ rare |"), *frames, folds="fold"
    )
    assert np.isnan(res.params["rare"])
    np.testing.assert_array_less(abs(res.params - expected.params).dropna() / expected.bse, 0.1)
    assert list(res.get_prediction(frames[1]).summary_frame().query("mean != mean").index) == list(
        rare
    )


@pytest.mark.parametrize(
    ("values", "phrase"),
    [
        (lambda f: f.index % 40 == 0, "inform x (5)"),
        (lambda f: f.index % 40 != 0, "inform x (5)"),
        (lambda f: f["site"].mask(f.index % 40 == 0, "a"), "inform x[a] (5)"),
        (lambda f: f["site"].mask((f.index % 40 == 0) & (f.index > 199), "z"), "inform x[T.z] (0)"),
    ],
)
def test_rare_columns_and_levels(frames, values, phrase):
    res = fit_with_note(phrase, "y ~ a + x | s", *(f.assign(x=values(f)) for f in frames))
    assert np.isfinite(res.tidy()).all(axis=None)


def test_few_events():
    labeled, unlabeled = cohort(n=30)
    fit_with_note(
        f"Only {min(labeled['y'].value_counts())} labeled rows are", "y ~ a | s", labeled, unlabeled
    )


def test_a_perfect_surrogate_gives_about_the_all_rows_fit():
    rows, _ = cohort(n=1200)
    rows["s"] = rows["y"]
    res = fit_with_note("predicted perfectly", NUMERIC, rows[:200], rows[200:])
    everyone = sas.fit_supervised(NUMERIC, rows, lambda_risk=0)
    np.testing.assert_array_less(abs(res.params - everyone.params) / everyone.bse, 0.3)
    np.testing.assert_allclose(res.bse, everyone.bse, rtol=0.1)


def test_oversampling_is_noticed_and_label_prob_corrects_it():
    rows, _ = cohort(n=20_000, total=20_000)
    rows["prob"] = np.where(rows["s"] > 2, 0.1, 0.02)
    chosen = np.random.default_rng(1).random(len(rows)) < rows["prob"]
    frames = rows[chosen], rows[~chosen]
    fit_with_note("not a random sample of all rows: they differ in s", NUMERIC, *frames)
    assert "label_prob" in notes(quietly(sas.fit, NUMERIC, *frames))
    res = sas.fit(NUMERIC, *frames, label_prob="prob")
    truth = sas.fit_supervised(NUMERIC, rows).params
    np.testing.assert_array_less(abs(res.params - truth) / res.bse, 3)
    doubled = [f.assign(prob=2 * f["prob"]) for f in frames]
    fit_with_note("label_prob does not fit these frames", NUMERIC, *doubled, label_prob="prob")
    flat = [f.assign(prob=chosen.mean()) for f in frames]
    fit_with_note("Even weighted by label_prob", NUMERIC, *flat, label_prob="prob")


def test_a_level_with_no_labeled_events(frames):
    labeled, unlabeled = frames
    labeled.loc[labeled["site"] == "east", "y"] = 0
    fit_with_note("no events, or only events, for site[east]", MIXED, labeled, unlabeled)


def test_an_imputed_count_that_runs_away():
    labeled, unlabeled = cohort("poisson")
    unlabeled.loc[500, "s"] = 15
    fit_with_note("far beyond every label on", NUMERIC, labeled, unlabeled, family="poisson")
    unlabeled.loc[500, "s"] = 999
    with pytest.raises(sas.SASError, match=r"absurdly large on.*np.log1p"):
        quietly(sas.fit, NUMERIC, labeled, unlabeled, family="poisson")


def test_labeled_rows_repeated_among_the_unlabeled(frames):
    fit_with_note("they count twice", MIXED, frames[0], pd.concat(frames))
    assert sas.fit(MIXED, *(f.reset_index(drop=True) for f in frames)).nobs == 1200


def test_dot_says_when_it_leaves_out_a_possible_covariate(frames):
    res = fit_with_note("'.' leaves out a,", "y ~ . | s + s:a", *frames)
    assert "a" not in res.params
    assert "a" in sas.fit("y ~ . + a | s + s:a", *frames).params


def test_a_large_direction_penalty(frames):
    fit_with_note("undoes most of the debiasing", NUMERIC, *frames, lambda_direction=0.6)
