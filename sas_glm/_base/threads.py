"""Using several cores without fighting other processes for them.

BLAS threads spin while they wait for each other, so two fits side by side would each
take several times as long. A fit therefore holds BLAS to one thread, and gives whole
blocks to as many threads of its own, which sleep while they wait.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Value = TypeVar("Value")

WIDE = 2000
"""From this many columns each product is long enough for BLAS to share out well, and a
second block in flight would cost too much memory."""
_MOST_THREADS = 8

_pool: ContextVar[ThreadPoolExecutor | None] = ContextVar("pool", default=None)
_wide = ContextVar("wide", default=False)


class _BlasLimit:
    """BLAS's setting is the whole process's, so the last fit to end restores it."""

    lock = threading.Lock()
    holders = 0
    threads_before = 1
    limiter: Any = None


@cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")


def _blas_threads() -> int:
    counts = [library["num_threads"] for library in _blas().info()]
    return int(min(*(counts or [_threads_allowed()]), _MOST_THREADS))


def _threads_allowed() -> int:
    """For a BLAS that threadpoolctl cannot see, such as Apple's Accelerate."""
    affinity = getattr(os, "sched_getaffinity", None)
    cores = len(affinity(0)) if affinity else os.cpu_count() or 1
    for name in ("VECLIB_MAXIMUM_THREADS", "OMP_NUM_THREADS"):
        if (asked := os.environ.get(name, "")).isdecimal() and int(asked):
            return min(int(asked), cores)
    return cores


@contextmanager
def _one_blas_thread() -> Iterator[None]:
    with _BlasLimit.lock:
        if not _BlasLimit.holders:
            _BlasLimit.threads_before, _BlasLimit.limiter = _blas_threads(), _blas().limit(limits=1)
        _BlasLimit.holders += 1
    try:
        yield
    finally:
        with _BlasLimit.lock:
            _BlasLimit.holders -= 1
            if not _BlasLimit.holders:
                _BlasLimit.limiter.restore_original_limits()


@contextmanager
def own_threads(width: int, imputer: Any) -> Iterator[None]:
    """Give `map_in_threads` as many threads as BLAS has, for work on a design of this width.

    A scikit-learn imputer gets none, as it changes the warning filters while it runs.
    """
    with ExitStack() as stack:
        if isinstance(imputer, str | None):
            if width < WIDE:
                stack.enter_context(_one_blas_thread())
            if (count := _BlasLimit.threads_before if width < WIDE else _blas_threads()) > 1:
                pool = ThreadPoolExecutor(count)
                stack.callback(pool.shutdown, cancel_futures=True)
                stack.callback(_pool.reset, _pool.set(pool))
                stack.callback(_wide.reset, _wide.set(width >= WIDE))
        yield


def map_in_threads(
    function: Callable[[Item], Value],
    items: Iterable[Item],
    worthwhile: bool = True,
    light: bool = False,
) -> Iterator[Value]:
    """`map` over the threads, in order, so that sums round alike however many there are.

    In a `WIDE` design only `light` work is shared out, which uses no BLAS and little memory.
    """
    pool = _pool.get()
    if pool is None or not worthwhile or (_wide.get() and not light):
        yield from map(function, items)
        return
    pending: deque[Future[Value]] = deque()
    for item in items:
        pending.append(pool.submit(function, item))
        while pending and (pending[0].done() or len(pending) > 2 * _BlasLimit.threads_before):
            yield pending.popleft().result()
    while pending:
        yield pending.popleft().result()


def read_ahead(items: Iterator[Item], worthwhile: bool = True) -> Iterator[Item]:
    """The same items, none of which is None. The next is fetched while this one is used."""
    pool = _pool.get()
    if pool is None or not worthwhile:
        yield from items
        return
    coming = pool.submit(next, items, None)
    while (item := coming.result()) is not None:
        coming = pool.submit(next, items, None)
        yield item
