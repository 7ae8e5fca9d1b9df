"""What a term's code does with its columns, as far as reading it can tell."""

import ast
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

HANDLES_GAPS = {"fillna", "isna", "isnull", "notna", "notnull", "isnan", "nan_to_num"}
_MATCHES = {"eq", "ne", "isin", "between"}
_FILLS = {"fillna", "where", "mask", "replace"}
_SORTS = {*_MATCHES, "replace", "map", "clip", "minimum", "maximum", "cut", "digitize"}
_SUMMARIES = {
    *("mean", "median", "mode", "std", "var", "sem", "sum", "prod", "min", "max", "amin", "amax"),
    *("quantile", "percentile", "average", "ptp", "any", "all", "count", "nunique", "skew", "kurt"),
    *("nanmean", "nanmedian", "nanstd", "nanvar", "nansum", "nanmin", "nanmax", "nanquantile"),
    *("nanpercentile", "idxmin", "idxmax", "argmin", "argmax", "value_counts", "unique", "qcut"),
    *("rank", "rankdata", "zscore", "winsorize", "argsort", "sort", "sorted", "sort_values"),
    *("cumsum", "cumprod", "cummin", "cummax", "shift", "diff", "pct_change", "roll", "rolling"),
    *("expanding", "ewm", "ffill", "bfill", "interpolate", "groupby", "duplicated", "factorize"),
    *("agg", "aggregate", "describe", "nlargest", "nsmallest", "corr", "cov", "head", "tail"),
}


@dataclass(frozen=True)
class Usage:
    """The first five fields are sets of columns.

    Attributes:
        optional: The code deals with their gaps itself, as in `x.fillna(0)`.
        as_factor: Given straight to `C()`.
        as_text: Used with text, as in `code.str.lower()` or `code.fillna("none")`.
        matched_to_text: Compared with text, as in `code == "250"`.
        matched_to_number: Compared with a number, as in `code == 250`.
        constants: All the text and numbers in the code.
        fills: Those constants that may take the place of a value.
        cutoffs: Those by which it sorts values, as in `x > 900` or `x.isin([8, 9])`.
        prints: Whether it turns values into text, so that 2 and 2.0 differ.
        summary: A function that it applies across rows, such as `median`.
    """

    optional: frozenset[str] = frozenset()
    as_factor: frozenset[str] = frozenset()
    as_text: frozenset[str] = frozenset()
    matched_to_text: frozenset[str] = frozenset()
    matched_to_number: frozenset[str] = frozenset()
    constants: tuple[Any, ...] = ()
    fills: tuple[Any, ...] = ()
    cutoffs: tuple[Any, ...] = ()
    prints: bool = False
    summary: str | None = None


def calls_in(tree: ast.AST, functions: tuple[str, ...]) -> list[tuple[ast.Call, str]]:
    """Each call, with the last part of its function's name."""
    names = {f"_f{i}": name.rpartition(".")[2] for i, name in enumerate(functions)}
    return [
        (node, getattr(node.func, "attr", names.get(getattr(node.func, "id", ""), "")))
        for node in ast.walk(tree)
        if isinstance(node, ast.Call)
    ]


def uses_columns(tree: ast.AST) -> bool:
    return any(isinstance(n, ast.Name) and n.id.startswith("_x") for n in ast.walk(tree))


