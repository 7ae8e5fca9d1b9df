"""Using several cores without fighting other processes for them.

BLAS threads spin while they wait for each other, so two fits side by side would each
take several times as long. A fit therefore holds BLAS to one thread, and gives whole
blocks to as many threads of its own, which sleep while they wait.
"""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Value = TypeVar("Value")

WIDE = 2000
"""From this many columns each product is long enough for BLAS to share out well, and a
second block in flight would cost too much memory."""

_workers = ContextVar("workers", default=1)


class _Hold:
    """BLAS's setting is the whole process's, so the last fit to end restores it."""

    lock = threading.Lock()
    holders = 0
    found = 1
    limiter: Any = None


@cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def own_threads(width: int, imputer: Any) -> Iterator[None]:
    """Move BLAS's threads to `spread`, for work on a design of this width.

    A scikit-learn imputer is kept to one thread, as it changes the warning filters.
    """
    if width >= WIDE or not isinstance(imputer, str | None):
        yield
        return
    with _Hold.lock:
        if not _Hold.holders:
            _Hold.found = min((library["num_threads"] for library in _blas().info()), default=1)
            _Hold.limiter = _blas().limit(limits=1)
        _Hold.holders += 1
    token = _workers.set(min(_Hold.found, 8))
    try:
        yield
    finally:
        _workers.reset(token)
        with _Hold.lock:
            _Hold.holders -= 1
            if not _Hold.holders:
                _Hold.limiter.restore_original_limits()


def spread(
    function: Callable[[Item], Value], items: Iterable[Item], worthwhile: bool = True
) -> Iterator[Value]:
    """`map` over the threads, in order, so that sums round alike however many there are."""
    workers = _workers.get()
    if workers == 1 or not worthwhile:
        yield from map(function, items)
        return
    with ThreadPoolExecutor(workers) as pool:
        pending: deque[Future[Value]] = deque()
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) > workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
