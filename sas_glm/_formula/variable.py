"""A variable of a formula, as R calls it: a column, or Python that computes one."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from .allowance import Allowance, allowed_items
from .formulaic import is_stateful, unpack
from .functions import KNOWN
from .operators import OPERATOR_NAMES, OPERATORS, compiled, cross_checked, guarded, on_floats
from .usage import Usage, read_usage

State = dict[int, Any]
"""What each stateful transform has learned, by its position in `functions`."""

_PLAIN = Usage()


@dataclass(frozen=True)
class Variable:
    """A term is a product of these.

    Attributes:
        label: As the user wrote it.
        code: Python in which `_x0`, `_x1`… stand for `columns` and `_f0`, `_f1`… for
            `functions`, with constants written out. None for a plain column.
        own: Those of `functions` that are the caller's own.
        floats: Whether it must see all numbers as floats, as in version-1 files.
    """

    label: str
    columns: tuple[str, ...]
    code: str | None = None
    functions: tuple[str, ...] = ()
    own: Mapping[str, Any] = field(default_factory=dict, compare=False)
    floats: bool = False

    @property
    def usage(self) -> Usage:
        if self.code is None:
            return _PLAIN
        return read_usage(self.code, self.columns, self.functions, frozenset(self.own))

    @property
    def is_stateful(self) -> bool:
        return any(map(is_stateful, self._resolved()))

    @property
    def is_bare_factor(self) -> bool:
        """Whether it is only C() of one column."""
        return self.code == "_f0(_x0)" and self.functions == ("C",) and not self.own

    def then(self, function: Callable[[Any], Any]) -> "Variable":
        """This variable, passed through one more function."""
        return replace(
            self,
            code=f"_f{len(self.functions)}({self.code or '_x0'})",
            functions=(*self.functions, " then"),
            own={**self.own, " then": function},
        )

    def run(self, columns: list[Any], state: State, outside: list[Any] | None = None) -> Any:
        """Run the code on one Series for each column.

        Args:
            state: Stateful transforms learn into it if it is empty.
            outside: If given, a spline does not refuse values beyond its range, but
                adds a mask of them here.
        """
        names: dict[str, Any] = {"__builtins__": {}, **OPERATORS}
        rows = len(columns[0]) if columns else 0
        for i, function in enumerate(self._resolved()):
            names[f"_f{i}"] = guarded(function)
            if is_stateful(function):
                names[f"_f{i}"] = partial(on_floats, rows, function, _state=state.setdefault(i, {}))
            elif self.functions[i] in self.own and _is_plain_function(function):
                names[f"_f{i}"] = partial(cross_checked, self.functions[i], rows, function)
            if function is KNOWN["bs"] and outside is not None:
                names[f"_f{i}"] = partial(_lenient_spline, state[i], outside)
        names |= {f"_x{i}": column for i, column in enumerate(columns)}
        names["_take"] = Allowance(self._allowed_items(rows), self.step_names(names)).take
        with np.errstate(all="ignore"):
            return unpack(eval(compiled(self.code or "_x0"), names))

    def step_names(self, names: Mapping[str, Any]) -> dict[int, str]:
        """What an `Allowance` calls each function, given those that `_f0`, `_f1`… stand for."""
        return OPERATOR_NAMES | {
            id(names[f"_f{i}"]): "own" if name in self.own else name
            for i, name in enumerate(self.functions)
        }

    def _allowed_items(self, rows: int) -> float:
        """The caller's own functions and tables may be of any size, but NumPy's types may not."""
        if not all(isinstance(v, type) and issubclass(v, np.generic) for v in self.own.values()):
            return math.inf
        return allowed_items(self.code or "", rows)

    def _resolved(self) -> list[Any]:
        return [self.own[name] if name in self.own else KNOWN[name] for name in self.functions]


def _is_plain_function(value: Any) -> bool:
    """A term may also name a type, or something to index, such as `np.c_` or a lookup table."""
    indexed = hasattr(value, "__getitem__")
    return callable(value) and not indexed and not isinstance(value, np.ufunc | type)


def _lenient_spline(
    state: dict[str, Any], outside: list[Any], x: Any, *arguments: Any, **options: Any
) -> Any:
    if len(arguments) < 7 and options.get("extrapolation", "raise") == "raise":
        x = np.asarray(x, dtype=float)
        outside.append(np.isfinite(x) & ((x < state["lower_bound"]) | (x > state["upper_bound"])))
        x = np.where(outside[-1], state["lower_bound"], x)
    return KNOWN["bs"](x, *arguments, **options, _state=state)
