"""The index that pandas saved in Parquet files, as far as it can be trusted.

Arrow copies pandas' note on the index unchanged when it splits, filters or narrows a table. So
the note may name columns that are gone, or a range of IDs that belonged to other rows.
"""

from collections.abc import Container
from dataclasses import dataclass, field
from typing import Any

import pandas as pd


@dataclass(frozen=True)
class SavedIndex:
    """A range, or some columns with the name of the level that each holds, or neither."""

    steps: pd.RangeIndex | None = None
    levels: dict[str, Any] = field(default_factory=dict)

    def labels(self, found: dict[str, Any], start: int, size: int) -> Any:
        """The index of `size` rows from the row `start`, whose columns are `found`, or None."""
        if self.steps is not None:
            return self.steps[start : start + size]
        if not self.levels or not found.keys() >= self.levels.keys():
            return None
        arrays, names = [found[column] for column in self.levels], list(self.levels.values())
        index = pd.MultiIndex.from_arrays(arrays, names=names)
        return index if len(names) > 1 else index.get_level_values(0)


def saved_index(noted: dict[str, Any], columns: Container[str], rows: int | None) -> SavedIndex:
    """Read pandas' note. `rows` is the length of the only file, or None if there are several."""
    parts = noted.get("index_columns", [])
    if parts and isinstance(ends := parts[0], dict):
        steps = pd.RangeIndex(ends["start"], ends["stop"], ends["step"], name=ends["name"])
        return SavedIndex(steps if len(steps) == rows else None)
    names = {c.get("field_name", c["name"]): c["name"] for c in noted.get("columns", ())}
    return SavedIndex(levels={c: _level_name(names.get(c, c)) for c in parts if c in columns})


def _level_name(name: Any) -> Any:
    return None if str(name).startswith("__index_level_") else name
