"""Letting a Dask worker reuse the memory of its arrays, for as long as one of our tasks runs.

Dask starts its workers with a setting that has glibc hand each freed array back to the system.
Every new array is then made of fresh pages, and clearing them takes about as long as the fit's own
arithmetic. Most are temporaries inside NumPy and SciPy, which we cannot reuse ourselves.
"""

import ctypes
import platform
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import psutil

_TRIM, _MMAP = -1, -3
"""`mallopt`'s names for the free bytes that are kept, and the largest array that can use them."""
_AS_DASK_SETS = {_TRIM: 65_536, _MMAP: 131_072}
_REUSING = {_TRIM: 1_000_000_000, _MMAP: 32_000_000}


class _Running:
    """The settings are the whole process's, so they hold until the last of its tasks ends."""

    lock = threading.Lock()
    tasks = 0


@cache
def _glibc() -> Any:
    """The C library, or None unless its allocator is set just as Dask leaves it.

    glibc cannot be asked for its settings, so these are the only ones that we could put back.
    """
    if platform.libc_ver()[0] != "glibc":
        return None
    # glibc read the environment as the process began. Dask changes `os.environ` in the client too.
    at_start = psutil.Process().environ()
    as_dask_sets = at_start.get("MALLOC_TRIM_THRESHOLD_") == str(_AS_DASK_SETS[_TRIM])
    users_own = at_start.keys() & {"MALLOC_MMAP_THRESHOLD_", "GLIBC_TUNABLES"}
    return ctypes.CDLL(None) if as_dask_sets and not users_own else None


def _count_tasks(change: int) -> None:
    if (glibc := _glibc()) is None:
        return
    with _Running.lock:
        _Running.tasks += change
        for setting, value in (_REUSING if _Running.tasks else _AS_DASK_SETS).items():
            glibc.mallopt(setting, value)


@contextmanager
def reusing_memory() -> Iterator[None]:
    """Each task puts the settings back itself, so nothing is left changed if the client dies."""
    _count_tasks(+1)
    try:
        yield
    finally:
        _count_tasks(-1)
