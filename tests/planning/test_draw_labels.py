"""Drawing charts at random or within strata, and analysing what was drawn."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import special, stats

import sas_glm as sas


def make_cohort(size=3000):
    rng = np.random.default_rng(0)
    x, smoker = rng.normal(size=size), 1 * (rng.random(size) < 0.4)
    y = rng.binomial(1, special.expit(x + smoker - 1.5))
    columns = {
        "x": x,
        "y": y,
        "smoker": smoker,
        "coded": np.where(rng.random(size) < 0.85, y, 1 - y),
        "coded_smoker": np.where(rng.random(size) < 0.85, smoker, 1 - smoker),
        "site": np.repeat(["rare", "north", "south"], [30, 990, size - 1020]),
        "patient": np.arange(size) // 3,
    }
    return pd.DataFrame(columns, index=np.arange(size)[::-1] + 100)


COHORT = make_cohort()


def whole(wave):
    return pd.concat([wave.labeled, wave.selected, wave.unlabeled]).loc[COHORT.index]


def test_a_random_draw_keeps_the_rows_and_gives_each_its_chance():
    wave = sas.draw_labels(COHORT, 400)
    assert (len(wave.labeled), len(wave.selected), len(wave.unlabeled)) == (0, 400, 2600)
    assert whole(wave).equals(COHORT.assign(label_prob=400 / 3000))
    assert "label_prob" not in COHORT
    assert repr(wave) == "400 charts to review, beside 0 labeled and 2,600 unlabeled rows."


@pytest.mark.parametrize(
    ("n_labels", "by", "expected"),
    [
        (60, "site", {"north": 20, "rare": 20, "south": 20}),
        (401, "site", {"north": 185, "rare": 30, "south": 186}),
        (3000, "site", {"north": 990, "rare": 30, "south": 1980}),
        ({True: 300, 0.0: 100}, "coded", {0: 100, 1: 300}),
        (pd.Series({1: 7, 0: 9}), ["coded"], {0: 9, 1: 7}),
        (
            {(0, 0): 5, (0, 1): 6, (1, 0): 7, (1, 1): 8},
            ["coded", "smoker"],
            {(0, 0): 5, (0, 1): 6, (1, 0): 7, (1, 1): 8},
        ),
    ],
)
def test_each_stratum_gets_its_number_and_its_chance(n_labels, by, expected):
    wave = sas.draw_labels(COHORT, n_labels, by=by)
    assert wave.selected.groupby(by).size().to_dict() == expected
    drawn = COHORT.assign(drawn=COHORT.index.isin(wave.selected.index))
    np.testing.assert_allclose(
        whole(wave)["label_prob"], drawn.groupby(by)["drawn"].transform("mean")
    )
    assert "Strata:" in repr(wave)


def test_each_row_is_drawn_as_often_as_its_chance_says():
    rows, rng, draws = COHORT[20:50], np.random.default_rng(1), 400
    waves = [sas.draw_labels(rows, 8, by="site", random_state=rng) for _ in range(draws)]
    times = pd.concat(wave.selected for wave in waves).index.value_counts()[rows.index]
    chance = np.where(rows["site"] == "rare", 4 / 10, 4 / 20)
    squares = (times - draws * chance) ** 2 / (draws * chance * (1 - chance))
    assert stats.chi2.sf(squares.sum(), len(rows)) > 0.001


def test_a_seed_gives_the_same_draw_from_any_library():
    def drawn(rows, **options):
        return list(sas.draw_labels(rows, 50, by=["site", "coded"], **options).selected["x"])

    first = drawn(COHORT)
    assert first == drawn(COHORT) == drawn(pl.from_pandas(COHORT)) == drawn(pa.table(COHORT))
    assert first != drawn(COHORT, random_state=7)


def test_bands_and_ordered_categories_make_strata():
    rows = COHORT.assign(band=pd.cut(COHORT["x"], [-9, 0, 9, 99]))
    wave = sas.draw_labels(rows, {pd.Interval(-9, 0): 3, "(0, 9]": 5}, by="band")
    assert list(wave.selected["band"].value_counts(sort=False)) == [3, 5, 0]


def test_whole_patients_are_counted_and_drawn():
    wave = sas.draw_labels(COHORT, 50, by="site", cluster="patient")
    counts = wave.selected.groupby("site")["patient"].nunique()
    assert counts.to_dict() == {"north": 20, "rare": 10, "south": 20}
    assert not set(wave.selected["patient"]) & set(wave.unlabeled["patient"])
    expected = COHORT["site"].map({"north": 20 / 330, "rare": 1, "south": 20 / 660})
    np.testing.assert_allclose(whole(wave)["label_prob"], expected)
    assert repr(wave).startswith("50 patients (150 rows)")


@pytest.mark.parametrize(
    ("formula", "hidden", "by", "cluster"),
    [
        ("y ~ x + smoker | coded", "y", None, None),
        ("y ~ x + smoker | coded", "y", ["coded", "site"], None),
        ("y ~ x + smoker | coded", "y", "site", "patient"),
        ("y ~ x + smoker | coded_smoker", "smoker", "y", None),
    ],
)
def test_a_second_wave_follows_from_a_fit_to_the_first(formula, hidden, by, cluster):
    def read(wave):
        return pd.concat([wave.labeled, wave.selected.assign(**{hidden: COHORT[hidden]})])

    def fit(wave):
        design = {"label_prob": "label_prob", "cluster": cluster, "reviewed": hidden}
        return sas.fit(formula, read(wave), wave.unlabeled, **design)

    count = 150 if cluster else 400
    first = sas.draw_labels(COHORT.drop(columns=hidden), count, by=by, cluster=cluster)
    pilot = fit(first)
    second = pilot.select_labels(read(first), first.unlabeled, count)
    assert list(second.labeled.index) == list(first.selected.index)
    assert (whole(second)["label_prob"] >= whole(first)["label_prob"]).all()
    final, truth = fit(second), sas.fit_supervised("y ~ x + smoker", COHORT).params
    assert (abs(final.params - truth) < 3 * final.bse).all()
    assert final.bse["smoker"] < pilot.bse["smoker"]


@pytest.mark.parametrize(
    ("rows", "n_labels", "options", "message"),
    [
        (COHORT, {1: 30}, {"by": "coded"}, "nothing from the stratum coded = 0,"),
        (COHORT, {1: 30, 0: 0}, {"by": "coded"}, "nothing from the stratum coded = 0,"),
        (COHORT, {1: 3, "0": 3}, {"by": "coded"}, "stratum '0', which.*of coded are 0, 1"),
        (COHORT, {1: 3}, {"by": ["coded", "y"]}, r"stratum 1, which.*are \(0, 0\)"),
        (COHORT, {1: 3, (1,): 3}, {"by": "coded"}, "coded = 1 twice"),
        (COHORT, {"rare": 31}, {"by": "site"}, "31 from the stratum site = 'rare'.*only 30 rows"),
        (COHORT, {"rare": 11}, {"by": "site", "cluster": "patient"}, "only 10 patients"),
        (COHORT, {1: 0.1, 0: 9}, {"by": "coded"}, "stratum coded = 1 must be a whole number"),
        (COHORT, {1: 30}, {}, "by must name their column"),
        (COHORT, 2, {"by": "site"}, "each of the 3 strata needs a chart"),
        (COHORT, 3001, {}, "cohort_df has 3,000 rows"),
        (COHORT, 0, {}, "n_labels must be a whole number"),
        (COHORT, 9, {"by": "sitte"}, "Did you mean 'site'"),
        (COHORT, 9, {"by": COHORT["site"]}, "by must be the name"),
        (COHORT, 9, {"by": "x"}, "each of the 3,000 strata needs a chart"),
        (COHORT, 9, {"by": "coded", "cluster": "patient"}, "'coded' differs between the rows"),
        (COHORT.assign(g=[" ", None] + ["a"] * 2998), 9, {"by": "g"}, "missing on 2 rows"),
        (COHORT.assign(g=["a", "a "] * 1500), 9, {"by": "g"}, "differ only by"),
        (COHORT.assign(patient=np.nan), 9, {"cluster": "patient"}, "has missing values"),
        (COHORT.assign(label_prob=0.1), 9, {}, "For a further wave"),
        (COHORT[:0], 9, {}, "no rows"),
        ("cohort.parquet", 9, {}, "must be a pandas or Polars"),
    ],
)
def test_refusals(rows, n_labels, options, message):
    with pytest.raises(sas.SASError, match=message):
        sas.draw_labels(rows, n_labels, **options)


def test_plan_study_points_here_when_it_meets_a_reviewed_column():
    formula, message = "I(0.1 + 0.6 * coded) ~ x + smoker", "gives 'smoker'.*sas.draw_labels"
    for rows in (COHORT.drop(columns="smoker"), COHORT.assign(smoker=None)):
        with pytest.raises(sas.SASError, match=message):
            sas.plan_study(formula, rows)
    with pytest.warns(sas.SASWarning, match="Dropped"), pytest.warns(sas.SASWarning, match=message):
        sas.plan_study(formula, COHORT.assign(smoker=COHORT["smoker"][:900]))


def test_there_may_be_more_strata_than_a_table_has_groups():
    wave = sas.draw_labels(pd.DataFrame({"site": np.arange(3000) % 150}), 600, by="site")
    assert wave.selected["site"].value_counts().tolist() == [4] * 150
    assert set(wave.unlabeled["label_prob"]) == {0.2}
