"""Charts that were drawn and not read, and chances that do not fit the charts."""

import io

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import sas_glm as sas

from ..helpers import assert_same, notes, quietly, summary_value
from .cohorts import FORMULA, by_hand, coded_cohort, followed, losing, stratified

CHANCE = {"label_prob": "chance"}


@pytest.fixture(scope="module")
def review():
    drawn, rest = stratified(coded_cohort().assign(fold=np.arange(4000) % 5))
    return losing(drawn), rest


def assert_near(found, expected):
    """The model of being read is shrunk, so it is only near each stratum's own share."""
    np.testing.assert_array_less(
        abs(found["estimate"] - expected["estimate"]), expected["std_err"] / 5
    )
    np.testing.assert_allclose(found["std_err"], expected["std_err"], rtol=0.05)


def test_it_agrees_with_chances_corrected_by_hand(review):
    res = sas.fit(FORMULA, *review, **CHANCE, folds="fold")
    assert_near(res.tidy(), sas.fit(FORMULA, by_hand(*review), **CHANCE, folds="fold").tidy())
    assert (res.n_labeled, res.nobs) == (390, 4000)
    res.save(file := io.BytesIO())
    assert summary_value(sas.load(io.BytesIO(file.getvalue())), "Unread charts:") == "110"
    assert "110 of the 500 charts that were drawn are unread" in notes(res)


def test_every_call_that_takes_the_chances_allows_for_it(review):
    sheet, table, options = review[0], by_hand(*review), CHANCE | {"folds": "fold"}
    alone = (sas.fit_supervised(FORMULA, rows, **options) for rows in (sheet, table.dropna()))
    assert_near(*(res.tidy() for res in alone))
    given = (sas.evaluate("y ~ coded | age", *frames, **options) for frames in (review, [table]))
    assert_near(*(found.at_thresholds(1)[:4] for found in given))
    held_out = sas.cross_validate(FORMULA, *review, **CHANCE, n_splits=3, n_repeats=1).predictions
    stands_for = held_out["weight"].groupby(sheet.dropna()["coded"].to_numpy()).sum()
    np.testing.assert_allclose(stands_for, table["coded"].value_counts().sort_index(), rtol=0.03)


def test_pseudo_values_are_weighted_by_the_chance_of_being_read():
    drawn, rest = stratified(followed().assign(y=lambda rows: 1.0 * (rows["status"] == 1)))
    review, formula = (losing(drawn), rest), "Surv(years, y) ~ age | coded + seen"
    fits = (sas.fit(formula, *f, **CHANCE, horizon=5) for f in (review, [by_hand(*review)]))
    assert_near(*(res.evaluate().metrics[:1] for res in fits))


def test_loss_that_follows_a_covariate_is_modelled():
    drawn, rest = stratified(coded_cohort(20_000), 2000, 4000)
    lost = np.random.default_rng(1).random(len(drawn)) < 1 / (1 + np.exp(1 - drawn["age"]))
    sheet = drawn.assign(y=drawn["y"].mask(lost))
    with pytest.warns(sas.SASWarning, match="taken as unread charts"):
        cv = sas.cross_validate(FORMULA, sheet, rest, **CHANCE, n_splits=3, n_repeats=1)
    ages = sheet.dropna()["age"]
    assert ages.mean() < -0.15
    assert abs(np.average(ages, weights=cv.predictions["weight"])) < 0.05


def test_chances_that_were_corrected_already_are_left_alone(review):
    table = by_hand(*review)
    res = sas.fit(FORMULA, table[:500], table[500:], **CHANCE, folds="fold")
    assert_same(res, sas.fit(FORMULA, table, **CHANCE, folds="fold"))
    assert "used as it stands" in notes(res)
    for rows in (table[:500], table):
        alone = quietly(sas.fit_supervised, FORMULA, rows, **CHANCE)
        assert_same(alone, sas.fit_supervised(FORMULA, table.dropna(), **CHANCE))
        assert "not taken as unread charts" in notes(alone)


@pytest.mark.parametrize("read", [389, 390, 391])
@pytest.mark.parametrize("chance", [0.15, 0.1501, 1 / 7, 500 / 3500.5])
def test_the_labels_alone_allow_for_it_whatever_the_chances_digits(read, chance):
    sheet = coded_cohort(500).assign(chance=chance, y=lambda rows: rows["y"][:read])
    found = notes(sas.fit_supervised(FORMULA, sheet, **CHANCE))
    assert f"{500 - read} of the 500 charts that were drawn are unread" in found


def test_the_labels_alone_allow_for_it_when_most_of_the_cohort_was_drawn():
    rows = coded_cohort(1000)
    sheet, rest = stratified(rows, rows["coded"].sum(), 800)
    sheet = losing(sheet)
    alone = sas.fit_supervised(FORMULA, sheet, **CHANCE)
    assert_near(
        alone.tidy(), sas.fit_supervised(FORMULA, by_hand(sheet, rest).dropna(), **CHANCE).tidy()
    )


