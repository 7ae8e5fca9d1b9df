"""A worker reuses freed memory while a task of ours runs, and at no other time."""

import json
import os
import platform
import subprocess
import sys

import dask.config
import distributed  # noqa: F401  It adds its defaults to Dask's settings.
import pytest

pytestmark = pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="needs glibc")

# Freed memory that went back to the system shows as page faults when it is next used.
SCRIPT = """
import contextlib, json, os, resource
import numpy as np
from sas_glm._sources.allocator import reusing_memory

def reuses():
    for _ in range(3):
        before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
        arrays = [np.ones(100_000) for _ in range(40)]
        del arrays
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before < 10

os.environ["MALLOC_TRIM_THRESHOLD_"] = "65536"  # As Dask does in the client, too late for glibc.
seen = [reuses()]
with contextlib.suppress(KeyboardInterrupt), reusing_memory():
    with reusing_memory():  # Another thread's task, which ends first.
        seen.append(reuses())
    seen.append(reuses())
    raise KeyboardInterrupt
print(json.dumps([*seen, reuses()]))
"""
DASKS = {
    "MALLOC_TRIM_THRESHOLD_": str(
        dask.config.get("distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_")
    )
}
OWN = {"MALLOC_TRIM_THRESHOLD_": "1000000000", "MALLOC_MMAP_THRESHOLD_": "32000000"}


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        (DASKS, [False, True, True, False]),
        (OWN, [True] * 4),
        (DASKS | {"MALLOC_MMAP_THRESHOLD_": "200000"}, [False] * 4),
        ({}, [False] * 4),
    ],
    ids=["Dask's settings", "the user's own", "one of the user's own", "no worker"],
)
def test_only_dasks_settings_are_changed_and_they_are_put_back(settings, expected):
    others = {name: value for name, value in os.environ.items() if not name.startswith("MALLOC_")}
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT], env=others | settings, capture_output=True, check=True
    )
    assert json.loads(done.stdout) == expected
