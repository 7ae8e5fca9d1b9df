"""A variable's name as a reader would say it: `C(stage)` is stage, `I(age / 10)` age (per 10)."""

import ast
import re
from collections.abc import Callable

from ..._formula.syntax import parse_code
from .regression import Part

_BASES = {"bs": "spline", "cr": "spline", "cs": "spline", "cc": "spline", "poly": "polynomial"}


def plain_name(part: Part, rename: Callable[[str], str] = str) -> str:
    """The variable without the formula's notation, and with each column passed through `rename`."""
    if not part.is_code:
        return rename(part.label)
    tree, backticked = parse_code(part.label)
    body = _Plain(lambda name: rename(backticked.get(name, name))).visit(tree).body
    match body:
        case ast.BinOp(left=ast.Name(id=name), op=ast.Div(), right=ast.Constant(value=unit)):
            return f"{name} (per {unit!r})"
        case ast.Call(func=ast.Name(id=function), args=[first, *_]) if function in _BASES:
            return f"{ast.unparse(first)} ({_BASES[function]})"
        case ast.Call(func=ast.Name(id="cut"), args=[first, *_]) if part.levels:
            return ast.unparse(first)
    return ast.unparse(body)


def contrast_name(part: Part) -> str:
    """How the formula asks for a factor's coding, such as "Sum" in `C(site, Sum)`."""
    match parse_code(part.label)[0].body if part.is_code else None:
        case ast.Call(args=[_, coding, *_]) | ast.Call(keywords=[ast.keyword(value=coding), *_]):
            if name := re.match(r"(contr\.)?(\w+)", ast.unparse(coding)):
                return f"{name[2].lower()} contrasts"
    return "contrasts"


class _Plain(ast.NodeTransformer):
    """Drops what only tells a formula how to read a value: C(), I(), Q() and np."""

    def __init__(self, rename: Callable[[str], str]) -> None:
        self._rename = rename

    def visit_Name(self, node: ast.Name) -> ast.AST:
        return ast.Name(self._rename(node.id))

    def visit_Call(self, node: ast.Call) -> ast.AST:
        match node:
            case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(column))]):
                return ast.Name(self._rename(column))
            case ast.Call(func=ast.Name(id="C" | "I"), args=[first, *_]):
                return self.visit(first)
            # A function's own name is no column, so it is not renamed.
            case ast.Call(func=ast.Name(id=name) | ast.Attribute(ast.Name(id="np" | "pd"), name)):
                arguments = list(map(self.visit, node.args))
                return ast.Call(ast.Name(name), arguments, list(map(self.visit, node.keywords)))
        return self.generic_visit(node)
