"""Memory, Parquet and Dask give one answer, however the rows are partitioned."""

import os
import subprocess
import sys
from itertools import pairwise
from pathlib import Path

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from sklearn.linear_model import LogisticRegression

import sas_glm as sas

from ..helpers import NUMERIC, assert_same, cohort, notes, quietly

FORMULA = "y ~ bs(a, df=4) + scale(b) + C(c) + site | s + t"
CUTS = [0, 1, 1, 150, 160, 300, 420, 500, 640, 700, 810, 900, 1000]


@pytest.fixture(scope="module")
def client():
    """Two worker processes. They have no nanny, whose restarts can hang a closing cluster."""
    cluster = LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address=None)
    with cluster, Client(cluster, set_as_default=False) as connected:
        command = [sys.executable, "-m", "distributed.cli.dask_worker", cluster.scheduler_address]
        command += ["--no-nanny", "--no-dashboard", "--nthreads=1", "--host=127.0.0.1"]
        workers = [subprocess.Popen(command, cwd=Path(__file__).parents[2]) for _ in range(2)]
        try:
            connected.wait_for_workers(2, timeout=120)
            yield connected
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()


@pytest.fixture
def awkward():
    """Rows sorted by site, so that partitions lack levels, with gaps that empty one."""
    labeled, unlabeled = cohort()
    unlabeled = unlabeled.sort_values("site", kind="stable").reset_index(drop=True)
    unlabeled.loc[150:170, "s"] = np.nan
    return labeled, unlabeled


def parts(frame):
    return [frame[start:stop] for start, stop in pairwise(CUTS)]


def as_dask(frame):
    return dd.from_delayed(
        [dask.delayed(part) for part in parts(frame)], meta=frame[:0], verify_meta=False
    )


def as_folder(frame, folder):
    for number, part in enumerate(parts(frame)):
        part.to_parquet(folder / f"part.{number}.parquet")
    return folder


@pytest.mark.parametrize("learning_rows", [200_000, 100])
def test_parquet_matches_memory(awkward, tmp_path, monkeypatch, learning_rows):
    monkeypatch.setattr("sas_glm._design.study.sampling.LEARNING_ROWS", learning_rows)
    labeled, unlabeled = awkward
    expected = quietly(sas.fit, FORMULA, labeled, unlabeled)
    (tmp_path / "folder").mkdir()
    unlabeled.astype({"site": "category"}).to_parquet(tmp_path / "one.parquet", row_group_size=97)
    for source in (str(tmp_path / "one.parquet"), as_folder(unlabeled, tmp_path / "folder")):
        res = quietly(sas.fit, FORMULA, labeled, source)
        assert_same(res, expected)
        assert "Rows dropped: 21" in notes(res)
        assert "Passes over them:" in notes(res)


def test_chunk_size_does_not_matter(awkward, monkeypatch):
    expected = quietly(sas.fit, FORMULA, *awkward)
    monkeypatch.setattr("sas_glm._sources.source._CHUNK_ROWS", 1)
    res = quietly(sas.fit, FORMULA, *awkward)
    assert_same(res, expected)
    pd.testing.assert_series_equal(res.predict(awkward[1]), expected.predict(awkward[1]))


def test_a_category_of_numbers_stays_a_factor(frames, tmp_path):
    labeled, unlabeled = frames[0], frames[1].astype({"c": int}).astype({"c": "category"})
    unlabeled.to_parquet(tmp_path / "rows.parquet")
    assert_same(
        sas.fit(NUMERIC, labeled, tmp_path / "rows.parquet"), sas.fit(NUMERIC, labeled, unlabeled)
    )


@pytest.mark.parametrize("names", [("a b", "c/d", "e"), ("01", "02", "03"), (2, 10, 11)])
def test_a_column_may_be_a_folders_name(awkward, tmp_path, names):
    sites = dict(zip(["east", "north", "west"], names, strict=True))
    labeled, unlabeled = awkward = [
        f.assign(site=pd.Categorical(f["site"].map(sites))) for f in awkward
    ]
    unlabeled.to_parquet(tmp_path, partition_cols=["site"])
    assert_same(quietly(sas.fit, FORMULA, labeled, tmp_path), quietly(sas.fit, FORMULA, *awkward))


