"""Parsing the Python inside a term, which may have backticks and very long sums.

formulaic's own handling fails on names such as `kg/m²` and `class`, and draws on
NumPy's global random numbers where two names look alike.
"""

import ast
import re

_QUOTED = re.compile(r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|`([^`]*)`""")
_ALIAS = re.compile(r"_quoted\d+_")
_RUN = 40
"""The most operands in a row. Python's tools recurse once or more for each."""


def parse_code(code: str) -> tuple[ast.Expression, dict[str, str]]:
    """The tree, and the backticked name that each alias in it stands for."""
    tree, backticked = _parse(code)
    for node in ast.walk(tree):
        if isinstance(node, ast.BinOp):
            _bracket(node)
    return tree, backticked


def tidy_code(code: str) -> str:
    """Code with the spacing and quoting that formulaic gives it in column names."""
    tree, backticked = _parse(code)
    try:
        text = ast.unparse(tree).replace("\n", " ")
    except RecursionError:
        return code.strip()

    def restore(match: re.Match[str]) -> str:
        return f"`{backticked[match[0]]}`" if match[0] in backticked else match[0]

    return _ALIAS.sub(restore, text)


def backtick_hint(formula: str, columns: list[str]) -> str:
    """A sentence on a column whose name needs backticks and is there without them, or nothing."""
    unquoted = _QUOTED.sub("``", formula)
    # A name that is all digits or all symbols is more likely a constant or an operator.
    with_letters = (name for name in columns if name.lower() != name.upper())
    awkward = (name for name in with_letters if not name.strip().replace(".", "_").isidentifier())
    for name in sorted(awkward, key=len, reverse=True):
        if name in unquoted and re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.])", unquoted):
            return f"If you mean the column {name!r}, put backticks around it: `{name}`."
    return ""


def _parse(code: str) -> tuple[ast.Expression, dict[str, str]]:
    backticked: dict[str, str] = {}

    def unquote(match: re.Match[str]) -> str:
        if match[1]:
            return match[1]
        backticked[alias := f"_quoted{len(backticked)}_"] = match[2]
        return f" {alias} "

    return ast.parse(_QUOTED.sub(unquote, code).strip(), mode="eval"), backticked


def _bracket(top: ast.BinOp) -> None:
    """Turn a long a + b + c + d into (a + b) + (c + d), in place."""
    kinds = (ast.Add, ast.Sub) if isinstance(top.op, ast.Add | ast.Sub) else (type(top.op),)
    if kinds[0] not in (ast.Add, ast.Mult, ast.BitOr, ast.BitAnd):
        return
    operands: list[ast.expr] = []
    node: ast.expr = top
    while isinstance(node, ast.BinOp) and isinstance(node.op, kinds):
        subtracted = isinstance(node.op, ast.Sub)
        operands.append(ast.UnaryOp(ast.USub(), node.right) if subtracted else node.right)
        node = node.left
    if len(operands) <= _RUN:
        return
    operands = [node, *reversed(operands)]
    while len(operands) > 2:
        pairs = zip(operands[::2], operands[1::2], strict=False)
        odd = operands[len(operands) // 2 * 2 :]
        operands = [*(ast.BinOp(left, kinds[0](), right) for left, right in pairs), *odd]
    top.left, top.op, top.right = operands[0], kinds[0](), operands[1]
