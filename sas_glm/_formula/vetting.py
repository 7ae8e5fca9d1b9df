"""Whether a term's code is fit to be saved, and to be run from a file."""

import ast
from collections.abc import Callable
from typing import Any

import numpy as np

from .allowance import Allowance, allowed_items
from .costs import leaves
from .formulaic import is_stateful
from .functions import KNOWN
from .operators import OPERATORS, compiled, guarded
from .usage import HANDLES_GAPS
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
_LARGEST_SIZE = 1000
"""The most degrees of freedom, degrees, bins or digits in a file."""


class _Unknown:
    """A value that depends on the rows, or on the caller's own code."""

    def __getattr__(self, name: str) -> "_Unknown":
        if name not in _METHODS:
            raise AttributeError(name)
        method = _Unknown()
        vars(method).update(__self__=self, __name__=name)  # As on a real method.
        return method

    def keys(self) -> tuple[()]:
        """It may follow `**`."""
        return ()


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
        is_plain = all(
            isinstance(node, _SYNTAX)
            and (not isinstance(node, ast.Name) or node.id in names)
            and (not isinstance(node, ast.Attribute) or node.attr in _METHODS)
            for node in ast.walk(tree)
        )
        if is_plain:
            _rehearse(variable, variable.code)
    except Exception:  # Whatever fails with no rows would fail with some.
        return False
    return is_plain


def _rehearse(variable: Variable, code: str) -> None:
    """Run the steps that need no rows, and pay for the others. Raise if one costs too much."""
    names: dict[str, Any] = {f"_x{i}": _Unknown() for i in range(len(variable.columns))}
    for i, name in enumerate(variable.functions):
        names[f"_f{i}"] = _Unknown() if name in variable.own else guarded(KNOWN[name])
    allowance = Allowance(allowed_items(code, 0), variable.step_names(names), _LARGEST_SIZE)

    def take(function: Callable[..., Any], /, *arguments: Any, **options: Any) -> Any:
        step = allowance.step(function, arguments, options)
        allowance.pay(step)
        needs_rows = any(isinstance(v, _Unknown) for v in leaves([function, *step.given]))
        if needs_rows or is_stateful(function):
            return _Unknown()
        return function(*arguments, **options)

    with np.errstate(all="ignore"):
        eval(compiled(code), {"__builtins__": {}, **OPERATORS, **names, "_take": take})
