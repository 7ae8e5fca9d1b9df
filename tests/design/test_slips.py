"""Codes for "missing" and other easy mistakes are named, and honest skew is left alone."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression

import sas_glm as sas
from sas_glm._design.study.extremes import Ends, detached_codes, governing_values

from ..helpers import FIXED, NUMERIC, coded, cohort, notes


def warnings_of(*arguments, **options):
    with pytest.warns(sas.SASWarning) as caught:
        sas.fit(*arguments, **FIXED, **options)
    return " ".join(str(warning.message) for warning in caught)


def suspects(values):
    values = np.asarray(values, dtype=float)
    ends = Ends.of(values)
    return detached_codes(ends) | governing_values(ends, values[:300], len(values))


@pytest.mark.parametrize(
    ("term", "column", "value"),
    [
        ("a", "a", 999),
        ("a", "a", -9),
        ("a", "a", 5432.1),
        ("np.log(a)", "a", 999),
        ("I(a / 100)", "a", 999),
        ("flag", "flag", 9),
        ("I(c > 1)", "c", 99),
    ],
)
def test_far_values_on_unlabeled_rows_are_named(frames, term, column, value):
    frames[1].loc[[300, 700, 1100], column] = value
    found = warnings_of(f"y ~ {term} | s", *frames)
    assert f"{column!r} has values far from all its others: {value} on 3 rows." in found


def test_every_source_gives_the_same_warning(frames, tmp_path, monkeypatch):
    monkeypatch.setattr("sas_glm._sources.source._CHUNK_ROWS", 300)
    labeled, unlabeled = (f.astype({"c": int}) for f in frames)
    labeled.loc[5, "c"], unlabeled.loc[[300, 700, 1100], "c"] = 99, [99, 98, 99]
    unlabeled.to_parquet(tmp_path / "rows")
    sources = [unlabeled, tmp_path / "rows", dd.from_pandas(unlabeled, 3)]
    (found,) = {warnings_of(NUMERIC, labeled, source) for source in sources}
    assert "98 on 1 row, 99 on 3 rows" in found


def test_a_wide_model_follows_its_measurements_and_its_doubtful_columns():
    labeled, unlabeled = coded(total=900)
    labeled.loc[0, "code59"] = unlabeled.loc[400, "code59"] = 9
    unlabeled.loc[500, "age"] = 999
    found = warnings_of("y ~ . | s", labeled, unlabeled)
    assert "'age' has values far from all its others: 999 on 1 row." in found
    assert "'code59' has values far from all its others: 9 on 2 rows." in found


@pytest.mark.parametrize("term", ["C(flag)", "I(flag == 1) + I(flag == 9)", "I(flag.clip(0, 2))"])
def test_a_term_that_deals_with_a_code_draws_no_warning(frames, term):
    frames = [f.assign(flag=f["flag"].mask(f.index % 10 == 0, 9)) for f in frames]
    assert "far from" not in notes(sas.fit(f"y ~ {term} | s", *frames, **FIXED))


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng: rng.lognormal(5, 2, 1500),
        lambda rng: rng.lognormal(5, 1.5, 1500).round() * (rng.random(1500) < 0.1),
        lambda rng: rng.negative_binomial(0.05, 0.3, 1500),
        lambda rng: rng.poisson(rng.lognormal(-3, 1.5, 1500)),
        lambda rng: rng.normal(0, 2, 1500).round(),
        lambda rng: rng.integers(0, 10, 1500),
        lambda rng: rng.integers(18, 100, 1500),
    ],
)
def test_costs_counts_and_scales_are_seldom_suspected(draw):
    rng = np.random.default_rng(0)
    assert sum(bool(suspects(draw(rng))) for _ in range(100)) <= 2


def test_real_measurements_are_not_suspected():
    table = sas.datasets.load_nhanes().select_dtypes("number")
    assert [name for name in table if suspects(table[name].dropna())] == []


@pytest.mark.parametrize(
    ("codes", "outcome", "role"),
    [
        ((2, 1, 9), "I(y == 1)", "a non-event"),
        ((2, 1, 9), "I(y != 2)", "an event"),
        ((0, 1, -1), "I(y == 1)", "a non-event"),
        (("control", "case", "Can't tell"), "I(y == 'case')", "a non-event"),
    ],
)
def test_an_unknown_outcome_is_not_counted_in_silence(frames, codes, outcome, role):
    labeled, unlabeled = frames
    labeled["y"] = labeled["y"].mask(labeled.index < 30, 2).map(dict(enumerate(codes)))
    found = warnings_of(f"{outcome} ~ a | s", labeled, unlabeled)
    assert f"{codes[2]!r} on 30 labeled rows, which the outcome {outcome} counts as {role}" in found


def test_a_code_in_a_measured_outcome_is_named():
    labeled, unlabeled = cohort("gaussian")
    labeled.loc[:3, "y"] = 999
    found = warnings_of(NUMERIC, labeled, unlabeled, family="gaussian")
    assert "'y' has 999 on 4 labeled rows" in found


def test_the_non_events_are_listed_without_rare_text(frames):
    labeled, unlabeled = frames
    labeled["y"] = ["case"] * 80 + ["control"] * 100 + ["possible"] * 19 + ["see Dr Who"]
    res = sas.fit("I(y == 'case') ~ a | s", labeled, unlabeled, **FIXED)
    listed = "count as non-events: 'control' (100), 'possible' (19), other values (1)."
    assert listed in notes(res)


def test_an_offset_without_its_log():
    labeled, unlabeled = cohort("poisson")
    rng = np.random.default_rng(0)
    frames = [f.assign(years=rng.uniform(0.5, 5, len(f))) for f in (labeled, unlabeled)]
    frames[0]["y"] = rng.poisson(frames[0]["years"])
    found = warnings_of("y ~ a + offset(years) | s", *frames, family="poisson")
    assert "write offset(np.log(years))" in found
    logged = [f.assign(time=np.log(365 * f["years"])) for f in frames]
    res = sas.fit("y ~ a + offset(time) | s", *logged, family="poisson", **FIXED)
    assert "its own log" not in notes(res)


def test_weights_that_are_the_inverse_of_the_chances():
    rows = cohort(n=2000, total=2000)[0]
    rows["p"] = np.where(rows["s"] > 1, 0.3, 0.07)
    rows["y"] = rows["y"].where(np.random.default_rng(1).random(2000) < rows["p"])
    found = warnings_of(
        NUMERIC, rows.assign(w=round(1 / rows["p"], 1)), label_prob="p", weights="w"
    )
    assert "'w' are in proportion to 1 / 'p'" in found


def test_a_measurement_that_a_value_label_made_a_category(frames):
    frames = [
        f.assign(a=f["a"].round().astype(object).mask(f["a"] > 70, "Over 70")) for f in frames
    ]
    frames = [f.astype({"a": "category"}) for f in frames]
    assert "convert_categoricals=False" in warnings_of("y ~ a | s", *frames)
    assert "convert_categoricals=False" not in warnings_of("y ~ C(a) | s", *frames)


@pytest.mark.parametrize("apart", [False, True])
@pytest.mark.parametrize("codes", [(0, 1, -9), ("no", "yes", "not reviewed")])
def test_a_code_for_unreviewed_rows_is_blamed(frames, codes, apart):
    rows = pd.concat(frames)
    rows["y"] = rows["y"].fillna(2).map(dict(enumerate(codes)))
    with pytest.raises(
        sas.SASError, match=f"If {codes[2]!r} marks the rows that were not reviewed"
    ):
        sas.fit(NUMERIC, rows, frames[1] if apart else None)


@pytest.mark.parametrize("fit", [sas.fit, sas.fit_supervised])
def test_an_outcome_on_rows_of_its_own_is_blamed(frames, fit):
    rows = pd.concat([pd.concat(frames).drop(columns="y"), frames[0][["y"]]])
    with pytest.raises(sas.SASError, match=r"'y' is never on the same row as 'a'.*merge"):
        fit(NUMERIC, rows)


@pytest.mark.parametrize("left", [1, 8])
def test_dropped_rows_are_blamed_and_not_the_outcome(frames, left):
    frames[0].loc[left:, "b"] = np.nan
    with pytest.raises(sas.SASError, match=rf"'b' on {200 - left}\) left only {left} ") as error:
        sas.fit(NUMERIC, *frames)
    assert "outcome" not in str(error.value)


def test_a_gap_that_a_term_makes_is_to_be_made_in_the_frame(frames):
    with pytest.raises(sas.SASError, match=r"cannot drop a row.*in the frame"):
        sas.fit("y ~ I(c.replace(4, np.nan)) | s", *frames)


@pytest.mark.filterwarnings("ignore:The ppv of code is NaN")
def test_the_advice_for_a_source_coded_one_and_two_works():
    frames = [rows.assign(code=np.where(rows["s"] > 1, 1, 2)) for rows in cohort()]
    with pytest.warns(sas.SASWarning, match=r"as in I\(code == 1\)"):
        sas.agreement("y ~ code", *frames)
    found, expected = (sas.agreement(f"y ~ I({v})", *frames) for v in ("code == 1", "s > 1"))
    np.testing.assert_allclose(found.metrics, expected.metrics)


def test_the_advice_for_charts_that_show_only_two_classes_works():
    rows = cohort()[0].query("site != 'west'")
    with pytest.raises(sas.SASError, match=r"sas.mean takes C\(site\) ~"):
        sas.mean("site ~ 1", rows)
    shares = rows["site"].value_counts(normalize=True).sort_index()
    np.testing.assert_allclose(sas.mean("C(site) ~ 1", rows)["estimate"], shares)


def test_the_mean_of_a_column_that_every_row_has():
    frames = cohort()
    with pytest.warns(sas.SASWarning, match="not used for a.*all the rows as one table"):
        sas.mean("a ~ site", *frames)
    assert "not used for a" in sas.mean("a ~ site | b", *frames).attrs["notes"][0]
    everyone = pd.concat(frames)
    assert sas.mean("a ~ site", everyone).iloc[0, 0] == pytest.approx(everyone["a"].mean())


def test_a_factor_is_advised_only_where_it_would_help():
    rows = cohort(n=1000)[0].assign(ward=lambda rows: [f"w{i % 120}" for i in rows.index])
    with pytest.raises(sas.SASError, match=r"write C\(ward\)"):
        sas.fit_supervised("y ~ ward", rows)
    for call, formula, size in (
        (sas.mean, "C(ward) ~ 1", 1000),
        (sas.fit_supervised, "y ~ ward", 200),
    ):
        with pytest.raises(sas.SASError, match="group the values") as refusal:
            call(formula, rows[:size])
        assert "C(" not in str(refusal.value)


def test_another_librarys_fitted_model_is_not_told_to_be_fitted():
    rows = cohort()[0]
    with pytest.raises(sas.SASError, match=r"LogisticRegression. Fit it with sas.fit_supervised"):
        sas.regression_table(LogisticRegression().fit(rows[["b"]], rows["y"]))
