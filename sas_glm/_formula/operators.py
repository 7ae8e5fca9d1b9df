"""Arithmetic and logic inside a term, which work as in R whatever the dtypes.

True + True is 2, integers never wrap around, and `&`, `|` and `~` take 0/1.
"""

import ast
import operator
import re
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import numpy as np
import pandas as pd

from .._base.arguments import is_real
from .._base.errors import warn

_LARGEST_INTEGER = 2.0**62
_ANY_WIDTH = re.compile(r"%[^a-zA-Z]*(\*|\d\d\d)")
"""A format such as "%999999d", whose result can be huge."""
_LOGIC = {ast.BitAnd: "and_", ast.BitOr: "or_", ast.Invert: "invert"}
_ARITHMETIC = {
    ast.Add: "add",
    ast.Sub: "sub",
    ast.Mult: "mul",
    ast.Div: "truediv",
    ast.Pow: "pow",
    ast.FloorDiv: "floordiv",
    ast.Mod: "mod",
    ast.MatMult: "matmul",
    ast.USub: "neg",
    ast.UAdd: "pos",
    ast.Not: "not_",
}
_METHODS = {"add", "sub", "subtract", "mul", "multiply", "pow", "radd", "rsub", "rmul", "rpow"}


@lru_cache(maxsize=10_000)
def compiled(code: str) -> Any:
    """Code in which each operator is one of `OPERATORS`, and `_take` makes each call."""
    tree = _AsSteps().visit(_AsCalls().visit(ast.parse(code, mode="eval")))
    return compile(ast.fix_missing_locations(tree), "<formula>", "eval")


def guarded(function: Any) -> Any:
    """Give one of NumPy's arithmetic functions the same care as an operator."""
    if not isinstance(function, np.ufunc) or function.__name__.startswith(
        ("logical", "bitwise", "invert")
    ):
        return function
    if function is np.reciprocal:
        return partial(_arithmetic, np.divide, 1)
    return partial(_arithmetic, function)


def on_floats(rows: int, function: Callable[..., Any], /, *arguments: Any, **options: Any) -> Any:
    return _call_with(float, rows, function, arguments, options)


def cross_checked(
    name: str, rows: int, function: Callable[..., Any], /, *arguments: Any, **options: Any
) -> Any:
    """Call the caller's own function, inside which integers can wrap and True + True is True.

    Floats have neither fault, but they round long codes and print 2 as "2.0". Where the two
    answers differ, Python's own integers, which have none of these faults, decide.
    """
    whole = _call_with(None, rows, function, arguments, options)
    given = [*arguments, *options.values()]
    if not any(_is_column(value, rows) and _kind(value) in "biu" for value in given):
        return whole
    try:
        rough = _call_with(float, rows, function, arguments, options)
    except Exception:
        return whole
    if _alike(whole, rough):
        return whole
    try:
        exact = _call_with(object, rows, function, arguments, options)
    except Exception:
        warn(
            f"{name}() gives other values on integers or booleans than on floats, and was given "
            "floats. Convert its arguments inside it, with .astype(), to say which you mean."
        )
        return rough
    return rough if _alike(exact, rough) else whole


def _is_column(value: Any, rows: int) -> bool:
    """An array of another length is a constant, such as knots."""
    return isinstance(value, pd.Series) or (
        isinstance(value, np.ndarray) and value.shape[:1] == (rows,)
    )


def _call_with(
    kind: type | None, rows: int, function: Callable[..., Any], arguments: Any, options: Any
) -> Any:
    """Each call gets its own copies of the columns, with the whole ones as `kind`."""

    def given(value: Any) -> Any:
        if not _is_column(value, rows):
            return value
        return value.astype(kind) if kind and _kind(value) in "biu" else value.copy()

    return function(*map(given, arguments), **{k: given(v) for k, v in options.items()})


def _alike(first: Any, second: Any) -> bool:
    try:
        numbers = np.asarray(first, dtype=float), np.asarray(second, dtype=float)
        return bool(np.allclose(*numbers, rtol=1e-9, atol=0, equal_nan=True))
    except (TypeError, ValueError):
        texts = [np.asarray(v, dtype=object).astype(str) for v in (first, second)]
        return np.array_equal(texts[0], texts[1])


class _AsCalls(ast.NodeTransformer):
    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        if isinstance(node.func, ast.Attribute) and node.func.attr in _METHODS:
            node.args[:0] = [ast.Constant(node.func.attr), node.func.value]
            node.func = ast.Name("_method", ast.Load())
        elif isinstance(node.func, ast.Attribute) and node.func.attr == "fillna":
            node.args.insert(0, node.func.value)
            node.func = ast.Name("_fillna", ast.Load())
        return node

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        return self._call(node.op, node.left, node.right)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        return self._call(node.op, node.operand)

    def _call(self, symbol: ast.AST, *operands: ast.expr) -> ast.Call:
        name = (_LOGIC | _ARITHMETIC).get(type(symbol))
        if isinstance(symbol, ast.BitXor):
            raise ValueError("write a power as x**2, not x^2")
        if name is None:
            raise ValueError("write << and >> with * and //")
        return ast.Call(ast.Name(f"_{name}", ast.Load()), list(map(self.visit, operands)), [])