def test_parquet_is_read_by_column_and_its_passes_are_counted(frames, tmp_path, monkeypatch):
    from pyarrow.parquet import ParquetFile

    reads, original = [], ParquetFile.iter_batches

    def spy(self, size, columns):
        reads.append(columns)
        return original(self, size, columns=columns)

    monkeypatch.setattr(ParquetFile, "iter_batches", spy)
    frames[1].assign(y=1).to_parquet(tmp_path / "rows.parquet")
    res = sas.fit(NUMERIC, frames[0], tmp_path / "rows.parquet")
    assert {tuple(columns) for columns in reads} == {("a", "b", "c", "s", "t")}
    assert f"Passes over them: {len(reads)} " in notes(res)


def test_unreadable_parquet(frames, tmp_path, monkeypatch):
    def refused(path, message):
        with pytest.raises(sas.SASError, match=message):
            sas.fit(NUMERIC, frames[0], path)

    refused(tmp_path / "absent", "does not exist")
    refused(tmp_path, "no Parquet files")
    frames[1].to_parquet(tmp_path / "1.parquet")
    frames[1].drop(columns="t").to_parquet(tmp_path / "2.parquet")
    refused(tmp_path, r"2.parquet\) has no column 't'")
    frames[1].to_csv(tmp_path / "rows.csv")
    refused(tmp_path / "rows.csv", "cannot be read as Parquet")
    monkeypatch.setitem(sys.modules, "pyarrow.dataset", None)
    refused(tmp_path, r"needs pyarrow.*\[parquet\]")


@pytest.mark.parametrize("cache", ["auto", True])
def test_dask_matches_memory(awkward, client, cache):
    labeled, unlabeled = awkward
    with dask.config.set(scheduler=client):
        res = quietly(sas.fit, FORMULA, labeled, as_dask(unlabeled), cache=cache)
        with pytest.raises(sas.SASError, match="'a' is infinite or undefined in unlabeled_df"):
            sas.fit(NUMERIC, labeled, as_dask(unlabeled.assign(a=np.inf)), cache=cache)
    assert_same(res, quietly(sas.fit, FORMULA, labeled, unlabeled))


def test_options_work_together_from_every_source_and_after_loading(frames, client, tmp_path):
    labeled, unlabeled = (f.assign(prob=np.where(f["flag"] == 1, 0.14, 0.2)) for f in frames)
    options = {
        "label_prob": "prob",
        "imputer": LogisticRegression(),
        "n_repeats": 2,
        "unpenalized": ["a"],
    }
    expected = sas.fit(NUMERIC, labeled, unlabeled, **options)
    accuracy = sas.cross_validate(
        NUMERIC, labeled, unlabeled, n_splits=2, **options | {"n_repeats": 1}
    )
    for source in (as_folder(unlabeled, tmp_path), dd.from_pandas(unlabeled, npartitions=2)):
        with dask.config.set(scheduler=client):
            sas.fit(NUMERIC, labeled, source, **options).save(tmp_path / "_model")
            found = sas.cross_validate(
                NUMERIC, labeled, source, n_splits=2, **options | {"n_repeats": 1}
            )
        res = sas.load(tmp_path / "_model")
        assert_same(res, expected)
        pd.testing.assert_frame_equal(res.plan_labels(), expected.plan_labels())
        pd.testing.assert_frame_equal(found.summary_frame(), accuracy.summary_frame())


def test_the_fit_survives_a_worker_that_dies(frames, client, tmp_path):
    driver, calls = os.getpid(), str(tmp_path / "calls")

    def fatal(values):
        """The identity, except that a worker's thirtieth call ends its process."""
        if os.getpid() != driver:
            with open(calls, "a") as file:
                file.write(f"{os.getpid()}\n")
            if len(Path(calls).read_text().split()) >= 30 and not os.path.exists(calls + ".died"):
                Path(calls + ".died").touch()
                os._exit(1)
        return values

    with dask.config.set(scheduler=client):
        res = sas.fit("y ~ fatal(a) + b + c | s + t", frames[0], as_dask(frames[1]))
    assert Path(calls + ".died").exists()
    assert len(set(Path(calls).read_text().split())) >= 2
    assert_same(res, sas.fit(NUMERIC, *frames), names=False)
