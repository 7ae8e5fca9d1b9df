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
from typing import Any, ClassVar, TypeVar

from threadpoolctl import ThreadpoolController

from .imports import lazy_import

Item = TypeVar("Item")
Value = TypeVar("Value")

WIDE = 2000
"""From this many columns each product is long enough for BLAS to share out well, and a
second block in flight would cost too much memory."""
_MOST_THREADS = 8

_pool: ContextVar[ThreadPoolExecutor | None] = ContextVar("pool", default=None)
_wide = ContextVar("wide", default=False)


class _BlasLimit:
    """BLAS's setting is the whole process's, so the lowest limit holds until its fit ends."""

    lock = threading.Lock()
    limits: ClassVar[list[int]] = []
    threads_before = 1
    limiter: Any = None


@cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")


def _cores() -> int:
    """The cores that this process may use. BLAS knows nothing of a container's CPU quota."""
    return int(lazy_import("joblib").cpu_count())


def _blas_threads() -> int:
    """What BLAS is set to use, as far as there are cores for it."""
    counts = [library["num_threads"] for library in _blas().info()]
    return int(min([*(counts or _threads_asked_for()), _cores()]))


def _threads_asked_for() -> list[int]:
    """For a BLAS that threadpoolctl cannot see, such as Apple's Accelerate."""
    for name in ("VECLIB_MAXIMUM_THREADS", "OMP_NUM_THREADS"):
        if (asked := os.environ.get(name, "")).isdecimal() and int(asked):
            return [int(asked)]
    return []


@contextmanager
def _limit_blas(to_one: bool) -> Iterator[None]:
    """Hold BLAS to one thread, or else to those that there are cores for."""
    with _BlasLimit.lock:
        if not _BlasLimit.limits:
            _BlasLimit.threads_before = _blas_threads()
            _BlasLimit.limiter = _blas().limit(limits=None)  # This only notes the settings.
        limit = 1 if to_one else _BlasLimit.threads_before
        _BlasLimit.limits.append(limit)
        _blas().limit(limits=min(_BlasLimit.limits))
    try:
        yield
    finally:
        with _BlasLimit.lock:
            _BlasLimit.limits.remove(limit)
            if _BlasLimit.limits:
                _blas().limit(limits=min(_BlasLimit.limits))
            else:
                _BlasLimit.limiter.restore_original_limits()


def _pool_size() -> int:
    return min(_BlasLimit.threads_before, _MOST_THREADS)


@contextmanager
def own_threads(width: int, imputer: Any) -> Iterator[None]:
    """Give `map_in_threads` as many threads as BLAS has, for work on a design of this width.

    A scikit-learn imputer gets none, as it changes the warning filters while it runs.
    """
    own_imputer = isinstance(imputer, str | None)
    with ExitStack() as stack:
        stack.enter_context(_limit_blas(to_one=own_imputer and width < WIDE))
        if own_imputer and _pool_size() > 1:
            pool = ThreadPoolExecutor(_pool_size())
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
        while pending and (pending[0].done() or len(pending) > 2 * _pool_size()):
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
