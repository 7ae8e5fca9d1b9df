"""What Dask's workers hold between passes, and how much room they have for it."""

import socket
import sys
from collections import Counter, defaultdict
from collections.abc import Callable
from functools import partial
from typing import Any

import psutil

from .._base.arrays import Sums
from .._base.imports import import_extra
from .allocator import reusing_memory
from .dask import Delayed, Part, delayed


class Held:
    """Each of some partitions' `Part`, persisted.

    Under a distributed client these are futures. The scheduler knows how each was made, and
    makes it again if its worker is lost. Without a client they are in this process.
    """

    def __init__(self) -> None:
        self._parts: list[Delayed] = []

    def __len__(self) -> int:
        return len(self._parts)

    def hold(self, parts: list[Delayed]) -> None:
        """Start to compute these, and let go of what was held before."""
        before = _futures(self._parts)
        self._parts = list(import_extra("dask", "dask").persist(*parts))
        # The scheduler keeps each of these until the part that is made from it is ready.
        for future in before:
            future.release()

    def update(self, function: Callable[[Sums], Sums]) -> None:
        """Replace each part's sums by a function of them, which must leave them unchanged."""
        if self._parts:
            self.hold(self._apply(function))

    def wait(self) -> None:
        """Return when each part is ready or has failed. A failure is raised where it is used."""
        if futures := _futures(self._parts):
            with futures[0].client.as_current():
                import_extra("distributed", "dask").wait(futures)

    def plan(self, function: Callable[[Sums], Sums]) -> list[list[Delayed]]:
        """A function of each part, grouped by worker so that few sums cross the network."""
        if not self._parts:
            return []
        self.wait()
        futures = _futures(self._parts)
        holders = futures[0].client.who_has(futures) if futures else {}
        groups = defaultdict(list)
        for part, planned in zip(self._parts, self._apply(function), strict=True):
            groups[min(holders.get(part.key, ()), default="")].append(planned)
        return list(groups.values())

    def release(self) -> None:
        """Free the workers now. An error's traceback would keep the futures alive."""
        for future in _futures(self._parts):
            future.release()
        self._parts = []

    def _apply(self, function: Callable[[Sums], Sums]) -> list[Delayed]:
        shared = delayed(function)
        return [delayed(_apply)(shared, part) for part in self._parts]


@reusing_memory()
def _apply(function: Callable[[Sums], Sums], part: Part) -> Part:
    # The marks go along, to show if a part was made again from rows in another order.
    return Part(function(part.sums), part.marks)


def is_persisted(frame: Any) -> bool:
    """Whether all of a frame's rows come from `persist()`, even through later steps."""
    expressions = list(frame.expr.walk())
    origins = [step for step in expressions if not step.dependencies()]
    return all(type(step).__name__ == "FromGraph" and _is_computed(step) for step in origins)


def _is_computed(step: Any) -> bool:
    """Whether a graph has only data and other names for them. `dask.optimize` leaves tasks."""
    return all(
        type(node).__name__ in ("Future", "DataFrame", "Series", "DataNode", "Alias")
        # An older Dask writes an alias as the bare key. A task would begin with its function.
        or (isinstance(node, tuple) and isinstance(node[0], str))
        for node in step.__dask_graph__().values()
    )


def room_on_workers(frame: Any, free_memory: Callable[[], float]) -> float | None:
    """The bytes free on the workers of a persisted frame's client, or None if it has none."""
    futures = _futures([frame])
    if not futures:
        return None
    # A worker that is lost just now has no room, and is no reason to fail.
    reports = futures[0].client.run(partial(_room, free_memory), on_error="ignore")
    on_host: dict[str, float] = {}
    within_limits: Counter[str] = Counter()
    for host, free, allowed in reports.values():
        on_host[host] = free
        within_limits[host] += allowed
    # Workers on one host share its free memory.
    return sum(min(free, within_limits[host]) for host, free in on_host.items())


def _room(free_memory: Callable[[], float], dask_worker: Any) -> tuple[str, float, float]:
    """The worker's host, the bytes free there, and those that its own limit leaves it."""
    free, limit = free_memory(), dask_worker.memory_manager.memory_limit
    allowed = max(limit - psutil.Process().memory_info().rss, 0) if limit else free
    return socket.gethostname(), free, allowed


def _futures(collections: list[Any]) -> list[Any]:
    # There can be no futures unless `distributed` is in use, and it need not be installed.
    distributed = sys.modules.get("distributed")
    return distributed.futures_of(collections) if distributed else []
