"""The one place that uses formulaic's internals.

formulaic supplies the tokens, the tree of a formula, the transforms, the contrasts
and the choice of full or reduced coding. Its answers are kept as plain data, which
encodes each block of rows quickly and can be saved without pickle.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.materializers import PandasMaterializer
from formulaic.materializers.types import EvaluatedFactor, FactorValues
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import ASTNode, Factor, Term, Token
from formulaic.transforms import TRANSFORMS, ContrastsRegistry, encode_contrasts
from formulaic.utils.cast import as_columns

from .._base.arrays import Array
from .._base.errors import SASError
from .algebra import OPERATIONS, Terms, alone, check_count
from .syntax import tidy_code

_SHAPE = 'A formula reads "outcome ~ covariates | surrogates", such as "y ~ x1 + x2 | s1".'
_PARSER = DefaultFormulaParser(include_intercept=False, feature_flags=set())
_PLAIN = (Token.Kind.VALUE, Token.Kind.OPERATOR, Token.Kind.CONTEXT)
_PARSE_ERRORS = (FormulaicError, SyntaxError, RecursionError, TypeError, StopIteration)
_MOST_CROSSED = 8
"""formulaic takes seconds to code a:b:c… of this many factors, and seven times as long for more."""
_HABITS = (
    (r"\bas\.factor", "For R's as.factor(), write C(x)."),
    (r"\bas\.numeric", "For R's as.numeric(), write I(x.astype(float))."),
    (r"\bis\.na", "For R's is.na(), write I(x.isna())."),
    (r"%in%", "Inside a term, write I(x.isin([1, 2]))."),
    (
        r"^\( [^(]*\|",
        "There are no random effects. For dependent rows pass cluster='site', and for an "
        "effect of each site write C(site).",
    ),
    (r" ([<>]=?|[=!]=) ", "Put a comparison inside I(), as in I(age > 50)."),
)


@dataclass(frozen=True)
class VariableText:
    """A variable as written: a column's name, or Python code."""

    label: str
    is_code: bool


@dataclass(frozen=True)
class AsFactor:
    """What `C()` returns: values to treat as levels, and how to code them."""

    data: Any
    contrasts: Any = None
    _: KW_ONLY
    levels: Sequence[Any] | None = None
    spans_intercept: bool = True


@dataclass(frozen=True)
class Side:
    """One side of a formula, as summands with whether each is added or removed."""

    summands: list[tuple[bool, list[Token]]]

    @property
    def has_dot(self) -> bool:
        return any(_is_dot(token) for _, tokens in self.summands for token in tokens)

    def terms(self, dot: Sequence[str] = ()) -> list[tuple[VariableText, ...]]:
        """The terms other than the intercept, in formulaic's order.

        Summands are expanded one at a time, since parsing them together takes time
        quadratic in their number.
        """
        terms: dict[frozenset[VariableText], tuple[VariableText, ...]] = {}
        for added, tokens in self.summands:
            for term in _expand(tokens, dot, added):
                if added:
                    terms.setdefault(frozenset(term), term)
                else:
                    terms.pop(frozenset(term), None)
            check_count(terms)
        return sorted(terms.values(), key=len)

    @property
    def idle_powers(self) -> list[str]:
        """Variables under a power of their own, which in a formula leaves them as they are."""
        return [
            base.token
            for _, tokens in self.summands
            for base, power in pairwise(tokens)
            if base.kind in (Token.Kind.NAME, Token.Kind.PYTHON)
            and power.kind is Token.Kind.OPERATOR
            and power.token in ("**", "^")
        ]

    def variables(self, dot: Sequence[str] = (), added: bool = True) -> list[VariableText]:
        """Every variable in the summands that are added, or in those removed."""
        chosen = (tokens for sign, tokens in self.summands if sign == added)
        return [a for tokens in chosen for term in _expand(tokens, dot, added) for a in term]


