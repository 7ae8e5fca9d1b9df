"""A formula, checked against the labeled frame's columns."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from .._errors import SASError, listing, suggestion
from .._sources.columns import missing_column, quoted
from .binding import bind
from .formulaic import Side, VariableText, split_formula
from .variable import Variable

Term = tuple[Variable, ...]


@dataclass(frozen=True)
class Formula:
    """The three parts of a formula. `own` holds the caller's functions by name."""

    outcome: Variable
    covariates: list[Term]
    surrogates: list[Term]
    own: dict[str, Any]
    notes: list[str]

    @property
    def terms(self) -> list[Term]:
        return self.covariates + self.surrogates

    @property
    def factors(self) -> list[Variable]:
        """Each predictor once, those of the risk model first."""
        return variables_of(self.terms)


def variables_of(terms: Iterable[Term]) -> list[Variable]:
    return list(dict.fromkeys(factor for term in terms for factor in term))


def columns_of(factors: Iterable[Variable]) -> list[str]:
    return list(dict.fromkeys(name for factor in factors for name in factor.columns))


def term_label(term: Term) -> str:
    return ":".join(factor.label for factor in term)


def parse_formula(
    formula: str,
    columns: list[str],
    reserved: Sequence[str],
    scope: Mapping[str, Any],
    supervised: bool,
) -> Formula:
    """Read a formula.

    Args:
        columns: The labeled frame's columns.
        reserved: The fold and probability columns, which `.` leaves out.
        scope: The caller's variables.
        supervised: Whether to ignore the surrogates, beyond keeping them out of `.`.
    """
    left, middle, right = split_formula(formula)
    if right is None and not supervised:
        raise SASError(
            "The formula has no '|', so it names no surrogates. Write \"y ~ x1 + x2 | s1 + s2\", "
            "or use fit_supervised for a fit on the labeled rows alone."
        )
    if right and right.has_dot and middle.has_dot:
        raise SASError("'.' can stand for the covariates or for the surrogates, not for both.")
    available = set(columns)
    own: dict[str, Any] = {}
    bound: dict[VariableText, Variable] = {}

    def expression(atom: VariableText) -> Variable:
        if atom not in bound:
            bound[atom] = bind(atom, available, scope, own)
        return bound[atom]

    def terms(side: Side, other: Side | None) -> list[Term]:
        dot: list[str] = []
        if side.has_dot:
            taken = {*outcome.columns, *reserved}
            taken.update(columns_of(map(expression, other.atoms() if other else ())))
            dot = [name for name in columns if name not in taken]
        # A misspelled removal, as in ". - surogate", would leave the column in.
        for name in columns_of(map(expression, side.atoms(dot, added=False))):
            if name not in available:
                raise missing_column(name, "labeled_df", columns)
        return [tuple(map(expression, term)) for term in side.terms(dot)]

    outcomes = [atom for term in left.terms() for atom in term]
    if len(outcomes) != 1:
        raise SASError("The formula must have one outcome to the left of '~'.")
    outcome = expression(outcomes[0])
    covariates = terms(middle, right)
    surrogates = terms(right, middle) if right and not supervised else []
    if not surrogates and not supervised:
        raise SASError("The formula names no surrogates after '|'. Add one, or use fit_supervised.")
    notes = _left_out_of_dot(covariates, surrogates) if middle.has_dot else []
    model = Formula(outcome, covariates, surrogates, own, notes)
    _check_roles(model)
    return model


def _left_out_of_dot(covariates: list[Term], surrogates: list[Term]) -> list[str]:
    """Note columns such as `age` in `. | s + s:age`, which may be meant as covariates."""
    alone = {columns[0] for term in surrogates if len(columns := columns_of(term)) == 1}
    settled = alone.union(columns_of(variables_of(covariates)))
    doubtful = [name for name in columns_of(variables_of(surrogates)) if name not in settled]
    if not doubtful:
        return []
    return [
        f"'.' leaves out {listing(doubtful)}, being used after the '|'. If one is a covariate, "
        f"name it too, as in '. + {quoted(doubtful[-1])}'."
    ]


def _check_roles(model: Formula) -> None:
    leaked = set(model.outcome.columns).intersection(columns_of(model.factors))
    if leaked:
        raise SASError(
            f"The outcome {min(leaked)!r} is also among the predictors. Remove it there."
        )
    covariates = set(columns_of(variables_of(model.covariates)))
    for term in model.surrogates:
        if covariates.issuperset(columns_of(term)):
            raise SASError(
                f"{listing(map(repr, columns_of(term)))} is on both sides of '|'. A surrogate must "
                "stay out of the risk model, and the imputation already uses every covariate. "
                "To let a surrogate s vary with a covariate x, write s + s:x after '|'."
            )


def match_terms(wanted: Iterable[str], terms: Sequence[str], names: Sequence[str]) -> set[int]:
    """The design columns meant by term labels or column names."""
    exact, loose = defaultdict(set), defaultdict(set)
    for j, labels in enumerate(zip(terms, names, strict=True)):
        for label in labels:
            exact[label].add(j)
            loose[_key(label)].add(j)
    found: set[int] = set()
    for text in wanted:
        matches = exact.get(text) or loose.get(_key(text))
        if not matches:
            raise SASError(f"{text!r} is not a term of the model.{suggestion(text, terms)}")
        found |= matches
    return found


def _key(label: str) -> tuple[str, ...]:
    """A label without what formulaic does not count: spaces, quoting and order."""
    return tuple(sorted(label.replace(" ", "").replace("`", "").replace('"', "'").split(":")))
