"""From rows as they are stored to complete rows of known types."""

from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np

from .._base.arrays import Array
from .._base.errors import SASError, listing
from .column_type import ColumnType
from .columns import Column, RoundedError, as_floats, find_gaps, read_column, read_ids
from .source import RawRows


@dataclass(frozen=True)
class CleanRows:
    """The complete rows of some `RawRows`.

    Attributes:
        source: The name of the source, for messages.
        positions: Where each row was among the raw ones.
        gaps: The number of missing values in each required column that had any.
        cluster: A hash of each row's cluster.
    """

    columns: dict[str, Column]
    source: str
    positions: Array
    gaps: Counter[str] = field(default_factory=Counter)
    cluster: Array | None = None

    @property
    def size(self) -> int:
        return len(self.positions)

    def take(self, rows: Array) -> "CleanRows":
        """The rows at the given places."""
        return replace(
            self,
            columns={name: column.take(rows) for name, column in self.columns.items()},
            positions=self.positions[rows],
            cluster=None if self.cluster is None else self.cluster[rows],
        )

    def only(self, names: tuple[str, ...]) -> "CleanRows":
        return replace(self, columns={name: self.columns[name] for name in names})


@dataclass(frozen=True)
class Reader:
    """Reads every source in the same way.

    Attributes:
        required: The columns in which a gap makes a row incomplete.
        cluster: A column of IDs, which has no type.
        weights: A column of `types`. A row on which it is zero is left out.
    """

    types: dict[str, ColumnType]
    required: tuple[str, ...]
    cluster: str | None = None
    weights: str | None = None

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys([*self.types, *([self.cluster] if self.cluster else [])]))

    def without(self, names: set[str]) -> "Reader":
        types = {name: kind for name, kind in self.types.items() if name not in names}
        return replace(self, types=types, required=tuple(n for n in self.required if n in types))

    def read(self, raw: RawRows, source: str) -> CleanRows:
        columns = {
            name: read_column(raw.columns[name], kind, name, source)
            for name, kind in self.types.items()
        }
        complete = np.ones(raw.size, dtype=bool)
        gaps: Counter[str] = Counter()
        for name in self.required:
            if (missing := find_gaps(columns[name])) is not None:
                complete &= ~missing
                gaps[name] = int(missing.sum())
        if self.weights is not None:
            complete &= as_floats(columns[self.weights]) != 0
        cluster = None
        if self.cluster is not None:
            try:
                cluster, missing = read_ids(raw.columns[self.cluster])
            except RoundedError as error:
                raise SASError(
                    f"The cluster column {self.cluster!r} of {source} cannot be used. {error}"
                ) from None
            if (missing & complete).any():
                raise SASError(
                    f"The cluster column {self.cluster!r} has missing values in {source}. Give "
                    "every row a cluster, which may be one of its own."
                )
        rows = CleanRows(columns, source, np.arange(raw.size), gaps, cluster)
        return rows if complete.all() else rows.take(np.flatnonzero(complete))


def describe_gaps(gaps: Counter[str]) -> str:
    return listing((f"{name!r} on {count:,}" for name, count in gaps.most_common()), 12)
