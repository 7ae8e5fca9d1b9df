"""Working out what each name in a term's Python stands for."""

import ast
import builtins
from collections.abc import Container, Mapping
from dataclasses import dataclass, field
from functools import reduce
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from .._base.errors import SASError
from .formulaic import VariableText
from .functions import KNOWN, known_name, respelling
from .syntax import parse_code
from .variable import Variable

_MODULES = {"np": np, "pd": pd}
_R_CONSTANTS = {"TRUE": "True", "FALSE": "False", "NA": "np.nan", "NULL": "None"}
_NUMPY_TYPES = (np.number, np.bool_, np.str_)


def bind(text: VariableText, columns: Container[str], scope: Mapping[str, Any]) -> Variable:
    """Work out what each name in a variable means.

    A name that is called is a function, and any other is a column if there is one. So
    columns named `C`, `I` or `np` live beside the functions of those names.
    """
    if not text.is_code:
        return Variable(text.label, (text.label,))
    tree, backticked = parse_code(text.label)
    nodes = list(ast.walk(tree))
    local = {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
    local |= {n.arg for n in nodes if isinstance(n, ast.arg)}
    binder = _Binder(columns, scope, backticked, local)
    code = ast.unparse(binder.visit(tree))
    if not binder.columns:
        raise SASError(f"The term {text.label} uses no column of the data.")
    return Variable(text.label, tuple(binder.columns), code, tuple(binder.functions), binder.own)


@dataclass
class _Binder(ast.NodeTransformer):
    """Replaces names by numbered stand-ins, and the caller's constants by their values."""

    available: Container[str]
    scope: Mapping[str, Any]
    backticked: dict[str, str]
    local: set[str]
    columns: list[str] = field(default_factory=list)
    functions: list[str] = field(default_factory=list)
    own: dict[str, Any] = field(default_factory=dict)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        path = _dotted(node.func)
        if path == "Q" and len(node.args) == 1 and isinstance(node.args[0], ast.Constant):
            return self._column(str(node.args[0].value))
        if path == "C" and {"ref", "reference"} & {keyword.arg for keyword in node.keywords}:
            raise SASError("To choose a reference level, write C(x, contr.treatment('level')).")
        function = self._lookup(path, called=True)
        if function is not None:
            node.func = self._function(path, function)
        elif path and not self._is_data(path.rpartition(".")[0]):
            raise SASError(f"The formula calls {path}(), which is not defined.{respelling(path)}")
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
            return self._literal(value) or self._function(path, value)
        if path in _R_CONSTANTS:
            raise SASError(f"The formula has R's {path}. Write {_R_CONSTANTS[path]}.")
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
        name = known_name(function, path)
        if name is None:
            self.own[name := path] = function
        self.functions.append(name)
        return ast.Name(f"_f{len(self.functions) - 1}", ast.Load())

    def _literal(self, value: Any) -> Any:
        """Syntax that makes the same plain data again, or None for anything else."""
        if isinstance(value, np.generic):
            return self._literal(value.item())
        if isinstance(value, np.ndarray):
            items = self._literal(value.tolist())
            return items and ast.Call(self._function("np.array", np.array), [items], [])
        if isinstance(value, type) and issubclass(value, _NUMPY_TYPES):
            return ast.Constant(np.dtype(value).name)
        if isinstance(value, int | float) and value < 0:
            return ast.UnaryOp(ast.USub(), ast.Constant(-value))
        if value is None or isinstance(value, bool | int | float | str):
            return ast.Constant(value)
        if isinstance(value, dict):
            keys, values = self._literal(list(value)), self._literal(list(value.values()))
            return keys and values and ast.Dict(keys.elts, values.elts)
        if not isinstance(value, list | tuple | range | set | frozenset):
            return None
        is_set = isinstance(value, set | frozenset)
        parts = [self._literal(item) for item in (sorted(value, key=repr) if is_set else value)]
        if not all(parts):
            return None
        if is_set and parts:
            return ast.Set(parts)
        return (ast.Tuple if isinstance(value, tuple) else ast.List)(parts, ast.Load())


def _dotted(node: ast.AST) -> str:
    """The text of a name with any attributes, such as np.log; otherwise empty."""
    if isinstance(node, ast.Attribute):
        start = _dotted(node.value)
        return start and f"{start}.{node.attr}"
    return node.id if isinstance(node, ast.Name) else ""
