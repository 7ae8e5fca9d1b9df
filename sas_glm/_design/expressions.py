"""The Python inside a formula: what its names mean, running it, and vetting it."""

import ast
import builtins
import re
from collections.abc import Container, Mapping
from dataclasses import dataclass
from functools import lru_cache, partial, reduce
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from .._errors import SASError, suggestion
from .columns import Column, ColumnType
from .formulaic import Atom, Marked, is_stateful, transforms, unpack

_NUMPY = ("where", "clip", "round", "nan_to_num", "select", "digitize", "array", "interp")
KNOWN: dict[str, Any] = {
    **transforms(),
    **{f"np.{k}": v for k, v in vars(np).items() if isinstance(v, np.ufunc) or k in _NUMPY},
    **{f"pd.{k}": getattr(pd, k) for k in ("cut", "isna", "notna")},
    **{k: getattr(builtins, k) for k in ("abs", "bool", "float", "int", "round", "str")},
}
"""The functions that a saved model may call without the loader supplying them."""

_KNOWN_NAMES = {id(function): name for name, function in KNOWN.items()}
_MODULES = {"np": np, "pd": pd}
_HANDLES_GAPS = {"fillna", "isna", "isnull", "notna", "notnull", "isnan", "nan_to_num"}
_METHODS = {"abs", "astype", "between", "clip", "isin", "map", "round", "where"} | _HANDLES_GAPS
_SYNTAX = (
    *(ast.Expression, ast.Call, ast.keyword, ast.Name, ast.Attribute, ast.Load),
    *(ast.Constant, ast.List, ast.Tuple, ast.Dict),
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.operator, ast.unaryop, ast.cmpop),
)
_QUOTED = re.compile(r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|`([^`]*)`""")


@dataclass(frozen=True)
class Expression:
    """One factor of a formula.

    Attributes:
        label: As the user wrote it.
        code: Python in which `_x0`, `_x1`… stand for `columns` and `_f0`, `_f1`… for
            `functions`, with constants written out. None for a plain column.
        own: Those of `functions` that are the caller's own.
        handles_gaps: Whether the code deals with missing values itself.
    """

    label: str
    columns: tuple[str, ...]
    code: str | None = None
    functions: tuple[str, ...] = ()
    own: tuple[str, ...] = ()
    handles_gaps: bool = False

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
        names: dict[str, Any] = {"__builtins__": {}}
        for i, function in enumerate(self.resolve(own)):
            if is_stateful(function):
                function = partial(function, _state=state.setdefault(i, {}))
            names[f"_f{i}"] = Marked if function is KNOWN["C"] else function
        # True + True must be 2, so a boolean is a number unless logic is done on it.
        logical = self.functions[:1] == ("C",) or bool(set(self.code) & set("&|~"))
        for i, name in enumerate(self.columns):
            names[f"_x{i}"] = _series(columns[name], logical and types[name].kind == "boolean")
        with np.errstate(all="ignore"):
            return unpack(eval(_compiled(self.code), names))

    def is_safe(self) -> bool:
        """Whether the code only does arithmetic and calls what it names openly."""
        if self.code is None:
            return True
        nodes = list(ast.walk(ast.parse(self.code, mode="eval")))
        called = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
        return set(self.functions) <= {*KNOWN, *self.own} and all(
            isinstance(node, _SYNTAX)
            and (not isinstance(node, ast.Name) or re.fullmatch(r"_[xf]\d+", node.id))
            and (
                not isinstance(node, ast.Attribute)
                or (node.attr in _METHODS and id(node) in called)
            )
            for node in nodes
        )


def bind(
    atom: Atom, columns: Container[str], scope: Mapping[str, Any], own: dict[str, Any]
) -> Expression:
    """Work out what each name in a factor means, adding the caller's functions to `own`.

    A name that is called is a function, and any other is a column if there is one. So
    columns named `C`, `I` or `np` live beside the functions of those names.
    """
    if not atom.is_code:
        return Expression(atom.label, (atom.label,))
    backticked: dict[str, str] = {}

    def unquote(match: re.Match[str]) -> str:
        if match[1]:
            return match[1]
        backticked[alias := f"_quoted{len(backticked)}"] = match[2]
        return alias

    tree = ast.parse(_QUOTED.sub(unquote, atom.label).strip(), mode="eval")
    nodes = list(ast.walk(tree))
    local = {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
    local |= {n.arg for n in nodes if isinstance(n, ast.arg)}
    binder = _Binder(columns, scope, backticked, local)
    code = ast.unparse(binder.visit(tree))
    if not binder.columns:
        raise SASError(f"The term {atom.label} uses no column of the data.")
    own.update(binder.own)
    words = {getattr(n, "attr", None) or getattr(n, "id", None) for n in nodes}
    return Expression(
        atom.label,
        tuple(binder.columns),
        code,
        tuple(binder.functions),
        tuple(binder.own),
        handles_gaps=bool(words & _HANDLES_GAPS),
    )


def missing_column(name: str, frame: str, columns: list[str]) -> SASError:
    hint = suggestion(name, columns)
    if len(columns) == 1 and re.search(r"[;\t|]", columns[0]):
        hint = " It has one column only. Was the file read with the wrong sep=?"
    elif not hint and sum(c.startswith("Unnamed: ") for c in columns) > len(columns) / 2:
        hint = " Most of its columns have no name. Has the file a title above its header?"
    return SASError(f"{frame} has no column {name!r}.{hint}")


class _Binder(ast.NodeTransformer):
    """Replaces names by numbered stand-ins, and the caller's constants by their values."""

    def __init__(
        self,
        available: Container[str],
        scope: Mapping[str, Any],
        backticked: dict[str, str],
        local: set[str],
    ) -> None:
        self.available, self.scope, self.backticked, self.local = (
            available,
            scope,
            backticked,
            local,
        )
        self.columns: list[str] = []
        self.functions: list[str] = []
        self.own: dict[str, Any] = {}

    def visit_Call(self, node: ast.Call) -> ast.AST:
        path = _dotted(node.func)
        if path == "Q" and len(node.args) == 1 and isinstance(node.args[0], ast.Constant):
            return self._column(str(node.args[0].value))
        function = self._lookup(path, called=True)
        if function is not None:
            node.func = self._function(path, function)
        elif path and not self._is_data(path.rpartition(".")[0]):
            raise SASError(
                f"The formula calls {path}(), which is not defined.{suggestion(path, KNOWN)}"
            )
        else:
            node.func = self.generic_visit(node.func)  # type: ignore[assignment]
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        return node

    def visit_Name(self, node: ast.Name | ast.Attribute) -> ast.AST:
        path = _dotted(node)
        if path in self.backticked or path in self.available:
            return self._column(self.backticked.get(path, path))
        value = self._lookup(path, called=False)
        if value is not None:
            return _literal(value) or self._function(path, value)
        # An unknown name is reported later, as a column that the frame lacks.
        return self._column(path) if path and not self._is_data(path) else self.generic_visit(node)

    visit_Attribute = visit_Name

    def _is_data(self, path: str) -> bool:
        """Whether a dotted name starts with a column, or a variable of the code itself."""
        root = path.partition(".")[0]
        return path in self.available or any(
            root in names for names in (self.available, self.backticked, self.local)
        )

    def _lookup(self, path: str, called: bool) -> Any:
        """What a dotted name means outside the data, or None."""
        root, *attributes = path.split(".")
        shadowed = self._is_data(root) and (attributes or not called)
        for place in (self.scope, _MODULES, vars(builtins)):
            if root in place and (not shadowed or isinstance(place[root], ModuleType)):
                value = reduce(lambda at, name: getattr(at, name, None), attributes, place[root])
                if value is not None and (callable(value) or not called):
                    return value
        return KNOWN.get(path)

    def _column(self, name: str) -> ast.Name:
        if name not in self.columns:
            self.columns.append(name)
        return ast.Name(f"_x{self.columns.index(name)}", ast.Load())

    def _function(self, path: str, function: Any) -> ast.Name:
        name = _KNOWN_NAMES.get(id(function))
        if name is None:
            self.own[name := path] = function
        self.functions.append(name)
        return ast.Name(f"_f{len(self.functions) - 1}", ast.Load())


def _dotted(node: ast.AST) -> str:
    """The text of a name with any attributes, such as np.log; otherwise empty."""
    if isinstance(node, ast.Attribute):
        start = _dotted(node.value)
        return start and f"{start}.{node.attr}"
    return node.id if isinstance(node, ast.Name) else ""


def _literal(value: Any) -> Any:
    """Syntax for plain data, or None for anything else."""
    if isinstance(value, np.ndarray | np.generic):
        return _literal(value.tolist())
    if value is None or isinstance(value, bool | int | float | str):
        negative = isinstance(value, int | float) and value < 0
        return ast.UnaryOp(ast.USub(), ast.Constant(-value)) if negative else ast.Constant(value)  # type: ignore[operator]
    if isinstance(value, dict):
        keys, values = _literal(list(value)), _literal(list(value.values()))
        return keys and values and ast.Dict(keys.elts, values.elts)
    if isinstance(value, list | tuple | range):
        items = [_literal(item) for item in value]
        return ast.List(items, ast.Load()) if all(items) else None
    return None


def _series(column: Column, boolean: bool) -> "pd.Series[Any]":
    """A copy of a column, which the caller's functions are free to alter."""
    if isinstance(column, np.ndarray):
        complete = boolean and not np.isnan(column).any()
        return pd.Series(column.astype(bool if complete else float))
    if column.ordered:
        return pd.Series(column.copy())
    return pd.Series(np.asarray(column, dtype=object), dtype=object).infer_objects()


@lru_cache(maxsize=10_000)
def _compiled(code: str) -> Any:
    return compile(code, "<formula>", "eval")
