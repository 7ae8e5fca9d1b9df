"""Dask frames that only read Parquet, whose workers skip pandas."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import sas_glm as sas
from sas_glm._sources.dask import files_behind
from sas_glm._sources.opening import open_source

from ..helpers import FIXED, MIXED, NUMERIC, assert_same, coded, cohort, quietly


def write(rows, folder, **options):
    for i, part in enumerate((rows[:300], rows[300:350], rows[350:])):
        part.to_parquet(folder / f"part.{i}.parquet", row_group_size=130, **options)


def assert_as_dask_reads_it(formula, labeled, frame):
    """The fit and the predictions are those of the rows that Dask itself would give."""
    rows = frame.compute()
    res, expected = (quietly(sas.fit, formula, labeled, r, **FIXED) for r in (frame, rows))
    assert_same(res, expected)
    pd.testing.assert_series_equal(quietly(res.predict, frame), quietly(res.predict, rows))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"split_row_groups": True},
        {"split_row_groups": 2},
        {"split_row_groups": 4, "aggregate_files": True},
        {"columns": ["t", "s", "flag", "site", "c", "b", "a"]},
    ],
    ids=str,
)
def test_plain_reads_skip_pandas(options, tmp_path, monkeypatch):
    labeled, rows = cohort()
    write(rows, tmp_path)
    frame = dd.read_parquet(tmp_path, **options)
    assert_as_dask_reads_it(MIXED, labeled, frame)
    monkeypatch.delattr("sas_glm._sources.dask._run_partition")
    assert_same(sas.fit(MIXED, labeled, frame, cache=True), sas.fit(MIXED, labeled, rows))


@pytest.mark.parametrize(
    "read",
    [
        lambda path: dd.read_parquet(path, filters=[("c", ">", 0)]),
        lambda path: dd.read_parquet(path).query("c > 0"),
        lambda path: dd.read_parquet(path).assign(a=lambda rows: rows["a"] + rows["t"]),
        lambda path: dd.read_parquet(path).rename(columns={"b": "t", "t": "b"}),
        lambda path: dd.read_parquet(path).partitions[[2, 0]],
        lambda path: dd.read_parquet(path).astype({"a": int}),
        lambda path: dd.read_parquet(path, index="fold"),
        lambda path: dd.read_parquet(path, dtype_backend="pyarrow"),
    ],
)
def test_any_other_step_is_left_to_dask(read, tmp_path):
    labeled, rows = cohort()
    write(rows, tmp_path)
    assert files_behind(read(tmp_path)) is None
    assert_as_dask_reads_it(NUMERIC, labeled, read(tmp_path))


def test_files_that_are_not_local_are_left_to_dask(tmp_path):
    fsspec = pytest.importorskip("fsspec")
    labeled, rows = cohort()
    url = f"memory://{tmp_path.name}/rows.parquet"
    rows.to_parquet(url)
    try:
        assert files_behind(dd.read_parquet(url)) is None
        assert_as_dask_reads_it(NUMERIC, labeled, dd.read_parquet(url))
    finally:
        fsspec.filesystem("memory").rm(url)


@pytest.mark.parametrize("split", [False, True])
@pytest.mark.parametrize("keys", [["site"], ["c"], ["flag", "site"]], ids=str)
def test_folders_keys(keys, split, tmp_path):
    labeled, rows = (f.astype({"c": int, "flag": int}) for f in cohort())
    rows.to_parquet(tmp_path / "rows", partition_cols=keys, row_group_size=130)
    frame = dd.read_parquet(tmp_path / "rows", split_row_groups=split)
    assert files_behind(frame)
    assert_as_dask_reads_it(MIXED, labeled, frame)


def test_numbers_that_dask_made_a_category_are_warned_of(tmp_path):
    labeled, rows = (f.astype({"c": int}) for f in cohort())
    rows.to_parquet(tmp_path / "rows", partition_cols=["c"])
    frame = dd.read_parquet(tmp_path / "rows")
    with pytest.warns(sas.SASWarning, match="'c' is numbers .* fitted as a factor"):
        res = sas.fit("y ~ c | s", labeled, frame)
    assert_same(res, sas.fit("y ~ C(c) | s", labeled, frame), names=False)
    as_numbers = sas.fit(NUMERIC, labeled, frame.astype({"c": float}))
    assert_same(as_numbers, sas.fit(NUMERIC, labeled, tmp_path / "rows"))


def test_a_folder_for_the_missing_key(tmp_path):
    labeled, rows = cohort()
    rows.loc[rows.index[:7], "site"] = None
    rows.to_parquet(tmp_path / "rows", partition_cols=["site"])
    with pytest.warns(sas.SASWarning, match="7 "):
        res = sas.fit(MIXED, labeled, dd.read_parquet(tmp_path / "rows"))
    assert_same(res, quietly(sas.fit, MIXED, labeled, tmp_path / "rows"))


def test_gaps_in_one_file_only(tmp_path):
    labeled, rows = (f.astype({"c": "Int64", "flag": "boolean"}) for f in cohort())
    rows.loc[rows.index[310:315], "c"] = rows.loc[rows.index[-3:], "flag"] = pd.NA
    write(rows, tmp_path)
    frame = dd.read_parquet(tmp_path)
    source = open_source(frame, "rows")
    assert [name for name in source.columns if source.is_whole(name)] == ["fold"]
    assert_as_dask_reads_it(MIXED, labeled, frame)


def test_a_file_that_lacks_a_column_is_named(tmp_path):
    labeled, rows = cohort()
    write(rows, tmp_path)
    rows[:50].drop(columns="b").to_parquet(tmp_path / "part.3.parquet")
    with pytest.raises(sas.SASError, match=r"part\.3\.parquet"):
        sas.fit(NUMERIC, labeled, dd.read_parquet(tmp_path))


@pytest.mark.parametrize("read", [str, dd.read_parquet])
def test_many_columns_stay_side_by_side(read, tmp_path, monkeypatch):
    """They are decoded in groups, and a category's chunks end with each row group."""
    labeled, rows = coded(columns=45, total=1300)
    site = np.random.default_rng(1).choice(["east", "north", "west"], 1300)
    codes = dict.fromkeys(rows.filter(like="code"), int)
    labeled = labeled.astype(codes).assign(site=pd.Categorical(site[:300]))
    rows = rows.astype(codes).assign(site=pd.Categorical(site[300:]))
    write(rows, tmp_path)
    monkeypatch.setattr("sas_glm._design.blocks.making.chunk_rows", lambda width: 100)
    fits = (quietly(sas.fit, "y ~ . | s", labeled, r, **FIXED) for r in (read(tmp_path), rows))
    assert_same(*fits)
