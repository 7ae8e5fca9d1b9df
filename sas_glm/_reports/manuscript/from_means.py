"""Reading a table that has its intervals already, such as that of `mean`. Its index makes rows."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._base.arrays import Array
from ..._base.errors import SASError
from ..._sources.levels import Level, as_level
from ..means import ALL
from .entries import Entry, Namer, plain_name
from .regression import Part

_NUMBERS = ["estimate", "ci_lower", "ci_upper"]
_EXPRESSION = re.compile(r"(I|C|pd\.\w+|np\.\w+)\(.*\)")


@dataclass(frozen=True)
class MeanTable:
    """Means, or their comparisons, which may be with the group `versus`.

    Attributes:
        variables: The levels of its index, such as the groups and then the classes.
        keys: Each row's level of each of those.
        numbers: Each row's estimate and interval; (rows, 3).
        measure: What they are, such as "Prevalence".
    """

    variables: list[Part]
    keys: list[tuple[Level, ...]]
    numbers: Array
    measure: str
    alpha: float
    versus: Level | None
    outcome: str
    no_effect: float | None

    def intervals(self, names: list[str], alpha: float) -> Array:
        rows = {self._name(key): i for i, key in enumerate(self.keys)}
        return self.numbers[[rows[name] for name in names]]

    def entries(self, namer: Namer) -> Iterator[Entry]:
        if self.versus is not None and len(self.variables) == 1:
            (groups,) = self.variables
            row = namer.variable(groups), namer.level(groups, self.versus)
            yield Entry(row, None, groups.label, plain_name(groups))
        for key in self.keys:
            pairs = self._pairs(key)
            term = (pairs[0][0].label, plain_name(pairs[0][0])) if pairs else (ALL, ALL)
            yield Entry(self._row(key, namer), self._name(key), *term, is_overall=key[0] == ALL)

    def _pairs(self, key: tuple[Level, ...]) -> list[tuple[Part, Level]]:
        """Each variable with its level, but for the one that says that all the rows are meant."""
        return list(zip(self.variables, key, strict=True))[int(key[0] == ALL) :]

    def _row(self, key: tuple[Level, ...], namer: Namer) -> tuple[str, str]:
        """The last variable gives the level, and the others join its heading."""
        if not (pairs := self._pairs(key)):
            return namer.label(ALL) or ALL, ""
        *outer, (last, level) = pairs
        groups = [f"{namer.variable(part)}: {namer.level(part, own)}" for part, own in outer]
        if outer and self.versus is not None:
            groups[0] += f" vs {namer.level(outer[0][0], self.versus)}"
        return ", ".join([namer.variable(last), *groups]), namer.level(last, level)

    def _name(self, key: tuple[Level, ...]) -> str:
        """A row's name for `terms`, spelled as a coefficient's would be."""
        return ":".join(f"{part.label}[{level}]" for part, level in self._pairs(key)) or ALL


def is_mean_table(table: Any) -> bool:
    return isinstance(table, pd.DataFrame) and {"alpha", "quantity"} <= table.attrs.keys()


def from_means(table: pd.DataFrame, where: str) -> MeanTable:
    if list(table.index) == ["average"] and table.index.name is None:
        table = table.set_axis(pd.Index([ALL], name=ALL))
    names = table.index.names
    has_rows = len(table) and table.index.is_unique and None not in names
    if not has_rows or not set(_NUMBERS) <= set(table.columns):
        raise SASError(
            f"{where} has a table of estimates that is empty, or has lost its index or one of the "
            f"columns {_NUMBERS}. Pass it as it came, or some of its rows. For several tables in "
            "one column, pass a list."
        )
    variables = [Part(str(name), bool(_EXPRESSION.fullmatch(str(name))), []) for name in names]
    keys = [tuple(map(as_level, key if len(names) > 1 else [key])) for key in table.index]
    quantity, versus = table.attrs["quantity"], table.attrs.get("versus")
    comparison = table.attrs.get("comparison", "" if versus is None else "difference")
    measure = {"difference": "difference in {}", "ratio": "{} ratio"}.get(comparison, "{}")
    measure = measure.format(quantity)
    return MeanTable(
        variables,
        keys,
        table[_NUMBERS].to_numpy(float, na_value=np.nan),
        measure[0].upper() + measure[1:],
        table.attrs["alpha"],
        None if versus is None else as_level(versus),
        table.attrs.get("outcome", ""),
        {"difference": 0.0, "ratio": 1.0}.get(comparison),
    )
