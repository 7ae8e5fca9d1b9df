"""The ways in which Parquet is laid out and named."""

import json

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import sas_glm as sas

from ..helpers import NUMERIC, assert_same, coded, panel, quietly, summary_value


def partition(frame, column, folder, spell=str):
    """Write one folder for each value, and return the rows in the order of the folders."""
    parts = {spell(value): rows for value, rows in frame.groupby(column, dropna=False)}
    for name, rows in parts.items():
        (folder / f"{column}={name}").mkdir(parents=True)
        rows.drop(columns=column).to_parquet(folder / f"{column}={name}" / "0.parquet", index=False)
    return pd.concat([parts[name] for name in sorted(parts)])


@pytest.mark.parametrize(
    ("values", "term", "spell"),
    [
        (["250", "401", "428"], "I(key == '250')", str),
        (["250", "401", "428"], "C(key)", str),
        ([True, False, True], "key", lambda value: str(value).lower()),
        ([True, False, True], "C(key)", str),
        ([0.5, 1.5, 2.5], "key", str),
        (["a", None, "b"], "key", lambda value: "NULL" if pd.isna(value) else value),
        ([1, None, 3], "key", lambda value: "NULL" if pd.isna(value) else f"{value:g}"),
        (["A", "NULL", "Z"], "key", str),
    ],
)
def test_a_folders_key_has_the_labeled_frames_type(frames, tmp_path, values, term, spell):
    key = dict(zip(["east", "north", "west"], values, strict=True))
    labeled, unlabeled = (f.assign(key=f["site"].map(key)) for f in frames)
    ordered, formula = partition(unlabeled, "key", tmp_path, spell), f"y ~ a + {term} | s"
    res = quietly(sas.fit, formula, labeled, tmp_path)
    assert_same(res, quietly(sas.fit, formula, labeled, ordered))
    np.testing.assert_allclose(res.predict(tmp_path), res.predict(ordered))


def test_dask_may_have_read_a_key_as_numbers(frames, tmp_path):
    labeled, unlabeled = (f.assign(icd=(250 + f["c"]).map("{:.0f}".format)) for f in frames)
    ordered, formula = partition(unlabeled, "icd", tmp_path), "y ~ I(icd == '250') | s"
    assert_same(
        sas.fit(formula, labeled, dd.read_parquet(tmp_path)), sas.fit(formula, labeled, ordered)
    )


def test_globs_lists_and_uris(frames, tmp_path):
    labeled, unlabeled = frames
    ordered, formula = partition(unlabeled, "site", tmp_path / "my rows"), "y ~ a + site | s"
    files, expected = sorted(tmp_path.rglob("*.parquet")), sas.fit(formula, labeled, ordered)
    (tmp_path / "notes.txt").write_text("not Parquet")
    sources = f"{tmp_path}/*/site=*/*.parquet", f"{tmp_path}/**/*.parquet", f"{tmp_path}/my*"
    for source in (*sources, files, tuple(map(str, files)), (tmp_path / "my rows").as_uri()):
        assert_same(sas.fit(formula, labeled, source), expected)
    for source, message in [
        (f"{tmp_path}/*.pq", "pattern .* no Parquet files"),
        ([files[0], files[0]], "twice"),
        ([], "one or more paths"),
        ("nonsense://rows", "cannot be opened"),
    ]:
        with pytest.raises(sas.SASError, match=message):
            sas.fit(formula, labeled, source)


@pytest.mark.parametrize("inside", ["", "/**/*.parquet", "/site=east"])
def test_a_delta_table_is_refused(frames, tmp_path, inside):
    partition(frames[1], "site", tmp_path)
    (tmp_path / "_delta_log").mkdir()
    (tmp_path / "_delta_log" / "0.json").write_text(json.dumps({"remove": {"path": "x"}}))
    with pytest.raises(sas.SASError, match="is a Delta table"):
        sas.fit(NUMERIC, frames[0], f"{tmp_path}{inside}")


