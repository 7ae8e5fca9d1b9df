"""`cache=` changes how often the rows are read, and nothing else."""

import itertools
import tempfile
import time

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster, wait

import sas_glm as sas
from sas_glm._base.progress import Progress
from sas_glm._design.blocks.caching import LocalRows
from sas_glm._design.blocks.making import BlockMaker, bytes_of
from sas_glm._sources.opening import open_source

from ..helpers import FIXED, NUMERIC, assert_same, coded, cohort, panel, quietly, summary_value


@pytest.fixture(scope="module")
def expected():
    return sas.fit(NUMERIC, *cohort(), **FIXED)


@pytest.fixture
def client(tmp_path):
    """Two workers in this process, so that patches reach them."""
    settings = {"temporary-directory": str(tmp_path), "distributed.scheduler.work-stealing": False}
    options = {"processes": False, "threads_per_worker": 1, "dashboard_address": None}
    with (
        dask.config.set(settings),
        LocalCluster(n_workers=2, host="127.0.0.1", protocol="tcp", **options) as cluster,
        Client(cluster) as connected,
    ):
        yield connected


@pytest.fixture
def encoded(monkeypatch):
    """The position of each unlabeled row, as often as it has been encoded."""
    positions, split = [], BlockMaker.split

    def spy(maker, rows, fold, start):
        positions.extend(range(start, start + rows.size))
        return split(maker, rows, fold, start)

    monkeypatch.setattr(BlockMaker, "split", spy)
    return positions


def reads(res):
    return int(summary_value(res, "Passes over them:"))


def at_stage(monkeypatch, name, action):
    """Act once, as the first pass of a stage begins."""
    start, actions = Progress.start, [action]

    def announce(progress, stage, reads=False):
        if stage.startswith(name) and actions:
            actions.pop()()
        start(progress, stage, reads)

    monkeypatch.setattr(Progress, "start", announce)


def settled_keys(client, wanted):
    """What the cluster knows of or holds, once that is `wanted` or it is clear that it won't be."""
    for _ in range(1000):
        keys = set(client.cluster.scheduler.tasks)
        keys.update(*(list(worker.data) for worker in client.cluster.workers.values()))
        if keys == wanted:
            break
        time.sleep(0.01)
    return keys


@pytest.mark.parametrize("stored", ["memory", "parquet", "dask"])
def test_true_encodes_once_and_false_on_every_pass(stored, expected, encoded, tmp_path):
    labeled, rows = cohort()
    rows.to_parquet(tmp_path / "rows")
    source = {"memory": rows, "parquet": tmp_path / "rows", "dask": dd.from_pandas(rows, 2)}[stored]
    assert_same(sas.fit(NUMERIC, labeled, source, cache=True, **FIXED), expected)
    assert sorted(encoded) == list(range(len(rows)))
    encoded.clear()
    assert_same(sas.fit(NUMERIC, labeled, source, cache=False, **FIXED), expected)
    (times,) = set(np.bincount(encoded))
    assert times > 4


@pytest.mark.parametrize("case", ["sparse", "clusters", "memory"])
def test_auto_keeps_the_rows_that_fit(case, encoded, tmp_path, monkeypatch):
    labeled, rows = coded(columns=45, total=1300) if case == "sparse" else panel(whole=False)
    formula = "y ~ . | s" if case == "sparse" else NUMERIC
    options = FIXED | ({"cluster": "patient"} if case == "clusters" else {})
    rows.iloc[5:9, rows.columns.get_loc("s")] = np.nan
    expected = quietly(sas.fit, formula, labeled, rows, **options)
    for i, part in enumerate((rows[:130], rows[130:])):
        part.to_parquet(tmp_path / f"{i}.parquet", row_group_size=170)

    budget, held, release = 120_000 if case == "sparse" else 50_000, [], LocalRows.release
    monkeypatch.setattr("sas_glm._design.limits.KEEPING_BYTES", budget)
    monkeypatch.setattr("sas_glm._design.blocks.making.chunk_rows", lambda width: 100)
    monkeypatch.setattr("sas_glm._design.blocks.making._JOINED_ROWS", 200)
    monkeypatch.setattr(LocalRows, "release", lambda r: held.extend(r._kept) or release(r))
    encoded.clear()
    res = quietly(sas.fit, formula, labeled, rows if case == "memory" else tmp_path, **options)
    assert_same(res, expected)
    blocks = list(itertools.chain(*held))
    assert budget / 2 < bytes_of(blocks) <= budget
    times, kept = np.bincount(encoded), sum(map(len, blocks))
    assert (times[:kept] == 1).all()
    assert times[kept:].min() > 4


