"""The Python inside a term: running it, asking how it uses columns, and vetting it."""

import ast
import builtins
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import numpy as np
import pandas as pd

from .._sources.columns import Column, ColumnType
from .formulaic import AsFactor, is_stateful, transforms, unpack

_NUMPY = ("where", "clip", "round", "nan_to_num", "select", "digitize", "array", "interp")
KNOWN: dict[str, Any] = {
    **transforms(),
    **{f"np.{k}": v for k, v in vars(np).items() if isinstance(v, np.ufunc) or k in _NUMPY},
    **{f"pd.{k}": getattr(pd, k) for k in ("cut", "isna", "notna")},
    **{k: getattr(builtins, k) for k in ("abs", "bool", "float", "int", "round", "str")},
}
"""The functions that a saved model may call without the loader supplying them."""

_HANDLES_GAPS = {"fillna", "isna", "isnull", "notna", "notnull", "isnan", "nan_to_num"}
_METHODS = _HANDLES_GAPS | {
    *("abs", "astype", "between", "clip", "eq", "isin", "map", "ne", "replace", "round", "where"),
    *("str", "contains", "endswith", "lower", "startswith", "strip", "upper"),
}
_SYNTAX = (
    *(ast.Expression, ast.Call, ast.keyword, ast.Name, ast.Attribute, ast.Load),
    *(ast.Constant, ast.List, ast.Tuple, ast.Set, ast.Dict),
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.operator, ast.unaryop, ast.cmpop),
)


@dataclass(frozen=True)
class Variable:
    """One factor of a formula.

    Attributes:
        label: As the user wrote it.
        code: Python in which `_x0`, `_x1`… stand for `columns` and `_f0`, `_f1`… for
            `functions`, with constants written out. None for a plain column.
        own: Those of `functions` that are the caller's own.
    """

    label: str
    columns: tuple[str, ...]
    code: str | None = None
    functions: tuple[str, ...] = ()
    own: tuple[str, ...] = ()

    def resolve(self, own: Mapping[str, Any]) -> list[Any]:
        return [own[name] if name in self.own else KNOWN[name] for name in self.functions]

    def is_stateful(self, own: Mapping[str, Any]) -> bool:
        return any(map(is_stateful, self.resolve(own)))

    def evaluate(
        self,
        columns: Mapping[str, Column],
        types: Mapping[str, ColumnType],
        own: Mapping[str, Any],
        state: dict[int, Any],
    ) -> Any:
        """Run the code. Stateful transforms learn into an empty `state`."""
        if self.code is None:
            return columns[self.columns[0]]
        names: dict[str, Any] = {"__builtins__": {}, "_number": _number, "_truth": _truth}
        for i, function in enumerate(self.resolve(own)):
            if is_stateful(function):
                function = partial(function, _state=state.setdefault(i, {}))
            names[f"_f{i}"] = AsFactor if function is KNOWN["C"] else function
        for i, name in enumerate(self.columns):
            values = _series(columns[name])
            # Only here does a boolean stay one, so that its levels read False and True.
            if types[name].kind == "boolean" and name in self.marked_columns():
                values = values.astype(bool)
            names[f"_x{i}"] = values
        with np.errstate(all="ignore"):
            return unpack(eval(_compiled(self.code), names))

    def optional_columns(self) -> set[str]:
        """The columns whose gaps the code deals with itself, as in `x.fillna(0)`."""
        handlers = (call for call, name in self._calls() if name in _HANDLES_GAPS)
        return self._columns_among(node for call in handlers for node in ast.walk(call))

    def marked_columns(self) -> set[str]:
        """The columns given straight to `C()`."""
        return self._columns_among(
            call.args[0] for call, name in self._calls() if name == "C" and call.args
        )

    def text_columns(self) -> set[str]:
        """The columns that the code treats as text, such as `code` in `code == "250"`."""
        found = []
        for node in self._nodes():
            if isinstance(node, ast.Attribute) and node.attr == "str":
                found.append(node.value)
            elif isinstance(node, ast.Compare) and _has_text(node):
                found += [node.left, *node.comparators]
        for call, name in self._calls():
            if isinstance(call.func, ast.Attribute) and name != "astype" and _has_text(call):
                found.append(call.func.value)
        return self._columns_among(found)

    def is_safe(self) -> bool:
        """Whether the code only does arithmetic and calls what it names openly."""
        return set(self.functions) <= {*KNOWN, *self.own} and all(
            isinstance(node, _SYNTAX)
            and (not isinstance(node, ast.Name) or re.fullmatch(r"_[xf]\d+", node.id))
            and (not isinstance(node, ast.Attribute) or node.attr in _METHODS)
            for node in self._nodes()
        )

    def _nodes(self) -> list[ast.AST]:
        return [] if self.code is None else list(ast.walk(ast.parse(self.code, mode="eval")))

    def _calls(self) -> Iterator[tuple[ast.Call, str]]:
        """Each call, with the last part of its function's name."""
        names = {f"_f{i}": name.rpartition(".")[2] for i, name in enumerate(self.functions)}
        for node in self._nodes():
            if isinstance(node, ast.Call):
                yield node, getattr(node.func, "attr", names.get(getattr(node.func, "id", ""), ""))

    def _columns_among(self, nodes: Iterable[ast.AST]) -> set[str]:
        aliases = {node.id for node in nodes if isinstance(node, ast.Name)}
        return {name for i, name in enumerate(self.columns) if f"_x{i}" in aliases}


def _has_text(tree: ast.AST) -> bool:
    return any(isinstance(getattr(node, "value", None), str) for node in ast.walk(tree))


def _series(column: Column) -> "pd.Series[Any]":
    """A copy of a column, which the caller's functions are free to alter."""
    if isinstance(column, np.ndarray) or column.ordered:
        return pd.Series(column.copy())
    return pd.Series(np.asarray(column, dtype=object), dtype=object).infer_objects()


@lru_cache(maxsize=10_000)
def _compiled(code: str) -> Any:
    tree = _AsInR().visit(ast.parse(code, mode="eval"))
    return compile(ast.fix_missing_locations(tree), "<formula>", "eval")


class _AsInR(ast.NodeTransformer):
    """Makes True + True be 2, and lets `&`, `|` and `~` take 0/1, whatever the dtypes."""

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        if isinstance(node.op, ast.BitXor):
            raise ValueError("write a power as x**2, not x^2")
        logic = isinstance(node.op, ast.BitAnd | ast.BitOr)
        return ast.BinOp(self._cast(node.left, logic), node.op, self._cast(node.right, logic))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        return ast.UnaryOp(node.op, self._cast(node.operand, isinstance(node.op, ast.Invert)))

    def _cast(self, node: ast.expr, logic: bool) -> ast.Call:
        return ast.Call(
            ast.Name("_truth" if logic else "_number", ast.Load()), [self.visit(node)], []
        )


def _number(value: Any) -> Any:
    return value.astype(float) if getattr(value, "dtype", None) == np.dtype(bool) else value


def _truth(value: Any) -> Any:
    numbers = np.asarray(value, dtype=float)
    if not np.isin(numbers, (0, 1)).all():
        raise ValueError("&, | and ~ need True/False or 0/1; put comparisons in brackets")
    return value.astype(bool) if isinstance(value, pd.Series) else numbers.astype(bool)
