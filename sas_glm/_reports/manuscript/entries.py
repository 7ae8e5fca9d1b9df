"""One fit's rows: a heading for each term, and under it each level, the reference included."""

import ast
import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._base.errors import SASError, listing, suggestion, warn
from ..._design.study.outcome.reading import YES, are_yes_or_no
from ..._formula.syntax import parse_code
from ..._sources.levels import Level, as_level
from .regression import Part, Product

Labels = Mapping[Any, str] | None
"""The user's names for variables and terms, and for pairs of a variable and one of its levels."""
_Key = str | tuple[str, str]
_BASES = {"bs": "spline", "cr": "spline", "cs": "spline", "cc": "spline", "poly": "polynomial"}


@dataclass(frozen=True)
class Entry:
    """A coefficient, or a reference level.

    Attributes:
        row: Its heading and its level. The level is empty where the heading says it all.
        coefficient: Its name in the fit, or None for a reference level.
        term, plain_term: Its term as the formula spells it, and without that notation.
        is_indicator: Whether it is of a column of 0s and 1s, which has no names for them.
        is_overall: Whether it is a mean of all the groups together.
    """

    row: tuple[str, str]
    coefficient: str | None
    term: str
    plain_term: str
    is_indicator: bool = False
    is_overall: bool = False


class Namer:
    """Names the rows of all the fits in a table, so that the same thing is named alike."""

    def __init__(self, labels: Labels, products: Iterable[Product]) -> None:
        labels = {} if labels is None else labels
        if not isinstance(labels, Mapping) or not all(map(_is_label, labels.items())):
            raise SASError(
                "labels must be a dict from a variable's name, or from a pair of that and a level, "
                "to its text, such as {'age': 'Age, years', ('stage', 'I'): 'Early'}."
            )
        self._labels = {_key(name): (name, label) for name, label in labels.items()}
        self._met: dict[_Key, Any] = {}
        self._orders: dict[frozenset[str], list[str]] = {}
        # By heading, what the factors of no and yes call those two.
        self._no_and_yes: dict[str, list[str]] = {}
        for part in (part for product in products for part in product.parts):
            if len(part.levels) == 2 and are_yes_or_no(part.levels) and not _is_flag(part):
                ordered = sorted(part.levels, key=lambda v: str(v).strip().casefold() in YES)
                names = [self.level(part, level) for level in ordered]
                self._no_and_yes.setdefault(self.variable(part), names)

    def entries(self, product: Product) -> Iterator[Entry]:
        term, plain = product.term, ":".join(map(plain_name, product.parts)) or product.term
        variables = list(map(self.variable, product.parts))
        parts = list(map(self._with_named_levels, product.parts))
        # a:b in one fit and b:a in another are one term, in the order that came first.
        first = self._orders.setdefault(frozenset(variables), variables)
        order = sorted(range(len(parts)), key=lambda i: first.index(variables[i]))
        heading = " × ".join(variables[i] for i in order) or term
        if len(parts) != 1:
            heading = self.label(term, plain) or heading

        if len(parts) == 1 and (marked := _marked_levels(parts[0])):
            _warn_if_no_reference(parts[0], marked)
            coefficients = dict(zip(marked, product.names, strict=True))
            for i, level in enumerate(parts[0].levels):
                yield Entry((heading, str(level)), coefficients.get(i), term, plain)
            return
        is_indicator = len(parts) == 1 and parts[0].is_indicator
        choices = itertools.product(*map(_column_names, reversed(parts)))
        for name, backwards in zip(product.names, choices, strict=True):
            words = " × ".join(filter(None, (backwards[::-1][i] for i in order)))
            yield Entry((heading, words), name, term, plain, is_indicator)

    def variable(self, part: Part) -> str:
        # A column's label goes inside the transform, so that log(crp) cannot pass for crp.
        composed = plain_name(part, lambda column: self.label(column) or column)
        name = self.label(part.label, plain_name(part)) or composed
        is_contrast = part.contrasts is not None and not _marked_levels(part)
        return f"{name} ({contrast_name(part)})" if is_contrast else name

    def level(self, part: Part, level: Level) -> str:
        return self._level_label(part, level) or str(level) or "(blank)"

    def label(self, *names: Any) -> str | None:
        """The user's label for the first of these names that has one."""
        self._met |= {_key(name): name for name in names}
        found = (self._labels[key][1] for key in map(_key, names) if key in self._labels)
        return next(found, None)

    def warn_of_unused_labels(self) -> None:
        unused = {key: name for key, (name, _) in self._labels.items() if key not in self._met}
        if not unused:
            return
        if isinstance(first := next(iter(unused)), str):
            hint = suggestion(unused[first], (n for n in self._met.values() if isinstance(n, str)))
        else:
            pairs = (key for key in self._met if isinstance(key, tuple))
            hint = suggestion(first[1], (level for name, level in pairs if name == first[0]))
        warn(
            f"labels has {listing(map(repr, unused.values()))}, which no fit has as a variable, a "
            f"term or a level.{hint}"
        )

    def _level_label(self, part: Part, *spellings: Level) -> str | None:
        return self.label(*itertools.product([part.label, plain_name(part)], spellings))

    def _with_named_levels(self, part: Part) -> Part:
        """The part with its levels as shown. A 0/1 column gains some if they have names."""
        if part.is_indicator or _is_flag(part):
            given = [self._level_label(part, value, bool(value)) for value in (0, 1)]
            shared = self._no_and_yes.get(self.variable(part))
            if not (shared or any(given)):
                return replace(part, levels=(), contrasts=None, is_indicator=True)
            names = [own or other for own, other in zip(given, shared or "01", strict=True)]
            part = replace(part, contrasts=np.array([[0.0, 1.0]]), is_indicator=False)
        else:
            names = [self.level(part, level) for level in part.levels]
        if twice := [name for name, count in Counter(names).items() if count > 1]:
            raise SASError(
                f"Two levels of {part.label} would both be shown as {twice[0]!r}. Give each a name "
                "of its own in labels. To merge them, recode the column and fit again."
            )
        # A column of other contrasts is named for a level, as "[S.east]" is.
        renamed = dict(zip(map(str, part.levels), names, strict=False))
        bare = (re.sub(r"^\[([A-Z]?\.)?|\]$", "", suffix) for suffix in part.suffixes)
        return replace(part, levels=tuple(names), suffixes=[renamed.get(s, s) for s in bare])