def test_parquet_can_be_read_from_any_row(tmp_path):
    for i, (start, stop) in enumerate([(0, 10), (10, 10), (10, 23)]):
        part = pd.DataFrame({"row": np.arange(start, stop)})
        part.to_parquet(tmp_path / f"{i}.parquet", row_group_size=4)
    source = open_source(tmp_path, "rows")
    for skip in range(25):
        found = [row for raw in source.chunks(["row"], 3, skip) for row in raw.columns["row"]]
        assert found == list(range(skip, 23))


@pytest.mark.parametrize("penalty", ["cv", 1e-4])
def test_very_many_streamed_rows_take_few_passes(penalty, tmp_path, monkeypatch):
    """Rare codes make a shared Hessian go stale. The limits are lowered to suit a short table."""
    labeled, rows = coded(columns=45, n=200, total=20_200)
    rows.to_parquet(tmp_path / "rows")
    options = {"cov_type": "paper", "lambda_imputation": 0.01, "lambda_risk": penalty}
    expected = quietly(sas.fit, "y ~ . | s", labeled, rows, **options)
    monkeypatch.setattr("sas_glm._design.blocks.preparing._THINNED_ROWS", 5000)
    monkeypatch.setattr("sas_glm._estimator.risk._COSTLY_PASS", 0)
    res = quietly(sas.fit, "y ~ . | s", labeled, tmp_path / "rows", cache=False, **options)
    monkeypatch.setattr("sas_glm._estimator.risk._PASSES", 0)
    unhurried = quietly(sas.fit, "y ~ . | s", labeled, tmp_path / "rows", cache=False, **options)
    # In so short a table the tuned penalty is far from the first guess, which costs a pass.
    assert reads(res) <= (9 if penalty == "cv" else 8) < reads(unhurried)
    for name in ("params", "bse", "params_penalized"):
        assert (abs(getattr(res, name) - getattr(expected, name)) / expected.bse).max() < 1e-3


def test_true_is_refused_if_the_rows_cannot_fit(expected, monkeypatch):
    monkeypatch.setattr("sas_glm._design.limits.memory_limit", lambda: 100_000)
    monkeypatch.setattr("sas_glm._design.limits.free_memory", lambda: 0)
    monkeypatch.setattr("sas_glm._sources.source._CHUNK_ROWS", 200)
    with pytest.raises(sas.SASError, match="pass cache=False"):
        sas.fit(NUMERIC, *cohort(), cache=True)
    assert_same(sas.fit(NUMERIC, *cohort(), **FIXED), expected)


@pytest.mark.parametrize("cache", ["auto", True])
def test_no_file_is_written(cache, tmp_path, monkeypatch):
    labeled, rows = cohort()
    rows.to_parquet(tmp_path / "rows")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr("sas_glm._design.limits.KEEPING_BYTES", 50_000)
    monkeypatch.setattr("sas_glm._sources.source._CHUNK_ROWS", 200)
    during = []
    at_stage(monkeypatch, "Debiasing", lambda: during.extend(tmp_path.rglob("*")))
    sas.fit(NUMERIC, labeled, tmp_path / "rows", cache=cache, **FIXED)
    assert during == [tmp_path / "rows"]


def test_auto_leaves_nothing_for_workers_to_spill(client, expected, monkeypatch):
    labeled, rows = cohort()
    # Persisting a small table that is joined on is no consent to hold the patients' rows.
    frame = dd.from_pandas(rows, 2, sort=False)
    extra = dd.from_pandas(rows[["t"]].rename(columns={"t": "u"}), 2, sort=False).persist()
    wait(extra)
    before, during = set(client.cluster.scheduler.tasks), []
    at_stage(monkeypatch, "Debiasing", lambda: during.append(settled_keys(client, before)))
    res = sas.fit(NUMERIC, labeled, frame.assign(t=extra["u"]), **FIXED)
    assert_same(res, expected)
    assert during == [before]
    assert reads(res) > 4