def split_formula(formula: str) -> tuple[Side, Side, Side | None]:
    """The outcome, the covariates, and the surrogates if there is a `|`."""
    if not isinstance(formula, str):
        raise SASError(f"formula must be a string, not {type(formula).__name__}. {_SHAPE}")
    try:
        tokens = list(tokenize(formula))
    except _PARSE_ERRORS as error:
        raise _unreadable(formula, error) from None
    sides: list[list[tuple[bool, list[Token]]]] = [[(True, [])]]
    separators, depth = "", 0
    for token in tokens:
        if token.kind is Token.Kind.CONTEXT:
            depth += 1 if token.token in "([" else -1
        if depth or token.kind is not Token.Kind.OPERATOR or set(token.token) - set("~|+-"):
            sides[-1][-1][1].append(token)
            continue
        for symbol in token.token:
            if symbol in "~|":
                separators += symbol
                sides.append([(True, [])])
            else:
                added = True if sides[-1][-1][1] else sides[-1].pop()[0]
                sides[-1].append((added == (symbol == "+"), []))
    if separators not in ("~", "~|"):
        counts = f"{separators.count('~')} '~' and {separators.count('|')} '|'"
        raise SASError(f"The formula has {counts}, or has them out of order. {_SHAPE}")
    for name, side in zip(("outcome", "covariates", "surrogates"), sides, strict=False):
        if not side[-1][1]:
            raise SASError(f"The formula lacks a term where its {name} should end. {_SHAPE}")
    return Side(sides[0]), Side(sides[1]), Side(sides[2]) if len(sides) > 2 else None


def _expand(tokens: list[Token], dot: Sequence[str], added: bool) -> list[tuple[VariableText, ...]]:
    first = tokens[0]
    bare = ("+ " if added else "- ") + " ".join(
        t.token if t.kind in _PLAIN else "x" for t in tokens
    )
    if re.search(r"(- 1|[+(] 0)( |$)", bare):
        raise SASError(
            "The model must have an intercept. Remove the '0' or '- 1' from the formula."
        )
    if len(tokens) == 1:
        if _is_dot(first):
            return [(VariableText(name, False),) for name in dot]
        if first.kind is Token.Kind.NAME:
            return [(VariableText(first.token, False),)]
        if first.token in ("0", "1"):
            return []
    # formulaic gets numbered stand-ins, so that it reads only the operators.
    text = " ".join(token.token for token in tokens)
    variables: dict[VariableText, str] = {}

    def stand_in(label: str, is_code: bool = False) -> str:
        return variables.setdefault(VariableText(label, is_code), f"v{len(variables)}")

    def spell(token: Token) -> str:
        if token.kind is Token.Kind.PYTHON:
            return stand_in(tidy_code(token.token), is_code=True)
        if token.kind is Token.Kind.NAME:
            return stand_in(token.token)
        return "%in%" if token.token == "in" else token.token

    in_dot = [stand_in(name) for name in dot]
    try:
        terms = _evaluate(_PARSER.get_ast(" ".join(map(spell, tokens))), in_dot)
    except SASError:
        raise
    except (*_PARSE_ERRORS, ValueError) as error:
        labels = [variable.label for variable in variables]
        reason = re.sub(r"\bv(\d+)\b", lambda match: labels[int(match[1])], str(error))
        raise _unreadable(text, reason) from None
    meant = {name: variable for variable, name in variables.items()}
    expanded = [[name for name in term if name != "1"] for term in terms.values()]
    for term in expanded:
        for constant in (name for name in term if name not in meant):
            if len(term) == 1 or not constant[0].isdigit():
                raise _unreadable(text, f"The constant {constant} cannot be a term.")
            raise SASError(f"The term {text!r} multiplies by a number. Write that as I(2 * x).")
    return [tuple(meant[name] for name in term) for term in expanded if term]


def _evaluate(tree: ASTNode | Token | None, dot: list[str]) -> Terms:
    """The terms that a tree stands for. A long sum is too deep a tree for recursion."""
    if tree is None:
        return {}
    nodes = [tree]
    for node in nodes:  # Each node's operands join the list after it.
        nodes += getattr(node, "args", ())
    found: dict[int, Terms] = {}
    for node in reversed(nodes):
        if isinstance(node, Token):
            found[id(node)] = alone([node.token])
        elif node.operator.symbol == ".":
            found[id(node)] = alone(dot)
        elif operation := OPERATIONS.get((node.operator.symbol, len(node.args))):
            found[id(node)] = operation(*(found.pop(id(operand)) for operand in node.args))
        else:
            raise ValueError(f"The operator {node.operator.symbol} is out of place.")
    return found[id(tree)]


