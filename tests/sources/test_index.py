"""A prediction from Parquet stands beside its own patient's ID, or beside a plain position."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

IDS = np.arange(5001, 6001)
INDEXES = {
    "range": pd.RangeIndex(5001, 6001, name="id"),
    "unnamed range": pd.RangeIndex(7000, 5000, -2),
    "numbers": pd.Index(IDS[::-1], name="id"),
    "unnamed text": pd.Index([f"p{i}" for i in IDS]),
    "named as a column": pd.Index(IDS, name="t"),
    "two levels": pd.MultiIndex.from_arrays([IDS, IDS % 3], names=["id", "visit"]),
}


def by_pandas(rows, path):
    rows.to_parquet(path, row_group_size=300)


def in_folders(rows, path):
    rows.to_parquet(path, partition_cols=["fold"])


def one_folder(rows, path):
    in_folders(rows, path)
    return path / "fold=2"


def by_arrow(change):
    return lambda rows, path: pq.write_table(change(pa.Table.from_pandas(rows)), path)


def by_dask(rows, path):
    if rows.index.nlevels > 1 or rows.index.name in rows:
        rows = rows.reset_index(drop=True)  # Dask writes neither kind of index.
    dd.from_pandas(rows, npartitions=3).to_parquet(path)


def by_polars(rows, path):
    rows.to_parquet(path)
    pl.read_parquet(path).filter(pl.col("a") > 50).write_parquet(path)


WRITERS = {
    "pandas": by_pandas,
    "folders": in_folders,
    "one folder": one_folder,
    "sliced": by_arrow(lambda table: table.slice(400)),
    "doubled": by_arrow(lambda table: pa.concat_tables([table, table])),
    "last column left out": by_arrow(lambda table: table.remove_column(table.num_columns - 1)),
    "index left out": by_arrow(lambda table: table.select(["a", "b", "c", "site", "flag"])),
    "dask": by_dask,
    "polars": by_polars,
}


@pytest.mark.parametrize("index", INDEXES)
@pytest.mark.parametrize("writer", WRITERS)
def test_the_index_is_the_one_that_pandas_reads(clean, frames, tmp_path, index, writer):
    path = tmp_path / "rows"
    path = WRITERS[writer](frames[1].set_axis(INDEXES[index]), path) or path
    expected = clean.predict(pd.read_parquet(path))
    if (writer, "range" in index) == ("folders", True):
        # The folders hold as many rows as the range, so pandas pairs it with reordered rows.
        expected = expected.reset_index(drop=True)
    pd.testing.assert_series_equal(clean.predict(path), expected, check_index_type=False)


def test_files_of_which_only_some_have_the_index_give_positions(clean, frames, tmp_path):
    rows = frames[1].set_axis(INDEXES["numbers"])
    rows[:400].to_parquet(tmp_path / "0.parquet")
    rows[400:].to_parquet(tmp_path / "1.parquet", index=False)
    expected = clean.predict(rows.reset_index(drop=True))
    pd.testing.assert_series_equal(clean.predict(tmp_path), expected)