def _is_label(item: tuple[Any, Any]) -> bool:
    name, label = item
    variable = name[0] if isinstance(name, tuple) and len(name) == 2 else name
    return isinstance(variable, str) and isinstance(label, str)


def _key(name: Any) -> _Key:
    """A level is matched by its text, so that 1, 1.0 and "1" are the same."""
    return _bare(name) if isinstance(name, str) else (_bare(name[0]), str(as_level(name[1])))


def _bare(name: str) -> str:
    """A name without the spaces and quotes that formula libraries rewrite."""
    return name.replace(" ", "").replace("`", "").replace('"', "'")


def _marked_levels(part: Part) -> list[int]:
    """The level that each column indicates. It is empty for numbers, and for other contrasts."""
    if part.contrasts is None:
        return []
    marked = part.contrasts.argmax(axis=1)
    indicators = np.array_equal(part.contrasts, np.eye(len(part.levels))[marked])
    return marked.tolist() if indicators and len(set(marked)) >= len(part.levels) - 1 else []


def _is_flag(part: Part) -> bool:
    """Whether it is True against False, which patsy takes for a factor and we for a number."""
    marked = [part.levels[i] for i in _marked_levels(part)]
    return len(part.levels) == 2 and len(marked) == 1 and marked[0] is True


def _column_names(part: Part) -> list[str]:
    """What tells a part's columns apart, where there is no row to show a reference level."""
    count = len(part.suffixes)
    if part.contrasts is None:
        return [f"basis {j + 1}" for j in range(count)] if count > 1 else [""]
    if not (marked := _marked_levels(part)):  # The heading names the contrasts.
        return part.suffixes
    against = "".join(f" vs {level}" for i, level in enumerate(part.levels) if i not in marked)
    return [f"{part.levels[i]}{against}" for i in marked]


def _warn_if_no_reference(part: Part, marked: list[int]) -> None:
    if len(marked) == len(part.levels) > 1:
        warn(
            f"{part.label} has no reference level, as happens in a model with no intercept. Its "
            "rows are each level's own intercept, and are not ratios or differences."
        )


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
