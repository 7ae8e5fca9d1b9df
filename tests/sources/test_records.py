"""Arrow tables, patients' records, cluster IDs and open files."""

import decimal
import io
import zipfile

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import sas_glm as sas

from ..helpers import FIXED, MIXED, NUMERIC, assert_same, panel, quietly

PATIENT = {"a": 50, "b": 0.1, "c": 2, "site": "west", "flag": 1}


def as_relation(frame):
    return pytest.importorskip("duckdb").from_df(frame)


@pytest.mark.parametrize("store", [pa.table, lambda f: pa.table(f).to_reader(), as_relation])
def test_whatever_arrow_can_stream_is_a_frame(frames, clean, store):
    assert_same(sas.fit(MIXED, *map(store, frames)), clean)
    np.testing.assert_allclose(clean.predict(store(frames[1])), clean.predict(frames[1]))


def test_long_codes_with_gaps_keep_their_digits_in_arrow(frames):
    rows = pd.concat(frames, ignore_index=True)
    codes = [None, *(10**17 + int(c) for c in rows["c"][1:])]
    res = quietly(sas.fit, "y ~ C(code) | s", pa.table(rows).append_column("code", [codes]))
    assert_same(res, sas.fit("y ~ C(c) | s", rows[1:]), names=False)


@pytest.mark.parametrize("column", [pd.Series([1]), pl.Series([1]), pa.chunked_array([[1]])])
def test_one_column_is_no_frame(column):
    with pytest.raises(sas.SASError, match=r"labeled_df (must be a|cannot be read as)"):
        sas.fit(MIXED, column)


@pytest.mark.parametrize("extra", [[], ["a", "b", "c"], {"source": "ehr", "version": 2}])
def test_an_unused_field_is_ignored(clean, extra):
    record = PATIENT | {"meds": extra, "s": extra}
    assert clean.predict(record).equals(clean.predict(PATIENT))
    assert len(clean.get_prediction(record).summary_frame()) == 1
    assert len(clean.impute(record | {"s": 1, "t": 0})) == 1
    assert len(clean.predict(record | {"a": [40, 60]})) == 2


def test_a_list_of_records(clean):
    records = [PATIENT | {"meds": []}, PATIENT | {"a": 70}, PATIENT | {"a": None}]
    expected = clean.predict(PATIENT | {"a": [50, 70, np.nan]})
    pd.testing.assert_series_equal(clean.predict(records), expected)
    assert clean.predict([]).empty


@pytest.mark.parametrize(
    "spell",
    [
        lambda v: f"{v}.0",
        lambda v: decimal.Decimal(f"{v}.00"),
        "{:.5e}".format,
        "{:,}".format,
        float,
    ],
)
def test_an_id_printed_in_another_way_is_the_same_cluster(spell):
    labeled, unlabeled = (f.assign(patient=f["patient"] + 1000) for f in panel(whole=False))
    expected = sas.fit(NUMERIC, labeled, unlabeled, cluster="patient", **FIXED)
    labeled["patient"] = labeled["patient"].map(spell)
    assert_same(sas.fit(NUMERIC, labeled, unlabeled, cluster="patient", **FIXED), expected)


@pytest.mark.parametrize(
    "rounded",
    [
        lambda ids: ids + 2e16,
        lambda ids: (ids + 2e16).astype(str),
        lambda ids: (ids + 2e7).astype("float32"),
        lambda ids: (ids + 2e11).map("{:.5E}".format),
    ],
)
def test_ids_that_have_lost_digits_are_refused(rounded):
    labeled, unlabeled = panel()
    unlabeled["patient"] = rounded(unlabeled["patient"])
    with pytest.raises(sas.SASError, match=r"'patient' of unlabeled_df.*too long for floats"):
        sas.fit(NUMERIC, labeled, unlabeled, cluster="patient")


@pytest.mark.skipif(not hasattr(pl, "Int128"), reason="This Polars has no Int128.")
def test_ids_of_128_bits():
    frames = [f.assign(patient=[str(10**25 + v) for v in f["patient"]]) for f in panel()]
    wide = [pl.from_pandas(f).with_columns(pl.col("patient").cast(pl.Int128)) for f in frames]
    options = {"cluster": "patient", **FIXED}
    assert_same(sas.fit(NUMERIC, *wide, **options), sas.fit(NUMERIC, *frames, **options))


def test_a_model_saves_to_an_open_file(clean, tmp_path):
    with (tmp_path / "model").open("wb") as file:
        clean.save(file)
    assert_same(sas.load(tmp_path / "model"), clean)
    assert_same(sas.load(io.BytesIO((tmp_path / "model").read_bytes())), clean)
    for call in (clean.save, sas.load):
        with pytest.raises(sas.SASError, match="binary mode"):
            call(io.StringIO())
    with pytest.raises(sas.SASError, match="The file is damaged"):
        sas.load(io.BytesIO(b"not a model"))


@pytest.mark.parametrize("fit", [sas.fit, sas.fit_supervised])
def test_a_saved_model_has_no_text_that_few_labeled_rows_have(frames, fit):
    rows = pd.concat(frames)
    rows.loc[196:230, "site"] = "a rare place"  # Four of these rows are labeled.
    quietly(fit, "y ~ I(site == 'west') | s", rows).save(file := io.BytesIO())
    document = zipfile.ZipFile(file).read("model.json")
    assert b"north" in document
    assert b"a rare place" not in document
