"""A progress bar for the passes over the unlabeled rows."""

import sys
import time
from typing import Any, Literal

from .imports import lazy_import

_QUIET_SECONDS = 2.0


class Progress:
    """Counts passes, and shows the current one. Use it as a context manager."""

    def __init__(self, show: bool | Literal["auto"]) -> None:
        self.passes = self.reads = 0
        self.rows: int | None = None
        self._stage, self.unit = "", " rows"
        self._bar: Any = None
        self._show_from = 0.0 if show is True else float("inf")
        terminal = getattr(sys.stderr, "isatty", bool)()
        if show == "auto" and (terminal or "ipykernel" in sys.modules):
            self._show_from = time.monotonic() + _QUIET_SECONDS

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *details: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def start(self, stage: str, reads: bool = False) -> None:
        """Begin a pass, which either `reads` the source or goes over blocks in memory."""
        self.reads += reads
        self.passes += 1
        self._stage = f"{stage} (pass {self.passes})"
        if self._bar is not None:
            self._bar.set_description(self._stage, refresh=False)
            self._bar.reset(self.rows)
        self.advance(0)

    def advance(self, rows: int) -> None:
        if self._bar is None and time.monotonic() >= self._show_from:
            self._bar = lazy_import("tqdm").tqdm(
                desc=self._stage, total=self.rows, unit=self.unit, unit_scale=True, leave=False
            )
        if self._bar is not None:
            self._bar.update(rows)
