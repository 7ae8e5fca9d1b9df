"""Files from SAS, stray levels, and patients who are in both frames."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import sas_glm as sas

from ..helpers import MIXED, NUMERIC, assert_same, cohort, quietly

XPORT_ZERO = 5.397605346934028e-79


def test_blank_bytes_are_missing(frames):
    labeled, unlabeled = frames
    labeled["y"] = labeled["y"].map({0: "no", 1: "yes"}).mask(labeled.index < 5)
    unlabeled["site"] = unlabeled["site"].mask(unlabeled.index < 230)
    as_bytes = [
        f.assign(**{c: f[c].fillna("").str.encode("ascii") for c in ("y", "site") if c in f})
        for f in frames
    ]
    for outcome in ("y", "I(y == 'yes')"):
        with pytest.warns(sas.SASWarning, match="'y' on 5.*'site' on 30"):
            res = sas.fit(outcome + MIXED[1:], *as_bytes)
        assert_same(res, quietly(sas.fit, MIXED, *frames))


def test_bytes_that_text_cannot_tell_apart_are_refused(frames):
    places = {"east": "Zürich", "north": "Zärich", "west": "Bern"}
    latin = [f.assign(site=f["site"].map(places).str.encode("latin1")) for f in frames]
    with pytest.raises(sas.SASError, match=r"not UTF-8.*encoding="):
        sas.fit(MIXED, *latin)


def test_a_transport_files_zero_is_zero(frames):
    tiny = [f.astype({"y": float} if "y" in f else {}).replace(0.0, XPORT_ZERO) for f in frames]
    formula = "y ~ C(flag) + I(c > 0) | s"
    assert_same(sas.fit(formula, *tiny), sas.fit(formula, *frames))
    with pytest.raises(sas.SASError, match=r"infinite or undefined.*c = 0.0"):
        sas.fit("y ~ np.log(c) | s", *tiny)


def test_a_stray_level_does_not_become_the_reference(frames, clean):
    frames[1].loc[700, "site"] = "Unknown"
    with pytest.warns(sas.SASWarning) as caught:
        res = sas.fit(MIXED, *frames)
    assert "reference level of site is 'east', as 'Unknown'" in str(caught[0].message)
    assert list(res.params.index[res.params.isna()]) == ["site[T.Unknown]"]
    np.testing.assert_array_less(
        abs(res.params - clean.params).dropna() / clean.bse.sort_index(), 0.2
    )
    asked = quietly(sas.fit, "y ~ C(site, contr.treatment('Unknown')) | s", *frames)
    assert asked.params.index[1].endswith("[T.east]")


@pytest.mark.parametrize("term", ["sex", "C(sex)", "I(sex == 'man')"])
def test_frames_that_share_no_level_are_refused(frames, term):
    labeled = frames[0].assign(sex=np.where(frames[0]["flag"] == 1, "man", "woman"))
    unlabeled = frames[1].assign(sex=np.where(frames[1]["flag"] == 1, "male", "female"))
    with pytest.raises(
        sas.SASError, match=r"share no level.*'man', 'woman' in labeled_df and 'female'"
    ):
        sas.fit(f"y ~ {term} | s", labeled, unlabeled)


@pytest.mark.parametrize("term", ["a", "np.log(a)"])
def test_a_row_of_units_is_blamed_on_its_own_value(frames, term):
    labeled = pd.concat([pd.DataFrame({"a": ["years"]}), frames[0].astype({"a": str})])
    with pytest.raises(
        sas.SASError, match="'a' of labeled_df looks numeric but holds text, such as 'years'"
    ):
        sas.fit(f"y ~ {term} | s", labeled, frames[1])


@pytest.fixture
def merged():
    """A whole cohort, and labels that were merged onto some of it."""
    rows = cohort(n=1200)[0].assign(id=np.arange(1200))
    everyone = rows.drop(columns="y")
    return everyone.merge(rows[["id", "y"]].sample(200, random_state=0)), everyone


def test_merged_labels_in_the_whole_cohort_draw_a_warning(merged, tmp_path):
    labeled, everyone = merged
    everyone.to_parquet(tmp_path / "cohort")
    half = everyone[~everyone["id"].isin(labeled["id"][:100])]
    for source in (everyone, tmp_path / "cohort", half):
        with pytest.warns(sas.SASWarning, match="they count twice"):
            sas.fit(NUMERIC, labeled, source)
    assert sas.fit(NUMERIC, labeled, everyone[~everyone["id"].isin(labeled["id"])]).nobs == 1200


def test_rows_that_are_alike_by_chance_need_an_id_to_count_as_copies(merged, tmp_path):
    labeled, everyone = (f.assign(s=f["s"] > 1) for f in merged)
    everyone.to_parquet(tmp_path / "cohort")
    for source in (everyone, tmp_path / "cohort", dd.from_pandas(everyone, 2)):
        with pytest.warns(sas.SASWarning, match="they count twice"):
            sas.fit("y ~ flag | s", labeled, source)
    others = everyone[~everyone["id"].isin(labeled["id"])]
    for formula in ("y ~ flag | s", "y ~ np.round(a) + c + flag | s"):
        assert sas.fit(formula, labeled, others.reset_index(drop=True)).nobs == 1200