@lru_cache(maxsize=10_000)
def read_usage(
    code: str, columns: tuple[str, ...], functions: tuple[str, ...], own: frozenset[str]
) -> Usage:
    """Read a variable's code. The arguments are as in `Variable`."""
    tree = ast.parse(code, mode="eval")
    calls = calls_in(tree, functions)
    methods = [
        _Method(call.func.value, name, call)
        for call, name in calls
        if isinstance(call.func, ast.Attribute)
    ]
    str_aliases = {f"_f{i}" for i, name in enumerate(functions) if name == "str"}
    own_aliases = {f"_f{i}" for i, name in enumerate(functions) if name in own and "." not in name}

    def columns_among(nodes: Iterable[ast.AST]) -> frozenset[str]:
        aliases = {node.id for node in nodes if isinstance(node, ast.Name)}
        return frozenset(name for i, name in enumerate(columns) if f"_x{i}" in aliases)

    gap_handlers = [call for call, name in calls if name in HANDLES_GAPS]
    given_to_c = [call.args[0] for call, name in calls if name == "C" and call.args]
    cast_to_text = [method.owner for method in methods if _casts_to_text(method, str_aliases)]
    comparisons = [node for node in ast.walk(tree) if isinstance(node, ast.Compare)]
    summaries = (name for call, name in calls if _is_summary(call, name, own_aliases))
    return Usage(
        optional=columns_among(node for call in gap_handlers for node in ast.walk(call)),
        as_factor=columns_among(given_to_c),
        as_text=columns_among([*_used_with_text(tree, methods), *cast_to_text]),
        matched_to_text=columns_among(_matched_to(str, tree, methods)),
        matched_to_number=columns_among(_matched_to(int | float, tree, methods)),
        constants=_constants(tree),
        fills=_fill_values(methods),
        cutoffs=_constants(*comparisons, *(call for call, name in calls if name in _SORTS)),
        prints=bool(str_aliases or cast_to_text),
        summary=next(summaries, None),
    )


class _Method(NamedTuple):
    """A call of the form `owner.name(...)`."""

    owner: ast.expr
    name: str
    call: ast.Call


def _used_with_text(tree: ast.AST, methods: list[_Method]) -> Iterator[ast.expr]:
    """The `x` of `x.fillna("none")`, of `x.str.lower()` and of `x == "a"`."""
    for method in methods:
        if method.name != "astype" and _has(str, method.call):  # astype's text names a dtype.
            yield method.owner
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute) and node.attr == "str":
            yield node.value
        elif isinstance(node, ast.Compare) and _has(str, node):
            yield from (node.left, *node.comparators)


def _matched_to(kind: Any, tree: ast.AST, methods: list[_Method]) -> Iterator[ast.expr]:
    """The `x` of `x.isin([a, b])` and of `x == a`, where `a` is a constant of this `kind`."""
    for method in methods:
        if method.name in _MATCHES and _has(kind, *method.call.args[:1]):
            yield method.owner
    for node in ast.walk(tree):
        if isinstance(node, ast.Compare):
            sides = [node.left, *node.comparators]
            if _has(kind, *(side for side in sides if not uses_columns(side))):
                yield from sides


def _casts_to_text(method: _Method, str_aliases: set[str]) -> bool:
    """Whether it is `x.astype(str)`, `x.astype("string")` or the like."""
    return method.name == "astype" and any(
        "str" in str(_constants(dtype)) or getattr(dtype, "id", "") in str_aliases
        for dtype in method.call.args
    )


def _fill_values(methods: list[_Method]) -> tuple[Any, ...]:
    calls = [method.call for method in methods if method.name in _FILLS]
    return _constants(*(argument for call in calls for argument in [*call.args, *call.keywords]))


def _is_summary(call: ast.Call, name: str, own: set[str]) -> bool:
    """Whether a call works down a column. The caller's own functions are tried instead."""
    keywords = {keyword.arg for keyword in call.keywords}
    if name == "fillna":
        return bool(keywords & {"method", "limit"})
    if name not in _SUMMARIES or getattr(call.func, "id", "") in own or not uses_columns(call):
        return False
    owner = getattr(call.func, "value", None)
    of_text = isinstance(owner, ast.Attribute) and owner.attr == "str"
    axes = (ast.unparse(keyword.value) for keyword in call.keywords if keyword.arg == "axis")
    across_columns = any(axis not in ("0", "'index'", "'rows'", "None") for axis in axes) or any(
        isinstance(part, ast.List | ast.Tuple | ast.GeneratorExp | ast.ListComp)
        and uses_columns(part)
        for part in ast.walk(call)
    )
    return not (of_text or across_columns)


def _constants(*trees: ast.AST) -> tuple[Any, ...]:
    values = (n.value for tree in trees for n in ast.walk(tree) if isinstance(n, ast.Constant))
    return tuple(dict.fromkeys(value for value in values if isinstance(value, str | int | float)))


def _has(kind: Any, *trees: ast.AST) -> bool:
    return any(isinstance(value, kind) for value in _constants(*trees))