@pytest.mark.parametrize("inside", ["", "/data"])
def test_an_iceberg_table_is_refused(frames, tmp_path, inside):
    partition(frames[1], "site", tmp_path / "data")
    (tmp_path / "metadata").mkdir()
    (tmp_path / "metadata" / "v1.metadata.json").write_text("{}")
    with pytest.raises(sas.SASError, match="Iceberg table"):
        sas.fit(NUMERIC, frames[0], f"{tmp_path}{inside}")


def test_rows_are_decoded_again_only_beyond_the_budget(tmp_path, monkeypatch):
    labeled, unlabeled = (
        f.astype({"code0": int, "code1": bool, "code2": "Int64"}) for f in coded()
    )
    unlabeled.loc[500, "code2"] = pd.NA
    unlabeled.to_parquet(tmp_path / "rows", row_group_size=700)
    expected = quietly(sas.fit, "y ~ . | s", labeled, unlabeled)
    kept = quietly(sas.fit, "y ~ . | s", labeled, tmp_path / "rows")
    monkeypatch.setattr("sas_glm._design.limits.KEEPING_BYTES", 1000)
    streamed = quietly(sas.fit, "y ~ . | s", labeled, tmp_path / "rows")
    assert summary_value(kept, "Passes over them:") == "2"
    assert int(summary_value(streamed, "Passes over them:")) > 5
    for res in (kept, streamed):
        assert_same(res, expected)
    assert [path.name for path in tmp_path.iterdir()] == ["rows"]


def shuffling(frame, steady_calls=0):
    """A Dask frame that, like a merge, gives each partition's rows in a new order each time."""
    rng, calls = np.random.default_rng(steady_calls), iter(range(10**6))  # Dask pickles it.

    def shuffle(part):
        return part if next(calls) < steady_calls else part.iloc[rng.permutation(len(part))]

    return dd.from_pandas(frame, 2).map_partitions(shuffle, meta=frame[:0])


def test_a_dask_frame_whose_order_changes_gives_one_answer():
    labeled, unlabeled = panel()
    first, second = (sas.fit(NUMERIC, labeled, shuffling(unlabeled, calls)) for calls in (0, 2))
    assert_same(first, second)
    np.testing.assert_array_less(
        abs(first.params - sas.fit(NUMERIC, labeled, unlabeled).params), first.bse / 5
    )
    for options in ({"folds": "fold"}, {"cluster": "patient"}):
        expected = sas.fit(NUMERIC, labeled, unlabeled, **options)
        assert_same(sas.fit(NUMERIC, labeled, shuffling(unlabeled, 2), **options), expected)


def test_an_order_that_changes_only_later_gives_that_answer_too(frames):
    labeled, unlabeled = frames
    early, late = shuffling(unlabeled), shuffling(unlabeled, steady_calls=6)
    assert_same(sas.fit(NUMERIC, labeled, late), sas.fit(NUMERIC, labeled, early))


def test_a_dask_frame_whose_rows_change_is_refused(frames):
    rng = np.random.default_rng(0)
    noisy = dd.from_pandas(frames[1], 2).map_partitions(
        lambda part: part.assign(a=rng.permutation(part["a"])), meta=frames[1][:0]
    )
    with pytest.raises(sas.SASError, match=r"other rows on a later pass.*persist"):
        sas.fit(NUMERIC, frames[0], noisy)


def test_an_integer_that_r_left_missing_is_a_gap(frames, tmp_path):
    labeled, unlabeled = (rows.assign(t=rows["c"].astype("int32") % 3) for rows in frames)
    unlabeled.loc[unlabeled.index[:3], "t"] = -(2**31)
    unlabeled.to_parquet(tmp_path / "rows.parquet")
    with pytest.warns(sas.SASWarning, match="Dropped 3 of 1,000"):
        assert sas.fit("y ~ a | s + t", labeled, tmp_path / "rows.parquet").n_unlabeled == 997