@pytest.mark.parametrize(("uncoded", "never_drawn"), [(300, 1000), (3000, None)])
def test_the_labels_alone_drop_rows_that_were_never_drawn(uncoded, never_drawn):
    drawn, rest = stratified(coded_cohort(), 200, uncoded)
    with pytest.warns(sas.SASWarning, match="Dropped"):
        found = sas.fit_supervised(FORMULA, pd.concat([drawn, rest[:never_drawn]]), **CHANCE)
    assert_same(found, sas.fit_supervised(FORMULA, drawn, **CHANCE))


@pytest.mark.parametrize("cache", [True, False])
def test_clusters_and_other_sources_agree(review, cache, tmp_path):
    sheet, rest = (rows.assign(family=rows["id"] // 3) for rows in review)
    options = CHANCE | {"cluster": "family", "folds": "home", "cache": cache}
    sheet, rest = (rows.assign(home=rows["family"] % 3) for rows in (sheet, rest))
    rest.to_parquet(path := tmp_path / "rest.parquet")
    expected = sas.fit(FORMULA, sheet, rest, **options)
    for source in (path, dd.from_pandas(rest, npartitions=2)):
        assert_same(sas.fit(FORMULA, sheet, source, **options), expected)
    table = by_hand(sheet, rest)
    assert_near(expected.tidy(), sas.fit(FORMULA, table, **options | {"cache": True}).tidy())


def test_a_later_wave_does_not_draw_them_again(review):
    sheet, rest = (rows.rename(columns={"chance": "label_prob"}) for rows in review)
    wave = sas.fit(FORMULA, sheet, rest, label_prob="label_prob").select_labels(sheet, rest, 200)
    assert list(wave.labeled["id"]) == list(sheet["id"])
    assert not wave.selected["id"].isin(sheet["id"]).any()
    both = pd.concat([wave.labeled, wave.selected.assign(y=coded_cohort()["y"])])
    res = sas.fit(FORMULA, both, wave.unlabeled, label_prob="label_prob")
    assert (res.n_labeled, summary_value(res, "Unread charts:")) == (590, "110")


def test_mostly_unread_charts_draw_a_warning():
    drawn, rest = stratified(coded_cohort())
    with pytest.warns(sas.SASWarning, match="300 rows of labeled_df have no label, and only 200"):
        sas.fit(FORMULA, losing(drawn, 0.6, 0.6), rest, **CHANCE, cov_type="cautious")


def test_a_single_table_cannot_show_which_charts_were_lost():
    drawn, rest = stratified(coded_cohort())
    with pytest.warns(sas.SASWarning, match="add up to 500 charts, and there are 475.*two frames"):
        sas.fit(FORMULA, pd.concat([losing(drawn, 0.05, 0.05), rest]), **CHANCE)


def test_an_earlier_waves_chances_are_noticed():
    rows = coded_cohort()
    plan = sas.plan_study("I(0.05 + 0.7 * coded) ~ age + group", rows)
    first, options = plan.select_labels(400), {"label_prob": "label_prob"}
    frames = first.selected, first.unlabeled
    second = sas.fit(FORMULA, *frames, **options).select_labels(*frames, 150)
    with pytest.warns(sas.SASWarning, match="stand for [\\d,]+ rows, and there are 4,000.*latest"):
        sas.fit(FORMULA, pd.concat([first.selected, second.selected]), second.unlabeled, **options)


def test_chances_left_in_one_frame_are_noticed():
    rows = coded_cohort()
    with pytest.warns(sas.SASWarning, match="unlabeled_df has a column 'label_prob'.*both frames"):
        sas.fit(FORMULA, rows[:400], rows[400:].assign(label_prob=0.1))


def test_a_sheet_merged_into_the_cohort_is_told_where_the_other_chances_are():
    drawn, rest = stratified(coded_cohort())
    with pytest.raises(sas.SASError, match=r"holds nan.*wave\.unlabeled"):
        sas.fit(FORMULA, pd.concat([drawn, rest.drop(columns="chance")]), **CHANCE)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("chances", [(0.1, 0.1), (0.1, 1 / 3)])
def test_charts_drawn_one_by_one_are_no_alarm(chances, seed):
    rows = coded_cohort(3000).assign(chance=lambda rows: np.take(chances, rows["coded"]))
    drawn = np.random.default_rng(seed + 1).random(len(rows)) < rows["chance"]
    found = sas.evaluate("y ~ coded | age", rows[drawn], rows[~drawn], **CHANCE).metrics.iloc[0]
    assert abs(found["estimate"] - rows["y"].mean()) < 4 * found["std_err"]
