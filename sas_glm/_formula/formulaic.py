"""The one place that uses formulaic's internals.

formulaic supplies the tokens, the algebra of terms, the transforms, the contrasts
and the choice of full or reduced coding. Its answers are kept as plain data, which
encodes each block of rows quickly and can be saved without pickle.
"""

import keyword
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.materializers import PandasMaterializer
from formulaic.materializers.types import EvaluatedFactor, FactorValues
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import Factor, Term, Token
from formulaic.transforms import TRANSFORMS, ContrastsRegistry, encode_contrasts
from formulaic.utils.cast import as_columns

from .._errors import SASError
from .._numerics.rows import Array

_SHAPE = 'A formula reads "outcome ~ covariates | surrogates", such as "y ~ x1 + x2 | s1".'
_PARSER = DefaultFormulaParser(include_intercept=False, feature_flags=set())
# formulaic cannot read C(`class`), so such a name is marked while it parses.
_KEYWORD, _MARK = re.compile(f"`({'|'.join(keyword.kwlist)})`"), "\N{INVISIBLE SEPARATOR}"
_PLAIN = (Token.Kind.VALUE, Token.Kind.OPERATOR, Token.Kind.CONTEXT)
_PARSE_ERRORS = (FormulaicError, SyntaxError, RecursionError, TypeError, StopIteration)


@dataclass(frozen=True)
class VariableText:
    """One factor of a term: a column's name, or Python code."""

    label: str
    is_code: bool


@dataclass(frozen=True)
class AsFactor:
    """What `C()` returns: values to treat as levels, and how to code them."""

    data: Any
    contrasts: Any = None
    levels: Sequence[Any] | None = None


@dataclass(frozen=True)
class Side:
    """One side of a formula, as summands with whether each is added or removed."""

    summands: list[tuple[bool, list[Token]]]

    @property
    def has_dot(self) -> bool:
        return any(_is_dot(token) for _, tokens in self.summands for token in tokens)

    def terms(self, dot: Sequence[str] = ()) -> list[tuple[VariableText, ...]]:
        """The terms other than the intercept, in formulaic's order.

        Summands are expanded one at a time, since formulaic's parser takes time
        quadratic in their number.
        """
        terms: dict[frozenset[VariableText], tuple[VariableText, ...]] = {}
        for added, tokens in self.summands:
            for term in _expand(tokens, dot, added):
                if added:
                    terms.setdefault(frozenset(term), term)
                else:
                    terms.pop(frozenset(term), None)
        return sorted(terms.values(), key=len)

    def atoms(self, dot: Sequence[str] = (), added: bool = True) -> list[VariableText]:
        """Every factor in the summands that are added, or in those removed."""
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
    text = " ".join(map(_spelling, tokens))
    context = {"__formulaic_variables_available__": dot, "__formulaic_variables_used_lhs__": ()}
    try:
        terms = _PARSER.get_terms(_KEYWORD.sub(rf"`\1{_MARK}`", text), context=context).root
    except _PARSE_ERRORS as error:
        raise _unreadable(text, error) from None
    expanded = []
    for term in terms:
        atoms = []
        for factor in term.factors:
            if factor.eval_method is not Factor.EvalMethod.LITERAL:
                atoms.append(
                    VariableText(
                        factor.expr.replace(_MARK, ""),
                        factor.eval_method is Factor.EvalMethod.PYTHON,
                    )
                )
            elif factor.expr != "1":
                raise SASError(f"The term {text!r} multiplies by a number. Write that as I(2 * x).")
        if atoms:
            expanded.append(tuple(atoms))
    return expanded


def _is_dot(token: Token) -> bool:
    return token.token == "." and token.kind is Token.Kind.VALUE


def _spelling(token: Token) -> str:
    if token.kind is Token.Kind.NAME:
        return f"`{token.token}`"
    return f"{{{token.token}}}" if token.kind is Token.Kind.PYTHON else token.token


def _unreadable(text: str, error: Exception) -> SASError:
    reason = str(error).partition("\n")[0]
    return SASError(
        f"The formula cannot be read at {text[:200]!r}: {reason} "
        "Put backticks around a column name with spaces or symbols in it."
    )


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
    terms: Sequence[tuple[int, ...]], categorical: Iterable[int]
) -> list[list[list[tuple[int, bool]]]]:
    """Choose each factor's coding so that the design has full rank by construction.

    Terms are tuples of factor numbers. Each becomes a list of products, and each
    product a list of (factor number, whether its coding is reduced).
    """
    categorical = set(categorical)
    touched = {i for term in terms if categorical.intersection(term) for i in term}
    asked = [term for term in terms if touched.issuperset(term)]
    materializer = PandasMaterializer(pd.DataFrame())
    factors = {i: Factor(f"f{i}") for i in touched}
    one = Factor("1", eval_method="literal")
    materializer.factor_cache["1"] = EvaluatedFactor(one, FactorValues(1, kind="constant"))
    for i, factor in factors.items():
        kind = "categorical" if i in categorical else "numerical"
        values: Any = FactorValues(0, kind=kind, spans_intercept=i in categorical)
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
