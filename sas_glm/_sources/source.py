"""What every source of rows offers.

A source has partitions, each a run of `RawRows` in row order. Its one service is to run
a task on every partition and add up the results.
"""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Protocol, runtime_checkable

from .._base.arrays import Array, Sums
from .._base.errors import SASError, missing_column
from .._base.progress import Progress
from .columns import ColumnType, narrowed

_CHUNK_CELLS, _CHUNK_ROWS = 12_000_000, 32_768


@dataclass(frozen=True)
class RawRows:
    """Some rows of the needed columns, as they are stored, with their pandas index if any."""

    columns: dict[str, Any]
    size: int
    index: Any = None

    def take(self, rows: Array) -> "RawRows":
        return RawRows({name: values[rows] for name, values in self.columns.items()}, len(rows))

    def narrowed(self) -> "RawRows":
        """The same rows, with their small integers in single bytes."""
        return replace(self, columns={name: narrowed(v) for name, v in self.columns.items()})


Task = Callable[[int, Iterator[RawRows]], Sums]
"""A function of a partition's number and its rows."""


class Source(Protocol):
    """Rows that can be read any number of times, in the same order."""

    name: str
    columns: list[str]

    def category(self, column: str) -> ColumnType | None:
        """The column's type if it is stored as a category, which needs no pass."""

    def is_whole(self, column: str) -> bool:
        """Whether the column is known, without a pass, to be numbers with no gaps."""

    def total(
        self, task: Task, columns: list[str], chunk_rows: int, progress: Progress
    ) -> Sums: ...


@runtime_checkable
class LocalSource(Source, Protocol):
    """A source that this process reads, as one partition."""

    def chunks(self, columns: list[str], chunk_rows: int, skip: int = 0) -> Iterator[RawRows]:
        """The rows after the first `skip`."""


class ReorderedError(SASError):
    """A source gave its rows in another order. From now on `source` sorts them."""

    def __init__(self, source: Source) -> None:
        super().__init__(f"{source.name} gave its rows in another order on a later pass.")
        self.source = source


def chunk_rows(width: int) -> int:
    """Rows to take at a time: few enough for memory, and enough to outweigh p × p sums."""
    return max(min(_CHUNK_CELLS // max(width, 1), _CHUNK_ROWS), min(4 * width, 16_384))


def require(source: Source, columns: list[str]) -> None:
    """Check that each column is there, once."""
    counts = Counter(source.columns)
    for name in columns:
        if not counts[name]:
            raise missing_column(name, source.name, source.columns)
        if counts[name] > 1:
            raise SASError(
                f"{source.name} has {counts[name]} columns named {name!r}. Rename or drop all "
                "but one."
            )


def watched(chunks: Iterator[RawRows], progress: Progress) -> Iterator[RawRows]:
    for chunk in chunks:
        yield chunk
        progress.advance(chunk.size)