def test_auto_keeps_what_fits_of_a_persisted_frame(client, expected, encoded, monkeypatch):
    labeled, rows = cohort()
    frame = dd.from_pandas(rows, 4, sort=False).persist()
    wait(frame)
    before = set(client.cluster.scheduler.tasks)
    assert reads(sas.fit(NUMERIC, labeled, frame.assign(more=1), **FIXED)) == 2
    encoded.clear()
    # The workers share a host, and half of what is free there holds two partitions.
    monkeypatch.setattr("sas_glm._design.blocks.caching.free_memory", lambda: 100_000)
    assert_same(sas.fit(NUMERIC, labeled, frame, **FIXED), expected)
    assert list(np.bincount(encoded) == 1) == [True] * 500 + [False] * 500
    assert settled_keys(client, before) == before
    assert len(frame.compute()) == len(rows)


@pytest.mark.parametrize("error", [None, RuntimeError, KeyboardInterrupt])
def test_workers_are_freed_however_the_fit_ends(client, error, monkeypatch):
    labeled, rows = cohort()
    frame, held = dd.from_pandas(rows, 2, sort=False), []

    def end():
        held.extend(client.futures)
        if error:
            raise error

    at_stage(monkeypatch, "Fitting", end)
    kept_traceback = None
    try:
        sas.fit(NUMERIC, labeled, frame, cache=True, **FIXED)
    except (RuntimeError, KeyboardInterrupt) as raised:
        kept_traceback = raised  # As a notebook does.
    assert isinstance(kept_traceback, error or type(None))
    assert len(held) >= 2
    assert settled_keys(client, set()) == set()


def test_workers_are_freed_when_their_rows_are_refused(client):
    labeled, rows = cohort()
    rows.loc[rows.index[-1], "a"] = np.inf
    with pytest.raises(sas.SASError, match="'a' is infinite") as kept_traceback:
        sas.fit(NUMERIC, labeled, dd.from_pandas(rows, 2, sort=False), cache=True)
    assert settled_keys(client, set()) == set()
    assert kept_traceback


def lose_a_worker(client):
    """Close one that holds blocks, without letting it hand them over."""
    holding = (worker for worker in client.cluster.workers.values() if worker.data)
    worker = max(holding, key=lambda worker: worker.state.nbytes)
    client.sync(worker.close)


@pytest.mark.parametrize("stored", ["memory", "parquet"])
def test_a_lost_workers_blocks_are_made_again(
    stored, client, expected, encoded, tmp_path, monkeypatch
):
    labeled, rows = cohort()
    frame = dd.from_pandas(rows, 4, sort=False)
    if stored == "parquet":
        rows.to_parquet(tmp_path / "rows", row_group_size=250)
        frame = dd.read_parquet(tmp_path / "rows", split_row_groups=True)
    at_stage(monkeypatch, "Fitting", lambda: lose_a_worker(client))
    assert_same(sas.fit(NUMERIC, labeled, frame, cache=True, **FIXED), expected)
    assert np.bincount(encoded).max() == 2


def test_a_worker_may_be_lost_in_a_later_split(client, monkeypatch):
    labeled, rows = cohort()
    options = FIXED | {"n_repeats": 3}
    expected = sas.fit(NUMERIC, labeled, rows, **options)
    at_stage(monkeypatch, "Dealing", lambda: lose_a_worker(client))
    frame = dd.from_pandas(rows, 4, sort=False)
    assert_same(sas.fit(NUMERIC, labeled, frame, cache=True, **options), expected)


def test_blocks_made_again_in_another_order_restart_the_fit(client, monkeypatch):
    labeled, rows = cohort()
    seeds, lost = itertools.count(1), []
    monkeypatch.setattr("tests.sources.test_cache.SEEDS", lambda: next(seeds) if lost else 0)
    frame = dd.from_pandas(rows, 2).map_partitions(shuffled, meta=rows[:0])
    at_stage(monkeypatch, "Fitting", lambda: lost.append(1) or lose_a_worker(client))
    res = sas.fit(NUMERIC, labeled, frame, cache=True, **FIXED)
    assert_same(res, sas.fit(NUMERIC, labeled, frame, cache=True, **FIXED))


SEEDS = int


def shuffled(part):
    return part.sample(frac=1, random_state=SEEDS())
