"""How many threads a fit uses, on a pretended machine with 32 cores."""

import io
import os
import sys
from types import SimpleNamespace

import pytest
from joblib.externals.loky.backend import context
from sklearn.linear_model import LogisticRegression
from threadpoolctl import threadpool_limits

from sas_glm._base import threads

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="pretends to be a Linux container")

VERSION_1 = {"cpu/cpu.cfs_quota_us": "300000\n", "cpu/cpu.cfs_period_us": "100000\n"}


@pytest.fixture
def control_group(monkeypatch):
    """The files that joblib finds under /sys/fs/cgroup, for a test to fill in."""
    files, root, exists = {}, "/sys/fs/cgroup/", os.path.exists

    def is_there(path):
        return path.removeprefix(root) in files if str(path).startswith(root) else exists(path)

    def read(path):
        return io.StringIO(files[path.removeprefix(root)])

    monkeypatch.setattr(os.path, "exists", is_there)
    monkeypatch.setattr(context, "open", read, raising=False)
    monkeypatch.setattr(os, "cpu_count", lambda: 32)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(32))
    for name in ("OMP_NUM_THREADS", "VECLIB_MAXIMUM_THREADS", "LOKY_MAX_CPU_COUNT"):
        monkeypatch.delenv(name, raising=False)
    return files


def own():
    pool = threads._pool.get()
    return 1 if pool is None else pool._max_workers


def blas():
    return {library["num_threads"] for library in threads._blas().info()}


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({}, 8),
        ({"cpu.max": "max 100000\n"}, 8),
        ({"cpu.max": "200000 100000\n"}, 2),
        ({"cpu.max": "50000 100000\n"}, 1),
        ({"cpu.max": "2000000 100000\n"}, 8),
        (VERSION_1, 3),
        (VERSION_1 | {"cpu/cpu.cfs_quota_us": "-1\n"}, 8),
    ],
)
def test_a_fit_keeps_to_the_cpu_quota(control_group, files, expected):
    control_group |= files
    with threadpool_limits(10), threads.own_threads(10, None):
        assert (own(), blas()) == (expected, {1})


@pytest.mark.parametrize(("width", "imputer"), [(threads.WIDE, None), (10, LogisticRegression())])
@pytest.mark.parametrize(("files", "expected"), [({}, 10), (VERSION_1, 3)])
def test_so_does_blas_where_it_does_the_sharing(control_group, width, imputer, files, expected):
    control_group |= files
    with threadpool_limits(10):
        with threads.own_threads(width, imputer):
            assert blas() == {expected}
        assert blas() == {10}


def test_fits_that_overlap_may_end_in_any_order(control_group):
    control_group |= VERSION_1
    narrow, wide = threads._limit_blas(to_one=True), threads._limit_blas(to_one=False)
    with threadpool_limits(10):
        narrow.__enter__()
        with wide:
            together = blas()
            narrow.__exit__(None, None, None)
            assert (together, blas()) == ({1}, {3})
        assert blas() == {10}


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({}, 4),
        ({"OMP_NUM_THREADS": "1"}, 1),
        ({"OMP_NUM_THREADS": "6"}, 4),
        ({"OMP_NUM_THREADS": "1", "VECLIB_MAXIMUM_THREADS": "3"}, 3),
        ({"OMP_NUM_THREADS": "0"}, 4),
    ],
)
def test_an_unseen_blas_is_taken_to_use_the_cores(control_group, monkeypatch, settings, expected):
    monkeypatch.setattr(threads, "_blas", lambda: SimpleNamespace(info=list))
    monkeypatch.setattr(os, "cpu_count", lambda: 4)
    for name, value in settings.items():
        monkeypatch.setenv(name, value)
    assert threads._blas_threads() == expected
