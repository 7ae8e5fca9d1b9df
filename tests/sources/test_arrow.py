"""Arrow's types that pandas handles only in part."""

from decimal import Decimal

import duckdb
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet

import sas_glm as sas

from ..helpers import FIXED, assert_same, quietly


@pytest.mark.parametrize("kind", ["decimal32", "decimal64", "decimal128"])
@pytest.mark.parametrize("term", ["c", "C(c)"])
def test_gaps_among_decimals_stay_gaps(frames, kind, term):
    if not hasattr(pa, kind):
        pytest.skip(f"this pyarrow has no {kind}")

    def as_decimals(rows):
        values = [None if pd.isna(c) else Decimal(int(c)) for c in rows["c"]]
        return rows.assign(c=pd.arrays.ArrowExtensionArray(pa.array(values, getattr(pa, kind)(5))))

    gappy = [rows.assign(c=rows["c"].mask(rows["b"] > 1.5)) for rows in frames]
    formula = f"y ~ a + {term} | s"
    res = quietly(sas.fit, formula, *map(as_decimals, gappy), **FIXED)
    assert_same(res, quietly(sas.fit, formula, *gappy, **FIXED), names=False)


@pytest.mark.parametrize("ordered", [False, True])
@pytest.mark.parametrize("holder", ["table", "frame"])
def test_a_dictionary_may_have_missing_and_repeated_entries(frames, holder, ordered):
    entries = ["west", None, "east", "north", "west"]
    kind = pd.CategoricalDtype(["west", "east", "north"], ordered=True) if ordered else object
    stored, plain = [], []
    for rows in frames:
        codes = rows["c"].to_numpy(dtype="int8")
        site = pa.DictionaryArray.from_arrays(codes, entries, ordered=ordered)
        site = pa.chunked_array([site[:50], site[50:]])
        if holder == "table":
            stored.append(pa.table(rows.drop(columns="site")).append_column("site", site))
        else:
            stored.append(rows.assign(site=pd.arrays.ArrowExtensionArray(site)))
        plain.append(rows.assign(site=pd.Series([entries[c] for c in codes], rows.index, kind)))
    res, expected = (quietly(sas.fit, "y ~ a + site | s", *f, **FIXED) for f in (stored, plain))
    assert_same(res, expected)


@pytest.mark.parametrize("holder", ["relation", "frame", "file"])
def test_a_duckdb_enum_is_a_factor(frames, tmp_path, holder):
    def as_enum(rows):
        columns = "* REPLACE (site::ENUM('west', 'east', 'north') AS site)"
        return duckdb.connect().from_df(rows).select(columns)

    plain = [rows.assign(site=rows["site"].astype(object).mask(rows["b"] > 2)) for rows in frames]
    labeled, unlabeled = map(as_enum, plain)
    if holder == "frame":
        unlabeled = pa.table(unlabeled).to_pandas(types_mapper=pd.ArrowDtype)
    if holder == "file":
        parquet.write_table(pa.table(unlabeled), unlabeled := tmp_path / "rows.parquet")
    res = quietly(sas.fit, "y ~ a + site | s", labeled, unlabeled, **FIXED)
    assert_same(res, quietly(sas.fit, "y ~ a + site | s", *plain, **FIXED))
    assert res.predict(as_enum(plain[1]).limit(0)).empty
