"""Reading a table from `mean`: its groups and classes as rows, with the intervals that it has."""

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
    """Means, or their differences from the group `versus`.

    Attributes:
        variables: The groups, and then the classes if there are any.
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

    def intervals(self, names: list[str], alpha: float) -> Array:
        rows = {self._name(key): i for i, key in enumerate(self.keys)}
        return self.numbers[[rows[name] for name in names]]

    def entries(self, namer: Namer) -> Iterator[Entry]:
        groups, *classes = self.variables
        if self.versus is not None and not classes:
            row = namer.variable(groups), namer.level(groups, self.versus)
            yield Entry(row, None, groups.label, plain_name(groups))
        for key in self.keys:
            if key[0] != ALL:
                term = groups.label, plain_name(groups)
            else:
                term = (classes[0].label, plain_name(classes[0])) if classes else (ALL, ALL)
            yield Entry(self._row(key, namer), self._name(key), *term, is_overall=key[0] == ALL)

    def _row(self, key: tuple[Level, ...], namer: Namer) -> tuple[str, str]:
        groups, *classes = self.variables
        if key[0] == ALL and not classes:
            return namer.label(ALL) or ALL, ""
        if key[0] == ALL:
            return namer.variable(classes[0]), namer.level(classes[0], key[1])
        variable, group = namer.variable(groups), namer.level(groups, key[0])
        if not classes:
            return variable, group
        against = "" if self.versus is None else f" vs {namer.level(groups, self.versus)}"
        heading = f"{namer.variable(classes[0])}, {variable}: {group}{against}"
        return heading, namer.level(classes[0], key[1])

    def _name(self, key: tuple[Level, ...]) -> str:
        """A row's name for `terms`, spelled as a coefficient's would be."""
        pairs = list(zip(self.variables, key, strict=True))[int(key[0] == ALL) :]
        return ":".join(f"{variable.label}[{level}]" for variable, level in pairs) or ALL


def is_mean_table(table: Any) -> bool:
    return isinstance(table, pd.DataFrame) and {"alpha", "quantity"} <= table.attrs.keys()


def from_means(table: pd.DataFrame, where: str) -> MeanTable:
    names = table.index.names
    has_rows = len(table) and table.index.is_unique and None not in names and len(names) <= 2
    if not has_rows or not set(_NUMBERS) <= set(table.columns):
        raise SASError(
            f"{where} has a table from sas.mean that is empty, or has lost its index or one of the "
            f"columns {_NUMBERS}. Pass it as it came, or some of its rows. For several tables in "
            "one column, pass a list."
        )
    variables = [Part(str(name), bool(_EXPRESSION.fullmatch(str(name))), []) for name in names]
    keys = [tuple(map(as_level, key if len(names) > 1 else [key])) for key in table.index]
    quantity, versus = table.attrs["quantity"], table.attrs.get("versus")
    return MeanTable(
        variables,
        keys,
        table[_NUMBERS].to_numpy(float, na_value=np.nan),
        quantity[0].upper() + quantity[1:] if versus is None else f"Difference in {quantity}",
        table.attrs["alpha"],
        None if versus is None else as_level(versus),
        table.attrs.get("outcome", ""),
    )