class _AsSteps(ast.NodeTransformer):
    """Hands each call and comparison to `_take`, which can refuse it."""

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        return ast.Call(ast.Name("_take", ast.Load()), [node.func, *node.args], node.keywords)

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        sides = [node.left, *node.comparators]
        names = [f"side{i}" for i in range(len(sides))]
        first, *rest = (ast.Name(name, ast.Load()) for name in names)
        compare = ast.Lambda(
            ast.arguments([], list(map(ast.arg, names)), None, [], [], None, []),
            ast.Compare(first, node.ops, [*rest]),
        )
        return ast.Call(ast.Name("_take", ast.Load()), [compare, *map(self.visit, sides)], [])

    def generic_visit(self, node: ast.AST) -> ast.AST:
        # These may run once for each row, which paying would slow. No file can hold one.
        loops = ast.Lambda | ast.ListComp | ast.SetComp | ast.DictComp | ast.GeneratorExp
        return node if isinstance(node, loops) else super().generic_visit(node)


def _kind(value: Any) -> str:
    if hasattr(value, "dtype"):
        return str(value.dtype.kind)
    return {bool: "b", int: "i", float: "f"}.get(type(value), "O")


def _cast(value: Any, kind: type) -> Any:
    if kind is int and isinstance(getattr(value, "dtype", None), pd.BooleanDtype):
        return value.astype("Int64")
    return (
        value.astype(np.int64 if kind is int else kind) if hasattr(value, "astype") else kind(value)
    )


def _arithmetic(function: Callable[..., Any], *operands: Any, **options: Any) -> Any:
    """Whole numbers stay whole, unless the answer is too large or is a fraction."""
    values = [_cast(value, int) if _kind(value) == "b" else value for value in operands]
    kinds = set(map(_kind, values))
    if "O" in kinds:
        _check_text(function, values)
    if not kinds <= {"i", "u"}:
        return function(*values, **options)
    try:
        rough = function(*(_cast(value, float) for value in values), **options)
    except TypeError:
        return function(*values, **options)
    if not (np.abs(np.asarray(rough, dtype=float)) < _LARGEST_INTEGER).all():
        return rough
    try:
        return function(*values, **options)
    except (ValueError, OverflowError):
        return rough


def _method(name: str, *operands: Any, **options: Any) -> Any:
    """`x.pow(2)` and the like."""
    return _arithmetic(lambda x, *rest: getattr(x, name)(*rest, **options), *operands)


def _fillna(owner: Any, /, *arguments: Any, **options: Any) -> Any:
    """`x.fillna(value)`, even where the value is of another type, as in `text.fillna(0)`.

    pandas has deprecated that for `fillna`, but `where` widens the column's type as needed.
    """
    given = [*arguments, *options.values()]
    if isinstance(owner, pd.Series) and len(given) == 1 and options.keys() <= {"value"}:
        (value,) = given
        if np.isscalar(value) or isinstance(value, pd.Series):
            return owner.where(owner.notna(), value)
    return owner.fillna(*arguments, **options)


def _check_text(function: Callable[..., Any], values: list[Any]) -> None:
    """Refuse arithmetic on text that is surely not meant."""
    if function is operator.mod and isinstance(values[0], str | bytes):
        filled_in = values[1] if isinstance(values[1], tuple) else (values[1],)
        if _ANY_WIDTH.search(str(values[0])) or not all(map(is_real, filled_in)):
            raise ValueError("% cannot format text here, except to print a number")
    if function in (operator.mul, np.multiply) and len(values) == 2:
        for repeated, times in (values, values[::-1]):
            is_repeat = isinstance(repeated, str | bytes | list | tuple) and isinstance(times, int)
            if not is_repeat and _kind(repeated) in "OUS" and _has_text(repeated):
                raise ValueError("* cannot multiply text")


def _has_text(values: Any) -> bool:
    return any(isinstance(value, str | bytes) for value in np.ravel(np.asarray(values, object)))


def _logic(function: Callable[..., Any], *operands: Any) -> Any:
    return function(*map(_truth, operands))


def _truth(value: Any) -> Any:
    numbers = np.asarray(value, dtype=float)
    if not np.isin(numbers, (0, 1)).all():
        raise ValueError("&, | and ~ need True/False or 0/1; put comparisons in brackets")
    return value.astype(bool) if isinstance(value, pd.Series) else numbers.astype(bool)


OPERATORS = {
    "_method": _method,
    "_fillna": _fillna,
    **{f"_{name}": partial(_logic, getattr(operator, name)) for name in _LOGIC.values()},
    **{f"_{name}": partial(_arithmetic, getattr(operator, name)) for name in _ARITHMETIC.values()},
}
OPERATOR_NAMES = {id(function): f"operator.{name[1:]}" for name, function in OPERATORS.items()}
"""Each one's name in a `Step`, by its `id`."""