def _is_dot(token: Token) -> bool:
    return token.token == "." and token.kind is Token.Kind.VALUE


def _unreadable(text: str, error: object) -> SASError:
    reason = str(error).partition("\n")[0]
    general = f"{reason} Put backticks around a column name with spaces or symbols in it."
    advice = next((advice for pattern, advice in _HABITS if re.search(pattern, text)), general)
    return SASError(f"The formula cannot be read at {text[:200]!r}. {advice}")


def transforms() -> dict[str, Callable[..., Any]]:
    """The functions that formulaic offers and that treat each row on its own."""
    left_out = ("np", "contr", "lag", "hashed", "Q")
    functions: dict[str, Any] = {k: v for k, v in TRANSFORMS.items() if k not in left_out}
    contrasts = vars(ContrastsRegistry).items()
    return functions | {f"contr.{k}": v for k, v in contrasts if not k.startswith("_")}


def is_stateful(function: object) -> bool:
    """Whether a function learns from its first rows, and keeps that in `_state`."""
    return getattr(function, "__is_stateful_transform__", False) is True


def unpack(value: Any) -> Any:
    """A transform's result without its wrapper: one column, or a dict of them."""
    columns = as_columns(value) if isinstance(value, np.ndarray | pd.DataFrame) else value
    return columns.__wrapped__ if isinstance(columns, FactorValues) else columns


def coding(
    label: str, levels: Sequence[Any], contrasts: Any, reduced: bool
) -> tuple[list[str], Array]:
    """A factor's column names, and each level's values in those columns."""
    try:
        coded = encode_contrasts(
            pd.Series(levels, dtype=object),
            contrasts=contrasts,
            levels=list(levels),
            reduced_rank=reduced,
            output="numpy",
        )
    except Exception as error:
        raise SASError(
            f"{label} cannot be coded, given the levels {list(levels)}: {error}"
        ) from None
    metadata = coded.__formulaic_metadata__
    names = [metadata.format.format(name=label, field=field) for field in metadata.column_names]
    return names, np.array(coded.__wrapped__, dtype=float)


def scope_terms(
    terms: Sequence[tuple[int, ...]], categorical: Mapping[int, bool]
) -> list[list[list[tuple[int, bool]]]]:
    """Choose each factor's coding so that the design has full rank by construction.

    Terms are tuples of variables' numbers, and `categorical` says of each factor whether
    it spans the intercept. Each term becomes a list of products, and each product a list
    of (variable's number, whether its coding is reduced).
    """
    for term in terms:
        if (count := len(categorical.keys() & term)) > _MOST_CROSSED and len(terms) < 2**count - 1:
            raise SASError(
                f"A term crosses {count} factors, and the limit is {_MOST_CROSSED} unless the "
                "formula has all their lower terms too. Join the factors into one column."
            )
    touched = {i for term in terms if categorical.keys() & term for i in term}
    asked = [term for term in terms if touched.issuperset(term)]
    materializer = PandasMaterializer(pd.DataFrame())
    factors = {i: Factor(f"f{i}") for i in touched}
    one = Factor("1", eval_method="literal")
    materializer.factor_cache["1"] = EvaluatedFactor(one, FactorValues(1, kind="constant"))
    for i, factor in factors.items():
        kind = "categorical" if i in categorical else "numerical"
        values: Any = FactorValues(0, kind=kind, spans_intercept=categorical.get(i, False))
        materializer.factor_cache[factor.expr] = EvaluatedFactor(factor, values)
    _, *scoped = materializer._get_scoped_terms(
        [Term([one]), *(Term(factors[i] for i in term) for term in asked)]
    )
    answers = {
        term: [
            [(int(f.factor.expr[1:]), f.reduced) for f in product.factors] for product in products
        ]
        for term, (_, products) in zip(asked, scoped, strict=True)
    }
    return [answers.get(term, [[(i, False) for i in term]]) for term in terms]
