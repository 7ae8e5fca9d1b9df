"""Whether a term's code is fit to be saved, and to be run from a file."""

import ast
import re
from typing import Any

from .functions import KNOWN
from .operators import LONGEST_REPEAT, OPERATORS, compiled
from .usage import HANDLES_GAPS, calls_in, uses_columns
from .variable import Variable

LONGEST_CODE = 1_000_000

_METHODS = HANDLES_GAPS | {
    *("abs", "astype", "between", "clip", "eq", "isin", "map", "ne", "replace", "round", "where"),
    *("str", "contains", "endswith", "lower", "startswith", "strip", "upper"),
}
_SYNTAX = (
    *(ast.Expression, ast.Call, ast.keyword, ast.Name, ast.Attribute, ast.Load),
    *(ast.Constant, ast.List, ast.Tuple, ast.Set, ast.Dict),
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.operator, ast.unaryop, ast.cmpop),
)
_SIZES = {
    "bs": ("df", None, "degree"),
    **dict.fromkeys(("cr", "cs", "cc"), ("df",)),
    "poly": ("degree",),
    "cut": ("bins",),
    "round": ("ndigits",),
}
"""The arguments, after the first, that decide how much work a function does."""
_LARGEST_SIZE = 1000
_DTYPE = re.compile(r"[<>=|]?[A-Za-z_]+\d{0,3}(\[\w+\])?")


def is_safe(variable: Variable) -> bool:
    """Whether the code only does arithmetic, and calls what it names, on a modest scale."""
    if variable.code is None:
        return len(variable.columns) == 1
    if len(variable.code) > LONGEST_CODE or not set(variable.functions) <= {*KNOWN, *variable.own}:
        return False
    names = {f"_x{i}" for i in range(len(variable.columns))}
    names |= {f"_f{i}" for i in range(len(variable.functions))}
    try:
        tree = ast.parse(variable.code, mode="eval")
        compiled(variable.code)
        return all(
            isinstance(node, _SYNTAX)
            and (not isinstance(node, ast.Name) or node.id in names)
            and (not isinstance(node, ast.Attribute) or node.attr in _METHODS)
            for node in ast.walk(tree)
        ) and _is_modest(tree, variable)
    except (SyntaxError, ArithmeticError, ValueError, TypeError, RecursionError, MemoryError):
        return False


def _is_modest(tree: ast.AST, variable: Variable) -> bool:
    """Work out the constants, which raises if one is huge, and check those that are sizes."""
    for call, name in calls_in(tree, variable.functions):
        keywords = {keyword.arg: keyword.value for keyword in call.keywords}
        types = [keywords.get("dtype"), *call.args[{"astype": 0, "array": 1}.get(name, 99) :][:1]]
        if not all(_is_dtype(node) for node in types if node is not None):
            return False
        if name not in _SIZES or getattr(call.func, "id", None) not in _known_aliases(variable):
            continue
        given = dict(zip(_SIZES[name], call.args[1:], strict=False)) | keywords
        for node in (given[size] for size in _SIZES[name] if size and size in given):
            value = _value(node)
            if value is ... and name != "cut":
                return False
            if isinstance(value, int | float) and abs(value) > _LARGEST_SIZE:
                return False
    pending = [tree]
    while pending:
        part = pending.pop()
        if not isinstance(part, ast.BinOp) or uses_columns(part) or _value(part) is ...:
            pending += ast.iter_child_nodes(part)
    return True


def _known_aliases(variable: Variable) -> set[str]:
    return {f"_f{i}" for i, name in enumerate(variable.functions) if name not in variable.own}


def _is_dtype(node: ast.expr) -> bool:
    if isinstance(node, ast.Constant):
        return node.value is None or bool(_DTYPE.fullmatch(str(node.value)[:LONGEST_REPEAT]))
    return isinstance(node, ast.Name)


def _value(node: ast.expr) -> Any:
    """The value of arithmetic on constants, or Ellipsis if it calls or names anything."""
    if any(isinstance(part, ast.Name | ast.Call) for part in ast.walk(node)):
        return ...
    return eval(compiled(ast.unparse(node)), {"__builtins__": {}, **OPERATORS})
